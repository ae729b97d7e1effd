"""The ensemble Kalman smoothers of the advection-diffusion model, and their default runs."""

from typing import Any

import pymc as pm

from rainfield.distributions.varying_wind import check_densities
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.sampler_kinds import Mcmc
from rainfield.numerics.advection_diffusion.enks import LAG, MEMBERS
from rainfield.samplers.enks.gibbs import EnKSGibbs

_MOST_SHORT = 0.01
"""The share of the draws in which the smoother may stop short without a caution."""


def enks(
    model: pm.Model,
    *,
    members: int = MEMBERS,
    lag: int = LAG,
    taper: float | None = None,
    inflation: float = 1.0,
) -> list[Any]:
    """The paper's Gibbs scheme, and NUTS for any parameter that has no conjugate update."""
    gibbs = EnKSGibbs(members=members, lag=lag, taper=taper, inflation=inflation, model=model)
    rest = [variable for variable in model.value_vars if variable not in gibbs.vars]
    if not rest:
        return [gibbs]
    check_densities(model)
    return [gibbs, pm.NUTS(rest, model=model)]


def ensemble_cautions(fit: Fitted) -> list[str]:
    """A sentence if the iterated smoother often stopped before it reached its tolerance."""
    stats = fit.group("sample_stats")
    if "smoother_misfit" not in stats:
        return []
    share = float((stats["smoother_misfit"] > fit.options["tolerance"]).mean())
    caution = (
        f"The smoother stopped short of its tolerance in {share:.0%} of the draws, which biases "
        "the parameters. Raise iterations or members."
    )
    return [caution] if share > _MOST_SHORT else []


ENKS = Mcmc(
    enks,
    draws=1000,
    tune=1000,
    approximation="an ensemble Kalman smoother drew the field, which biases the parameters and "
    "understates their uncertainty. The samplers exact and enks-iterated avoid that.",
)
