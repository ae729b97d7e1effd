"""How rain cells are born, move, change and die.

Each equation is written once, for NumPy and for PyTensor alike, and serves the PyMC model and the
forecasts. What the filters must restate of `log_path` is checked against it as a fit starts.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.rain_cells.radar_error import RadarError
from rainfield.numerics.rain_cells.shapes import CENTRE, HEIGHT, WIDTH, Grid
from rainfield.numerics.rain_cells.wind import WindBasis

FIRST_CHANCE = 0.5
"""The chance that a slot holds a cell at the first scan."""
EMPTY = -30.0
"""The mean log height in an empty slot. That is no rain, yet every slot has a density."""
_CENTRE_SPREAD = 0.4
"""The sd of a newborn's centre, as a share of the grid's side. So some are born just outside."""
_RARE = 1e-12
"""No birth or death is quite certain or impossible, which keeps every logarithm finite."""


def log_normal(value: Any, mean: Any, sd: Any, xp: Any = np) -> Any:
    """The log density of independent normals along the last axis."""
    return (-(((value - mean) / sd) ** 2) / 2 - xp.log(sd) - LOG_ROOT_TWO_PI).sum(-1)


def present(cells: np.ndarray) -> np.ndarray:
    """Which slots hold a cell."""
    return cells[..., HEIGHT] > EMPTY / 2


@dataclass(frozen=True)
class CellProcess:
    """A fixed number of slots, each empty or holding a cell, in km, hours and mm/h.

    An active cell survives a step with a fixed chance, drifts with the wind, and changes by a
    random walk. Every other slot starts afresh: with a newborn cell, or empty.
    """

    grid: Grid
    wind_basis: WindBasis
    slots: int
    elliptical: bool
    interval: float
    """Hours between scans."""
    values: Mapping[str, Any]
    """The model's scalar parameters, by name."""
    xp: Any = np

    @property
    def size(self) -> int:
        """The number of properties of a cell."""
        return 6 if self.elliptical else 4

    @cached_property
    def birth_mean(self) -> Any:
        """The mean of a newborn cell."""
        x, y = self.grid.middle
        height, width = (self.xp.log(self.values[name]) for name in ("height", "width"))
        return self._properties(x, y, height, width, 0.0)

    @cached_property
    def birth_sd(self) -> Any:
        """The standard deviations of a newborn cell."""
        spreads = (self.values[f"{name}_spread"] for name in ("height", "width", "shape"))
        return self._properties(*(_CENTRE_SPREAD * self.grid.sides), *spreads)

    @cached_property
    def empty(self) -> Any:
        """The mean of an empty slot."""
        return self.xp.where(np.arange(self.size) == HEIGHT, EMPTY, self.birth_mean)

    @cached_property
    def change_sd(self) -> Any:
        """The standard deviations of a cell's random walk over one hour."""
        names = ("centre", "centre", "height", "width", "shape")
        return self._properties(*(self.values[f"{name}_change"] for name in names))

    @cached_property
    def drift(self) -> Any:
        """The hourly fall in log height that keeps a survivor's expected volume of rain."""
        # The volume is 2π h w², and a log-normal's mean is exp(μ + σ²/2).
        fall = self.values["height_change"] ** 2 / 2 + 2 * self.values["width_change"] ** 2
        return -fall * np.eye(self.size)[HEIGHT]

    @cached_property
    def wind_sd(self) -> Any:
        """The standard deviations of the modes' weights at the first scan."""
        return self._modes(self.values["wind_sd"], self.values["eddy_sd"])

    @cached_property
    def wind_change_sd(self) -> Any:
        """The standard deviations of the weights' random walk over one hour."""
        return self._modes(self.values["wind_change"], self.values["eddy_change"])

    @cached_property
    def error(self) -> RadarError:
        """How the radar reads the rain."""
        names = ("radar_sd", "radar_relative_sd", "critical_rate")
        sd, relative_sd, dry = (self.values[name] for name in names)
        return RadarError(sd, relative_sd, dry, self.xp)

    def gust_sd(self, scans: int) -> Any:
        """The sds (time, mode) of the wind's weights at the first scan, and then of their steps."""
        first = np.arange(scans)[:, None] == 0
        return self.xp.where(first, self.wind_sd, self.wind_change_sd * self.interval**0.5)

    def gusts_of(self, weights: np.ndarray) -> np.ndarray:
        """The standard normal steps that add up to the wind's weights (time, mode)."""
        return np.diff(weights, axis=0, prepend=0) / self.gust_sd(len(weights))

    def walk_sd(self, hours: float) -> Any:
        """The standard deviations of a survivor about `moved`."""
        return self.change_sd * math.sqrt(hours)

    def survival(self, hours: float) -> Any:
        """The chance that an active cell lives so much longer."""
        return self.xp.clip(self.xp.exp(-hours / self.values["lifetime"]), _RARE, 1 - _RARE)

    def birth_chance(self, hours: float) -> Any:
        """The chance that a cell is born in a free slot within that time."""
        chance = -self.xp.expm1(-hours * self.values["birth_rate"] / self.slots)
        return self.xp.clip(chance, _RARE, 1 - _RARE)

    def active(self, cells: Any) -> Any:
        """Which cells are wide enough, and rain enough somewhere on the grid, to go on."""
        xp = self.xp
        peak = self.grid.log_peak(cells, self.elliptical, self.xp)
        rains = peak >= xp.log(self.values["critical_rate"])
        return rains & (xp.exp(cells[..., WIDTH]) >= self.values["critical_width"])

    def moved(self, cells: Any, weights: Any, hours: float) -> Any:
        """The mean of surviving cells (..., cell, property) in the wind of (..., mode)."""
        velocity = self.wind_basis.velocity(cells[..., CENTRE], weights, self.xp)
        return cells + hours * (velocity @ np.eye(2, self.size) + self.drift)

    def log_fresh(self, cells: Any, chance: Any) -> Any:
        """The log density of slots that start afresh, with this chance of a birth."""
        xp = self.xp
        born = xp.log(chance) + log_normal(cells, self.birth_mean, self.birth_sd, xp)
        empty = xp.log1p(-chance) + log_normal(cells, self.empty, self.birth_sd, xp)
        return xp.logaddexp(born, empty)

    def log_path(self, cells: Any, weights: Any) -> Any:
        """The log density of (time, cell, property), given the wind of (time, mode)."""
        xp = self.xp
        hours = self.interval
        before = cells[:-1]
        after = cells[1:]
        survival = self.survival(hours)
        walked = log_normal(after, self.moved(before, weights[1:], hours), self.walk_sd(hours), xp)
        fresh = self.log_fresh(after, self.birth_chance(hours))
        # An active cell either survives, or dies and leaves its slot to start afresh.
        either = xp.logaddexp(xp.log(survival) + walked, xp.log1p(-survival) + fresh)
        first = self.log_fresh(cells[0], FIRST_CHANCE)
        return first.sum() + xp.where(self.active(before), either, fresh).sum()

    def draw_fresh(
        self, shape: tuple[int, ...], chance: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Slots that start afresh: (*shape, property)."""
        mean = np.where(rng.random((*shape, 1)) < chance, self.birth_mean, self.empty)
        return rng.normal(mean, self.birth_sd)

    def draw_cells(
        self, cells: np.ndarray, weights: np.ndarray, hours: float, rng: np.random.Generator
    ) -> np.ndarray:
        """The cells so many hours later, given the wind at that later time."""
        shape = cells.shape[:-1]
        survives = self.active(cells) & (rng.random(shape) < self.survival(hours))
        walked = rng.normal(self.moved(cells, weights, hours), self.walk_sd(hours))
        fresh = self.draw_fresh(shape, self.birth_chance(hours), rng)
        return np.where(survives[..., None], walked, fresh)

    def advance(
        self, cells: np.ndarray, weights: np.ndarray, hours: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the wind so many hours later."""
        weights = rng.normal(weights, self.wind_change_sd * math.sqrt(hours))
        return self.draw_cells(cells, weights, hours, rng), weights

    def draw_path(self, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw from the distribution of `log_path`."""
        path = [self.draw_fresh((self.slots,), FIRST_CHANCE, rng)]
        for wind in weights[1:]:
            path.append(self.draw_cells(path[-1], wind, self.interval, rng))
        return np.stack(path)

    def _properties(self, x: Any, y: Any, height: Any, width: Any, shape: Any) -> Any:
        return self.xp.stack([x, y, height, width, shape, shape][: self.size])

    def _modes(self, uniform: Any, eddies: Any) -> Any:
        """One value for the first two modes, which are the uniform wind, and one for the rest."""
        return self.xp.where(np.arange(self.wind_basis.size) < 2, uniform, eddies)
