"""Polar volumes and sweeps in xradar's layout, and the files that it opens."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some
from rainfield.io.codes import fill_values, masked, with_blanks
from rainfield.io.conventions import credit_of
from rainfield.io.radar.cf import law_of, rain_variable
from rainfield.io.radar.elevations import best_sweep, not_a_map
from rainfield.io.radar.polar import Sweep, gridded
from rainfield.io.radar.source import Beam, Source
from rainfield.io.settings import Settings
from rainfield.io.units import only_of_rain

_NO_RAIN = {"hpl": "a wind lidar's scan", "metek": "a micro rain radar's vertical profile"}
_NEXRAD_PACKING = (0.5, -33.0)
_NEXRAD_CODES = {"_Undetect": 0, "nodata": 1}
"""Below the threshold, and range-folded. xradar unpacks both as if they were echoes."""


def is_sweep(dataset: xr.Dataset) -> bool:
    """Whether the values lie along beams."""
    return "range" in dataset.dims and "azimuth" in dataset.variables


def open_volume(path: Path, name: str, files: ExitStack) -> xr.DataTree | None:
    """The volume, if xradar is installed and knows the format."""
    if find_spec("xradar") is None:
        return None
    from xradar.io import discover_engine

    try:
        engine = discover_engine(path)
    except ValueError:
        return None
    if engine in _NO_RAIN:
        raise not_a_map(name, _NO_RAIN[engine])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about moments and sweeps that are not used here
        return files.enter_context(xr.open_datatree(str(path), engine=engine))


def volume_source(volume: xr.DataTree, name: str, settings: Settings) -> Source:
    """One sweep of a volume, whose nominal time is when the volume began."""
    sweeps = [n.to_dataset() for n in volume.children.values() if is_sweep(n.to_dataset())]
    if not sweeps:
        raise RainfieldError(f"{name} holds no whole sweep. Copy it again, or leave it out.")
    began = min(sweep["time"].min().values for sweep in sweeps)
    level = [sweep for sweep in sweeps if not _is_rhi(sweep)] or sweeps
    # The Doppler half of a split cut may hold velocities alone.
    usable = [sweep for sweep in level if _has_rain(sweep, settings.variable)] or level
    angles = [_angle(sweep) for sweep in usable]
    sweep = usable[best_sweep(angles, [float(s["range"].max()) for s in usable], settings)]
    site = {k: volume[k].variable for k in ("longitude", "latitude") if k in volume.variables}
    source = sweep_source(sweep.assign_coords(site), name, settings)
    assert source.beam is not None
    return replace(
        source,
        times=utc([began]),
        delay=pd.Timedelta(source.times[0] - began),
        credit=credit_of(volume.attrs),
        beam=source.beam._replace(angles=tuple(angles)),
    )


def sweep_source(dataset: xr.Dataset, name: str, settings: Settings) -> Source:
    """A sweep on a grid centred on the radar."""
    if lacking := {"longitude", "latitude", "time", "elevation"} - set(dataset.variables):
        raise RainfieldError(
            f"The sweep in {name} lacks {some(sorted(lacking))}. Open it with xradar."
        )
    if _is_rhi(dataset):
        raise not_a_map(name, "a vertical scan (an RHI)")
    rain = rain_variable(dataset, name, settings.variable)
    if rain.ndim != 2:
        raise RainfieldError(f"{name} holds several sweeps in one array. Give a list of sweeps.")
    fill = fill_values(rain)
    undetect = rain.attrs.get("_Undetect", rain.attrs.get("undetect"))
    packing = rain.encoding.get("scale_factor"), rain.encoding.get("add_offset")
    if packing == _NEXRAD_PACKING and not fill and undetect is None:
        rain = rain.assign_attrs(_NEXRAD_CODES)
        undetect = 0

    def values() -> np.ndarray:
        bins = masked(rain.compute().transpose(..., "range"))
        return with_blanks(bins) if undetect is None or undetect in fill else bins

    kilometres = str(dataset["range"].attrs.get("units", "")).lower().startswith("k")
    ranges = dataset["range"].values.astype(float) * (1e3 if kilometres else 1)
    lon, lat = (float(dataset[key].mean()) for key in ("longitude", "latitude"))
    sweep = Sweep(
        lon, lat, _angle(dataset), dataset["azimuth"].values.astype(float), ranges, values
    )
    grid, read = gridded(sweep, name, settings)
    return Source(
        name,
        str(rain.name),
        grid,
        utc([dataset["time"].min().values]),
        read,
        rain.attrs.get("units"),
        zr=law_of(rain.attrs),
        credit=credit_of(dataset.attrs),
        fill=fill,
        beam=Beam(sweep.angle, ranges.max(), (sweep.angle,)),
    )


def _angle(sweep: xr.Dataset) -> float:
    return float(np.nanmedian(sweep["elevation"].values))


def _is_rhi(sweep: xr.Dataset) -> bool:
    """By its mode, or because the antenna moves more in elevation than in azimuth."""
    mode = str(sweep["sweep_mode"].values).lower() if "sweep_mode" in sweep.variables else ""
    rise, turn = (
        np.ptp(np.nanquantile(angles, [0.1, 0.9]))
        for angles in (sweep["elevation"].values, np.unwrap(np.ravel(sweep["azimuth"]), period=360))
    )
    return "rhi" in mode or "elevation_surveillance" in mode or bool(rise > max(turn, 1))


def _has_rain(sweep: xr.Dataset, chosen: str | None) -> bool:
    fields = [v for key, v in sweep.data_vars.items() if v.ndim == 2 and chosen in (None, key)]
    return any(chosen or only_of_rain(str(field.attrs.get("units"))) for field in fields)
