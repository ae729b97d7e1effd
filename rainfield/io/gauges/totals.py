"""Readings that count the same rain more than once: running totals, and sums that overlap.

The readings are sorted by station and time, and their times are whole seconds.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.remarks import count, span, warn
from rainfield.io.settings import Settings

UNSAID, HINTED, STATED = range(3)
"""How clearly a column's name says that it is a running total."""

_STATED = re.compile(r"cumulat|kumul|\bcum\b|running|\bsince\b|to date|today|year to|\b[ym]td\b")
_HINTED = re.compile(r"acc|total|event|count|daily|storm|season|cumul")
_WINDOW = re.compile(r"(?:\b(\d+) ?|last |past |previous )(h|hrs?|hours?|mins?|minutes?)\b|hourly")
_JITTER_MM = 0.15
_FEWEST_RISES = 3
_LONG_RUN = 12


def claim_of(words: str) -> int:
    """What a column's name, in lower case, says of being a running total."""
    return STATED if _STATED.search(words) else HINTED if _HINTED.search(words) else UNSAID


def window_of(words: str) -> float:
    """The seconds that a name such as 'rain 1h' says that each value is summed over; or NaN."""
    match = _WINDOW.search(words)
    if match is None:
        return np.nan
    return int(match[1] or 1) * (60.0 if (match[2] or "h").startswith("m") else 3600.0) or np.nan


def are_running(readings: pd.DataFrame, settings: Settings) -> np.ndarray:
    """Which rows are running totals: by the flag, by their column's name, or by their values."""
    depths = ~readings["rate"].to_numpy(bool)
    if settings.running_totals is not None:
        if settings.running_totals and not depths.all():
            raise RainfieldError("Running totals are depths, not rates. Set --gauge-units mm.")
        return np.full(len(readings), settings.running_totals)
    tips = settings.gauge_interval == pd.Timedelta(0)
    claim = readings["claim"].to_numpy()
    running = depths & (claim == STATED)
    for level in (HINTED, UNSAID):
        rows = depths & (claim == level)
        wet = readings[rows & (readings["rain"] >= 0).to_numpy()]
        before = wet.groupby("station", observed=True)["rain"].shift()
        change = wet["rain"] - before
        rises = (change > 0).sum()
        falls = (change < 0).sum()
        steady = ((change == 0) & (before > 0)).sum()
        if rises + (steady > 1) < _FEWEST_RISES or falls > rises / 6:
            continue
        names = some(wet["station"][change > 0].unique())
        sign = f"The readings of {names} {'seldom' if falls else 'never'} fall"
        if not falls and (level == HINTED or tips):
            running |= rows
            warn(
                f"{sign}, and were read as running totals. --running-totals confirms this, and "
                "--no-running-totals reads them as depths."
            )
            continue
        remedy = "Set --running-totals if they are, or --no-running-totals if they are depths."
        longest = wet[before > 0]["station"].value_counts().max()
        if not falls and min(steady, rises) >= _FEWEST_RISES and longest >= _LONG_RUN:
            raise RainfieldError(f"{sign}, as running totals do. {remedy}")
        warn(f"{sign}, as running totals do, but were read as depths. {remedy}")
    return running


def increments(
    readings: pd.DataFrame, time: np.ndarray, running: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rain with those rows differenced, and the seconds since the total that each starts from.

    A gauge's first total has no depth. After a fall the count is taken to have restarted at zero,
    unless it stands higher than the gauge ever rose in one reading.
    """
    rain = readings["rain"].to_numpy(float, copy=True)
    since = np.full(len(readings), np.nan)
    restarts = 0
    for own in _rows_by_gauge(readings, running & np.isfinite(rain)):
        totals = rain[own]
        depths = np.full(own.size, np.nan)
        top = rain[own[0]]
        largest = np.diff(totals).max(initial=0)
        for at, total in enumerate(totals[1:], 1):
            if total >= max(top - _JITTER_MM, top / 2):  # a weighing gauge wavers a little
                depths[at] = max(total - top, 0)
                top = max(total, top)
            else:
                depths[at] = total if total <= largest + 1e-9 else np.nan
                top = total
                restarts += 1
        rain[own] = depths.round(9)
        since[own[1:]] = np.diff(time[own])
    if running.any():
        again = f" The count starts again {count(restarts, 'time')}." * bool(restarts)
        notes.append(f"Running totals were differenced, so a gauge's first has no depth.{again}")
    return rain, since


def apart(readings: pd.DataFrame, time: np.ndarray) -> np.ndarray:
    """Which rows to keep, so that no gauge's sums over their stated `window` overlap."""
    keep = np.ones(len(readings), bool)
    window = readings["window"].to_numpy(float)
    thinned = {}
    summed = np.isfinite(window + readings["rain"].to_numpy()) & (readings["claim"] != STATED)
    for own in _rows_by_gauge(readings, summed.to_numpy()):
        length = int(window[own[0]])
        if (np.diff(time[own]) < 0.75 * length).any():
            phase = (time[own] + 30) // 60 * 60 % length
            values, counts = np.unique(phase, return_counts=True)
            # Sums on the clock's own hours are preferred, unless most fall elsewhere.
            chosen = values[(counts + (values == 0) * counts.max() / 2).argmax()]
            station = readings["station"].iloc[own[0]]
            keep[(readings["station"] == station).to_numpy()] = False
            keep[own[phase == chosen]] = True
            thinned[station] = length
    if thinned:
        longest = span(pd.Timedelta(seconds=max(thinned.values())))
        warn(
            f"The readings of {some(thinned)} are named as sums over {longest}, but come more "
            "often, so they overlap. Only those that follow one another were kept. If each covers "
            "just the time since the last, set --gauge-interval."
        )
    return keep


def _rows_by_gauge(readings: pd.DataFrame, where: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(where)
    gauge = readings["station"].cat.codes.to_numpy()[rows]
    return (own for own in np.split(rows, np.flatnonzero(np.diff(gauge)) + 1) if own.size)
