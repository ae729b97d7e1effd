"""Hamiltonian trajectories of all present cells, with a metric of one block for each.

Only the two ends of a trajectory need the exact field. So the forces come from a quicker painting,
which fills each cell's bounding box a row at a time and lets the processor use its vector units.
"""

import math

import numpy as np
from numba import njit

from rainfield.numerics.rain_cells.pixels import Pixels, packed
from rainfield.numerics.rain_cells.radar_error import _misfit
from rainfield.numerics.rain_cells.shapes import FLOOR, HEIGHT, WIDTH, _span

_METRIC_REACH = 3.5
"""A cell's curvature is summed over so many of its sds."""


@njit(cache=True, error_model="numpy")
def trajectory(
    cells: np.ndarray,
    momentum: np.ndarray,
    whitener: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    pixels: Pixels,
    step: float,
    steps: int,
) -> None:
    """Move `cells` and `momentum` in place, under independent normal priors and the scan.

    A cell's velocity is its momentum times its `whitener`, (cell, property, property).
    """
    count, size = cells.shape
    work = np.empty((5, pixels.x.size))
    pull = np.empty(size)
    for taken in range(steps + 1):
        field = np.zeros(pixels.target.shape)
        for n in range(count):
            _box(packed(cells[n]), pixels.y, pixels.x, field, work, True)
        slope = _misfit(field, pixels.target, pixels.wet, pixels.dry, pixels.sd, pixels.bend)[1]
        kick = step if 0 < taken < steps else step / 2
        for n in range(count):
            row = packed(cells[n])
            _by_property(cells[n], row, _box(row, pixels.y, pixels.x, slope, work, False), pull)
            for p in range(size):
                force = pull[p] + precision[n, p] * (cells[n, p] - mean[n, p])
                for q in range(size):
                    momentum[n, q] -= kick * whitener[n, q, p] * force
            if taken < steps:
                for p in range(size):
                    for q in range(size):
                        cells[n, p] += step * momentum[n, q] * whitener[n, q, p]


@njit(cache=True, error_model="numpy")
def own_curvatures(cells: np.ndarray, field: np.ndarray, pixels: Pixels) -> np.ndarray:
    """Roughly each cell's information about itself, as a part of `field`: (cell, p, p)."""
    count, size = cells.shape
    y = pixels.y
    x = pixels.x
    blocks = np.zeros((count, size, size))
    slopes = np.empty(size)
    for n in range(count):
        row = packed(cells[n])
        xx = row[3]
        xy = row[4]
        yy = row[5]
        top, bottom = _span(y, row[1], _METRIC_REACH**2 / (yy - xy * xy / xx))
        left, right = _span(x, row[0], _METRIC_REACH**2 / (xx - xy * xy / yy))
        down, across = 1 + (bottom - top) // 16, 1 + (right - left) // 16
        for i in range(top + down // 2, bottom, down):
            for j in range(left + across // 2, right, across):
                if math.isnan(pixels.target[i, j]):
                    continue
                dx, dy = x[j] - row[0], y[i] - row[1]
                rate = math.exp(row[2] - (xx * dx * dx + yy * dy * dy) / 2 - xy * dx * dy)
                error = pixels.sd + pixels.bend * max(field[i, j], rate)
                weight = down * across * (rate / error) ** 2
                _by_property(cells[n], row, (1.0, dx, dy, dx * dx, dx * dy, dy * dy), slopes)
                for p in range(size):
                    for q in range(size):
                        blocks[n, p, q] += weight * slopes[p] * slopes[q]
    return blocks


@njit(cache=True, error_model="numpy")
def _by_property(
    cell: np.ndarray, row: np.ndarray, sums: tuple[float, ...], derivatives: np.ndarray
) -> None:
    """From sums of rate * (1, dx, dy, dx², dx dy, dy²) to derivatives by the properties."""
    xx = row[3]
    xy = row[4]
    yy = row[5]
    derivatives[0] = xx * sums[1] + xy * sums[2]
    derivatives[1] = xy * sums[1] + yy * sums[2]
    derivatives[HEIGHT] = sums[0]
    derivatives[WIDTH] = xx * sums[3] + 2 * xy * sums[4] + yy * sums[5]
    if cell.size > 4:
        scale = math.sqrt(xx * yy - xy * xy)
        swelling = scale * scale / (xx + yy) * (sums[3] + sums[5])
        derivatives[4] = scale * (sums[3] - sums[5]) / 2 - cell[4] * swelling
        derivatives[5] = scale * sums[4] - cell[5] * swelling


@njit(cache=True, error_model="numpy")
def _box(
    cell: np.ndarray, y: np.ndarray, x: np.ndarray, field: np.ndarray, work: np.ndarray, paint: bool
) -> tuple[float, float, float, float, float, float]:
    """Add a packed cell to `field`, or else sum field * rate * (1, dx, dy, dx², dx dy, dy²).

    Down a column, each rate is the one before times a ratio, and each ratio times a constant.
    """
    xx = cell[3]
    xy = cell[4]
    yy = cell[5]
    depth = 2 * (cell[2] - math.log(FLOOR))
    top, bottom = _span(y, cell[1], depth / (yy - xy * xy / xx))
    left, right = _span(x, cell[0], depth / (xx - xy * xy / yy))
    if top >= bottom or left >= right:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    rates = work[0]
    ratios = work[1]
    plain = work[2]
    linear = work[3]
    square = work[4]
    width = right - left
    dx = x[left] - cell[0]
    dy = y[top] - cell[1]
    across, down = x[1] - x[0], y[1] - y[0]
    rate = math.exp(cell[2] - (xx * dx * dx + yy * dy * dy) / 2 - xy * dx * dy)
    along = math.exp(-across * (xx * (dx + across / 2) + xy * dy))
    ratio = math.exp(-down * (yy * (dy + down / 2) + xy * dx))
    narrowing = math.exp(-xx * across * across)
    tilt = math.exp(-xy * across * down)
    for j in range(width):
        rates[j] = rate
        ratios[j] = ratio
        plain[j] = 0.0
        linear[j] = 0.0
        square[j] = 0.0
        rate = rate * along
        along = along * narrowing
        ratio = ratio * tilt
    decay = math.exp(-yy * down * down)
    start = np.uint64(left)  # unsigned indices vectorise
    for i in range(top, bottom):
        dy = y[i] - cell[1]
        if paint:
            for k in range(np.uint64(width)):
                field[i, start + k] += rates[k]
                rates[k] *= ratios[k]
                ratios[k] *= decay
        else:
            for k in range(np.uint64(width)):
                term = field[i, start + k] * rates[k]
                plain[k] += term
                linear[k] += term * dy
                square[k] += term * dy * dy
                rates[k] *= ratios[k]
                ratios[k] *= decay
    s = sx = sy = sxx = sxy = syy = 0.0
    for j in range(0 if paint else width):
        dx = x[left + j] - cell[0]
        s = s + plain[j]
        sx = sx + plain[j] * dx
        sxx = sxx + plain[j] * dx * dx
        sy = sy + linear[j]
        sxy = sxy + linear[j] * dx
        syy = syy + square[j]
    return s, sx, sy, sxx, sxy, syy
