"""Long and wide gauge tables, and station tables."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.covariates import in_standard_units
from rainfield.io.gauges import network
from rainfield.io.gauges.columns import Heading, Roles, candidates, heading, without_brackets
from rainfield.io.gauges.network import FIXED, WEATHER, Network
from rainfield.io.gauges.numbers import is_blank, numbers
from rainfield.io.gauges.sheets import Sheet, tidy
from rainfield.io.gauges.times import MARGIN, Clock, Period, read_clock, time_columns, to_utc
from rainfield.io.remarks import moment
from rainfield.io.settings import Settings
from rainfield.io.units import NEGATIVE_CODES, is_among, parse_units

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|max|min|count)\b.*")


def has_readings(sheet: Sheet) -> bool:
    """Whether this is a table of readings, and not one of stations or of something else."""
    roles = sheet.roles
    return bool(time_columns(sheet)) and ("rain" in roles or not roles.has_positions)


def read_readings(sheet: Sheet, period: Period, settings: Settings) -> Network:
    """The readings within two days of `period`, from a long table or a wide one."""
    sheet = _with_units_row(sheet, settings)
    if not (columns := time_columns(sheet)):
        raise _lacking(sheet, "time")
    clock = read_clock(sheet, columns, period, settings)
    undated = np.isnat(clock.shown)
    labelled = _rows_without_times(sheet, undated, clock)
    if undated.all():
        raise RainfieldError(f"{sheet.name} has a header but no readings. Export it again.")
    near = (clock.shown >= period[0] - MARGIN) & (clock.shown <= period[1] + MARGIN)
    if not near.any():
        first, last = clock.shown[~undated].min(), clock.shown[~undated].max()
        raise RainfieldError(
            f"The readings in {sheet.name} run from {moment(first)} to {moment(last)}, far from "
            "the radar's scans. Give the same period, or check --date-order."
        )
    kept = sheet.rows(near)
    clock = replace(clock, shown=clock.shown[near], ahead=clock.ahead[near])
    label = settings.gauge_label or ("start" if "start" in clock.heading.name else "end")
    roles = sheet.roles
    others = [p for p, name in enumerate(sheet.header) if p not in clock.used and _is_gauge(name)]
    long = "station" in roles or "name" in roles or roles.has_positions
    if not others or (long and "rain" not in roles):
        raise _lacking(sheet, "rain")
    if long:
        dated = sheet.rows(~undated)
        ids = _ids(dated)
        stations = _stations(dated, ids, FIXED, settings)
        gauges, rain = ids[near[~undated]], [roles["rain"]]
        parts: list[dict[str, Any]] = [{"station": gauges, **_quantities(kept, WEATHER, settings)}]
    else:
        rain = [_gauge_heading(sheet, position) for position in others]
        stations = _wide_stations(sheet, rain, labelled, settings)
        gauges, parts = np.zeros(near.sum()), [{"station": column.name} for column in rain]
    times, zone = to_utc(kept, clock, gauges, settings)
    frames, spelt = [], []
    for column, part in zip(rain, parts, strict=True):
        units = network.gauge_units(column, sheet.name, settings)
        values = network.without_codes(numbers(kept, column.position), settings)
        if (values < 0).any():
            problem = (
                "is negative rain. Correct it, or name the code for no reading with --missing."
            )
            raise kept.fault(column.position, values < 0, problem)
        spelt.append(units.text)
        amounts = network.rain_columns(values, units, starts=label == "start")
        frames.append(pd.DataFrame({**part, "time": times, **amounts}))
    what = rain[0].text if long else "a column for each gauge,"
    meaning = f"{what} in {', '.join(dict.fromkeys(spelt))}; times {zone}"
    meaning += f", each the {label} of its interval"
    return Network(
        network.with_wind_components(pd.concat(frames, ignore_index=True)), stations, meaning
    )


def read_stations(sheet: Sheet, settings: Settings) -> pd.DataFrame:
    """A station table, by id."""
    if "station" not in sheet.roles and "name" not in sheet.roles:
        raise _lacking(sheet, "station")
    sheet = _with_units_row(sheet, settings)
    rows = [[tidy(cell) for cell in row] for row in sheet.cells.to_numpy()]
    sheet = sheet.rows(np.array([not _is_remark(row, sheet.header) for row in rows], bool))
    if sheet.cells.empty:
        raise RainfieldError(f"{sheet.name} has a header but no stations. Export it again.")
    ids = _ids(sheet)
    table = _stations(sheet, ids, (*FIXED, *WEATHER), settings)
    if len(sheet.roles.all("name")) == 1:
        names = pd.Series(sheet.texts(sheet.roles["name"].position), ids)
        table["name"] = names[~names.index.duplicated()]
    return network.with_wind_components(table)


def _lacking(sheet: Sheet, role: str) -> RainfieldError:
    return RainfieldError(
        f"Cannot tell which column of {sheet.name} is the {role}: it has "
        f"{some(filter(None, sheet.header), 12)}. Name it with --column {role}=NAME."
    )


def _with_units_row(sheet: Sheet, settings: Settings) -> Sheet:
    """Fold a row of units, just below the header, into the header."""
    if sheet.cells.empty:
        return sheet
    row = [tidy(cell) for cell in sheet.cells.iloc[0]]
    numeric = [cell for cell in row if re.match(r"[-−+(]?[.,]?\d", cell) and not parse_units(cell)]
    remark = _is_remark(row, sheet.header) and not any(map(parse_units, row))
    if numeric or remark:
        return sheet
    row = [cell if cell == "m" or not is_blank(cell) else "" for cell in row]
    header = [
        f"{name} ({units.strip('()[]')})" if name and units and not heading(0, name).units else name
        for name, units in zip(sheet.header, row, strict=True)
    ]
    renamed = {old.casefold(): new for old, new in zip(sheet.header, header, strict=True)}
    chosen = {role: renamed.get(name.casefold(), name) for role, name in settings.columns.items()}
    return Sheet(sheet.name, header, sheet.cells.iloc[1:], Roles(header, chosen, sheet.name))


def _is_remark(row: list[str], header: list[str]) -> bool:
    """Whether a row is empty, a lone remark, a total, or the header again."""
    filled = [cell for cell in row if cell]
    return (
        len(filled) == 0
        or (len(filled) == 1 and not re.match(r"\d|.*;.*\d.*;", filled[0]))
        or (filled[0].startswith("#") and not is_blank(filled[0]) and not filled[0][1:2].isdigit())
        or any(
            re.fullmatch(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average):?", cell)
            for cell in filled
        )
        or all(
            name.casefold().startswith(cell.casefold())
            for cell, name in zip(row, header, strict=True)
        )
    )


def _rows_without_times(
    sheet: Sheet, undated: np.ndarray, clock: Clock
) -> dict[str, tuple[int, str]]:
    """Refuse any that may be a reading. Returns those labelled lon, lat and so on, with units."""
    labelled = {}
    position = min(clock.used)
    for row, cells in zip(np.flatnonzero(undated), sheet.cells[undated].to_numpy(), strict=True):
        texts = [tidy(cell) for cell in cells]
        if _is_remark(texts, sheet.header) or _SUMMARY.fullmatch(texts[position]):
            continue
        if roles := [role for role in candidates([texts[position]]) if role in FIXED]:
            labelled[roles[0]] = int(row), heading(0, texts[position]).units
            continue
        problem = "is not a date and time. Write it as 2018-08-12 11:50, or check --date-order."
        if len(clock.used) > 1:
            problem = f"with {some(repr(texts[p]) for p in sorted(clock.used)[1:])} {problem}"
        raise sheet.fault(position, np.arange(undated.size) == row, problem)
    return labelled


def _ids(sheet: Sheet) -> np.ndarray:
    """Each row's station: its id, else its name, else its position."""
    roles = sheet.roles
    for role in ("station", "name"):
        if role in roles:
            ids = sheet.texts(roles[role].position)
            if (ids == "").any():
                raise sheet.fault(roles[role].position, ids == "", "names no station. Fill it in.")
            return ids
    pair = ("lon", "lat") if "lon" in roles and "lat" in roles else ("x", "y")
    east, north = (sheet.texts(roles[role].position) for role in pair)
    return east + " " + north


