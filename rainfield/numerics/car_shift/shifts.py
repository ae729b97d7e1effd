"""Fields that a shift carries from scan to scan: Y(t) = ρ S(t) Y(t − 1) + input(t).

A shift is (step, 2, row, column): how many columns, and how many rows, the rain has moved to
arrive in each cell. One step serves for all scans. S interpolates bilinearly, so a shift of whole
cells copies values, and a source beyond the grid is the nearest place on its edge. For a shift of
the type `Smooth`, S is that of `spline_shift` instead.
"""

import numpy as np
from numba import njit

from rainfield.numerics.car_shift import lattice, spline_shift


class Smooth(np.ndarray):
    """A shift that acts through cubic B-splines: `shift.view(Smooth)`.

    Slices and copies stay smooth, but `np.array` and `np.stack` give a bilinear shift.
    """


@njit(cache=True, inline="always")
def source(index: int, moved: float, size: int) -> tuple[int, int, float]:
    """Along one axis, the two cells that rain came from, and the share of the second."""
    place = min(max(index - moved, 0.0), size - 1.0)
    low = int(place)
    return low, min(low + 1, size - 1), place - low


@njit(cache=True, inline="always")
def upstream(
    fields: np.ndarray, scan: int, row: int, column: int, across: float, down: float
) -> float:
    """The value in `scan` at the place that this shift brings to a cell."""
    top, bottom, lower = source(row, down, fields.shape[1])
    left, right, further = source(column, across, fields.shape[2])
    value = fields[scan, top, left]
    if lower == 0 and further == 0:
        return value
    value += further * (fields[scan, top, right] - value)
    below = (1 - further) * fields[scan, bottom, left] + further * fields[scan, bottom, right]
    return value + lower * (below - value)


def carry(fields: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """S times each map of (scan, row, column)."""
    if not isinstance(shift, Smooth):
        return _carry_bilinear(fields, shift)
    result = np.empty(fields.shape)
    slopes = np.empty(shift.shape[1:])
    for scan, field in enumerate(np.ascontiguousarray(fields, float)):
        spline_shift.gather(field, _step(scan, shift), result[scan], slopes)
    return result


def carry_back(fields: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The transpose of S times each map."""
    if not isinstance(shift, Smooth):
        return _carry_back_bilinear(fields, shift)
    result = np.zeros(fields.shape)
    for scan, field in enumerate(np.ascontiguousarray(fields, float)):
        spline_shift.scatter(field, _step(scan, shift), result[scan])
    return result


def sources(shift: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one step's S: flat indices, which may repeat, and shares, each (cell, source)."""
    listed = spline_shift.sources if isinstance(shift, Smooth) else _sources_bilinear
    return listed(_step(step, shift))


def _step(number: int, shift: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(shift[min(number, len(shift) - 1)], float)


def _sources_bilinear(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    last = np.array(shift.shape[1:])[:, None] - 1
    places = (np.indices(shift.shape[1:]) - shift[::-1]).reshape(2, -1).clip(0, last)
    low = places.astype(int)
    row, column = np.stack([low, np.minimum(low + 1, last)], -1)
    down, across = np.stack([1 - (places - low), places - low], -1)
    cells = row[:, :, None] * shift.shape[2] + column[:, None]
    return cells.reshape(-1, 4), (down[:, :, None] * across[:, None]).reshape(-1, 4)


@njit(cache=True)
def _carry_bilinear(fields: np.ndarray, shift: np.ndarray) -> np.ndarray:
    result = np.empty(fields.shape)
    for scan in range(fields.shape[0]):
        step = min(scan, len(shift) - 1)
        for row in range(fields.shape[1]):
            for column in range(fields.shape[2]):
                across, down = shift[step, 0, row, column], shift[step, 1, row, column]
                result[scan, row, column] = upstream(fields, scan, row, column, across, down)
    return result


@njit(cache=True)
def _carry_back_bilinear(fields: np.ndarray, shift: np.ndarray) -> np.ndarray:
    result = np.zeros(fields.shape)
    scans, rows, columns = fields.shape
    for scan in range(scans):
        step = min(scan, len(shift) - 1)
        for row in range(rows):
            for column in range(columns):
                top, bottom, lower = source(row, shift[step, 1, row, column], rows)
                left, right, further = source(column, shift[step, 0, row, column], columns)
                value = fields[scan, row, column]
                result[scan, top, left] += (1 - lower) * (1 - further) * value
                result[scan, top, right] += (1 - lower) * further * value
                result[scan, bottom, left] += lower * (1 - further) * value
                result[scan, bottom, right] += lower * further * value
    return result


def inputs_of(fields: np.ndarray, persistence: float, shift: np.ndarray) -> np.ndarray:
    """What each scan adds to what it was handed: the inverse of `evolve`."""
    inputs = fields.copy()
    inputs[1:] -= persistence * carry(fields[:-1], shift)
    return inputs


def evolve(inputs: np.ndarray, persistence: float, shift: np.ndarray) -> np.ndarray:
    """The fields that these inputs build up. The first field is the first input."""
    fields = np.array(inputs, float)
    for scan in range(1, len(fields)):
        fields[scan] += persistence * carry(fields[scan - 1 : scan], _into(scan, shift))[0]
    return fields


def covariance_times(
    fields: np.ndarray,
    persistence: float,
    shift: np.ndarray,
    precision: np.ndarray,
    dependence: np.ndarray,
) -> np.ndarray:
    """The space-time covariance times `fields`, where the inputs are independent CAR fields.

    `precision` and `dependence` are pairs: for the first scan, and for the later ones.
    """
    weights = np.array(fields, float)
    for scan in range(len(weights) - 1, 0, -1):
        back = carry_back(weights[scan : scan + 1], _into(scan, shift))
        weights[scan - 1] += persistence * back[0]
    return evolve(_by_power(weights, precision, dependence, -1), persistence, shift)


def innovations_from(
    white: np.ndarray, precision: np.ndarray, dependence: np.ndarray
) -> np.ndarray:
    """CAR fields for the first scan and the later ones, from standard normal draws."""
    return _by_power(white, precision, dependence, -0.5)


def white_from(
    innovations: np.ndarray, precision: np.ndarray, dependence: np.ndarray
) -> np.ndarray:
    """The inverse of `innovations_from`."""
    return _by_power(innovations, precision, dependence, 0.5)


def _by_power(
    fields: np.ndarray, precision: np.ndarray, dependence: np.ndarray, power: float
) -> np.ndarray:
    parts = zip((fields[:1], fields[1:]), precision, dependence, strict=True)
    return np.concatenate([t**power * lattice.power_times(f, d, power) for f, t, d in parts])


def _into(scan: int, shift: np.ndarray) -> np.ndarray:
    return shift if len(shift) == 1 else shift[scan - 1 : scan]
