"""Where and when a storm has rain and gaps, from one pass that holds a few scans at a time."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import ndimage

from rainfield.data.boxes import Box, blocks, part
from rainfield.data.storm import Storm

SQUARE = 8
"""The side in cells of the squares for which a survey counts."""
_VALUES_AT_ONCE = 4_000_000
_FAINT = 0.02
"""The share of the dry threshold above which a reading is an echo."""


class Survey:
    """Arrays (scan, row, column) of squares. Readings up to `dry` mm/h are dry.

    `track` may show the progress through the list of reads.
    """

    def __init__(
        self, storm: Storm, dry: float, track: Callable[..., Iterable[Box]] = iter
    ) -> None:
        scans, rows, columns = storm.shape
        self.whole = Box.of(storm.shape)
        shape = (scans, -(-rows // SQUARE), -(-columns // SQUARE))
        self.wet, self.missing = np.zeros((2, *shape), np.uint8)
        """How many of a square's cells are wet, and how many lack a reading that they have at
        some other scan."""
        self.echo = np.zeros(shape, bool)
        self.covered = np.zeros((rows, columns), bool)
        """Whether a square has any echo; and which cells ever have a reading."""
        self.wet_gauges = storm.gauge.values > dry
        self._cells = storm.gauge_cells
        self.seen_at_gauges, self.wet_at_gauges = np.zeros((2, *storm.gauge.shape), bool)
        """Whether the radar has a reading above each gauge, and a wet one: (scan, gauge)."""
        total = hashlib.sha256()
        at_once = max(1, _VALUES_AT_ONCE // (rows * columns))
        for box in track(blocks(self.whole, (at_once, rows, columns))):
            radar = part(storm, box).radar.values
            at = box.slices[0]
            missing = np.isnan(radar)
            self.wet[at] = _counts(radar > dry)
            self.missing[at] = _counts(missing)
            self.echo[at] = _counts(radar > _FAINT * dry)
            self.covered |= ~missing.all(0)
            self.seen_at_gauges[at] = ~missing[:, *self._cells]
            self.wet_at_gauges[at] = radar[:, *self._cells] > dry
            total.update(radar.data)
        self.missing -= _counts(~self.covered[None])
        gauge = storm.gauge
        for values in (storm.time, storm.y, storm.x, gauge, gauge.station_x, gauge.station_y):
            total.update(np.asarray(values).tobytes())
        self.digest = total.hexdigest()

    def squares(self, box: Box) -> tuple[slice, ...]:
        """Those that a box touches."""
        scans, *axes = (box & self.whole).slices
        return scans, *(slice(a.start // SQUARE, -(-a.stop // SQUARE)) for a in axes)

    def around(self, flags: np.ndarray, box: Box) -> Box:
        """The part of `box` that holds the flagged ones of its `squares`."""
        found = Box.around(flags).moved([axis.start for axis in self.squares(box)])
        return Box.between(np.multiply(found.edges, [1, 1, *[SQUARE] * 4]).tolist()) & box

    def gauges_in(self, box: Box) -> np.ndarray:
        """The numbers of those that stand in a box, and have rain or an echo near in its scans."""
        telling = self.telling[self.squares(box)[0]].any(0)
        return np.flatnonzero(box.holds(*self._cells) & telling)

    @cached_property
    def telling(self) -> np.ndarray:
        """The readings (scan, gauge) that are wet, or have an echo in or next to their square."""
        return self.wet_gauges | self.at_gauges(ndimage.maximum_filter(self.echo, (1, 3, 3)))

    def at_gauges(self, squares: np.ndarray) -> np.ndarray:
        """The values (scan, gauge) of the gauges' squares."""
        return squares[:, *(cells // SQUARE for cells in self._cells)]


def _counts(flags: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        starts = np.arange(0, flags.shape[axis], SQUARE)
        flags = np.add.reduceat(flags, starts, axis, np.uint8)
    return flags
