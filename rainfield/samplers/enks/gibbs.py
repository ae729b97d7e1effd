"""The ensemble Kalman smoother as a step method, and the Gibbs scheme of Johnson et al. (2021).

A censored reading is not Gaussian, so no Kalman smoother can take it. But given the value that it
would have had without censoring, the model is linear and Gaussian: the paper's (12). The same
holds for rounded readings, for Student's errors given their weights, and for zeros; see
`numerics.latent_readings`.

One sweep draws

1. those pseudo-readings, given the field (section 5.1);
2. the states at every step, given them, by the smoother of `numerics.ensemble.enks`;
3. the parameters, given the states, by the updates of `conjugate`. `EnKS` leaves this to others.

Step 2 is approximate, and step 3 takes its states for known. So the chain's limit is not quite the
posterior; `marginal` and `iterated` mend that.
"""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pytensor.tensor import TensorVariable

from rainfield.errors import ConvergenceWarning, RainfieldError, some
from rainfield.numerics.ensemble.enks import run_filter, smooth_one
from rainfield.numerics.ensemble.noise import PlainNoise
from rainfield.numerics.ensemble.system import NormalReadings
from rainfield.samplers.enks import ensemble_step
from rainfield.samplers.enks.conjugate import ConjugateUpdates
from rainfield.samplers.enks.ensemble import MEMBERS, PERTURBED, Schedule, Settings
from rainfield.samplers.enks.ensemble_step import EnsembleStep
from rainfield.samplers.enks.filtering import by_step
from rainfield.samplers.enks.processes import General, Stencilled
from rainfield.samplers.enks.readings import Completed, GaussianReadings
from rainfield.samplers.shared.expressions import constant, parents
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import Parameters
from rainfield.samplers.shared.transforms import Point


@dataclass(kw_only=True)
class EnsembleState(StepMethodState):
    """The smoother remembers nothing from sweep to sweep."""

    tune: bool


