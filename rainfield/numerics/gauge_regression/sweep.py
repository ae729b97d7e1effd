"""Gibbs sweeps for log depths that are known only to lie in intervals.

    X_t = design_t β + basis α_t + v_t + noise,   lower <= X <= upper

v is a separable exponential process, and α a random walk. With a basis, v must be independent
from scan to scan. Drawing X within its intervals, anywhere if a reading is missing, fills the
table of scans by gauges, so the Kronecker structure holds. Every parameter is drawn given X with
v integrated out.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics import separable
from rainfield.numerics.gauge_regression import random_walk
from rainfield.numerics.gauge_regression.random_walk import WalkPrior, product, white
from rainfield.numerics.normal import draw_within
from rainfield.numerics.separable import Eigenbasis, Modes, eigenbasis

SPATIAL, VARIANCE, TEMPORAL, NOISE = range(4)
"""Places in the vector of log covariance parameters: the decay in space, v's variance, its decay
in time, and the noise's variance."""


class Problem(NamedTuple):
    """The data and the priors."""

    lower: np.ndarray
    """(time, gauge): the least X that gives each reading, or −∞ if it is dry or missing."""
    upper: np.ndarray
    """(time, gauge): the greatest, which equals `lower` if the reading is exact."""
    design: np.ndarray
    """(coefficient, time, gauge)."""
    basis: np.ndarray
    """(gauge, weight), perhaps without columns."""
    distance: np.ndarray
    """(gauge, gauge), in km."""
    interval: float
    """Between the scans, in hours."""
    coefficient_mean: np.ndarray
    coefficient_sd: np.ndarray
    """Zero fixes a coefficient."""
    walk: WalkPrior
    knots: np.ndarray
    log_prior: np.ndarray
    starts: np.ndarray
    """The log prior of log parameter i is linear between knots[starts[i]:starts[i + 1]]."""


class State(NamedTuple):
    """The unknowns."""

    coefficients: np.ndarray
    """β."""
    log_covariance: np.ndarray
    """In the order SPATIAL, VARIANCE, TEMPORAL, NOISE."""
    process: np.ndarray
    """v, (time, gauge)."""
    weights: np.ndarray
    """α, (time, weight)."""
    precision: np.ndarray
    """Of α's steps, (weight, weight)."""


class Smoother(NamedTuple):
    """What it takes to estimate basis α + v from the modes of X - design β."""

    modes: Modes
    basis: np.ndarray
    """(weight, mode)."""
    weighted: np.ndarray
    """(mode, weight): the basis over each mode's variance, noise included."""
    information: np.ndarray
    band: np.ndarray


