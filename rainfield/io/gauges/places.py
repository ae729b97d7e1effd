"""Putting gauges on the radar's grid."""

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.gauges.network import POSITIONS
from rainfield.io.radar.grid import Grid
from rainfield.io.remarks import unit_name, warn

_SWAPPED = "look swapped: they lie on the grid only the other way round, and were read so."


def placed(stations: pd.DataFrame, grid: Grid, notes: list[str]) -> pd.DataFrame:
    """Each station's `x` and `y` in metres, NaN if unknown, and whether it is `inside`."""
    lon, lat, x, y = _columns(stations)
    in_degrees = np.isfinite(lon + lat)
    on_axes = np.isfinite(x + y)
    if not (in_degrees | on_axes).any():
        raise RainfieldError(
            f"No gauge has a position ({some(stations.index)}). Add the columns lon and lat, or x "
            "and y, or give --stations a table with those and the same ids. If a file is of one "
            "gauge, name its rain with --column rain=NAME."
        )
    if not grid.on_earth and not on_axes.any():
        raise RainfieldError(
            "The gauges are placed in degrees, but the radar names no projection. Set it with "
            "--crs, or give the gauges' x and y."
        )
    place = positions(stations, grid, notes, "gauges")
    table = pd.DataFrame(
        {"x": place[0], "y": place[1], "inside": grid.holds(*place)}, stations.index
    )
    if not table["inside"].any():
        first = int(np.argmax(~np.isnan(place[0])))
        raise RainfieldError(
            f"No gauge lies on the grid, which has {grid.extent()}; {stations.index[first]!r} is "
            f"at x {place[0, first]:.8g}, y {place[1, first]:.8g}. Check the positions, --box and "
            "--crs."
        )
    if (lost := stations.index[table["x"].isna()]).size:
        warn(f"Dropped for want of a position: {some(lost)}. Check the ids and the positions.")
    return table


def positions(table: pd.DataFrame, grid: Grid, notes: list[str], things: str) -> np.ndarray:
    """The x and y in metres of each row, NaN if unknown. Messages call the rows `things`."""
    lon, lat, x, y = _columns(table)
    unsure = table.reindex(columns=["metres"])["metres"].isna().to_numpy()
    in_degrees = np.isfinite(lon + lat) & grid.on_earth
    place = np.full((2, len(table)), np.nan)
    if in_degrees.any():
        place[:, in_degrees] = _from_degrees(
            lon[in_degrees], lat[in_degrees], table.index[in_degrees], grid, things
        )
    if (rest := np.isfinite(x + y) & ~in_degrees).any():
        place[:, rest] = _from_axes(
            x[rest], y[rest], table.index[rest], unsure[rest].all(), grid, notes, things
        )
    return place


def _columns(table: pd.DataFrame) -> np.ndarray:
    return table.reindex(columns=POSITIONS).to_numpy(float).T


def _from_degrees(
    lon: np.ndarray, lat: np.ndarray, ids: pd.Index, grid: Grid, things: str
) -> np.ndarray:
    given = np.array(grid.locate(lon, lat))
    swapped = np.array(grid.locate(lat, lon))
    inside = grid.holds(*given)
    otherwise = grid.holds(*swapped)
    if otherwise.any() and not inside.any():
        warn(f"The {things}' latitude and longitude {_SWAPPED}")
        return swapped
    if (odd := otherwise & ~inside).any():
        warn(
            f"Latitude and longitude may be swapped for {some(ids[odd])}, which would then lie on "
            "the grid. They cannot be used as they are; check the table."
        )
    return np.nan_to_num(given, nan=np.inf, posinf=np.inf, neginf=-np.inf)


def _from_axes(
    x: np.ndarray,
    y: np.ndarray,
    ids: pd.Index,
    unsure: bool,
    grid: Grid,
    notes: list[str],
    things: str,
) -> np.ndarray:
    given = np.array([x, y])
    if not unsure:
        return given
    angles = grid.on_earth and (np.abs(given) <= [[360], [90]]).all()
    if angles and grid.holds(*grid.locate(x, y)).any():
        warn(
            f"The {things}' x and y fit the grid as degrees, and were read so. Call them lon, lat."
        )
        return _from_degrees(x, y, ids, grid, things)
    unit = grid.unit if grid.unit != 1 else 1e3
    as_metres = grid.holds(x, y).sum()
    as_unit = grid.holds(x * unit, y * unit).sum()
    # Round a radar at the origin, kilometres read as metres are on the grid too, but in one spot.
    huddled = np.ptp(given, axis=1).any() and np.abs(given).max() < abs(grid.x[1] - grid.x[0]) / 2
    assumed = f"The {things}' x and y state no units, and were taken to be in {unit_name(unit)}"
    if as_unit and unit == grid.unit and (as_unit >= as_metres or huddled):
        notes.append(f"{assumed}, as the radar's axes are.")
        return given * unit
    if as_unit and (not as_metres or huddled):
        warn(f"{assumed}, which fits the grid. Call them x_km or x_m to be sure.")
        return given * unit
    if not as_metres and grid.holds(y, x).any():
        warn(f"The {things}' x and y {_SWAPPED}")
        return given[::-1]
    return given
