"""A polar sweep averaged onto a grid, as in section 6 of Johnson et al."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rainfield.errors import RainfieldError
from rainfield.io.files import require
from rainfield.io.radar.elevations import not_a_map
from rainfield.io.radar.grid import CELL_SIZE, Grid, Window
from rainfield.io.radar.projection import centred_on
from rainfield.io.radar.source import Convert, Read
from rainfield.io.settings import Settings


@dataclass(frozen=True)
class Sweep:
    """Where the bins are, in degrees and metres, and how to read them as (ray, bin)."""

    lon: float
    lat: float
    angle: float
    azimuth: np.ndarray
    ranges: np.ndarray
    values: Callable[[], np.ndarray]


def gridded(sweep: Sweep, name: str, settings: Settings) -> tuple[Grid, Read]:
    """A grid centred on the radar, and how to read the sweep onto it.

    A cell's rate is the mean rate of the bins whose centres it holds. Far out, where a cell may
    fall between the centres of two beams, it takes the bin that covers it.
    """
    require("xradar", "Polar sweeps")
    from xradar.georeference import antenna_to_cartesian

    # Old NEXRAD volumes do not hold the site, and xradar then gives zeros.
    placed = abs(sweep.lat) <= 90 and abs(sweep.lon) <= 360 and (sweep.lon, sweep.lat) != (0, 0)
    if not placed and settings.crs is None:
        raise RainfieldError(
            f"{name} does not say where the radar stands. Set --crs to a map that is centred on "
            'it, as "+proj=aeqd +lon_0=-97.278 +lat_0=35.333".'
        )
    if np.unique(sweep.azimuth).size < 2:
        raise not_a_map(name, "a single beam")
    size = settings.cell_size or CELL_SIZE
    aimed = np.isfinite(sweep.azimuth)
    azimuth = np.radians(sweep.azimuth[aimed])
    ground = np.asarray(antenna_to_cartesian(sweep.ranges, 0.0, sweep.angle)[1])
    half = int(np.ceil(sweep.ranges.max() / size))
    axis = size * (np.arange(-half, half) + 0.5)

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        rates = convert(sweep.values()[aimed])
        return _averaged(rates, azimuth, ground, axis[window[0]], axis[window[1]])[None]

    note = f"The sweep at {sweep.angle:.1f} degrees is averaged onto cells of {size:g} m."
    crs = centred_on(sweep.lon, sweep.lat) if placed else settings.crs
    return Grid(axis, axis, crs=crs, notes=(note,)), read


def _averaged(
    rates: np.ndarray, azimuth: np.ndarray, ground: np.ndarray, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    size = x[1] - x[0]
    row = np.floor((np.outer(np.cos(azimuth), ground) - y[0]) / size + 0.5)
    column = np.floor((np.outer(np.sin(azimuth), ground) - x[0]) / size + 0.5)
    inside = (row >= 0) & (row < y.size) & (column >= 0) & (column < x.size)
    cell = (row * x.size + column)[inside].astype(int)
    values = rates[inside]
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
