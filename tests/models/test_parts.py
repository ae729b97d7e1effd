"""The package's models are made of the same parts as a user's."""

import inspect

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.modelling.registry import workflow_named
from tests.every_model import RUN, SETTINGS, build, storm

BOTH = {"radar": "radar_reading", "gauge": "gauge_reading"}
RELEASED_DIMS = {
    "advection-diffusion": BOTH,
    "rounded-gauge": {"gauge": "reading"},
    "kriged-kalman": {"gauge": "reading"},
    "car-shift": {"reflectivity": "radar_reading", "gauge": "gauge_reading"},
    "rain-cells": {"radar": "radar_dim_0"},
    "spectral": BOTH,
}


@pytest.mark.parametrize("name", SETTINGS)
def test_each_observes_its_readings_and_nests_as_any_pymc_model_does(name):
    with pm.Model() as outer:
        model = build(name)
    assert isinstance(model, rf.StormModel)
    assert list(model.instruments) == [variable.name for variable in outer.observed_RVs]
    assert outer.free_RVs == model.free_RVs
    dims = {name: outer.named_vars_to_dims[name][0] for name in model.instruments}
    assert dims == RELEASED_DIMS[name]


def test_a_dry_depth_finer_than_a_reading_is_kept_exactly():
    dry = storm().with_readings(gauge=0 * storm().gauge)
    model = build("rounded-gauge", dry, censored=False, dry_depth=1e-8 / 3)
    assert (model.rvs_to_values[model["gauge"]].data == 1e-8 / 3).all()


@pytest.mark.long
def test_a_copy_without_declares_is_scored_by_its_graph_as_the_model_is_by_its_workflow():
    copy = inspect.unwrap(rf.models.rounded_gauge)(storm(), random_effect=False)
    fit = rf.fit(copy, chains=1, prior_checks=False, **RUN)
    last = fit.posterior.to_dataset().isel(chain=0, draw=-1)
    model = build("rounded-gauge", random_effect=False)
    values = {data.name: data.get_value() for data in model.data_vars}
    values |= {name: variable.values for name, variable in last.items()}
    draw = workflow_named("rounded-gauge").generated_quantities(model)(values)
    scored = fit.log_likelihood["gauge"].values[0, -1]
    np.testing.assert_allclose(scored.ravel(), draw.gauge.logp(storm().gauge.values).ravel(), 1e-4)
