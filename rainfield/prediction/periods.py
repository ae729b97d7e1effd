"""The periods over which rates add up to depths."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.remarks import moment, span
from rainfield.io.settings import duration

type Accumulation = str | dt.timedelta | np.timedelta64
"""A duration such as "1h", or "all"."""


@dataclass(frozen=True)
class Periods:
    """Runs of consecutive scans. A scan's rate holds for the interval that ends at its time."""

    edges: np.ndarray
    """Period i has the scans from edges[i] up to, but without, edges[i + 1]."""
    scans: np.ndarray
    """The times of the scans."""
    interval: pd.Timedelta
    length: int
    """The scans in a whole period."""

    @property
    def bounds(self) -> np.ndarray:
        """The start and the end of each period, (period, 2)."""
        starts = self.scans[self.edges[:-1]] - self.interval.to_timedelta64()
        return np.column_stack([starts, self.scans[self.edges[1:] - 1]])

    @property
    def hours(self) -> float:
        """What turns a sum of rates into a depth."""
        return float(self.interval / pd.Timedelta(hours=1))

    @property
    def whole(self) -> np.ndarray:
        """Which periods have their full length."""
        return np.diff(self.edges) == self.length

    @property
    def remainder(self) -> str:
        """A sentence on the period that is shorter than was asked for, if there is one."""
        if self.whole.all():
            return ""
        start, end = self.bounds[self.whole.argmin()]
        return (
            f"The period from {moment(start)} to {moment(end)} UTC lasts {span(end - start)}, not "
            f"{span(self.length * self.interval)}: it holds the scans that fill no whole period."
        )

    def reached(self, first: int, scans: int) -> np.ndarray:
        """The numbers of the periods that hold any of so many scans from the `first` on."""
        return np.flatnonzero((self.edges[1:] > first) & (self.edges[:-1] < first + scans))

    def depths(
        self, rates: np.ndarray, first: int = 0, *, axis: int = 0, single: bool = False
    ) -> np.ndarray:
        """Rates in mm/h from scan `first` on, as mm in each period that they reach.

        A depth is missing if any of its rates is. Sums are in double precision, or `single`.
        """
        starts = (self.edges[self.reached(first, rates.shape[axis])] - first).clip(0)
        if single:
            return np.add.reduceat(rates, starts, axis) * np.float32(self.hours)
        sums = [part.sum(axis, dtype=float) for part in np.split(rates, starts[1:], axis)]
        return np.stack(sums, axis) * self.hours


def periods_of(
    accumulate: Accumulation, scans: np.ndarray, interval: pd.Timedelta, *, forward: bool = False
) -> Periods:
    """Periods counted back from the last scan, or `forward` from the first.

    Scans that fill no whole period make a shorter one at the other end.
    """
    count = scans.size
    length = count if str(accumulate).strip().lower() == "all" else _scans_in(accumulate, interval)
    edges = np.append(np.arange(0, count, length), count)
    return Periods(edges if forward else count - edges[::-1], scans, interval, length)


def _scans_in(accumulate: Accumulation, interval: pd.Timedelta) -> int:
    try:
        length = duration("--accumulate", accumulate)
    except ValueError as error:
        raise RainfieldError(
            f"--accumulate takes all, or a time with its unit such as 30min or 1h, not "
            f"{accumulate!r}."
        ) from error
    if not length >= interval or length % interval:
        fewer = length // interval if length > interval else 1
        raise RainfieldError(
            f"--accumulate {accumulate} is not a whole number of scans, which are {span(interval)} "
            f"apart. Give a multiple of that, such as {span(fewer * interval)} or "
            f"{span((fewer + 1) * interval)}, or all."
        )
    return length // interval
