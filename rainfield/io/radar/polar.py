"""Polar sweeps, read by xradar and averaged onto a grid as in section 6 of Johnson et al."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some
from rainfield.io.conventions import credit_of, masked
from rainfield.io.files import require
from rainfield.io.radar.cf import rain_variable
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.odim import Layer
from rainfield.io.radar.projection import centred_on
from rainfield.io.radar.source import Convert, Source
from rainfield.io.settings import Settings

_CELL_SIZE = 1000.0
_ANGLE_SLACK = 0.25


def is_sweep(dataset: xr.Dataset) -> bool:
    """Whether the values lie along beams."""
    return "range" in dataset.dims and "azimuth" in dataset.variables


def open_odim_sweep(
    path: Path, layers: list[Layer], settings: Settings
) -> tuple[xr.Dataset, Source]:
    """One sweep of an ODIM volume, at the volume's nominal time, and the dataset to close."""
    require("xradar", "Polar sweeps")
    layer = layers[_chosen([layer.attrs["elangle"] for layer in layers], str(path), settings)]
    number = int(layer.group.split("/")[1].removeprefix("dataset")) - 1
    sweep = xr.open_dataset(path, engine="odim", group=f"sweep_{number}", cache=False)
    source = sweep_source(sweep, str(path), replace(settings, variable=layer.quantity))
    return sweep, replace(source, times=layer.time(), credit=layer.credit)


def volume_source(volume: xr.DataTree, name: str, settings: Settings) -> Source:
    """One sweep of a volume in xradar's layout, at the time when the volume began."""
    sweeps = [n.to_dataset() for n in volume.children.values() if is_sweep(n.to_dataset())]
    sweep = sweeps[_chosen([_angle(sweep) for sweep in sweeps], name, settings)]
    site = {
        key: volume[key].variable for key in ("longitude", "latitude") if key in volume.variables
    }
    source = sweep_source(sweep.assign_coords(site), name, settings)
    began = min(sweep["time"].min().values for sweep in sweeps)
    return replace(source, times=utc([began]), credit=credit_of(volume.attrs))


def sweep_source(sweep: xr.Dataset, name: str, settings: Settings) -> Source:
    """A sweep on a grid centred on the radar.

    A cell's rate is the mean rate of the bins whose centres it holds. Far out, where a cell may
    fall between the centres of two beams, it takes the bin that covers it.
    """
    require("xradar", "Polar sweeps")
    from xradar.georeference import antenna_to_cartesian

    if lacking := {"longitude", "latitude", "time", "elevation"} - set(sweep.variables):
        raise RainfieldError(
            f"The sweep in {name} lacks {some(sorted(lacking))}. Open it with xradar."
        )
    rain = rain_variable(sweep, name, settings.variable)
    if rain.ndim != 2:
        raise RainfieldError(f"{name} holds several sweeps in one array. Give a list of sweeps.")
    size, angle = settings.cell_size or _CELL_SIZE, _angle(sweep)
    azimuth = np.radians(sweep["azimuth"].values.astype(float))
    ground = np.asarray(antenna_to_cartesian(sweep["range"].values.astype(float), 0.0, angle)[1])
    half = int(np.ceil(float(sweep["range"].max()) / size))
    axis = size * (np.arange(-half, half) + 0.5)

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        rates = convert(masked(rain.compute().transpose(..., "range")))
        return _averaged(rates, azimuth, ground, axis[window[0]], axis[window[1]])[None]

    crs = centred_on(float(sweep["longitude"].mean()), float(sweep["latitude"].mean()))
    note = f"The sweep at {angle:.1f} degrees is averaged onto cells of {size:g} m."
    grid, time = Grid(axis, axis, crs=crs, notes=(note,)), utc([sweep["time"].min().values])
    units = rain.attrs.get("units")
    return Source(name, str(rain.name), grid, time, read, units, credit=credit_of(sweep.attrs))


def _angle(sweep: xr.Dataset) -> float:
    return float(np.nanmedian(sweep["elevation"].values))


def _chosen(angles: Sequence[float], name: str, settings: Settings) -> int:
    if settings.elevation_angle is None:
        return int(np.argmin(angles))
    apart = np.abs(np.array(angles) - settings.elevation_angle)
    if apart.min() > _ANGLE_SLACK:
        raise RainfieldError(
            f"{name} has no sweep at {settings.elevation_angle:g} degrees. Set --elevation-angle "
            f"to one of {', '.join(f'{angle:.1f}' for angle in sorted(angles))}."
        )
    return int(apart.argmin())


def _averaged(
    rates: np.ndarray, azimuth: np.ndarray, ground: np.ndarray, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    size = x[1] - x[0]
    row = np.floor((np.outer(np.cos(azimuth), ground) - y[0]) / size + 0.5)
    column = np.floor((np.outer(np.sin(azimuth), ground) - x[0]) / size + 0.5)
    inside = (row >= 0) & (row < y.size) & (column >= 0) & (column < x.size)
    cell, values = (row * x.size + column)[inside].astype(int), rates[inside]
    bins, seen, total = (
        np.bincount(cell, weights, y.size * x.size).reshape(y.size, x.size)
        for weights in (None, np.isfinite(values), np.nan_to_num(values))
    )
    means = np.where(seen > 0, total / np.maximum(seen, 1), np.nan)

    rows, columns = np.nonzero(bins == 0)
    order = np.argsort(azimuth % (2 * np.pi))
    circle = np.concatenate([azimuth[order] % (2 * np.pi) + 2 * np.pi * k for k in (-1, 0, 1)])
    beam, on_beam = _nearest(circle, np.arctan2(x[columns], y[rows]), 0.75)
    gate, in_range = _nearest(ground, np.hypot(x[columns], y[rows]), 0.51)
    covering = rates[order[beam % order.size], gate]
    means[rows, columns] = np.where(on_beam & in_range, covering, np.nan)
    return means


def _nearest(axis: np.ndarray, places: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The nearest index on an ascending axis, and whether it is within `reach` usual steps."""
    index = np.searchsorted((axis[1:] + axis[:-1]) / 2, places)
    return index, np.abs(axis[index] - places) <= reach * np.median(np.diff(axis))
