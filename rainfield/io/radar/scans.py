"""Sources to one stack of rain rates, for the period and the window that are wanted."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import psutil

from rainfield.errors import RainfieldError
from rainfield.io import units as rain_units
from rainfield.io.conventions import joined_credit, reading
from rainfield.io.radar.clock import read_clock, selected
from rainfield.io.radar.conversion import Conversion, report
from rainfield.io.radar.elevations import at_one_elevation
from rainfield.io.radar.grid import Grid, Window, coarsened, regularised
from rainfield.io.radar.source import Convert, Read, Scans, Source
from rainfield.io.radar.summing import summed
from rainfield.io.remarks import count, warn
from rainfield.io.settings import Settings

_VALUES_AT_ONCE = 5_000_000
_BYTES_PER_VALUE = 16
_FEWEST_RISES = 4


def read_scans(sources: list[Source], settings: Settings, notes: list[str]) -> Scans:
    """Read the times and the window that the settings ask for, and nothing else."""
    sources = at_one_elevation(sources, settings, notes)
    clock = read_clock(sources, settings, notes)
    times = clock.ends
    interval = clock.interval
    wanted = clock.wanted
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
    check_size(kept.size if interval is None else np.ptp(kept) // interval + 1, grid)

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
    rules = [Conversion(source, interval, settings, tally) for source, _ in used]
    rates = stacked([source.read for source, _ in used], list(rules))
    meaning = "; ".join(dict.fromkeys(rule.meaning for rule in rules))
    what = f"{rules[0].units.text}, {first.variable!r}"
    rain_units.check_plausible(rates, what, "--units", chosen=settings.units is not None)
    notes.extend(grid.notes)
    for doubt in dict.fromkeys(first.grid.doubts + grid.doubts):
        warn(doubt)
    report(tally, settings, notes)
    if rules[0].units.kind == "depth" and not first.period and _only_grows(rates):
        warn(
            f"{first.variable!r} never falls in any cell, as if it were a running total. If it is "
            "one, give the differences from scan to scan."
        )
    credit = joined_credit(source.credit for source, _ in used)
    scans = Scans(rates, kept, interval, grid, meaning, rules[0].zr, credit)
    for name, (_, changes) in first.covariates.items():
        if all(name in source.covariates for source, _ in used):
            stack = stacked([s.covariates[name][0] for s, _ in used], [np.asarray] * len(used))
            steady = all(np.array_equal(one, stack[0], equal_nan=True) for one in stack)
            scans.covariates[name] = stack[0].copy() if steady and not changes else stack
    if clock.starts is None:
        return scans
    assert interval is not None
    scans = summed(scans, interval, 0, notes, np.sort(clock.starts[wanted]))
    asked = selected(scans.times, scans.times, settings)
    return replace(scans, rates=scans.rates[asked], times=scans.times[asked])


def _only_grows(rates: np.ndarray) -> bool:
    rises = 0
    for before, after in pairwise(rates):
        if (after < before).any():
            return False
        rises += bool((after > before).any())
    return rises >= _FEWEST_RISES


def check_size(scans: int, grid: Grid) -> None:
    """Refuse a storm that the memory cannot hold."""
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
