"""Conjugate updates of an advection-diffusion field's parameters, given its states at all steps.

Given the states, one step of the stencil is a linear regression for each parameter in turn (see
`numerics.advection_diffusion.conjugate`). So each has a Gaussian likelihood, which is passed about
as its precision P and its *shift* b, the precision times the mean. With a prior N(m, s²), the full
conditional is normal with the precision P + 1/s² and the shift b + m/s².
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from rainfield.distributions.varying_wind import evolution_of
from rainfield.numerics.advection_diffusion.conjugate import Regression, draw_path
from rainfield.numerics.advection_diffusion.evolution import PARAMETERS, Evolution
from rainfield.numerics.normal import draw_between
from rainfield.samplers.enks.kernel_check import check_regression
from rainfield.samplers.enks.readings import Completed
from rainfield.samplers.shared.expressions import autoregression_of
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters
from rainfield.samplers.shared.transforms import Point, Transforms

_SCALARS: tuple[str, ...] = ("mean", "radar_bias", "persistence", "diffusion")


class ConjugateUpdates:
    """The updates of those of `candidates` that have one.

    They are the mean, the radar's bias, the persistence and the diffusion under normal or
    truncated normal priors, an AR(1) velocity, and a local wind's amplitudes under normal priors.
    """

    def __init__(
        self, step: FieldStep, parameters: Parameters, candidates: list[TensorVariable]
    ) -> None:
        self.graph = step.graph
        self.field_name = step.field_name
        graph = step.graph
        check_regression(graph)
        roles = {"mean": graph.mean}
        if graph.radar is not None:
            roles["radar_bias"] = graph.radar.arguments.offset
        roles |= dict(zip(PARAMETERS, graph.dynamics, strict=False))
        # A variable that also enters the model elsewhere has another full conditional.
        free = {k: v for k, v in roles.items() if v in candidates and graph.used_only_as(v, [v])}

        scalars = [role for role in _SCALARS if role in free]
        self.priors = {k: prior for k in scalars if (prior := step.normal_prior(free[k]))}
        self.variables = {role: free[role] for role in self.priors}
        """Those that it updates, by their role in the model."""
        self.array_priors = {}
        """The arguments of the arrays' priors, which may depend on the point."""
        for role, prior_of in (("velocity", _autoregression), ("wind_amplitudes", _normal)):
            plain = role in free and graph.model.rvs_to_transforms[free[role]] is None
            if plain and (expressions := prior_of(free[role])):
                self.variables[role] = free[role]
                self.array_priors[role] = parameters.function(expressions)
        self.transforms = Transforms(graph.model, list(self.variables.values()))

    def draw(
        self,
        point: Point,
        inputs: Inputs,
        states: np.ndarray,
        completed: list[Completed],
        rng: np.random.Generator,
    ) -> Point:
        """Each in turn, given the pseudo-readings. The states follow a new mean, in place."""
        evolution = evolution_of(self.graph.op, inputs.dynamics)
        new: dict[str, Any] = {}
        if "mean" in self.variables:
            new["mean"] = self._draw("mean", *_mean_likelihood(evolution, states, inputs.mean), rng)
            states[:, 0] += inputs.mean - new["mean"]  # θ stays, so θ - μ moves
        if "radar_bias" in self.variables:
            values, precisions, _ = completed[0]
            cells = point[self.field_name].ravel()[self.graph.instruments[0].index]
            excess = values - inputs.instruments[0].gain * cells
            new["radar_bias"] = self._draw("radar_bias", precisions.sum(), precisions @ excess, rng)
        new |= self._draw_stencil(point, evolution, states, rng)
        drawn = {variable.name: new[role] for role, variable in self.variables.items()}
        return point | self.transforms.point(drawn)

    def _draw_stencil(
        self, point: Point, evolution: Evolution, states: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Any]:
        """α, β, ν and the local wind, each given the latest of the others."""
        stencil = evolution.stencil
        regression = Regression(states, evolution.local if evolution.modes else None)
        variance = stencil.variances(evolution.p)[0]
        alpha = evolution.p.persistence
        beta = evolution.p.diffusion
        velocity = evolution.p.velocity
        # The regression's winds run along the columns and rows, and the model's east and north.
        signs = stencil.on_grid(np.ones((2, 1)))

        if "persistence" in self.variables:
            precision, shift = regression.persistence(beta, stencil.on_grid(velocity))
            alpha = self._draw("persistence", precision / variance, shift / variance, rng)
        if "diffusion" in self.variables:
            precision, shift = regression.diffusion(alpha, stencil.on_grid(velocity))
            beta = self._draw("diffusion", precision / variance, shift / variance, rng)
        if "velocity" in self.variables:
            precisions, shifts = regression.velocity(alpha, beta)
            precisions = precisions * (signs @ signs.T) / variance
            shifts = shifts * signs.T / variance
            prior = tuple(value.item() for value in self.array_priors["velocity"](point))
            velocity = draw_path(precisions, shifts, prior, rng)
        new = {"persistence": alpha, "diffusion": beta, "velocity": velocity}

        if "wind_amplitudes" in self.variables:
            on_grid = stencil.on_grid(velocity)
            precisions, shifts = regression.amplitudes(alpha, beta, on_grid, evolution.basis)
            signs = np.repeat(signs, len(evolution.basis), axis=1)
            mean, sd = (
                np.broadcast_to(value, signs.shape).ravel()
                for value in self.array_priors["wind_amplitudes"](point)
            )
            precisions = precisions * np.outer(signs, signs) / variance + np.diag(sd**-2.0)
            shifts = shifts * signs.ravel() / variance + mean / sd**2
            new["wind_amplitudes"] = _draw_normal(precisions, shifts, rng).reshape(signs.shape)
        return new

    def _draw(self, role: str, precision: float, shift: float, rng: np.random.Generator) -> float:
        """From the prior times a Gaussian likelihood with this precision and shift."""
        prior_mean, prior_sd, lower, upper = self.priors[role]
        sd = (precision + prior_sd**-2) ** -0.5
        mean = (shift + prior_mean / prior_sd**2) * sd**2
        value = mean + sd * draw_between((lower - mean) / sd, (upper - mean) / sd, rng)
        # On a limit itself, PyMC's transform of the value would be infinite.
        return float(np.clip(value, np.nextafter(lower, upper), np.nextafter(upper, lower)))


