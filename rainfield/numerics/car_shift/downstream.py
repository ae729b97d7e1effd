"""The columns of the shift's matrix S, which list the cells downstream of each cell."""

from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.car_shift import lattice, shifts


class Downstream(NamedTuple):
    """One step's S in compressed sparse columns."""

    start: np.ndarray
    """Cell i has the entries from `start[i]` up to `start[i + 1]` of `cells` and `shares`."""
    cells: np.ndarray
    """Flat indices in a map with a border of one cell."""
    shares: np.ndarray
    stiffness: np.ndarray
    """The diagonal of S'QS."""


@njit(cache=True, inline="always")
def force_at(bordered: np.ndarray, degrees: np.ndarray, at: int, width: int, rho: float) -> float:
    """One element of Q times a flat map with a border of zeros. Unsigned indices are quicker."""
    here = np.uint64(at)
    one = np.uint64(1)
    line = np.uint64(width)
    around = bordered[here - line] + bordered[here + line]
    around += bordered[here - one] + bordered[here + one]
    return degrees[here] * bordered[here] - rho * around


@njit(cache=True)
def _transposed(
    sources: np.ndarray, weights: np.ndarray, degrees: np.ndarray, columns: int, dependence: float
) -> Downstream:
    """From the rows of S, as `shifts.sources` gives them."""
    size = len(sources)
    width = columns + 2
    # A counting sort by source. The offset of two leaves each column's start in place at the end.
    start = np.zeros(size + 2, np.uint32)
    for cell in range(size):
        for k in range(sources.shape[1]):
            start[np.uint64(sources[cell, k] + 2)] += weights[cell, k] != 0
    for cell in range(size + 1):
        start[cell + 1] += start[cell]
    cells = np.empty(start[-1], np.uint32)
    shares = np.empty(start[-1])
    for cell in range(size):
        bordered = cell + 2 * (cell // columns) + width + 1
        for k in range(sources.shape[1]):
            if weights[cell, k] != 0:
                source = np.uint64(sources[cell, k] + 1)
                cells[start[source]] = bordered
                shares[start[source]] = weights[cell, k]
                start[source] += 1
    # s'Qs for each column s, which is spread over a blank map and then wiped off again.
    scratch = np.zeros(degrees.size)
    stiffness = np.empty(size)
    for cell in range(size):
        entries = range(start[cell], start[cell + 1])
        total = 0.0
        for k in entries:
            scratch[cells[k]] += shares[k]
        for k in entries:
            total += shares[k] * force_at(scratch, degrees, cells[k], width, dependence)
        for k in entries:
            scratch[cells[k]] = 0
        stiffness[cell] = total
    return Downstream(start, cells, shares, stiffness)


def bordered_degrees(rows: int, columns: int) -> np.ndarray:
    """The number of neighbours of each cell, as `force_at` takes it."""
    return np.pad(lattice.degrees(rows, columns), 1).ravel()


def downstream_cells(shift: np.ndarray, dependence: float) -> list[Downstream]:
    """For each step of a shift of any form."""
    steps, _, rows, columns = shift.shape
    degrees = bordered_degrees(rows, columns)
    return [
        _transposed(*shifts.sources(shift, step), degrees, columns, dependence)
        for step in range(steps)
    ]
