"""From a storm's grid and a model's settings to the rain cells' process, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.shapes import Grid
from rainfield.numerics.rain_cells.wind import WindBasis

KM = 1000.0
"""Storms are in metres, and cells in km."""
_SHORTEST_EDDY = 1 / 20


@dataclass(frozen=True)
class Geometry:
    """The geometry of a rain-cell model. Cells live on ascending axes, whatever the storm's are."""

    storm: Storm
    settings: Mapping[str, Any]

    @cached_property
    def grid(self) -> Grid:
        """The storm's grid."""
        axes = (self.storm.y / KM, self.storm.x / KM)
        return Grid(*(np.linspace(axis.min(), axis.max(), axis.size) for axis in axes))

    @cached_property
    def wind_basis(self) -> WindBasis:
        """The modes of the advection field."""
        side = self.grid.sides.max()
        length = self.settings["eddy_length"]
        length = side / 2 if length is None else checks.positive("eddy_length", length)
        if length < _SHORTEST_EDDY * side:
            raise RainfieldError(
                f"eddy_length={length:g} km needs too many Fourier modes on a grid of {side:g} "
                f"km. Give at least {_SHORTEST_EDDY * side:g} km, or crop the storm."
            )
        share = checks.number("divergent_share", self.settings["divergent_share"], 0, 1)
        return WindBasis.over(self.grid.middle, self.grid.sides, length, share)

    @cached_property
    def mean_wind(self) -> np.ndarray:
        """What turns the modes' weights into the wind averaged over the grid."""
        return self.wind_basis.average(self.grid.x, self.grid.y)

    def process(self, values: Mapping[str, Any], xp: Any = np) -> CellProcess:
        """The process with these parameters."""
        slots = checks.whole("cells", self.settings["cells"], 1)
        elliptical = checks.flag("elliptical", self.settings["elliptical"])
        return CellProcess(
            self.grid, self.wind_basis, slots, elliptical, hours(self.storm), values, xp
        )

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
    return Geometry(fit.storm, fit.settings)


def processes_of(geometry: Geometry, draws: xr.Dataset) -> list[CellProcess]:
    """The process of each of a fit's kept draws."""
    return [geometry.process(values) for values in each_draw(draws)]


def at_ground(rain: np.ndarray, process: CellProcess) -> np.ndarray:
    """Gaussian cells never end, so rates under the critical one are given as dry."""
    return np.where(rain < process.error.dry, 0.0, rain)
