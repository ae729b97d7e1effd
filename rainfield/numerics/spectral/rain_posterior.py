"""The posterior of the gauges' part of `spectral`, as a function of a vector of its parameters.

The vector holds `SCALARS`, with logarithms of the positive ones. With T the gauges' scale,

    Z = slope × T(footprint) + scale × (intercept + bias + noise),    scale = echo^(1/3)

These kernels restate the declaration for speed, and every fit compares them with it as it starts.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.spectral.blocks import distances_within
from rainfield.numerics.spectral.footprint import in_space, in_time
from rainfield.numerics.spectral.latent_rain import Errors, errors_of, sequential
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.spectral.surface_equations import echo, regression_mean
from rainfield.numerics.spectral.two_memories import Innovations, innovations

SCALARS = (
    *("lag", "shift_east", "shift_north", "blur", "lag_spread", "slope", "intercept"),
    *("bias_range", "own_sd", "bias_sd", "bias_duration", "slow_hours", "slow_ratio", "gauge_sd"),
    "echo_floor",
)
LAG, EAST, NORTH, BLUR, SPREAD, SLOPE, INTERCEPT = range(7)
RANGE, OWN, SHARED, DURATION, SLOW_HOURS, SLOW_RATIO, NOISE, FLOOR = range(7, 15)


class Problem(NamedTuple):
    """The data, as in `ScaledData`, and the priors."""

    radar: np.ndarray
    locations: np.ndarray
    signs: tuple[float, float]
    """How rows change northward, and columns eastward."""
    around: np.ndarray
    surroundings: tuple[float, float]
    """The lag and the sd in time of the wide window."""
    power: float
    dry_threshold: float
    hours: float
    distance: np.ndarray
    """Between the gauges of each block, stored as `latent_rain` says."""
    knots: np.ndarray
    log_prior: np.ndarray
    """(parameter, knot). The log prior is linear between knots, and -inf outside them."""


def problem_of(
    data: ScaledData, block: int | None = None, priors: np.ndarray | None = None
) -> Problem:
    """With the gauges in independent blocks of this size, or all in one.

    `priors` has the knots and then the log priors. Without them, only the likelihood is of use.
    """
    knots, log_prior = np.zeros((2, len(SCALARS), 1)) if priors is None else priors
    return Problem(
        data.radar,
        np.ascontiguousarray(data.locations),
        (float(data.north), float(data.east)),
        data.around,
        (data.surroundings.lag, data.surroundings.spread),
        data.power,
        data.dry_threshold,
        data.hours,
        distances_within(data.locations, block or len(data.locations)),
        knots,
        log_prior,
    )


class Parts(NamedTuple):
    """All that follows from the parameters. A step changes few, so most of it can be kept."""

    vector: np.ndarray
    shifted: np.ndarray
    """The radar's average in the footprint, in space alone."""
    nearby: np.ndarray
    """Its average in the wide window."""
    radar: np.ndarray
    """The footprint's average on the gauges' scale."""
    scale: np.ndarray
    mean: np.ndarray
    """Of Z. All of these are (time, gauge)."""
    spectrum: np.ndarray
    vectors: np.ndarray
    """Of the bias's covariance in space, once each gauge is divided by its sd."""
    errors: Errors


@njit(cache=True)
def parts_of(problem: Problem, sd: np.ndarray, vector: np.ndarray) -> Parts:
    """`sd` is the root of each gauge's unreliability."""
    shifted = _shifted(problem, vector)
    nearby = _nearby(problem, vector)
    radar, scale = _radar_and_scale(problem, vector, shifted, nearby)
    spectrum, vectors = _eigen(problem, sd, vector)
    errors = errors_of(form_of(problem, vector, spectrum, math.exp(2 * vector[NOISE])), vectors, sd)
    mean = _mean(vector, radar, scale)
    return Parts(vector, shifted, nearby, radar, scale, mean, spectrum, vectors, errors)


@njit(cache=True)
def updated(
    problem: Problem, sd: np.ndarray, old: Parts, vector: np.ndarray, reweighed: bool
) -> Parts:
    """The parts for other parameters, or if `reweighed` for another `sd`."""
    was, shifted, nearby, radar, scale, _, spectrum, vectors, errors = old
    if _differ(was, vector, EAST, BLUR):
        shifted = _shifted(problem, vector)
    if _differ(was, vector, LAG, LAG):
        nearby = _nearby(problem, vector)
    if _differ(was, vector, LAG, SPREAD) or _differ(was, vector, FLOOR, FLOOR):
        radar, scale = _radar_and_scale(problem, vector, shifted, nearby)
    if reweighed or _differ(was, vector, RANGE, SHARED):
        spectrum, vectors = _eigen(problem, sd, vector)
    if reweighed or _differ(was, vector, RANGE, NOISE):
        form = form_of(problem, vector, spectrum, math.exp(2 * vector[NOISE]))
        errors = errors_of(form, vectors, sd)
    mean = _mean(vector, radar, scale)
    return Parts(vector, shifted, nearby, radar, scale, mean, spectrum, vectors, errors)


