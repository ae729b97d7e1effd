"""The compiled stencils of the ensemble smoothers, checked against the model's log-density."""

import numpy as np

from rainfield.numerics.advection_diffusion.conjugate import Regression
from rainfield.numerics.advection_diffusion.ensemble import forecast
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.samplers.shared.agreement import disagreement
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.stencil_check import SINGLE_PRECISION, check_stencil, small_evolution


def checked_stencil(graph: FieldGraph) -> Stencil:
    """The field's dynamics, which must be what an ensemble's forecast step computes."""
    if not isinstance(graph.op.dynamics, Stencil):
        raise graph.refusal("needs an AdvectionDiffusion field")
    check_stencil(graph.field, _ensemble_step, graph.step, SINGLE_PRECISION)
    return graph.op.dynamics


def check_member_step(graph: FieldGraph) -> None:
    """The same for the step in double precision, which the iterated smoother's draw takes."""
    check_stencil(graph.field, _member_step, graph.step)


def check_regression(graph: FieldGraph) -> None:
    """On states that the checked forecast step makes without noise, it must find the parameters."""
    rng = np.random.default_rng(0)
    evolution, parameters = small_evolution(graph.field, rng)
    path = [rng.standard_normal((2, *evolution.shape, 1))]
    for step in range(len(evolution.velocity) - 1):
        path.append(_ensemble_step(evolution, step, path[-1]))
    regression = Regression(np.array(path)[..., 0], evolution.local if evolution.modes else None)

    alpha, beta, *_ = evolution.rates
    velocity = evolution.velocity.T
    precisions, shifts = regression.velocity(alpha, beta)
    # Each likelihood's precision and shift, with the value at which it should peak.
    likelihoods = [
        (*regression.persistence(beta, velocity), alpha),
        (*regression.diffusion(alpha, velocity), beta),
        *zip(precisions, shifts, evolution.velocity[:-1], strict=True),
    ]
    if evolution.modes:
        local = regression.amplitudes(alpha, beta, velocity, evolution.basis)
        likelihoods.append((*local, evolution.stencil.on_grid(parameters[-1]).ravel()))
    for precision, shift, truth in likelihoods:
        peak = np.linalg.solve(np.atleast_2d(precision), np.atleast_1d(shift))
        if not np.allclose(peak, truth, rtol=0, atol=SINGLE_PRECISION):
            raise disagreement(graph.step, [graph.field.name])


def _ensemble_step(evolution: Evolution, step: int, states: np.ndarray) -> np.ndarray:
    before = states.astype(np.float32)
    after = np.empty_like(before)
    forecast(before, after, evolution, step, bits=None)
    return after


def _member_step(evolution: Evolution, step: int, states: np.ndarray) -> np.ndarray:
    members = np.zeros((states.shape[-1], step + 2, *states.shape[:-1]))
    members[:, step] = np.moveaxis(states, -1, 0)
    for member in members:
        evolution.forward(member, step, step + 1)
    return np.moveaxis(members[:, step + 1], 0, -1)
