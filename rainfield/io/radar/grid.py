"""Where the cells are: placing points on a grid, cropping it and coarsening it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj

from rainfield.data.layout import axis_step, nearest_cells
from rainfield.errors import RainfieldError
from rainfield.io.radar.projection import (
    DEGREE,
    beside,
    centred_on,
    plate_carree,
    projected,
    wrapped,
)

type Window = tuple[slice, slice]
"""Rows and columns."""

CELL_SIZE = 1000.0
"""In metres, for data that come without a grid."""

_NEWTON_STEPS = 12
_WORST_STRETCH = 0.1


@dataclass(frozen=True)
class Grid:
    """Cell centres along the two axes."""

    y: np.ndarray
    x: np.ndarray
    kind: str = "metres"
    """'metres'; 'degrees' for latitude and longitude; 'mesh' if only `lonlat` places the cells."""
    crs: pyproj.CRS | None = None
    lonlat: tuple[Any, Any] | None = None
    """The longitude and latitude of each cell, (y, x), if they must stand in for a projection."""
    unit: float = 1.0
    """Metres in a unit of the file's own axes."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def on_earth(self) -> bool:
        """Whether places in degrees can be found on it."""
        return self.crs is not None or self.lonlat is not None

    def same_as(self, other: Grid) -> bool:
        """Whether the two have the same cells, to a hundredth of a cell."""
        return (self.kind, self.crs) == (other.kind, other.crs) and all(
            a.shape == b.shape and np.allclose(a, b, rtol=0, atol=0.01 * np.ptp(a) / a.size)
            for a, b in ((self.y, other.y), (self.x, other.x))
        )

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of places in degrees."""
        if self.kind == "degrees":
            return beside(lon, self.x.mean()), lat
        if self.lonlat is None:
            assert self.crs is not None
            return projected(self.crs, lon, lat)
        row, column = _fractional_index(self.lonlat, lon, lat)
        return self.x[0] + column * axis_step(self.x), self.y[0] + row * axis_step(self.y)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which of these places lie in a cell."""
        return (nearest_cells(self.x, x) >= 0) & (nearest_cells(self.y, y) >= 0)

    def extent(self) -> str:
        """The outermost cell centres, in words."""
        x, y, unit = ("longitude", "latitude", "") if self.kind == "degrees" else ("x", "y", " m")
        ends = [f"{e:.8g}" for a in (self.x, self.y) for e in np.round([a.min(), a.max()], 2)]
        return f"{x} {ends[0]} to {ends[1]}{unit}, {y} {ends[2]} to {ends[3]}{unit}"

    def window(self, box: tuple[float, ...] | None, coarsen: int) -> Window:
        """The cells with centres in the box, less any in the north and east that fill no block."""
        keep_y, keep_x = np.ones(self.y.size, bool), np.ones(self.x.size, bool)
        if box is not None:
            west, south, east, north = self._in_own_units(box)
            keep_y, keep_x = _between(self.y, south, north), _between(self.x, west, east)
            if min(keep_y.sum(), keep_x.sum()) < 2:
                raise RainfieldError(
                    f"--box, read in {'degrees' if in_degrees(box) else 'metres'}, holds fewer "
                    f"than 2 x 2 cells of the grid, which has {self.extent()}. Give "
                    "WEST,SOUTH,EAST,NORTH in degrees or in the grid's metres."
                )
        if min(keep_y.sum(), keep_x.sum()) < 2 * coarsen:
            raise RainfieldError(
                f"--coarsen {coarsen} leaves fewer than 2 x 2 of the {keep_y.sum()} x "
                f"{keep_x.sum()} cells. Take a smaller number or a larger box."
            )
        return _whole_blocks(self.y, keep_y, coarsen), _whole_blocks(self.x, keep_x, coarsen)

    def _in_own_units(self, box: tuple[float, ...]) -> tuple[float, ...]:
        if not in_degrees(box):
            if self.kind == "degrees":
                raise RainfieldError(f"The grid has {self.extent()}. Give --box in degrees.")
            return box
        if self.kind == "degrees":
            turns = 360 * round((self.x.mean() - (box[0] + box[2]) / 2) / 360)
            return box[0] + turns, box[1], box[2] + turns, box[3]
        if not self.on_earth:
            raise RainfieldError(
                "--box looks like degrees, but the radar names no projection. Set --crs, or give "
                f"the box in metres: the grid has {self.extent()}."
            )
        lon, lat = np.meshgrid(np.linspace(box[0], box[2], 21), np.linspace(box[1], box[3], 21))
        x, y = self.locate(lon, lat)
        return x.min(), y.min(), x.max(), y.max()

    def cut(self, window: Window, coarsen: int) -> Grid:
        """The grid of a window's blocks, in metres."""
        y, x = (
            axis[part].reshape(-1, coarsen).mean(1)
            for axis, part in zip((self.y, self.x), window, strict=True)
        )
        if self.kind == "degrees":
            return self._flattened(y, x)
        if self.lonlat is None:
            return replace(self, y=y, x=x)
        lon, lat = (np.asarray(part[window], float) for part in self.lonlat)
        lon = beside(lon, lon[0, 0])
        return replace(self, y=y, x=x, lonlat=(coarsened(lon, coarsen), coarsened(lat, coarsen)))

    def _flattened(self, lat: np.ndarray, lon: np.ndarray) -> Grid:
        lon_0, lat_0 = round(lon.mean(), 6), round(lat.mean(), 6)
        width = np.cos(np.radians(lat_0))
        stretch = np.abs(np.cos(np.radians(lat)) / width - 1).max()
        note = (
            "The longitude-latitude cells are kept as they are; their width in metres is off by "
            f"up to {stretch:.1%} at the northern and southern edges."
        )
        grid = Grid((lat - lat_0) * DEGREE, (lon - lon_0) * DEGREE * width)
        grid = replace(grid, crs=plate_carree(lon_0, lat_0), notes=self.notes, doubts=self.doubts)
        if stretch > _WORST_STRETCH:
            return replace(grid, doubts=(*self.doubts, f"{note} Take a smaller --box."))
        return replace(grid, notes=(*self.notes, note))


