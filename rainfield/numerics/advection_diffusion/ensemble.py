"""An ensemble's forecast step, the paper's (5) and (6).

This is where an ensemble smoother spends its time, so it has a compiled stencil of its own, which
the step methods check against the model as they start. `evolution.spread` is the one to read.

Ensembles are (θ or S, row, column, member), with the mean taken out of θ. The members come last so
that one instruction serves several. Single precision doubles their number, and its rounding is far
below an ensemble's sampling error.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.ensemble.noise import CHUNK, Noise, PlainNoise, polar
from rainfield.numerics.ensemble.system import Dynamics


class StencilDynamics(Dynamics):
    """The state is θ - μ and then S. The first scan is one step after the initial state."""

    def __init__(self, evolution: Evolution) -> None:
        self.evolution = evolution
        self.steps = len(evolution.velocity)
        self.size = 2 * math.prod(evolution.shape)

    def forecast(self, ensemble: np.ndarray, step: int) -> np.ndarray:
        """The stencil."""
        if not step:
            return np.zeros((self.size, ensemble.shape[1]), np.float32)
        return self._stepped(ensemble, step, bits=None)

    def noise_sd(self, step: int) -> np.ndarray:
        """One sd for all of θ, and one for all of S."""
        sds = self.evolution.sd[:2] if step else self.evolution.sd[2:]
        return np.repeat(sds.astype(np.float32), self.size // 2)[:, None]

    def advance(self, ensemble: np.ndarray, step: int, noise: Noise) -> np.ndarray:
        """Plain noise is made inside the stencil's own loop, which is quicker."""
        if not isinstance(noise, PlainNoise):
            return super().advance(ensemble, step, noise)
        if not step:
            shape = (self.size, ensemble.shape[1])
            return self.noise_sd(step) * noise.rng.standard_normal(shape, np.float32)
        return self._stepped(ensemble, step, noise.bits)

    def _stepped(self, ensemble: np.ndarray, step: int, bits: Any) -> np.ndarray:
        before = ensemble.reshape(2, *self.evolution.shape, -1)
        after = np.empty_like(before)
        forecast(before, after, self.evolution, step - 1, bits)
        return after.reshape(ensemble.shape)


def forecast(
    before: np.ndarray,
    after: np.ndarray,
    evolution: Evolution,
    step: int,
    bits: np.random.BitGenerator | None,
) -> None:
    """Write into `after` the ensemble that follows `before`. Without `bits` it gets no noise."""
    _, rows, columns, members = before.shape
    weights = _weights(evolution, step)
    sd = evolution.sd[:2].astype(np.float32)
    chunk = max(1, CHUNK // (columns * members))
    for first in range(0, rows, chunk):
        stop = min(rows, first + chunk)
        count = (stop - first) * columns * members
        pairs = (np.zeros(count, np.float32),) * 3 if bits is None else polar(bits, count)
        _step(before, after, weights, sd, first, stop, *pairs)
    if evolution.modes:
        drift = (evolution.p.persistence * evolution.local).astype(np.float32)
        _add_local_drift(before[0], after[0], drift)


def _weights(evolution: Evolution, step: int) -> np.ndarray:
    """G's centre, left, right, previous and next row; then G*'s centre and neighbours."""
    alpha, beta, source_alpha, source_beta = evolution.rates
    vx, vy = evolution.velocity[step]
    field = alpha * np.array([1 - 4 * beta, beta + vx, beta - vx, beta + vy, beta - vy])
    source = source_alpha * np.array([1 - 4 * source_beta, source_beta])
    return np.array([*field, *source], np.float32)


@njit(cache=True, fastmath=True)
def _step(
    before: Any, after: Any, w: Any, sd: Any, first: int, stop: int, log: Any, cos: Any, sin: Any
) -> None:
    """The rows from `first` up to `stop`, each row's cells and members as one long vector.

        θ' = w0 θ + w1 left + w2 right + w3 up + w4 down + S + noise
        S' = w5 S + w6 (left + right + up + down) + noise

    Of each of Box and Muller's pairs, θ takes the cosine's normal and S the sine's.
    """
    _, rows, columns, members = before.shape
    size = columns * members
    old = before.reshape(2, rows, size)
    new = after.reshape(2, rows, size)
    w0, w1, w2, w3, w4, w5, w6 = w
    field_sd, source_sd = sd
    for row in range(first, stop):
        previous_row = row - 1
        next_row = (row + 1) % rows
        start = (row - first) * size
        # The first and last columns wrap round; the others have their neighbours beside them.
        for low, high in ((0, members), (members, size - members), (size - members, size)):
            n = high - low
            to_left = (low - members) % size
            to_right = (low + members) % size
            log_u = log[start + low : start + high]
            x = old[0, row, low:high]
            s = old[1, row, low:high]

            out = new[0, row, low:high]
            left = old[0, row, to_left : to_left + n]
            right = old[0, row, to_right : to_right + n]
            up = old[0, previous_row, low:high]
            down = old[0, next_row, low:high]
            z = cos[start + low : start + high]
            for i in range(n):
                noise = field_sd * np.sqrt(np.float32(-2) * log_u[i]) * z[i]
                moved = w0 * x[i] + w1 * left[i] + w2 * right[i] + w3 * up[i] + w4 * down[i]
                out[i] = moved + s[i] + noise

            out = new[1, row, low:high]
            left = old[1, row, to_left : to_left + n]
            right = old[1, row, to_right : to_right + n]
            up = old[1, previous_row, low:high]
            down = old[1, next_row, low:high]
            z = sin[start + low : start + high]
            for i in range(n):
                noise = source_sd * np.sqrt(np.float32(-2) * log_u[i]) * z[i]
                out[i] = w5 * s[i] + w6 * (left[i] + right[i] + up[i] + down[i]) + noise


@njit(cache=True)
def _add_local_drift(before: np.ndarray, after: np.ndarray, wind: np.ndarray) -> None:
    """θ' += α ux (left - right) + α uy (up - down), where `wind` is α u, (2, row, column)."""
    rows, columns, members = before.shape
    for r in range(rows):
        for c in range(columns):
            left = before[r, c - 1]
            right = before[r, c + 1 - columns]  # a negative index wraps round
            up = before[r - 1, c]
            down = before[r + 1 - rows, c]
            ux = wind[0, r, c]
            uy = wind[1, r, c]
            out = after[r, c]
            for i in range(members):
                out[i] += ux * (left[i] - right[i]) + uy * (up[i] - down[i])
