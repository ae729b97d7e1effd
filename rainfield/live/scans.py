"""The radar files of a folder, as they come, change and go."""

import os
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.conventions import reading
from rainfield.io.radar.elevations import SAME_ANGLE
from rainfield.io.radar.opening import open_radar
from rainfield.io.radar.scans import read_scans
from rainfield.io.radar.source import Scans, Source
from rainfield.io.remarks import moment
from rainfield.io.settings import Settings
from rainfield.io.writing.atomic import is_zarr

_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload")
"""The endings that copying and downloading programs give a file until it is whole."""
_ANY_INTERVAL = pd.Timedelta(minutes=5)
"""Stands in for the interval while a first scan is only tried for whether it can be read."""
_AHEAD = np.timedelta64(1, "D")
"""A scan that is dated further ahead has a wrong clock, since no time zone is so far off."""

type Log = Callable[[str], None]


class Arrival(NamedTuple):
    """One scan of a file, with the time that the file gives it."""

    time: np.datetime64
    name: str
    apart: float = 0.0
    """The degrees from its sweep to the one that is wanted."""


def state_of(path: Path) -> tuple[int, int]:
    """When a file or a store last changed, in nanoseconds, and its size. It must exist."""
    stats = [p.stat() for p in (path, *(path.rglob("*") if path.is_dir() else ()))]
    return max(stat.st_ctime_ns for stat in stats), sum(stat.st_size for stat in stats)


