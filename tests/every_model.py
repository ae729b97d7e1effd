"""A tiny storm, and each of the package's models of it."""

from functools import cache

import pytest

import rainfield as rf
from rainfield.modelling.registry import workflow_named

RUN = {"draws": 10, "tune": 6, "cores": 1, "random_seed": 1, "progressbar": False}
SETTINGS = {
    "advection-diffusion": {"imputed_steps": 1},
    "rounded-gauge": {},
    "kriged-kalman": {"functions": 2},
    "car-shift": {"basis_functions": 4},
    "rain-cells": {"cells": 3},
    "spectral": {"padding": 2},
}


@cache
def storm():
    return rf.simulate(scans=4, rows=8, columns=6, gauges=5, mean=1.0, random_seed=3)


def build(name, of=None, **settings):
    return workflow_named(name).build(storm() if of is None else of, **SETTINGS[name] | settings)


def each_model(*quick):
    """All of them, those that are not `quick` among the slow tests."""
    names = [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in SETTINGS]
    return pytest.mark.parametrize("name", names)
