"""Markov chain updates of a shifted CAR field, and of its shift, that work cell by cell.

They keep the innovations e(t) = Y(t) − ρ S Y(t − 1) − forcing(t) up to date, so that a change in
one cell costs the same on any grid.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.car_shift.downstream import (
    Downstream,
    bordered_degrees,
    downstream_cells,
    force_at,
)
from rainfield.numerics.car_shift.lattice import degree_at, product_at
from rainfield.numerics.car_shift.shifts import upstream

_CERTAIN = 37.0  # log-odds beyond which the other outcome is lost in rounding


class Dynamics(NamedTuple):
    """The field's prior. The pairs are for the first scan and for the later ones."""

    persistence: float
    precision: np.ndarray
    dependence: np.ndarray


class Evidence(NamedTuple):
    """What the readings say of each cell, as (scan, row, column)."""

    precision: np.ndarray
    information: np.ndarray
    """Wet readings contribute −precision Y²/2 + information Y to the log-likelihood."""
    radar: np.ndarray
    """1 where the radar read zero, −1 where it read rain, and 0 where it is missing."""
    dry_gauges: np.ndarray
    wet_gauges: np.ndarray
    logit: tuple[float, float, float, float]
    """The intercept and slope of the log-odds of a zero: the radar's, then the gauges'."""


@njit(cache=True, inline="always")
def _log_chance(logit: float) -> float:
    if abs(logit) > _CERTAIN:
        return min(logit, 0.0)
    return min(logit, 0.0) - math.log(1 + math.exp(-abs(logit)))


@njit(cache=True)
def zeros_logp(values: np.ndarray, zero: np.ndarray, intercept: float, slope: float) -> float:
    """The log-probability of a flat pattern of zeros, coded like `Evidence.radar`."""
    # Multiplying the factors 1 + exp(−|logit|) spares a logarithm for each cell.
    total = 0.0
    product = 1.0
    for i in range(values.size):
        if zero[i]:
            logit = zero[i] * (intercept + slope * values[i])
            total += min(logit, 0.0)
            if abs(logit) < _CERTAIN:
                product *= 1 + math.exp(-abs(logit))
                if product > 1e300:
                    total = total - math.log(product)
                    product = 1.0
    return total - math.log(product)


@njit(cache=True)
def _zeros_change(
    old: float, new: float, radar: int, dry: int, wet: int, logit: tuple[float, ...]
) -> float:
    """How the log-probability of one cell's zeros changes with its value."""
    change = 0.0
    if radar:
        change += _log_chance(radar * (logit[0] + logit[1] * new))
        change -= _log_chance(radar * (logit[0] + logit[1] * old))
    if dry or wet:
        before, after = logit[2] + logit[3] * old, logit[2] + logit[3] * new
        change += (dry + wet) * (_log_chance(after) - _log_chance(before)) - wet * (after - before)
    return change


@njit(cache=True)
def evidence_logp(field: np.ndarray, evidence: Evidence) -> float:
    """The log-likelihood of a field less that of Y = 0, as the updates of single cells have it."""
    seen, information, radar, dry, wet, logit = evidence
    total = 0.0
    for at in np.ndindex(field.shape):
        total += field[at] * (information[at] - seen[at] * field[at] / 2)
        total += _zeros_change(0.0, field[at], radar[at], dry[at], wet[at], logit)
    return total