@njit(cache=True)
def sweeps(
    problem: Problem,
    state: State,
    directions: np.ndarray,
    count: int,
    spatial_every: int,
    reflections: int,
    rng: np.random.Generator,
) -> tuple[State, np.ndarray]:
    """The state after `count` sweeps, and the share of moves accepted along each direction.

    The covariance parameters move by Metropolis steps along the rows of `directions`. Only the
    first row may change the spatial decay, which takes an eigendecomposition: it is tried every
    so many sweeps.
    """
    coefficients, log_covariance, process, weights, precision = state
    scans = len(process)
    walking = problem.basis.shape[1] > 0
    eigen = eigenbasis(problem.distance, log_covariance[SPATIAL])
    accepted = np.zeros(4)
    tried = np.zeros(4)
    for sweep in range(count):
        # 1. X, given everything else.
        trend = _trend(problem.design, coefficients)
        state = State(coefficients, log_covariance, process, weights, precision)
        signal = signal_of(problem, state)
        latent = _draw_latent(problem, signal, math.exp(log_covariance[NOISE] / 2), rng)
        smoother = _smoother(problem, eigen, log_covariance, precision)
        _reflect(problem, eigen, smoother, trend, signal, latent, reflections)

        # 2. β given X, and then α and its precision given both, with v integrated out.
        coefficients = _draw_coefficients(problem, eigen, smoother, latent, rng)
        residual = _plus(latent, -1.0, _trend(problem.design, coefficients))
        if walking:
            score = residual @ eigen.forward @ smoother.weighted
            weights = random_walk.solve(smoother.band, score, white(scans, len(precision), rng))
            precision = random_walk.draw_precision(problem.walk, weights, rng)
            precision = random_walk.interweave(
                problem.walk, precision, weights, smoother.information, score, rng
            )
            residual = _plus(residual, -1.0, product(weights, problem.basis.T))

        # 3. The covariance parameters, with v still integrated out.
        data = residual @ eigen.forward
        modes = smoother.modes
        density = separable.log_likelihood(modes, data) + _log_prior(problem, log_covariance)
        for i in range(4):
            if directions[i, i] == 0 or (i == SPATIAL and sweep % spatial_every):
                continue
            tried[i] += 1
            # A step is seldom short, which halves the autocorrelation (Yang and Rodríguez, 2013).
            step = (1 + rng.standard_normal() / 3) * (1 if rng.random() < 0.5 else -1)
            proposed = log_covariance + step * directions[i]
            new_density = _log_prior(problem, proposed)
            new_eigen = eigen
            new_data = data
            if new_density == -np.inf:
                continue
            if i == SPATIAL:
                new_eigen = eigenbasis(problem.distance, proposed[SPATIAL])
                new_data = residual @ new_eigen.forward
            new_modes = modes_of(problem, new_eigen, proposed)
            new_density += separable.log_likelihood(new_modes, new_data)
            if new_density - density > -rng.standard_exponential():  # the log of a uniform
                log_covariance = proposed
                density = new_density
                eigen = new_eigen
                data = new_data
                modes = new_modes
                accepted[i] += 1

        # 4. v, last, so that it belongs with the new parameters.
        process = separable.draw(modes, data, rng) @ eigen.back
    for i in range(4):
        accepted[i] /= max(tried[i], 1.0)
    return State(coefficients, log_covariance, process, weights, precision), accepted


@njit(cache=True)
def signal_of(problem: Problem, state: State) -> np.ndarray:
    """The mean of X: design β + v + basis α, (time, gauge)."""
    signal = _plus(state.process, 1.0, _trend(problem.design, state.coefficients))
    return _plus(signal, 1.0, product(state.weights, problem.basis.T))


@njit(cache=True, error_model="numpy")
def _draw_latent(
    problem: Problem, signal: np.ndarray, sd: float, rng: np.random.Generator
) -> np.ndarray:
    """X ~ N(signal, sd²) within its limits, (time, gauge)."""
    latent = problem.upper.copy()
    for t in range(len(signal)):
        for g in range(signal.shape[1]):
            lower = problem.lower[t, g]
            upper = problem.upper[t, g]
            mean = signal[t, g]
            if lower < upper:
                latent[t, g] = mean + sd * draw_within(
                    (lower - mean) / sd, (upper - mean) / sd, rng
                )
    return latent


@njit(cache=True)
def _reflect(
    problem: Problem,
    eigen: Eigenbasis,
    smoother: Smoother,
    trend: np.ndarray,
    signal: np.ndarray,
    latent: np.ndarray,
    count: int,
) -> None:
    """Mirror the signal about its mean given X, then X about the signal where its interval allows.

    Both keep the posterior (overrelaxation). In turn they carry a dry spell's level steadily
    across its range, where fresh draws would only let it diffuse.
    """
    for _ in range(count):
        centre = _smoothed(smoother, _plus(latent, -1.0, trend) @ eigen.forward) @ eigen.back
        for t in range(len(signal)):
            for g in range(signal.shape[1]):
                signal[t, g] = 2 * (trend[t, g] + centre[t, g]) - signal[t, g]
                mirrored = 2 * signal[t, g] - latent[t, g]
                inside = (problem.lower[t, g] < mirrored) & (mirrored < problem.upper[t, g])
                latent[t, g] = mirrored if inside else latent[t, g]


