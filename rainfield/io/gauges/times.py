"""The times of a table's rows, from its columns and its zone to UTC."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.gauges.columns import Heading
from rainfield.io.gauges.dates import ORDERS, date_and_clock, day_numbers, split_stamp
from rainfield.io.gauges.numbers import is_blank
from rainfield.io.gauges.sheets import COMPACT_DATE, DATE_LIKE, Sheet
from rainfield.io.gauges.zones import seconds_ahead, stated_zone, zone_of_a_column
from rainfield.io.remarks import moment, warn
from rainfield.io.settings import Settings

type Period = tuple[np.datetime64, np.datetime64]

MARGIN = np.timedelta64(2, "D")
"""How far from the radar's period a reading may still matter, given zones and daily sums."""

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d)?")
_PARTS = ("year", "month", "day", "hour", "minute")


@dataclass(frozen=True)
class Clock:
    """The time of each row as its clock showed it."""

    shown: np.ndarray
    """NaT where the row has no time."""
    ahead: np.ndarray
    """Seconds ahead of UTC, where the row says; else NaN."""
    heading: Heading
    used: set[int]
    """The columns that it was read from."""
    zone: str
    """What the table names as the zone of the other rows, if anything."""


def time_columns(sheet: Sheet) -> list[Heading]:
    """The column or columns that hold the time; none if the table has no times."""
    roles = sheet.roles
    if all(part in roles for part in _PARTS[:3]) and "date" not in roles and "time" not in roles:
        return [roles[part] for part in _PARTS if part in roles]
    dated, compact = (
        [
            position
            for position in range(len(sheet.header))
            if any(pattern.match(str(cell).strip()) for cell in sheet.cells[position].iloc[:20])
        ]
        for pattern in (DATE_LIKE, COMPACT_DATE)
    )
    if "time" in roles and "date" in roles and roles["time"].position not in dated + compact:
        return [roles["date"], roles["time"]]
    if "date" in roles and "time" not in roles and "hour" in roles:
        return [roles[part] for part in ("date", "hour", "minute") if part in roles]
    if "time" in roles or "date" in roles:
        return [roles["time" if "time" in roles else "date"]]
    dated = dated or [position for position in compact if position == 0 and "station" not in roles]
    return [Heading(p, sheet.header[p], "", "") for p in dated] if len(dated) == 1 else []


def read_clock(sheet: Sheet, columns: list[Heading], period: Period, settings: Settings) -> Clock:
    """The times of the rows. `period`, the radar's, may settle the order of day and month."""
    texts, codes = _joined(sheet, columns)
    days = np.zeros(texts.size, object)
    seconds = np.zeros(texts.size)
    shown = np.full(texts.size, np.datetime64("NaT", "s"))
    plain = np.array([_ISO.fullmatch(text) is not None for text in texts], bool)
    shown[plain] = pd.to_datetime(texts[plain], format="ISO8601", errors="coerce").to_numpy("M8[s]")
    others = np.flatnonzero(~plain)
    zones = np.full(texts.size, "", object)
    for index in others:
        days[index], seconds[index], zones[index] = split_stamp(texts[index])
    if others.size:
        # A header such as "Date (dd/mm/yyyy)" states the order.
        stated = "".join(re.findall("(dd|mm|yy)y*", columns[0].units.lower())[:3])[::2]
        order = settings.date_order or (stated if stated in ORDERS else None)
        numbers = day_numbers(days[others], period, sheet.name, order)
        total = np.round(numbers * 86400 + seconds[others])
        known = np.isfinite(total)
        shown[others[known]] = total[known].astype(np.int64).astype("M8[s]")
    shown[(shown < np.datetime64("1800")) | (shown > np.datetime64("2200"))] = np.datetime64(
        "NaT", "s"
    )
    shown = shown[codes]
    used = {column.position for column in columns}
    ahead = _ahead(sheet, columns[-1].position, (zones, codes), shown, settings)
    remarks = [column.text for column in reversed(columns)] + list(sheet.facts.get("zone", ()))[1:]
    if (column := _zone_column(sheet)) is not None:
        named, rows = sheet.column(column.position)
        named = np.array([_as_zone(text) for text in named], object)
        if len(places := {name for name in named if "/" in name}) == 1:
            remarks = list(places)
            named = np.where(named == min(places), "", named)
        usgs = column.name == "tz cd"
        own = _ahead(sheet, column.position, (named, rows), shown, settings, usgs)
        ahead = np.where(np.isnan(ahead), own, ahead)
    zone = next(filter(None, (stated_zone(_as_zone(text)) for text in remarks)), "")
    return Clock(shown, ahead, columns[-1], used, zone)


def _zone_column(sheet: Sheet) -> Heading | None:
    """A column called just 'zone' or 'offset' has to hold names of zones to count."""
    for column in sheet.roles.all("zone"):
        vague = column.name in ("zone", "offset") and "zone" not in sheet.roles.chosen
        texts = [text for text in sheet.column(column.position)[0] if text not in ("", column.text)]
        if not vague or (texts and all(map(stated_zone, texts))):
            return column
    return None


