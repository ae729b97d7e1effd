"""Models as a user would write them, and a storm that is small enough to fit them quickly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import rainfield as rf
from rainfield.distributions import AdvectionDiffusion, Tobit
from tests.storms import make_storm, shower

CELLS = [(1, 1), (2, 3), (3, 2)]
QUICK = {"draws": 12, "tune": 8, "cores": 1, "random_seed": 1, "progressbar": False}


def small_storm():
    radar = shower(4, 6, 6, (1, 1), (0.5, 0.7), width=1.5)
    gauge = radar[:, *np.transpose(CELLS)] * np.random.default_rng(0).lognormal(0.3, 0.1, (4, 3))
    gauge[0, 1] = np.nan
    return make_storm(radar, gauge, CELLS)


def with_a_field(storm):
    with rf.StormModel(storm) as model:
        wind = pm.Normal("wind", 0, 0.2, shape=2)
        mean = pm.Normal("mean", 0, 1)
        persistence = pm.Beta("persistence", 8, 2)
        field = AdvectionDiffusion("field", mean, persistence, 0.1, wind, dims=("time", "y", "x"))
        pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=("time", "y", "x"))
        own = pm.Normal("own", 0, 0.2, dims="station")
        model.observe("radar", Tobit.dist(field + pm.Normal("bias", 0, 1), 10.0), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field) + own, 100.0), scale="log1p")
    return model


def shifted_radar(storm, sd=0.3, own_sd=0.2):
    """The radar, shifted on the scale log(1 + mm/h)."""
    with rf.StormModel(storm) as model:
        level = np.log1p(storm.radar.values) + pm.Normal("shift", 0, 0.5)
        pm.Deterministic("rain", pt.expm1(level), dims=("time", "y", "x"))
        own = pm.Normal("own", 0, own_sd, dims="station")
        model.observe("gauge", pm.Normal.dist(model.at_gauges(level) + own, sd), scale="log1p")
    return model
