"""The radar pixels whose rain reaches the ground at a location: earlier, elsewhere, blurred."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.motion import best_shift

_NEGLIGIBLE = 1e-12
LINE = ("shift_east", "shift_north", "blur", "lag", "lag_spread", "slope", "intercept")


class Footprint(NamedTuple):
    """A Gaussian window, in scans and cells."""

    lag: float
    spread: float
    down: float
    across: float
    """How many rows and columns the rain moves on its way to the ground."""
    blur: float

    def at_locations(self, series: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The window's averages (time, location) of `series` (row, column, time)."""
        by_row = window(rows - self.down, self.blur, series.shape[0])
        by_column = window(columns - self.across, self.blur, series.shape[1])
        return self.in_time(series.shape[2]) @ _averages(series, by_row, by_column).T

    def on_grid(self, maps: np.ndarray, scans: slice) -> np.ndarray:
        """The window's averages of `maps` (time, row, column) in every cell, at some scans."""
        weights, (_, rows, columns) = self.in_time(len(maps))[scans], maps.shape
        used = np.flatnonzero(weights.any(0))
        near = slice(used[0], used[-1] + 1)
        mixed = np.tensordot(weights[:, near], maps[near], 1)
        by_row = window(np.arange(rows) - self.down, self.blur, rows)
        return by_row @ mixed @ window(np.arange(columns) - self.across, self.blur, columns).T

    def in_time(self, scans: int) -> np.ndarray:
        """The weights (ground scan, radar scan)."""
        return window(np.arange(scans) - self.lag, self.spread, scans)


@njit(cache=True)
def window(centres: np.ndarray, sd: float, size: int) -> np.ndarray:
    """For each centre, Gaussian weights on 0, 1, ..., size - 1 that add up to one."""
    weights = np.zeros((centres.size, size))
    for i, centre in enumerate(centres):
        nearest = int(min(max(np.rint(centre), 0), size - 1))
        total = 0.0
        for j, step in ((nearest, 1), (nearest - 1, -1)):
            while 0 <= j < size:
                weight = np.exp(((nearest - centre) ** 2 - (j - centre) ** 2) / (2 * sd * sd))
                if weight < _NEGLIGIBLE:
                    break
                weights[i, j], total, j = weight, total + weight, j + step
        for j in range(size):
            weights[i, j] /= total
    return weights


@njit(cache=True)
def _averages(series: np.ndarray, by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    averages = np.zeros((len(by_row), series.shape[2]))
    for location in range(len(by_row)):
        for row in range(series.shape[0]):
            for column in range(series.shape[1] if by_row[location, row] else 0):
                weight = by_row[location, row] * by_column[location, column]
                if weight > _NEGLIGIBLE:
                    total, values = averages[location], series[row, column]
                    for t in range(total.size):
                        total[t] += weight * values[t]
    return averages


@dataclass(frozen=True)
class GaugeData:
    """The readings' limits (time, gauge), and the radar, all on the gauges' scale."""

    lower: np.ndarray
    upper: np.ndarray
    radar: np.ndarray
    """(row, column, time), with nothing missing."""
    locations: np.ndarray
    """Each gauge's row and column, as fractions."""
    east: int
    north: int

    @cached_property
    def trade(self) -> np.ndarray:
        """A change of `LINE` that finds the same rain a scan earlier, and so further upwind."""
        maps, change = self.radar.transpose(2, 0, 1), np.zeros(len(LINE))
        if len(maps) > 1:
            change[:2] = best_shift(maps[:-1], maps[1:]) * [self.east, self.north]
        change[LINE.index("lag")] = 1
        return change

    def footprint(self, values: Mapping[str, Any]) -> Footprint:
        """The footprint of these parameters."""
        down, across = self.north * values["shift_north"], self.east * values["shift_east"]
        parts = (values["lag"], values["lag_spread"], down, across, values["blur"])
        return Footprint(*map(float, parts))

    def line(self, values: Mapping[str, Any]) -> np.ndarray:
        """The mean of Z."""
        seen = self.footprint(values).at_locations(self.radar, *self.locations.T)
        return values["intercept"] + values["slope"] * seen
