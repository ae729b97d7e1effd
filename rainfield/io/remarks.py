"""Telling the user what was understood, and what is in doubt."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from rainfield.errors import DataWarning

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """A DataWarning that points at the caller's own line."""
    warnings.warn(message, DataWarning, skip_file_prefixes=(_PACKAGE,))


def span(length: Any) -> str:
    """A length of time as the options take it, such as 5min."""
    seconds = pd.Timedelta(length).total_seconds()
    for name, size in (("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds / size:g}{name}"
    return f"{seconds:g}s"


def moment(time: Any) -> str:
    """A time, with its seconds only if it has any."""
    return f"{pd.Timestamp(time):%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def unit_name(metres: float) -> str:
    """The name of a unit of length."""
    return {1.0: "m", 1e3: "km", 0.3048: "ft"}.get(metres, f"units of {metres:g} m")


def count(number: int, noun: str) -> str:
    """A number of things: 1 scan, 1,200 scans."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
