"""Localisation in the space of the observations (Hunt, Kostelich and Szunyogh, 2007).

An ensemble's covariances between distant places are mostly sampling error. So each tile of the
state gets an analysis of its own, in which a reading counts for less the further away it is.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

_TILES_PER_RADIUS = 2
_TILES_PER_RADIUS_ON_A_LINE = 8
"""Smaller tiles leave smaller seams between them, but each costs a solve."""
_BATCH = 32
"""Tiles whose algebra is done in one call: enough to hide its cost, and few for the cache."""
_ALL = (None, slice(None))
"""The index that makes all of an axis into one tile."""


class Places(NamedTuple):
    """Where the values of a flat state lie."""

    positions: np.ndarray
    """(state, axis)."""
    periods: np.ndarray
    """Of each axis; infinite if it does not wrap round."""

    @classmethod
    def on_grid(cls, shape: tuple[int, ...], layers: int = 1) -> "Places":
        """Of so many arrays of this shape, one after another, on a periodic grid of unit cells."""
        shape = shape or (1,)
        one = np.indices(shape, float).reshape(len(shape), -1).T
        return cls(np.tile(one, (layers, 1)), np.array(shape, float))

    def tree(self, positions: np.ndarray) -> KDTree:
        """To find which of these positions lie near a point."""
        return KDTree(positions, boxsize=np.where(np.isfinite(self.periods), self.periods, 0))


class Tiles(NamedTuple):
    """A batch of tiles. Its indices give arrays (tile, ...), in which short rows repeat."""

    cells: tuple[Any, ...]
    """The values of the state that each tile updates."""
    sources: tuple[Any, ...]
    """The readings that it uses."""
    weights: np.ndarray
    """The factors on those readings' precisions, (tile, source, 1). A repeat's is zero."""
    own: np.ndarray | None
    """Whether each source lies in the tile itself; None if there is no localisation."""


class Localisation:
    """One tile of everything; or tiles that weigh readings by distance, down to zero at `taper`."""

    def __init__(self, places: Places | None = None, taper: float | None = None) -> None:
        self.batches: list[tuple[tuple[Any, ...], int]] = [(_ALL, 1)]
        """Each batch's `Tiles.cells`, and its number of tiles."""
        self.taper = taper
        self._known: dict[bytes, list[Tiles]] = {}
        if places is None or taper is None:
            return
        self.places = places
        self._tile_of = _tile_numbers(places, taper)
        order = np.argsort(self._tile_of, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self._tile_of[order])) + 1)
        self.batches = [
            ((_padded(groups[first : first + _BATCH]),), len(groups[first : first + _BATCH]))
            for first in range(0, len(groups), _BATCH)
        ]

    def tiles(self, cells: np.ndarray) -> list[Tiles]:
        """For readings that lie at these values of the state."""
        if self.taper is None:
            return [Tiles(_ALL, _ALL, np.ones((1, 1, 1), np.float32), None)]
        key = cells.tobytes()
        if key not in self._known:
            tree = self.places.tree(self.places.positions[cells])
            self._known[key] = [self._near(own, cells, tree) for (own,), _ in self.batches]
        return self._known[key]

    def _near(self, own: np.ndarray, cells: np.ndarray, tree: KDTree) -> Tiles:
        """A reading's distance is that from the box around the tile."""
        positions, periods = self.places
        low = positions[own].min(1)
        half = (positions[own].max(1) - low) / 2
        reach = np.linalg.norm(half, axis=1) + self.taper
        candidates = tree.query_ball_point(low + half, reach, return_sorted=True)
        sources = []
        weights = []
        for found, middle, extent in zip(candidates, low + half, half, strict=True):
            apart = np.abs(positions[cells[found]] - middle)
            apart = (np.minimum(apart, periods - apart) - extent).clip(0)
            distance = np.linalg.norm(apart, axis=1) / self.taper
            sources.append(np.array(found, int)[distance < 1])
            weights.append(_wendland(distance[distance < 1]))
        index = _padded(sources)
        factors = np.zeros(index.shape, np.float32)
        for row, values in zip(factors, weights, strict=True):
            row[: values.size] = values
        inside = (self._tile_of[cells[index]] == self._tile_of[own[:, :1]]) & (factors > 0)
        return Tiles((own,), (index,), factors[..., None], inside)


def _tile_numbers(places: Places, taper: float) -> np.ndarray:
    """Each value's tile, counted from zero. A grid is cut into parts of nearly equal length."""
    side = taper / (_TILES_PER_RADIUS if places.periods.size > 1 else _TILES_PER_RADIUS_ON_A_LINE)
    labels = []
    for along, period in zip(places.positions.T, places.periods, strict=True):
        if np.isfinite(period):
            parts = np.array_split(np.arange(period), math.ceil(period / max(1, round(side))))
            labels.append(np.searchsorted([part[-1] for part in parts], along))
        else:
            labels.append(((along - along.min()) // side).astype(int))
    return np.unique(np.transpose(labels), axis=0, return_inverse=True)[1].ravel()


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    """As one array, in which a short row repeats its values. An empty one has zeros."""
    length = max(1, *map(len, rows))
    return np.array([np.resize(row, length) for row in rows])


def _wendland(distance: np.ndarray) -> np.ndarray:
    """Wendland's correlation function, which falls smoothly from 1 to 0 at a distance of one."""
    return (1 - distance) ** 4 * (1 + 4 * distance)
