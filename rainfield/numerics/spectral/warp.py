"""Reading maps between their cells."""

import math
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable


@register_jitable(inline="always")
def cubic_weights(u: Any) -> tuple[Any, Any, Any, Any]:
    """Of the cells at -1, 0, 1 and 2, for a point at u from 0 to 1 (Keys, 1981).

    For numba and PyTensor.
    """
    v = 1 - u
    return -u * v * v / 2, 1 + u * u * (1.5 * u - 2.5), 1 + v * v * (1.5 * v - 2.5), -v * u * u / 2


def cubic(maps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Periodic maps (map, row, column) at some positions (row, column), by cubic convolution."""
    wrapped = np.pad(maps, [(0, 0), (1, 3), (1, 3)], "wrap")
    return _cubic(wrapped, rows, columns)


@njit(cache=True, nogil=True)
def _cubic(wrapped: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    height = wrapped.shape[1] - 4
    width = wrapped.shape[2] - 4
    out = np.empty((len(wrapped), *rows.shape), wrapped.dtype)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            row = math.floor(rows[i, j])
            column = math.floor(columns[i, j])
            down = cubic_weights(rows[i, j] - row)
            a, b, c, d = cubic_weights(columns[i, j] - column)
            row = row if 0 <= row < height else row % height
            column = column if 0 <= column < width else column % width
            for m in range(len(wrapped)):
                total = 0.0
                for k in range(4):
                    line = wrapped[m, row + k]
                    left = a * line[column] + b * line[column + 1]
                    total += down[k] * (left + c * line[column + 2] + d * line[column + 3])
                out[m, i, j] = total
    return out


@njit(cache=True, nogil=True)
def linear(maps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Maps (map, row, column) at some positions, bilinearly. The edges go on outwards."""
    last_row = maps.shape[1] - 1
    last_column = maps.shape[2] - 1
    out = np.empty((len(maps), *rows.shape), maps.dtype)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            y = min(max(rows[i, j], 0), last_row)
            x = min(max(columns[i, j], 0), last_column)
            top = int(y)
            left = int(x)
            bottom = min(top + 1, last_row)
            right = min(left + 1, last_column)
            u = y - top
            v = x - left
            for m in range(len(maps)):
                upper = (1 - v) * maps[m, top, left] + v * maps[m, top, right]
                lower = (1 - v) * maps[m, bottom, left] + v * maps[m, bottom, right]
                out[m, i, j] = (1 - u) * upper + u * lower
    return out


def inside(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """1 for positions (2, ...) on a grid of this shape, falling to 0 one cell beyond its edge."""
    rows, columns = positions
    margin = np.minimum.reduce([rows, shape[0] - 1 - rows, columns, shape[1] - 1 - columns])
    return np.clip(margin + 1, 0, 1)
