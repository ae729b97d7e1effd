"""The density of θ at the scans for any wind, by a dense Kalman filter.

A wind that varies in space couples the Fourier modes, so a step costs the cube of the cells. The
gradient is the disturbance smoother's (Koopman and Shephard, 1992): with r and N the gradient and
the curvature of the later scans' log-density in the mean of the next state,

    d/dW = (r r' - N) / 2,    d/dT = r x̂' - N T P,

where x̂ is the state's smoothed mean and P its filtered covariance.
"""

from typing import Any

import numpy as np
from scipy import linalg

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.normal import LOG_ROOT_TWO_PI


def log_density(evolution: Evolution, field: np.ndarray) -> tuple[float, np.ndarray, list[Any]]:
    """Of a zero-mean `field` (time, row, column); and its gradient for that and the parameters."""
    n = field[0].size
    steps = evolution.stencil.steps
    count = len(evolution.velocity)
    y = field.reshape(-1, n)
    near = _neighbours(evolution.shape)

    # Forwards: the filter, which observes θ without error at each scan.
    mean = np.zeros(2 * n)
    covariance = np.diag(np.repeat(evolution.sd[2:] ** 2, n))
    noise = np.diag(np.repeat(evolution.sd[:2] ** 2, n))
    logp = -field.size * LOG_ROOT_TWO_PI
    filtered = []
    updates = []
    for j in range(count - 1):
        transition = _transition(evolution, j, near)
        carried = transition @ covariance
        filtered.append((mean, carried))
        mean = transition @ mean
        covariance = carried @ transition.T + noise
        if j % steps == 0:
            factor = linalg.cho_factor(covariance[:n, :n], check_finite=False)
            inverse = linalg.cho_solve(factor, np.eye(n), check_finite=False)
            error = y[j // steps] - mean[:n]
            gain = covariance[:, :n] @ inverse
            logp -= 0.5 * error @ inverse @ error + np.log(factor[0].diagonal()).sum()
            updates.append((inverse, error, gain))
            mean = mean + gain @ error
            covariance = covariance - gain @ covariance[:n]
            covariance = (covariance + covariance.T) / 2

    # Backwards: r and N, and from them the sums that `Evolution.pull_back` takes.
    r = np.zeros(2 * n)
    curvature = np.zeros((2 * n, 2 * n))
    d_field = np.empty_like(y)
    by_step = np.zeros((count, 6))
    by_cell = np.zeros((2, n))
    by_variance = np.zeros(4)
    cells = np.arange(n)
    for j in reversed(range(count - 1)):
        if j % steps == 0:
            inverse, error, gain = updates.pop()
            d_field[j // steps] = gain.T @ r - inverse @ error
            r[:n] -= d_field[j // steps]
            kept = np.eye(2 * n)
            kept[:, :n] -= gain
            curvature = kept.T @ curvature @ kept
            curvature[:n, :n] += inverse
        by_variance[:2] += (r**2 - curvature.diagonal()).reshape(2, n).sum(1) / 2
        mean, carried = filtered.pop()
        d_transition = np.outer(r, mean + r @ carried) - curvature @ carried
        own, left, right, up, down = d_transition[cells, near]
        source = d_transition[n + cells, n + near].sum(1)
        by_step[j, :4] = np.sum(
            [own, left + right + up + down - 4 * own, left - right, up - down], 1
        )
        by_step[j, 4:] = source[0], source[1:].sum() - 4 * source[0]
        by_cell += [left - right, up - down]
        transition = _transition(evolution, j, near)
        r = r @ transition
        curvature = transition.T @ curvature @ transition
    by_variance[2:] = (r**2 - curvature.diagonal()).reshape(2, n).sum(1) / 2
    by_sd = 2 * evolution.sd * by_variance
    return logp, d_field.reshape(field.shape), evolution.pull_back(by_step, by_cell, by_sd)


def _neighbours(shape: tuple[int, int]) -> np.ndarray:
    """Each cell itself, then its neighbours in the previous and next column and row: (5, cell)."""
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    shifted = (np.roll(index, shift, axis) for axis in (1, 0) for shift in (1, -1))
    return np.reshape([index, *shifted], (5, -1))


def _transition(evolution: Evolution, step: int, near: np.ndarray) -> np.ndarray:
    """T = [[G, I], [0, G*]]."""
    alpha, beta, source_alpha, source_beta = evolution.rates
    vx, vy = evolution.velocity[step, :, None] + evolution.local.reshape(2, -1)
    n = near.shape[1]
    cells = near[0]
    transition = np.eye(2 * n, k=n)
    field = [np.full(n, 1 - 4 * beta), beta + vx, beta - vx, beta + vy, beta - vy]
    source = np.array([1 - 4 * source_beta, *[source_beta] * 4])[:, None]
    # On a grid two cells wide, both neighbours are one cell.
    np.add.at(transition, (cells, near), alpha * np.array(field))
    np.add.at(transition, (n + cells, n + near), source_alpha * source)
    return transition
