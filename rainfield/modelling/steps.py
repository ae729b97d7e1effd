"""The samplers that take any model of a latent field, and the choice between them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from rainfield.distributions.state_space import StateSpaceRV
from rainfield.distributions.varying_wind import VaryingWindRV, check_densities
from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.sampler_kinds import Mcmc, general_steps, nuts
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother
from rainfield.samplers.enks.ensemble import MEMBERS, PERTURBED, SQUARE_ROOT, Settings
from rainfield.samplers.enks.ensemble_step import MOST_DIVERGED, REMEDY
from rainfield.samplers.enks.gibbs import EnKSGibbs
from rainfield.samplers.enks.iterated import IteratedEnKS
from rainfield.samplers.enks.marginal import MOST_NOISE, NOISY, MarginalEnKS
from rainfield.samplers.enks.processes import PAPERS_LAG
from rainfield.samplers.exact.restarted import Restarted
from rainfield.samplers.exact.step import OVERRELAXATION, Exact
from rainfield.samplers.field_gibbs.step import FieldGibbs

MARGINAL = "enks-marginal"
_MOST_SHORT = 0.01
"""The share of the draws in which the smoother may stop short without a caution."""
_RAIN_MEMBERS = 40
_RAIN_TAPER = 6.0
"""A grid has far more cells than an ensemble has members, so it needs localisation."""
_TRIAL = {"mode": "FAST_COMPILE"}
"""For a step that is made only to see whether it takes the model."""


def exact(
    model: pm.Model, *, overrelaxation: float = OVERRELAXATION, joint: bool = True
) -> list[Any]:
    """The exact sampler, and steps for any discrete variables."""
    return _completed(model, Exact(overrelaxation=overrelaxation, joint=joint, model=model))


def restarted(model: pm.Model) -> list[Any]:
    """The same for a short chain. Overrelaxed draws would be slow to forget their start."""
    return _completed(model, Restarted(overrelaxation=0, model=model))


def enks(
    model: pm.Model,
    *,
    members: int = MEMBERS,
    lag: int = PAPERS_LAG,
    analysis: str = PERTURBED,
    taper: float | None = None,
    inflation: float | str = 1.0,
) -> list[Any]:
    """The paper's Gibbs scheme, and NUTS for any parameter that has no conjugate update."""
    settings = Settings(members, lag, analysis, taper, inflation)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the fit says that it is approximate
        gibbs = EnKSGibbs(**settings._asdict(), model=model)
    rest = [variable for variable in model.value_vars if variable not in gibbs.vars]
    if not rest:
        return [gibbs]
    check_densities(model)
    return [gibbs, pm.NUTS(rest, model=model)]


def marginal(
    model: pm.Model,
    *,
    members: int = _RAIN_MEMBERS,
    lag: int = PAPERS_LAG,
    analysis: str = SQUARE_ROOT,
    taper: float | None = _RAIN_TAPER,
    inflation: float | str = 1.0,
) -> list[Any]:
    """Parameters by the ensemble filter's likelihood, and steps for any discrete variables."""
    settings = Settings(members, lag, analysis, taper, inflation)
    return _completed(model, MarginalEnKS(**settings._asdict(), model=model))


def iterated(
    model: pm.Model,
    *,
    members: int = IteratedSmoother.members,
    tolerance: float = IteratedSmoother.tolerance,
    iterations: int = IteratedSmoother.iterations,
) -> list[Any]:
    """The iterated smoother, and steps for any discrete variables."""
    step = IteratedEnKS(members=members, tolerance=tolerance, iterations=iterations, model=model)
    return _completed(model, step)


def field_gibbs(model: pm.Model) -> list[Any]:
    """The full conditional of a CAR or separable field, and PyMC's steps for its parameters."""
    return _completed(model, FieldGibbs(model=model))


def checked_nuts(model: pm.Model, *, target_accept: float = 0.8) -> list[Any]:
    """NUTS, unless a wind that varies makes the field's density too large to evaluate."""
    check_densities(model)
    return nuts(model, target_accept=target_accept)


