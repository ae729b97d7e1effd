"""Sums of Gaussian rain cells on a grid, and their derivatives.

A cell is a row of `PROPERTIES`; circular cells leave out the last two. At an offset d from its
centre it rains h exp(-d'Ad / 2), where

    A = [[s - a, -b], [-b, s + a]] / w²,    s = sqrt(1 + a² + b²).

The stretch a and the shear b change a cell's shape but not its area.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

PROPERTIES = ("x", "y", "log_height", "log_width", "stretch", "shear")
CENTRE = slice(0, 2)
HEIGHT = 2
WIDTH = 3
FLOOR = 1e-5
"""A cell is drawn only where it gives more than this rate, in mm/h."""
_TILE = 16


def quadratic_form(cells: Any, elliptical: bool, xp: Any = np) -> tuple[Any, Any, Any]:
    """The entries xx, xy and yy of each cell's A. `xp` is NumPy or a module like it."""
    scale = xp.exp(-2 * cells[..., WIDTH])
    if not elliptical:
        return scale, 0 * scale, scale
    a = cells[..., 4]
    b = cells[..., 5]
    s = xp.sqrt(1 + a**2 + b**2)
    return scale * (s - a), -scale * b, scale * (s + a)


def log_rate(cells: Any, x: Any, y: Any, elliptical: bool, xp: Any = np) -> Any:
    """The log of each cell's own rain rate at (x, y), which broadcast against the cells."""
    xx, xy, yy = quadratic_form(cells, elliptical, xp)
    dx, dy = x - cells[..., 0], y - cells[..., 1]
    return cells[..., HEIGHT] - (xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) / 2


