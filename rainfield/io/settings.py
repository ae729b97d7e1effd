"""The options of `prepare`, checked before any file is read."""

import codecs
import datetime as dt
import re
import zoneinfo
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from rainfield import checks
from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.codes import FILL
from rainfield.io.units import required_units

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_DURATION = re.compile(r"([+-]?\d+\.?\d*) ?(s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?)")


@dataclass(frozen=True)
class Codes:
    """What the user says stands for no reading, or for no rain."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    """In lower case."""


@dataclass(frozen=True)
class Settings:
    """One field for each option; None leaves the matter to the files."""

    variable: str | None = None
    units: str | None = None
    zr: tuple[float, float] | None = None
    dry_below: float = 0.0
    max_rate: float | None = None
    missing: Codes = Codes()
    dry: Codes = Codes()
    crs: pyproj.CRS | None = None
    grid_units: str | None = None
    box: tuple[float, ...] | None = None
    coarsen: int = 1
    cell_size: float | None = None
    elevation_angle: float | None = None
    start: np.datetime64 | None = None
    until: np.datetime64 | None = None
    interval: pd.Timedelta | None = None
    radar_label: str | None = None
    gauge_units: str | None = None
    gauge_interval: pd.Timedelta | None = None
    """Zero if each row is a tip."""
    gauge_label: str | None = None
    running_totals: bool | None = None
    shift_gauges: pd.Timedelta = field(default_factory=lambda: pd.Timedelta(0))
    timezone: dt.tzinfo | None = None
    date_order: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)


def settings_from(options: Mapping[str, Any]) -> Settings:
    """The settings that keyword arguments, or the texts of a command line, stand for."""
    for name in options:
        if name not in _READERS:
            raise unknown("option", name, _READERS)
    given = {name: value for name, value in options.items() if value is not None}
    settings = Settings(**{k: _READERS[k]("--" + k.replace("_", "-"), v) for k, v in given.items()})
    dry = settings.dry
    missing = settings.missing
    if both := {*dry.numbers, *dry.words} & {*missing.numbers, *missing.words}:
        raise RainfieldError(f"--dry and --missing both name {some(both)}. Keep it in one.")
    return settings


def fixed_offset(text: str) -> dt.timedelta | None:
    """The offset from UTC that +01:00 or UTC-5 stands for."""
    match = _OFFSET.fullmatch(text)
    if match is None:
        return None
    return int(match[1] + "1") * dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))


@cache
def zone_names() -> dict[str, str]:
    """The names of the time zone database, by their spelling in lower case."""
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def _numbers(flag: str, value: Any, example: str = "") -> tuple[float, ...]:
    items = np.ravel(np.array(value, object)).tolist()
    numbers = tuple(checks.number(flag, item) for item in items)
    if example and len(numbers) != example.count(",") + 1:
        raise RainfieldError(f"{flag} takes the numbers {example}, not {len(numbers)} of them.")
    return numbers


def _codes(flag: str, value: Any) -> Codes:
    numbers = []
    words = []
    for item in value.split(",") if isinstance(value, str) else np.ravel(np.array(value, object)):
        text = str(item).strip().casefold().replace("−", "-")
        try:
            number = float(text)
        except ValueError:
            words.append(text)
            continue
        if np.isnan(number):
            words.append(FILL)
        else:
            numbers.append(checks.number(flag, number))
    return Codes(tuple(numbers), tuple(words))


def _box(flag: str, value: Any) -> tuple[float, ...]:
    west, south, east, north = box = _numbers(flag, value, "WEST,SOUTH,EAST,NORTH")
    if west >= east or south >= north:
        raise RainfieldError(
            f"{flag} is WEST,SOUTH,EAST,NORTH, with west less than east and south less than north."
        )
    return box


def duration(flag: str, value: Any) -> pd.Timedelta:
    """A length of time, from text such as 10min or 1h."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    match = _DURATION.fullmatch(str(value).strip().lower())
    if match is None or abs(float(match[1])) > 1e5:
        raise RainfieldError(f"{flag} takes a time with its unit, as 10min or 1h, not {value!r}.")
    return pd.Timedelta(float(match[1]), "days" if match[2] == "d" else match[2])


def _interval(flag: str, value: Any) -> pd.Timedelta:
    if flag == "--gauge-interval" and str(value) == "tips":
        return pd.Timedelta(0)
    if (length := duration(flag, value)) < pd.Timedelta(seconds=1):
        raise RainfieldError(f"{flag} must be a second or longer, not {value!r}.")
    return length


def _units(flag: str, value: Any) -> str:
    required_units(str(value), flag, flag)
    return str(value)


def _crs(flag: str, value: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS(value)
    except pyproj.exceptions.CRSError as error:
        raise RainfieldError(
            f"{flag} {value!r} is not a projection. Give a code as EPSG:27700, or a PROJ string."
        ) from error


def _timezone(flag: str, value: Any) -> dt.tzinfo:
    if isinstance(value, dt.tzinfo):
        return value
    if (offset := fixed_offset(str(value))) is not None:
        return dt.timezone(offset)
    names = zone_names()
    if str(value).lower() not in names:
        raise RainfieldError(
            f"{flag} {value!r} is not a time zone. Give a place, as Europe/London, or a fixed "
            "offset, as +01:00."
        )
    return zoneinfo.ZoneInfo(names[str(value).lower()])


def _encoding(flag: str, value: Any) -> str:
    try:
        "a".encode(str(value))
    except LookupError as error:
        raise RainfieldError(f"{flag} {value!r} is not an encoding such as cp1252.") from error
    return codecs.lookup(str(value)).name


def _columns(flag: str, value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise RainfieldError("columns maps a role to a column's name, as {'rain': 'RR'}.")
    return {str(role): str(name) for role, name in value.items()}


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    return lambda flag, value: checks.choice(flag, value, *choices)


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "variable": lambda flag, value: str(value),
    "zr": lambda flag, value: tuple(checks.positive(flag, v) for v in _numbers(flag, value, "A,B")),
    "dry_below": partial(checks.number, low=0),
    "running_totals": checks.flag,
    "crs": _crs,
    "grid_units": _one_of("m", "km", "ft", "degrees"),
    "box": _box,
    "coarsen": partial(checks.whole, least=1),
    "elevation_angle": partial(checks.number, low=-5, high=90),
    "shift_gauges": duration,
    "timezone": _timezone,
    "date_order": _one_of("dmy", "mdy", "ymd"),
    "encoding": _encoding,
    "columns": _columns,
    **dict.fromkeys(("missing", "dry"), _codes),
    **dict.fromkeys(("units", "gauge_units"), _units),
    **dict.fromkeys(("max_rate", "cell_size"), checks.positive),
    **dict.fromkeys(("start", "until"), lambda flag, value: utc([value])[0]),
    **dict.fromkeys(("interval", "gauge_interval"), _interval),
    **dict.fromkeys(("radar_label", "gauge_label"), _one_of("end", "start")),
}
