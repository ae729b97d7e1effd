"""The cells' velocity through a whole storm: a random walk, read by tracking each pair of scans."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

_NEIGHBOURS = 5
"""A measurement is compared with the median of so many."""
_OUTLYING = 1.5
"""How far from that it may lie without doubt, in cells a scan."""
_DOUBT = 3
"""The sd that it gains for each cell further."""


class VelocityWalk:
    """A Kalman filter and backward sampler, for many values of the step's sd `gust` at once.

    `measured` (scan, 2) and its `precision` (scan, 2, 2) lead up to each scan but the first. A
    measurement far from those around it counts for little, since it may be a false match.
    """

    def __init__(self, measured: np.ndarray, precision: np.ndarray, first_sd: float) -> None:
        self.measured = np.concatenate([np.zeros((1, 2)), measured])
        self.precision = np.concatenate([np.zeros((1, 2, 2)), precision])
        self.first_sd = first_sd
        known = self.precision[:, 0, 0] > 0
        usual = ndimage.median_filter(self.measured[known], (_NEIGHBOURS, 1), mode="mirror")
        excess = np.maximum(np.hypot(*(self.measured[known] - usual).T) - _OUTLYING, 0)
        doubt = (_DOUBT * excess[:, None, None]) ** 2 * np.eye(2)
        self.precision[known] = np.linalg.inv(np.linalg.inv(self.precision[known]) + doubt)

    def _filtered(self, gusts: np.ndarray, scans: int) -> Iterator[tuple[np.ndarray, ...]]:
        """At each scan the mean, the covariance and the measurement's log-likelihood, by gust."""
        mean = np.zeros((len(gusts), 2))
        step = gusts[:, None, None] ** 2 * np.eye(2)
        covariance = self.first_sd**2 * np.eye(2) - step
        for measured, precision in zip(self.measured[:scans], self.precision, strict=False):
            covariance = covariance + step
            fit = np.zeros(len(gusts))
            if precision.any():  # the Kalman update, where the scans gave a measurement
                weight = _inverse(covariance + _inverse(precision))
                gain = covariance @ weight
                error = measured - mean
                fit = (np.log(_determinant(weight)) - (error * _times(weight, error)).sum(1)) / 2
                mean = mean + _times(gain, error)
                covariance = covariance - gain @ covariance
            yield mean, covariance, fit

    def evidence(self, gusts: np.ndarray, scans: int) -> tuple[np.ndarray, ...]:
        """By gust: the first scans' log-likelihood, and the last velocity's mean and variance."""
        means, covariances, fits = zip(*self._filtered(gusts, scans), strict=True)
        return np.sum(fits, 0), means[-1], np.trace(covariances[-1], axis1=1, axis2=2) / 2

    def draw(self, gusts: np.ndarray, last: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Whole paths (draw, 2, scan), given each one's gust and its `last` few velocities."""
        path = list(np.moveaxis(last, 2, 0)[::-1])
        step = gusts[:, None, None] ** 2 * np.eye(2)
        earlier = list(self._filtered(gusts, len(self.measured) - len(path)))
        for mean, covariance, _ in reversed(earlier):
            if path:  # given the velocity of the scan after, which is already drawn
                gain = covariance @ _inverse(covariance + step)
                mean = mean + _times(gain, path[-1] - mean)
                covariance = gain @ step
            path.append(mean + _times(np.linalg.cholesky(covariance), rng.normal(size=mean.shape)))
        return np.stack(path[::-1], 2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _determinant(m: np.ndarray) -> np.ndarray:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def _inverse(m: np.ndarray) -> np.ndarray:
    """Of 2 × 2 matrices; for many, far quicker than LAPACK."""
    return m[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]]) / _determinant(m)[..., None, None]
