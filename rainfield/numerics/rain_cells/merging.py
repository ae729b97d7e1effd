"""Two cells as one with the same volume of rain, centre of mass and spread; and the reverse.

A cell's moments of order 0, 1 and 2 are m, m c and m (Σ + c c'), with m = h w² and Σ = A⁻¹. Those
of a merged cell are the sums of its parts', so in these coordinates a split has the Jacobian one.
"""

import math

import numpy as np
from numba import njit

from rainfield.numerics.rain_cells.shapes import HEIGHT, WIDTH


@njit(cache=True, error_model="numpy")
def spread(cell: np.ndarray) -> tuple[float, float, float]:
    """The entries xx, xy and yy of Σ."""
    area = math.exp(2 * cell[WIDTH])
    if cell.size == 4:
        return area, 0.0, area
    s = math.sqrt(1 + cell[4] ** 2 + cell[5] ** 2)
    return area * (s + cell[4]), area * cell[5], area * (s - cell[4])


@njit(cache=True, error_model="numpy")
def combined(cell: np.ndarray, other: np.ndarray, sign: float) -> np.ndarray:
    """`cell` plus `other` (sign 1) or less it (-1). Its height is NaN if there is no such cell.

    Circles keep only the trace of the spread.
    """
    share = sign * math.exp(other[HEIGHT] - cell[HEIGHT] + 2 * (other[WIDTH] - cell[WIDTH]))
    mass = 1 + share
    result = np.full(cell.size, np.nan)
    if not mass > 0:
        return result
    own = spread(cell)
    its = spread(other)
    dx, dy = other[0] - cell[0], other[1] - cell[1]
    xx = (own[0] + share * (its[0] + dx * dx / mass)) / mass
    xy = (own[1] + share * (its[1] + dx * dy / mass)) / mass
    yy = (own[2] + share * (its[2] + dy * dy / mass)) / mass
    if not (xx + yy > 0 and (cell.size == 4 or xx * yy > xy * xy)):
        return result
    area = (xx + yy) / 2 if cell.size == 4 else math.sqrt(xx * yy - xy * xy)
    result[0] = cell[0] + share * dx / mass
    result[1] = cell[1] + share * dy / mass
    result[HEIGHT] = cell[HEIGHT] + 2 * cell[WIDTH] + math.log(mass / area)
    result[WIDTH] = math.log(area) / 2
    if cell.size > 4:
        result[4] = (xx - yy) / (2 * area)
        result[5] = xy / area
    return result


@njit(cache=True, error_model="numpy")
def log_jacobian(cell: np.ndarray) -> float:
    """log |d moments / d properties|, up to a constant."""
    log_mass = cell[HEIGHT] + 2 * cell[WIDTH]
    if cell.size == 4:
        return 4 * log_mass + 2 * cell[WIDTH]
    return 6 * log_mass + 6 * cell[WIDTH] - math.log(1 + cell[4] ** 2 + cell[5] ** 2) / 2


@njit(cache=True, error_model="numpy")
def likeness(cell: np.ndarray, other: np.ndarray) -> float:
    """The squared cosine between the two cells' fields on the whole plane."""
    own = spread(cell)
    its = spread(other)
    xx = own[0] + its[0]
    xy = own[1] + its[1]
    yy = own[2] + its[2]
    dx = other[0] - cell[0]
    dy = other[1] - cell[1]
    determinant = xx * yy - xy * xy
    distance = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant
    return 4 * math.exp(2 * (cell[WIDTH] + other[WIDTH]) - distance) / determinant
