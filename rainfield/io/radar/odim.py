"""ODIM HDF5: its metadata, and its Cartesian images and composites."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pyproj

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.conventions import DRY
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.projection import in_metres
from rainfield.io.radar.source import Convert, Source
from rainfield.io.settings import Settings

# In order of preference. TH is the reflectivity before clutter is removed.
_UNITS = {"RATE": "mm/h", "ACRR": "mm", "DBZH": "dBZ", "DBZ": "dBZ", "DBZV": "dBZ", "TH": "dBZ"}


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
        return self.attrs["object"] in ("PVOL", "SCAN")

    @property
    def credit(self) -> dict[str, str]:
        """The identifiers of whoever made it."""
        return {"source": f"ODIM source {self.attrs['source']}"} if "source" in self.attrs else {}

    def time(self, prefix: str = "") -> np.ndarray:
        """The nominal time, or with a prefix the 'start' or the 'end', as an array of one."""
        return utc([f"{self.attrs[prefix + 'date']}T{self.attrs[prefix + 'time']}"])


def rain_layers(path: Path, chosen: str | None) -> list[Layer]:
    """The layers of the chosen quantity, or of the one most like rain; none if it is not ODIM."""
    with h5py.File(path) as file:
        if "what" not in file or "object" not in file["what"].attrs:
            return []
        top = _attributes(file)
        layers = [
            Layer(data.name, top | _attributes(dataset) | _attributes(data))
            for dataset in _numbered(file, "dataset")
            for data in _numbered(dataset, "data")
        ]
    quantities = list(dict.fromkeys(layer.quantity for layer in layers))
    if chosen is not None and chosen not in quantities:
        raise unknown("--variable", chosen, quantities)
    quantity = chosen or next((q for q in _UNITS if q in quantities), None)
    if quantity is None:
        raise RainfieldError(
            f"{path} holds {some(quantities) or 'nothing'}, and neither rain nor reflectivity. "
            "Choose with --variable and --units."
        )
    return [layer for layer in layers if layer.quantity == quantity]


def odim_source(path: Path, layers: list[Layer], settings: Settings) -> Source:
    """A composite or image. `undetect` is dry and `nodata` is missing."""
    layer, attrs = layers[0], layers[0].attrs
    if len(layers) > 1:
        raise RainfieldError(
            f"{path} holds {len(layers)} images of {layer.quantity}. Give files of one image each."
        )

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        with h5py.File(path) as file:
            data = file[layer.group]["data"]
            if data.shape != (attrs["ysize"], attrs["xsize"]):
                raise ValueError("the image does not have the size that it states")
            raw = data[window]
        values = raw.astype(float) * attrs.get("gain", 1.0) + attrs.get("offset", 0.0)
        for code, meaning in (("undetect", DRY), ("nodata", np.nan)):
            if code in attrs:
                values[raw == attrs[code]] = meaning
        return convert(values[None])

    time, period = layer.time(), None
    if {"starttime", "endtime"} <= set(attrs) and layer.quantity == "ACRR":
        length = pd.Timedelta((layer.time("end") - layer.time("start"))[0]).round("min")
        time, period = (layer.time("end"), length) if length else (time, None)
    law = (float(attrs["zr_a"]), float(attrs["zr_b"])) if {"zr_a", "zr_b"} <= set(attrs) else None
    grid, units = _grid(attrs, settings), _UNITS.get(layer.quantity)
    return Source(
        str(path), layer.quantity, grid, time, read, units, period, bool(period), law, layer.credit
    )


def _numbered(group: h5py.Group, stem: str) -> list[h5py.Group]:
    names = [name for name in group if re.fullmatch(stem + r"\d+", name)]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(stem) :]))]


def _attributes(group: h5py.Group) -> dict[str, Any]:
    found = {}
    for part in ("how", "where", "what"):
        for key, value in group[part].attrs.items() if part in group else ():
            single = np.asarray(value).item() if np.size(value) == 1 else value
            found[key] = single.decode(errors="replace") if isinstance(single, bytes) else single
    return found


def _grid(attrs: dict[str, Any], settings: Settings) -> Grid:
    """The first row is the northernmost, and the corners are the outer ones of their cells."""
    crs, unit = in_metres(settings.crs or pyproj.CRS(attrs["projdef"]))
    corners = ("LL", "UR") if "LL_lon" in attrs else ("UL", "LR")
    lon, lat = (np.array([attrs[f"{c}_{part}"] for c in corners]) for part in ("lon", "lat"))
    xs, ys = (lon, lat) if crs.is_geographic else np.round(pyproj.Proj(crs)(lon, lat), 1)
    axes, doubts = [], set()
    for ends, name in ((ys, "y"), (xs, "x")):
        size, step = int(attrs[f"{name}size"]), attrs[f"{name}scale"]
        # A projection in kilometres comes with cell sizes in kilometres or in metres.
        step = min(step, step * unit, key=lambda s: abs(s * size - np.ptp(ends)))
        if not abs(step * size - np.ptp(ends)) < 1.5 * step:
            doubts.add("The radar's corners contradict the size of its cells. Check --crs.")
        axes.append(ends.mean() + step * (np.arange(size) - (size - 1) / 2))
    if crs.is_geographic:
        return Grid(axes[0][::-1], axes[1], "degrees", doubts=tuple(doubts))
    return Grid(axes[0][::-1], axes[1], crs=crs, unit=unit, doubts=tuple(doubts))
