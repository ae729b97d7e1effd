"""Kriging with the exponential correlation exp(-decay × distance). Locations are rows (x, y)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

_WAVES = 1000
"""The Fourier modes in a draw of `random_waves`."""
_JITTER = 1e-13
"""The least nugget, which lets the correlation of close sites be factorised."""

type Transition = Callable[[Any], tuple[Any, Any]]
"""For a gap in time, the factor that carries a state across it and the variance that is added."""


class Kriging:
    """Simple kriging of a process of unit variance, from some sites to some locations."""

    def __init__(
        self, between: np.ndarray, towards: np.ndarray, decay: float, nugget: Any = _JITTER
    ) -> None:
        """The distances are `between` (site, site) and `towards` (location, site).

        `nugget` is the variance of the noise in the sites' values, one for all or one each.
        """
        self.decay = decay
        correlation = np.exp(-decay * between) + nugget * np.eye(len(between))
        self._root = linalg.cholesky(correlation, lower=True, check_finite=False)
        self.loadings = self._whiten(np.exp(-decay * towards).T)
        """(site, location). Its Gram matrix is the correlation that the sites explain."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(time, location), from values (time, site)."""
        return self._whiten(values.T.copy()).T @ self.loadings

    def weights(self, values: np.ndarray) -> np.ndarray:
        """What gives `mean` anywhere, if multiplied by the correlations (site, location)."""
        return linalg.cho_solve((self._root, True), values.T, check_finite=False).T

    def log_density(self, values: np.ndarray) -> float:
        """Of independent rows (time, site) of the sites' values."""
        squares = (self._whiten(values.T.copy()) ** 2).sum()
        log_root_determinant = len(values) * np.log(self._root.diagonal()).sum()
        return -(squares + values.size * np.log(2 * np.pi)) / 2 - log_root_determinant

    @property
    def variance(self) -> np.ndarray:
        """What the sites leave unexplained at each location."""
        return np.maximum(0, 1 - np.einsum("sp,sp->p", self.loadings, self.loadings))

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(
            self._root, columns, lower=True, overwrite_b=True, check_finite=False
        )


def principal_functions(correlation: np.ndarray, count: int) -> np.ndarray:
    """H of Sahu et al. (2005), eq. 7: a constant, then the smoothest kriging functions.

    The variance of the process cancels in H, so its correlation matrix is enough.
    """
    inverse = np.linalg.inv(correlation)
    total = inverse.sum(0)
    energies, vectors = np.linalg.eigh(inverse - np.outer(total, total) / total.sum())
    functions = correlation @ vectors[:, :count] * energies[:count]
    functions[:, 0] = 1
    # An eigenvector's sign is arbitrary, and differs between machines.
    return functions * np.sign(functions[np.abs(functions).argmax(0), np.arange(count)])


def square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def correlated(locations: np.ndarray, decay: float, noise: np.ndarray) -> np.ndarray:
    """White `noise` (time, location) made into the process at those locations."""
    return noise @ square_root(np.exp(-decay * cdist(locations, locations))).T


def random_waves(
    x: np.ndarray,
    y: np.ndarray,
    sites: np.ndarray,
    decay: float,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Uncorrelated draws of the process: in each row the grid (y, x), flattened, then the sites.

    It is a sum of Fourier modes drawn from its spectrum, a bivariate Cauchy distribution. Each
    value is exactly normal and the covariance is exact; jointly they are normal as the modes become
    many.
    """
    kx, ky = decay * rng.standard_normal((2, _WAVES)) / np.abs(rng.standard_normal(_WAVES))
    amplitudes = rng.standard_normal((count, 2 * _WAVES)).view(complex) / np.sqrt(_WAVES)
    by_row, by_column = np.exp(1j * np.outer(y, ky)), np.exp(1j * np.outer(kx, x))
    grids = [((by_row * amplitude) @ by_column).real.ravel() for amplitude in amplitudes]
    return np.hstack([grids, (amplitudes @ np.exp(1j * (sites @ [kx, ky])).T).real])


def autoregression(decay: float) -> Transition:
    """A process of unit variance with the correlation exp(-decay × gap)."""
    return lambda gap: (np.exp(-decay * gap), -np.expm1(-2 * decay * gap))


def random_walk(gap: float) -> tuple[float, float]:
    """A walk whose variance grows by one in a unit of time."""
    return 1.0, gap


def at_times(
    known: np.ndarray, times: np.ndarray, transition: Transition, noise: np.ndarray
) -> np.ndarray:
    """A joint draw of a reversible Markov process that is `known` at the times 0, 1, 2, ...

    `times` ascend strictly. `noise` has a row for each, with the process's covariance in space.
    """
    drawn = np.empty(noise.shape)
    early = int(np.searchsorted(times, 0))
    for i in reversed(range(early)):
        then, state = (0.0, known[0]) if i == early - 1 else (times[i + 1], drawn[i + 1])
        factor, variance = transition(then - times[i])
        drawn[i] = factor * state + np.sqrt(variance) * noise[i]
    for i in range(early, len(times)):
        scan = min(int(times[i]), len(known) - 1)
        if scan == times[i]:
            drawn[i] = known[scan]
            continue
        then, state = (
            (times[i - 1], drawn[i - 1]) if i and times[i - 1] > scan else (scan, known[scan])
        )
        factor, variance = transition(times[i] - then)
        mean = factor * state
        if scan + 1 < len(known):
            onward, added = transition(scan + 1 - times[i])
            gain = onward * variance / (onward**2 * variance + added)
            mean = mean + gain * (known[scan + 1] - onward * mean)
            variance = variance * (1 - gain * onward)
        drawn[i] = mean + np.sqrt(variance) * noise[i]
    return drawn


def stationary(noise: np.ndarray, times: np.ndarray, decay: float) -> np.ndarray:
    """Independent rows of `noise` given the correlation exp(-decay × gap) between their times."""
    factors, variances = autoregression(decay)(np.diff(times))
    drawn = noise.copy()
    drawn[1:] *= np.sqrt(variances).reshape(-1, *[1] * (noise.ndim - 1))
    for i, factor in enumerate(factors, 1):
        drawn[i] += factor * drawn[i - 1]
    return drawn
