"""A Hamiltonian move of the advection-diffusion field together with its main parameters.

Imputed readings say far more about the velocity than dry ones do, so they hold it nearly still,
above all where the stencil amplifies. This move imputes nothing (see `joint_target`).

- The noise's own Gaussian dynamics are solved exactly (split HMC), so its great dimension does
  not limit the step size. The integrator has two stages, and a smaller error than leapfrog.
- The slowest velocities need a trajectory many times longer than the scalars do. So one
  trajectory goes on through several draws, and only the scalars get a new momentum at each.
- A rejection would turn that trajectory round. So before it gives up, it goes on for further legs
  with the same uniform number (extra chance HMC).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.fourier import simd
from rainfield.samplers.exact.joint_metric import Metric, draw_momentum, speed
from rainfield.samplers.exact.joint_target import JointTarget
from rainfield.samplers.exact.radar import Radar
from rainfield.samplers.shared.field_likelihood import FieldLikelihood
from rainfield.samplers.shared.fourier_step import Parameters, layout_of
from rainfield.samplers.shared.hmc import DIVERGED, FLATTEST, FLATTEST_LOGARITHM, jitter
from rainfield.samplers.shared.transforms import Point

type Memory = dict[str, Any]
"""All that the move remembers, as arrays and plain values for a checkpoint:

sweeps, tune, first : the draws so far, those of tuning, and the first that this move makes
left : the draws that remain of the present trajectory
suffices : whether it does without the Hamiltonian move of the Gibbs sweep
means, counts, slopes, log_sizes : what tuning has learnt of surrogate, metric and step size
pseudo, nuggets, factor : the present trajectory's surrogate and metric
phase, momentum, logp : where it has got to; `phase` is the noise and the noise's momentum
"""

_VELOCITY = StencilParameters._fields.index("velocity")

_MOST_NUMBERS = 4
"""Of a variable that counts among the scalars, as a steady wind does. Their metric is dense."""

LEAST_TUNE = 150
"""With fewer sweeps of tuning the move cannot be learnt, and is left out."""
_SURROGATE_FROM = 0.12
"""The share of tuning after which the surrogate is learnt, at first from the sweep's draws."""
_METRIC_FROM = 0.2
"""The same for the metric, which needs a surrogate."""
_MOVES_FROM = 0.35
"""The share of tuning after which the move joins in."""
_LONGEST_START = 200
"""Those are shares of so many sweeps at most: only this move soon leaves a minor peak."""

_LEG = 2.0
"""The mean length of a leg, in radians of the noise's own oscillation."""
_LEG_LENGTHS = (0.7, 1.3)
"""The range of a leg's length, as factors on that mean."""
_MOST_STEPS = 10
"""Of one leg, which bounds the cost of a draw."""
_CHANCES = 3
"""The legs that are tried before the trajectory turns round."""
_DRAWS_PER_TRAJECTORY = 6
"""Between two sweeps, which give the noise and the velocities new momenta."""
_OUTER = 0.21
"""The share of a step that comes before its first kick, and after its second. At 0.25 a step would
be two of leapfrog."""
_USUAL_SIZES = (0.9, 1.1)
_SHORT_SIZES = (0.3, 0.9)
"""The ranges of the factor on the step size; see `jitter`."""
_ACCEPTANCE = 0.87
"""What tuning aims for in a first leg. It is high because a rejection undoes a long trajectory."""
_FIRST_LOG_SIZE = -1.2
"""A step of 0.3 radians, from which tuning starts."""
_SEARCH_DELAY = 8
"""Tuning changes the step size as if it had made so many changes already, and so starts gently."""


