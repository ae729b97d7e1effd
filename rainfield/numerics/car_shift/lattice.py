"""The conditional autoregression (CAR) on a rectangular lattice with four neighbours a cell.

Its structure matrix is Q = D − ρW, with W the adjacency and D the number of neighbours. Both are
Kronecker sums of the matrices of one column and of one row of cells, and so is Q. Two tridiagonal
eigenproblems therefore give its determinant, its inverse and draws, all exactly.
"""

from functools import lru_cache

import numpy as np
from numba import njit
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dsterf
from scipy.special import expit, logit

_LOG_ODDS = np.arange(-16, 24, 0.2)


def path_degrees(size: int) -> np.ndarray:
    """The number of neighbours of each cell in a single line of cells."""
    index = np.arange(size)
    return (index > 0) + (index < size - 1).astype(float)


def degrees(rows: int, columns: int) -> np.ndarray:
    """The diagonal of D, as a map."""
    return np.add.outer(path_degrees(rows), path_degrees(columns))


@lru_cache(maxsize=16)
def log_determinant(rows: int, columns: int, dependence: float) -> float:
    """log det Q."""
    # LAPACK directly, since SciPy's checks take longer than the eigenvalues.
    values = {
        size: dsterf(*_path(size, dependence))[0] if size > 1 else np.zeros(1)
        for size in {rows, columns}
    }
    return float(np.log(np.add.outer(values[rows], values[columns])).sum())


def log_determinant_slope(rows: int, columns: int, dependence: np.ndarray) -> np.ndarray:
    """The derivative of log det Q, interpolated in a table: quick, but not exact."""
    dependence = dependence.clip(*expit(_LOG_ODDS[[0, -1]]))
    return _table(rows, columns)(logit(dependence)) / (dependence * (1 - dependence))


@lru_cache(maxsize=4)
def _table(rows: int, columns: int) -> PPoly:
    values = [log_determinant(rows, columns, dependence) for dependence in expit(_LOG_ODDS)]
    return CubicSpline(_LOG_ODDS, values).derivative()


def power_times(fields: np.ndarray, dependence: float, power: float) -> np.ndarray:
    """A power of Q times each map: −1 solves, and −1/2 turns white noise into CAR draws."""
    (down, left), (across, right) = (
        eigh_tridiagonal(*_path(size, dependence)) for size in fields.shape[-2:]
    )
    return left @ (np.add.outer(down, across) ** power * (left.T @ fields @ right)) @ right.T


def _path(size: int, dependence: float) -> tuple[np.ndarray, np.ndarray]:
    return path_degrees(size), np.full(size - 1, -dependence)


@njit(cache=True, inline="always")
def degree_at(fields: np.ndarray, row: int, column: int) -> int:
    """The number of neighbours of one cell of (scan, row, column)."""
    return (row > 0) + (row < fields.shape[1] - 1) + (column > 0) + (column < fields.shape[2] - 1)


@njit(cache=True, inline="always")
def product_at(fields: np.ndarray, scan: int, row: int, column: int, dependence: float) -> float:
    """One element of Q times a map."""
    # A missing neighbour is read as the cell itself, and taken off again.
    around = (
        fields[scan, max(row - 1, 0), column]
        + fields[scan, min(row + 1, fields.shape[1] - 1), column]
        + fields[scan, row, max(column - 1, 0)]
        + fields[scan, row, min(column + 1, fields.shape[2] - 1)]
    )
    degree = degree_at(fields, row, column)
    return (degree + dependence * (4 - degree)) * fields[scan, row, column] - dependence * around


@njit(cache=True)
def times(fields: np.ndarray, dependence: float) -> np.ndarray:
    """Q times each map of (scan, row, column)."""
    result = np.empty(fields.shape)
    scans, rows, columns = fields.shape
    for scan in range(scans):
        for row in range(rows):
            for column in (0, columns - 1):
                result[scan, row, column] = product_at(fields, scan, row, column, dependence)
            # Between the ends of a row, `product_at` in a form that the compiler can vectorise.
            line = fields[scan, row]
            out = result[scan, row]
            above = fields[scan, max(row - 1, 0)]
            below = fields[scan, min(row + 1, rows - 1)]
            degree = 2 + (row > 0) + (row < rows - 1)
            own = degree + dependence * (4 - degree)
            for i in range(columns - 2):
                around = above[i + 1] + below[i + 1] + line[i] + line[i + 2]
                out[i + 1] = own * line[i + 1] - dependence * around
    return result


@njit(cache=True, fastmath=True)
def energy(fields: np.ndarray, dependence: float) -> float:
    """The sum of e'Qe over the maps e of (scan, row, column)."""
    total = 0.0
    for field in fields:
        for row in range(field.shape[0]):
            line = field[row]
            total += _pairs(line[1:], line[:-1], dependence)
            if row:
                total += _pairs(line, field[row - 1], dependence)
    return total


@njit(cache=True, fastmath=True, inline="always")
def _pairs(first: np.ndarray, second: np.ndarray, dependence: float) -> float:
    total = 0.0
    for i in range(first.size):
        total += (first[i] - second[i]) ** 2 + 2 * (1 - dependence) * first[i] * second[i]
    return total
