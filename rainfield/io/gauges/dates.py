"""Dates and clock times as people type them."""

import datetime as dt
import re
import unicodedata

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.remarks import warn

_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:T|,? |_| at )(?P<h>\d\d?)"
    r"(?:[:.h](?P<m>[0-5]\d)(?:[:.](?P<s>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{0,4} ?(?:[+-][\d:]+)?))?",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(\d\d)(?:[T _-]?(\d\d):?(\d\d)?:?(\d\d)?)?(?:\.0)?"
    r" ?([A-Z]{1,4}|[+-]\d\d:?\d\d)?"
)
_NUMERIC = re.compile(r"(\d{1,4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d{1,4})[.日]?")
_PACKED = re.compile(r"(\d\d)(\d\d)(\d\d|\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UNIX_DAY = dt.date(1970, 1, 1).toordinal()
_SPREADSHEET_UNIX_DAY = 25569


def date_and_clock(date: str, clock: str = "0", minute: str = "0") -> str:
    """The cells of separate columns as one text."""
    date = re.sub(r"[T ]00:00(:00)?$|(?<=\d{8})\.0$", "", date)
    clock, minute = (re.sub(r"^(\d+)\.0$", r"\1", part) for part in (clock, minute))
    if re.fullmatch(r"\d{5}", date):
        date = str(np.datetime64(int(date) - _SPREADSHEET_UNIX_DAY, "D"))
    if re.fullmatch(r"\d{6}", clock):
        clock = f"{clock[:2]}:{clock[2:4]}:{clock[4:]}"
    elif re.fullmatch(r"\d\d?", clock):
        clock = f"{clock}:{minute.zfill(2)}"
    elif re.fullmatch(r"\d{3,4}", clock):
        clock = f"{clock[:-2]}:{clock[-2:]}"
    elif re.fullmatch(r"0[.,]\d{3,}", clock):  # a spreadsheet's fraction of a day
        clock = str(dt.timedelta(seconds=round(float(clock.replace(",", ".")) * 86400)))
    return f"{date} {clock}" if clock else f"{date} ?"


def split_stamp(text: str) -> tuple[str, float, str]:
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


def _day_number(text: str, order: str) -> float:
    """Days since 1970 of a date read in this order, where its spelling leaves the order open."""
    words = re.findall(r"[^\W\d]{3,}", text.lower())
    month = next((_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS), None)
    digits = re.findall(r"\d+", text)
    if month and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
    elif re.fullmatch(r"\d{8}", text) and text[4:6] not in ("19", "20"):
        year = text[:4]
        month = int(text[4:6])
        day = text[6:]
    elif match := _PACKED.fullmatch(text) or _NUMERIC.fullmatch(
        re.sub(r"^[^\W\d]{2,9},? ", "", text)
    ):
        if len(match[1]) == 4:
            order = "ymd"
        parts = dict(zip(order, match.groups(), strict=True))
        day = parts["d"]
        month = int(parts["m"])
        year = parts["y"]
    else:
        return np.nan
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    try:
        number = dt.date(century + int(year), month, int(day)).toordinal() - _UNIX_DAY
    except (ValueError, OverflowError):
        return np.nan
    return number if len(year) in (2, 4) else np.nan


def day_numbers(
    dates: np.ndarray, period: tuple[np.datetime64, np.datetime64], name: str, chosen: str | None
) -> np.ndarray:
    """Days since 1970, in the `chosen` order of day and month or in the only one that fits."""
    codes, distinct = pd.factorize(dates)
    orders = [chosen] if chosen else list(ORDERS)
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
        f"{doubt} It was read {ORDERS[near[0]]}, since only that meets the radar's period. Set "
        f"--date-order {near[0]} to confirm it."
    )
    return possible[near[0]][codes]
