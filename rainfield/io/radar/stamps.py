"""The time of a scan whose file has no time axis: in its metadata, or else in its name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d)[T _.-]{0,2}(\d\d)[-_:h]?(\d\d)"
    r"(?:[-_:]?([0-5]\d)(?:\.\d+)?)?(?!\d)"
)
_ZONE = re.compile(r" ?([+-]\d\d):?(\d\d)")
# Names in lower case without punctuation, in order of preference.
_ENDS = ("timecoverageend", "endtime", "timeend", "enddatetime")
_STARTS = ("timecoveragestart", "starttime", "timestart", "startdatetime")
_MOMENTS = ("validtime", "observationtime", "time", "datetime", "timestamp", "nominaltime")


class Stamp(NamedTuple):
    """In UTC. With a `start`, the time ends the scan's period."""

    time: np.datetime64
    start: np.datetime64 | None = None
    notes: tuple[str, ...] = ()


def plain_keys(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Attributes as text, under names in lower case without punctuation."""
    return {re.sub("[^a-z]", "", str(key).lower()): str(value) for key, value in attrs.items()}


def without_time(text: str) -> str:
    """A label less any date and time in it."""
    return re.sub(f"{_STAMP.pattern}(Z| UTC)?", "", text).strip(" _-,")


def time_in(text: str, *, zoned: bool = True) -> np.datetime64 | None:
    """The last date and time in a text, which may be followed by its offset from UTC."""
    for match in reversed(list(_STAMP.finditer(text))):
        zone = _ZONE.fullmatch(text[match.end() :]) if zoned else None
        stamp = "{}-{}-{}T{}:{}:{}".format(*match.groups("00")) + "".join(
            zone.groups() if zone else "Z"
        )
        try:
            return pd.Timestamp(stamp).tz_convert(None).as_unit("ns").to_datetime64()
        except ValueError:
            continue
    return None


def stamp_of(attrs: Mapping[Any, Any]) -> Stamp | None:
    """What the metadata say, if anything."""
    texts = plain_keys(attrs)
    end, start, moment = (
        next((time for key in keys if (time := time_in(texts.get(key, ""))) is not None), None)
        for keys in (_ENDS, _STARTS, _MOMENTS)
    )
    if end is not None and start is not None and end - start >= np.timedelta64(1, "m"):
        return Stamp(end, start)
    return next((Stamp(time) for time in (moment, end, start) if time is not None), None)


def required_stamp(attrs: Mapping[Any, Any], name: str) -> Stamp:
    """The same, or the time in the file's name, or the one at which a TIFF says it was made."""
    if stamp := stamp_of(attrs):
        return stamp
    for text, where in (
        (Path(name).name, "names"),
        (attrs.get("TIFFTAG_DATETIME"), "DateTime tags"),
    ):
        if (time := time_in(str(text), zoned=False)) is not None:
            return Stamp(
                time, notes=(f"Times come from the files' {where}, and are taken as UTC.",)
            )
    raise RainfieldError(
        f"{name} has no times. Give it a coordinate 'time' with units such as 'seconds since "
        "1970-01-01', or put the scan's time in UTC into its name, as rain_202106201200."
    )
