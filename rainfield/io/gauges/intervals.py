"""The interval that each reading covers, and its sum onto the storm's intervals.

Times are whole seconds since 1970 here.
"""

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.covariates import COVARIATES
from rainfield.io.gauges.network import without_repeats
from rainfield.io.gauges.totals import apart, are_running, increments
from rainfield.io.remarks import span, warn
from rainfield.io.settings import Settings

_HOUR = 3600


def spans(readings: pd.DataFrame, settings: Settings, notes: list[str]) -> pd.DataFrame:
    """The readings with their `start`, `end`, `depth` in mm, and their gauge's usual `step`."""
    shift = round(settings.shift_gauges.total_seconds())
    if settings.gauge_interval == pd.Timedelta(0):
        if readings["rate"].any():
            raise RainfieldError("Tips are depths, not rates. Set --gauge-units mm.")
        readings = readings.sort_values(["station", "time", "rain"])
        running = are_running(readings, settings)
        end = _seconds(readings["time"]) + shift
        depth, since = increments(readings, end, running, notes)
        # A logger's first total, and its rows about other events, add no rain.
        opens = ~readings["station"].duplicated().to_numpy()
        depth[running & np.isnan(since) & (opens | ~(readings["rain"].to_numpy() > 0))] = 0
        return readings.assign(start=end - 1, end=end, step=0, depth=depth)
    readings = without_repeats(readings)
    if settings.gauge_interval is None and not settings.running_totals:
        readings = readings[apart(readings, _seconds(readings["time"]))]
    running = are_running(readings, settings)
    gauge = readings["station"].cat.codes.to_numpy()
    time = _seconds(readings["time"])
    first = np.r_[True, gauge[1:] != gauge[:-1]]
    step = _steps(readings, time, np.flatnonzero(first), settings)
    # Loggers stamp a reading a few seconds late, which must not wet the next interval.
    time = np.where(step % 60 == 0, (time + 30) // 60 * 60, time)
    before = np.where(first, np.inf, np.diff(time, prepend=0))
    starts = readings["starts"].to_numpy() & ~running
    gap = np.where(starts, np.r_[before[1:], np.inf], before)
    length = np.where(gap < 1.5 * step, np.maximum(gap, 1), step).astype(np.int64)
    depth, since = increments(readings, time, running, notes)
    # Across a gap in a running total, nothing says when its rain fell; but no rise means dry.
    across = since >= 1.5 * step
    length[across & (depth == 0)] = since[across & (depth == 0)]
    depth[across & (depth > 0)] = np.nan
    end = time + shift + starts * length
    depth *= np.where(readings["rate"], length / _HOUR, 1.0)
    return readings.assign(start=end - length, end=end, step=step, depth=depth)


def commonest(values: np.ndarray) -> int:
    """The commonest value; of several, the least."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _seconds(times: pd.Series) -> np.ndarray:
    return times.to_numpy("M8[s]").astype(np.int64)


def _gaps(time: np.ndarray) -> np.ndarray:
    gaps = np.diff(time)
    return np.where((gaps > 50) & (gaps % 30 != 0), (gaps + 30) // 60 * 60, gaps)


def _steps(
    readings: pd.DataFrame, time: np.ndarray, firsts: np.ndarray, settings: Settings
) -> np.ndarray:
    """For each row, the seconds that a reading of its gauge covers."""
    rows = np.split(np.arange(time.size), firsts[1:])
    ids = readings["station"].to_numpy()[firsts]
    valid = readings["rain"].notna().to_numpy()
    gaps = [_gaps(time[own]) for own in rows]
    if settings.gauge_interval is not None:
        step = round(settings.gauge_interval.total_seconds())
        if close := [
            i
            for i, own in zip(ids, rows, strict=True)
            if (_gaps(time[own[valid[own]]]) < 0.75 * step).any()
        ]:
            raise RainfieldError(
                f"Readings of {some(close)} are closer together than --gauge-interval "
                f"{span(settings.gauge_interval)}, so their rain would count twice. Check it."
            )
        return np.full(time.size, step)
    pooled = np.concatenate(gaps)
    stated = readings["period"].to_numpy()[firsts]
    if not pooled.size and np.isnan(stated).any():
        raise RainfieldError(
            "The gauges have one reading each, which does not show the time that it covers. Set "
            "--gauge-interval, as 1h."
        )
    usual = _own_step(pooled) if pooled.size else 0
    steps = []
    slower = []
    for station, own, between, period in zip(ids, rows, gaps, stated, strict=True):
        step = _own_step(between) if between.size else usual
        if between.size > 3 and (between % step != 0).mean() > 0.5:
            raise RainfieldError(
                f"The readings of {station!r} come at irregular times. If each row is a tip of the "
                "bucket, set --gauge-interval tips; otherwise give the interval."
            )
        step = min(step, usual)
        # Evenly spread values among empty or absent rows are those of a slower gauge.
        filled = _gaps(time[own[valid[own]]])
        if filled.size and (least := int(filled.min())) > 1.5 * step and np.isnan(period):
            even = (filled == least).mean() >= 0.75
            if even and (filled.size >= 3 or least % _HOUR == 0):
                step = least
                slower.append(f"{station} ({span(pd.Timedelta(seconds=step))})")
        steps.append(int(period) if period <= step or not step else step)
    if slower:
        warn(
            f"Some gauges report less often than the table has rows, and were read as sums over "
            f"that time: {some(slower)}. If the rest is missing instead, set --gauge-interval."
        )
    return np.repeat(steps, [own.size for own in rows])


def _own_step(gaps: np.ndarray) -> int:
    """The commonest gap, or a shorter one that is frequent and that it is a multiple of."""
    step = commonest(gaps)
    shorter = gaps[(gaps < step) & (step % gaps == 0)]
    return commonest(shorter) if shorter.size >= 0.25 * gaps.size else step


def onto_intervals(
    readings: pd.DataFrame, gauges: int, first: int, length: int, count: int
) -> tuple[dict[str, np.ndarray], bool]:
    """The `gauge` rates and any weather, (time, station), and whether any rain had to be split.

    There are `count` intervals of `length`, of which the first begins at `first`. One that the
    readings do not cover in full is missing.
    """
    start, end = (readings[k].to_numpy() - first for k in ("start", "end"))
    gauge = readings["station"].cat.codes.to_numpy()
    depth = readings["depth"].to_numpy()
    tips = (readings["step"] == 0).any()
    pieces = np.maximum(
        0, np.minimum((end - 1) // length + 1, count) - np.maximum(start // length, 0)
    )
    row = np.repeat(np.arange(pieces.size), pieces)
    interval = (
        np.maximum(start // length, 0)[row] + np.arange(row.size) - (pieces.cumsum() - pieces)[row]
    )
    overlap = np.minimum(end[row], (interval + 1) * length) - np.maximum(
        start[row], interval * length
    )
    share = overlap / (end - start)[row]

    def summed(values: np.ndarray) -> np.ndarray:
        cell = interval * gauges + gauge[row]
        return (
            np.bincount(cell, np.nan_to_num(values), count * gauges)
            .reshape(count, gauges)
            .astype(float)
        )

    if tips:
        ends = length * np.arange(1, count + 1)[:, None]
        logged = (ends >= end.min()) & (ends - length < end.max())
        covered = logged & (summed(np.isnan(depth[row])) == 0)
    else:
        covered = summed(overlap * np.isfinite(depth[row])) >= length
    found = {"gauge": np.where(covered, summed(depth[row] * share) * (_HOUR / length), np.nan)}
    for name in set(COVARIATES) & set(readings):
        values = readings[name].to_numpy(float)[row]
        seen = summed(overlap * np.isfinite(values))
        found[name] = np.where(seen > 0, summed(values * overlap) / np.maximum(seen, 1), np.nan)
    return found, bool(((share < 1) & (depth[row] > 0)).any())
