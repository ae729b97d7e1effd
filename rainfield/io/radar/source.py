"""What every radar reader returns, and what several such files come to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from rainfield.io.radar.grid import Grid, Window

type Convert = Callable[[np.ndarray], np.ndarray]
type Read = Callable[[np.ndarray, Window, Convert], np.ndarray]


class Beam(NamedTuple):
    """The sweep that a scan was made from."""

    angle: float
    reach: float
    """In metres."""
    angles: tuple[float, ...]
    """Those of all the sweeps in its file."""


@dataclass(frozen=True)
class Source:
    """One file or array, described but not yet read."""

    name: str
    variable: str
    grid: Grid
    times: np.ndarray
    read: Read
    """The window of the scans with these numbers, (time, y, x), put through a conversion."""
    units: str | None
    period: pd.Timedelta | None = None
    """The time over which a depth was gathered, if the file says."""
    ends: bool = False
    """Whether the file says that its times end their periods."""
    zr: tuple[float, float] | None = None
    credit: dict[str, str] = field(default_factory=dict)
    covariates: dict[str, tuple[Read, bool]] = field(default_factory=dict)
    """How to read each other field, and whether it changes from scan to scan."""
    fill: tuple[float, ...] = ()
    """The file's own codes for no reading, which `read` gives as NaN."""
    delay: pd.Timedelta | None = None
    """From the nominal time to the end of the measurement, if the file gives both."""
    beam: Beam | None = None


@dataclass
class Scans:
    """Radar rain rates in mm/h. Each time ends the interval that its scan stands for."""

    rates: np.ndarray
    times: np.ndarray
    interval: pd.Timedelta | None
    grid: Grid
    meaning: str
    """What was read, and how it became mm/h."""
    zr: tuple[float, float] | None
    credit: dict[str, str]
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