def rate_at(cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rain of (..., cell, property) at any places: (..., place)."""
    own = log_rate(cells[..., None, :, :], x[:, None], y[:, None], cells.shape[-1] > 4)
    return np.exp(own).sum(-1)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced pixel centres in km, ascending on both axes."""

    y: np.ndarray
    x: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.y.size, self.x.size

    @property
    def pixel(self) -> np.ndarray:
        """A pixel's sides, along x and y."""
        return np.array([self.x[1] - self.x[0], self.y[1] - self.y[0]])

    @property
    def sides(self) -> np.ndarray:
        """The grid's sides, along x and y."""
        return self.pixel * self.shape[::-1]

    @property
    def middle(self) -> np.ndarray:
        """The grid's centre, (x, y)."""
        return np.array([self.x.mean(), self.y.mean()])

    def pixel_of(self, place: np.ndarray) -> tuple[int, int] | None:
        """The row and column that hold (x, y), or None outside the grid."""
        column, row = np.floor((place - self.middle + self.sides / 2) / self.pixel).astype(int)
        return (row, column) if 0 <= row < self.y.size and 0 <= column < self.x.size else None

    def log_peak(self, cells: Any, elliptical: bool, xp: Any = np) -> Any:
        """The log of each cell's highest rate on the grid: at its centre, or on a facing edge."""
        xx, xy, yy = quadratic_form(cells, elliptical, xp)
        x = cells[..., 0]
        y = cells[..., 1]
        across = self.x[[0, -1]]
        up = self.y[[0, -1]]
        edge_x, edge_y = xp.clip(x, *across), xp.clip(y, *up)
        best_y = xp.clip(y - xy / yy * (edge_x - x), *up)
        best_x = xp.clip(x - xy / xx * (edge_y - y), *across)
        return xp.maximum(
            log_rate(cells, edge_x, best_y, elliptical, xp),
            log_rate(cells, best_x, edge_y, elliptical, xp),
        )

    def paint(self, cells: np.ndarray) -> np.ndarray:
        """The rain of (cell, property) in every pixel."""
        field = np.zeros(self.shape)
        _sweep(_packed(cells), self.y, self.x, field, True)
        return field

    def gradient(self, cells: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The derivative of sum(slope * rain) by each property of each cell."""
        moments = _sweep(_packed(cells), self.y, self.x, slope, False)
        return np.einsum("npm,nm->np", _derivatives(cells), moments)

    def curvature(self, cells: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """J' diag(weight) J, where J is the derivative of the rain by the flattened cells."""
        return _gram(_packed(cells), _derivatives(cells), self.y, self.x, np.sqrt(weight))


def _packed(cells: np.ndarray) -> np.ndarray:
    """Rows of x, y, log height, and the entries of A."""
    packed = np.empty((len(cells), 6))
    packed[:, :3] = cells[:, :3]
    packed[:, 3], packed[:, 4], packed[:, 5] = quadratic_form(cells, cells.shape[1] > 4)
    return packed


def _derivatives(cells: np.ndarray) -> np.ndarray:
    """Each derivative of a cell's log rate, as multiples of 1, dx, dy, dx², dx dy and dy²."""
    count, size = cells.shape
    xx, xy, yy = quadratic_form(cells, size > 4)
    table = np.zeros((count, size, 6))
    table[:, 0, 1] = xx
    table[:, 0, 2] = xy
    table[:, 1, 1] = xy
    table[:, 1, 2] = yy
    table[:, HEIGHT, 0] = 1
    table[:, WIDTH, 3] = xx
    table[:, WIDTH, 4] = 2 * xy
    table[:, WIDTH, 5] = yy
    if size > 4:
        scale = np.exp(-2 * cells[:, WIDTH])
        trace = xx + yy
        a = cells[:, 4] * scale**2 / trace
        b = cells[:, 5] * scale**2 / trace
        table[:, 4, 3] = scale / 2 - a
        table[:, 4, 5] = -scale / 2 - a
        table[:, 5, 3] = -b
        table[:, 5, 4] = scale
        table[:, 5, 5] = -b
    return table


@njit(cache=True, error_model="numpy")
def _span(axis: np.ndarray, centre: float, squared_reach: float) -> tuple[int, int]:
    """The range of indices within reach of `centre`."""
    if not (squared_reach > 0 and math.isfinite(centre + squared_reach)):
        return 0, 0
    step = axis[1] - axis[0]
    reach = math.sqrt(squared_reach)
    size = float(axis.size)
    first = min(max((centre - reach - axis[0]) / step, 0.0), size)
    last = min(max((centre + reach - axis[0]) / step + 1, 0.0), size)
    return math.ceil(first), int(last)


@njit(cache=True, error_model="numpy")
def _rows(cell: np.ndarray, y: np.ndarray) -> tuple[int, int]:
    """The rows in which a cell passes the floor."""
    depth = 2 * (cell[2] - math.log(FLOOR))
    return _span(y, cell[1], depth / (cell[5] - cell[4] ** 2 / cell[3]))


@njit(cache=True, error_model="numpy")
def _along_row(
    cell: np.ndarray, dy: float, x: np.ndarray, start: int, stop: int
) -> tuple[int, int, float, float, float]:
    """The columns from `start` to `stop` where a cell passes the floor, and how it rains there.

    Along a row a cell is a Gaussian in x alone. So each rate is the one before times a ratio, and
    each ratio the one before times a constant. The first rate, ratio and constant are returned.
    """
    xx = cell[3]
    xy = cell[4]
    yy = cell[5]
    centre = cell[0] - xy / xx * dy
    peak = cell[2] - (yy - xy * xy / xx) * dy * dy / 2
    first, last = _span(x, centre, 2 * (peak - math.log(FLOOR)) / xx)
    first, last = max(first, start), min(last, stop)
    if first >= last:
        return 0, 0, 0.0, 0.0, 0.0
    offset = x[first] - centre
    step = x[1] - x[0]
    rate = math.exp(peak - xx * offset * offset / 2)
    return first, last, rate, math.exp(-xx * step * (offset + step / 2)), math.exp(-xx * step**2)


@njit(cache=True, error_model="numpy")
def _sweep(
    cells: np.ndarray, y: np.ndarray, x: np.ndarray, field: np.ndarray, paint: bool
) -> np.ndarray:
    """Add the cells to `field`, or else sum field * rate * (1, dx, dy, dx², dx dy, dy²)."""
    moments = np.zeros((len(cells), 6))
    for n in range(len(cells)):
        cell = cells[n]
        top, bottom = _rows(cell, y)
        for i in range(top, bottom):
            dy = y[i] - cell[1]
            row = field[i]
            first, last, rate, ratio, decay = _along_row(cell, dy, x, 0, x.size)
            plain = linear = square = 0.0
            for j in range(first, last):
                if paint:
                    row[j] += rate
                else:
                    term = row[j] * rate
                    dx = x[j] - cell[0]
                    plain += term
                    linear += term * dx
                    square += term * dx * dx
                rate *= ratio
                ratio *= decay
            for m, term in enumerate((plain, linear, plain * dy, square, linear * dy)):
                moments[n, m] += term
            moments[n, 5] += plain * dy * dy
    return moments


@njit(cache=True, error_model="numpy")
def _gram(
    cells: np.ndarray, table: np.ndarray, y: np.ndarray, x: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """J'J with J scaled by `root`, tile by tile, from only the cells that reach each tile."""
    count, size = table.shape[:2]
    total = np.zeros((count * size, count * size))
    block = np.zeros((count * size, _TILE * _TILE))
    index = np.zeros(count * size, np.int64)
    for top in range(0, y.size, _TILE):
        for left in range(0, x.size, _TILE):
            used = 0
            for n in range(count):
                cell = cells[n]
                reached = False
                above, below = _rows(cell, y)
                for i in range(max(above, top), min(below, top + _TILE)):
                    dy = y[i] - cell[1]
                    first, last, rate, ratio, decay = _along_row(cell, dy, x, left, left + _TILE)
                    if first < last and not reached:
                        reached = True
                        block[used : used + size] = 0.0
                    for j in range(first, last):
                        dx = x[j] - cell[0]
                        scaled = rate * root[i, j]
                        for p in range(size):
                            t = table[n, p]
                            factor = t[0] + dx * (t[1] + dx * t[3] + dy * t[4])
                            factor += dy * (t[2] + dy * t[5])
                            block[used + p, (i - top) * _TILE + j - left] = scaled * factor
                        rate *= ratio
                        ratio *= decay
                if reached:
                    for p in range(size):
                        index[used + p] = n * size + p
                    used += size
            if used:
                product = block[:used] @ block[:used].T
                for i in range(used):
                    for j in range(used):
                        total[index[i], index[j]] += product[i, j]
    return total
