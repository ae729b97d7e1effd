"""Sources to one stack of rain rates: the clock, the window and the units."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import psutil

from rainfield.errors import RainfieldError, some
from rainfield.io import units as rain_units
from rainfield.io.conventions import DRY, joined_credit, reading
from rainfield.io.radar.grid import Grid, Window, coarsened, regularised
from rainfield.io.radar.source import Convert, Read, Source
from rainfield.io.remarks import count, moment, span, warn
from rainfield.io.settings import Settings

_MINUTE = pd.Timedelta(minutes=1)
_VALUES_AT_ONCE = 5_000_000
_BYTES_PER_VALUE = 16
_ROUNDING_NOISE = 0.01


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


def read_scans(sources: list[Source], settings: Settings, notes: list[str]) -> Scans:
    """Read the times and the window that the settings ask for, and nothing else."""
    times, interval = _clock(sources, settings, notes)
    wanted = _selected(times, settings)
    numbers = np.split(np.arange(times.size), np.cumsum([s.times.size for s in sources])[:-1])
    used = [(s, n) for s, n in zip(sources, numbers, strict=True) if wanted[n].any()]
    first = used[0][0]
    for source, _ in used:
        if not source.grid.same_as(first.grid):
            raise RainfieldError(
                f"{source.name} and {first.name} are on different grids. Give the files of one "
                "radar product, and gauges with --gauges."
            )
    whole, lookup = regularised(first.grid) if first.grid.kind == "mesh" else (first.grid, None)
    window = whole.window(settings.box, settings.coarsen)
    grid = whole.cut(window, settings.coarsen)
    kept = np.sort(times[wanted])
    _check_size(kept.size if interval is None else np.ptp(kept) // interval + 1, grid)

    def stacked(reads: list[Read], converts: list[Convert]) -> np.ndarray:
        stack = np.empty((kept.size, grid.y.size, grid.x.size), np.float32)
        batch = max(1, _VALUES_AT_ONCE // (stack[0].size * settings.coarsen**2))
        for (source, own), read, convert in zip(used, reads, converts, strict=True):
            scans = np.flatnonzero(wanted[own])
            for part in np.split(scans, range(batch, scans.size, batch)):
                with reading(source.name):
                    values = _windowed(read, part, window, convert, lookup)
                stack[np.searchsorted(kept, times[own[part]])] = coarsened(values, settings.coarsen)
        return stack

    tally: Counter[str] = Counter()
    rules = [_Conversion(source, interval, settings, tally) for source, _ in used]
    rates = stacked([source.read for source, _ in used], list(rules))
    meaning = "; ".join(dict.fromkeys(rule.meaning for rule in rules))
    what = f"{rules[0].units.text}, {first.variable!r}"
    rain_units.check_plausible(rates, what, "--units", chosen=settings.units is not None)
    _report(tally, grid, first.grid, settings, notes)
    credit = joined_credit(source.credit for source, _ in used)
    scans = Scans(rates, kept, interval, grid, meaning, rules[0].zr, credit)
    for name, (_, changes) in first.covariates.items():
        if all(name in source.covariates for source, _ in used):
            stack = stacked([s.covariates[name][0] for s, _ in used], [np.asarray] * len(used))
            steady = all(np.array_equal(one, stack[0], equal_nan=True) for one in stack)
            scans.covariates[name] = stack[0].copy() if steady and not changes else stack
    return scans


def _clock(
    sources: list[Source], settings: Settings, notes: list[str]
) -> tuple[np.ndarray, pd.Timedelta | None]:
    """The end of each scan's interval, in the order of the sources, and the time between scans."""
    given = pd.DatetimeIndex(np.concatenate([source.times for source in sources]))
    if given.empty:
        raise RainfieldError(f"{sources[0].name} holds no scans. Give a file that has some.")
    if given.has_duplicates:
        twice = given[given.duplicated()][0]
        names = [source.name for source in sources if twice in pd.DatetimeIndex(source.times)]
        raise RainfieldError(
            f"More than one scan has the time {moment(twice)}, in {some(names)}. Keep one of each."
        )
    stated = rain_units.parse_units(str(settings.units or sources[0].units))
    period = (stated.period if stated else None) or sources[0].period
    if given.size == 1:
        times, interval = given.round("min"), period or settings.interval
    else:
        times, interval = _regular(given.round("s"))
        gathered = stated is not None and stated.kind == "depth" and sources[0].ends
        if gathered and period and period < interval and not interval % period:
            interval = period  # the scans between are missing
    if (moved := abs(times - given).max()) >= pd.Timedelta(seconds=1):
        notes.append(
            f"Scan times were moved by up to {span(moved.round('s'))}, onto a regular clock."
        )
    if settings.radar_label == "start" and sources[0].ends:
        warn(f"{sources[0].name} states when its intervals end, so --radar-label was ignored.")
    elif settings.radar_label == "start":
        if interval is None:
            raise RainfieldError("One scan does not show how long it lasts. Set --interval.")
        times += period or interval
    return times.as_unit("ns").to_numpy(), interval


