"""Boxes of scans, rows and columns, and the overlapping tiles that cover a storm."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rainfield.data.storm import Storm


class Box(NamedTuple):
    """Indices into a storm. Scans after its last are those of a nowcast."""

    scans: range
    rows: range
    columns: range

    @classmethod
    def of(cls, shape: Sequence[int]) -> Box:
        """All of an array."""
        return cls(*map(range, shape))

    @classmethod
    def between(cls, edges: Sequence[int]) -> Box:
        """The inverse of `edges`."""
        return cls(*(range(int(a), int(b)) for a, b in zip(edges[::2], edges[1::2], strict=True)))

    @classmethod
    def around(cls, flags: np.ndarray) -> Box:
        """The smallest box that holds all the true values of an array; an empty one if none is."""
        if not flags.any():
            return cls.of((0, 0, 0))
        found = (np.flatnonzero(flags.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
        return cls(*(range(at[0], at[-1] + 1) for at in found))

    @property
    def edges(self) -> list[int]:
        """The start and the stop along each axis, in turn."""
        return [edge for axis in self for edge in (axis.start, axis.stop)]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array of it."""
        return tuple(map(len, self))

    @property
    def size(self) -> int:
        """Zero if it is empty."""
        return math.prod(self.shape)

    @property
    def centre(self) -> np.ndarray:
        """The scan, the row and the column."""
        return np.reshape(self.edges, (3, 2)).mean(1)

    @property
    def slices(self) -> tuple[slice, ...]:
        """Its place in the whole storm."""
        return tuple(slice(axis.start, axis.stop) for axis in self)

    def inside(self, outer: Box) -> tuple[slice, ...]:
        """Its place in an array of the `outer` box."""
        return self.moved([-axis.start for axis in outer]).slices

    def moved(self, steps: Sequence[int]) -> Box:
        """So far along each axis."""
        return Box.between(np.add(self.edges, np.repeat(steps, 2)).tolist())

    def grown(self, scans: int, cells: int | np.ndarray) -> Box:
        """So much larger, perhaps beyond the storm. `cells` may be (axis, back or forward)."""
        by = np.vstack([(scans, scans), np.broadcast_to(cells, (2, 2))]) * [-1, 1]
        return Box.between((self.edges + by.ravel()).tolist())

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which of these cells it has."""
        return np.isin(rows, self.rows) & np.isin(columns, self.columns)

    def __and__(self, other: Box) -> Box:
        pairs = zip(self, other, strict=True)
        return Box(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))


class Tile(NamedTuple):
    """A box whose weight falls from one to zero towards its edges."""

    box: Box
    ramps: Sequence[int]
    """The length of that fall at each of the box's `edges`."""

    @property
    def core(self) -> Box:
        """Without half of each ramp. The cores of a tiling do not overlap."""
        inward = np.add(self.ramps, [0, 1] * 3) // 2 * np.tile([1, -1], 3)
        return Box.between((self.box.edges + inward).tolist())

    def weight(self, at: Box) -> np.ndarray:
        """In some box, (scan, row, column). Two tiles that overlap by a ramp add up to one."""
        weight = np.ones((1, 1, 1), np.float32)
        ramps = np.reshape(self.ramps, (3, 2, 1)).clip(0.5)
        for number, (own, axis, ramp) in enumerate(zip(self.box, at, ramps, strict=True)):
            centres = np.arange(axis.start, axis.stop) + 0.5
            depth = (np.array([centres - own.start, own.stop - centres]) / ramp).clip(0, 1)
            along = (np.sin(np.pi / 2 * depth) ** 2).prod(0).astype(np.float32)
            weight = weight * along.reshape(-1, *[1] * (2 - number))
        return weight


def tiles(shape: Sequence[int], most: Sequence[int], overlaps: Sequence[int]) -> list[Tile]:
    """The fewest tiles of one size, at `most` so long on each axis, that overlap by so much."""
    axes = []
    for size, longest, overlap in zip(shape, most, overlaps, strict=True):
        count = max(1, math.ceil((size - overlap) / (longest - overlap)))
        starts = np.linspace(0, size - overlap, count + 1).round().astype(int).tolist()
        spans = [range(a, b + overlap) for a, b in itertools.pairwise(starts)]
        axes.append([(s, (overlap * (s.start > 0), overlap * (s.stop < size))) for s in spans])
    return [
        Tile(Box(*(span for span, _ in parts)), [n for _, ramps in parts for n in ramps])
        for parts in itertools.product(*axes)
    ]


def blocks(whole: Box, shape: Sequence[int]) -> list[Box]:
    """Boxes of at most this shape that fill `whole`: all scans of one place, then the next."""
    scans, rows, columns = (
        [axis[first : first + size] for first in range(0, len(axis), size)]
        for axis, size in zip(whole, shape, strict=True)
    )
    return [Box(t, y, x) for y, x, t in itertools.product(rows, columns, scans)]


def part(storm: Storm, box: Box, stations: np.ndarray | None = None) -> Storm:
    """A box of the radar, with the gauges of these numbers, which must stand in it."""
    gauged = stations is not None and len(stations) > 0
    dataset = storm.dataset[["radar", "gauge"] if gauged else ["radar"]]
    where = dict(zip(("time", "y", "x"), box.slices, strict=True))
    dataset = dataset.drop_vars(name for name, c in dataset.coords.items() if c.ndim > 1)
    return Storm(dataset.isel(where | ({"station": stations} if gauged else {})))
