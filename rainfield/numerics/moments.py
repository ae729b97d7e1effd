"""Means, variances, exceedance counts and sums of log-likelihoods of a stream of arrays."""

import math

import numpy as np
from numba import njit

FLOOR = -1e6
"""Stands for a log-likelihood of minus infinity, which would spoil every sum it entered."""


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
    means = moments[:, 0]
    squares = moments[:, 1]
    mean = means.mean(0)
    total = squares.sum(0) + count * ((means - mean) ** 2).sum(0)
    return mean, np.sqrt(total / max(1, count * len(moments) - 1))


@njit(cache=True)
def add_log_likelihoods(
    sums: np.ndarray, count: int, logp: np.ndarray, weighted: np.ndarray, seen: np.ndarray
) -> float:
    """Update `sums` where `seen` by draw number `count`, and return the total of `logp` there.

    The columns of `sums` are the largest logp, the sum of exp(logp - largest), the means of `logp`
    and of `weighted`, and the sum of products of their deviations.
    """
    share = 1 / count
    total = 0.0
    for i in range(logp.size):
        if not seen[i]:
            continue
        value = logp[i] if logp[i] > FLOOR else FLOOR
        other = weighted[i] if weighted[i] > FLOOR else FLOOR
        if count == 1:
            sums[i, 0] = value
        gap = value - sums[i, 0]
        if gap > 0:
            sums[i, 0], sums[i, 1] = value, sums[i, 1] * math.exp(-gap) + 1
        else:
            sums[i, 1] += math.exp(gap)
        change = value - sums[i, 2]
        other_change = other - sums[i, 3]
        sums[i, 2] += change * share
        sums[i, 3] += other_change * share
        sums[i, 4] += change * other_change * (1 - share)
        total += value
    return total


def pooled_log_likelihoods(sums: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """log E exp(logp), E logp and cov(logp, weighted) over streams of `count` draws each."""
    largest, scaled, means, others, products = np.moveaxis(sums, -1, 0)
    draws = count * len(sums)
    top = largest.max(0)
    mean = means.mean(0)
    with np.errstate(divide="ignore"):  # where nothing was seen
        log_mean = top + np.log((scaled * np.exp(largest - top)).sum(0) / draws)
    between = ((means - mean) * (others - others.mean(0))).sum(0)
    return log_mean, mean, (products.sum(0) + count * between) / max(1, draws - 1)
