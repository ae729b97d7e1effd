"""The smooth shift: each cell receives a cubic B-spline average of 4 × 4 cells round its source.

Along each axis the weights have the source as their mean and a variance of 1/3 cell², wherever it
lies between cells. So no fraction of a cell is favoured for smoothing noise better than another, as
half a cell is by linear interpolation, and the result has two continuous derivatives in the shift.
A cell beyond the grid is the nearest one on its edge.
"""

import math

import numpy as np
from numba import njit

type Four = tuple[float, float, float, float]


@njit(cache=True, inline="always")
def taps(index: int, moved: float, size: int) -> tuple[tuple[np.uint64, ...], Four, Four]:
    """Along one axis: the four source cells, their shares, and the shares' slopes in `moved`."""
    place = min(max(index - moved, -1.0), float(size))
    low, last = math.floor(place), size - 1
    f = place - low
    g = 1 - f
    cells = (
        np.uint64(min(max(low - 1, 0), last)),
        np.uint64(min(max(low, 0), last)),
        np.uint64(min(max(low + 1, 0), last)),
        np.uint64(min(max(low + 2, 0), last)),
    )
    sixth = 1 / 6
    shares = (
        g * g * g * sixth,
        2 / 3 - f * f * (1 - 0.5 * f),
        2 / 3 - g * g * (1 - 0.5 * g),
        f * f * f * sixth,
    )
    return cells, shares, (0.5 * g * g, f * (2 - 1.5 * f), -g * (2 - 1.5 * g), -0.5 * f * f)


@njit(cache=True, inline="always")
def _dot(a: Four, b: Four) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@njit(cache=True, inline="always")
def _read(field: np.ndarray, row: np.uint64, at: tuple[np.uint64, ...]) -> Four:
    return field[row, at[0]], field[row, at[1]], field[row, at[2]], field[row, at[3]]


@njit(cache=True)
def gather(field: np.ndarray, shift: np.ndarray, out: np.ndarray, slopes: np.ndarray) -> None:
    """Set `out` to S times a map, and `slopes` (2, row, column) to its derivatives in `shift`."""
    rows, columns = field.shape
    for row in range(rows):
        for column in range(columns):
            lines, down, down_slopes = taps(row, shift[1, row, column], rows)
            at, across, across_slopes = taps(column, shift[0, row, column], columns)
            a, b = _read(field, lines[0], at), _read(field, lines[1], at)
            c, d = _read(field, lines[2], at), _read(field, lines[3], at)
            means = _dot(a, across), _dot(b, across), _dot(c, across), _dot(d, across)
            turns = (
                _dot(a, across_slopes),
                _dot(b, across_slopes),
                _dot(c, across_slopes),
                _dot(d, across_slopes),
            )
            out[row, column] = _dot(means, down)
            slopes[0, row, column] = _dot(turns, down)
            slopes[1, row, column] = _dot(means, down_slopes)


@njit(cache=True)
def scatter(field: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    """Add the transpose of S times a map to `out`."""
    rows, columns = field.shape
    for row in range(rows):
        for column in range(columns):
            lines, down, _ = taps(row, shift[1, row, column], rows)
            at, across, _ = taps(column, shift[0, row, column], columns)
            for i in range(4):
                line, value = lines[i], down[i] * field[row, column]
                out[line, at[0]] += across[0] * value
                out[line, at[1]] += across[1] * value
                out[line, at[2]] += across[2] * value
                out[line, at[3]] += across[3] * value


@njit(cache=True)
def sources(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of S for one step: flat indices and shares, (cell, 16). An index may repeat."""
    _, rows, columns = shift.shape
    cells, shares = np.empty((rows * columns, 16), np.int64), np.empty((rows * columns, 16))
    for row in range(rows):
        for column in range(columns):
            lines, down, _ = taps(row, shift[1, row, column], rows)
            at, across, _ = taps(column, shift[0, row, column], columns)
            for i in range(4):
                for j in range(4):
                    cells[row * columns + column, 4 * i + j] = int(lines[i]) * columns + int(at[j])
                    shares[row * columns + column, 4 * i + j] = down[i] * across[j]
    return cells, shares
