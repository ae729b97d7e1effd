"""The recommended ensemble Kalman smoother, with moves that suit it. One sweep draws

1. the dry and missing readings, given the field;
2. the states at every step, with the mean and the biases, by the iterated smoother;
3. the parameters that have conjugate updates, given those states;
4. all parameters but those of 2, by a Hamiltonian move with the states' noise held.

Step 3 alone mixes slowly, and magnifies any error of step 2, when the readings are noisier than
the dynamics; step 4 alone is slow when they are not. Interweaving them (Yu and Meng, 2011) serves
both cases.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.fourier_filter import GaugeSlots
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother, Readings, Smoothed
from rainfield.numerics.advection_diffusion.noncentred import HeldNoise, censored_likelihood
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.hessian import EVERY_SCAN
from rainfield.numerics.normal import augment
from rainfield.samplers.enks.conjugate import ConjugateUpdates
from rainfield.samplers.enks.gibbs import evolution_of, stencil_in
from rainfield.samplers.shared.fourier_step import FieldStep, Inputs, Parameters
from rainfield.samplers.shared.hmc import Hamiltonian, HamiltonianState
from rainfield.samplers.shared.transforms import Point

_VELOCITY = StencilParameters._fields.index("velocity")


@dataclass(kw_only=True)
class IteratedState(StepMethodState):
    """What tuning has learnt."""

    tune: bool
    damping: np.ndarray
    hamiltonian: HamiltonianState


class IteratedEnKS(FieldStep):
    """An iterated ensemble Kalman smoother, for an `AdvectionDiffusion` field and its parameters.

    An ensemble, localised in Fourier space, gives the gains of a smoother of full lag. That is
    applied again and again to the remaining innovations, so the draws are exact as the tolerance
    goes to zero. The wind may vary in space, and priors need only be differentiable.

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
        "acceptance_rate": (np.float64, []),
        "step_size": (np.float64, []),
        "n_steps": (np.int64, []),
        "diverging": (np.bool_, []),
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
        self.stencil = stencil_in(self.graph)
        self.smoother = IteratedSmoother(
            GaugeSlots(graph.gauges.index, graph.op.grid),
            checks.whole("members", members, 2),
            checks.positive("tolerance", tolerance),
            checks.whole("iterations", iterations, 1),
        )
        parameters = [v for v in self.asked if v.dtype.startswith("float")]
        self.assign(parameters)

        # A mean or bias with a normal prior is a regression coefficient, drawn with the states.
        roles = [graph.mean, graph.radar.bias, graph.gauges.bias]
        priors = {v: self.normal_prior(v) for v in parameters if graph.used_only_as(v, roles)}
        normal = {v: p[:2] for v, p in priors.items() if p and isinstance(v.owner.op, pm.Normal)}
        self.coefficients = [variable.name for variable in normal]
        self.prior_mean, self.prior_sd = np.reshape(list(normal.values()), (-1, 2)).T
        plays = np.array([[v is role for v in normal] for role in roles], float)
        self.design = plays[0] + plays[1:]
        """What each coefficient adds to the radar, and to the gauges."""

        moving = [variable for variable in parameters if variable not in normal]
        self.parameters = Parameters(graph, moving, compile_kwargs or {})
        self.conjugate = ConjugateUpdates(self, self.parameters, moving)
        self.radar = graph.radar.on_grid(graph.op.grid).ravel()
        self.layout = self._layout(moving)
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.damping = np.empty(0)
        self.hamiltonian = Hamiltonian(*self.layout, tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        stats = {"acceptance_rate": 1.0, "step_size": 0.0, "n_steps": 0, "diverging": False}
        with np.errstate(all="ignore"):
            point, drawn, radar = self._draw_states(point)
            inputs = self.parameters.inputs(point)
            point[self.field_name] = drawn.states[1 :: self.stencil.steps, 0] + inputs.mean
            if self.conjugate.variables:
                evolution = evolution_of(self.graph, inputs)
                point = self.conjugate.draw(point, inputs, evolution, drawn.states, radar, self.rng)
            if self.parameters.moving:
                point, stats = self._move_parameters(point, drawn.states)
        smoothing = {"smoother_iterations": drawn.iterations, "smoother_misfit": drawn.misfit}
        return point, [stats | smoothing]

    def _draw_states(self, point: Point) -> tuple[Point, Smoothed, np.ndarray]:
        """Steps 1 and 2. Returns a new point, the draw, and the radar's readings as imputed."""
        graph = self.graph
        rng = self.rng
        inputs = self.parameters.inputs(point)
        field = point[self.field_name].ravel()
        gauges = graph.gauges
        mean = field + inputs.radar_bias
        radar = augment(mean, self.radar, mean, inputs.radar_sd, graph.radar.limit, 0.0, rng)
        mean = field[gauges.index] + inputs.gauge_bias
        gauged = augment(mean, gauges.observed, mean, inputs.gauge_sd, gauges.limit, 0.0, rng)

        now = np.array([point[name] for name in self.coefficients])
        levels = self.design @ (self.prior_mean - now) + [inputs.radar_bias, inputs.gauge_bias]
        readings = Readings(
            radar.reshape(graph.op.grid[0], -1) - (inputs.mean + levels[0]),
            inputs.radar_sd,
            gauged - (inputs.mean + levels[1]),
            inputs.gauge_sd,
            (self.design * self.prior_sd).T,
        )
        failure = RainfieldError(
            "The ensemble overflowed: the precisions or the stencil are too extreme for so few "
            "members. Use more members or more imputed_steps, or values nearer the defaults."
        )
        try:
            drawn = self.smoother.draw(evolution_of(graph, inputs), readings, rng)
        except np.linalg.LinAlgError as error:
            raise failure from error
        if not np.isfinite(drawn.misfit):
            raise failure
        values = map(np.array, self.prior_mean + self.prior_sd * drawn.constants)
        point = point | dict(zip(self.coefficients, values, strict=True))
        return point, drawn, radar[graph.radar.index]

    def _move_parameters(self, point: Point, states: np.ndarray) -> tuple[Point, dict[str, Any]]:
        """Step 4. The readings count as they are, with the imputed ones integrated out."""
        parameters = self.parameters
        inputs = self.parameters.inputs(point)
        evolution = evolution_of(self.graph, inputs)
        # The move is exact for any damping, if that does not follow the parameters.
        if self.hamiltonian.sweeps < self.hamiltonian.tune or not self.damping.size:
            self.damping = 1 / np.maximum(evolution.growth(), 1)
        held = HeldNoise(evolution, states, self.damping)
        flat = Inputs(0, 0, 0, 0, 0, [0 * p for p in inputs.dynamics])

        def target(vector: np.ndarray) -> tuple[float, np.ndarray]:
            at = parameters.at(point, vector)
            likelihood, gradient = self._likelihood(parameters.inputs(at), held)
            log_prior, total = parameters.with_prior(at, gradient)
            return likelihood + log_prior, total

        def prior(vector: np.ndarray) -> tuple[float, np.ndarray]:
            return parameters.with_prior(parameters.at(point, vector), flat)

        vector, stats = self.hamiltonian.move(parameters.vector(point), target, prior, self.rng)
        point = parameters.at(point, vector)
        inputs = parameters.inputs(point)
        point[self.field_name] = held.field(evolution_of(self.graph, inputs)) + inputs.mean
        return point, stats

    def _likelihood(self, inputs: Inputs, held: HeldNoise) -> tuple[float, Inputs]:
        """log p(noise, readings | parameters), and its gradient."""
        evolution = evolution_of(self.graph, inputs)
        field = held.field(evolution)
        slope = np.zeros_like(field)
        radar, gauges = (
            censored_likelihood(
                field.ravel(), i.index, i.observed, inputs.mean + bias, sd, i.limit, slope.ravel()
            )
            for i, bias, sd in (
                (self.graph.radar, inputs.radar_bias, inputs.radar_sd),
                (self.graph.gauges, inputs.gauge_bias, inputs.gauge_sd),
            )
        )
        logp, dynamics = held.gradient(evolution, slope)
        gradient = Inputs._make([radar[1] + gauges[1], *radar[1:], *gauges[1:], dynamics])
        return logp + radar[0] + gauges[0], gradient

    def _layout(self, moving: list[TensorVariable]) -> tuple[np.ndarray, np.ndarray]:
        """For each moving coordinate: the scan it acts on, and whether it is transformed."""
        scans = [np.empty(0, int)]
        transformed = [np.empty(0, bool)]
        for variable in moving:
            transform = self.graph.model.rvs_to_transforms[variable]
            value = transform.forward(variable, *variable.owner.inputs) if transform else variable
            shape = tuple(value.shape.eval(mode="FAST_COMPILE"))
            by_step = variable is self.graph.dynamics[_VELOCITY] and transform is None
            own = self.stencil.scans_of(_VELOCITY, shape) if by_step else EVERY_SCAN
            scans.append(np.full(shape, own).ravel())
            transformed.append(np.full(scans[-1].size, transform is not None))
        return np.concatenate(scans), np.concatenate(transformed)
