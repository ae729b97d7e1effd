"""Which scans to read, and the interval that each stands for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.radar.source import Source
from rainfield.io.remarks import count, moment, span, warn
from rainfield.io.settings import Settings
from rainfield.io.units import parse_units

_MINUTE = pd.Timedelta(minutes=1)
_USUAL_INTERVAL = 5 * _MINUTE
_ROUND_MINUTES = np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60])
_LONGEST_VOLUME = 11 * _MINUTE


@dataclass(frozen=True)
class Clock:
    """For every scan, in the order of the sources."""

    ends: np.ndarray
    interval: pd.Timedelta | None
    wanted: np.ndarray
    starts: np.ndarray | None = None
    """Only where the scans are uneven, and have yet to be averaged over `interval`."""


def read_clock(sources: list[Source], settings: Settings, notes: list[str]) -> Clock:
    """The scans' times on a regular clock, if they fit one."""
    given = _given_times(sources)
    first = sources[0]
    stated = parse_units(str(settings.units or first.units))
    depths = stated is not None and stated.kind == "depth"
    period = (stated.period if stated else None) or _common_period(sources)
    regular = _regular(given.round("s")) if given.size > 1 else None
    if given.size == 1:
        times = given.round("min")
        interval = period or settings.interval
    elif first.beam and not depths and (regular is None or _is_odd(regular[1])):
        return _uneven(given + _delay(sources), settings, notes)
    elif regular:
        times, interval = regular
        if depths and first.ends and period and period < interval and not interval % period:
            interval = period  # the scans between are missing
    else:
        gaps = np.unique(np.diff(given.round("s").sort_values()))
        raise RainfieldError(
            f"The scans are not on a regular clock: they are {some(map(span, gaps))} apart. "
            "Leave out the odd ones."
        )
    if (moved := abs(times - given).max()) >= pd.Timedelta(seconds=1):
        notes.append(
            f"Scan times were moved by up to {span(moved.round('s'))}, onto a regular clock."
        )
    times += _to_the_end(sources, interval, period, settings, notes)
    ends = times.as_unit("ns").to_numpy()
    wanted = selected(ends, ends, settings)
    if first.period and interval and first.period > (1.1 if depths else 1.9) * interval:
        return Clock(ends, first.period, _apart(ends, wanted, first, interval, settings))
    return Clock(ends, interval, wanted)


def _given_times(sources: list[Source]) -> pd.DatetimeIndex:
    given = pd.DatetimeIndex(np.concatenate([source.times for source in sources]))
    if given.empty:
        raise RainfieldError(f"{sources[0].name} holds no scans. Give a file that has some.")
    if given.has_duplicates:
        twice = given[given.duplicated()][0]
        names = [source.name for source in sources if twice in pd.DatetimeIndex(source.times)]
        raise RainfieldError(
            f"More than one scan has the time {moment(twice)}, in {some(names)}. Keep one of each."
        )
    return given


def _common_period(sources: list[Source]) -> pd.Timedelta | None:
    stated = sorted((source.period, source.name) for source in sources if source.period)
    if stated and stated[-1][0] > 1.1 * stated[0][0]:
        raise RainfieldError(
            f"{stated[0][1]} covers {span(stated[0][0])}, and {stated[-1][1]} covers "
            f"{span(stated[-1][0])}. Give rain over equal intervals, not running totals."
        )
    return sources[0].period


def _regular(times: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.Timedelta] | None:
    """Times on a regular clock, from times that may stray by a fifth of its step."""
    gaps = pd.TimedeltaIndex(np.diff(times.sort_values()))
    least = gaps.min()
    exact = (times, least) if least and not (gaps % least).max() else None
    # A step such as 299s is five minutes and some jitter; one of 150s is meant.
    jitter = abs(least - least.round("min")) <= least / (50 if gaps.size > 1 else 10)
    if exact and (least == _MINUTE or not jitter):
        return exact
    step = gaps[gaps <= 1.5 * least].median().round("min")
    if step:
        ticks = np.round((times - times.min()) / step).astype(int)
        origin = (times - ticks * step).mean()
        # Times that stray aim at the round ones; times that do not may be offset on purpose.
        aimed = (gaps % step).max() and abs(origin.round(step) - origin) < step / 10
        origin = origin.round(step if aimed else "min")
        regular = pd.DatetimeIndex(origin + ticks * step)
        if regular.is_unique and abs(regular - times).max() <= max(step / 5, _MINUTE / 2):
            return regular, step
    return exact


