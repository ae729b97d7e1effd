"""Gauges in compact blocks, for a composite likelihood that takes the blocks as independent.

Its cost is linear in the gauges, where that of the whole likelihood is cubic. A block is a run of
consecutive gauges, and all but the last are of one size.
"""

import numpy as np
from scipy.spatial.distance import cdist


def compact_order(locations: np.ndarray, size: int) -> np.ndarray:
    """An order of the locations in which each run of `size` lies together: that of a k-d tree."""
    blocks = -(-len(locations) // size)
    if blocks < 2:
        return np.arange(len(locations))
    along = np.argsort(locations[:, np.ptp(locations, 0).argmax()], kind="stable")
    halves = np.split(along, [blocks // 2 * size])
    return np.concatenate([half[compact_order(locations[half], size)] for half in halves])


def distances_within(locations: np.ndarray, size: int) -> np.ndarray:
    """From each location to those of its block, (location, place in the block)."""
    size = min(size, len(locations))
    distances = np.zeros((len(locations), size))
    for first in range(0, len(locations), size):
        block = locations[first : first + size]
        distances[first : first + size, : len(block)] = cdist(block, block)
    return distances
