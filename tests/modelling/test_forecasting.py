"""Forecasts of a model of one's own, against dense conditioning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from rainfield import RainfieldError, StormModel
from rainfield.distributions import (
    AdvectedLayers,
    AdvectionDiffusion,
    LatticeCAR,
    SeparableProcess,
    ShiftedCAR,
    Tobit,
)
from rainfield.distributions.varying_wind import VaryingAdvectionDiffusion
from rainfield.modelling.forecasting import Forecaster
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.spectral.layers import Layers
from tests import car_dense, dense, dense_layers, dense_separable, dense_wind
from tests.monte_carlo import assert_gaussian
from tests.storms import make_storm

SCANS = 4
AHEAD = 2
ALL = SCANS + AHEAD
GRID = (3, 3)
DIMS = ("time", "y", "x")
STORM = make_storm(np.zeros((SCANS, *GRID)))
STENCIL = Stencil(2, north=-1)
SWING = -0.9


def swinging(name, first, known, length, values):
    """An AR(1) series without noise, whose future shows any slip of one step; and all of it."""
    whole = np.multiply.outer(first, SWING ** np.arange(length))
    values[name] = whole[..., :known]
    start = pm.Normal.dist()
    return pm.AR(name, [SWING], 1e-12, init_dist=start, shape=values[name].shape), whole


def stencil(mean, values, rng, amplitudes=None):
    steps = STENCIL.states(SCANS), STENCIL.states(ALL)
    velocity, whole = swinging("velocity", [0.5, -0.4], *steps, values)
    p = dense.random_parameters(STENCIL, ALL, rng)._replace(velocity=whole)
    given = p._replace(velocity=velocity)._asdict() | {"imputed_steps": 1, "dims": DIMS}
    if amplitudes is None:
        AdvectionDiffusion("field", mean, **given)
        return dense.field_covariance(STENCIL, GRID, ALL, p)
    VaryingAdvectionDiffusion("field", mean, wind_modes=1, wind_amplitudes=amplitudes, **given)
    at = dense_wind.at_scans(STENCIL, GRID, ALL)
    return dense_wind.state_covariance(STENCIL, GRID, p, amplitudes)[np.ix_(at, at)]


def varying_wind(mean, values, rng):
    return stencil(mean, values, rng, rng.normal(0, 0.15, (2, 4)))


def layers(mean, values, rng):
    velocity, whole = swinging("velocity", [1.0, -0.7], SCANS, ALL, values)
    p = dense_layers.random_layers(ALL, rng)
    cells = p.cell_layer._replace(velocity=velocity)
    shared = {"decay_power": p.decay_power, "level_sd": p.level_sd}
    AdvectedLayers("field", mean, cells, p.envelope, **shared, dims=DIMS)
    p = p._replace(cell_layer=cells._replace(velocity=whole))
    return dense_layers.covariance(Layers(north=-1), (ALL, *GRID), p)


def lattice(mean, values, rng):
    LatticeCAR("field", mean, 2.0, 0.9, dims=DIMS)
    return block_diag(*[np.linalg.inv(2 * car_dense.structure(*GRID, 0.9))] * ALL)


def shifted(forcing, values, rng):
    """Its forcing is not its mean, so it gives the function from one to the other too."""
    shift, whole = swinging("shift", [1.0, -0.7], SCANS - 1, ALL - 1, values)
    car = [1.0, 4.0], [0.9, 0.5]
    ShiftedCAR("field", forcing, 0.8, shift, *car, dims=DIMS)
    full = np.broadcast_to((whole.T * [1, -1])[..., None, None], (ALL - 1, 2, *GRID))
    return lambda forcing: car_dense.moments(forcing, 0.8, full, *car)


def separable(mean, values, rng):
    SeparableProcess("field", mean, 0.7, 0.4, 2.0, dims=DIMS)
    return dense_separable.covariance(ALL, list(np.ndindex(GRID)), 0.7, 0.4, 2.0)


@pytest.mark.parametrize(
    "declare",
    [
        stencil,
        layers,
        lattice,
        shifted,
        separable,
        pytest.param(varying_wind, marks=pytest.mark.slow),
    ],
)
def test_a_fields_later_scans_have_the_dense_conditional_law(declare):
    rng = np.random.default_rng(0)
    values = {}
    elevation = rng.normal(size=GRID)
    with StormModel(STORM) as model:
        level, levels = swinging("level", 2.0, SCANS, ALL, values)
        law = declare(level[:, None, None] + elevation, values, rng)
    mean = levels[:, None, None] + elevation
    mean, covariance = law(mean) if callable(law) else (mean.ravel(), law)
    past = rng.multivariate_normal(mean, 4 * covariance)[: SCANS * elevation.size]
    seen = np.eye(mean.size)[: past.size]
    mean, covariance = dense.conditioned(mean, covariance, seen, np.zeros(past.size), past)

    forecaster = Forecaster(model, {"field": model["field"]})
    values["field"] = past.reshape(SCANS, *GRID)
    draws = [forecaster.draw(values, AHEAD, rng)["field"].ravel() for _ in range(300)]
    later = slice(past.size, None)
    assert_gaussian(np.array(draws), mean[later], covariance[later, later])


PAST = np.array([0.5, -1.0, 2.0, 3.0])
WALK = 0.25 * np.array([[1, 1], [1, 2]])
START = pm.Normal.dist()
SERIES = {
    "independent": (lambda: pm.Normal("bias", 1, 0.5, dims="time"), [1, 1], 0.25 * np.eye(2)),
    "without dims": (lambda: pm.Normal("bias", 1, 0.5, shape=SCANS), [1, 1], 0.25 * np.eye(2)),
    "random walk": (
        lambda: pm.GaussianRandomWalk("bias", 1, 0.5, init_dist=START, dims="time"),
        [4, 5],
        WALK,
    ),
    "summed steps": (lambda: 0.5 * pm.Normal("bias", dims="time").cumsum(), [2.25, 2.25], WALK),
    "second order": (
        lambda: pm.AR("bias", [1, 0.5, -0.2], 0.5, constant=True, init_dist=START, dims="time"),
        [2.1, 1.45],
        0.25 * np.array([[1, 0.5], [0.5, 1.25]]),
    ),
    "hierarchical": (
        lambda: pm.Normal(
            "bias", pm.GaussianRandomWalk("walk", 0, 0.5, init_dist=START, dims="time"), dims="time"
        ),
        [3, 3],
        WALK + np.eye(2),
    ),
}


@pytest.mark.parametrize("kind", SERIES)
def test_other_variables_go_on_by_their_priors(kind):
    declare, mean, covariance = SERIES[kind]
    with StormModel(STORM) as model:
        bias = declare()
    forecaster = Forecaster(model, {"bias": bias})
    rng = np.random.default_rng(0)
    draws = [forecaster.draw({"bias": PAST, "walk": PAST}, AHEAD, rng)["bias"] for _ in range(300)]
    assert_gaussian(np.array(draws), mean, covariance)


def forecast_of(reading, scans=7):
    """Of a field with a steady wind, and of what `reading` makes of it."""
    with StormModel(STORM) as model:
        field = AdvectionDiffusion("field", 1, 0.9, 0.1, pm.Normal("wind", shape=2), dims=DIMS)
        rain = pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=DIMS)
        expressions = {"field": field, "rain": rain, "radar": reading(field)}
    rng = np.random.default_rng(0)
    values = {"field": rng.normal(size=STORM.shape), "wind": np.array([0.1, 0.2]), "bias": PAST}
    return Forecaster(model, expressions).draw(values, scans, rng), values["field"]


def test_the_rain_and_the_radar_follow_the_field_even_beyond_the_storms_length():
    def lagged(field):
        before = pt.concatenate([field[:1], field[:-1]])
        return Tobit.dist(
            (field + before) / 2 - pm.Data("offset", np.ones(STORM.shape), dims=DIMS), 1e16
        )

    later, past = forecast_of(lagged)
    assert later["field"].shape == (7, *GRID)
    assert_allclose(later["rain"], np.expm1(later["field"]).clip(0))
    before = np.concatenate([past[-1:], later["field"][:-1]])
    assert_allclose(later["radar"], ((later["field"] + before) / 2 - 1).clip(0), atol=1e-6)


def test_a_distribution_is_drawn_afresh_at_each_scan_and_follows_the_seed():
    first, second = (forecast_of(lambda field: pm.Normal.dist(field, 1))[0] for _ in range(2))
    assert_allclose(first["radar"], second["radar"])
    assert_gaussian((first["radar"] - first["field"]).reshape(-1, 1), 0, np.eye(1))
    assert np.unique((first["radar"] - first["field"]).round(9)).size == first["radar"].size


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (lambda: pm.Data("temperature", PAST, dims="time"), "need 'temperature'.*unknown ahead"),
        (lambda: pm.Data("temperature", PAST), "'radar' on.*temperature"),
        (lambda: 0.1 * np.arange(SCANS), "'radar' on.*trend"),
        (lambda: pm.Normal("seen", observed=PAST), "need 'seen'"),
        (lambda: pm.ZeroSumNormal("bias", dims="time"), "'bias' on.*pm.AR"),
        (lambda: pm.Flat("bias", dims="time"), "'bias'.*improper"),
        (lambda: pm.Normal("bias", PAST, dims="time"), "'bias' on.*covariate"),
        (lambda: pm.Normal("bias", dims="time")[::-1], "'radar' on"),
    ],
)
def test_what_is_unknown_ahead_is_refused_by_name(added, message):
    with pytest.raises(RainfieldError, match=message):
        forecast_of(lambda field: Tobit.dist(field + added()[:, None, None], 10.0))