class ScanFolder:
    """Scans wait in `pending` until they are taken into the `window`. Files are never held open."""

    def __init__(
        self, folder: Path, settings: Settings, others: Collection[Path], log: Log
    ) -> None:
        if not folder.is_dir():
            raise RainfieldError(f"There is no folder {folder}. Create it, or check its name.")
        self.folder = folder
        self.log = log
        self.others = {path.resolve() for path in others}
        self.settings = replace(settings, start=None, until=None)
        self.pending: deque[Arrival] = deque()
        self.window: dict[np.datetime64, str] = {}
        self.step: pd.Timedelta | None = None
        """The shortest time between two scans so far."""
        self._states: dict[str, tuple[int, int]] = {}
        self._unreadable: set[str] = set()
        self._sources: dict[str, Source] = {}
        self._held: dict[tuple[np.datetime64, str], dict[Any, np.ndarray]] = {}
        self._listed = 0
        self.has_moved = False
        self._nearest = np.inf

    @property
    def memory(self) -> dict[str, Any]:
        """What spares a restart from opening the files that are done with."""
        unfinished = {arrival.name for arrival in self.pending} | set(self.window.values())
        return {"listed": self._listed, "unfinished": sorted(unfinished | self._unreadable)}

    def recall(self, memory: dict[str, Any]) -> None:
        """The inverse of `memory`."""
        for name, state in self._listing():
            if state[0] < memory["listed"] and name not in memory["unfinished"]:
                self._states[name] = state

    def look(self) -> None:
        """Queue the scans of new and changed files, earliest first."""
        began = time.time_ns() - 10**9
        now = dict(self._listing())
        changed = {name for name in now | self._states if now.get(name) != self._states.get(name)}
        self._states = now
        self._unreadable = self._unreadable - changed
        self._listed = began
        if not changed:
            return
        # A scan that has been read outlasts its file.
        changed -= set(self.window.values()) - set(now)
        self.window = {at: name for at, name in self.window.items() if name not in changed}
        self._forget_the_rest()
        arrivals = [arrival for arrival in self.pending if arrival.name not in changed]
        for name in sorted(changed & set(now)):
            try:
                with ExitStack() as files:
                    source = self._open(name, files)
            except RainfieldError as error:
                self._refuse(name, error)
                continue
            # Where each elevation has a file of its own, those of the others are passed over.
            apart = self._from_wanted(source)
            self._nearest = min(self._nearest, apart)
            arrivals += [Arrival(at, name, apart) for at in source.times]
        most = self._nearest + SAME_ANGLE
        self.pending = deque(sorted(arrival for arrival in arrivals if arrival.apart < most))
        self.window = {
            at: name
            for at, name in self.window.items()
            if name not in self._sources or self._from_wanted(self._sources[name]) < most
        }

    def _from_wanted(self, source: Source) -> float:
        """The degrees from a sweep to the elevation that is asked for, or to the lowest."""
        asked = self.settings.elevation_angle
        return abs(source.beam.angle - (-90 if asked is None else asked)) if source.beam else 0.0

    def take(self, arrival: Arrival) -> bool:
        """Put a scan into the window, or say why not."""
        at, name, _ = arrival
        if at in self.window:
            self.log(f"{name} repeats the scan of {moment(at)} in {self.window[at]}: ignored.")
            return False
        if at > np.datetime64("now") + _AHEAD:
            self.log(f"{name} is dated {moment(at)}, which is in the future: ignored.")
            return False
        try:
            self._read({at: name}, [], self.step or _ANY_INTERVAL)
        except RainfieldError as error:
            self._refuse(name, error)
            return False
        self.window[at] = name
        return True

    def scans(self, span: pd.Timedelta, notes: list[str]) -> Scans:
        """The window, once those that are `span` or more before its last have left it."""
        start = max(self.window) - span.to_timedelta64()
        self.has_moved |= bool(min(self.window) <= start)
        self.window = {at: name for at, name in self.window.items() if at > start}
        self._forget_the_rest()
        scans = self._read(self.window, notes, self.step)
        found = scans.interval if len(self.window) > 1 else None
        if found is not None and (self.step is None or found < self.step):
            self.step = found  # depths must then be read again, so their files must be there
            self.window = {at: name for at, name in self.window.items() if name in self._states}
        return scans

    def _read(
        self, wanted: dict[np.datetime64, str], notes: list[str], step: pd.Timedelta | None
    ) -> Scans:
        """`step` is the interval of a lone scan."""
        settings = replace(self.settings, interval=step) if len(wanted) == 1 else self.settings
        sources = []
        for name in dict.fromkeys(wanted.values()):
            source = self._described(name)
            kept = np.flatnonzero([wanted.get(at) == name for at in source.times])
            own = partial(self._values, name, kept)
            others = {k: (partial(own, k), varies) for k, (_, varies) in source.covariates.items()}
            # A depth is of the radar's own interval, however many scans are missing.
            about: dict[str, Any] = {
                "times": source.times[kept],
                "period": source.period or self.step,
            }
            sources.append(
                replace(source, **about, read=partial(own, None), covariates=dict(others))
            )
        return read_scans(sources, settings, notes)

    def _described(self, name: str) -> Source:
        """A file's source, whose values can no longer be read."""
        if name not in self._sources:
            with ExitStack() as files:
                source = self._open(name, files)
            known = (other.grid for other in self._sources.values())
            grid = next((grid for grid in known if grid.same_as(source.grid)), source.grid)
            self._sources[name] = replace(source, grid=grid)
        return self._sources[name]

    def _values(
        self, name: str, kept: np.ndarray, covariate: str | None, scans: np.ndarray, *how: Any
    ) -> np.ndarray:
        """What a source's `read` gives. Each scan is read from its file once."""
        found = []
        cells, convert = how
        for scan in kept[scans]:
            held = self._held.setdefault((self._sources[name].times[scan], name), {})
            if (key := (covariate, repr(cells), getattr(convert, "meaning", ""))) not in held:
                with ExitStack() as files:
                    source = self._open(name, files)
                    read = source.covariates[covariate][0] if covariate else source.read
                    held[key] = read(np.array([scan]), cells, convert).astype(np.float32)
            found.append(held[key])
        return np.concatenate(found)

    def _forget_the_rest(self) -> None:
        self._held = {k: v for k, v in self._held.items() if self.window.get(k[0]) == k[1]}
        self._sources = {k: v for k, v in self._sources.items() if k in self.window.values()}

    def _open(self, name: str, files: ExitStack) -> Source:
        return open_radar(self.folder / name, self.settings, files)[0]

    def _refuse(self, name: str, error: RainfieldError) -> None:
        self._unreadable.add(name)
        self.log(f"{name} is half-written or unusable, and is tried again if it changes. {error}")

    def _listing(self) -> Iterator[tuple[str, tuple[int, int]]]:
        with reading(self.folder):
            entries = list(os.scandir(self.folder))
        others = {path.name for path in self.others if path.parent == self.folder.resolve()}
        for entry in entries:
            name = entry.name
            if name.startswith(".") or name.lower().endswith(_UNFINISHED) or name in others:
                continue
            try:
                if entry.is_file():
                    yield name, (entry.stat().st_ctime_ns, entry.stat().st_size)
                elif is_zarr(Path(entry)):
                    yield name, state_of(Path(entry))
            except OSError:  # it has gone since the folder was listed
                continue
