"""Short Hamiltonian trajectories, with the target's own curvature as the metric.

A gradient here costs a pass over the whole field, and the target changes with every sweep. NUTS
would need thousands of tuning draws to learn a dense metric, and twice the gradients for a move.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState, WithSamplingState

from rainfield.numerics.hessian import (
    EVERY_SCAN,
    blocks_of,
    covariance_factor,
    curvature,
    positive,
    second_derivatives,
)

type Target = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log-density and its gradient."""

STATISTICS: dict[str, Any] = {
    "acceptance_rate": (np.float64, []),
    "step_size": (np.float64, []),
    "n_steps": (np.int64, []),
    "diverging": (np.bool_, []),
}
"""What a move reports, as PyMC's `stats_dtypes_shapes`."""
NO_MOVE = {"acceptance_rate": 1.0, "step_size": 0.0, "n_steps": 0, "diverging": False}
"""The report of a sweep that has no parameter to move."""

DIVERGED = 1000.0
"""An error in the energy beyond this is a divergence, as in PyMC's NUTS."""
FLATTEST = 1e-8
"""The least curvature that a metric assumes."""
FLATTEST_LOGARITHM = 0.5
"""The same on a log or logit scale, where a long step would leave the range of the numbers."""

_TRAJECTORY = 1.0
"""The length of a move, in posterior standard deviations."""
_PERSISTENCE = 0.7
"""The share of the momentum that goes on to the next move (Horowitz, 1991)."""
_ACCEPTANCE = 0.8
"""What tuning aims for, as in PyMC's NUTS."""
_MOST_STEPS = 8
"""Of one move, which bounds the cost of a sweep."""
_MOST_FOLLOWED = 20
"""Shared coordinates whose curvature is followed. Each costs a gradient in every tuning sweep."""
_USUAL_SHARE = 0.9
"""Of the moves, those whose step size is near the tuned one. The others' is shorter."""
_USUAL_SIZES = (0.8, 1.1)
_SHORT_SIZES = (0.1, 0.8)
"""The ranges of those two kinds of step, as factors on the tuned size."""
_FIRST_INTERVAL = 5
"""The sweeps until the metric is measured a second time."""
_DOUBLING_UNTIL = 0.4
"""The share of tuning in which that interval doubles, while the chain finds the posterior."""
_LATE_TENTHS = (5, 6, 7)
"""The tenths of tuning at which the final metric is measured. The rest tunes the step size."""


def jitter(
    usual: tuple[float, float], short: tuple[float, float], rng: np.random.Generator
) -> float:
    """A factor on the step size, mostly from the range `usual`.

    A varying length cannot resonate, and a short step gets out of a narrow place.
    """
    return rng.uniform(*(usual if rng.random() < _USUAL_SHARE else short))


@dataclass(kw_only=True)
class HamiltonianState(DataClassState):
    """What tuning has learnt."""

    sweeps: int
    measured: int
    curvatures: list[np.ndarray]
    factors: list[np.ndarray]
    bends: list[np.ndarray]
    stretch: np.ndarray
    momentum: np.ndarray
    log_sizes: list[float]


