"""Depths that are rounded up to a top threshold and exact above it.

Thresholds c_1 <= ... <= c_k lie along the last axis. A depth under c_1 reads zero, one from c_i
up to c_(i+1) reads the middle of the two, and one of c_k or more reads itself. With k = 0 nothing
is rounded.
"""

import numpy as np

from rainfield.numerics.gauge_regression.scale import DepthScale
from rainfield.numerics.normal import LOG_ROOT_TWO_PI, log_between


def levels(thresholds: np.ndarray) -> np.ndarray:
    """What a gauge reads just under each threshold."""
    values = np.zeros(thresholds.shape)
    values[..., 1:] = (thresholds[..., 1:] + thresholds[..., :-1]) / 2
    return values


def rounded(depth: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """What a gauge reads for each depth."""
    if thresholds.shape[-1] == 0:
        return depth
    if thresholds.ndim == 1:
        level = levels(thresholds).take(np.searchsorted(thresholds, depth, "right"), mode="clip")
    else:
        level = np.where(depth[..., None] < thresholds, levels(thresholds), np.inf).min(-1)
    return np.where(depth < thresholds[..., -1], level, depth)


def limits(
    reading: np.ndarray, thresholds: np.ndarray, scale: DepthScale
) -> tuple[np.ndarray, np.ndarray]:
    """Between which values on `scale` each reading lies: equal if exact, infinite if missing."""
    passed = reading[..., None] >= thresholds
    lower = np.where(passed, thresholds, 0).max(-1, initial=0)
    upper = np.where(passed, np.inf, thresholds).min(-1, initial=np.inf)
    exact = passed.all(-1)
    missing = np.isnan(reading)
    unbounded = missing | (~exact & (lower == 0))
    lower, upper = (scale.latent(np.where(exact, reading, limit)) for limit in (lower, upper))
    return np.where(unbounded, -np.inf, lower), np.where(missing, np.inf, upper)


def log_likelihood(
    lower: np.ndarray,
    upper: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray | float,
    scale: DepthScale,
) -> np.ndarray:
    """The log probability of an interval on `scale`, or the log density per mm of a point."""
    low, high = (lower - mean) / sd, (upper - mean) / sd
    density = -0.5 * high**2 - LOG_ROOT_TWO_PI - np.log(sd) + scale.log_slope(upper)
    return np.where(lower == upper, density, log_between(low, high))


def depth_reading_above(reading: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The least depth for which a gauge reads more than `reading`."""
    above = levels(thresholds) > reading[..., None] * (1 + 1e-6)
    least = np.where(above, 0, thresholds).max(-1, initial=0)
    return np.where(above.any(-1), least, np.maximum(least, reading))
