"""The exact sampler of the advection-diffusion model, and the length of its default run."""

from typing import Any

import pymc as pm

from rainfield.modelling.sampler_kinds import Mcmc
from rainfield.samplers.exact.step import OVERRELAXATION, Exact


def exact(
    model: pm.Model, *, overrelaxation: float = OVERRELAXATION, joint: bool = True
) -> list[Any]:
    """The exact sampler, and Metropolis for any discrete variable that a user has added."""
    step = Exact(overrelaxation=overrelaxation, joint=joint, model=model)
    rest = [variable for variable in model.value_vars if variable not in step.vars]
    return [step, pm.Metropolis(rest, model=model)] if rest else [step]


# On the paper's case study a chain may take 400 sweeps to leave a minor peak of the velocity.
EXACT = Mcmc(exact, draws=700, tune=500, most_draws=2100)
