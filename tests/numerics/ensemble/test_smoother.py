"""The smoother's algebra, against the Kalman filter by dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rainfield.numerics.ensemble.dynamics import FunctionDynamics
from rainfield.numerics.ensemble.enks import run_filter, smooth, smooth_one
from rainfield.numerics.ensemble.innovations import Innovations, first_divergence
from rainfield.numerics.ensemble.localisation import Localisation, Places
from rainfield.numerics.ensemble.noise import BalancedNoise, PlainNoise
from rainfield.numerics.ensemble.system import NormalReadings, Scheme
from tests import dense
from tests.ensembles import linear_prior
from tests.monte_carlo import assert_gaussian

SEEDS = st.integers(0, 2**32 - 1)


def case(rng, size, steps=6, operator=False):
    """Dynamics, readings with gaps, and those readings as (step, design, variance, y)."""
    matrix = rng.normal(0, 0.8 / size**0.5, (size, size))
    start = rng.normal(0, 3, size)
    sds = rng.uniform(0.3, 1, (steps, size))
    dynamics = FunctionDynamics(
        lambda x: x @ matrix.T, (steps, size), start, sds[0], sds, inputs=[], parameters=[]
    )
    readings, rows = {}, []
    for step in (0, 2, 3, 5):
        cells = np.sort(rng.choice(size, rng.integers(1, size + 1), replace=False))
        design = rng.normal(size=(cells.size, size)) if operator else np.eye(size)[cells]
        y, precision = rng.normal(size=cells.size), rng.uniform(0.5, 4, cells.size)
        readings[step] = [NormalReadings(cells, design.dot if operator else None, y, precision)]
        rows.append((step, np.kron(np.eye(steps)[step], design), 1 / precision, y))
    means = np.vstack([start, np.zeros((steps - 1, size))])
    return dynamics, readings, linear_prior(matrix, means, sds), rows


def posterior(prior, rows, until):
    _, *parts = zip(*(row for row in rows if row[0] <= until), strict=True)
    return dense.conditioned(*prior, *map(np.concatenate, parts))


@given(SEEDS, st.integers(1, 4), st.booleans())
def test_with_over_two_members_a_value_the_square_root_filter_is_the_kalman_filter(
    seed, size, operator
):
    rng = np.random.default_rng(seed)
    dynamics, readings, prior, rows = case(rng, size, operator=operator)
    scheme = Scheme(2 * size + 6, 0, Localisation(), square_root=True)
    for number, step in enumerate(run_filter(dynamics, readings, scheme, BalancedNoise(rng))):
        mean, covariance = posterior(prior, rows, number)
        own = slice(number * size, (number + 1) * size)
        assert_allclose(step.ensemble.mean(1), mean[own], atol=1e-6)
        assert_allclose(np.cov(step.ensemble).reshape(size, size), covariance[own, own], atol=1e-6)


@pytest.mark.parametrize("operator", [False, True])
@pytest.mark.parametrize("square_root", [False, True])
def test_many_members_have_the_joint_posterior_of_all_steps(square_root, operator):
    rng = np.random.default_rng(1)
    dynamics, readings, prior, rows = case(rng, 3, operator=operator)
    scheme = Scheme(200_000, 9, Localisation(), square_root)
    ensembles = np.empty((6, 3, scheme.members))
    list(smooth(ensembles, run_filter(dynamics, readings, scheme, PlainNoise(rng)), scheme.lag))
    # Among so many, a few members are as good as independent.
    assert_gaussian(ensembles.reshape(18, -1).T[:4000], *posterior(prior, rows, 5))


@given(SEEDS, st.integers(2, 12), st.integers(0, 5), st.booleans(), st.sampled_from([None, 1, 3]))
def test_one_smoothed_member_is_the_first_of_the_smoothed_ensemble(
    seed, members, lag, square_root, taper
):
    dynamics, readings, *_ = case(np.random.default_rng(seed), 7)
    scheme = Scheme(members, lag, Localisation(Places.on_grid((7,)), taper), square_root, 1.1)
    steps = list(run_filter(dynamics, readings, scheme, PlainNoise(np.random.default_rng(seed))))
    ensembles, path = np.empty((6, 7, members)), np.empty((6, 7))
    list(smooth(ensembles, steps, lag))
    list(smooth_one(path, steps, scheme))
    assert_allclose(path, ensembles[..., 0], atol=1e-9)
    # A state is updated only if there are readings after it and a lag.
    changed = [not np.allclose(a, step.ensemble) for a, step in zip(ensembles, steps, strict=True)]
    assert not changed[-1] and any(changed) == bool(lag)


@pytest.mark.parametrize("members", [4, 30])
@pytest.mark.parametrize("periodic", [True, False])
def test_a_tile_gets_the_kalman_update_of_its_weighted_readings(periodic, members):
    rng = np.random.default_rng(2)
    size, taper = 70, 2.4  # one value a tile, in several batches
    along = np.arange(size) * (1.0 if periodic else 1.3)
    places = Places(along[:, None], np.array([size if periodic else np.inf]))
    forecast = rng.normal(size=(size, members)).cumsum(0)
    dynamics = FunctionDynamics(lambda x: forecast.T, (2, size), 0, 1, 0, inputs=[], parameters=[])
    cells = np.r_[0:20, 40:70:2]
    y, precision = rng.normal(size=cells.size), rng.uniform(0.5, 4, cells.size)
    scheme = Scheme(members, 0, Localisation(places, taper), square_root=True)
    readings = {1: [NormalReadings(cells, None, y, precision)]}
    *_, last = run_filter(dynamics, readings, scheme, PlainNoise(rng))

    for cell in range(size):
        apart = np.abs(along[cells] - along[cell])
        distance = (np.minimum(apart, size - apart) if periodic else apart) / taper
        near = distance < 1
        weights = ((1 - distance) ** 4 * (1 + 4 * distance))[near]
        given = np.eye(size)[cells[near]], 1 / (weights * precision[near]), y[near]
        mean, covariance = dense.conditioned(forecast.mean(1), np.cov(forecast), *given)
        assert last.ensemble[cell].mean() == pytest.approx(mean[cell], abs=1e-5)
        assert last.ensemble[cell].var(ddof=1) == pytest.approx(covariance[cell, cell], rel=1e-5)


def test_divergence_is_placed_where_it_starts_and_is_not_found_in_chance():
    def steps(scales, rng):
        return [Innovations(scale * rng.chisquare(5), 5, 5, np.empty(0)) for scale in scales]

    rng = np.random.default_rng(3)
    assert first_divergence(steps([1] * 20_000, rng)) is None
    step, ratio = first_divergence(steps([1] * 500 + [15] * 100, rng))
    assert 480 <= step <= 500 and ratio > 3
