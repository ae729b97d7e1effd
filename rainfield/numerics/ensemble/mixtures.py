"""The probability of a reading whose location is itself normal, and its slopes in that mean.

With normal noise the two variances add. Student's and the logistic noise are normal given a scale
(Andrews and Mallows, 1974), so the same formula is summed over a grid of log scales. The trapezoid
rule converges geometrically on such smooth integrands.
"""

import math

import numpy as np
from numba import njit

from rainfield.numerics.latent_readings import normal_interval
from rainfield.numerics.normal import LOG_ROOT_TWO_PI

NORMAL, STUDENT, LOGISTIC = range(3)
NOISES = {"normal": NORMAL, "student": STUDENT, "logistic": LOGISTIC}

_SPACING = 0.6
"""Of the log weights of Student's noise, in their posterior sds."""
_DEPTH = 14.0
"""The grid reaches to where the weights' log-density has fallen by about this."""
_LOGISTIC_SPACING = 0.12


def _logistic_mixture() -> tuple[np.ndarray, np.ndarray]:
    """Variances and their log probabilities. Half the sd has Kolmogorov's distribution."""
    half = np.exp(np.arange(-1.4, 2.0, _LOGISTIC_SPACING))
    k = np.arange(1, 30)[:, None]
    density = 8 * half * np.sum((-1.0) ** (k + 1) * k**2 * np.exp(-2 * k**2 * half**2), axis=0)
    return (2 * half) ** 2, np.log(density * half * _LOGISTIC_SPACING)


_LOGISTIC_VARIANCES, _LOGISTIC_LOGP = _logistic_mixture()


@njit(cache=True, error_model="numpy")
def integrated(
    noise: int, lower: float, upper: float, mean: float, variance: float, sd: float, nu: float
) -> tuple[float, float, float]:
    """log Z, d log Z / d mean and -d² log Z / d mean², for location ~ N(mean, variance).

    Z is the probability that location + sd × noise is in the interval, or its density at a point.
    """
    if noise == NORMAL or (noise == STUDENT and nu == np.inf):
        return _normal(lower, upper, mean, variance + sd * sd)
    first = 0
    stop = _LOGISTIC_LOGP.size
    shape = nu / 2  # of the gamma weights, whose mean is 1
    spacing = 0.0
    constant = 0.0
    if noise == STUDENT:
        # A reading far from the mean is explained by a weight near (ν + 1) / (ν + distance²).
        distance = max(lower - mean, mean - upper, 0.0) / sd
        reach = _DEPTH / shape + math.sqrt(2 * _DEPTH / shape)
        lowest = min(0.0, math.log((nu + 1) / (nu + distance * distance))) - reach
        if not math.isfinite(lowest):
            return np.nan, np.nan, np.nan
        spacing = _SPACING / math.sqrt(shape + 1)
        first = math.floor(lowest / spacing)
        stop = math.ceil(math.log1p(reach) / spacing) + 1
        constant = shape * math.log(shape) - math.lgamma(shape) + math.log(spacing)

    largest = -np.inf
    total = 0.0
    slopes = 0.0
    bends = 0.0  # of Z'' / Z
    for node in range(first, stop):
        if noise == STUDENT:
            weight = math.exp(node * spacing)
            prior = constant + shape * (node * spacing - weight)
            spread = sd * sd / weight
        else:
            prior = _LOGISTIC_LOGP[node]
            spread = _LOGISTIC_VARIANCES[node]
        logp, slope, curvature = _normal(lower, upper, mean, variance + spread)
        logp += prior
        if not logp > -np.inf:
            continue
        # The sums are kept relative to their largest term so far.
        kept = math.exp(min(0.0, largest - logp))
        largest = max(largest, logp)
        share = math.exp(logp - largest)
        total = kept * total + share
        slopes = kept * slopes + share * slope
        bends = kept * bends + share * (slope * slope - curvature)
    slope = slopes / total
    return largest + math.log(total), slope, slope * slope - bends / total


@njit(cache=True, error_model="numpy")
def _normal(lower: float, upper: float, mean: float, variance: float) -> tuple[float, float, float]:
    if lower == upper:
        slope = (lower - mean) / variance
        logp = -0.5 * (slope * (lower - mean) + math.log(variance)) - LOG_ROOT_TWO_PI
        return logp, slope, 1 / variance
    sd = math.sqrt(variance)
    logp, pull, stretch = normal_interval((lower - mean) / sd, (upper - mean) / sd)
    # By the heat equation, Z'' is Z's slope in the sd, divided by the sd.
    return logp, pull / sd, (pull * pull - stretch) / variance
