"""The normal distribution's tails: interval probabilities and truncated draws."""

import math

import numpy as np
from numba import njit, vectorize
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
FAR_TAIL = -30.0
"""Below this, Φ is near to underflowing."""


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


@njit(cache=True, inline="always")
def tail_hazard(z: float) -> float:
    """φ(z) / Φ(z) below `FAR_TAIL`, by the asymptotic series of Mills's ratio."""
    q = 1 / (z * z)
    return -z / (1 - q * (1 - 3 * q * (1 - 5 * q * (1 - 7 * q))))


@vectorize(["float64(float64, float64, float64, float64)"], cache=True)
def censored_logp(value: float, mean: float, sd: float, limit: float) -> float:
    """A normal's log-density above `limit`; at or below it, the log-probability of being there."""
    if value != value:
        return value
    if value > limit:
        return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd) - LOG_ROOT_TWO_PI
    z = (limit - mean) / sd
    if z > FAR_TAIL:
        tail = 0.5 * math.erfc(abs(z) / math.sqrt(2))
        return math.log1p(-tail) if z > 0 else math.log(tail)
    return -0.5 * z * z - LOG_ROOT_TWO_PI - math.log(tail_hazard(z))


@njit(cache=True, error_model="numpy")
def draw_within(lower: float, upper: float, rng: np.random.Generator) -> float:
    """One standard normal draw between two limits, by rejection."""
    side = 1.0
    if lower > -upper:
        lower, upper, side = -upper, -lower, -1.0
    peak = min(upper, 0.0)
    narrow = (upper - lower) * max(1.0, -peak) < 1.5
    while True:  # written so that NaN ends it
        if narrow:
            draw = lower + (upper - lower) * rng.random()
            if not 2 * rng.standard_exponential() < draw * draw - peak * peak:
                return side * draw
        else:
            draw = draw_below(upper, rng)
            if not draw < lower:
                return side * draw
