"""Each latent field with each likelihood, as a user would write them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rainfield import StormModel
from rainfield.distributions import (
    AdvectedLayers,
    AdvectionDiffusion,
    LatticeCAR,
    Layer,
    RoundedLogNormal,
    SeparableProcess,
    ShiftedCAR,
    Tobit,
    ZeroInflatedLogNormal,
)
from tests.storms import make_storm, shower

DIMS = ("time", "y", "x")
CELLS = [(1, 1), (2, 3), (4, 2)]
STEP = 0.1
"""Of the rounded readings, in mm/h."""
RAIN = shower(3, 5, 6, start=(2, 1.5), speed=(0, 1), width=1.2).round(1)
STORM = make_storm(RAIN, RAIN[:, *np.transpose(CELLS)], CELLS)
SD = 0.1


def wind():
    return pm.Normal("wind", 0, 0.2, shape=2)


def layers(mean):
    cells = Layer(pm.HalfNormal("sd"), 2, 1.5, 0.1, 0.1, stretch=np.zeros(2), velocity=wind())
    envelope = cells._replace(sd=0.1, range=4, velocity=np.zeros(2))
    return AdvectedLayers("field", mean, cells, envelope, dims=DIMS)


FIELDS = {
    "`AdvectionDiffusion`": lambda mean: AdvectionDiffusion(
        "field", mean, pm.Beta("persistence", 8, 2), 0.1, wind(), field_precision=5, dims=DIMS
    ),
    "`AdvectedLayers`": layers,
    "`LatticeCAR`": lambda mean: LatticeCAR(
        "field", mean, pm.Gamma("precision", 2, 1), 0.95, dims=DIMS
    ),
    "`ShiftedCAR`": lambda mean: ShiftedCAR(
        "field", 0.2 * mean, 0.8, wind(), pm.Gamma("precision", 2, 1), 0.9, smooth=True, dims=DIMS
    ),
    "`SeparableProcess`": lambda mean: SeparableProcess(
        "field", mean, pm.Gamma("variance", 2, 2), pm.LogNormal("decay", -1, 0.5), 3.0, dims=DIMS
    ),
}
"""Each is log(1 + rain in mm/h)."""

LIKELIHOODS = {
    "`pm.Normal`": lambda mu: (pm.Normal.dist(mu, SD), "log1p"),
    "`Tobit`": lambda mu: (Tobit.dist(mu, SD**-2), "log1p"),
    "`pm.Censored`": lambda mu: (pm.Censored.dist(pm.Normal.dist(mu, SD), 0, 2.5), "log1p"),
    "`RoundedLogNormal`": lambda mu: (
        RoundedLogNormal.dist(mu, SD, STEP * (np.arange(5) + 0.5), shift=1),
        "mm/h",
    ),
    "`ZeroInflatedLogNormal`": lambda mu: (ZeroInflatedLogNormal.dist(-2 - 2 * mu, mu, SD), "mm/h"),
    "`pm.StudentT`": lambda mu: (pm.StudentT.dist(4, mu=mu, sigma=SD), "log1p"),
    "Any other that is differentiable": lambda mu: (pm.Logistic.dist(mu, SD / 2), "log1p"),
}
"""The distribution of readings about a location, and the scale that it is on."""


def combined(field, likelihood):
    """The radar has this likelihood, and the gauges too."""
    with StormModel(STORM) as model:
        theta = FIELDS[field](pm.Normal("mean", 0, 1))
        pm.Deterministic("rain", pt.maximum(pt.expm1(theta), 0), dims=DIMS)
        model.observe("radar", *LIKELIHOODS[likelihood](theta + pm.Normal("bias", 0, 0.05)))
        model.observe("gauge", *LIKELIHOODS[likelihood](model.at_gauges(theta)))
    return model
