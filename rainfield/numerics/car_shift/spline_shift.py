"""The smooth shift: each cell receives a cubic B-spline average of 4 × 4 cells round its source.

Along each axis the weights have the source as their mean and a variance of 1/3 cell², wherever it
lies between cells. So no fraction of a cell is favoured for smoothing noise better than another, as
half a cell is by linear interpolation, and the result has two continuous derivatives in the shift.
A cell beyond the grid is the nearest one on its edge.
"""

import numpy as np
from numba import njit

type Four = tuple[float, float, float, float]

_BEFORE = 2
_BORDER = 5  # the cells that the splines can reach before an axis, and on both sides


@njit(cache=True, inline="always")
def _taps(index: int, moved: float, size: int) -> tuple[int, Four, Four]:
    """Along one axis with its border: the first of four cells, their shares, and those' slopes."""
    place = index + 1 - moved
    place = min(place, size + 1.0) if place > 0 else 0.0
    first = int(place)
    f = place - first
    g = 1 - f
    sixth = 1 / 6
    shares = (
        g * g * g * sixth,
        2 / 3 - f * f * (1 - 0.5 * f),
        2 / 3 - g * g * (1 - 0.5 * g),
        f * f * f * sixth,
    )
    return first, shares, (0.5 * g * g, f * (2 - 1.5 * f), -g * (2 - 1.5 * g), -0.5 * f * f)


@njit(cache=True, inline="always")
def _inside(index: int, size: int) -> np.uint64:
    """The cell that stands for one of an axis with its border."""
    return np.uint64(min(max(index - _BEFORE, 0), size - 1))


@njit(cache=True, inline="always")
def _run(first: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Four indices in a row. Unsigned ones spare numba its test for counting from the end."""
    return np.uint64(first), np.uint64(first + 1), np.uint64(first + 2), np.uint64(first + 3)


@njit(cache=True, inline="always")
def _read(flat: np.ndarray, first: int) -> Four:
    a, b, c, d = _run(first)
    return flat[a], flat[b], flat[c], flat[d]


@njit(cache=True, inline="always")
def _dot(a: Four, b: Four) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@njit(cache=True)
def gather(field: np.ndarray, shift: np.ndarray, out: np.ndarray, slopes: np.ndarray) -> None:
    """Set `out` to S times a map, and `slopes` (2, row, column) to its derivatives in `shift`."""
    rows, columns = field.shape
    width = columns + _BORDER
    bordered = np.empty((rows + _BORDER, width))
    for row in range(rows + _BORDER):
        for column in range(width):
            bordered[row, column] = field[_inside(row, rows), _inside(column, columns)]
    flat = bordered.ravel()
    for row in range(rows):
        for column in range(columns):
            top, down, down_slopes = _taps(row, shift[1, row, column], rows)
            left, across, turns = _taps(column, shift[0, row, column], columns)
            first = top * width + left
            a = _read(flat, first)
            b = _read(flat, first + width)
            c = _read(flat, first + 2 * width)
            d = _read(flat, first + 3 * width)
            means = _dot(a, across), _dot(b, across), _dot(c, across), _dot(d, across)
            changes = _dot(a, turns), _dot(b, turns), _dot(c, turns), _dot(d, turns)
            out[row, column] = _dot(means, down)
            slopes[0, row, column] = _dot(changes, down)
            slopes[1, row, column] = _dot(means, down_slopes)


@njit(cache=True)
def scatter(field: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    """Add the transpose of S times a map to `out`."""
    rows, columns = field.shape
    width = columns + _BORDER
    flat = np.zeros((rows + _BORDER) * width)
    for row in range(rows):
        for column in range(columns):
            top, down, _ = _taps(row, shift[1, row, column], rows)
            left, across, _ = _taps(column, shift[0, row, column], columns)
            for i in range(4):
                a, b, c, d = _run((top + i) * width + left)
                value = down[i] * field[row, column]
                flat[a] += across[0] * value
                flat[b] += across[1] * value
                flat[c] += across[2] * value
                flat[d] += across[3] * value
    bordered = flat.reshape(-1, width)
    for row in range(rows + _BORDER):
        for column in range(width):
            out[_inside(row, rows), _inside(column, columns)] += bordered[row, column]


@njit(cache=True)
def sources(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of S for one step: flat indices and shares, (cell, 16). An index may repeat."""
    _, rows, columns = shift.shape
    cells = np.empty((rows * columns, 16), np.int64)
    shares = np.empty((rows * columns, 16))
    for row in range(rows):
        for column in range(columns):
            top, down, _ = _taps(row, shift[1, row, column], rows)
            left, across, _ = _taps(column, shift[0, row, column], columns)
            for i in range(4):
                line = np.int64(_inside(top + i, rows)) * columns
                for j in range(4):
                    at = row * columns + column, 4 * i + j
                    cells[at] = line + np.int64(_inside(left + j, columns))
                    shares[at] = down[i] * across[j]
    return cells, shares
