"""Named points, from a table such as the gauges' stations come in."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.conventions import is_dataset
from rainfield.io.gauges.columns import Roles
from rainfield.io.gauges.network import POSITIONS
from rainfield.io.gauges.places import positions
from rainfield.io.gauges.sheets import Sheet, read_sheets
from rainfield.io.gauges.tabular import read_stations
from rainfield.io.radar.grid import Grid
from rainfield.io.remarks import warn
from rainfield.io.settings import Settings

type Points = str | os.PathLike[str] | pd.DataFrame | Mapping[str, tuple[float, float]]
"""A table of names with x and y or longitude and latitude, or (x, y) in metres by name."""

_COLUMNS = "the columns name, x and y in metres, or name, longitude and latitude"


def read_points(points: Points, grid: Grid) -> pd.DataFrame:
    """`x` and `y` in the grid's metres, by name. Every point must lie on the grid."""
    sheet = _sheet(points)
    table = read_stations(sheet, Settings())
    if not grid.on_earth and not {"x", "y"} <= set(table):
        raise RainfieldError(
            f"The points in {sheet.name} are in degrees, but the storm names no projection. Give "
            "their x and y in the storm's metres, or make the storm with `rainfield prepare --crs`."
        )
    column = sheet.roles["station" if "station" in sheet.roles else "name"]
    names = set(sheet.texts(column.position)) - {"", column.text, *table.index}
    if skipped := sorted(name for name in names if not name.startswith("#")):
        warn(
            f"In {sheet.name}, the rows of {some(map(repr, skipped))} were taken for remarks and "
            "skipped. If they are points, give them a position, and a name that is not a total's."
        )
    x, y = positions(table, grid, [], "points")
    if (unplaced := np.isnan(x) | np.isnan(y)).any():
        raise RainfieldError(
            f"In {sheet.name}, {some(table.index[unplaced])} has no position. Fill it in, or "
            "remove the row."
        )
    if (outside := ~grid.holds(x, y)).any():
        where = (f"{table.index[i]} (x {x[i]:.8g}, y {y[i]:.8g})" for i in np.flatnonzero(outside))
        raise RainfieldError(
            f"Points of {sheet.name} lie outside the grid, which has {grid.extent()}: "
            f"{some(where)}. Correct their positions, or remove them."
        )
    return pd.DataFrame({"x": x, "y": y}, table.index)


def _sheet(points: Any) -> Sheet:
    """The first table with positions. Without a column of names, its first other column serves."""
    if isinstance(points, Mapping) and all(np.shape(place) == (2,) for place in points.values()):
        rows = [(name, *place) for name, place in points.items()]
        points = pd.DataFrame(rows, columns=["name", "x (m)", "y (m)"])
    if isinstance(points, str | os.PathLike):
        points = Path(points)
    if not isinstance(points, Path | pd.DataFrame) or (
        isinstance(points, Path) and is_dataset(points)
    ):
        raise RainfieldError(
            f"Cannot read points from {points if isinstance(points, Path) else 'that'}. Give a CSV "
            f"or .xlsx file, or a DataFrame, with {_COLUMNS}."
        )
    sheets = read_sheets(points, Settings())
    sheet = next((sheet for sheet in sheets if sheet.roles.has_positions), sheets[0])
    placing = {heading.position for role in POSITIONS for heading in sheet.roles.all(role)}
    others = [name for at, name in enumerate(sheet.header) if name and at not in placing]
    if not sheet.roles.has_positions or not others:
        raise RainfieldError(
            f"{sheet.name} needs {_COLUMNS}, but has {some(filter(None, sheet.header), 12)}."
        )
    if "station" in sheet.roles or "name" in sheet.roles:
        return sheet
    return replace(sheet, roles=Roles(sheet.header, {"name": others[0]}, sheet.name))