def _mean_likelihood(evolution: Evolution, states: np.ndarray, mean: float) -> tuple[float, float]:
    """Its precision and shift. The states have the present `mean` taken out.

    μ is the same in every cell, so only the means over the grid, θ̄ and S̄, tell of it:

        θ̄[0] = μ + noise,    θ̄[j + 1] - α θ̄[j] - S̄[j] = (1 - α) μ + noise.
    """
    alpha = evolution.p.persistence
    noise, _, initial, _ = evolution.stencil.variances(evolution.p)
    level, source = states.mean((2, 3)).T
    level = level + mean
    cells = states[0, 0].size
    leak = 1 - alpha
    gained = level[1:] - alpha * level[:-1] - source[:-1]
    if evolution.modes:  # a wind that diverges changes the field's level
        divergence = sum(
            np.roll(wind, -1, axis) - np.roll(wind, 1, axis)
            for wind, axis in zip(evolution.local, (1, 0), strict=True)
        )
        gained -= alpha * np.einsum("jrc,rc->j", states[:-1, 0], divergence) / cells
    precision = cells * (1 / initial + gained.size * leak**2 / noise)
    return precision, cells * (level[0] / initial + leak * gained.sum() / noise)


def _draw_normal(precision: np.ndarray, shift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """L'⁻¹ (L⁻¹ shift + noise), where L L' is the precision."""
    lower = linalg.cholesky(precision, lower=True)
    white = linalg.solve_triangular(lower, shift, lower=True) + rng.standard_normal(shift.size)
    return linalg.solve_triangular(lower, white, lower=True, trans="T")


def _autoregression(variable: TensorVariable) -> list[TensorVariable] | None:
    """The coefficient, innovation sd, first mean and first sd of a plain AR(1) prior."""
    series = autoregression_of(variable)
    first = None if series is None else _normal(series.first)
    if series is None or first is None or not all(all(e.type.broadcastable) for e in first):
        return None
    return [series.coefficient, series.sd, *first]


def _normal(variable: TensorVariable) -> list[TensorVariable] | None:
    """The mean and sd of a normal prior."""
    node = variable.owner
    return list(node.op.dist_params(node)) if isinstance(node.op, pm.Normal) else None
