"""Time zones as tables state them: in a cell, in a column, in a heading or above the header."""

import datetime as dt
import re
import zoneinfo
from functools import lru_cache

from rainfield.io.settings import fixed_offset, zone_names

_HOURS_AHEAD = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET", "ZULU"), 0),
    **{"WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "SAST": 2},
    **{"JST": 9, "HKT": 8, "SGT": 8, "HST": -10, "AKST": -9, "AKDT": -8, "PDT": -7, "MDT": -6},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_WINTER_TIMES = ("WET", "CET", "MEZ", "EET", "AKST", "ACST", "AEST", "NZST")
"""Over a whole column, these are as often meant for the legal time, summer time included."""
_IN_THE_USA = {"AST": -4, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "PST": -8}
"""Other countries give these names to other offsets."""
_AMBIGUOUS = (*_IN_THE_USA, "BST", "IST", "ADT", "NST", "NDT", "KST", "MSK", "LST", "LDT", "LT")
_OFFSET = re.compile(
    r"(?i)(?<![a-z])(?:(?:UTC|GMT) ?[+-] ?\d\d?(?::?\d\d)?|[+-]\d\d:?\d\d)(?![\d.])"
)
_LOCAL = re.compile(r"(?i)local|lokal|ortszeit|standard time|summer time|daylight|sommerzeit")


def stated_zone(text: str) -> str:
    """The part of a heading or a remark that names a zone, or none."""
    text = text.replace("−", "-").replace("–", "-")
    if match := _OFFSET.search(text):
        return match[0].replace(" ", "")
    for word in re.findall(r"[A-Za-z]+(?:/[\w+-]+)+", text):
        if word.lower() in zone_names():
            return zone_names()[word.lower()]
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
    for word in words:
        # In lower case, "wet" and "west" are words like any other.
        named = word.isupper() or (len(word) > 2 and word.lower() not in ("wet", "west"))
        if named and word != "Z" and word.upper() in (*_HOURS_AHEAD, *_AMBIGUOUS):
            return word.upper()
    if re.search(r"(?i)[(\[_]z[)\]]?$", text):
        return "UTC"
    other = re.search(r"[(\[]([A-Z]{2,3}T)[)\]]", text)
    return other[1] if other else "local time" if _LOCAL.search(text) else ""


def zone_of_a_column(name: str) -> dt.tzinfo | None:
    """The zone of all the times under a heading, unless its name leaves a doubt."""
    if name.lower() in zone_names() and "/" in name:
        return zoneinfo.ZoneInfo(zone_names()[name.lower()])
    ahead = None if name in _WINTER_TIMES else seconds_ahead(name)
    return None if ahead is None else dt.timezone(dt.timedelta(seconds=ahead))


@lru_cache(maxsize=256)
def seconds_ahead(
    name: str, chosen: dt.tzinfo | None = None, year: int = 2000, usa: bool = False
) -> float | None:
    """The offset of one time that is written with this zone, if the name settles it.

    An abbreviation is settled by the `chosen` zone, if that has used it in the `year`.
    """
    if (hours := (_HOURS_AHEAD | (_IN_THE_USA if usa else {})).get(name.upper())) is not None:
        return 3600.0 * hours
    offset = fixed_offset(name)
    for month in (1, 7) if chosen and offset is None else ():
        if (day := dt.datetime(year, month, 15, tzinfo=chosen)).tzname() == name.upper():
            offset = day.utcoffset()
    return None if offset is None else offset.total_seconds()