def _regular(times: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.Timedelta]:
    """Times on a regular clock, from times that may stray by a fifth of its step."""
    gaps = pd.TimedeltaIndex(np.diff(times.sort_values()))
    least = gaps.min()
    if least and not (gaps % least).max() and (least % _MINUTE or least == _MINUTE):
        return times, least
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
    raise RainfieldError(
        f"The scans are not on a regular clock: they are {some(map(span, gaps.unique()))} apart. "
        "Leave out the odd ones."
    )


def _selected(times: np.ndarray, settings: Settings) -> np.ndarray:
    start = times.min() if settings.start is None else settings.start
    until = times.max() if settings.until is None else settings.until
    wanted = (times >= start) & (times <= until)
    if not wanted.any():
        raise RainfieldError(
            f"No scan lies between --start and --until: the scans run from {moment(times.min())} "
            f"to {moment(times.max())} UTC."
        )
    return wanted


def _check_size(scans: int, grid: Grid) -> None:
    needed = _BYTES_PER_VALUE * int(scans) * grid.y.size * grid.x.size
    if needed > 0.75 * psutil.virtual_memory().total:
        raise RainfieldError(
            f"{count(scans, 'scan')} of {grid.y.size} x {grid.x.size} cells need about "
            f"{needed / 1e9:.0f} GB of memory. Take less with --box, --coarsen, --start or --until."
        )


def _windowed(
    read: Read, scans: np.ndarray, window: Window, convert: Convert, lookup: np.ndarray | None
) -> np.ndarray:
    if lookup is None:
        return read(scans, window, convert)
    rows, columns = lookup[:, window[0], window[1]]
    inside = rows >= 0
    values = np.full((scans.size, *rows.shape), np.nan)
    if inside.any():
        rows, columns = rows[inside], columns[inside]
        around = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        values[:, inside] = read(scans, around, convert)[
            :, rows - rows.min(), columns - columns.min()
        ]
    return values


class _Conversion:
    """One source's values to mm/h."""

    def __init__(
        self, source: Source, interval: pd.Timedelta | None, settings: Settings, tally: Counter[str]
    ) -> None:
        self.what, self.settings, self.tally = (
            f"{source.variable!r} in {source.name}",
            settings,
            tally,
        )
        text = settings.units or (None if source.units is None else str(source.units))
        self.units = units = rain_units.required_units(text, self.what, "--units")
        self.meaning, self.zr = f"{source.variable} in {units.text}", source.zr
        self.to_rate: Convert = partial(np.multiply, units.factor)
        if units.kind == "dBZ":
            self.zr = law = settings.zr or source.zr or rain_units.MARSHALL_PALMER
            self.to_rate = partial(rain_units.rate_of_dbz, law=law)
            self.meaning += f", with Z = {law[0]:g} R^{law[1]:g} and dry at 0 dBZ or less"
        elif settings.zr:
            raise RainfieldError(f"{self.what} is in {units.text}, not dBZ. Leave out --zr.")
        elif units.kind == "depth":
            if (period := source.period or interval) is None:
                raise RainfieldError(
                    f"{self.what} is a depth, and one scan does not show over what time. Say so "
                    "with --units, as in mm/5min."
                )
            self.to_rate = partial(np.multiply, units.factor * (rain_units.HOUR / period))
            self.meaning += f" per {span(period)}"

    def __call__(self, values: np.ndarray) -> np.ndarray:
        dry = values == DRY
        coded = rain_units.is_missing_code(values) | (values == np.inf)
        if self.units.kind == "dBZ":
            coded &= np.abs(values) > 90
        else:  # 999 hundredths of a millimetre may well be rain
            coded &= (values < 0) | (self.to_rate(values) > rain_units.EXTREME_RATE)
        named = rain_units.is_among(values, self.settings.missing)
        self.tally["coded"] += int(np.count_nonzero(coded & ~named))
        rates = self.to_rate(np.where(coded | named, np.nan, values))
        rates[dry] = 0
        if (rates < -_ROUNDING_NOISE).any():
            raise RainfieldError(
                f"{self.what} has negative rain, such as {values[rates < -_ROUNDING_NOISE][0]:g}. "
                "Set --units dBZ if it is reflectivity, or name a code for no reading with "
                "--missing."
            )
        rates[rates < self.settings.dry_below] = 0
        if self.settings.max_rate is not None:
            high = rates > self.settings.max_rate
            self.tally["high"] += int(np.count_nonzero(high))
            rates[high] = np.nan
        return rates


def _report(
    tally: Counter[str], grid: Grid, given: Grid, settings: Settings, notes: list[str]
) -> None:
    notes.extend(grid.notes)
    for doubt in dict.fromkeys(given.doubts + grid.doubts):
        warn(doubt)
    if tally["coded"]:
        warn(
            f"The radar has {count(tally['coded'], 'value')} such as -999 or 9999 that it does not "
            "declare as fill values. They were taken as missing."
        )
    if tally["high"]:
        high = count(tally["high"], "radar value")
        notes.append(f"Set to missing above {settings.max_rate:g} mm/h: {high}.")
