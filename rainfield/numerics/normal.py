"""The normal distribution's tails: interval probabilities and truncated draws."""

import math

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_between(lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """log P(lower < Z <= upper) for a standard normal Z, accurate far into both tails."""
    near, far, _ = _in_lower_tail(lower, upper)
    top = log_ndtr(near)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(near > far, top + np.log(-np.expm1(log_ndtr(far) - top)), -np.inf)


def draw_between(lower: ArrayLike, upper: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws truncated to (lower, upper), by inversion on the log scale."""
    near, far, mirrored = _in_lower_tail(lower, upper)
    share = np.log1p(-rng.random(near.shape)) + log_between(far, near)
    draws = np.clip(ndtri_exp(np.logaddexp(log_ndtr(far), share)), far, near)
    return np.where(mirrored, -draws, draws)


def _in_lower_tail(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interval's upper and lower end, mirrored where that takes it below zero."""
    low, high = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    mirrored = low > -high
    return np.where(mirrored, -low, high), np.where(mirrored, -high, low), mirrored


@njit(cache=True, inline="always")
def draw_below(limit: float, rng: np.random.Generator) -> float:
    """One standard normal draw below `limit`, by Robert's (1995) exponential in the tail."""
    if limit > -0.2:
        while True:
            draw = rng.standard_normal()
            if draw <= limit:
                return draw
    rate = 0.5 * (math.sqrt(limit * limit + 4) - limit)
    while True:
        depth = rng.standard_exponential() / rate - limit
        if not 2 * rng.standard_exponential() < (depth - rate) ** 2:  # so that NaN ends the loop
            return -depth