def update_field(
    field: np.ndarray,
    innovations: np.ndarray,
    shift: np.ndarray,
    dynamics: Dynamics,
    evidence: Evidence,
    overrelaxation: np.ndarray,
    everywhere: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Passes of single-cell updates, in place: one for each element of `overrelaxation`.

    A cell is proposed from the Gaussian part of its conditional, overrelaxed as in Adler (1981),
    and accepted on the probability of its zeros. A pass that is not `everywhere` visits only the
    cells that no wet reading holds, where wide patterns are slow to change.
    """
    scans, rows, columns = field.shape
    bordered = np.zeros((scans, rows + 2, columns + 2))
    bordered[:, 1:-1, 1:-1] = innovations
    flat = bordered.reshape(scans, -1)
    degrees = bordered_degrees(rows, columns)
    downstream = downstream_cells(shift, dynamics.dependence[1])
    for swing, all_cells in zip(overrelaxation, everywhere, strict=True):
        for scan in range(scans):
            own = downstream[min(scan, len(downstream) - 1)]
            _sweep(field, scan, flat, degrees, own, dynamics, evidence, swing, all_cells, rng)
    innovations[:] = bordered[:, 1:-1, 1:-1]


@njit(cache=True, error_model="numpy")
def _sweep(
    field: np.ndarray,
    scan: int,
    innovations: np.ndarray,
    degrees: np.ndarray,
    downstream: Downstream,
    dynamics: Dynamics,
    evidence: Evidence,
    swing: float,
    all_cells: bool,
    rng: np.random.Generator,
) -> None:
    """One pass over one scan. `innovations` and `degrees` are flat maps with a border.

    A cell's value enters its own innovation, those of the cells downstream in the next scan, and
    its wet readings. With s its column of S, these make a normal distribution of

        precision   τ(t) degree + ρ² τ(t + 1) s'Qs + evidence.precision
        gradient    −τ(t) Q e(t) + ρ τ(t + 1) s'Q e(t + 1) + the wet readings' pull
    """
    scans, rows, columns = field.shape
    persistence, precision, dependence = dynamics
    seen, information, radar, dry, wet, logit = evidence
    start, cells, shares, stiffness = downstream
    tau = precision[min(scan, 1)]
    rho = dependence[min(scan, 1)]
    own = innovations[scan]
    following = innovations[min(scan + 1, scans - 1)]
    fresh = math.sqrt(1 - swing**2)
    width = columns + 2
    handed_on = scan < scans - 1
    for row in range(rows):
        for column in range(columns):
            at = (scan, row, column)
            if seen[at] > 0 and not all_cells:
                continue
            cell = row * columns + column
            here = (row + 1) * width + column + 1
            old = field[at]
            total = seen[at] + tau * degrees[here]
            pull = information[at] - seen[at] * old - tau * force_at(own, degrees, here, width, rho)
            if handed_on:
                total += persistence**2 * precision[1] * stiffness[cell]
                force = 0.0
                later = dependence[1]
                for k in range(start[cell], start[cell + 1]):
                    force += shares[k] * force_at(following, degrees, cells[k], width, later)
                pull += persistence * precision[1] * force
            variance = 1 / total
            mean = old + pull * variance
            sd = math.sqrt(variance)
            if radar[at] * (logit[0] + logit[1] * mean) < 0 and abs(logit[1]) * sd > 1:
                # The radar would refuse most of the Gaussian, so walk instead.
                new = old + sd * rng.standard_normal()
                gain = total / 2 * ((old - mean) ** 2 - (new - mean) ** 2)
            else:
                new = mean + swing * (mean - old) + fresh * sd * rng.standard_normal()
                gain = 0.0
            gain += _zeros_change(old, new, radar[at], dry[at], wet[at], logit)
            if gain >= 0 or gain > -rng.standard_exponential():
                field[at] = new
                own[here] += new - old
                if handed_on:
                    handed = persistence * (new - old)
                    for k in range(start[cell], start[cell + 1]):
                        following[cells[k]] -= shares[k] * handed


class ShiftBasis(NamedTuple):
    """How coefficients make a shift: spline weights for each component, then the wind's effect."""

    down: np.ndarray
    """(row, function)"""
    across: np.ndarray
    """(function, column)"""
    wind: np.ndarray
    """(step, 2, row, column), in the units of the weights."""
    cells: np.ndarray
    """The columns, and the rows, that one unit moves the rain between scans."""
    rounded: bool


@njit(cache=True)
def fill_shift(
    shift: np.ndarray, component: int, coefficients: np.ndarray, basis: ShiftBasis
) -> None:
    """Set one component of `shift` to what the coefficients say."""
    down, across, wind, cells, rounded = basis
    side = len(across)
    weights = coefficients[component * side**2 : (component + 1) * side**2]
    lines = weights.reshape(side, side) @ across
    line = np.empty(across.shape[1])
    effect = coefficients[-1]
    factor = cells[component]
    for row in range(len(down)):
        line[:] = 0
        for k in range(side):
            share = down[row, k]
            for column in range(line.size):
                line[column] += share * lines[k, column]
        for step in range(len(shift)):
            for column in range(line.size):
                moved = factor * (line[column] + effect * wind[step, component, row, column])
                shift[step, component, row, column] = np.rint(moved) if rounded else moved


@njit(cache=True)
def _differences(first: np.ndarray, second: np.ndarray, found: np.ndarray) -> int:
    """List the (step, row, column) at which two shifts differ, and count them."""
    count = 0
    for step in range(first.shape[0]):
        for row in range(first.shape[2]):
            differing = 0
            for component in range(2):
                for column in range(first.shape[3]):
                    at = (step, component, row, column)
                    differing += first[at] != second[at]
            for column in range(first.shape[3] if differing else 0):
                across, down = (step, 0, row, column), (step, 1, row, column)
                if first[across] != second[across] or first[down] != second[down]:
                    found[count, 0] = step
                    found[count, 1] = row
                    found[count, 2] = column
                    count += 1
    return count


@njit(cache=True)
def update_shift(
    coefficients: np.ndarray,
    shift: np.ndarray,
    field: np.ndarray,
    innovations: np.ndarray,
    basis: ShiftBasis,
    prior: tuple[np.ndarray, np.ndarray],
    dynamics: Dynamics,
    evidence: Evidence,
    jumps: np.ndarray,
    allowances: np.ndarray,
) -> np.ndarray:
    """Try each row of `jumps` on the coefficients, in place, and say which were accepted.

    `prior` is their mean and precision. A jump is accepted if the log density falls by less than
    its allowance. Only cells whose source changes are visited. In the last scan such a cell moves
    with its source as far as its readings let it, or it would hold the shift where it is.
    """
    persistence = dynamics.persistence
    tau = dynamics.precision[1]
    rho = dynamics.dependence[1]
    seen, information, radar, dry, wet, logit = evidence
    last = len(field) - 1
    count = (coefficients.size - 1) // 2
    span = last if len(shift) == 1 else 1
    trial = shift.copy()
    accepted = np.zeros(len(jumps), np.bool_)
    found = np.empty((shift.size // 2, 3), np.int32)
    changes = np.empty((field.size, 2))
    stale = np.zeros(2, np.bool_)
    for number, jump in enumerate(jumps):
        proposed = coefficients + jump
        for component in range(2):
            moves = jump[-1] != 0 or jump[component * count : (component + 1) * count].any()
            if moves or stale[component]:
                fill_shift(trial, component, proposed, basis)
            stale[component] = moves
        gain = -jump @ (prior[1] @ (coefficients - prior[0] + jump / 2))
        changed = _differences(shift, trial, found)
        for offset in range(span):
            for i in range(changed):
                step = found[i, 0]
                row = found[i, 1]
                column = found[i, 2]
                scan = step + offset + 1
                across = (step, 0, row, column)
                down = (step, 1, row, column)
                at = (scan, row, column)
                degree = degree_at(field, row, column)
                arriving = persistence * (
                    upstream(field, scan - 1, row, column, trial[across], trial[down])
                    - upstream(field, scan - 1, row, column, shift[across], shift[down])
                )
                follow = 0.0
                if scan == last:
                    follow = arriving * tau * degree / (tau * degree + seen[at])
                    old = field[at]
                    gain += follow * (information[at] - seen[at] * (old + follow / 2))
                    gain += _zeros_change(old, old + follow, radar[at], dry[at], wet[at], logit)
                change = follow - arriving
                force = product_at(innovations, scan, row, column, rho)
                gain -= tau * change * (force + degree * change / 2)
                innovations[at] += change
                changes[offset * changed + i, 0] = follow
                changes[offset * changed + i, 1] = change
        accepted[number] = gain > -allowances[number]
        for offset in range(span):
            for i in range(changed):
                at = (found[i, 0] + offset + 1, found[i, 1], found[i, 2])
                if accepted[number]:
                    field[at] += changes[offset * changed + i, 0]
                else:
                    innovations[at] -= changes[offset * changed + i, 1]
        if accepted[number]:
            coefficients += jump
            stale[:] = False
            for i in range(changed):
                for component in range(2):
                    place = (found[i, 0], component, found[i, 1], found[i, 2])
                    shift[place] = trial[place]
    return accepted
