"""Sweeps over the gauges' part of `spectral`.

Z, the rain on the gauges' scale, is drawn privately within the intervals of `latent_rain`, with
the bias integrated out. Given Z, the imputed dry readings would pin the parameters to the values
that they were imputed from. So the parameters and the faults move with Z's *levels* held fixed,
and Z follows them. A sweep has three parts:

1. Metropolis steps of the parameters, given the levels.
2. A Metropolis step of each gauge's fault, given the levels.
3. Gibbs steps of Z, then of the bias given Z, then of each gauge's unreliability given both.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.spectral import latent_rain
from rainfield.numerics.spectral.rain_posterior import (
    NOISE,
    NORTH,
    OWN,
    RANGE,
    SHARED,
    Parts,
    Problem,
    form_of,
    likelihood,
    log_prior,
    parts_of,
    updated,
)
from rainfield.numerics.spectral.two_memories import extend, solve

# The counts and sizes of moves change how fast a chain mixes, and not what it converges to.
_PASSES = 4
"""Of `latent_rain.gibbs` over Z: one that draws afresh, and three that mirror."""
_REWEIGHINGS = 2
"""How often a sweep repeats its third part."""
_FAULT_TRIES = 2.0
"""The working gauges that a sweep offers a block, on average. Each try costs a whole likelihood."""
_SINGLES = 2
"""Steps of one parameter alone: first of the lag or a shift, and then of any."""
_SINGLE_SD = 0.5
"""Of such a step, in the parameter's coordinate."""
_TRADES = 1
"""Steps that split the bias's variance afresh into its shared and its local part."""
_RESCALING_SD = 1.2
"""Of the step in the log of all unreliabilities together, times the root of their number."""
_HOPELESS = -500.0
"""A proposal with lower log odds before its likelihood is refused without computing that."""


class Moves(NamedTuple):
    """What the moves need beside the `Problem`."""

    limits: np.ndarray
    """Of working gauges: (lower or upper, time, gauge, fill)."""
    free: np.ndarray
    """Which parameters move."""
    peaks: np.ndarray
    lattice: np.ndarray
    """Two sets of points to jump between. A row has the parameters, and then the point's weight."""
    jumps: int
    """In each sweep. The first is between peaks."""
    fault_prior: np.ndarray
    """Empty if the faults are fixed."""
    dry_from: np.ndarray
    """The first scan from which each gauge may be blocked."""
    unreliability: np.ndarray
    """The shape and scale of its inverse gamma prior; empty if it is fixed."""