ADVECTION_SAMPLERS = {
    # On Johnson's case study a chain may take 400 sweeps to leave a minor peak of the velocity.
    "exact": Mcmc(exact, draws=700, tune=500, most_draws=2100, restart=Mcmc(restarted, tune=30)),
    "enks": Mcmc(
        enks,
        draws=1000,
        tune=1000,
        approximation="an ensemble Kalman smoother drew the field, which biases the parameters and "
        "understates their uncertainty. The samplers exact and enks-iterated avoid that.",
    ),
    "enks-iterated": Mcmc(
        iterated,
        draws=3000,
        tune=500,
        approximation="an ensemble Kalman smoother drew the field, iterated to a tolerance. At the "
        "default tolerance the bias is a small part of a posterior sd on simulated storms.",
    ),
    "nuts": Mcmc(checked_nuts, draws=1000, tune=1000),
}
"""Those that take an `AdvectionDiffusion` field."""
SAMPLERS = ADVECTION_SAMPLERS | {
    "field-gibbs": Mcmc(field_gibbs, tune=300, most_draws=3000),
    MARGINAL: Mcmc(
        marginal,
        tune=300,
        approximation="an ensemble Kalman filter gave the likelihood, and takes each forecast to "
        "be normal. Fit again with twice the members to see whether they are enough.",
    ),
}


class Choice(NamedTuple):
    """How a model is best sampled."""

    sampler: str
    """Its name in `SAMPLERS`."""
    steps: list[Any]
    """For all free variables."""
    reason: str
    """Which sampler it is and why, for the user."""


def steps_for(model: pm.Model) -> Choice:
    """The fastest sampler that takes the model, with its default options."""
    sampler, reason = choose_sampler(model)
    return Choice(sampler, SAMPLERS[sampler].steps(model), reason)


def choose_sampler(model: pm.Model) -> tuple[str, str]:
    """The name and the reason of `steps_for`, without compiling any steps."""
    fourier = [v for v in model.free_RVs if Exact.kind.includes(v)]
    others = [v for v in model.free_RVs if FieldGibbs.kind.includes(v)]
    states = [v for v in model.free_RVs if isinstance(v.owner.op, StateSpaceRV)]
    kind: Any
    if fourier and isinstance(fourier[0].owner.op, VaryingWindRV):
        sampler = "enks-iterated"
        kind = IteratedEnKS
        cause = f"the wind of {fourier[0].name!r} varies in space"
    elif fourier:
        sampler = "exact"
        kind = Exact
        cause = f"the Fourier modes of {fourier[0].name!r} evolve independently"
    elif states:
        sampler = MARGINAL
        kind = MarginalEnKS
        cause = f"the transition of {states[0].name!r} may be any function"
    elif others:
        sampler = "field-gibbs"
        kind = FieldGibbs
        cause = f"the readings of {others[0].name!r} are conditionally Gaussian"
    else:
        return "nuts", (
            "The sampler is nuts, because the faster ones need one of rainfield's latent fields "
            "with the dims (time, y, x)."
        )
    try:
        kind(model=model, compile_kwargs=_TRIAL)
    except RainfieldError as refusal:
        return "nuts", f"The sampler is nuts, which is slower, because {refusal}"
    return sampler, f"The sampler is {sampler}, because {cause}."


def ensemble_cautions(fit: Fitted) -> list[str]:
    """A sentence for each sign that an ensemble was too small."""
    stats = fit.group("sample_stats")
    cautions = []
    if "smoother_misfit" in stats:
        tolerance = fit.options.get("tolerance", IteratedSmoother.tolerance)
        if (share := float((stats["smoother_misfit"] > tolerance).mean())) > _MOST_SHORT:
            cautions.append(
                f"The smoother stopped short of its tolerance in {share:.0%} of the draws, which "
                "biases the parameters. Raise iterations or members."
            )
    if (share := float(np.mean(stats.get("filter_diverged", 0)))) > MOST_DIVERGED:
        cautions.append(f"The ensemble filter diverged in {share:.0%} of the draws. {REMEDY}")
    if "log_likelihood_noise" in stats:
        noise = float(stats["log_likelihood_noise"].isel(draw=-1).mean())
        cautions += [NOISY.format(noise)] * (noise > MOST_NOISE)
    return cautions


def _completed(model: pm.Model, step: Any) -> list[Any]:
    """A step, and then steps for the variables that it leaves."""
    rest = [value for value in model.value_vars if value not in step.vars]
    return [step, *general_steps(model, rest)]