def _as_zone(text: str) -> str:
    """A bare number is an offset in hours, in minutes or in seconds, whichever it can be."""
    if not re.fullmatch(r"[+-]?(0|[1-9]\d*|0\d)(\.\d+)?", text):
        return "" if is_blank(text) else text
    size = abs(float(text))
    minutes = round(size * 60 if size <= 14 else size if size <= 840 else size / 60)
    return f"{'-' if text[0] == '-' else '+'}{minutes // 60:02}:{minutes % 60:02}"


def _ahead(
    sheet: Sheet,
    position: int,
    zones: tuple[np.ndarray, np.ndarray],
    shown: np.ndarray,
    settings: Settings,
    usa: bool = False,
) -> np.ndarray:
    """Each row's seconds ahead of UTC, from distinct `zones` and which of them it has; or NaN."""
    names, codes = zones
    dated = ~np.isnat(shown)
    ahead = np.full(shown.size, np.nan)
    for name in set(names) - {""}:
        rows = (names == name)[codes] & dated
        if not rows.any():
            continue
        if "/" in name and (place := zone_of_a_column(name)):
            local = pd.DatetimeIndex(shown[rows]).tz_localize(place, "NaT", "NaT")
            ahead[rows] = (shown[rows] - local.tz_convert(None).to_numpy()) / np.timedelta64(1, "s")
        else:
            offset = seconds_ahead(name, settings.timezone, pd.Timestamp(shown[rows][0]).year, usa)
            ahead[rows] = np.nan if offset is None else offset
        if settings.timezone is None and np.isnan(ahead[rows]).any():
            problem = "has a time zone that could be several. Set --timezone, as Europe/London."
            raise sheet.fault(position, rows & np.isnan(ahead), problem)
    return ahead


def _joined(sheet: Sheet, columns: list[Heading]) -> tuple[np.ndarray, np.ndarray]:
    if len(columns) == 1:
        return sheet.column(columns[0].position)
    parts = [sheet.texts(column.position) for column in columns]
    if columns[0] in sheet.roles.all("year"):
        parts = [parts[0] + "-" + parts[1] + "-" + parts[2], *parts[3:]]
    # In a column of numbers such as 1230, the number 30 is half past midnight.
    if len(parts) == 2 and any(re.fullmatch(r"\d{3,4}", text) for text in set(parts[1])):
        parts[1] = np.array([t.zfill(4) if t.isdigit() else t for t in parts[1]], object)
    codes, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    return np.array([date_and_clock(*cells) for cells in distinct], object), codes


def to_utc(
    sheet: Sheet, clock: Clock, gauges: np.ndarray, settings: Settings
) -> tuple[np.ndarray, str]:
    """The rows' times in UTC, and in words how the zone was known. `gauges` labels the rows."""
    shown = clock.shown
    ahead = clock.ahead
    heading = clock.heading
    bare = np.isnan(ahead)
    zone = settings.timezone
    times = shown - np.nan_to_num(ahead).astype("m8[s]")
    if not bare.any():
        return times, "in the zones that they state"
    stated = zone_of_a_column(clock.zone)
    if zone is None and stated is None:
        if not clock.zone and not ahead[~bare].any():
            return times, "taken as UTC"
        sign = f"is in {clock.zone}, which could be several" if clock.zone else "is not in UTC"
        problem = (
            f"has no time zone, and the table {sign}. Set --timezone, as Europe/London if the "
            "clock follows summer time, or as +01:00 if it does not."
        )
        raise sheet.fault(heading.position, bare, problem)
    first = pd.Timestamp(shown[bare][0]).to_pydatetime()
    if zone and stated and zone.utcoffset(first) != stated.utcoffset(first):
        warn(f"{sheet.name} says that its times are in {clock.zone}, but --timezone overrules it.")
    zone = zone or stated
    index = pd.DatetimeIndex(shown[bare])
    summer, winter = (
        index.tz_localize(zone, np.full(index.size, dst), "NaT").tz_convert(None).to_numpy("M8[s]")
        for dst in (True, False)
    )
    if (skipped := np.isnat(summer)).any():
        raise RainfieldError(
            f"{sheet.name} has the time {moment(index[skipped.argmax()])}, which clocks in {zone} "
            "skipped. If the gauges keep winter time, give --timezone as an offset, as +01:00."
        )
    early = np.minimum(summer, winter)
    late = np.maximum(summer, winter)
    times[bare] = np.where(
        _second_pass(shown[bare], early != late, gauges[bare], sheet.name), late, early
    )
    return times, f"in {zone}"


def _second_pass(shown: np.ndarray, twice: np.ndarray, gauges: np.ndarray, name: str) -> np.ndarray:
    """Which rows of the hour that clocks repeat belong to its second pass, by the rows' order."""
    second = np.zeros(shown.size, bool)
    for gauge in pd.unique(gauges[twice]):
        rows = np.flatnonzero(gauges == gauge)
        rows = rows if shown[rows[0]] <= shown[rows[-1]] else rows[::-1]
        back = np.flatnonzero(np.diff(shown[rows]) <= np.timedelta64(0, "s"))
        if back.size != 1 or not twice[rows[[back[0], back[0] + 1]]].all():
            raise RainfieldError(
                f"In {name}, the clocks showed {moment(shown[rows][twice[rows]][0])} twice, and "
                "the order of the rows does not tell which is meant. Put the rows in the order of "
                "recording, or write the times with their offsets, as +02:00."
            )
        second[rows[back[0] + 1 :]] = True
    return second
