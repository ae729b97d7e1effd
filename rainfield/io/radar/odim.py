"""ODIM HDF5: composites, images and polar volumes, under one reading of their metadata."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pyproj

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.codes import BLANK, scaled, with_blanks
from rainfield.io.radar.cf import law_of
from rainfield.io.radar.elevations import best_sweep, not_a_map
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.polar import Sweep, gridded
from rainfield.io.radar.projection import in_metres, wrapped
from rainfield.io.radar.source import Beam, Convert, Source
from rainfield.io.settings import Settings
from rainfield.io.units import HOUR

# In order of preference. TH is the reflectivity before clutter is removed.
_UNITS = {"RATE": "mm/h", "ACRR": "mm", "DBZH": "dBZ", "DBZ": "dBZ", "DBZV": "dBZ", "TH": "dBZ"}
_MINUTE = pd.Timedelta(minutes=1)
_LEAST_RANGE = 30_000.0


@dataclass(frozen=True)
class Layer:
    """One array of an ODIM file."""

    group: str
    attrs: dict[str, Any]
    """Those of `what`, `where` and `how`, where a lower level overrides a higher one."""

    @property
    def quantity(self) -> str:
        """ODIM's name for what it holds."""
        return str(self.attrs.get("quantity"))

    @property
    def polar(self) -> bool:
        """Whether it is a sweep."""
        return self.attrs["object"] in ("PVOL", "SCAN", "AZIM")

    @property
    def vertical(self) -> bool:
        """Whether one of its axes is height."""
        kinds = {self.attrs["object"], self.attrs.get("product")}
        return bool(kinds & {"RHI", "ELEV", "XSEC", "VP", "VSP", "HSP"})

    @property
    def credit(self) -> dict[str, str]:
        """The identifiers of whoever made it."""
        return {"source": f"ODIM source {self.attrs['source']}"} if "source" in self.attrs else {}

    def time(self, prefix: str = "") -> np.ndarray:
        """The nominal time, or with a prefix the 'start' or the 'end', as an array of one."""
        return utc([f"{self.attrs[prefix + 'date']}T{self.attrs[prefix + 'time']}"])

    def timing(self) -> tuple[np.ndarray, pd.Timedelta | None, pd.Timedelta | None]:
        """Its time; the period that then ends, if it is a sum or a mean; else any delay."""
        nominal = self.time()
        if not {"startdate", "starttime", "enddate", "endtime"} <= set(self.attrs):
            return nominal, None, None
        end = self.time("end")
        length, delay = (pd.Timedelta((end - time)[0]) for time in (self.time("start"), nominal))
        whole = length.round("min")
        from_start = abs(length - delay) < _MINUTE / 2
        # A rate's start and end mostly say when its sweeps were made.
        mean = self.quantity == "RATE" and length == whole and (from_start or whole >= HOUR)
        if whole >= _MINUTE and (self.quantity == "ACRR" or (mean and whole >= 5 * _MINUTE)):
            return end, whole, None
        return nominal, None, delay if (self.polar or from_start) and abs(delay) < HOUR else None

    def codes(self, name: str) -> tuple[float, ...]:
        """The stored value for 'nodata' or for 'undetect', if it has one."""
        return (float(self.attrs[name]),) if name in self.attrs else ()

    def values(self, path: Path, shape: tuple[int, int], window: Window) -> np.ndarray:
        """`undetect` is dry and `nodata` is missing."""
        with h5py.File(path) as file:
            data = file[self.group]["data"]
            if data.shape != shape:
                raise ValueError("its array does not have the size that it states")
            raw = data[window]
        gain = self.attrs.get("gain", 1.0)
        offset = self.attrs.get("offset", 0.0)
        return scaled(raw, gain, offset, self.codes("nodata"), self.codes("undetect"))


def attributes(group: h5py.Group) -> dict[str, Any]:
    """Those of an HDF5 group, as plain numbers and text where they are single."""
    found = {}
    for key, value in group.attrs.items():
        single = np.asarray(value).item() if np.size(value) == 1 else value
        found[key] = single.decode(errors="replace") if isinstance(single, bytes) else single
    return found


def rain_layers(path: Path, name: str, chosen: str | None) -> list[Layer]:
    """The layers of the chosen quantity, or of the one most like rain; none if it is not ODIM."""
    with h5py.File(path) as file:
        if "what" not in file or "object" not in file["what"].attrs:
            return []
        top = attributes(file) | _inherited(file)
        layers = [
            Layer(data.name, top | _inherited(dataset) | _inherited(data))
            for dataset in _numbered(file, "dataset")
            for data in _numbered(dataset, "data")
        ]
    quantities = list(dict.fromkeys(layer.quantity for layer in layers))
    if chosen is not None and chosen not in quantities:
        raise unknown("--variable", chosen, quantities)
    quantity = chosen or next((q for q in _UNITS if q in quantities), None)
    if quantity is None:
        raise RainfieldError(
            f"{name} holds {some(quantities) or 'nothing'}, and neither rain nor reflectivity. "
            "Choose with --variable and --units."
        )
    return [layer for layer in layers if layer.quantity == quantity]