class Hamiltonian(WithSamplingState):
    """The move and its tuning.

    `scans` says which scan each coordinate acts on. `logarithmic` marks coordinates on a log or
    logit scale, where a flat stretch must not be taken for a wide posterior.
    """

    _state_class = HamiltonianState

    def __init__(self, scans: np.ndarray, logarithmic: np.ndarray, tune: int = 0) -> None:
        self.scans = scans
        self.tune = tune
        self.flattest = np.where(logarithmic, FLATTEST_LOGARITHM, FLATTEST)
        self.blocks = blocks_of(scans)
        self.sweeps = 0
        self.measured = 0
        """How many metrics of the second half of tuning have been averaged."""
        self.curvatures: list[np.ndarray] = []
        self.factors: list[np.ndarray] = []
        self.bends: list[np.ndarray] = []
        """The curvature along each shared coordinate, at every tuning sweep."""
        self.stretch = np.ones(scans.size)
        self.momentum = np.zeros(scans.size)
        # Leapfrog keeps its acceptance if the step size falls as the dimension's fourth root.
        self.log_sizes = [-0.25 * math.log(max(1, scans.size))]
        """The step sizes tried with the present metric."""

    def move(
        self, position: np.ndarray, target: Target, prior: Target, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """One move. `prior` is the part of the target that bounds how flat it can be."""
        tuning = self.sweeps < self.tune
        if self._time_to_measure():
            self._measure(position, target, prior)
        self.sweeps += 1
        size = math.exp(self.log_sizes[-1] if tuning else self._settled())
        steps = min(math.ceil(_TRAJECTORY / size), _MOST_STEPS)
        size *= jitter(_USUAL_SIZES, _SHORT_SIZES, rng)

        # A partial refreshment, which leaves the momentum standard normal.
        self.momentum *= _PERSISTENCE
        self.momentum += math.sqrt(1 - _PERSISTENCE**2) * rng.standard_normal(position.size)
        momentum = self.momentum.copy()
        logp, gradient = target(position)
        start = logp - 0.5 * momentum @ momentum
        if tuning:
            self._follow_shared(position, gradient, target)

        # Leapfrog steps, in coordinates in which the metric is the identity.
        end = position
        force = self._scaled(gradient, transposed=True)
        taken = 0
        while taken < steps and np.isfinite(logp):
            momentum += 0.5 * size * force
            end = end + size * self._scaled(momentum)
            logp, gradient = target(end)
            force = self._scaled(gradient, transposed=True)
            momentum += 0.5 * size * force
            taken += 1

        gain = float(np.nan_to_num(logp - 0.5 * momentum @ momentum - start, nan=-np.inf))
        acceptance = math.exp(min(gain, 0))
        if tuning:  # Robbins and Monro's search
            change = (acceptance - _ACCEPTANCE) / math.sqrt(1 + len(self.log_sizes))
            self.log_sizes.append(min(self.log_sizes[-1] + change, 0))
        accepted = rng.random() < acceptance
        # A momentum that persists must turn round on a rejection, or the move would not be exact.
        self.momentum = momentum if accepted else -self.momentum
        stats = {
            "acceptance_rate": acceptance,
            "step_size": size,
            "n_steps": taken,
            "diverging": bool(gain < -DIVERGED),
        }
        return (end if accepted else position), stats

    def _scaled(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L times the vector, or L' times it, where L L' is the metric's covariance."""
        scaled = np.empty_like(vector)
        vector = vector * self.stretch if transposed else vector
        for block, factor in zip(self.blocks, self.factors, strict=True):
            scaled[block] = (factor.T if transposed else factor) @ vector[block]
        return scaled if transposed else scaled * self.stretch

    def _time_to_measure(self) -> bool:
        """At doubling intervals at first, and three times in the second half of tuning."""
        intervals, rest = divmod(self.sweeps, _FIRST_INTERVAL)
        doubling = rest == 0 and intervals.bit_count() <= 1
        early = self.sweeps < _DOUBLING_UNTIL * self.tune
        late = self.sweeps in [tenths * self.tune // 10 for tenths in _LATE_TENTHS]
        return self.sweeps == 0 or late or (doubling and early)

    def _measure(self, position: np.ndarray, target: Target, prior: Target) -> None:
        """A new metric. Those of the second half of tuning are averaged."""
        found = curvature(lambda at: target(at)[1], position, self.scans)
        floors = curvature(lambda at: prior(at)[1], position, self.scans)
        self.measured += self.sweeps >= self.tune // 2
        if self.measured > 1:
            pairs = zip(self.curvatures, found, strict=True)
            found = [old + (new - old) / self.measured for old, new in pairs]
        self.curvatures = found
        self.factors = []
        for block, matrix, floor in zip(self.blocks, found, floors, strict=True):
            own = self.scans[block] != EVERY_SCAN
            least = positive(floor * np.outer(own, own) + np.diag(~own * self.flattest[block]))
            self.factors.append(covariance_factor(matrix, least))
        self.log_sizes = [self._settled()]

    def _follow_shared(self, position: np.ndarray, gradient: np.ndarray, target: Target) -> None:
        """Stretch the metric to the recent mean curvature along each shared coordinate.

        On a log scale that curvature changes by orders of magnitude on the way to the posterior,
        and severalfold within it, so one measurement will not do.
        """
        shared = np.flatnonzero(self.scans == EVERY_SCAN)
        if shared.size > _MOST_FOLLOWED:
            return
        self.bends.append(second_derivatives(lambda at: target(at)[1], position, gradient, shared))
        recent = np.mean(self.bends[-1 - self.sweeps // 3 :], axis=0)
        measured = np.empty(position.size)
        for block, matrix in zip(self.blocks, self.curvatures, strict=True):
            measured[block] = np.diag(matrix)
        before, now = (
            np.maximum(abs(c), self.flattest[shared]) for c in (measured[shared], recent)
        )
        self.stretch[shared] = np.sqrt(before / now)

    def _settled(self) -> float:
        """The log step size to go on with: the mean of the later half of those tried."""
        return float(np.mean(self.log_sizes[len(self.log_sizes) // 2 :]))
