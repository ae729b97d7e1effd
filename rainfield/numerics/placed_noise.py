"""Random numbers that depend only on a key and on their place, so any box can be drawn alone.

A generator would have to run through all the numbers before. Here a cell's three indices are hashed
by SplitMix64's mixing function.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit


def uniforms(key: int, edges: Sequence[int]) -> np.ndarray:
    """Two arrays of values in (0, 1). `edges` has the start and the stop of three axes in turn."""
    return _uniforms(np.uint64(key), np.array(edges, np.int64))


def normals(key: int, edges: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Two such arrays of standard normals, by the Box-Muller transform."""
    first, second = uniforms(key, edges)
    radius = np.sqrt(-2 * np.log(first))
    angle = np.float32(2 * np.pi) * second
    return radius * np.cos(angle), radius * np.sin(angle)


@njit(cache=True)
def _mixed(state: np.uint64, index: int) -> np.uint64:
    z = state + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True)
def _uniforms(key: np.uint64, edges: np.ndarray) -> np.ndarray:
    scans, rows, columns = edges[1::2] - edges[::2]
    values = np.empty((2, scans, rows, columns), np.float32)
    unit = np.float32(2.0**-24)
    for t in range(scans):
        for i in range(rows):
            line = _mixed(_mixed(_mixed(key, 1), edges[0] + t), edges[2] + i)
            for j in range(columns):
                bits = _mixed(line, edges[4] + j)
                # Odd numbers of 24 bits are exact in single precision, and never zero.
                values[0, t, i, j] = unit * np.int32(bits >> np.uint64(40) | np.uint64(1))
                values[1, t, i, j] = unit * np.int32(bits & np.uint64(0xFFFFFF) | np.uint64(1))
    return values
