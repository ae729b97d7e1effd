"""The Gibbs step of the CAR and separable fields, against dense algebra and NUTS."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import block_diag

from rainfield import RainfieldError, StormModel
from rainfield.distributions import LatticeCAR, SeparableProcess, ShiftedCAR
from rainfield.numerics.car_shift.shifts import Smooth
from rainfield.samplers import FieldGibbs
from tests import car_dense, dense, dense_separable
from tests.monte_carlo import assert_gaussian, assert_same_posterior
from tests.samplers import variations
from tests.storms import make_storm

SHAPE = (3, 3, 4)
SIZE = 36
DIMS = ("time", "y", "x")
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def lattice(level):
    """Each of these declares a field, and gives its dense law: level to mean, and covariance."""
    precision = [1.0, 2.0, 4.0]
    dependence = [0.9, 0.5, 0.9]
    LatticeCAR("field", level, precision, dependence, dims=DIMS)
    each = (t * car_dense.structure(3, 4, d) for t, d in zip(precision, dependence, strict=True))
    return np.eye(SIZE), np.linalg.inv(block_diag(*each))


def shifted(level, smooth=False):
    shift = np.random.default_rng(0).normal(size=(2, 2, 3, 4))
    car = [1.0, 4.0], [0.9, 0.5]
    ShiftedCAR("field", level, 0.8, shift, *car, smooth, spacing=(1, 1), dims=DIMS)
    shift = shift.view(Smooth) if smooth else shift
    laws = [car_dense.moments(unit.reshape(SHAPE), 0.8, shift, *car) for unit in np.eye(SIZE)]
    return np.transpose([mean for mean, _ in laws]), laws[0][1]


def smoothly_shifted(level):
    return shifted(level, smooth=True)


def separable(level):
    SeparableProcess("field", level, 0.7, 0.4, 2.0, dims=DIMS)
    return np.eye(SIZE), dense_separable.covariance(3, list(np.ndindex(3, 4)), 0.7, 0.4, 2.0)


def draws_of(model, count, names):
    step = FieldGibbs(model=model, rng=1, **PLAIN)
    point = model.initial_point()
    assert {value.name for value in step.vars} == set(names)
    for _ in range(count):
        point = step.step(point)[0]
        yield np.concatenate([np.ravel(point[name]) for name in names])


@pytest.mark.parametrize(
    "declare",
    [
        pytest.param(shifted, marks=pytest.mark.long),
        pytest.param(lattice, marks=pytest.mark.long),
        pytest.param(smoothly_shifted, marks=pytest.mark.slow),
        pytest.param(separable, marks=pytest.mark.slow),
    ],
)
def test_given_normal_readings_each_draw_is_of_the_dense_posterior(declare):
    rng = np.random.default_rng(0)
    elevation = rng.normal(size=SHAPE[1:])
    seen = np.delete(np.arange(SIZE), [3, 4, 20])
    gauged = np.array([5, 5, 17, 30])
    readings = rng.normal(1, 1, seen.size + gauged.size + 3)
    radar, gauge, averages = np.split(readings, [seen.size, -3])
    with StormModel(make_storm(np.zeros(SHAPE))) as model:
        mean, effect, bias = (pm.Normal(name, 0.5, 2) for name in ("mean", "effect", "bias"))
        own = pm.Normal("own", 0.5, 2, shape=4)
        to_mean, covariance = declare(mean + effect * elevation)
        field = model["field"]
        pm.Normal("radar", 1.5 * field.ravel()[seen] - bias, 0.7, observed=radar)
        pm.Normal("gauge", field.ravel()[gauged] + own, 0.1, observed=gauge)
        pm.Normal("averages", field.mean((1, 2)), 0.2, observed=averages)

    # The unknowns are the field, the mean, the effect, the bias and the gauges' own biases.
    loadings = np.vstack([np.zeros((SIZE, 7)), np.eye(7)])
    loadings[:SIZE, :2] = to_mean @ np.c_[np.ones(SIZE), np.tile(elevation.ravel(), 3)]
    prior = 4 * loadings @ loadings.T + block_diag(covariance, np.zeros((7, 7)))
    unit = np.eye(SIZE + 7)
    by_scan = unit[:SIZE].reshape(3, 12, -1).mean(1)
    design = np.vstack([1.5 * unit[seen] - unit[SIZE + 2], unit[gauged] + unit[-4:], by_scan])
    noise = np.repeat([0.7, 0.1, 0.2], [seen.size, 4, 3]) ** 2
    posterior = dense.conditioned(loadings @ np.full(7, 0.5), prior, design, noise, readings)
    draws = draws_of(model, 250, ["field", "mean", "effect", "bias", "own"])
    assert_gaussian(np.array(list(draws)), *posterior)


def test_it_needs_no_coefficient():
    readings = np.random.default_rng(0).normal(size=SHAPE)
    with StormModel(make_storm(np.zeros(SHAPE))) as model:
        _, covariance = separable(0.3)
        pm.Normal("radar", model["field"], 0.7, observed=readings)
    given = np.eye(SIZE), np.full(SIZE, 0.7**2), readings.ravel()
    posterior = dense.conditioned(np.full(SIZE, 0.3), covariance, *given)
    assert_gaussian(np.array(list(draws_of(model, 300, ["field"]))), *posterior)


@pytest.mark.parametrize(
    ("location", "message"),
    [
        (pt.exp, "conditionally Gaussian readings, which 'seen'"),
        (lambda field: field[:, 0, 0], "most of the cells"),
    ],
)
def test_what_it_cannot_draw_is_refused(location, message):
    with StormModel(make_storm(np.zeros(SHAPE))):
        read = location(LatticeCAR("field", 0, 1, 0.9, dims=DIMS))
        pm.Normal("seen", read, observed=np.ones(read.shape.eval(mode="FAST_COMPILE")))
        with pytest.raises(RainfieldError, match=message):
            FieldGibbs()


FIELDS = {
    "lattice": lambda model, mean: LatticeCAR(
        "field", mean, pm.LogNormal("spread", 0, 0.2), 0.9, dims=DIMS
    ),
    "shifted": lambda model, mean: ShiftedCAR(
        "field", mean, 0.7, [0.5, -0.3], pm.LogNormal("spread", 0, 0.2), 0.9, dims=DIMS
    ),
    "separable": lambda model, mean: SeparableProcess(
        "field", mean, pm.LogNormal("spread", 0, 0.2), 0.5, 3.0, dims=DIMS
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "variation"),
    [("lattice", "gamma_weights"), ("shifted", "zero_inflated"), ("separable", "rounded_gauges")],
)
def test_it_agrees_with_nuts(field, variation):
    ours = variations.sample(FieldGibbs, variation, tiny_field=FIELDS[field])
    theirs = variations.sample(pm.NUTS, variation, seed=0, tiny_field=FIELDS[field])
    for name, expected in theirs.items():
        assert_same_posterior(ours[name], expected, name)
