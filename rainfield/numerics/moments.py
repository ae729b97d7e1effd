"""Means, variances and exceedance counts of a stream of arrays."""

import numpy as np
from numba import njit


@njit(cache=True)
def add_draw(moments: np.ndarray, count: int, draw: np.ndarray) -> None:
    """Welford's update of `moments`, rows mean and sum of squares, by draw number `count`."""
    weight = 1 / count
    for i in range(draw.size):
        change = draw[i] - moments[0, i]
        moments[0, i] += change * weight
        moments[1, i] += change * change * (1 - weight)


@njit(cache=True)
def add_exceedances(counts: np.ndarray, thresholds: np.ndarray, draw: np.ndarray) -> None:
    """Count, for each threshold, the elements of `draw` above it."""
    for j in range(thresholds.size):
        for i in range(draw.size):
            counts[j, i] += draw[i] > thresholds[j]


def pooled(moments: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd over several streams' `moments`, each of `count` draws."""
    means, squares = moments[:, 0], moments[:, 1]
    mean = means.mean(0)
    total = squares.sum(0) + count * ((means - mean) ** 2).sum(0)
    return mean, np.sqrt(total / max(1, count * len(moments) - 1))
