"""Johnson et al.'s model, with rain that grows or decays according to how heavy it is.

    rainfield fit storm.nc --model examples/growth.py:growth -o fit.nc

The transition is nonlinear, so no exact sampler takes it, and `fit` chooses `enks-marginal`. The
field θ is log(1 + rain in mm/h). docs/examples.md sets it beside the paper's model.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import rainfield as rf
from rainfield.distributions import StateSpace, Tobit

STEPS = 4
"""Of the stencil from one scan to the next, as with the paper's three imputed steps."""
CAPACITY = np.log1p(5.0)
"""At a positive rate, rain under 5 mm/h grows, and heavier rain decays."""
# The paper fixes these.
SOURCE_PERSISTENCE = 0.85
SOURCE_DIFFUSION = 0.15
INITIAL_SD = np.array([2.0, 0.5])
RADAR_PRECISION = 2.0
GAUGE_PRECISION = 100.0


def spread(field, diffusion, wind=(0.0, 0.0)):
    """The paper's five-point stencil, for a wind along the rows' and the columns' numbers."""
    moved = (1 - 4 * diffusion) * field
    for axis in (0, 1):
        moved += (diffusion + wind[axis]) * pt.roll(field, 1, axis)
        moved += (diffusion - wind[axis]) * pt.roll(field, -1, axis)
    return moved


def advance(state, mean, persistence, diffusion, wind, rate):
    """θ and its source S, one scan later."""
    field, source = state[0], state[1]
    for _ in range(STEPS):
        field = mean + persistence * spread(field - mean, diffusion, wind) + source
        source = SOURCE_PERSISTENCE * spread(source, SOURCE_DIFFUSION)
    # Logistic growth, in a form that cannot overflow. Where it is dry, nothing grows.
    wet = pt.softplus(4 * field) / 4
    return pt.stack([field + rate * wet * (CAPACITY - wet) / (CAPACITY + wet), source])


def growth(storm, grows=True):
    """Unlike the paper's model, it has a steady wind, and learns the noise of a whole scan."""
    with rf.StormModel(storm, coords={"part": ["field", "source"]}) as model:
        mean = pm.Normal("mean", 0, 1)
        persistence = pm.TruncatedNormal("persistence", 0.8, tau=250, lower=0, upper=1)
        diffusion = pm.TruncatedNormal("diffusion", 0.1, tau=500, lower=0, upper=0.25)
        velocity = pm.Normal("velocity", 0, 0.1, shape=2)  # east and north
        noise = pm.LogNormal("innovation_sd", np.log([0.15, 0.15]), 0.7, dims="part")
        rate = pm.Normal("growth_rate", 0, 0.2) if grows else 0.0
        bias = pm.Normal("radar_bias", 0, 1)

        wind = velocity[::-1] * np.sign(storm.spacing)
        state = StateSpace(
            "state",
            advance,
            [mean, persistence, diffusion, wind, rate],
            initial_mean=pt.stack([mean, 0])[:, None, None],
            initial_sd=INITIAL_SD[:, None, None],
            innovation_sd=noise[:, None, None],
            dims=("time", "part", "y", "x"),
        )
        field = state[:, 0]
        pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=("time", "y", "x"))
        model.observe("radar", Tobit.dist(field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), GAUGE_PRECISION), scale="log1p")
    return model
