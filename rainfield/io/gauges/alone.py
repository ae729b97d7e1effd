"""The grid and the clock of a storm that has gauges and no radar."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.radar.clock import selected
from rainfield.io.radar.grid import CELL_SIZE, Grid, in_degrees
from rainfield.io.radar.projection import centred_on, in_metres, projected
from rainfield.io.radar.scans import check_size
from rainfield.io.radar.source import Scans
from rainfield.io.remarks import span
from rainfield.io.settings import Settings

_FOR_RADAR = ("variable", "units", "zr", "max_rate", "grid_units", "elevation_angle", "radar_label")
_MOST_CELLS = 1e9


def empty_scans(settings: Settings) -> Scans:
    """No scans yet, on square cells that cover the box."""
    if idle := [k for k in _FOR_RADAR if getattr(settings, k) is not None]:
        flag = idle[0].replace("_", "-")
        raise RainfieldError(f"--{flag} is about the radar, and there is none. Leave it out.")
    if settings.box is None:
        raise RainfieldError(
            "No radar was given. Give its files; or for a storm of gauges alone, set the grid with "
            "--box WEST,SOUTH,EAST,NORTH and --cell-size."
        )
    west, south, east, north = settings.box
    crs = in_metres(settings.crs)[0] if settings.crs and not settings.crs.is_geographic else None
    x, y = np.meshgrid(np.linspace(west, east, 21), np.linspace(south, north, 21))
    if in_degrees(settings.box):
        crs = crs or centred_on((west + east) / 2, (south + north) / 2)
        x, y = projected(crs, x, y)
    size = (settings.cell_size or CELL_SIZE) * settings.coarsen
    rows, columns = (np.ceil(np.ptp(edges) / size - 1e-6) for edges in (y, x))
    if not (min(rows, columns) >= 2 and rows * columns < _MOST_CELLS):
        raise RainfieldError(
            f"--box holds {rows:.0f} x {columns:.0f} cells of {size:g} m. Check the box, and give "
            "a --cell-size in metres that makes from two to a few thousand along each side."
        )
    ys, xs = (
        (edges.min() + edges.max()) / 2 + size * (np.arange(cells) - (cells - 1) / 2)
        for edges, cells in ((y, rows), (x, columns))
    )
    rates = np.empty((0, ys.size, xs.size), np.float32)
    times = np.empty(0, "M8[ns]")
    return Scans(rates, times, None, Grid(ys, xs, crs=crs), "", None, {})


def on_gauges_clock(
    scans: Scans, readings: pd.DataFrame, step: int, phase: int, settings: Settings
) -> Scans:
    """A missing scan for each of the gauges' intervals, or for each --interval."""
    interval = settings.interval or pd.Timedelta(seconds=step)
    if not interval:
        raise RainfieldError("Tips do not say what intervals to sum them over. Set --interval.")
    length = round(interval.total_seconds())
    read = readings[readings["depth"].notna()]
    if read.empty:
        raise RainfieldError("No gauge has a depth in the period. Give more readings.")
    # Tips count in any interval that they touch, and other readings only in those that they fill.
    begin = read["start"].min()
    end = read["end"].max()
    first, last = (begin + length, end) if step else (begin + 1, end + length - 1)
    ticks = np.arange(-((phase - first) // length), (last - phase) // length + 1)
    if not ticks.size:
        raise RainfieldError(
            f"The readings fill no interval of {span(interval)}. Check --interval."
        )
    times = (ticks * length + phase).astype("M8[s]").astype("M8[ns]")
    times = times[selected(times, times, settings)]
    check_size(times.size, scans.grid)
    rates = np.full((times.size, *scans.rates.shape[1:]), np.nan, np.float32)
    return replace(scans, rates=rates, times=times, interval=interval)
