"""The conditional autoregression (CAR) on a rectangular lattice with four neighbours a cell.

Its structure matrix is Q = D − ρW, with W the adjacency and D the number of neighbours. Both are
Kronecker sums of the matrices of one column and of one row of cells, and so is Q. Two tridiagonal
eigenproblems therefore give its determinant, its inverse and draws, all exactly.
"""

from functools import lru_cache

import numpy as np
from numba import njit
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal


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
    values = {
        size: eigvalsh_tridiagonal(
            *_path(size, dependence), check_finite=False, lapack_driver="sterf"
        )
        for size in {rows, columns}
    }
    return float(np.log(np.add.outer(values[rows], values[columns])).sum())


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
    for scan in range(fields.shape[0]):
        for row in range(fields.shape[1]):
            for column in range(fields.shape[2]):
                result[scan, row, column] = product_at(fields, scan, row, column, dependence)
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