@njit(cache=True, nogil=True, error_model="numpy")
def sweeps(
    problem: Problem,
    moves: Moves,
    steps: np.ndarray,
    vector: np.ndarray,
    sd: np.ndarray,
    fault: np.ndarray,
    bias: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters after each sweep, and which rows of `steps` it accepted.

    `sd`, the root of the unreliability, `fault` and `bias` change in place. The first two are
    (gauge,), `bias` is (time, gauge), and `steps` is (step, parameter).
    """
    parts = parts_of(problem, sd, vector)
    scans, gauges = bias.shape

    # A draw does not keep Z, so it is drawn again given the bias.
    location = np.empty(bias.shape)
    spread = np.empty(bias.shape)
    levels = np.empty(bias.shape)
    for t in range(scans):
        for j in range(gauges):
            location[t, j] = parts.mean[t, j] + parts.scale[t, j] * bias[t, j]
            spread[t, j] = parts.scale[t, j] * math.exp(vector[NOISE]) * sd[j]
    limits = opened(moves.limits, fault)
    z, fill = latent_rain.impute(location, spread, limits[0], limits[1], rng)
    tried_z = np.empty(bias.shape)

    history = np.empty((count, vector.size))
    accepted = np.zeros((count, len(steps)))
    for sweep in range(count):
        levels.fill(0.5)  # an exact reading has none
        chosen = limits_at(moves.limits, fault, fill)
        here = likelihood(parts, chosen, levels, z, True)

        # 1. The parameters. Minus an exponential variable is the log of a uniform one.
        for i in range(len(steps) + moves.jumps + _SINGLES + _TRADES):
            tried, odds = _proposal(moves, steps, i, parts.vector, rng)
            odds += log_prior(problem, tried) - log_prior(problem, parts.vector)
            if odds > _HOPELESS:
                other = updated(problem, sd, parts, tried, False)
                there = likelihood(other, chosen, levels, tried_z, False)
                if there - here + odds > -rng.standard_exponential():
                    parts = other
                    here = there
                    z, tried_z = tried_z, z
                    if i < len(steps):
                        accepted[sweep, i] = 1

        # 2. The faults.
        for j in range(gauges if moves.fault_prior.size else 0):
            old = fault[j]
            fault[j], odds = _other_fault(moves, j, old, rng)
            if fault[j] != old:
                tried_limits = limits_at(moves.limits, fault, fill)
                there = likelihood(parts, tried_limits, levels, tried_z, False)
                if there - here + odds > -rng.standard_exponential():
                    here = there
                    z, tried_z = tried_z, z
                    limits = opened(moves.limits, fault)
                else:
                    fault[j] = old

        # 3. Z, the bias and the unreliabilities.
        for _ in range(_REWEIGHINGS):
            errors = parts.errors
            mean = parts.mean
            scale = parts.scale
            latent_rain.gibbs(errors, mean, scale, limits[0], limits[1], fill, z, _PASSES, rng)
            squares = split(problem, parts, z, bias, rng)
            if moves.unreliability.size:
                tried = _reweigh(problem, moves, parts.vector, squares, sd, rng)
                parts = updated(problem, sd, parts, tried, True)
        for i in range(vector.size):
            history[sweep, i] = parts.vector[i]
    return history, accepted


@njit(cache=True)
def limits_at(limits: np.ndarray, fault: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """The limits of Z for these fills: (lower or upper, time, gauge). A block leaves none."""
    chosen = np.empty((2, *fill.shape))
    for t in range(len(fill)):
        for j in range(fault.size):
            blocked = 0 < fault[j] <= t + 1
            chosen[0, t, j] = -np.inf if blocked else limits[0, t, j, fill[t, j]]
            chosen[1, t, j] = np.inf if blocked else limits[1, t, j, fill[t, j]]
    return chosen


@njit(cache=True)
def opened(limits: np.ndarray, fault: np.ndarray) -> np.ndarray:
    """The same as `limits_at`, for all fills."""
    both = limits.copy()
    for j in range(fault.size):
        for t in range(fault[j] - 1, limits.shape[1] if fault[j] else -1):
            both[0, t, j].fill(-np.inf)
            both[1, t, j].fill(np.inf)
    return both


@njit(cache=True, error_model="numpy")
def _proposal(
    moves: Moves, steps: np.ndarray, number: int, vector: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """New parameters, and the log odds of proposing the way back; -inf if there are none."""
    tried = vector.copy()
    odds = -np.inf
    if number < len(steps):
        # A step is seldom short, which halves the autocorrelation (Yang and Rodríguez, 2013).
        length = (1 + rng.standard_normal() / 3) * (1 if rng.random() < 0.5 else -1)
        for i in range(vector.size):
            tried[i] += length * steps[number, i]
            odds = 0.0 if steps[number, i] else odds
    elif number < len(steps) + moves.jumps:
        # By the difference between the nearest point and another.
        points = moves.peaks if number == len(steps) else moves.lattice
        source = _nearest(points, vector)
        weights = points[:, -1].copy()
        target = _pick(weights, 0, rng)
        for i in range(vector.size):
            tried[i] += points[target, i] - points[source, i]
        if target != source and _nearest(points, tried) == target:
            odds = math.log(weights[source] / weights[target])
    elif number < len(steps) + moves.jumps + _SINGLES:
        # One parameter alone, in case tuning learnt its directions on the way between two peaks.
        i = int(rng.random() * (NORTH + 1 if number == len(steps) + moves.jumps else vector.size))
        tried[i] += _SINGLE_SD * rng.standard_normal()
        odds = 0.0 if moves.free[i] else odds
    elif moves.free[RANGE] and moves.free[OWN] and moves.free[SHARED]:
        # The same variance, split afresh: a shared bias of short range looks like a local one.
        ratio = rng.standard_normal()
        gap = 2 * (vector[OWN] - vector[SHARED])
        shrink = (math.log1p(math.exp(gap)) - math.log1p(math.exp(gap + 2 * ratio))) / 2
        tried[OWN] = vector[OWN] + ratio + shrink
        tried[SHARED] = vector[SHARED] + shrink
        tried[RANGE] += _SINGLE_SD * rng.standard_normal() + ratio * rng.random()
        odds = 0.0
    return tried, odds


@njit(cache=True)
def _nearest(peaks: np.ndarray, vector: np.ndarray) -> int:
    """In lag and shift."""
    best = 0
    least = np.inf
    for peak in range(len(peaks)):
        squares = 0.0
        for i in range(NORTH + 1):
            squares += (peaks[peak, i] - vector[i]) ** 2
        if squares < least:
            best = peak
            least = squares
    return best


@njit(cache=True)
def _pick(weights: np.ndarray, first: int, rng: np.random.Generator) -> int:
    """An index from `first` on, by the weights."""
    left = weights[first:].sum() * rng.random()
    while first < weights.size - 1 and left >= weights[first]:
        left = left - weights[first]
        first = first + 1
    return first


@njit(cache=True, error_model="numpy")
def _other_fault(
    moves: Moves, gauge: int, fault: int, rng: np.random.Generator
) -> tuple[int, float]:
    """A gauge's state, perhaps another, and the log of its prior odds over its proposal odds.

    Now and then a working gauge is offered a block that its readings allow, by the prior. A
    blocked one is always offered that or, as often, to work.
    """
    prior = moves.fault_prior
    first = 1 + moves.dry_from[gauge]
    often = min(1.0, _FAULT_TRIES / moves.dry_from.size)
    allowed = prior[first:].sum()
    if not allowed or (not fault and rng.random() > often):
        return fault, 0.0
    odds = math.log(allowed / prior[0] / often / 2)
    if fault and rng.random() < 0.5:
        return 0, -odds
    return _pick(prior, first, rng), 0.0 if fault else odds


@njit(cache=True, error_model="numpy")
def split(
    problem: Problem, parts: Parts, z: np.ndarray, bias: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the bias given Z into `bias`, and return each gauge's sum of squared white noise.

    The noise is a free draw, corrected by what the sum of that and a free bias has wrong.
    """
    scans, gauges = z.shape
    errors = parts.errors
    sd = math.exp(parts.vector[NOISE])
    free = np.empty(z.shape)
    noise = np.empty(z.shape)
    for t in range(scans):
        for j in range(gauges):
            bias[t, j] = (z[t, j] - parts.mean[t, j]) / parts.scale[t, j]
            free[t, j] = math.sqrt(parts.spectrum[j]) * rng.standard_normal()
            noise[t, j] = sd * rng.standard_normal()
    free = extend(form_of(problem, parts.vector, np.ones(1), 0.0), free[:0], free)
    solved = solve(errors.form, latent_rain.times(bias, errors.forward) - free - noise)
    noise = latent_rain.times(noise + sd * sd * solved, errors.back)
    squares = np.zeros(gauges)
    for t in range(scans):
        for j in range(gauges):
            bias[t, j] -= noise[t, j]
            squares[j] += noise[t, j] ** 2
    return squares


@njit(cache=True, error_model="numpy")
def _reweigh(
    problem: Problem,
    moves: Moves,
    vector: np.ndarray,
    squares: np.ndarray,
    sd: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the roots of the unreliabilities into `sd`, and trade them against the noise's sd."""
    shape, scale = moves.unreliability
    inverses = 0.0
    variance = math.exp(2 * vector[NOISE])
    # The inverse gamma prior is conjugate to a gauge's normal noise.
    for j in range(sd.size):
        gamma = rng.standard_gamma(shape + len(problem.around) / 2)
        sd[j] = math.sqrt((scale + squares[j] / variance / 2) / gamma)
        inverses += sd[j] ** -2
    # Only the priors notice this move, since each gauge's noise keeps its variance.
    change = _RESCALING_SD * rng.standard_normal() / math.sqrt(sd.size)
    tried = vector.copy()
    tried[NOISE] -= change / 2
    gain = log_prior(problem, tried) - log_prior(problem, vector)
    gain -= shape * sd.size * change + scale * math.expm1(-change) * inverses
    if not (moves.free[NOISE] and gain > -rng.standard_exponential()):
        return vector
    for j in range(sd.size):
        sd[j] *= math.exp(change / 2)
    return tried