@njit(cache=True)
def likelihood(
    parts: Parts, limits: np.ndarray, levels: np.ndarray, z: np.ndarray, find_levels: bool
) -> float:
    """That of `sequential`, for `limits` (lower or upper, time, gauge)."""
    lower = limits[0]
    upper = limits[1]
    total = sequential(parts.errors, parts.mean, parts.scale, lower, upper, levels, z, find_levels)
    return total if math.isfinite(total) else -math.inf


@njit(cache=True, error_model="numpy")
def log_prior(problem: Problem, vector: np.ndarray) -> float:
    """But for a constant."""
    total = 0.0
    for i in range(vector.size):
        knots = problem.knots[i]
        values = problem.log_prior[i]
        left = 0
        right = knots.size - 1
        if not knots[left] <= vector[i] <= knots[right]:
            return -np.inf
        while right - left > 1:  # bisect for the two knots round the value
            middle = (left + right) // 2
            if knots[middle] <= vector[i]:
                left = middle
            else:
                right = middle
        share = (vector[i] - knots[left]) / (knots[right] - knots[left])
        total += values[left] + share * (values[right] - values[left])
    return total if math.isfinite(total) else -math.inf


@njit(cache=True)
def form_of(problem: Problem, vector: np.ndarray, quick: np.ndarray, noise: float) -> Innovations:
    """Series with the bias's memory, these variances of its quick part, and white noise."""
    durations = math.exp(vector[DURATION]), math.exp(vector[SLOW_HOURS]) / problem.hours
    return innovations(quick, math.exp(vector[SLOW_RATIO]), durations, noise, len(problem.around))


@njit(cache=True, inline="always")
def _differ(one: np.ndarray, other: np.ndarray, first: int, last: int) -> bool:
    differ = False
    for i in range(first, last + 1):
        differ |= one[i] != other[i]
    return differ


@njit(cache=True)
def _shifted(problem: Problem, vector: np.ndarray) -> np.ndarray:
    """The rain that a gauge catches was seen upwind, so its window lies against the shift."""
    centres = np.empty((2, len(problem.locations)))
    for j in range(len(problem.locations)):
        centres[0, j] = problem.locations[j, 0] - problem.signs[0] * vector[NORTH]
        centres[1, j] = problem.locations[j, 1] - problem.signs[1] * vector[EAST]
    return in_space(problem.radar, centres[0], centres[1], math.exp(vector[BLUR]))


@njit(cache=True)
def _nearby(problem: Problem, vector: np.ndarray) -> np.ndarray:
    return in_time(problem.around, problem.surroundings[0] + vector[LAG], problem.surroundings[1])


@njit(cache=True, error_model="numpy")
def _radar_and_scale(
    problem: Problem, vector: np.ndarray, shifted: np.ndarray, nearby: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """T(footprint) and the scale, (time, gauge). T(r) = ((r + dry)^power - dry^power) / power."""
    radar = in_time(shifted, vector[LAG], math.exp(vector[SPREAD]))
    scale = np.empty(nearby.shape)
    power = problem.power
    dry = problem.dry_threshold
    floor = math.exp(vector[FLOOR])
    unit = dry**power / power if power else 0.0
    for t in range(len(radar)):
        for j in range(radar.shape[1]):
            scale[t, j] = math.exp(math.log(echo(floor, radar[t, j], nearby[t, j], dry)) / 3)
            logarithm = math.log(1 + radar[t, j] / dry)
            radar[t, j] = unit * (math.exp(power * logarithm) - 1) if power else logarithm
    return radar, scale


@njit(cache=True)
def _mean(vector: np.ndarray, radar: np.ndarray, scale: np.ndarray) -> np.ndarray:
    mean = np.empty(radar.shape)
    for t in range(len(radar)):
        for j in range(radar.shape[1]):
            mean[t, j] = regression_mean(vector[SLOPE], radar[t, j], scale[t, j], vector[INTERCEPT])
    return mean


@njit(cache=True, error_model="numpy")
def _eigen(problem: Problem, sd: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each block of (bias_sd² exp(-distance / bias_range) + own_sd² I) / (sd sd')."""
    count, width = problem.distance.shape
    decay = math.exp(-vector[RANGE])
    spectrum = np.empty(count)
    vectors = np.zeros((count, width))
    for first in range(0, count, width):
        size = min(width, count - first)
        covariance = np.empty((size, size))
        for i in range(size):
            for j in range(i + 1):
                value = math.exp(2 * vector[SHARED] - decay * problem.distance[first + i, j])
                value += math.exp(2 * vector[OWN]) if i == j else 0.0
                covariance[i, j] = covariance[j, i] = value / (sd[first + i] * sd[first + j])
        values, directions = np.linalg.eigh(covariance)
        for i in range(size):
            spectrum[first + i] = max(values[i], 0.0)
            for j in range(size):
                vectors[first + i, j] = directions[i, j]
    return spectrum, vectors
