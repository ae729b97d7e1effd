"""What every radar reader returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rainfield.io.radar.grid import Grid, Window

type Convert = Callable[[np.ndarray], np.ndarray]
type Read = Callable[[np.ndarray, Window, Convert], np.ndarray]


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
