"""A banded mass matrix for a few scalars and a path of velocities, from gradients alone.

It is the prior's curvature plus the covariance of the likelihood's gradient, which estimates the
likelihood's curvature. The velocities of one scan count through their sum, which moves the rain.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg, ndimage

_STEP = 1e-6
"""Of the finite differences that give the prior's curvature."""
_LEAST_SLOPES = 20
"""The fewest draws from which the scalars' covariance is estimated, once there are so many."""
_SCALARS_LIGHTER = 2.0
"""A parameter drags the field along, which adds to its inertia: so much lighter is it made."""
_VELOCITIES_LIGHTER = 2.5
"""The same for a velocity."""
_JITTER = 1e-9
"""The share added to the diagonal, so that rounding cannot make the matrix indefinite."""


class Metric:
    """For a vector of scalars, then of velocities that lead up to the scans `scans`.

    `flattest` is the least curvature of each scalar.
    """

    def __init__(self, flattest: np.ndarray, scans: np.ndarray) -> None:
        self.flattest = flattest
        self.scalars = flattest.size
        self.groups = np.cumsum(np.diff(scans, prepend=scans[:1]) != 0)
        self.bands = max(2, self.scalars, int(np.bincount(self.groups).max(initial=0)))

    def moments(
        self, position: np.ndarray, gradient: np.ndarray, prior: Callable[[np.ndarray], np.ndarray]
    ) -> dict[str, np.ndarray]:
        """What is averaged over draws, given the posterior's gradient and the prior's function."""
        here = prior(position)
        n = self.scalars
        index = np.arange(position.size)
        slope = gradient - here
        slope[n:] = self._scan_means(slope[n:])
        # A path's prior ties each velocity to its neighbours, so three differences measure it.
        colour = np.where(index < n, index, n + index % 3)
        bends = [here - prior(position + _STEP * (colour == c)) for c in range(n + 3)]
        bends = np.array(bends) / _STEP
        return {
            "slope": slope,
            "squares": slope[n:] ** 2,
            "diagonal": bends[colour, index],
            "beside": bends[colour[n + 1 :], index[n:-1]],
        }

    def factor(self, means: Mapping[str, np.ndarray], slopes: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor, in banded form, from the means of `moments`.

        `slopes` (draw, scalar) are the scalars' so far. Only the later half counts: on its way to
        a bound, a scalar's slope shrinks a thousandfold, and no weighted mean would forget that.
        """
        n = self.scalars
        slope = means["slope"]
        groups = self.groups
        matrix = np.zeros((self.bands, slope.size))  # row j is the jth diagonal

        # The scalars' block is dense.
        recent = slopes[min(len(slopes) // 2, max(0, len(slopes) - _LEAST_SLOPES)) :]
        recent = recent - recent.mean(0)
        dense = recent.T @ recent / len(recent) / _SCALARS_LIGHTER
        for j in range(n):
            matrix[j, : n - j] = np.diag(dense, j)

        # The velocities of one scan share one variance, which fills their block.
        variances = np.maximum(means["squares"] - slope[n:] ** 2, 0) / _VELOCITIES_LIGHTER
        # In another mode the stencil may amplify a scan earlier or later.
        neighbours = ndimage.uniform_filter1d(variances, 3 * self.bands)
        variances = self._scan_means(np.maximum(variances, neighbours))
        for j in range(min(self.bands, groups.size)):
            same_scan = groups[j:] == groups[: groups.size - j]
            matrix[j, n : slope.size - j] = variances[j:] * same_scan

        # The prior's curvature is added to the likelihood's.
        least = np.r_[self.flattest, np.ones(groups.size)]
        matrix[0] += np.maximum(abs(means["diagonal"]), least) + _JITTER * matrix[0]
        tied = matrix.copy()
        tied[1, n:-1] += means["beside"]
        try:
            return linalg.cholesky_banded(tied, lower=True)
        except linalg.LinAlgError:  # the prior is not that of a Gaussian Markov chain
            return linalg.cholesky_banded(matrix, lower=True)

    def _scan_means(self, values: np.ndarray) -> np.ndarray:
        """For each velocity, the mean of the values of its scan and direction."""
        return (np.bincount(self.groups, values) / np.bincount(self.groups))[self.groups]


def draw_momentum(factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A momentum, whose covariance is the mass matrix."""
    size = factor.shape[1]
    white = rng.standard_normal(size)
    momentum = np.zeros(size)
    for j, band in enumerate(factor[:size]):
        momentum[j:] += (band * white)[: size - j]
    return momentum


def speed(factor: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    """The momentum over the mass."""
    return linalg.cho_solve_banded((factor, True), momentum, check_finite=False)
