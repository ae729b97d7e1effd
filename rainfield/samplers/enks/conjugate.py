"""Conjugate updates of an advection-diffusion field's parameters, given its states at all steps."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from rainfield.numerics.advection_diffusion.conjugate import Regression, draw_path
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.normal import draw_between
from rainfield.samplers.shared.fourier_step import FieldStep, Inputs, Parameters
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
        names = (*StencilParameters._fields, "amplitudes")
        roles = {"mean": graph.mean, "radar_bias": graph.radar.bias}
        roles |= dict(zip(names, graph.dynamics, strict=False))
        free = {k: v for k, v in roles.items() if v in candidates and graph.used_only_as(v, [v])}
        scalars = [k for k in _SCALARS if k in free]
        self.priors = {k: prior for k in scalars if (prior := step.normal_prior(free[k]))}
        self.variables = {role: free[role] for role in self.priors}
        self.array_priors = {}
        for role, prior_of in (("velocity", _autoregression), ("amplitudes", _normal)):
            plain = role in free and graph.model.rvs_to_transforms[free[role]] is None
            if plain and (expressions := prior_of(free[role])):
                self.variables[role] = free[role]
                self.array_priors[role] = parameters.function(expressions)
        self.transforms = Transforms(graph.model, list(self.variables.values()))

    def draw(
        self,
        point: Point,
        inputs: Inputs,
        evolution: Evolution,
        states: np.ndarray,
        radar: np.ndarray,
        rng: np.random.Generator,
    ) -> Point:
        """Each in turn, given the imputed `radar`. The states follow a new mean, in place."""
        p = evolution.p
        stencil = evolution.stencil
        noise = stencil.variances(p)[0]
        new: dict[str, Any] = {}
        if "mean" in self.variables:
            new["mean"] = self._draw("mean", *_mean_likelihood(evolution, states, inputs.mean), rng)
            states[:, 0] += inputs.mean - new["mean"]
        if "radar_bias" in self.variables:
            excess = radar - point[self.field_name].ravel()[self.graph.radar.index]
            likelihood = np.array([excess.size, excess.sum()]) / inputs.radar_sd**2
            new["radar_bias"] = self._draw("radar_bias", likelihood[0], likelihood[1], rng)

        regression = Regression(states, evolution.local if evolution.modes else None)
        alpha = p.persistence
        beta = p.diffusion
        velocity = stencil.on_grid(p.velocity)
        if "persistence" in self.variables:
            likelihood = np.array(regression.persistence(beta, velocity)) / noise
            alpha = new["persistence"] = self._draw(
                "persistence", likelihood[0], likelihood[1], rng
            )
        if "diffusion" in self.variables:
            likelihood = np.array(regression.diffusion(alpha, velocity)) / noise
            beta = new["diffusion"] = self._draw("diffusion", likelihood[0], likelihood[1], rng)
        signs = stencil.on_grid(np.ones((2, 1)))
        if "velocity" in self.variables:
            precision, shift = regression.velocity(alpha, beta)
            prior = tuple(value.item() for value in self.array_priors["velocity"](point))
            new["velocity"] = draw_path(
                precision * (signs @ signs.T) / noise, shift * signs.T / noise, prior, rng
            )
            velocity = stencil.on_grid(new["velocity"])
        if "amplitudes" in self.variables:
            precision, shift = regression.amplitudes(alpha, beta, velocity, evolution.basis)
            signs = np.repeat(signs, len(evolution.basis), axis=1)
            mean, sd = (
                np.broadcast_to(value, signs.shape).ravel()
                for value in self.array_priors["amplitudes"](point)
            )
            precision = precision * np.outer(signs, signs) / noise + np.diag(sd**-2.0)
            shift = shift * signs.ravel() / noise + mean / sd**2
            new["amplitudes"] = _draw_normal(precision, shift, rng).reshape(signs.shape)
        return point | self.transforms.point(
            {v.name: new[role] for role, v in self.variables.items()}
        )

    def _draw(self, role: str, precision: float, shift: float, rng: np.random.Generator) -> float:
        """From the prior times a Gaussian likelihood with this precision and precision x mean."""
        prior_mean, prior_sd, lower, upper = self.priors[role]
        sd = (precision + prior_sd**-2) ** -0.5
        mean = (shift + prior_mean / prior_sd**2) * sd**2
        value = mean + sd * draw_between((lower - mean) / sd, (upper - mean) / sd, rng)
        return float(np.clip(value, np.nextafter(lower, upper), np.nextafter(upper, lower)))


def _mean_likelihood(evolution: Evolution, states: np.ndarray, mean: float) -> tuple[float, float]:
    """Its precision, and that times its mean. The states have the present `mean` taken out."""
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
    lower = linalg.cholesky(precision, lower=True)
    white = linalg.solve_triangular(lower, shift, lower=True) + rng.standard_normal(shift.size)
    return linalg.solve_triangular(lower, white, lower=True, trans="T")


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


def _normal(variable: TensorVariable) -> list[TensorVariable] | None:
    """The mean and sd of a normal prior."""
    node = variable.owner
    return list(node.op.dist_params(node)) if isinstance(node.op, pm.Normal) else None
