"""Joining the independent draws of overlapping tiles, so that no seam shows.

A weighted mean of independent draws varies less than each: by half the variance, midway between two
tiles. So only their means are averaged. The departures from those are added with weights whose
squares sum to one, as in the non-stationary processes of Fuentes (2001).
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
    means, weights, squares = np.zeros((3, *shape[1:]), np.float32)
    for draws, place, weight in parts:
        mean = draws.mean(0)
        draws -= mean
        draws *= weight
        departures[:, *place] += draws
        means[place] += weight * mean
        weights[place] += weight
        squares[place] += weight**2
        del draws
    reached = squares > 0
    departures /= np.sqrt(np.where(reached, squares, 1))
    departures += np.where(reached, means / np.where(reached, weights, 1), -np.inf)
    return departures
