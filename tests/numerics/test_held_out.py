import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rainfield.numerics import held_out, markov_grid
from tests.monte_carlo import assert_gaussian, limit


def positive_definite(size, rng):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.1 * np.eye(size)


def given_the_rest(covariance, z, held):
    """By the textbook formula, for a mean of zero."""
    gain = np.linalg.solve(covariance[np.ix_(~held, ~held)], covariance[np.ix_(~held, held)]).T
    return gain @ z[~held], covariance[np.ix_(held, held)] - gain @ covariance[np.ix_(~held, held)]


@given(st.integers(1, 5), st.integers(2, 4), st.integers(0, 3), st.integers(0, 2**31))
def test_both_precisions_condition_like_the_textbook(scans, gauges, columns, seed):
    rng = np.random.default_rng(seed)
    in_time, in_space, white = (positive_definite(n, rng) for n in (scans, gauges, gauges))
    loadings, z = 10 * rng.normal(size=(columns, scans, gauges)), rng.normal(size=(scans, gauges))
    flat = loadings.reshape(columns, z.size)
    whole = np.kron(in_time, in_space) + np.kron(np.eye(scans), white) + flat.T @ flat
    for precision in (
        held_out.separable(in_time, in_space, white, loadings, z),
        held_out.dense(whole.reshape(*z.shape, *z.shape), z),
    ):
        means, covariances = precision.by_gauge(z)
        for gauge in range(gauges):
            mean, covariance = given_the_rest(whole, z.ravel(), np.arange(z.size) % gauges == gauge)
            np.testing.assert_allclose(means[:, gauge], mean, atol=1e-6)
            np.testing.assert_allclose(covariances[gauge], covariance, atol=1e-6)
        mean, variance = given_the_rest(whole, z.ravel(), np.arange(z.size) == z.size - 1)
        centre, sd = (part[-1, -1] for part in precision.by_reading(z))
        assert (centre, sd**2) == pytest.approx((mean.item(), variance.item()), abs=1e-6)


def test_series_have_the_whole_covariance():
    rng = np.random.default_rng(0)
    mean, covariances = rng.normal(size=(3, 2)), [positive_definite(3, rng) for _ in range(2)]
    draws = held_out.series(mean, np.linalg.cholesky(covariances), 20_000, rng)
    for gauge in range(2):
        assert_gaussian(draws[..., gauge], mean[:, gauge], covariances[gauge])


def simulated(mean, covariance, lower, upper, runs):
    """Independent estimates (run, 1 + time), for limits (time, option)."""
    mean, lower, upper = (np.repeat(a[:, None], runs, 1) for a in (mean, lower, upper))
    roots = np.repeat(np.linalg.cholesky(covariance)[None], runs, 0)
    return held_out.log_probabilities(mean, roots, lower, upper, np.random.default_rng(1))


def test_exact_values_have_the_normal_density():
    rng = np.random.default_rng(2)
    mean, z, covariance = *rng.normal(size=(2, 5)), positive_definite(5, rng)
    logs = simulated(mean, covariance, z[:, None], z[:, None], 1)[0]
    for t in (1, 5):
        normal = stats.multivariate_normal(mean[:t], covariance[:t, :t])
        assert logs[t] == pytest.approx(normal.logpdf(z[:t]))


def test_the_probability_of_censored_rounded_and_missing_values_is_unbiased():
    gaps = np.abs(np.subtract.outer(*[np.arange(6)] * 2))
    mean, covariance = np.full(6, 0.3), 0.9**gaps
    lower = np.array([-np.inf, -np.inf, 0.8, -np.inf, -np.inf, 0.0])
    upper = np.array([0.0, 0.0, 1.2, np.inf, -0.5, 0.4])
    # The last value has two equally likely intervals.
    options = np.array([[0, 0]] * 5 + [[0, 0.7]])
    normal = stats.multivariate_normal(mean, covariance, seed=0, abseps=1e-8, maxpts=200_000)
    exact = np.mean([normal.cdf(upper + one, lower_limit=lower + one) for one in options.T])
    logs = simulated(mean, covariance, lower[:, None] + options, upper[:, None] + options, 3000)
    found = np.exp(logs[:, -1])
    assert abs(found.mean() - exact) < limit(1) * stats.sem(found) < 0.05 * exact


def test_a_grid_sums_and_draws_a_gaussian_markov_series():
    diagonal, coupling, pull = (
        np.array([2.0, 3.0, 1.5]),
        np.array([-0.9, 0.7]),
        np.array([1, 0, -1]),
    )
    precision = np.diag(diagonal) + np.diag(coupling, 1) + np.diag(coupling, -1)
    covariance, nodes = np.linalg.inv(precision), np.tile(np.linspace(-6, 6, 49), (3, 1))
    own = pull[:, None] * nodes - diagonal[:, None] * nodes**2 / 2
    sums = markov_grid.forward(nodes, own, coupling)
    exact = (pull @ covariance @ pull + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert markov_grid.log_total(sums) + 3 * np.log(0.25) == pytest.approx(exact)
    paths = markov_grid.draw(nodes, sums, coupling, 20_000, np.random.default_rng(0))
    assert_gaussian(paths, covariance @ pull, covariance)
