"""The German Weather Service's binary composites, read by wradlib."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError
from rainfield.io.files import require
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.projection import proj_string
from rainfield.io.radar.source import Convert, Source
from rainfield.io.settings import Settings
from rainfield.io.units import HOUR

_REFLECTIVITIES = ("RX", "WX", "EX", "WN")
_DEPTHS = "RY RZ YW RW RH RB RL RU RV RQ RS EY EZ EH EB EW SQ SH SF D2 D3 W1 W2 W3 W4".split()  # noqa: SIM905
_CREDIT = {"source": "Deutscher Wetterdienst, RADOLAN"}


def radolan_source(path: Path, name: str, settings: Settings) -> Source:
    """Cells that are flagged as clutter or as out of range are missing."""
    require("wradlib", "RADOLAN files")
    header = _composite(path, values=False)[1]
    product = header["producttype"]
    if product not in (*_REFLECTIVITIES, *_DEPTHS) or header.get("predictiontime"):
        raise RainfieldError(
            f"{name} is the RADOLAN product {product}, and holds a forecast or classes instead of "
            "measured rain. Give RY, YW, RW or the like."
        )

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        stored, flags = _composite(path, values=True)
        values = stored / 2 - 32.5 if product in _REFLECTIVITIES else stored.astype(float)
        for flag in ("nodatamask", "cluttermask"):
            values.flat[flags[flag]] = np.nan
        return convert(values[None, *window])

    grid = _grid(header["nrow"], header["ncol"], header.get("formatversion", 3) >= 5, settings.crs)
    time = utc([header["datetime"]])
    period = pd.Timedelta(seconds=header["intervalseconds"])
    if product in _REFLECTIVITIES:
        return Source(name, product, grid, time, read, "dBZ", credit=_CREDIT)
    # An hourly sum ends at its time. A five-minute one is a single scan, which may begin then.
    return Source(name, product, grid, time, read, "mm", period, period >= HOUR, credit=_CREDIT)


def _composite(path: Path, *, values: bool) -> tuple[Any, dict[str, Any]]:
    from wradlib.io import read_radolan_composite

    with path.open("rb") as file:
        return read_radolan_composite(file, loaddata=values)


@lru_cache(maxsize=8)
def _grid(rows: int, columns: int, ellipsoid: bool, chosen: pyproj.CRS | None) -> Grid:
    """From format version 5 on, the projection is on WGS 84 instead of a sphere."""
    from wradlib import georef

    crs = georef.create_crs(f"dwd-radolan-{'wgs84' if ellipsoid else 'sphere'}")
    x, y = georef.get_radolan_coordinates(rows, columns, crs=crs, mode="center")
    return Grid(y[:rows], x[:columns], crs=chosen or pyproj.CRS(proj_string(crs)))
