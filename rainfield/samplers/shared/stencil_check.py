"""Checking a kernel that steps the stencil on the grid against the field's own log-density.

The states are linear in their noise, so a kernel that carries one state to the next implies a
covariance of the field. On a grid of a dozen cells that can be written out, whatever the storm.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import stats

from rainfield.distributions.fourier_field import field_variable
from rainfield.distributions.varying_wind import modes_of
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.advection_diffusion.wind import function_names
from rainfield.samplers.shared.agreement import POINTS, TOLERANCE, check_agreement

type Kernel = Callable[[Evolution, int, np.ndarray], np.ndarray]
"""Carries states (θ or S, row, column, member) through the step of that number, without noise."""

SINGLE_PRECISION = 1e-5
"""The tolerance for a kernel that rounds to seven digits."""
_GRID = (2, 3, 4)
"""The fewest scans that show the dynamics; and sides that differ, with two distinct neighbours."""
_STEPS = 2
"""From scan to scan, so that one step is imputed."""
_MEAN = 0.3
"""Of the small field; not 0, which would hide it."""


def check_stencil(
    field: TensorVariable, kernel: Kernel, user: str, tolerance: float = TOLERANCE
) -> None:
    """Refuse an advection-diffusion `field` whose density is not the one that `kernel` implies."""
    op = field.owner.op
    rng = np.random.default_rng(0)
    evolution, parameters = small_evolution(field, rng)
    properties = op._props_dict() | {"dynamics": evolution.stencil, "grid": _GRID}
    if evolution.modes:
        properties["modes"] = evolution.modes
    with pm.Model(model=None) as small:
        small.register_rv(field_variable(type(op), [_MEAN, *parameters], properties), field.name)

    covariance = _covariance(evolution, kernel)
    implied = stats.multivariate_normal(np.full(len(covariance), _MEAN), covariance)
    points = [{field.name: rng.normal(size=_GRID)} for _ in range(POINTS)]
    check_agreement(
        small,
        lambda values: {field.name: implied.logpdf(values[field.name].ravel())},
        user,
        points,
        tolerance,
    )


def small_evolution(field: TensorVariable, rng: np.random.Generator) -> tuple[Evolution, list[Any]]:
    """Dynamics of the field's kind on the small grid, and their parameters."""
    op = field.owner.op
    stencil = dataclasses.replace(op.dynamics, steps=_STEPS)
    modes = min(modes_of(op), 1)
    # Any values will do that differ from each other, and from 0 and 1.
    velocity = rng.normal(0, 0.1, (2, stencil.states(_GRID[0])))
    parameters = list(StencilParameters(0.9, 0.12, velocity, 0.8, 0.17, 4.0, 3.0, 1.3, 0.6))
    if modes:
        parameters.append(rng.normal(0, 0.1, (2, len(function_names(modes)))))
    return Evolution(stencil, _GRID[1:], modes, parameters), parameters


def _covariance(evolution: Evolution, kernel: Kernel) -> np.ndarray:
    """Of θ at the scans. Each member starts as one sd of one element of the noise."""
    sd = evolution.noise_sd()
    shape = (len(sd), 2, *evolution.shape)
    count = int(np.prod(shape))
    states = np.eye(count).reshape(*shape, count) * sd[..., None]
    for step in range(len(states) - 1):
        states[step + 1] += kernel(evolution, step, states[step])
    effects = evolution.stencil.at_scans(states).reshape(-1, count)
    return effects @ effects.T
