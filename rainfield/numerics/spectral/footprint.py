"""The radar pixels whose rain reaches the ground at a location: earlier, elsewhere, blurred."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numba import njit

from rainfield.numerics.motion import best_shift
from rainfield.numerics.spectral.surface_equations import regression_mean

_NEGLIGIBLE = 1e-12
"""A window ends where its weights fall under this share of the largest."""
LINE = ("shift_east", "shift_north", "blur", "lag", "lag_spread", "slope", "intercept")
"""The parameters of the additive form's regression mean, the dearest to change first."""


class Footprint(NamedTuple):
    """A Gaussian window, in scans and cells."""

    lag: float
    spread: float
    down: float
    across: float
    """How many rows and columns the rain moves on its way to the ground."""
    blur: float

    @classmethod
    def shifted(
        cls, lag: Any, spread: Any, east: Any, north: Any, blur: Any, signs: tuple[int, int]
    ) -> Self:
        """Of numbers or tensors. The `signs` are -1 if the columns run west, or the rows south."""
        return cls(lag, spread, signs[1] * north, signs[0] * east, blur)

    @classmethod
    def of(cls, values: Mapping[str, Any], signs: tuple[int, int]) -> Self:
        """That of one draw of the parameters."""
        names = ("lag", "lag_spread", "shift_east", "shift_north", "blur")
        lag, spread, east, north, blur = (float(values[name]) for name in names)
        return cls.shifted(lag, spread, east, north, blur, signs)

    def at_locations(self, series: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The window's averages (time, location) of `series` (row, column, time)."""
        near = in_space(series, rows - self.down, columns - self.across, self.blur)
        return in_time(near, self.lag, self.spread)

    def over_scans(self, maps: np.ndarray, scans: slice) -> np.ndarray:
        """The window's averages in time of `maps` (time, row, column), at some scans."""
        count = len(maps)
        weights = window(np.arange(count)[scans] - self.lag, self.spread, count).astype(maps.dtype)
        used = np.flatnonzero(weights.any(0))
        near = slice(used[0], used[-1] + 1)
        return np.tensordot(weights[:, near], maps[near], 1)

    def over_cells(self, maps: np.ndarray, cells: tuple[slice, ...]) -> np.ndarray:
        """The window's averages in space of `maps`, at some rows and columns."""
        by_row, by_column = (
            window(np.arange(size)[some] - shift, self.blur, size).astype(maps.dtype)
            for size, some, shift in zip(maps.shape[1:], cells, self[2:4], strict=True)
        )
        across = maps.reshape(-1, maps.shape[2]) @ by_column.T
        return by_row @ across.reshape(*maps.shape[:2], -1)


@njit(cache=True)
def window(centres: np.ndarray, sd: float, size: int) -> np.ndarray:
    """For each centre, Gaussian weights on 0, 1, ..., size - 1 that add up to one."""
    weights = np.zeros((centres.size, size))
    for i, centre in enumerate(centres):
        _weigh(centre, sd, weights[i])
    return weights


@njit(cache=True)
def _weigh(centre: float, sd: float, weights: np.ndarray) -> tuple[int, int]:
    """Write the weights that are not negligible, and return where they start and stop."""
    start = stop = nearest = int(min(max(np.rint(centre), 0), weights.size - 1))
    total = 0.0
    for j, step in ((nearest, 1), (nearest - 1, -1)):
        while 0 <= j < weights.size:
            weight = np.exp(((nearest - centre) ** 2 - (j - centre) ** 2) / (2 * sd * sd))
            if weight < _NEGLIGIBLE:
                break
            start, stop = min(start, j), max(stop, j + 1)
            weights[j] = weight
            total = total + weight
            j = j + step
    for j in range(start, stop):
        weights[j] /= total
    return start, stop


@njit(cache=True)
def in_space(series: np.ndarray, rows: np.ndarray, columns: np.ndarray, sd: float) -> np.ndarray:
    """The averages (time, location) of `series` (row, column, time) in windows about locations."""
    by_row = np.empty(series.shape[0])
    by_column = np.empty(series.shape[1])
    averages = np.zeros((rows.size, series.shape[2]))
    for location in range(rows.size):
        top, bottom = _weigh(rows[location], sd, by_row)
        left, right = _weigh(columns[location], sd, by_column)
        for row in range(top, bottom):
            for column in range(left, right):
                weight = by_row[row] * by_column[column]
                if weight > _NEGLIGIBLE:
                    for t in range(series.shape[2]):
                        averages[location, t] += weight * series[row, column, t]
    return averages.T.copy()


@njit(cache=True)
def in_time(series: np.ndarray, lag: float, sd: float) -> np.ndarray:
    """The averages of `series` (time, location) in the `window` about `lag` scans earlier."""
    averages = np.zeros(series.shape)
    scans = len(series)
    fall = np.exp(-1 / sd**2)
    for t in range(scans):
        centre = t - lag
        total = 0.0
        row = averages[t]
        nearest = int(min(max(np.rint(centre), 0), scans - 1))
        for step in (1, -1):  # each weight is a multiple of the one before
            j = nearest
            weight = 1.0
            ratio = np.exp(-(0.5 + step * (nearest - centre)) / sd**2)
            while 0 <= j < scans and weight >= _NEGLIGIBLE:
                if j != nearest or step == 1:
                    total = total + weight
                    values = series[j]
                    for i in range(row.size):
                        row[i] += weight * values[i]
                j = j + step
                weight = weight * ratio
                ratio = ratio * fall
        for i in range(row.size):
            row[i] /= total
    return averages


@dataclass(frozen=True)
class RadarAtGauges:
    """Where the gauges stand, and the radar."""

    radar: np.ndarray
    """(row, column, time), with nothing missing."""
    locations: np.ndarray
    """Each gauge's row and column, as fractions."""
    east: int
    north: int

    @cached_property
    def trade(self) -> np.ndarray:
        """A change of `LINE` that finds the same rain a scan earlier, and so further upwind."""
        maps = self.radar.transpose(2, 0, 1)
        change = np.zeros(len(LINE))
        if len(maps) > 1:
            change[:2] = best_shift(maps[:-1], maps[1:]) * [self.east, self.north]
        change[LINE.index("lag")] = 1
        return change

    def footprint(self, values: Mapping[str, Any]) -> Footprint:
        """The footprint of these parameters."""
        return Footprint.of(values, (self.east, self.north))


@dataclass(frozen=True)
class GaugeData(RadarAtGauges):
    """For the additive ground: with the readings' limits (time, gauge), all on their scale."""

    lower: np.ndarray
    upper: np.ndarray

    def line(self, values: Mapping[str, Any]) -> np.ndarray:
        """The mean of Z."""
        seen = self.footprint(values).at_locations(self.radar, *self.locations.T)
        return regression_mean(values["slope"], seen, 1, values["intercept"])
