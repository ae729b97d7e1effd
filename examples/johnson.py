"""Johnson et al.'s model, and five variations that each change how an instrument reads the field.

    rainfield fit storm.nc --model examples/johnson.py:radar_slope -o fit.nc

The field θ is log(1 + rain in mm/h). docs/examples.md says how to compare them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import rainfield as rf
from rainfield.distributions import AdvectionDiffusion, RoundedLogNormal, Tobit

GRID = ("time", "y", "x")
IMPUTED_STEPS = 3
# The paper fixes both precisions.
RADAR_PRECISION = 2.0
GAUGE_PRECISION = 100.0


def latent_field(storm):
    """θ with the priors of `rf.models.advection_diffusion`, and the rain that it means."""
    mean = pm.Normal("mean", 0, 1)
    persistence = pm.TruncatedNormal("persistence", 0.8, tau=250, lower=0, upper=1)
    diffusion = pm.Normal("diffusion", 0.1, tau=500)

    # One velocity, east and north, for each time step and for the state before the first.
    steps = (IMPUTED_STEPS + 1) * (storm.shape[0] - 1) + 2
    first = pm.Normal.dist(0, 0.1)
    velocity = pm.AR("velocity", [0.95], tau=2000, init_dist=first, shape=(2, steps))

    field = AdvectionDiffusion(
        "field", mean, persistence, diffusion, velocity, imputed_steps=IMPUTED_STEPS, dims=GRID
    )
    pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=GRID)
    return field


def paper(storm):
    """The radar has one bias, and the gauges have none. Both read zero where θ is below it."""
    with rf.StormModel(storm) as model:
        bias = pm.Normal("radar_bias", 0, 1)
        field = latent_field(storm)
        model.observe("radar", Tobit.dist(field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), GAUGE_PRECISION), scale="log1p")
    return model


def rounded_gauges(storm):
    """A gauge counts the tips of its bucket, so a reading says only that the rain was near it."""
    scans_an_hour = np.timedelta64(1, "h") / storm.interval
    tip = np.nan_to_num(rf.gauge_resolution(storm), nan=0.1) * scans_an_hour  # in mm/h
    thresholds = tip[:, None] * (np.arange(20) + 0.5)  # from 20 tips on, rounding matters little
    with rf.StormModel(storm) as model:
        bias = pm.Normal("radar_bias", 0, 1)
        field = latent_field(storm)
        sd = GAUGE_PRECISION**-0.5
        rounded = RoundedLogNormal.dist(model.at_gauges(field), sd, thresholds, shift=1)
        model.observe("radar", Tobit.dist(field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", rounded, scale="mm/h")
    return model


def scan_biases(storm):
    """The radar's bias changes from scan to scan, as the sizes of the drops do."""
    with rf.StormModel(storm) as model:
        usual = pm.Normal("radar_bias", 0, 1)
        departure = pm.Normal("scan_bias", 0, 0.5, dims="time")
        field = latent_field(storm)
        bias = usual + departure[:, None, None]
        model.observe("radar", Tobit.dist(field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), GAUGE_PRECISION), scale="log1p")
    return model


def gauge_precisions(storm):
    """A point is not a grid cell, so each gauge has a precision to learn, near the others'."""
    with rf.StormModel(storm) as model:
        bias = pm.Normal("radar_bias", 0, 1)
        usual = pm.LogNormal("gauge_precision", np.log(GAUGE_PRECISION), 2)
        factor = pm.LogNormal("precision_factor", 0, 0.5, dims="station")
        field = latent_field(storm)
        model.observe("radar", Tobit.dist(field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), usual * factor), scale="log1p")
    return model


def radar_slope(storm):
    """The radar reads a power of the rain, as when its Z-R relation has the wrong exponent."""
    with rf.StormModel(storm) as model:
        bias = pm.Normal("radar_bias", 0, 1)
        slope = pm.LogNormal("radar_slope", 0, 0.3)
        field = latent_field(storm)
        model.observe("radar", Tobit.dist(slope * field + bias, RADAR_PRECISION), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), GAUGE_PRECISION), scale="log1p")
    return model


def student_radar(storm, nu=4.0):
    """The radar's errors have heavy tails, so clutter and hail move the field less."""
    with rf.StormModel(storm) as model:
        bias = pm.Normal("radar_bias", 0, 1)
        field = latent_field(storm)
        uncensored = pm.StudentT.dist(nu, field + bias, lam=RADAR_PRECISION)
        model.observe("radar", pm.Censored.dist(uncensored, lower=0), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), GAUGE_PRECISION), scale="log1p")
    return model


VARIATIONS = (rounded_gauges, scan_biases, gauge_precisions, radar_slope, student_radar)
