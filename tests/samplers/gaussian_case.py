"""An uncensored problem whose posterior dense algebra gives, built as a user would build it."""

import numpy as np
import pymc as pm

from rainfield.distributions import AdvectionDiffusion
from rainfield.numerics.advection_diffusion.stencil import Stencil
from tests import dense

SHAPE = (3, 4, 5)
SIZE = 60
STENCIL = Stencil(2, north=-1)
PARAMETERS = dense.random_parameters(STENCIL, 3, np.random.default_rng(5))
# Two gauges share a cell, and a third has a gap.
GAUGES = np.array([7, 7, 13, 27, 27, 47, 47, 53])


def gaussian_case(coefficients, seen=slice(None)):
    """The model, and the posterior mean and covariance of (field, mean, bias)."""
    rng = np.random.default_rng(6)
    cells = np.arange(SIZE)[seen]
    radar, gauge = rng.normal(0.2, 1, cells.size), rng.normal(1, 1, GAUGES.size)
    with pm.Model() as model:
        mean = pm.Normal("mean", 0.5, 1.0) if coefficients else 0.5
        bias = pm.Normal("bias", -0.3, 0.7) if coefficients else -0.3
        field = AdvectionDiffusion(
            "field", mean, **PARAMETERS._asdict(), imputed_steps=1, spacing=(-1, 1), shape=SHAPE
        )
        pm.Normal("scans", field.ravel()[cells] + bias, 0.7, observed=radar)
        pm.Normal("buckets", field.ravel()[GAUGES], 0.1, observed=gauge)

    loadings = np.zeros((SIZE + 2, 2))
    loadings[: SIZE + 1, 0], loadings[-1, 1] = 1.0, 0.7
    prior = coefficients * loadings @ loadings.T
    prior[:SIZE, :SIZE] += dense.field_covariance(STENCIL, SHAPE[1:], SHAPE[0], PARAMETERS)
    design = np.eye(SIZE + 2)[np.r_[cells, GAUGES]]
    design[: cells.size, -1] = 1
    noise = np.repeat([0.7**2, 0.1**2], [cells.size, GAUGES.size])
    centre = np.r_[np.full(SIZE + 1, 0.5), -0.3]
    return model, *dense.conditioned(centre, prior, design, noise, np.r_[radar, gauge])


def run(step, model, count, seed=0):
    """Draws of the field, followed by the mean and the bias if they are free."""
    step.setup_chain(np.random.default_rng(seed), 0, count)
    point = {v.name: np.zeros(SHAPE if v.ndim else ()) for v in model.value_vars}
    draws = []
    for _ in range(count):
        point, _ = step.step(point)
        draws.append(np.hstack([point[n].ravel() for n in ("field", "mean", "bias") if n in point]))
    return np.array(draws)
