"""Comparisons whose tolerances come from the Monte Carlo error."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

FALSE_ALARM = 1e-4


def limit(comparisons):
    """The z-score that so many correct comparisons all stay under, but for a false alarm."""
    return stats.norm.isf(FALSE_ALARM / (2 * comparisons))


def mean_and_error(draws):
    """The mean of (chain, draw, ...) and its standard error, allowing for autocorrelation."""
    draws = np.asarray(draws, float)
    error = array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean")
    return draws.mean((0, 1)), error


def assert_same_posterior(first, second, name=""):
    """Two sets of (chain, draw, ...) have the same means and variances."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    centre = (first.mean((0, 1)) + second.mean((0, 1))) / 2
    for power in (1, 2):
        (a, error_a), (b, error_b) = (
            mean_and_error((d - centre) ** power) for d in (first, second)
        )
        z = np.abs(a - b) / np.hypot(error_a, error_b)
        assert z.max() < limit(2 * z.size), f"{name}: moment {power} is off by {z.max():.1f} errors"


def assert_gaussian(draws, mean, covariance):
    """Independent rows of `draws` have this mean and this full covariance."""
    count, size = draws.shape
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).T
    assert np.abs(white.mean(0)).max() * np.sqrt(count) < limit(size)
    excess = white.T @ white / count - np.eye(size)
    z = excess / np.sqrt((1 + np.eye(size)) / count)
    assert np.abs(z).max() < limit(size * (size + 1) // 2)
    # Many small errors that no single element shows.
    assert abs(np.trace(z)) / np.sqrt(size) < limit(1)
