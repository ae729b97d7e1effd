"""The compiled stencils of the ensemble smoothers, checked against the model's log-density."""

import numpy as np

from rainfield.numerics.advection_diffusion.ensemble import forecast
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.stencil_check import SINGLE_PRECISION, check_stencil


def checked_stencil(graph: FieldGraph) -> Stencil:
    """The field's dynamics, which must be what an ensemble's forecast step computes."""
    if not isinstance(graph.op.dynamics, Stencil):
        raise graph.refusal("needs an AdvectionDiffusion field")
    check_stencil(graph.field, _ensemble_step, graph.step, SINGLE_PRECISION)
    return graph.op.dynamics


def check_member_step(graph: FieldGraph) -> None:
    """The same for the step in double precision, which the iterated smoother's draw takes."""
    check_stencil(graph.field, _member_step, graph.step)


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