def coarsened(values: np.ndarray, size: int) -> np.ndarray:
    """Means of blocks in the last two axes; missing where more than half of a block is."""
    if size == 1:
        return values
    *others, rows, columns = values.shape
    blocks = values.reshape(*others, rows // size, size, columns // size, size)
    seen = np.isfinite(blocks).sum((-3, -1))
    return np.where(2 * seen >= size**2, np.nansum(blocks, (-3, -1)) / np.maximum(seen, 1), np.nan)


def regularised(mesh: Grid) -> tuple[Grid, np.ndarray]:
    """A regular grid as fine as a mesh, and its cells' nearest (row, column) there, or -1."""
    assert mesh.lonlat is not None
    lon, lat = (np.asarray(part, float) for part in mesh.lonlat)
    middle = lon.shape[0] // 2, lon.shape[1] // 2
    crs = centred_on(wrapped(lon[middle]), lat[middle])
    x, y = projected(crs, lon, lat)
    steps = [np.median(np.hypot(np.diff(x, axis=a), np.diff(y, axis=a))) for a in (0, 1)]
    size = float(f"{min(steps):.2g}")
    ys, xs = (size * np.arange(round(v.min() / size), round(v.max() / size) + 1) for v in (y, x))
    wanted = pyproj.Proj(crs)(*np.meshgrid(xs, ys), inverse=True)
    index = np.round(_fractional_index((lon, lat), *wanted))
    inside = ((index >= 0) & (index < np.reshape(lon.shape, (2, 1, 1)))).all(0)
    note = f"The cells are not evenly spaced: each new cell of {size:g} m takes the nearest one."
    return Grid(ys, xs, crs=crs, notes=(note,)), np.where(inside, index, -1).astype(int)


def _fractional_index(lonlat: tuple[Any, Any], lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The (row, column) at which smooth 2-D coordinates take these values, by Newton's method."""
    lons, lats = (np.asarray(part, float) for part in lonlat)
    row, column = (np.full(np.shape(lon), size / 2) for size in lons.shape)
    for _ in range(_NEWTON_STEPS):
        i = np.clip(np.nan_to_num(row), 0, lons.shape[0] - 2).astype(int)
        j = np.clip(np.nan_to_num(column), 0, lons.shape[1] - 2).astype(int)
        a, b, east = (wrapped(v - lons[i, j]) for v in (lons[i + 1, j], lons[i, j + 1], lon))
        c, d, north = (v - lats[i, j] for v in (lats[i + 1, j], lats[i, j + 1], lat))
        row = i + (d * east - b * north) / (a * d - b * c)
        column = j + (a * north - c * east) / (a * d - b * c)
    return np.array([row, column])


def _between(axis: np.ndarray, low: float, high: float) -> np.ndarray:
    slack = 1e-3 * abs(axis_step(axis))
    return (axis >= low - slack) & (axis <= high + slack)


def in_degrees(box: tuple[float, ...]) -> bool:
    """Whether the numbers of a box can be longitudes and latitudes."""
    return bool((np.abs(box) <= [360, 90, 360, 90]).all())


def _whole_blocks(axis: np.ndarray, keep: np.ndarray, size: int) -> slice:
    kept = np.flatnonzero(keep)
    start = int(kept[0]) + (kept.size % size if axis[-1] < axis[0] else 0)
    return slice(start, start + kept.size // size * size)
