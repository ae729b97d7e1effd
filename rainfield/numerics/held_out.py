"""One gauge's series given those of all the others, when together they are jointly normal.

For z ~ N(m, Σ) of shape (time, gauge), with Q = Σ⁻¹, the values J of one gauge have

    z_J | rest ~ N(z_J − Q_JJ⁻¹ [Q(z − m)]_J, Q_JJ⁻¹)

so one precision matrix serves every gauge (Sundararajan and Keerthi, 2001).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import linalg

from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.quantiles import log_mass, quantile

PARTICLES = 32


class Precision(NamedTuple):
    """The parts of Q that conditioning needs."""

    blocks: np.ndarray
    """Q_JJ, (gauge, time, time)."""
    score: np.ndarray
    """Q(z − m), (time, gauge)."""

    def by_gauge(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (time, gauge) and covariance (gauge, time, time), given the other gauges."""
        covariance = np.linalg.inv(self.blocks)
        return z - np.einsum("jst,tj->sj", covariance, self.score), covariance

    def by_reading(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each value given all the others, its own gauge's included."""
        variance = 1 / np.einsum("jtt->tj", self.blocks)
        return z - variance * self.score, np.sqrt(variance)


def dense(covariance: np.ndarray, residual: np.ndarray) -> Precision:
    """For a covariance (time, gauge, time, gauge), and the `residual` z − m."""
    root = linalg.cholesky(covariance.reshape(residual.size, -1), lower=True, check_finite=False)
    whitening = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    by_gauge = np.ascontiguousarray(whitening.T.reshape(*residual.shape, -1).swapaxes(0, 1))
    score = whitening.T @ (whitening @ residual.ravel())
    return Precision(by_gauge @ by_gauge.swapaxes(1, 2), score.reshape(residual.shape))


def separable(
    in_time: np.ndarray,
    in_space: np.ndarray,
    white: np.ndarray,
    loadings: np.ndarray,
    residual: np.ndarray,
) -> Precision:
    """For Σ = in_time ⊗ in_space + I ⊗ white + L L', with `loadings` L (column, time, gauge).

    Two eigendecompositions make the first two terms diagonal, and Woodbury's identity adds L.
    """
    of_time, u = np.linalg.eigh(in_time)
    of_space, w = linalg.eigh(in_space, white)
    inverse = 1 / (1 + np.outer(of_time, of_space).clip(0))
    solved = u @ (inverse * (u.T @ np.concatenate([residual[None], loadings]) @ w)) @ w.T
    blocks = u * (inverse @ w.T**2).T[:, None] @ u.T
    if not len(loadings):
        return Precision(blocks, solved[0])
    core = np.eye(len(loadings)) + np.tensordot(loadings, solved[1:], ((1, 2), (1, 2)))
    parts = np.tensordot(np.linalg.inv(np.linalg.cholesky(core)), solved[1:], 1)
    blocks -= parts.T @ parts.transpose(2, 0, 1)
    return Precision(blocks, solved[0] - np.tensordot(np.tensordot(parts, residual), parts, 1))


def series(mean: np.ndarray, roots: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (count, time, gauge), given Cholesky factors (gauge, time, time)."""
    return mean + (roots @ rng.standard_normal((*mean.T.shape, count))).T


@njit(cache=True, error_model="numpy")
def log_probabilities(
    mean: np.ndarray,
    roots: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The log probability (gauge, 1 + time) that a series' first t values lie within limits.

    The limits are (time, gauge, option), with equally likely options, and equal limits give a
    density. This is the GHK simulator with resampling (Ridgway, 2016): the probability is
    unbiased, and exact if every value is.
    """
    scans, gauges = mean.shape
    options = lower.shape[2]
    n = PARTICLES
    result = np.zeros((gauges, scans + 1))
    steps = np.empty((n, scans))
    ranks = np.arange(n)
    for j in range(gauges):
        logs = np.zeros(n)
        for t in range(scans):
            sd = roots[j, t, t]
            turn = int(options * rng.random())
            jitter = rng.random()
            for i in range(n):
                centre = mean[t, j]
                option = (i + turn) % options
                for s in range(t):
                    centre += roots[j, t, s] * steps[i, s]
                low, high = (lower[t, j, option] - centre) / sd, (upper[t, j, option] - centre) / sd
                if low == high:
                    steps[i, t] = high
                    logs[i] -= 0.5 * high * high + math.log(sd) + LOG_ROOT_TWO_PI
                else:
                    level = min(max((ranks[i] + jitter) / n, 1e-12), 1 - 1e-12)
                    steps[i, t] = quantile(low, high, level)[0]
                    logs[i] += log_mass(low, high)
            _shuffle(ranks, rng)
            top = logs.max()
            weights = np.exp(logs - top)
            total = weights.sum()
            result[j, t + 1] = top + math.log(total / n)
            if total * total < 0.5 * n * (weights * weights).sum():
                chosen = np.searchsorted(weights.cumsum(), (ranks + rng.random()) * total / n)
                steps = steps[np.minimum(chosen, n - 1)]
                logs[:] = result[j, t + 1]
    return result


@njit(cache=True)
def _shuffle(values: np.ndarray, rng: np.random.Generator) -> None:
    """As `rng.shuffle`, which numba takes many seconds to compile."""
    for i in range(values.size - 1, 0, -1):
        other = int(rng.random() * (i + 1))
        values[i], values[other] = values[other], values[i]