@njit(cache=True)
def _draw_coefficients(
    problem: Problem,
    eigen: Eigenbasis,
    smoother: Smoother,
    latent: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """β given X, with v and α integrated out. It is drawn in units of its prior's sd."""
    count = len(problem.design)
    sd = problem.coefficient_sd
    noise = smoother.modes.noise
    residual = _plus(latent, -1.0, _trend(problem.design, problem.coefficient_mean))
    information = np.zeros((count, count))
    score = np.zeros((1, count))
    for i in range(count):
        # The inverse covariance of X times a column is what smoothing leaves of it, over the noise.
        smooth = _smoothed(smoother, problem.design[i] @ eigen.forward) @ eigen.back
        rough = _plus(problem.design[i], -1.0, smooth).reshape(-1)
        score[0, i] = sd[i] * (rough @ residual.reshape(-1)) / noise
        for j in range(count):
            information[i, j] = sd[i] * sd[j] * (rough @ problem.design[j].reshape(-1)) / noise
    # A regression is a walk of one scan.
    band = random_walk.factorise(WalkPrior(1.0, 0.0, information), information, information, 1)
    drawn = random_walk.solve(band, score, white(1, count, rng))[0]
    return problem.coefficient_mean + sd * drawn


@njit(cache=True)
def modes_of(problem: Problem, eigen: Eigenbasis, log_covariance: np.ndarray) -> Modes:
    """The covariance of v + noise, as independent AR(1) series in time."""
    variance = math.exp(log_covariance[VARIANCE])
    noise = math.exp(log_covariance[NOISE])
    decay = math.exp(log_covariance[TEMPORAL]) * problem.interval
    return separable.factorise(eigen.spectrum, variance, decay, noise, len(problem.lower))


@njit(cache=True, error_model="numpy")
def _smoother(
    problem: Problem, eigen: Eigenbasis, log_covariance: np.ndarray, precision: np.ndarray
) -> Smoother:
    modes = modes_of(problem, eigen, log_covariance)
    basis = product(problem.basis.T, eigen.forward)
    weighted = basis.T.copy()
    for a in range(len(weighted)):
        for i in range(len(basis)):
            weighted[a, i] /= modes.noise * (1 + modes.kappa[a])
    information = product(basis, weighted)
    band = random_walk.factorise(problem.walk, precision, information, len(problem.lower))
    return Smoother(modes, basis, weighted, information, band)


@njit(cache=True)
def _smoothed(smoother: Smoother, data: np.ndarray) -> np.ndarray:
    """The mean of basis α + v given `data`, both as (time, mode)."""
    if len(smoother.basis) == 0:
        return separable.mean(smoother.modes, data)
    score = data @ smoother.weighted
    walk = random_walk.solve(smoother.band, score, np.zeros(score.shape)) @ smoother.basis
    return _plus(walk, 1.0, separable.mean(smoother.modes, _plus(data, -1.0, walk)))


@njit(cache=True, error_model="numpy")
def _log_prior(problem: Problem, log_covariance: np.ndarray) -> float:
    """Interpolated in each free parameter's table, whose knots are found by bisection."""
    knots = problem.knots
    values = problem.log_prior
    total = 0.0
    for i in range(4):
        left = problem.starts[i]
        right = problem.starts[i + 1] - 1
        if right < left:
            continue
        if not knots[left] <= log_covariance[i] <= knots[right]:
            return -np.inf
        while right - left > 1:
            middle = (left + right) // 2
            left, right = (middle, right) if knots[middle] <= log_covariance[i] else (left, middle)
        if values[left] == -np.inf or values[right] == -np.inf:
            return -np.inf
        share = (log_covariance[i] - knots[left]) / (knots[right] - knots[left])
        total += values[left] + share * (values[right] - values[left])
    return total


@njit(cache=True)
def _trend(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """design β, (time, gauge)."""
    trend = np.zeros(design.shape[1:])
    for i in range(len(design)):
        trend = _plus(trend, coefficients[i], design[i])
    return trend


@njit(cache=True)
def _plus(first: np.ndarray, factor: float, second: np.ndarray) -> np.ndarray:
    """first + factor × second. Array expressions would take long to compile."""
    total = first.copy()
    flat = total.reshape(-1)
    added = second.reshape(-1)
    for i in range(flat.size):
        flat[i] += factor * added[i]
    return total
