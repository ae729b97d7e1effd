"""The distribution function of a truncated standard normal, and its inverse, for numba kernels.

Beyond `_FAR` sds, where probabilities underflow, an exponential tail stands in for the normal's.
The functions stay each other's inverse, and `quantile` gives the density that it really used.
"""

import math

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address

from rainfield.numerics.normal import LOG_ROOT_TWO_PI

_FAR = 25.0
_EDGE = 1e-15

# Linked by name, because numba cannot cache a kernel that holds an address.
binding.add_symbol(
    "rainfield_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri")
)
_ndtri = types.ExternalFunction("rainfield_ndtri", types.float64(types.float64, types.intc))


@njit(cache=True, inline="always")
def _cdf(z: float) -> float:
    return 0.0 if z < -38 else 0.5 * math.erfc(-z * math.sqrt(0.5))


@njit(cache=True, error_model="numpy")
def quantile(lower: float, upper: float, level: float) -> tuple[float, float]:
    """The value under which this share of the truncated normal lies, and the log density there."""
    side = 1.0
    if lower > -upper:
        lower, upper, level, side = -upper, -lower, 1 - level, -1.0
    if upper < -_FAR:
        mass = -math.expm1(upper * (upper - lower))
        height = math.log1p(-(1 - level) * mass)
        return side * (upper - height / upper), height + math.log(-upper / mass)
    below = _cdf(lower)
    mass = _cdf(upper) - below
    value = _ndtri(below + level * mass, types.intc(0))
    return side * value, -0.5 * value * value - LOG_ROOT_TWO_PI - math.log(mass)


@njit(cache=True, error_model="numpy")
def level_of(lower: float, upper: float, value: float) -> float:
    """The share of the truncated normal that lies under `value`."""
    mirrored = lower > -upper
    if mirrored:
        lower, upper, value = -upper, -lower, -value
    if upper < -_FAR:
        level = 1 - math.expm1(upper * (upper - value)) / math.expm1(upper * (upper - lower))
    else:
        below = _cdf(lower)
        level = (_cdf(value) - below) / (_cdf(upper) - below)
    return min(max(1 - level if mirrored else level, _EDGE), 1 - _EDGE)


@njit(cache=True, error_model="numpy")
def log_mass(lower: float, upper: float) -> float:
    """log P(lower < Z <= upper) for a standard normal Z."""
    if not lower < upper:
        return -math.inf
    if lower > -upper:
        lower, upper = -upper, -lower
    if upper < -_FAR:
        share = -math.expm1((upper - lower) * (upper + lower) / 2)
        mills = (1 - 1 / upper**2 + 3 / upper**4) / -upper
        return math.log(share * mills) - 0.5 * upper * upper - LOG_ROOT_TWO_PI
    return math.log(_cdf(upper) - _cdf(lower))


@njit(cache=True, error_model="numpy")
def log_mean_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For each row of intervals, the log of their mean probability."""
    result = np.full(len(lower), -np.inf)
    logs = np.empty(lower.shape[1])
    for row in range(len(lower)):
        top = -np.inf
        total = 0.0
        for k in range(logs.size):
            logs[k] = log_mass(lower[row, k], upper[row, k])
            top = max(top, logs[k])
        if top > -np.inf:
            for k in range(logs.size):
                total += math.exp(logs[k] - top)
            result[row] = top + math.log(total / logs.size)
    return result
