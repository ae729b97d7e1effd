"""An ensemble's forecast step, and its random numbers.

Ensembles are single precision, (θ or S, row, column, member), with the mean taken out of θ.
"""

from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.advection_diffusion.stencil import StencilParameters

_CHUNK = 2**15
"""Random numbers are made and used in pieces that stay in the processor's cache."""


def forecast(
    before: np.ndarray,
    after: np.ndarray,
    p: StencilParameters,
    velocity: np.ndarray,
    local: np.ndarray | None,
    sd: np.ndarray,
    bits: Any,
) -> None:
    """One step, with noise of these `sd`s. The winds are along the columns and rows."""
    _, rows, columns, members = before.shape
    weights = _weights(p, *velocity)
    chunk = max(1, _CHUNK // (columns * members))
    silence = (np.zeros(min(chunk, rows) * columns * members, np.float32),) * 3
    for first in range(0, rows, chunk):
        stop = min(rows, first + chunk)
        polar = _polar(bits, (stop - first) * columns * members) if sd[0] else silence
        _step(before, after, weights, np.float32(sd[:2]), first, stop, *polar)
    if local is not None:
        _add_local_drift(before[0], after[0], (p.persistence * local).astype("f4"))


def _weights(p: StencilParameters, vx: float, vy: float) -> np.ndarray:
    """G's centre, left, right, previous and next row; then G*'s centre and neighbours."""
    beta = p.diffusion
    source = p.source_diffusion
    field = p.persistence * np.array([1 - 4 * beta, beta + vx, beta - vx, beta + vy, beta - vy])
    return np.array([*field, *p.source_persistence * np.array([1 - 4 * source, source])], "f4")


def _polar(bits: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log u, cos and sin, for Box and Muller's pairs of normals.

    NumPy's vectorised functions make these four times faster than its own normals.
    """
    uniform, angle = _uniforms(bits.random_raw(count).view(np.uint32))
    return np.log(uniform, out=uniform), np.cos(angle), np.sin(angle, out=angle)


def normals(bits: Any, count: int) -> np.ndarray:
    """So many standard normals, in single precision."""
    drawn = np.empty((-(-count // (2 * _CHUNK)), 2, min(_CHUNK, -(-count // 2))), np.float32)
    for piece in drawn:
        log, piece[0], piece[1] = _polar(bits, piece.shape[1])
        piece *= np.sqrt(-2 * log)
    return drawn.ravel()[:count]


@njit(cache=True)
def _uniforms(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = bits.size // 2
    uniform = np.empty(count, np.float32)
    angle = np.empty(count, np.float32)
    for i in range(count):
        uniform[i] = (np.float32(bits[i]) + np.float32(0.5)) * np.float32(2.0**-32)
    rest = bits[count:]
    for i in range(count):
        angle[i] = np.float32(rest[i]) * np.float32(2 * np.pi * 2.0**-32)
    return uniform, angle


@njit(cache=True, fastmath=True)
def _step(
    before: Any, after: Any, w: Any, sd: Any, first: int, stop: int, log: Any, cos: Any, sin: Any
) -> None:
    """Equations (5) and (6) for some rows, each row's cells and members as one long vector."""
    _, rows, columns, members = before.shape
    size = columns * members
    old, new = before.reshape(2, rows, size), after.reshape(2, rows, size)
    w0, w1, w2, w3, w4, w5, w6 = w
    field_sd, source_sd = sd
    for row in range(first, stop):
        up = row - 1
        down = (row + 1) % rows
        start = (row - first) * size
        # The first and last columns wrap round; the others have their neighbours beside them.
        for low, high in ((0, members), (members, size - members), (size - members, size)):
            left = (low - members) % size
            right = (low + members) % size
            n = high - low
            x = old[0, row, low:high]
            s = old[1, row, low:high]
            radius = log[start + low : start + high]
            out = new[0, row, low:high]
            a = old[0, row, left : left + n]
            b = old[0, row, right : right + n]
            c = old[0, up, low:high]
            d = old[0, down, low:high]
            z = cos[start + low : start + high]
            for i in range(n):
                noise = field_sd * np.sqrt(np.float32(-2) * radius[i]) * z[i]
                out[i] = w0 * x[i] + w1 * a[i] + w2 * b[i] + w3 * c[i] + w4 * d[i] + s[i] + noise
            out = new[1, row, low:high]
            a = old[1, row, left : left + n]
            b = old[1, row, right : right + n]
            c = old[1, up, low:high]
            d = old[1, down, low:high]
            z = sin[start + low : start + high]
            for i in range(n):
                noise = source_sd * np.sqrt(np.float32(-2) * radius[i]) * z[i]
                out[i] = w5 * s[i] + w6 * (a[i] + b[i] + c[i] + d[i]) + noise


@njit(cache=True)
def _add_local_drift(before: np.ndarray, after: np.ndarray, wind: np.ndarray) -> None:
    rows, columns, members = before.shape
    for r in range(rows):
        for c in range(columns):
            left, right = before[r, c - 1], before[r, c + 1 - columns]
            up = before[r - 1, c]
            down = before[r + 1 - rows, c]
            ux = wind[0, r, c]
            uy = wind[1, r, c]
            out = after[r, c]
            for i in range(members):
                out[i] += ux * (left[i] - right[i]) + uy * (up[i] - down[i])
