"""Dates and times as people type them, to UTC."""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.gauges.columns import Heading
from rainfield.io.gauges.sheets import DATE_LIKE, Sheet
from rainfield.io.remarks import moment, warn
from rainfield.io.settings import Settings, fixed_offset

type Period = tuple[np.datetime64, np.datetime64]

MARGIN = np.timedelta64(2, "D")
"""How far from the radar's period a reading may still matter, given zones and daily sums."""

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d)?")
_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:T|,? |_| at )(?P<h>\d\d?)"
    r"(?:[:.h](?P<m>[0-5]\d)(?:[:.](?P<s>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{0,4} ?(?:[+-][\d:]+)?))?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _]?(\d\d)(\d\d)?(\d\d)?)?(Z|[+-]\d{4})?")
_NUMERIC = re.compile(r"(\d{1,4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d{1,4})[.日]?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_HOURS_AHEAD = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
}
_UNIX_DAY = dt.date(1970, 1, 1).toordinal()
_SPREADSHEET_UNIX_DAY = 25569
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


def time_columns(sheet: Sheet) -> list[Heading]:
    """The column or columns that hold the time; none if the table has no times."""
    roles = sheet.roles
    if all(part in roles for part in _PARTS[:3]) and "date" not in roles and "time" not in roles:
        return [roles[part] for part in _PARTS if part in roles]
    dated = [
        position
        for position in range(len(sheet.header))
        if any(DATE_LIKE.match(str(cell).strip()) for cell in sheet.cells[position].iloc[:20])
    ]
    if "time" in roles and "date" in roles and roles["time"].position not in dated:
        return [roles["date"], roles["time"]]
    if "date" in roles and "time" not in roles and "hour" in roles:
        return [roles[part] for part in ("date", "hour", "minute") if part in roles]
    if "time" in roles or "date" in roles:
        return [roles["time" if "time" in roles else "date"]]
    return [Heading(p, sheet.header[p], "", "") for p in dated] if len(dated) == 1 else []


def read_clock(sheet: Sheet, columns: list[Heading], period: Period, settings: Settings) -> Clock:
    """The times of the rows. `period`, the radar's, may settle the order of day and month."""
    texts, codes = _joined(sheet, columns)
    days, seconds, ahead = (
        np.zeros(texts.size, object),
        np.zeros(texts.size),
        np.full(texts.size, np.nan),
    )
    shown = np.full(texts.size, np.datetime64("NaT", "s"))
    plain = np.array([_ISO.fullmatch(text) is not None for text in texts], bool)
    shown[plain] = pd.to_datetime(texts[plain], format="ISO8601", errors="coerce").to_numpy("M8[s]")
    others = np.flatnonzero(~plain)
    for index in others:
        days[index], seconds[index], zone = _split(texts[index])
        offset = _offset(zone)
        if offset is None and zone and settings.timezone is None:
            problem = "has a time zone that could be several. Set --timezone, as Europe/London."
            raise sheet.fault(columns[-1].position, codes == index, problem)
        ahead[index] = np.nan if offset is None else offset
    if others.size:
        # A header such as "Date (dd/mm/yyyy)" states the order.
        stated = "".join(re.findall("(dd|mm|yy)y*", columns[0].units.lower())[:3])[::2]
        order = settings.date_order or (stated if stated in _ORDERS else None)
        numbers = _day_numbers(days[others], period, sheet.name, order)
        total = np.round(numbers * 86400 + seconds[others])
        known = np.isfinite(total)
        shown[others[known]] = total[known].astype(np.int64).astype("M8[s]")
    shown[(shown < np.datetime64("1800")) | (shown > np.datetime64("2200"))] = np.datetime64(
        "NaT", "s"
    )
    return Clock(shown[codes], ahead[codes], columns[-1], {column.position for column in columns})


def _joined(sheet: Sheet, columns: list[Heading]) -> tuple[np.ndarray, np.ndarray]:
    if len(columns) == 1:
        return sheet.column(columns[0].position)
    parts = [sheet.texts(column.position) for column in columns]
    if columns[0].name == "year":
        parts = [parts[0] + "-" + parts[1] + "-" + parts[2], *parts[3:]]
    codes, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    return np.array([_date_and_clock(*cells) for cells in distinct], object), codes


def _date_and_clock(date: str, clock: str = "0", minute: str = "0") -> str:
    date = re.sub("[T ]00:00(:00)?$", "", date)
    if re.fullmatch(r"\d{5}", date):
        date = str(np.datetime64(int(date) - _SPREADSHEET_UNIX_DAY, "D"))
    if re.fullmatch(r"\d\d?", clock):
        clock = f"{clock}:{minute.zfill(2)}"
    elif re.fullmatch(r"\d{3,4}", clock):
        clock = f"{clock[:-2]}:{clock[-2:]}"
    elif re.fullmatch(r"0[.,]\d{3,}", clock):  # a spreadsheet's fraction of a day
        clock = str(dt.timedelta(seconds=round(float(clock.replace(",", ".")) * 86400)))
    return f"{date} {clock}" if clock else f"{date} ?"