def _quantity(sheet: Sheet, role: str, position: int, units: str, settings: Settings) -> np.ndarray:
    large, degrees = role in ("x", "y", "elevation"), role in ("lon", "lat")
    values = numbers(sheet, position, large=large, degrees=degrees)
    codes = [code for code in NEGATIVE_CODES if code < -360 or not degrees]
    if role not in ("x", "y"):
        values[is_among(values, [*codes, *(() if degrees else settings.missing)])] = np.nan
    return in_standard_units(role, values, units)


def _quantities(sheet: Sheet, names: tuple[str, ...], settings: Settings) -> dict[str, np.ndarray]:
    columns = {role: sheet.roles[role] for role in names if role in sheet.roles}
    return {r: _quantity(sheet, r, c.position, c.units, settings) for r, c in columns.items()}


def _stations(
    sheet: Sheet, ids: np.ndarray, names: tuple[str, ...], settings: Settings
) -> pd.DataFrame:
    rows = pd.DataFrame(_quantities(sheet, names, settings), pd.Index(ids, dtype=object))
    table = network.one_row_each(rows, sheet.name)
    if "x" in sheet.roles and sheet.roles["x"].units.lower() in ("m", "km"):
        table["metres"] = 1.0
    return table


def _is_gauge(name: str) -> bool:
    """Whether a column of a wide table can be a gauge, and is not a row number or a total."""
    return bool(name) and not re.fullmatch(
        r"(?i)unnamed: \d+|index|total|sum|mean|notes?|comments?|remarks?", name
    )


def _gauge_heading(sheet: Sheet, position: int) -> Heading:
    text = sheet.header[position]
    suffixed = re.fullmatch(r"(.+?)[ _](mm.*)", text)
    name, units = suffixed.groups() if suffixed else without_brackets(text)
    return Heading(position, text, *((name, units) if parse_units(units) else (text, "")))


def _wide_stations(
    sheet: Sheet, gauges: list[Heading], labelled: dict[str, tuple[int, str]], settings: Settings
) -> pd.DataFrame:
    table = pd.DataFrame(index=pd.Index([gauge.name for gauge in gauges], dtype=object))
    for role, (row, units) in labelled.items():
        line = sheet.rows(np.arange(len(sheet.cells)) == row)
        table[role] = [_quantity(line, role, g.position, units, settings)[0] for g in gauges]
    return network.one_row_each(table, sheet.name)
