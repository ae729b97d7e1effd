"""One-step predictive densities and Metropolis proposals, against SciPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from rainfield.numerics.ensemble.laplace import laplace
from rainfield.numerics.ensemble.localisation import Localisation, Places
from rainfield.numerics.ensemble.mixtures import LOGISTIC, NORMAL, STUDENT, integrated
from rainfield.numerics.ensemble.predictive import IntervalReadings
from rainfield.numerics.ensemble.proposal import Proposal
from tests.ensembles import evidence
from tests.monte_carlo import assert_gaussian

INF = np.inf


@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.5), (-4.0, 0.01), (2.0, 9.0)])
@pytest.mark.parametrize(
    ("noise", "lower", "upper", "sd", "nu"),
    [
        (NORMAL, 1.0, 1.0, 0.7, INF),
        (NORMAL, -INF, 0.0, 0.7, INF),
        (NORMAL, 0.5, 1.0, 0.7, INF),
        (STUDENT, 1.0, 1.0, 0.3, 4.0),
        (STUDENT, 25.0, 25.0, 0.3, 1.0),
        (STUDENT, 1.0, 1.0, 0.7, 300.0),
        (STUDENT, 1.0, INF, 0.3, 3.0),
        (LOGISTIC, 0.0, INF, 1.0, INF),
        (LOGISTIC, -INF, 0.0, 1.0, INF),
    ],
)
def test_a_reading_moves_a_normal_location_as_quadrature_does(
    noise, lower, upper, sd, nu, mean, variance
):
    x = mean + variance**0.5 * np.linspace(-12, 12, 6001)
    errors = {NORMAL: stats.norm(0, sd), STUDENT: stats.t(nu, 0, sd), LOGISTIC: stats.logistic()}
    errors = errors[noise]
    inside = errors.sf(lower - x) - errors.sf(upper - x) if lower > -INF else errors.cdf(upper - x)
    likelihood = errors.pdf(lower - x) if lower == upper else inside
    weights = likelihood * stats.norm.pdf(x, mean, variance**0.5) * (x[1] - x[0])
    centre = np.average(x, weights=weights)

    logp, slope, curvature = integrated(noise, lower, upper, mean, variance, sd, nu)
    assert logp == pytest.approx(np.log(weights.sum()), abs=1e-4)
    assert mean + variance * slope == pytest.approx(centre, abs=1e-4)
    spread = np.average((x - centre) ** 2, weights=weights)
    assert variance - variance**2 * curvature == pytest.approx(spread, rel=1e-3)


def forecast(rng, size, members):
    ensemble = rng.normal(size=(size, members)).cumsum(0)
    centre = ensemble.mean(1, keepdims=True)
    return centre, ensemble - centre, rng.uniform(0, 1, (size, 1))


@given(st.integers(0, 2**32 - 1), st.integers(2, 9), st.sampled_from([None, 1e6]))
def test_normal_readings_have_their_joint_density_however_many_share_a_cell(seed, members, taper):
    rng = np.random.default_rng(seed)
    centre, anomalies, q = forecast(rng, 5, members)
    cell = np.sort(np.r_[0:5, rng.integers(5, size=3)])
    y, gain, offset = rng.normal(size=(3, 8))
    sd = rng.uniform(0.2, 2, 8)
    table = np.column_stack([np.zeros(8), y, y, gain, offset, sd, np.full(8, INF)])
    readings = IntervalReadings(np.arange(5), None, table, np.searchsorted(cell, np.arange(6)))
    # Far apart and yet well within the taper, each value is a tile of its own.
    places = Places(np.arange(5.0)[:, None], np.array([INF]))
    tiling = Localisation(places, taper).tiles(readings.cells)
    values, precisions, log_density = readings.gaussian(centre, anomalies, q, tiling)

    covariance = np.cov(anomalies) + np.diag(q[:, 0])
    design = gain[:, None] * np.eye(5)[cell]
    expected = evidence(centre[:, 0], covariance, design, sd**2, y - offset)
    assert log_density.sum() == pytest.approx(expected)
    assert_allclose(precisions[:, 0], np.bincount(cell, (gain / sd) ** 2))
    assert_allclose((values * precisions)[:, 0], np.bincount(cell, gain * (y - offset) / sd**2))


@pytest.mark.parametrize("taper", [None, 3, 5])
def test_the_probabilities_of_all_wet_and_dry_patterns_add_up_to_one(taper):
    centre, anomalies, q = forecast(np.random.default_rng(1), 7, 5)
    tiling = Localisation(Places.on_grid((7,)), taper).tiles(np.arange(7))
    found = {}
    for wet in itertools.product([False, True], repeat=7):
        limits = np.where(wet, 0, -INF), np.where(wet, INF, 0)
        table = np.column_stack(np.broadcast_arrays(NORMAL, *limits, 1.0, 0.0, 0.3, INF))
        readings = IntervalReadings(np.arange(7), None, table, np.arange(8))
        found[wet] = readings.gaussian(centre, anomalies, q, tiling).log_density.sum()
    assert logsumexp(list(found.values())) == pytest.approx(0, abs=1e-9)
    # Neighbours are correlated, and the tiles know it.
    apart = stats.norm.logcdf(centre / np.sqrt(anomalies.var(1, ddof=1)[:, None] + q + 0.3**2))
    assert found[(True,) * 7] > apart.sum() + 0.5


@pytest.mark.parametrize("step", [0.3, 1.0])
def test_the_proposal_keeps_a_posterior_that_is_not_its_own(step):
    rng = np.random.default_rng(2)
    target = stats.multivariate_normal([1.0, -1.0], [[1.0, 0.6], [0.6, 0.5]])
    proposal = Proposal(np.zeros(2), np.array([[0.7, 0], [-0.3, 1.2]]), step)
    draws = target.rvs(2000, random_state=rng)
    start = draws.copy()
    for _ in range(3):
        moved, ratios = map(np.array, zip(*(proposal.draw(x, rng) for x in draws), strict=True))
        accepted = np.log(rng.random(2000)) < ratios + target.logpdf(moved) - target.logpdf(draws)
        draws[accepted] = moved[accepted]
    assert (draws != start).mean() > 0.2  # or it would pass by standing still
    assert_gaussian(draws, target.mean, target.cov)


def test_laplace_finds_a_regression_from_afar_whatever_its_scales_and_its_misfit():
    rng = np.random.default_rng(3)
    design = rng.normal(size=(4000, 2)) * [1e3, 1e-2]
    y = design @ [0.02, 500] + rng.normal(0, 0.2, 4000)
    centre, factor = laplace(np.zeros(2), lambda b: -0.5 * (y - design @ b) ** 2, lambda b: 0.0)
    covariance = np.linalg.inv(design.T @ design)
    sds = np.sqrt(covariance.diagonal())
    assert_allclose((centre - covariance @ design.T @ y) / sds, 0, atol=1)
    assert_allclose(np.linalg.norm(factor, axis=1), sds, rtol=0.1)