def _split(text: str) -> tuple[str, float, str]:
    """The date as typed, the seconds after its midnight, and the zone as typed."""
    text = unicodedata.normalize("NFKC", text)
    if match := _COMPACT.fullmatch(text):
        year, month, day, hh, mm, ss, zone = match.groups("")
        text = f"{year}-{month}-{day} {hh or 0}:{mm or '00'}:{ss or '00'}{zone}"
    elif re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return "1970-01-01", (float(text.replace(",", ".")) - _SPREADSHEET_UNIX_DAY) * 86400, ""
    elif re.fullmatch(r"\d{9,10}(\.\d+)?|\d{13}", text):
        return "1970-01-01", float(text) / (1e3 if float(text) > 1e11 else 1), "UTC"
    match = _STAMP.fullmatch(text)
    if match is None:
        return "", 0.0, ""
    hour = int(match["h"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(match["m"] or 0) + float((match["s"] or "0").replace(",", "."))
    return match["date"], seconds if seconds <= 86400 else np.nan, (match["zone"] or "").strip()


@lru_cache(maxsize=64)
def _offset(zone: str) -> float | None:
    if zone.upper() in _HOURS_AHEAD:
        return 3600.0 * _HOURS_AHEAD[zone.upper()]
    offset = fixed_offset(zone)
    return None if offset is None else offset.total_seconds()


def _day_number(text: str, order: str) -> float:
    """Days since 1970 of a date read in this order, where its spelling leaves the order open."""
    words = re.findall(r"[^\W\d]{3,}", text.lower())
    month = next((_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS), None)
    digits = re.findall(r"\d+", text)
    if month and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
    elif match := _NUMERIC.fullmatch(re.sub(r"^[^\W\d]{2,9},? ", "", text)):
        if len(match[1]) == 4:
            order = "ymd"
        parts = dict(zip(order, match.groups(), strict=True))
        day, month, year = parts["d"], int(parts["m"]), parts["y"]
    else:
        return np.nan
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    try:
        number = dt.date(century + int(year), month, int(day)).toordinal() - _UNIX_DAY
    except (ValueError, OverflowError):
        return np.nan
    return number if len(year) in (2, 4) else np.nan


def _day_numbers(dates: np.ndarray, period: Period, name: str, chosen: str | None) -> np.ndarray:
    codes, distinct = pd.factorize(dates)
    orders = [chosen] if chosen else list(_ORDERS)
    read = {order: np.array([_day_number(text, order) for text in distinct]) for order in orders}
    most = max(np.isfinite(days).sum() for days in read.values())
    possible = {order: days for order, days in read.items() if np.isfinite(days).sum() == most}
    first, *others = possible.values()
    differ = np.any([np.nan_to_num(first) != np.nan_to_num(days) for days in others], axis=0)
    if not np.any(differ):
        return first[codes]
    start, end = (time.astype("M8[D]").astype(int) for time in period)
    near = [
        order
        for order, days in possible.items()
        if ((days >= start) & (days <= end) & differ).any()
    ]
    doubt = f"In {name}, the order of day and month in {distinct[differ.argmax()]!r} is ambiguous."
    if len(near) != 1:
        raise RainfieldError(f"{doubt} Set --date-order to {' or '.join(possible)}.")
    warn(
        f"{doubt} It was read {_ORDERS[near[0]]}, since only that meets the radar's period. Set "
        f"--date-order {near[0]} to confirm it."
    )
    return possible[near[0]][codes]


def to_utc(
    sheet: Sheet, clock: Clock, gauges: np.ndarray, settings: Settings
) -> tuple[np.ndarray, str]:
    """The rows' times in UTC, and in words how the zone was known. `gauges` labels the rows."""
    shown, ahead, heading = clock.shown, clock.ahead, clock.heading
    bare, zone = np.isnan(ahead), settings.timezone
    times = shown - np.nan_to_num(ahead).astype("m8[s]")
    if not bare.any():
        return times, "in the zones that they state"
    if zone is None:
        stated = _offset(heading.units)
        local = "local" in heading.text.lower() or re.fullmatch(
            "[A-Z]{2,3}T|[A-Z][a-z]+/[A-Z][a-z_].+", heading.units
        )
        if stated is not None and re.fullmatch(r"(?i)z|utc.*|gmt.*|[+-].*", heading.units):
            zone = dt.timezone(dt.timedelta(seconds=stated))
        elif local or stated is not None or ahead[~bare].any():
            problem = "has no time zone, and the table is not in UTC. Set --timezone."
            raise sheet.fault(heading.position, bare, problem)
        else:
            return times, "taken as UTC"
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
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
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
