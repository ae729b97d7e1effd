"""Joining the independent draws of overlapping tiles, so that no seam shows.

A weighted mean of independent draws varies less than each: by half the variance, midway between two
tiles. So only their means are averaged. The departures from those are added with the roots of the
weights, which keeps their variance.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Part(NamedTuple):
    """One tile's draws (draw, ...), their place in the whole, and their weight there."""

    draws: np.ndarray
    place: tuple[slice, ...]
    weight: np.ndarray


def blended(parts: Iterable[Part], shape: tuple[int, ...]) -> np.ndarray:
    """The draws (draw, ...) of the whole, which are -inf where no part reaches.

    The parts are taken one at a time, and their draws are overwritten.
    """
    departures = np.zeros(shape, np.float32)
    means, weights = np.zeros((2, *shape[1:]), np.float32)
    for draws, place, weight in parts:
        mean = draws.mean(0)
        draws -= mean
        draws *= np.sqrt(weight)
        departures[:, *place] += draws
        means[place] += weight * mean
        weights[place] += weight
        del draws
    reached = weights > 0
    weights[~reached] = 1
    departures /= np.sqrt(weights)
    departures += np.where(reached, means / weights, -np.inf)
    return departures