class JointMove:
    """The move of the field and those of `parameters` that it can take.

    They are the velocity, and the *scalars*: single numbers or a few, which make the mean, the
    locations, the general terms, the persistence, the diffusion or the velocity, and nothing else
    that the field or its instruments depend on.
    """

    def __init__(
        self,
        likelihood: FieldLikelihood,
        radar: Radar,
        parameters: list[TensorVariable],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.graph = graph = likelihood.graph
        self._likelihood = likelihood
        self._radar = radar
        self._compile_kwargs = compile_kwargs
        self.scalars: list[TensorVariable] = []
        self.paths: list[TensorVariable] = []
        if type(graph.op.dynamics) is Stencil:
            persistence, diffusion, velocity, *held = graph.dynamics
            moved = [graph.mean, persistence, diffusion, velocity, *graph.direct]
            for gain, offset, sd, nu in graph.inputs.instruments:
                moved += [gain, offset]
                held += [sd, nu]
            movable = graph.sources(moved) - graph.sources(held)
            free = [v for v in parameters if v in movable]
            plain = [v for v in free if graph.model.rvs_to_transforms[v] is None]
            self.paths = [v for v in plain if v is velocity]
            few = [v for v in free if graph.probe.size(v) <= _MOST_NUMBERS]
            self.scalars = [v for v in few if v not in self.paths]
        self.numbers = sum(map(graph.probe.size, self.scalars))
        """How many coordinates the scalars have."""
        others = len(graph.values) - len(graph.weights) - len(self.scalars + self.paths)
        self.alone = not others
        """Whether it moves every variable, so that nothing need interrupt a trajectory."""
        self.field_name = graph.probe.field_name

    @cached_property
    def parameters(self) -> Parameters:
        """The scalars, then the velocity; compiled only if the move is made."""
        return Parameters(self.graph, self.scalars + self.paths, self._compile_kwargs)

    @cached_property
    def target(self) -> JointTarget:
        """The density."""
        return JointTarget(self._likelihood, self._radar)

    @cached_property
    def metric(self) -> Metric:
        """The parameters' mass matrix."""
        transformed = layout_of(self.graph, self.scalars)[1]
        stencil = self.target.stencil
        flattest = np.where(transformed, FLATTEST_LOGARITHM, FLATTEST)
        shape = (2, stencil.states(self.graph.op.grid[0]) * len(self.paths))
        return Metric(flattest, np.asarray(stencil.scans_of(_VELOCITY, shape)).ravel())

    def start(self, tune: int) -> Memory | None:
        """The memory of a new chain; None if it is to do without this move."""
        if tune < LEAST_TUNE or not (self.scalars or self.paths):
            return None
        return {
            "sweeps": 0,
            "tune": tune,
            "first": int(_MOVES_FROM * min(tune, _LONGEST_START)),
            "left": 0,
            "means": {},
            "counts": {},
            "log_sizes": [_FIRST_LOG_SIZE],
            "suffices": False,
            "slopes": np.empty((0, self.numbers)),
        }

    def step(
        self, memory: Memory, point: Point, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        """One draw, which goes on with the last trajectory unless `memory["left"]` is zero."""
        done = memory["sweeps"]
        tune = memory["tune"]
        stats = dict[str, Any]()
        memory["sweeps"] += 1
        if done >= memory["first"]:
            point, stats = self._move(memory, point, rng, done < tune)
        elif done >= _METRIC_FROM * min(tune, _LONGEST_START):
            phase = self._enter(memory, point, rng)
            inputs = self.parameters.inputs(point)
            slopes = self.target.kick(inputs, phase, 0.0, 0.0)
            self._learn_metric(memory, point, self.parameters.with_prior(point, slopes)[1])
        if _SURROGATE_FROM * min(tune, _LONGEST_START) <= done < tune:
            field = point[self.field_name]
            inputs = self.parameters.inputs(point)
            _average(memory, self.target.moments(field, inputs))
        return point, stats

    def _move(
        self, memory: Memory, point: Point, rng: np.random.Generator, tuning: bool
    ) -> tuple[Point, dict[str, Any]]:
        """Up to `_CHANCES` legs, of which the first that is accepted gives the draw."""
        sizes = memory["log_sizes"]
        size = math.exp(sizes[-1] if tuning else np.mean(sizes[len(sizes) // 2 :]))
        if not memory["left"]:
            self._launch(memory, point, rng)
            # Legs that fall far short leave most of the work to the other moves.
            memory["suffices"] = self.alone and size * _MOST_STEPS > _LEG / 2
            memory["left"] = _DRAWS_PER_TRAJECTORY if memory["suffices"] else 1
        memory["left"] -= 1
        self.target.use(memory["pseudo"], memory["nuggets"])
        factor = memory["factor"]
        scalars = slice(self.numbers)
        memory["momentum"][scalars] = draw_momentum(factor, rng)[scalars]

        steps = min(round(_LEG * rng.uniform(*_LEG_LENGTHS) / size), _MOST_STEPS)
        size *= jitter(_USUAL_SIZES, _SHORT_SIZES, rng)
        phase = [simd.copy(a) for a in memory["phase"]]
        momentum = memory["momentum"].copy()
        start = memory["logp"] - _energy(factor, phase, momentum)
        needed = -rng.standard_exponential()  # the log of the one uniform number for all legs
        end = point
        gains = list[float]()
        while len(gains) < _CHANCES and min(gains, default=0) >= -DIVERGED:
            end, logp, last_kick = self._leg(end, phase, momentum, factor, size, steps)
            gain = logp - _energy(factor, phase, momentum) - start
            gains.append(gain if math.isfinite(gain) else -math.inf)
            if gains[-1] > needed:
                point = end
                memory |= {"phase": phase, "momentum": momentum, "logp": logp}
                if tuning:
                    self._learn_metric(memory, *last_kick)
                break
        else:  # no leg was accepted, so the trajectory turns round
            memory["momentum"] *= -1
            memory["phase"][1] *= -1

        acceptance = math.exp(min(gains[0], 0))
        if tuning:  # Robbins and Monro's search
            change = (acceptance - _ACCEPTANCE) / math.sqrt(_SEARCH_DELAY + len(sizes))
            sizes.append(min(sizes[-1] + change, 0))
        stats = {"acceptance_rate": acceptance, "step_size": size, "n_steps": steps * len(gains)}
        return point, stats | {"diverging": gains[-1] < -DIVERGED}

    def _leg(
        self,
        point: Point,
        phase: list[np.ndarray],
        momentum: np.ndarray,
        factor: np.ndarray,
        size: float,
        steps: int,
    ) -> tuple[Point, float, tuple[Point, np.ndarray]]:
        """The end, its log-density, and the last kick's point and gradient.

        `phase` and `momentum` move in place.
        """
        parameters = self.parameters
        position = self.parameters.vector(point)
        # Each drift is followed by a kick of half a step. Two steps' outer drifts join into one.
        for share in [_OUTER, *[1 - 2 * _OUTER, 2 * _OUTER] * steps][:-1]:
            position += share * size * speed(factor, momentum)
            at = parameters.at(point, position)
            slopes = self.target.kick(parameters.inputs(at), phase, share * size, size / 2)
            gradient = parameters.with_prior(at, slopes)[1]
            momentum += size / 2 * gradient
        end = parameters.at(point, position + _OUTER * size * speed(factor, momentum))
        logp, field = self.target.density(parameters.inputs(end), phase, _OUTER * size)
        return end | {self.field_name: field}, logp + self.parameters.prior(end)[0], (at, gradient)

    def _launch(self, memory: Memory, point: Point, rng: np.random.Generator) -> None:
        """Begin a trajectory, with the surrogate and the metric that have been learnt so far."""
        memory["phase"] = phase = self._enter(memory, point, rng)
        self.target.fourier.refresh(phase[1], 0.0, rng)
        memory["factor"] = self.metric.factor(memory["means"], memory["slopes"])
        memory["momentum"] = draw_momentum(memory["factor"], rng)
        logp = self.target.density(self.parameters.inputs(point), phase, 0.0)[0]
        memory["logp"] = logp + self.parameters.prior(point)[0]

    def _enter(self, memory: Memory, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        """Noise that makes the point's field, and a momentum of zero."""
        means = memory["means"]
        # The surrogate has the likelihood's mean slope in each cell, and curvature in each scan.
        memory["nuggets"] = 1 / means["curvature"]
        memory["pseudo"] = means["centre"] + memory["nuggets"][:, None] * means["score"]
        self.target.use(memory["pseudo"], memory["nuggets"])
        noise = self.target.noise_of(point[self.field_name], self.parameters.inputs(point), rng)
        return [noise, simd.zeros(*noise.shape[:-1])]

    def _learn_metric(self, memory: Memory, point: Point, gradient: np.ndarray) -> None:
        """Take in the posterior's gradient at one more point."""

        def prior(position: np.ndarray) -> np.ndarray:
            return self.parameters.prior(self.parameters.at(point, position))[1]

        moments = self.metric.moments(self.parameters.vector(point), gradient, prior)
        memory["slopes"] = np.vstack([memory["slopes"], moments["slope"][: self.numbers]])
        _average(memory, moments)


def _average(memory: Memory, found: dict[str, np.ndarray]) -> None:
    """Update means in which the nth draw has the weight n, so that the start is soon forgotten."""
    means = memory["means"]
    counts = memory["counts"]
    for name, value in found.items():
        counts[name] = counts.get(name, 0) + 1
        old = means.get(name, 0.0)
        means[name] = old + 2 / (counts[name] + 1) * (value - old)


def _energy(factor: np.ndarray, phase: list[np.ndarray], momentum: np.ndarray) -> float:
    """Minus the log-density of the noise and of all momenta."""
    return 0.5 * float(momentum @ speed(factor, momentum) + sum(np.vdot(a, a) for a in phase))
