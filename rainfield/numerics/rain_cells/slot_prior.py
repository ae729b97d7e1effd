"""The prior of each slot at one scan, with its ancestor summed out.

A slot is empty, or holds a newborn, or a survivor of one of its ancestors. Relative to its chance
of being empty, a cell θ in it has the density

    odds(θ) = newborn odds * N(θ; birth mean, birth sd) + survivor odds * Σ N(θ; expected, walk sd)

where the sum runs over the slot's active ancestors.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.normal import LOG_ROOT_TWO_PI

NEWBORN = -1
"""The origin of a cell without an ancestor."""
_NEGLIGIBLE = 40.0
"""A term whose log is so far below another's is lost in rounding."""


class SlotPrior(NamedTuple):
    """Slot n has the rows `first[n]` up to `first[n + 1]` of `expected`."""

    expected: np.ndarray
    """Each active ancestor, moved by the wind: (ancestor, property)."""
    first: np.ndarray
    survivor_odds: np.ndarray
    """By slot, for each one of its ancestors."""
    newborn_odds: float
    walk_sd: np.ndarray
    birth_mean: np.ndarray
    birth_sd: np.ndarray


@njit(cache=True, error_model="numpy")
def log_normal_of(cell: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> float:
    """The log density of one cell with independent normal properties."""
    squares = 0.0
    volume = 1.0
    for p in range(cell.size):
        squares += ((cell[p] - mean[p]) / sd[p]) ** 2
        volume *= sd[p]
    return -squares / 2 - math.log(volume) - cell.size * LOG_ROOT_TWO_PI


@njit(cache=True, error_model="numpy")
def _terms(prior: SlotPrior, slot: int, cell: np.ndarray) -> tuple[float, np.ndarray]:
    """The terms of odds(cell), the newborn's first: the log of a factor, and their running sum."""
    expected = prior.expected
    first = prior.first[slot]
    half_precision = 0.5 / prior.walk_sd**2
    terms = np.empty(1 + prior.first[slot + 1] - first)
    top = math.log(prior.newborn_odds) + log_normal_of(cell, prior.birth_mean, prior.birth_sd)
    peak = math.log(prior.survivor_odds[slot]) + log_normal_of(cell, cell, prior.walk_sd)
    terms[0] = top
    total = 0.0
    for n in range(1, terms.size):
        term = peak
        for p in range(cell.size):
            term -= (cell[p] - expected[first + n - 1, p]) ** 2 * half_precision[p]
        terms[n] = term
        top = max(top, term)
    for n in range(terms.size):
        if terms[n] > top - _NEGLIGIBLE:
            total += math.exp(terms[n] - top)
        terms[n] = total
    return top, terms


@njit(cache=True, error_model="numpy")
def log_odds(prior: SlotPrior, slot: int, cell: np.ndarray) -> float:
    """log odds(cell)."""
    top, sums = _terms(prior, slot, cell)
    return top + math.log(sums[-1])


@njit(cache=True, error_model="numpy")
def total_odds(prior: SlotPrior, slot: int) -> float:
    """The odds that the slot holds any cell."""
    ancestors = prior.first[slot + 1] - prior.first[slot]
    return prior.newborn_odds + ancestors * prior.survivor_odds[slot]


@njit(cache=True, error_model="numpy")
def draw_cell(prior: SlotPrior, slot: int, luck: float, noise: np.ndarray) -> np.ndarray:
    """A cell from the slot's prior, given one uniform number and standard normal ones."""
    beyond = luck * total_odds(prior, slot) - prior.newborn_odds
    if beyond <= 0:
        return prior.birth_mean + prior.birth_sd * noise
    row = min(
        prior.first[slot] + int(beyond / prior.survivor_odds[slot]), prior.first[slot + 1] - 1
    )
    return prior.expected[row] + prior.walk_sd * noise


@njit(cache=True, error_model="numpy")
def draw_origins(
    prior: SlotPrior, slots: np.ndarray, cells: np.ndarray, luck: np.ndarray
) -> np.ndarray:
    """For the cells in these slots, rows of `expected` or `NEWBORN`, from their conditional."""
    origins = np.empty(slots.size, np.int64)
    for n in range(slots.size):
        sums = _terms(prior, slots[n], cells[n])[1]
        term = 0
        while sums[term] < luck[n] * sums[-1]:
            term += 1
        origins[n] = prior.first[slots[n]] + term - 1 if term else NEWBORN
    return origins
