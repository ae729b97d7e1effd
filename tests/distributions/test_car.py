import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from rainfield import RainfieldError, StormModel
from rainfield.distributions.car import LatticeCAR, ShiftedCAR
from rainfield.numerics.car_shift.shifts import Smooth
from tests.car_dense import moments, structure
from tests.monte_carlo import assert_gaussian
from tests.storms import make_storm

PLAIN = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize(("shape", "dependence"), [((3, 5), 0.9), ((2, 2), 0), ((4, 4), 0.9999)])
def test_car_density_and_draws_match_dense_algebra(shape, dependence):
    rng = np.random.default_rng(0)
    mu, values = rng.normal(size=shape), rng.normal(size=(2, *shape))
    covariance = np.linalg.inv(2.5 * structure(*shape, dependence))
    car = LatticeCAR.dist(mu, 2.5, dependence, size=2000)
    expected = stats.multivariate_normal(mu.ravel(), covariance).logpdf(values.reshape(2, -1))
    logp = pm.logp(LatticeCAR.dist(mu, 2.5, dependence), values).eval(**PLAIN)
    np.testing.assert_allclose(logp, expected, rtol=1e-9)
    assert_gaussian(pm.draw(car, random_seed=1, **PLAIN).reshape(2000, -1), mu.ravel(), covariance)


@pytest.mark.parametrize("dependence", [0.0, 0.8])
def test_car_gradient_in_the_dependence_matches_dense_algebra(dependence):
    rho, zeros = pt.dscalar(), np.zeros((4, 5))
    slope = pt.grad(pm.logp(LatticeCAR.dist(zeros, 1, rho), zeros), rho)
    matrix, adjacency = structure(4, 5, dependence), structure(4, 5, 0) - structure(4, 5, 1)
    expected = -np.trace(np.linalg.solve(matrix, adjacency)) / 2
    assert slope.eval({rho: dependence}, **PLAIN) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("scans", "steps", "form"),
    [(3, 2, "linear"), (3, 1, "whole"), (1, 1, "whole"), (3, 2, "smooth")],
)
def test_shifted_car_density_and_draws_match_dense_algebra(scans, steps, form):
    rng = np.random.default_rng(2)
    forcing, value = rng.normal(size=(2, scans, 3, 4))
    shift = rng.normal(0, 1.5, (steps, 2, 3, 4))
    shift, car = shift.round() if form == "whole" else shift, ([1.5, 4.0], [0.95, 0.6])
    smooth = form == "smooth"
    mean, covariance = moments(forcing, 0.8, shift.view(Smooth) if smooth else shift, *car)
    arguments = forcing, 0.8, shift, *car, smooth
    logp = pm.logp(ShiftedCAR.dist(*arguments), value).eval(**PLAIN)
    assert logp == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(value.ravel()))
    draws = pm.draw(ShiftedCAR.dist(*arguments, size=1500), random_seed=3, **PLAIN)
    assert_gaussian(draws.reshape(1500, -1), mean, covariance)


def test_a_car_for_each_scan_takes_its_shape_from_its_dims():
    rng = np.random.default_rng(0)
    value = rng.normal(size=(2, 3, 4))
    level = np.array([0.5, -1.0])[:, None, None]
    with StormModel(make_storm(np.zeros(value.shape))):
        each = LatticeCAR("each", level, 2.5, 0.9, dims=("time", "y", "x"))
        one = LatticeCAR("one", 0.5, 2.5, 0.9, dims=("y", "x"))
    law = stats.multivariate_normal(cov=np.linalg.inv(2.5 * structure(3, 4, 0.9)))
    expected = law.logpdf((value - level).reshape(2, -1))
    np.testing.assert_allclose(pm.logp(each, value).eval(**PLAIN), expected)
    np.testing.assert_allclose(pm.logp(one, value[0]).eval(**PLAIN), expected[0])
    assert pm.draw(each, **PLAIN).shape == value.shape


@pytest.mark.parametrize("given", [(2,), (2, 3), (2, 3, 5), (3, 2, 1, 1)])
def test_a_short_shift_and_single_numbers_stand_for_the_full_ones(given):
    rng = np.random.default_rng(0)
    value = rng.normal(size=(4, 3, 5))
    shift = rng.normal(size=given)
    with StormModel(make_storm(np.zeros(value.shape))):
        field = ShiftedCAR("field", 0.3, 0.8, shift, 2.0, 0.9, dims=("time", "y", "x"))
    full = np.broadcast_to(shift.T[..., None, None] if shift.ndim < 3 else shift, (3, 2, 3, 5))
    southward = full * np.reshape([1, -1], (2, 1, 1))
    mean, covariance = moments(np.full(value.shape, 0.3), 0.8, southward, [2, 2], [0.9, 0.9])
    expected = stats.multivariate_normal(mean, covariance).logpdf(value.ravel())
    assert pm.logp(field, value).eval(**PLAIN) == pytest.approx(expected)


def test_a_car_without_a_shape_or_with_a_wrong_shift_is_told_so():
    with pytest.raises(RainfieldError, match="`dims` or a `shape`"):
        LatticeCAR.dist(0.0, 1.0, 0.9)
    with pytest.raises(RainfieldError, match=r"shift must have the shape \(2,\)"):
        ShiftedCAR.dist(0.0, 0.8, np.zeros(3), 1.0, 0.9, shape=(3, 4, 4))
