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

from rainfield.numerics.curvature import (
    EVERY_SCAN,
    blocks_of,
    covariance_factor,
    curvature,
    positive,
)

type Target = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log-density and its gradient."""

_TRAJECTORY = 1.7
"""In posterior standard deviations: a little over a quarter of an orbit."""
_MOST_STEPS = 10
_ACCEPTANCE = 0.75
_DIVERGED = 1000.0
_FIRST_AVERAGED = 40
"""Curvatures measured from this sweep on are averaged; earlier ones are far from the posterior."""


@dataclass(kw_only=True)
class HamiltonianState(DataClassState):
    """What tuning has learnt."""

    sweeps: int
    measured: int
    curvatures: list[np.ndarray]
    factors: list[np.ndarray]
    gradients: list[np.ndarray]
    log_sizes: list[float]


class Hamiltonian(WithSamplingState):
    """The move and its tuning.

    `scans` says which scan each coordinate acts on. `logarithmic` marks coordinates on a log or
    logit scale, where a flat stretch must not be taken for a wide posterior.
    """

    _state_class = HamiltonianState

    def __init__(self, scans: np.ndarray, logarithmic: np.ndarray, tune: int = 0) -> None:
        self.scans, self.logarithmic, self.tune = scans, logarithmic, tune
        self.blocks = blocks_of(scans)
        self.sweeps = self.measured = 0
        self.curvatures: list[np.ndarray] = []
        self.factors: list[np.ndarray] = []
        self.gradients: list[np.ndarray] = []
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
        # A varying length cannot resonate, and a short step gets out of a narrow place.
        size *= rng.uniform(0.8, 1.1) if rng.random() < 0.9 else rng.uniform(0.1, 0.8)

        momentum, end = rng.standard_normal(position.size), position
        logp, gradient = target(position)
        start = logp - 0.5 * momentum @ momentum
        if tuning:
            self.gradients.append(gradient[self.scans == EVERY_SCAN])
        for taken in range(1, steps + 1):  # noqa: B007
            momentum = momentum + 0.5 * size * self._scaled(gradient, transposed=True)
            end = end + size * self._scaled(momentum)
            logp, gradient = target(end)
            momentum = momentum + 0.5 * size * self._scaled(gradient, transposed=True)
            if not np.isfinite(logp):
                break
        gain = np.nan_to_num(logp - 0.5 * momentum @ momentum - start, nan=-np.inf)
        acceptance = math.exp(min(gain, 0))
        if tuning:  # Robbins and Monro's search
            change = (acceptance - _ACCEPTANCE) / math.sqrt(1 + len(self.log_sizes))
            self.log_sizes.append(min(self.log_sizes[-1] + change, 0))
        stats = {"acceptance_rate": acceptance, "step_size": size, "n_steps": taken}
        stats["diverging"] = bool(gain < -_DIVERGED)
        return (end if rng.random() < acceptance else position), stats

    def _scaled(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        scaled = np.empty_like(vector)
        for block, factor in zip(self.blocks, self.factors, strict=True):
            scaled[block] = (factor.T if transposed else factor) @ vector[block]
        return scaled

    def _time_to_measure(self) -> bool:
        """At the start, at doubling intervals, and a last time with a quarter of tuning left."""
        last = 3 * self.tune // 4
        doubling = self.sweeps % 5 == 0 and (self.sweeps // 5).bit_count() == 1
        return self.sweeps in (0, last) or (doubling and self.sweeps < 0.8 * last)

    def _measure(self, position: np.ndarray, target: Target, prior: Target) -> None:
        found, floors = (
            curvature(lambda at, f=f: f(at)[1], position, self.scans)  # type: ignore[misc]
            for f in (target, prior)
        )
        self.measured = self.measured + 1 if self.sweeps >= _FIRST_AVERAGED else 0
        if self.measured > 1:
            pairs = zip(self.curvatures, found, strict=True)
            found = [old + (new - old) / self.measured for old, new in pairs]
        self.curvatures, self.factors = found, []

        # The gradient's variance is the mean curvature: the safer figure for a skewed posterior.
        spread = np.zeros(position.size)
        if self.measured:
            spread[self.scans == EVERY_SCAN] = np.var(self.gradients[len(self.gradients) // 2 :], 0)
        for block, matrix, floor in zip(self.blocks, found, floors, strict=True):
            shared = self.scans[block] == EVERY_SCAN
            least = floor * np.outer(~shared, ~shared)
            own = np.maximum(np.abs(np.diag(floor)), np.where(self.logarithmic[block], 1, 1e-8))
            least = positive(least + np.diag(own * shared))
            lacking = np.maximum(spread[block] - np.diag(matrix), 0) * shared
            self.factors.append(covariance_factor(matrix + np.diag(lacking), least))
        self.log_sizes = [self._settled()]

    def _settled(self) -> float:
        return float(np.mean(self.log_sizes[len(self.log_sizes) // 2 :]))
