"""Localisation in the space of the observations (Hunt, Kostelich and Szunyogh, 2007).

An ensemble's covariances between distant cells are mostly sampling error. So each tile of the grid
gets an analysis of its own, in which a reading counts for less the further away it is.
"""

import math
from typing import NamedTuple

import numpy as np

_TILES_PER_RADIUS = 2
"""Smaller tiles leave smaller seams between them, but each costs a solve."""


class Patch(NamedTuple):
    """Cells that are updated together. Cells are numbered as in a flattened grid."""

    cells: np.ndarray | slice
    sources: np.ndarray | slice
    """The cells whose readings they use."""
    weights: np.ndarray
    """The factors on those readings' precisions, (source, 1)."""


def patches(shape: tuple[int, int], taper: float | None) -> list[Patch]:
    """The whole grid; or tiles that weigh readings by distance, down to nothing at `taper`."""
    if taper is None:
        return [Patch(slice(None), slice(None), np.ones((1, 1), np.float32))]
    side = max(1, round(taper / _TILES_PER_RADIUS))
    row_groups, column_groups = (np.array_split(np.arange(n), math.ceil(n / side)) for n in shape)
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    tiles = []
    for rows in row_groups:
        for columns in column_groups:
            dy = _distances(rows, shape[0])
            dx = _distances(columns, shape[1])
            distance = np.hypot(dy[:, None], dx).ravel() / taper
            near = np.flatnonzero(distance < 1)
            weights = _wendland(distance[near, None]).astype(np.float32)
            tiles.append(Patch(index[np.ix_(rows, columns)].ravel(), near, weights))
    return tiles


def _distances(own: np.ndarray, size: int) -> np.ndarray:
    """From each place on a periodic axis to the nearest of the places `own`."""
    apart = np.arange(size)[:, None] - own
    return np.abs((apart + size / 2) % size - size / 2).min(1)


def _wendland(distance: np.ndarray) -> np.ndarray:
    """Wendland's correlation function, which falls smoothly from 1 to 0 at a distance of one."""
    return (1 - distance) ** 4 * (1 + 4 * distance)
