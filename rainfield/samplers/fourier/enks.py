"""The ensemble Kalman smoother as a step method, and the Gibbs scheme of Johnson et al. (2021)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.errors import RainfieldError, some
from rainfield.numerics.advection_diffusion.conjugate import Regression, draw_path
from rainfield.numerics.advection_diffusion.enks import EnsembleSmoother
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.normal import augment, draw_between
from rainfield.samplers.fourier.graph import Instrument
from rainfield.samplers.fourier.step import FieldStep, Inputs, Parameters
from rainfield.samplers.transforms import Point, Transforms


@dataclass(kw_only=True)
class EnsembleState(StepMethodState):
    """The smoother remembers nothing from sweep to sweep."""

    tune: bool


class EnKS(FieldStep):
    """Draws an `AdvectionDiffusion` field, approximately, given all parameters.

    Dry readings are imputed first. The smoother has so many `members`, and each scan updates
    the states back to `lag` scans before it. `taper` is a distance in cells beyond which readings
    have no say in a cell's update, and `inflation` multiplies the ensemble's spread before each
    scan. The draw is exact only in the limit of many members, with full lag and neither of those.
    """

    name = "enks"
    _state_class = EnsembleState

    def __init__(
        self,
        vars: Any = None,
        *,
        members: int = 100,
        lag: int = 3,
        taper: float | None = None,
        inflation: float = 1.0,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        op = self.graph.op
        if not isinstance(op.dynamics, Stencil):
            raise self.graph.refusal("needs an AdvectionDiffusion field")
        self.stencil = op.dynamics
        self.smoother = EnsembleSmoother(
            self.stencil,
            op.grid,
            checks.whole("members", members, 2),
            checks.whole("lag", lag),
            None if taper is None else checks.number("taper", taper, 1),
            checks.number("inflation", inflation, 1, 2),
        )
        self.parameters = Parameters(self.graph, [], compile_kwargs or {})
        taken = self.updated()
        if vars is not None and (left := [v for v in self.asked if v not in taken]):
            raise self.graph.refusal(f"has no update for {some(left)}")
        self.assign(taken)

    def updated(self) -> list[TensorVariable]:
        """The parameters that this step updates beside the field."""
        return []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        inputs, field = self.parameters.inputs(point), point[self.field_name]
        weighted, precision, completed = np.zeros(field.size), np.zeros(field.size), []
        for instrument, bias, sd in (
            (self.graph.radar, inputs.radar_bias, inputs.radar_sd),
            (self.graph.gauges, inputs.gauge_bias, inputs.gauge_sd),
        ):
            mean = field.ravel()[instrument.index] + bias
            values = augment(mean, instrument.observed, mean, sd, instrument.limit, 0.0, self.rng)
            completed.append(values)
            weighted += (
                np.bincount(instrument.index, values - bias - inputs.mean, field.size) / sd**2
            )
            precision += np.bincount(instrument.index, minlength=field.size) / sd**2
        y = weighted / np.where(precision > 0, precision, 1)
        with np.errstate(all="ignore"):
            states = self.smoother.draw(
                StencilParameters(*inputs.dynamics),
                y.reshape(len(field), -1),
                precision.reshape(len(field), -1),
                self.rng,
            )
        if not np.isfinite(states[-1]).all():
            raise RainfieldError(
                "The ensemble overflowed, because the stencil amplifies waves faster than so few "
                "members can correct them. Use more members, a taper, or the exact sampler."
            )
        point = {**point, self.field_name: states[1 :: self.stencil.steps, 0] + inputs.mean}
        return self.update(point, inputs, states, completed), [{}]

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[np.ndarray]
    ) -> Point:
        """Update the parameters, given the states at all steps and the imputed readings."""
        return point


class EnKSGibbs(EnKS):
    """The paper's sampler: `EnKS`, then conjugate updates given the states at every step.

    It updates the mean, the radar's bias, the persistence and the diffusion where their priors are
    normal or truncated normal, and an AR(1) velocity. Other parameters are left to other steps,
    which `pm.sample` assigns; naming one in `vars` is an error.
    """

    name = "enks_gibbs"

    def updated(self) -> list[TensorVariable]:
        """The parameters with conjugate updates."""
        graph, dynamics = self.graph, StencilParameters(*self.graph.dynamics)
        roles = {
            "mean": graph.mean,
            "radar_bias": graph.radar.bias,
            "persistence": dynamics.persistence,
            "diffusion": dynamics.diffusion,
            "velocity": dynamics.velocity,
        }
        free = {k: v for k, v in roles.items() if v in self.asked and graph.used_only_as(v, [v])}
        self.priors = {k: prior for k, v in free.items() if (prior := self.normal_prior(v))}
        self.conjugate = {role: free[role] for role in self.priors}
        if "velocity" in free and (expressions := _autoregression(free["velocity"])):
            self.conjugate["velocity"] = free["velocity"]
            self.velocity_prior = self.parameters.function(expressions)
        self.transforms = Transforms(graph.model, list(self.conjugate.values()))
        return list(self.conjugate.values())

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[np.ndarray]
    ) -> Point:
        """Draw each parameter from its full conditional."""
        p = StencilParameters(*inputs.dynamics)
        noise, _, initial, _ = self.stencil.variances(p)
        new: dict[str, Any] = {}
        if "mean" in self.conjugate:
            level, source = states.mean((2, 3)).T
            level, cells, leak = level + inputs.mean, states[0, 0].size, 1 - p.persistence
            gained = level[1:] - p.persistence * level[:-1] - source[:-1]
            precision = cells * (1 / initial + gained.size * leak**2 / noise)
            shift = cells * (level[0] / initial + leak * gained.sum() / noise)
            new["mean"] = self._draw("mean", precision, shift)
            states[:, 0] += inputs.mean - new["mean"]
        if "radar_bias" in self.conjugate:
            new["radar_bias"] = self._bias(point, self.graph.radar, completed[0], inputs.radar_sd)

        regression = Regression(states)
        alpha, beta, velocity = p.persistence, p.diffusion, self.stencil.on_grid(p.velocity)
        if "persistence" in self.conjugate:
            likelihood = np.array(regression.persistence(beta, velocity)) / noise
            alpha = new["persistence"] = self._draw("persistence", *likelihood)
        if "diffusion" in self.conjugate:
            likelihood = np.array(regression.diffusion(alpha, velocity)) / noise
            beta = new["diffusion"] = self._draw("diffusion", *likelihood)
        if "velocity" in self.conjugate:
            precision, shift = regression.velocity(alpha, beta)
            signs = self.stencil.on_grid(np.ones((2, 1)))
            prior = tuple(value.item() for value in self.velocity_prior(point))
            new["velocity"] = draw_path(
                precision * (signs @ signs.T) / noise, shift * signs.T / noise, prior, self.rng
            )
        return point | self.transforms.point(
            {v.name: new[role] for role, v in self.conjugate.items()}
        )

    def _bias(self, point: Point, radar: Instrument, completed: np.ndarray, sd: float) -> float:
        excess = completed - point[self.field_name].ravel()[radar.index]
        return self._draw("radar_bias", excess.size / sd**2, excess.sum() / sd**2)

    def _draw(self, role: str, precision: float, shift: float) -> float:
        """From the prior times a Gaussian likelihood with this precision and precision x mean."""
        prior_mean, prior_sd, lower, upper = self.priors[role]
        sd = (precision + prior_sd**-2) ** -0.5
        mean = (shift + prior_mean / prior_sd**2) * sd**2
        value = mean + sd * draw_between((lower - mean) / sd, (upper - mean) / sd, self.rng)
        return float(np.clip(value, np.nextafter(lower, upper), np.nextafter(upper, lower)))


def _autoregression(variable: TensorVariable) -> list[TensorVariable] | None:
    """The coefficient, innovation sd, first mean and first sd of a plain AR(1) prior."""
    op = variable.owner.op
    if not isinstance(op, pm.AR) or op.ar_order != 1 or op.constant_term:
        return None
    rho, sd, first, *_ = variable.owner.inputs
    if not isinstance(first.owner.op, pm.Normal):
        return None
    expressions = [rho, sd, *first.owner.op.dist_params(first.owner)]
    return expressions if all(all(e.type.broadcastable) for e in expressions) else None