def odim_source(path: Path, name: str, layers: list[Layer], settings: Settings) -> Source:
    """A composite, an image or one sweep of a volume."""
    maps = [layer for layer in layers if not layer.vertical]
    if not maps:
        raise not_a_map(name, "a vertical scan (an RHI), section or profile")
    beam = None
    if maps[0].polar:
        angles = tuple(float(layer.attrs["elangle"]) for layer in maps)
        reaches = [_ranges(layer.attrs).max() for layer in maps]
        layer = maps[chosen := best_sweep(angles, reaches, settings)]
        beam = Beam(angles[chosen], reaches[chosen], angles)
        grid, read = gridded(_sweep(path, layer), name, settings)
    elif len(maps) > 1:
        raise RainfieldError(
            f"{name} holds {len(maps)} images of {maps[0].quantity}. Give files of one image each."
        )
    else:
        layer = maps[0]
        grid = _grid(layer.attrs, settings)
        read = partial(_image, path, layer, grid)
    time, period, delay = layer.timing()
    return Source(
        name,
        layer.quantity,
        grid,
        time,
        read,
        _UNITS.get(layer.quantity),
        period,
        bool(period),
        law_of(layer.attrs),
        layer.credit,
        fill=layer.codes("nodata"),
        delay=delay,
        beam=beam,
    )


def _image(
    path: Path, layer: Layer, grid: Grid, scans: np.ndarray, window: Window, convert: Convert
) -> np.ndarray:
    values = layer.values(path, (grid.y.size, grid.x.size), window)
    # One radar's image is the square round its range, if the radar is at the map's origin.
    reach = np.ptp(grid.x) / 2
    centre = np.hypot(grid.x.mean(), grid.y.mean())
    if layer.attrs["object"] == "IMAGE" and reach > _LEAST_RANGE and centre < reach / 100:
        distance = np.hypot(grid.y[window[0], None], grid.x[window[1]])
        values[(values == BLANK) & (distance > reach + abs(grid.x[1] - grid.x[0]) / 2)] = np.nan
    return convert(values[None])


def _sweep(path: Path, layer: Layer) -> Sweep:
    attrs = layer.attrs
    azimuth = _azimuths(attrs)
    ranges = _ranges(attrs)

    def values() -> np.ndarray:
        bins = layer.values(path, (azimuth.size, ranges.size), (slice(None), slice(None)))
        return bins if layer.codes("undetect") else with_blanks(bins)

    return Sweep(attrs["lon"], attrs["lat"], attrs["elangle"], azimuth, ranges, values)


def _azimuths(attrs: dict[str, Any]) -> np.ndarray:
    """The middle of each ray: as it was recorded, or else evenly spread from `astart`."""
    rays = int(attrs["nrays"])
    start, stop = (np.ravel(attrs.get(key, [])) for key in ("startazA", "stopazA"))
    if start.size == rays and np.ptp(start) > 0:
        width = wrapped(stop - start) if stop.size == rays else 360 / rays
        return start + width / 2
    first = attrs.get("astart", 0.0)
    sector = 360.0
    if {"startaz", "stopaz"} <= set(attrs) and 5 < (attrs["stopaz"] - attrs["startaz"]) % 360 < 355:
        first = attrs["startaz"]
        sector = (attrs["stopaz"] - attrs["startaz"]) % 360
    return first + (np.arange(rays) + 0.5) * sector / rays


def _ranges(attrs: dict[str, Any]) -> np.ndarray:
    """The middle of each bin, in metres. Before version 2.4, `rstart` is in kilometres."""
    version = tuple(map(int, re.findall(r"\d+", str(attrs.get("Conventions")))[1:]))
    start = attrs.get("rstart", 0.0) * (1 if version >= (2, 4) else 1e3)
    return start + (np.arange(attrs["nbins"]) + 0.5) * attrs["rscale"]


def _numbered(group: h5py.Group, stem: str) -> list[h5py.Group]:
    names = [name for name in group if re.fullmatch(stem + r"\d+", name)]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(stem) :]))]


def _inherited(group: h5py.Group) -> dict[str, Any]:
    parts = [group[part] for part in ("how", "where", "what") if part in group]
    return {key: value for part in parts for key, value in attributes(part).items()}


def _grid(attrs: dict[str, Any], settings: Settings) -> Grid:
    """The first row is the northernmost, and the corners are the outer ones of their cells."""
    crs, unit = in_metres(settings.crs or pyproj.CRS(attrs["projdef"]))
    corners = ("LL", "UR") if "LL_lon" in attrs else ("UL", "LR")
    lon, lat = (np.array([attrs[f"{c}_{part}"] for c in corners]) for part in ("lon", "lat"))
    xs, ys = (lon, lat) if crs.is_geographic else np.round(pyproj.Proj(crs)(lon, lat), 1)
    axes = []
    doubts = set()
    for ends, name in ((ys, "y"), (xs, "x")):
        size = int(attrs[f"{name}size"])
        step = attrs[f"{name}scale"]
        # A projection in kilometres comes with cell sizes in kilometres or in metres.
        step = min(step, step * unit, key=lambda s: abs(s * size - np.ptp(ends)))
        if not abs(step * size - np.ptp(ends)) < 1.5 * step:
            doubts.add("The radar's corners contradict the size of its cells. Check --crs.")
        axes.append(ends.mean() + step * (np.arange(size) - (size - 1) / 2))
    if crs.is_geographic:
        return Grid(axes[0][::-1], axes[1], "degrees", doubts=tuple(doubts))
    return Grid(axes[0][::-1], axes[1], crs=crs, unit=unit, doubts=tuple(doubts))
