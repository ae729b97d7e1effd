"""Gauge tables, long, wide or of one gauge; and station tables."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.codes import DRY
from rainfield.io.covariates import in_standard_units
from rainfield.io.gauges import network
from rainfield.io.gauges.columns import (
    Heading,
    candidates,
    heading,
    is_extra,
    is_plain_rain,
    without_brackets,
)
from rainfield.io.gauges.headers import below_header_lines, is_remark, stated_units, with_units_row
from rainfield.io.gauges.naming import station_of
from rainfield.io.gauges.network import FIXED, WEATHER, Network, NoReadings
from rainfield.io.gauges.numbers import numbers
from rainfield.io.gauges.sheets import Sheet, tidy
from rainfield.io.gauges.times import MARGIN, Clock, Period, read_clock, time_columns, to_utc
from rainfield.io.remarks import moment
from rainfield.io.settings import Settings
from rainfield.io.units import NEGATIVE_CODES, is_among, metres_in, only_of_rain, parse_units

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|max|min|count)\b.*")


def has_readings(sheet: Sheet) -> bool:
    """Whether this is a table of readings, and not one of stations or of something else."""
    roles = sheet.roles
    return bool(time_columns(sheet)) and ("rain" in roles or not roles.has_positions)


def read_readings(
    sheet: Sheet, period: Period, settings: Settings, listed: Collection[str]
) -> Network:
    """The readings within two days of `period`, from a long table, a wide one or one gauge's.

    `listed` has the ids and the names in the station tables.
    """
    sheet = below_header_lines(sheet, settings)
    if not (columns := time_columns(sheet)):
        raise _lacking(sheet, "time")
    clock = read_clock(sheet, columns, period, settings)
    undated = np.isnat(clock.shown)
    labelled = _rows_without_times(sheet, undated, clock)
    if undated.all():
        raise NoReadings(f"{sheet.name} has a header but no readings. Export it again.")
    near = (clock.shown >= period[0] - MARGIN) & (clock.shown <= period[1] + MARGIN)
    if not near.any():
        first, last = clock.shown[~undated].min(), clock.shown[~undated].max()
        raise NoReadings(
            f"The readings in {sheet.name} run from {moment(first)} to {moment(last)}, far from "
            "the radar's scans. Give the same period, or check --date-order."
        )
    kept = sheet.rows(near)
    clock = replace(clock, shown=clock.shown[near], ahead=clock.ahead[near])
    label = settings.gauge_label or ("start" if "start" in clock.heading.name else "end")
    roles = sheet.roles
    long = "station" in roles or "name" in roles or roles.has_positions
    rain = roles.all("rain") if long else _gauge_columns(sheet, clock.used, listed, labelled)
    if not rain:
        raise _lacking(sheet, "rain")
    what = rain[0].text
    titles = [rain[0].text]
    others: list[str] = []
    if long:
        dated = sheet.rows(~undated)
        ids = _ids(dated)
        stations = _stations(dated, ids, FIXED, settings)
        gauges = ids[near[~undated]]
        rain = [roles["rain"]]
        parts: list[dict[str, Any]] = [{"station": gauges, **_quantities(kept, WEATHER, settings)}]
    else:
        if len(rain) == 1 and not labelled:
            rain = [replace(rain[0], name=station_of(sheet, rain[0], listed))]
            stations = _station_above(sheet, rain[0].name, settings)
            weather = _quantities(kept, WEATHER, settings)
        else:
            stations = _wide_stations(sheet, rain, labelled, settings)
            weather = {}
            # A gauge may be called anything, so only its brackets can say what it holds.
            what = "a column for each gauge,"
            titles = [without_brackets(c.text)[1] for c in rain]
        taken = clock.used | {column.position for column in rain}
        others = [name for at, name in enumerate(sheet.header) if name and at not in taken]
        gauges = np.zeros(near.sum())
        parts = [{"station": c.name, **weather} for c in rain]
    times, zone = to_utc(kept, clock, gauges, settings)
    frames = []
    spelt = []
    traces = 0
    stated = stated_units(kept)
    for column, title, part in zip(rain, titles, parts, strict=True):
        column = replace(column, units=column.units or stated)
        units = network.gauge_units(column, sheet.name, settings)
        values = numbers(kept, column.position, coded=lambda t: network.value_of_word(t, settings))
        traces += int((values == DRY).sum())
        values = network.without_codes(values, units, sheet.name, settings)
        if (values < 0).any():
            problem = (
                "is negative rain. Correct it, or name the code for no reading with --missing, "
                "or that for a trace with --dry."
            )
            raise kept.fault(column.position, values < 0, problem)
        spelt.append(units.text)
        amounts = network.rain_columns(values, units, title, starts=label == "start")
        frames.append(pd.DataFrame({**part, "time": times, **amounts}))
    meaning = f"{what} in {', '.join(dict.fromkeys(spelt))}; times {zone}"
    meaning += f", each the {label} of its interval" + "; traces are dry" * bool(traces)
    meaning += f"; not gauges: {some(others)}" * bool(others)
    return Network(
        network.with_wind_components(pd.concat(frames, ignore_index=True)), stations, meaning
    )


def read_stations(sheet: Sheet, settings: Settings) -> pd.DataFrame:
    """A station table, by id."""
    if "station" not in sheet.roles and "name" not in sheet.roles:
        raise _lacking(sheet, "station")
    sheet = with_units_row(sheet, settings)
    rows = [[tidy(cell) for cell in row] for row in sheet.cells.to_numpy()]
    sheet = sheet.rows(np.array([not is_remark(row, sheet.header) for row in rows], bool))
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


def _rows_without_times(
    sheet: Sheet, undated: np.ndarray, clock: Clock
) -> dict[str, tuple[int, str]]:
    """Refuse any that may be a reading. Returns those labelled lon, lat and so on, with units."""
    labelled = {}
    position = min(clock.used)
    for row, cells in zip(np.flatnonzero(undated), sheet.cells[undated].to_numpy(), strict=True):
        texts = [tidy(cell) for cell in cells]
        if is_remark(texts, sheet.header) or _SUMMARY.fullmatch(texts[position]):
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
    large = role in ("x", "y", "elevation")
    degrees = role in ("lon", "lat")
    blank = dict.fromkeys(settings.missing.words, np.nan)
    values = numbers(
        sheet, position, large=large, degrees=degrees, coded=lambda text: blank.get(text.casefold())
    )
    codes = [code for code in NEGATIVE_CODES if code < -360 or not degrees]
    if role not in ("x", "y"):
        values[is_among(values, [*codes, *(() if degrees else settings.missing.numbers)])] = np.nan
    return in_standard_units(role, values, units)


def _quantities(sheet: Sheet, names: tuple[str, ...], settings: Settings) -> dict[str, np.ndarray]:
    columns = {role: sheet.roles[role] for role in names if role in sheet.roles}
    return {r: _quantity(sheet, r, c.position, c.units, settings) for r, c in columns.items()}


def _stations(
    sheet: Sheet, ids: np.ndarray, names: tuple[str, ...], settings: Settings
) -> pd.DataFrame:
    rows = pd.DataFrame(_quantities(sheet, names, settings), pd.Index(ids, dtype=object))
    table = network.one_row_each(rows, sheet.name)
    if "x" in sheet.roles and metres_in(sheet.roles["x"].units):
        table["metres"] = 1.0
    return table


def _gauge_columns(
    sheet: Sheet, times: set[int], listed: Collection[str], labelled: dict[str, tuple[int, str]]
) -> list[Heading]:
    """The columns of rain, in a table that has no column of stations."""
    if "rain" in sheet.roles.chosen:
        return [_gauge_heading(sheet.roles["rain"])]
    known = set(map(network.loosely, listed))
    columns = []
    for position, text in enumerate(sheet.header):
        column = heading(position, text)
        gauge = _gauge_heading(column)
        placed = any(tidy(sheet.cells.iloc[row, position]) for row, _ in labelled.values())
        named = placed or network.loosely(gauge.name) in known
        if text and position not in times and (named or not is_extra(column)):
            columns.append((gauge, named or only_of_rain(gauge.units)))
    # Beside a column that is called just 'rain', one without units of rain is something else.
    if any(is_plain_rain(gauge) for gauge, _ in columns):
        return [gauge for gauge, sure in columns if sure or is_plain_rain(gauge)]
    return [gauge for gauge, _ in columns]


def _gauge_heading(column: Heading) -> Heading:
    """With its name as it is typed, since that may be the gauge's."""
    suffixed = re.fullmatch(r"(.+?)[ _]((?:0\.0*1[ _]?)?mm.*)", column.text)
    for name, units in (without_brackets(column.text), *([suffixed.groups()] if suffixed else [])):
        if parse_units(units):
            return replace(column, name=name, units=units)
    plain = is_plain_rain(column) and parse_units(column.units)
    return replace(column, name=column.text, units=column.units if plain else "")


def _station_above(sheet: Sheet, station: str, settings: Settings) -> pd.DataFrame:
    """Its position and the like, where the lines above the header give them as numbers."""
    found = {}
    for role in (role for role in FIXED if role in sheet.facts):
        label, value = sheet.facts[role]
        cell = replace(sheet, header=[label], cells=pd.DataFrame([[value]], dtype=object))
        with suppress(RainfieldError):
            found[role] = _quantity(cell, role, 0, heading(0, label).units, settings)
    return pd.DataFrame(found, pd.Index([station], dtype=object))


def _wide_stations(
    sheet: Sheet, gauges: list[Heading], labelled: dict[str, tuple[int, str]], settings: Settings
) -> pd.DataFrame:
    table = pd.DataFrame(index=pd.Index([gauge.name for gauge in gauges], dtype=object))
    for role, (row, units) in labelled.items():
        line = sheet.rows(np.arange(len(sheet.cells)) == row)
        table[role] = [_quantity(line, role, g.position, units, settings)[0] for g in gauges]
    return network.one_row_each(table, sheet.name)