def _is_odd(step: pd.Timedelta) -> bool:
    """Whether volumes that are this far apart merely follow on from one another."""
    return step > _MINUTE and bool(step % (_MINUTE / 2))


def _delay(sources: list[Source]) -> pd.Timedelta:
    return pd.TimedeltaIndex([source.delay or pd.Timedelta(0) for source in sources]).median()


def _to_the_end(
    sources: list[Source],
    interval: pd.Timedelta | None,
    period: pd.Timedelta | None,
    settings: Settings,
    notes: list[str],
) -> pd.Timedelta:
    """From the files' nominal times to the ends of their intervals."""
    if settings.radar_label == "start" and sources[0].ends:
        warn(f"{sources[0].name} states when its intervals end, so --radar-label was ignored.")
    elif settings.radar_label == "start":
        if interval is None:
            raise RainfieldError("One scan does not show how long it lasts. Set --interval.")
        return period or interval
    elif settings.radar_label is None:
        lone = sum(source.times.size for source in sources) == 1
        step = _USUAL_INTERVAL if lone else interval
        delay = _delay(sources).round("s")
        if shift := round(delay / step) * step:
            notes.append(
                f"The radar measured {span(abs(delay))} {'after' if delay.value > 0 else 'before'} "
                f"its files' nominal times, so those were moved by {span(shift)}. "
                "--radar-label end keeps them."
            )
            return shift
    return pd.Timedelta(0)


def _apart(
    ends: np.ndarray, wanted: np.ndarray, first: Source, every: pd.Timedelta, settings: Settings
) -> np.ndarray:
    """Of sums that overlap, those that follow on from one another."""
    assert first.period is not None
    period = first.period
    fault = f"{first.name} and the others cover {span(period)} each, but come every {span(every)}"
    if period % every:
        raise RainfieldError(f"{fault}, so they overlap. Give ones that follow one another.")
    phase = ends.astype("M8[s]").astype(np.int64) % round(period.total_seconds())
    on_the_hour = settings.until is None and (phase[wanted] == 0).any()
    kept = wanted & (phase == (0 if on_the_hour else phase[wanted][ends[wanted].argmax()]))
    warn(
        f"{fault}, so they overlap. Only those that follow one another were kept: "
        f"{count(int(kept.sum()), 'scan')}, up to {moment(ends[kept].max())} UTC. --until chooses "
        "another such series."
    )
    return kept


def _uneven(times: pd.DatetimeIndex, settings: Settings, notes: list[str]) -> Clock:
    """Each volume stands for the time since the one before, or until the next with `start`."""
    own = times.round("s").as_unit("ns").to_numpy()
    order = np.argsort(own)
    gaps = np.diff(own[order])
    usual = np.median(gaps).astype("m8[s]")
    # A longer gap is an outage. A shorter one may be a change to a slower scan strategy.
    kept = np.where(gaps <= max(1.5 * usual, _LONGEST_VOLUME.to_timedelta64()), gaps, usual)
    lengths = np.empty(own.size, gaps.dtype)
    forward = settings.radar_label == "start"
    lengths[order] = np.append(kept, usual) if forward else np.append(usual, kept)
    ends = own + lengths if forward else own
    minutes = _ROUND_MINUTES[np.abs(_ROUND_MINUTES - usual / _MINUTE).argmin()]
    interval = settings.interval or minutes * _MINUTE
    notes.append(
        f"The volumes come {span(gaps.min())} to {span(gaps.max())} apart. Each stands for the "
        f"time {'until the next' if forward else 'since the last'}."
    )
    reach = interval.to_timedelta64()
    return Clock(ends, interval, selected(ends - lengths, ends + reach, settings), ends - lengths)


def selected(starts: np.ndarray, ends: np.ndarray, settings: Settings) -> np.ndarray:
    """Which of these spans meet the period from --start to --until."""
    wanted = np.ones(ends.size, bool)
    if settings.start is not None:
        wanted &= ends >= settings.start
    if settings.until is not None:
        wanted &= starts <= settings.until
    if not wanted.any():
        raise RainfieldError(
            f"No scan lies between --start and --until: the scans run from {moment(starts.min())} "
            f"to {moment(ends.max())} UTC."
        )
    return wanted