class EnKS(EnsembleStep):
    """The ensemble Kalman smoother, as a step method that draws the states given all parameters.

    The states are a `StateSpace`, an `AdvectionDiffusion` field, a `pm.GaussianRandomWalk` or a
    `pm.AR`. Any number of instruments may read any function of the state at one time, or any linear
    function of all states. Their errors may be normal or Student's, and censored, rounded or
    zero-inflated.

    For linear models the draw is exact in the limit of many members, with a long lag and without
    tapering or inflation. Parameters that other steps draw given it are biased by its error, so it
    warns if there are any: `MarginalEnKS` avoids that.

    Parameters
    ----------
    vars : list, optional
        The variable that holds the states.
    members : int
        The ensemble's size.
    lag : int, optional
        How many later times with readings update a state. By default 1.5 √members, or 3 for an
        `AdvectionDiffusion` field.
    analysis : {"perturbed", "square-root"}
        Whether the ensemble is narrowed by giving each member readings with errors of its own, or
        by a deterministic transform.
    taper : float, optional
        The distance beyond which a reading does not update the state: in grid cells, or in the
        units of a `StateSpace`'s positions. By default there is no localisation.
    inflation : float or "adaptive"
        The factor on the ensemble's spread before each analysis, from 1 to 2.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with pm.Model():
    ...     level = pm.GaussianRandomWalk("level", 0, 0.3, init_dist=pm.Normal.dist(), shape=5)
    ...     y = pm.Normal("y", level, 0.5, observed=[0.1, 0.5, 0.2, 1.1, 1.4])
    ...     trace = pm.sample(step=rf.samplers.EnKS(members=50), progressbar=False)
    """

    name = "enks"
    _state_class = EnsembleState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = ensemble_step.STATISTICS

    def __init__(
        self,
        vars: Any = None,
        *,
        members: int = MEMBERS,
        lag: int | None = None,
        analysis: str = PERTURBED,
        taper: float | None = None,
        inflation: float | str = 1.0,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        settings = Settings(members, lag, analysis, taper, inflation)
        super().__init__(vars, settings, model, compile_kwargs, rng)
        self.parameters = Parameters(self.graph, [], self.compile_kwargs)
        self.readings = GaussianReadings(self.likelihood)
        taken = self.updated()
        if vars is not None and (left := [v for v in self.asked if v not in taken]):
            raise self.graph.refusal(f"has no update for {some(left)}")
        self.assign(taken)
        self._refuse_without_density()
        self._warn_of_bias()

    def updated(self) -> list[TensorVariable]:
        """The parameters that this step updates beside the states."""
        return []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        inputs = self.parameters.inputs(point)
        scheme = self.ensemble.scheme
        with self.ensemble.explained():
            completed = self.readings.complete(point[self.field_name], inputs, self.rng)
            schedule = self._schedule(point, inputs, completed)
            dynamics = self.process.dynamics(inputs.dynamics)
            path = np.empty((dynamics.steps, dynamics.size))
            steps = run_filter(dynamics, schedule, scheme, PlainNoise(self.rng))
            innovations = by_step(smooth_one(path, steps, scheme))
        field = self.process.of_path(path, self.process.by_time(inputs.mean))
        states = path.reshape(len(path), -1, *self.process.state)
        point = self.update(point | {self.field_name: field}, inputs, states, completed)
        stats = self.judged([innovations[step] for step in self.process.steps])
        return self.completed(point), [stats]

    def _schedule(self, point: Point, inputs: Inputs, completed: list[Completed]) -> Schedule:
        """The pseudo-readings of each step. All but those of operators are pooled by cell."""
        process = self.process
        pooled = {n: one for n, one in enumerate(completed) if n not in self.ensemble.operators}
        found = self.readings.pool(pooled, point[self.field_name], inputs, self.rng)
        schedule: Schedule = defaultdict(list)
        for step, y, precision in zip(process.steps, *map(process.by_time, found), strict=True):
            # The paper's scheme analyses every cell of every scan, and a seed's draws depend on it.
            cells = np.flatnonzero((precision > 0) | isinstance(process, Stencilled))
            if cells.size:
                schedule[step].append(NormalReadings(cells, None, y[cells], precision[cells]))
        for read in self.ensemble.through_operators(point, inputs.mean):
            values, precisions, _ = (part[read.numbers] for part in completed[read.instrument])
            readings = NormalReadings(read.cells, read.operator, values, precisions)
            schedule[process.steps[read.time]].append(readings)
        return schedule

    def _refuse_without_density(self) -> None:
        """States without noise pin their parameters down, so no Gibbs sampler could move those."""
        graph = self.graph
        free = parents(graph.model, graph.field) & set(graph.model.free_RVs)
        sds = graph.dynamics[1:3] if isinstance(self.process, General) and free else []
        if any(sd is not None and not sd.all() for sd in (constant(graph.model, e) for e in sds)):
            raise RainfieldError(
                f"An sd of {graph.field.name!r} is zero, so its parameters cannot be drawn given "
                "its states. Sample with MarginalEnKS."
            )

    def _warn_of_bias(self) -> None:
        graph = self.graph
        conditioned = graph.involved(graph.field).union(
            *(graph.involved(instrument.variable) for instrument in graph.instruments)
        )
        conditioned -= {graph.field, *(weights.variable for weights in graph.weights)}
        if names := [repr(v.name) for v in graph.model.free_RVs if v in conditioned]:
            better = (
                "Exact or IteratedEnKS" if isinstance(self.process, Stencilled) else "MarginalEnKS"
            )
            warnings.warn(
                f"{graph.step} draws {graph.field.name!r} approximately, and {some(names)} will be "
                "drawn as if that were exact. The errors of all steps add up, and can bias them by "
                f"many posterior sds. Sample with {better}, or measure the bias with this step's "
                "check_members(trace).",
                ConvergenceWarning,
                stacklevel=3,
            )

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[Completed]
    ) -> Point:
        """Update the parameters, given the states at all steps and the pseudo-readings."""
        return point


class EnKSGibbs(EnKS):
    """The sampler of Johnson et al. (2021): `EnKS`, then conjugate updates given all time steps.

    Of an `AdvectionDiffusion` field, it updates the mean, the radar's bias, the persistence and the
    diffusion where their priors are normal or truncated normal, an AR(1) velocity, and the
    amplitudes of a wind that varies in space. `pm.sample` gives the rest to other steps.

    Parameters
    ----------
    vars : list, optional
        The variables to sample. One without a conjugate update is an error.
    members, lag, analysis, taper, inflation : optional
        As for `EnKS`.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.EnKSGibbs(), progressbar=False)
    """

    name = "enks_gibbs"

    def updated(self) -> list[TensorVariable]:
        """The parameters with conjugate updates."""
        if not isinstance(self.process, Stencilled):
            return []
        self.conjugate = ConjugateUpdates(self, self.parameters, self.asked)
        return list(self.conjugate.variables.values())

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[Completed]
    ) -> Point:
        """Draw each parameter from its full conditional."""
        if not isinstance(self.process, Stencilled):
            return point
        return self.conjugate.draw(point, inputs, states, completed, self.rng)
