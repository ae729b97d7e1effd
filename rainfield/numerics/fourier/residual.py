"""A censored normal likelihood of a grid of readings, over its Gaussian surrogate.

Arrays are (time, cell). A reading is Gaussian around `x + level`, and NaN if it is missing. Its
surrogate is a pseudo-observation of the same with the variance `nuggets[time]`.
"""

import math

import numpy as np
from numba import njit
from scipy.special import log_ndtr

from rainfield.numerics.normal import LOG_ROOT_TWO_PI, censored_logp

# A table of the hazard φ(z) / Φ(z), which is the slope of a dry reading's log-likelihood.
_LOWEST = -24.0
"""Below this z the hazard goes on as a straight line."""
_HIGHEST = 8.0
"""Above this it is zero to fourteen places."""
_PER_UNIT = 64
"""Entries to one unit of z, between which it is interpolated."""
_Z = np.arange(_LOWEST, _HIGHEST + 2 / _PER_UNIT, 1 / _PER_UNIT)
_HAZARD = np.exp(-0.5 * _Z**2 - LOG_ROOT_TWO_PI - log_ndtr(_Z))


@njit(cache=True, inline="always")
def _score(observed: float, mean: float, per_sd: float, limit: float) -> float:
    """The slope of a reading's log-likelihood, from a table that is good to 10^-5."""
    z = (limit - mean) * per_sd
    # Without branches, so that loops over this compile to vector instructions.
    within = z if z > _LOWEST else _LOWEST
    place = ((within if within < _HIGHEST else _HIGHEST) - _LOWEST) * _PER_UNIT
    i = np.int32(place)
    low, high = _HAZARD[np.uint32(i)], _HAZARD[np.uint32(i + 1)]
    dry = z - within - low - (place - i) * (high - low)
    wet = (observed - mean) * per_sd if observed > limit else 0.0
    return (dry if observed <= limit else wet) * per_sd


@njit(cache=True)
def scores(observed: np.ndarray, mean: np.ndarray, sd: float, limit: float) -> np.ndarray:
    """The slope of each reading's log-likelihood, for flat arrays."""
    found = np.empty(observed.size)
    for i in range(observed.size):
        found[i] = _score(observed[i], mean[i], 1 / sd, limit)
    return found


@njit(cache=True)
def log_ratio(
    x: np.ndarray, level: float, readings: tuple[np.ndarray, float, float], surrogate: tuple
) -> float:
    """The log of the likelihood over the surrogate, but for a constant."""
    observed, sd, limit = readings
    pseudo, nuggets = surrogate
    total = 0.0
    for t in range(len(x)):
        half = 0.5 / nuggets[t]
        for i in range(x.shape[1]):
            mean = x[t, i] + level
            total += half * (pseudo[t, i] - mean) ** 2
            if not math.isnan(observed[t, i]):
                total += censored_logp(observed[t, i], mean, sd, limit)
    return total


@njit(cache=True)
def slope(
    x: np.ndarray, level: float, readings: tuple[np.ndarray, float, float], surrogate: tuple
) -> np.ndarray:
    """The gradient of `log_ratio`, in single precision."""
    observed, sd, limit = readings
    pseudo, nuggets = surrogate
    found = np.empty(x.shape, np.float32)
    per_sd = 1 / sd
    for t in range(len(x)):
        precision = 1 / nuggets[t]
        for i in range(x.shape[1]):
            mean = x[t, i] + level
            score = _score(observed[t, i], mean, per_sd, limit)
            found[t, i] = score - precision * (pseudo[t, i] - mean)
    return found
