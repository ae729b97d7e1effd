"""From a storm's grid and a model's settings to the rain cells' process, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import declaration
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.shapes import PROPERTIES, Grid
from rainfield.numerics.rain_cells.wind import WindBasis
from rainfield.numerics.values import Values

KM = 1000.0
"""Storms are in metres, and cells in km."""
_SHORTEST_EDDY = 1 / 20
"""As a share of the grid's side. The number of modes grows as its inverse square."""


@dataclass(frozen=True)
class Geometry:
    """The geometry of a rain-cell model. Cells live on ascending axes, whatever the storm's are."""

    storm: Storm
    slots: int
    elliptical: bool
    eddy_length: float | None
    divergent_share: float

    def __post_init__(self) -> None:
        checks.whole("cells", self.slots, 1)
        checks.flag("elliptical", self.elliptical)

    @classmethod
    def of(cls, storm: Storm, settings: Mapping[str, Any]) -> "Geometry":
        """For the settings that a fit or a model stores, by name."""
        names = ("cells", "elliptical", "eddy_length", "divergent_share")
        return cls(storm, *(settings[name] for name in names))

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the model's dimensions."""
        return {
            "time": self.storm.time,
            "component": ["x", "y"],
            "mode": range(self.wind_basis.size),
            "cell": range(self.slots),
            "property": PROPERTIES[: self.process({}).size],
        }

    @cached_property
    def grid(self) -> Grid:
        """The storm's grid."""
        axes = (self.storm.y / KM, self.storm.x / KM)
        return Grid(*(np.linspace(axis.min(), axis.max(), axis.size) for axis in axes))

    @cached_property
    def wind_basis(self) -> WindBasis:
        """The modes of the advection field."""
        side = self.grid.sides.max()
        length = self.eddy_length
        length = side / 2 if length is None else checks.positive("eddy_length", length)
        if length < _SHORTEST_EDDY * side:
            raise RainfieldError(
                f"eddy_length={length:g} km needs too many Fourier modes on a grid of {side:g} "
                f"km. Give at least {_SHORTEST_EDDY * side:g} km, or crop the storm."
            )
        share = checks.number("divergent_share", self.divergent_share, 0, 1)
        return WindBasis.over(self.grid.middle, self.grid.sides, length, share)

    @cached_property
    def mean_wind(self) -> np.ndarray:
        """What turns the modes' weights into the wind averaged over the grid."""
        return self.wind_basis.average(self.grid.x, self.grid.y)

    def process(self, values: Mapping[str, Any], xp: Any = np) -> CellProcess:
        """The process with these parameters."""
        interval = hours(self.storm)
        return CellProcess(
            self.grid, self.wind_basis, self.slots, self.elliptical, interval, values, xp
        )

    def summaries(self, process: CellProcess, cells: np.ndarray, wind: np.ndarray) -> Values:
        """The model's deterministics, for cells (..., cell, property) and weights (..., mode)."""
        return {
            "advection": wind,
            "velocity": wind @ self.mean_wind,
            "active_cells": process.active(cells).sum(-1),
        }

    def flipped(self, fields: np.ndarray) -> np.ndarray:
        """Fields (..., y, x) from the storm's order of rows and columns to ascending, or back."""
        down, across = (1 if step > 0 else -1 for step in self.storm.spacing)
        return fields[..., ::down, ::across]

    def rain(self, cells: np.ndarray) -> np.ndarray:
        """The sum of (..., cell, property) on the storm's grid: (..., y, x)."""
        flat = np.asarray(cells, float).reshape(-1, *cells.shape[-2:])
        fields = np.stack([self.grid.paint(one) for one in flat])
        return self.flipped(fields.reshape(*cells.shape[:-2], *self.grid.shape))


def geometry_of(fit: Fitted) -> Geometry:
    """The geometry that a fit was made in."""
    return Geometry.of(fit.storm, fit.settings)


def geometry_in(model: pm.Model) -> Geometry:
    """The geometry that a model was built in."""
    declared = declaration(model)
    return Geometry.of(declared.storm, declared.settings)


def processes_of(geometry: Geometry, draws: xr.Dataset) -> list[CellProcess]:
    """The process of each of a fit's kept draws."""
    return [geometry.process(values) for values in each_draw(draws)]


def gauge_places(storm: Storm) -> tuple[np.ndarray, np.ndarray]:
    """The gauges' x and y, in km."""
    return storm.gauge["station_x"].values / KM, storm.gauge["station_y"].values / KM


def surface_rain(rain: np.ndarray, process: CellProcess) -> np.ndarray:
    """Gaussian cells never end, so rates under the critical one are given as dry."""
    return np.where(rain < process.error.dry, 0.0, rain)
