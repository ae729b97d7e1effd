"""The recommended ensemble Kalman smoother, with moves that suit it. One sweep draws

1. the pseudo-readings, such as the values of dry readings, given the field;
2. the states at every step, with the mean, the biases and any other linear coefficients that have
   normal priors, by the iterated smoother;
3. the parameters that have conjugate updates, given those states;
4. all parameters but those of 2, by a Hamiltonian move with the states' noise held.

Step 3 alone mixes slowly, and magnifies any error of step 2, when the readings are noisier than
the dynamics; step 4 alone is slow when they are not. Interweaving them (Yu and Meng, 2011) serves
both cases.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState

from rainfield import checks
from rainfield.distributions.varying_wind import evolution_of
from rainfield.errors import RainfieldError, some
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import GaugeSlots
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother, Smoothed
from rainfield.numerics.advection_diffusion.noncentred import HeldNoise
from rainfield.samplers.enks.arrangement import Arrangement
from rainfield.samplers.enks.conjugate import ConjugateUpdates
from rainfield.samplers.enks.kernel_check import check_member_step, checked_stencil
from rainfield.samplers.enks.readings import Completed, GaussianReadings
from rainfield.samplers.shared import hmc
from rainfield.samplers.shared.coefficients import Coefficients, Design
from rainfield.samplers.shared.field_likelihood import FieldLikelihood
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters, layout_of
from rainfield.samplers.shared.hmc import Hamiltonian, HamiltonianState
from rainfield.samplers.shared.transforms import Point


@dataclass(kw_only=True)
class IteratedState(StepMethodState):
    """What tuning has learnt."""

    tune: bool
    damping: np.ndarray
    """For each step, the factor that keeps step 4 from amplifying; see `HeldNoise`."""
    hamiltonian: HamiltonianState


class IteratedEnKS(FieldStep):
    """An iterated ensemble Kalman smoother, for an `AdvectionDiffusion` field and its parameters.

    An ensemble, localised in Fourier space, gives the gains of a smoother of full lag. That is
    applied again and again to the remaining innovations, so the draws are exact as the tolerance
    goes to zero. The wind may vary in space, and priors need only be differentiable. It takes the
    likelihoods of `EnKS`, if their locations are linear in the field.

    Parameters
    ----------
    vars : list, optional
        The variables to sample; by default the field and all continuous parameters.
    members : int
        The ensemble's size.
    tolerance : float
        The root sum of squares of the standardised innovations at which it stops.
    iterations : int
        The most iterations in one draw.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.IteratedEnKS(), progressbar=False)
    """

    name = "iterated_enks"
    _state_class = IteratedState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **hmc.STATISTICS,
        "smoother_iterations": (np.int64, []),
        "smoother_misfit": (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        members: int = IteratedSmoother.members,
        tolerance: float = IteratedSmoother.tolerance,
        iterations: int = IteratedSmoother.iterations,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        self.stencil = checked_stencil(graph)
        check_member_step(graph)
        if graph.general_terms:
            raise RainfieldError(
                f"{graph.step} does not support {some(repr(t.name) for t in graph.general_terms)}"
                ": whatever depends on the field must be observed, with a location that is linear "
                "in the field, and with normal or Student's errors, which may be censored, "
                "rounded or zero-inflated. Sample with Exact, or with NUTS."
            )
        numbers = range(len(graph.instruments))
        self.readings = GaussianReadings(FieldLikelihood(graph, numbers, compile_kwargs or {}))
        self.smoother = IteratedSmoother(
            GaugeSlots(np.empty(0, int), graph.op.grid),  # each sweep finds its own
            checks.whole("members", members, 2),
            checks.positive("tolerance", tolerance),
            checks.whole("iterations", iterations, 1),
        )
        parameters = [v for v in self.asked if v.dtype.startswith("float")]
        self.assign(parameters)

        self.coefficients = Coefficients(graph, parameters)
        moving = [v for v in parameters if v not in self.coefficients.variables]
        self.parameters = Parameters(graph, moving, compile_kwargs or {})
        self.conjugate = ConjugateUpdates(self, self.parameters, moving)
        self.layout = layout_of(graph, moving)
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.damping = np.empty(0)
        self.hamiltonian = Hamiltonian(*self.layout, tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        stats = hmc.NO_MOVE
        with np.errstate(all="ignore"):
            inputs = self.parameters.inputs(point)
            completed = self.readings.complete(point[self.field_name], inputs, self.rng)
            point, drawn = self._draw_states(point, inputs, completed)

            inputs = self.parameters.inputs(point)  # the mean and the biases have moved
            point[self.field_name] = self.stencil.at_scans(drawn.states) + inputs.mean
            if self.conjugate.variables:
                point = self.conjugate.draw(point, inputs, drawn.states, completed, self.rng)
            if self.parameters.moving:
                point, stats = self._move_parameters(point, drawn.states)
        if self.graph.weights:
            inputs = self.parameters.inputs(point)
            point = self.draw_weights(point, inputs, self.readings.likelihood)
        smoothing = {"smoother_iterations": drawn.iterations, "smoother_misfit": drawn.misfit}
        return point, [stats | smoothing]

    def _draw_states(
        self, point: Point, inputs: Inputs, completed: list[Completed]
    ) -> tuple[Point, Smoothed]:
        """Step 2. Returns a point with new coefficients, and the draw."""
        coefficients = self.coefficients
        # The smoother counts the coefficients in prior sds from their prior means.
        prior_mean, prior_sd = coefficients.prior(point)
        constants = (coefficients.of(point) - prior_mean) / prior_sd
        in_mean, in_offsets = coefficients.design(point, inputs)
        design = Design(in_mean * prior_sd, [in_offset * prior_sd for in_offset in in_offsets])
        arranged = Arrangement(self.readings, inputs, completed, design, constants)
        readings = arranged.readings(point[self.field_name], self.rng)
        slots = GaugeSlots(arranged.gauge_index, self.graph.op.grid)
        smoother = replace(self.smoother, slots=slots)
        failure = RainfieldError(
            "The ensemble overflowed: the precisions or the stencil are too extreme for so few "
            "members. Use more members or more imputed_steps, or values nearer the defaults."
        )
        try:
            drawn = smoother.draw(self._evolution(inputs), readings, self.rng)
        except np.linalg.LinAlgError as error:
            raise failure from error
        if not np.isfinite(drawn.misfit):
            raise failure
        return coefficients.at(point, prior_mean + prior_sd * drawn.constants), drawn

    def _move_parameters(self, point: Point, states: np.ndarray) -> tuple[Point, dict[str, Any]]:
        """Step 4. The readings count as they are, with the pseudo-readings integrated out."""
        evolution = self._evolution(self.parameters.inputs(point))
        # The move is exact for any damping, if that does not follow the parameters.
        if self.hamiltonian.sweeps < self.hamiltonian.tune or not self.damping.size:
            self.damping = 1 / np.maximum(evolution.growth(), 1)
        held = HeldNoise(evolution, states, self.damping)
        likelihood = partial(self._likelihood, held)
        point, stats = self.parameters.move(point, self.hamiltonian, likelihood, self.rng)

        # The same noise makes another field under the new parameters.
        inputs = self.parameters.inputs(point)
        point[self.field_name] = held.field(self._evolution(inputs)) + inputs.mean
        return point, stats

    def _likelihood(self, held: HeldNoise, inputs: Inputs) -> tuple[float, Inputs]:
        """log p(noise, readings | parameters), and its gradient."""
        evolution = self._evolution(inputs)
        field = held.field(evolution) + inputs.mean
        logp, d_field, gradient = self.readings.gradient(field, inputs)
        noise_logp, d_dynamics = held.gradient(evolution, d_field)
        return noise_logp + logp, gradient._replace(dynamics=d_dynamics)

    def _evolution(self, inputs: Inputs) -> Evolution:
        return evolution_of(self.graph.op, inputs.dynamics)
