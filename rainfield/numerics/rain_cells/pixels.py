"""One scan as the compiled samplers read it, and the change in its misfit when a few cells do."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.normal import FAR_TAIL
from rainfield.numerics.rain_cells.merging import spread
from rainfield.numerics.rain_cells.radar_error import Scan, _censored
from rainfield.numerics.rain_cells.shapes import WIDTH, Grid, _along_row, _rows


class Pixels(NamedTuple):
    """A `Scan` on its `Grid`."""

    y: np.ndarray
    x: np.ndarray
    readings: np.ndarray
    """In mm/h; zero where dry or missing."""
    target: np.ndarray
    """On the scale of standard normal errors; NaN where missing."""
    wet: np.ndarray
    dry: float
    sd: float
    bend: float

    @classmethod
    def of(cls, scan: Scan, grid: Grid) -> "Pixels":
        """The arrays of `scan`."""
        readings = np.where(scan.wet, scan.readings, 0.0)
        return cls(grid.y, grid.x, readings, *scan.arguments)


class Canvas(NamedTuple):
    """A field with each pixel's misfit, and a proposed change to it."""

    field: np.ndarray
    cost: np.ndarray
    change: np.ndarray
    changed_cost: np.ndarray

    @classmethod
    def of(cls, field: np.ndarray) -> "Canvas":
        """With no change. `tally` must fill in the costs."""
        return cls(field, *(np.zeros(field.shape) for _ in range(3)))


@njit(cache=True, error_model="numpy")
def packed(cell: np.ndarray) -> np.ndarray:
    """x, y, log height, and the entries of A."""
    xx, xy, yy = spread(cell)
    scale = math.exp(-4 * cell[WIDTH])
    row = np.empty(6)
    row[0] = cell[0]
    row[1] = cell[1]
    row[2] = cell[2]
    row[3] = scale * yy
    row[4] = -scale * xy
    row[5] = scale * xx
    return row


@njit(cache=True, error_model="numpy")
def _cost(rain: float, target: float, wet: bool, sd: float, bend: float) -> float:
    ratio = bend / sd * rain
    # `log` is the quicker, and loses digits only if the scale hardly bends.
    gap = target - (math.log(1 + ratio) if bend > 1e-4 else math.log1p(ratio)) / bend
    if wet:
        return gap * gap / 2
    return -math.log(math.erfc(-gap / math.sqrt(2)) / 2) if gap > FAR_TAIL else _censored(gap)[0]


@njit(cache=True, error_model="numpy")
def tally(canvas: Canvas, pixels: Pixels) -> None:
    """Fill in every pixel's misfit."""
    field = canvas.field
    cost = canvas.cost
    target = pixels.target
    wet = pixels.wet
    for i in range(field.shape[0]):
        for j in range(field.shape[1]):
            if not math.isnan(target[i, j]):
                cost[i, j] = _cost(field[i, j], target[i, j], wet[i, j], pixels.sd, pixels.bend)


@njit(cache=True, error_model="numpy")
def propose(canvas: Canvas, pixels: Pixels, cell: np.ndarray, sign: float) -> None:
    """Add a cell to the change (sign 1), or take it off (-1)."""
    row = packed(cell)
    change = canvas.change
    y = pixels.y
    x = pixels.x
    top, bottom = _rows(row, y)
    for i in range(top, bottom):
        first, last, rate, ratio, decay = _along_row(row, y[i] - row[1], x, 0, x.size)
        for j in range(first, last):
            change[i, j] += sign * rate
            rate *= ratio
            ratio *= decay


@njit(cache=True, error_model="numpy")
def settle(canvas: Canvas, pixels: Pixels, allowance: float) -> bool:
    """Make the change if it raises the misfit by less than `allowance`; clear it in any case."""
    field, cost, change, changed_cost = canvas
    target = pixels.target
    wet = pixels.wet
    rise = 0.0
    for i in range(field.shape[0]):
        for j in range(field.shape[1]):
            if change[i, j] != 0 and not math.isnan(target[i, j]):
                rain = max(field[i, j] + change[i, j], 0.0)
                changed_cost[i, j] = _cost(rain, target[i, j], wet[i, j], pixels.sd, pixels.bend)
                rise += changed_cost[i, j] - cost[i, j]
    if rise < allowance:
        for i in range(field.shape[0]):
            for j in range(field.shape[1]):
                if change[i, j] != 0:
                    field[i, j] = max(field[i, j] + change[i, j], 0.0)
                    cost[i, j] = changed_cost[i, j]
    change.fill(0.0)
    return rise < allowance
