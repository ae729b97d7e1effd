"""Gauge tables that grow, read at a cost that does not."""

import shutil
import zlib
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from rainfield.io import formats
from rainfield.io.conventions import reading, signature
from rainfield.io.gauges.network import Network
from rainfield.io.gauges.opening import read_network
from rainfield.io.gauges.times import MARGIN, Period
from rainfield.io.listing import table_files
from rainfield.io.settings import Settings
from rainfield.io.writing.atomic import make_folder
from rainfield.live.scans import state_of

_HEAD_BYTES = 4096
"""The start of a table that is always read, for its header and any lines above that."""
_CHECKED_BYTES = 256
"""Before a remembered place. If they have changed, the table was written anew."""
_UTF_16 = (b"\xff\xfe", b"\xfe\xff")
"""Its byte order marks. Such text cannot be cut at the byte of a line end."""


class GaugeTables:
    """`gauges` and `stations` are files, folders or patterns. Copies go into `scratch`."""

    def __init__(self, gauges: list[Any], stations: list[Any], scratch: Path) -> None:
        self.gauges = gauges
        self.stations = stations
        self.scratch = scratch
        self._tails: dict[Path, _Tail] = {}
        self._states: dict[Path, tuple[int, int]] = {}
        self._network: Network | None = None
        self._read_for: np.datetime64 | None = None

    def have_changed(self) -> bool:
        """Since this was last asked."""
        states = {}
        for path in (path for given in self.gauges + self.stations for path in _files(given)):
            try:
                states[path] = state_of(path)
            except OSError:
                continue
        changed = states != self._states
        self._states = states
        if changed:
            self._read_for = None
        return changed

    @property
    def last_good(self) -> Network | None:
        """What was last read without an error."""
        return self._network

    def network(self, period: Period, settings: Settings, notes: list[str]) -> Network:
        """The readings round a period of the radar."""
        fresh = self._read_for is not None and abs(period[1] - self._read_for) < MARGIN // 2
        if self._network is not None and fresh:
            return self._network
        paths = table_files(self.gauges)
        self._tails = {p: self._tails.get(p, _Tail(p)) for p in paths if _is_lines(p)}
        shutil.rmtree(self.scratch, ignore_errors=True)
        for number, path in enumerate(paths):
            if path in self._tails:
                paths[number] = make_folder(self.scratch / str(number)) / path.name
                with reading(path):
                    paths[number].write_bytes(self._tails[path].lines(period[0] - MARGIN))
        self._network = read_network(paths, table_files(self.stations), period, settings, notes)
        self._read_for = period[1]
        latest = self._network.readings["time"].max()
        # Readings that are far ahead of the radar were left out, so there may be later ones.
        if latest < period[1] + MARGIN // 2:
            for tail in self._tails.values():
                tail.holds_nothing_after(latest)
        return self._network


class _Tail:
    """A text file without the lines that are known to be old, but for its first ones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.start = (0, 0)
        self.end = (0, 0)
        """Places in the file, each with a checksum of the bytes before it."""
        self.marks: deque[tuple[Any, tuple[int, int]]] = deque()

    def lines(self, since: np.datetime64) -> bytes:
        """The whole lines. A last one without its line end may be half-written."""
        while self.marks and self.marks[0][0] < since:
            self.start = self.marks.popleft()[1]
        with self.path.open("rb") as file:
            if any(_mark(file, place[0]) != place for place in (self.start, self.end)):
                self.start = (0, 0)  # it was written anew
                self.marks.clear()
            file.seek(0)
            head = file.read(_HEAD_BYTES) + file.readline()
            head = head if len(head) < self.start[0] else b""
            file.seek(begin := self.start[0] * bool(head))
            rest = file.read()
            rest = rest[: 1 + max(rest.rfind(b"\n"), rest.rfind(b"\r"))]
            self.end = _mark(file, begin + len(rest))
        return head + rest

    def holds_nothing_after(self, time: Any) -> None:
        """Of the lines that were last given."""
        if not self.marks or self.marks[-1][0] < time:
            self.marks.append((time, self.end))


def _mark(file: Any, place: int) -> tuple[int, int]:
    file.seek(max(0, place - _CHECKED_BYTES))
    return place, zlib.crc32(file.read(min(place, _CHECKED_BYTES)))


def _is_lines(path: Path) -> bool:
    start = signature(path)
    wide = start.startswith(_UTF_16) or b"\0" in start
    return formats.format_of(path) is formats.TEXT and not wide


def _files(given: Any) -> list[Path]:
    return sorted(Path(given).iterdir()) if Path(given).is_dir() else table_files(given)
