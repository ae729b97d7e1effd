"""Whether a fit's chains can be trusted: one rule for all models, and its verdict in words."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import ConvergenceWarning, some
from rainfield.inference import mixing
from rainfield.inference.record import STATE
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.sampler_kinds import CARRIED, Sampler
from rainfield.modelling.workflow import Workflow

CONVERGED = "converged"
NOT_CONVERGED = "not converged"
NOT_ASSESSED = "not assessed"
APPROXIMATE = "These draws are approximate:"
MAX_RHAT = 1.01
MIN_ESS = 400
"""What every scalar must reach, in R-hat and in both bulk and tail ESS."""
MAX_ARRAY_RHAT = 1.1
"""What every element of an array must reach. Among hundreds, some pass 1.01 by chance."""
# An array that meets the rule still gets a caution if more of it than chance explains misses these.
_SLOW_RHAT = 1.05
_SLOW_ESS = 100
_BY_CHANCE = 0.05
_LEAST_DRAWS = 8
_QUANTILES = {"5%": 0.05, "95%": 0.95}
_COLUMNS = ("mean", "sd", *_QUANTILES, "r_hat", "ess_bulk", "ess_tail")


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit."""

    table: pd.DataFrame
    """Each parameter's mean, sd, 90 % interval, R-hat, and bulk and tail ESS.

    An array is one row, with the largest R-hat and the smallest ESS among its elements.
    """
    problems: list[str]
    """Why the chains have not converged; empty if they have, or if there are none."""
    cautions: list[str]
    """What else a reader of the results should know."""
    filtered: bool = False
    """Whether a sequential filter made the fit, so that there are no chains to judge."""
    lagging: dict[str, float] = field(default_factory=dict)
    """The share of elements that mix slowly, in arrays that meet the rule all the same."""
    approximated: bool = False
    """Whether an approximation made all the draws, so that there are no chains to judge."""
    assessed: tuple[str, ...] = ()
    """The variables that Markov chains drew, to which the rule applies."""
    unassessed: tuple[str, ...] = ()
    """The variables that a filter or an approximation drew."""
    stopped: str = ""
    """What ended a run that was to go on until it converged, if it did not get there."""

    @property
    def status(self) -> str:
        """One of "converged", "not converged" and "not assessed"."""
        if self.filtered or self.approximated:
            return NOT_ASSESSED
        return NOT_CONVERGED if self.problems else CONVERGED

    @property
    def converged(self) -> bool:
        """Whether there are chains, and they passed every check."""
        return self.status == CONVERGED

    @property
    def scope(self) -> str:
        """Which variables were assessed and which were not, if there are both kinds."""
        if not (self.assessed and self.unassessed):
            return ""
        return (
            f"MCMC sampled only part of this fit: {some(self.assessed, 3)}. The rest comes from "
            f"an approximation, whose convergence is not assessed: {', '.join(self.unassessed)}."
        )

    @property
    def verdict(self) -> str:
        """One paragraph: converged, not converged or not assessed, and what to do next."""
        if self.status == NOT_ASSESSED:
            maker = "a sequential filter" if self.filtered else "an approximation"
            return (
                f"Convergence is not assessed: {maker} made these draws, so R-hat and ESS do not "
                "apply."
            )
        if self.converged:
            return f"The chains have converged. {self.scope}".strip()
        sentences = (
            f"The chains have NOT converged: {'; '.join(self.problems)}.",
            self.stopped,
            "Do not rely on these results yet: run longer (--until-converged, or --draws and "
            "--tune), with two chains or more.",
            self.scope,
        )
        return " ".join(filter(None, sentences))


def status(fit: xr.DataTree) -> str:
    """One of "converged", "not converged" and "not assessed", by today's rule."""
    return str(verdict_attributes(fit)["convergence"])


def worst(statuses: Iterable[str]) -> str:
    """The status of several fits together."""
    return min(statuses, key=(NOT_CONVERGED, NOT_ASSESSED, CONVERGED).index)


def verdict_attributes(fit: xr.DataTree) -> dict[str, Any]:
    """A fit's `converged`, `convergence` and `verdict`, by today's rule.

    A stored fit without the attribute `convergence` had an easier rule, and is judged afresh.
    """
    if "convergence" in fit.attrs:
        return {key: fit.attrs[key] for key in ("converged", "convergence", "verdict")}
    return _attributes(_judgement(Fitted(fit)))


def judged(fit: xr.DataTree, stopped: str = "") -> xr.DataTree:
    """A new fit with its verdict written in, and a warning if its chains have not converged.

    `stopped` says what ended a run that was to go on until they had.
    """
    fit.attrs.pop("stopped", None)  # an update starts from the attributes of the fit before
    if stopped:
        fit.attrs["stopped"] = stopped
    fit.attrs.update(_attributes(_judgement(Fitted(fit))).items())
    if fit.attrs["convergence"] == NOT_CONVERGED:
        warnings.warn(fit.attrs["verdict"], ConvergenceWarning, stacklevel=3)
    return fit


def diagnose(fit: xr.DataTree) -> Diagnosis:
    """Check a fit's R-hat, effective sample sizes (ESS) and divergences, and collect its warnings.

    A fit has converged if it has two chains or more and no divergences, every scalar has an R-hat
    of at most 1.01 and a bulk and a tail ESS of at least 400, and no element of an array has an
    R-hat above 1.1. Draws that are not from Markov chains are not assessed.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    Diagnosis
        Its `status` is "converged", "not converged" or "not assessed", and `converged` is true for
        the first. It also has a `verdict` in words, lists of `problems` and `cautions`, and a
        `table` of each parameter's mean, sd, 90 % interval, R-hat and ESS, in the model's units.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> list(rf.diagnose(fit).table.columns)
    ['mean', 'sd', '5%', '95%', 'r_hat', 'ess_bulk', 'ess_tail']
    """
    fitted = Fitted(fit)
    workflow = workflow_of(fitted)
    posterior = fitted.group("posterior")
    found = _judgement(fitted)
    tested = found.assessed if posterior.sizes.get("draw", 0) >= _LEAST_DRAWS else ()
    rows = {str(k): _row(v, k in tested) for k, v in posterior.data_vars.items() if v.size}
    lagging = {
        name: row["slow"]
        for name, row in rows.items()
        if posterior[name].ndim > 2 and row["slow"] > _BY_CHANCE
        if not any(problem.startswith(f"{name} has ") for problem in found.problems)
    }
    cautions = workflow.cautions(fitted) + [
        f"{share:.0%} of the elements of {name} have an R-hat above {_SLOW_RHAT} or an ESS under "
        f"{_SLOW_ESS}. Find them with az.summary, and run longer before you rely on them."
        for name, share in lagging.items()
    ]
    if approximation := workflow.samplers[fitted.sampler].approximation:
        cautions = [f"{APPROXIMATE} {approximation}", *cautions]
    table = pd.DataFrame(rows, list(_COLUMNS)).T
    return dataclasses.replace(found, table=table, cautions=cautions, lagging=lagging)


def chained_variables(fit: Fitted) -> list[str]:
    """Those of the posterior that Markov chains drew."""
    if fit.group(STATE).attrs.get(CARRIED):
        return []
    return chained(workflow_of(fit).samplers[fit.sampler], fit.group("posterior"))


def chained(sampler: Sampler, posterior: xr.Dataset) -> list[str]:
    """The variables of a sampler's posterior that Markov chains drew."""
    names = [str(name) for name, variable in posterior.data_vars.items() if variable.size]
    return [name for name in names if sampler.stepwise or name in sampler.chained]


def limits(workflow: Workflow) -> tuple[float, float]:
    """The R-hat and the ESS that a model's scalars must reach: the rule's, or stricter ones."""
    return min(MAX_RHAT, workflow.max_rhat), max(MIN_ESS, workflow.min_ess)


def problems(draws: xr.Dataset, stats: Mapping[Any, Any], workflow: Workflow) -> Iterator[str]:
    """Each way in which draws from chains, with their sampler's statistics, miss the rule."""
    chains, count = (draws.sizes.get(dim, 0) for dim in ("chain", "draw"))
    if chains < 2:
        yield "one chain cannot show convergence"
    if count < _LEAST_DRAWS:
        yield f"{count} draws are too few to tell"
    else:
        for name, variable in draws.data_vars.items():
            scalar = variable.ndim == 2
            if fault := _of_scalar(variable, *limits(workflow)) if scalar else _of_array(variable):
                yield f"{name} has {fault}"
    if diverged := divergences(stats):
        yield f"{diverged} trajectories diverged"


def divergences(stats: Mapping[Any, Any]) -> int:
    """How many trajectories diverged, by a sampler's statistics."""
    return sum(int(v.sum()) for k, v in stats.items() if str(k).startswith("diverging"))


def _judgement(fitted: Fitted) -> Diagnosis:
    """A diagnosis with only what the verdict needs."""
    workflow = workflow_of(fitted)
    posterior = fitted.group("posterior")
    sampler = workflow.samplers[fitted.sampler]
    names = chained_variables(fitted)
    stats = fitted.group("sample_stats")
    filtered = sampler.sequential
    approximated = not (sampler.stepwise or filtered or names)
    return Diagnosis(
        table=pd.DataFrame(),
        problems=[] if filtered or approximated else [*problems(posterior[names], stats, workflow)],
        cautions=[],
        filtered=filtered,
        approximated=approximated,
        assessed=tuple(names),
        unassessed=tuple(str(k) for k, v in posterior.items() if v.size and k not in names),
        stopped=fitted.tree.attrs.get("stopped", ""),
    )


def _attributes(found: Diagnosis) -> dict[str, Any]:
    converged = int(found.converged)
    return {"converged": converged, "convergence": found.status, "verdict": found.verdict}


def _of_scalar(variable: xr.DataArray, most: float, least: float) -> str:
    if not np.isfinite(variable.values).all():
        return "draws that are not finite"
    draws = mixing.varying(variable)
    if not draws.size:  # the posterior of a discrete variable may well be a single value
        return "never moved" if variable.dtype.kind == "f" else ""
    faults = []
    if len(draws) > 1 and (r_hat := mixing.r_hat(draws).item()) > most:
        faults.append(f"R-hat {_rounded_up(r_hat)} (at most {most})")
    sizes = {method: mixing.ess(draws, method).item() for method in ("bulk", "tail")}
    if low := [f"{method} ESS {int(size)}" for method, size in sizes.items() if size < least]:
        faults.append(f"{' and '.join(low)} (at least {least:.0f})")
    return " and ".join(faults)


def _of_array(variable: xr.DataArray) -> str:
    draws = mixing.varying(variable)
    if not np.isfinite(draws).all():
        return "draws that are not finite"
    if len(draws) < 2 or not draws.size:
        return ""
    r_hat = mixing.r_hat(draws)
    if not (above := int((r_hat > MAX_ARRAY_RHAT).sum())):
        return ""
    return (
        f"R-hat above {MAX_ARRAY_RHAT} in {above} of {math.prod(variable.shape[2:])} elements "
        f"(up to {_rounded_up(r_hat.max())})"
    )


def _rounded_up(r_hat: float) -> str:
    """So that a value just over a limit does not read as the limit."""
    return f"{np.ceil(1000 * r_hat) / 1000:.3f}"


def _row(variable: xr.DataArray, tested: bool) -> dict[str, float]:
    values = variable.values.astype(float)
    row = dict.fromkeys(_COLUMNS, np.nan) | {"slow": 0.0}
    with np.errstate(invalid="ignore"):
        row |= {"mean": values.mean(), "sd": values.std()}
        row |= {name: np.quantile(values, share) for name, share in _QUANTILES.items()}
    if tested and (draws := mixing.varying(variable)).size:
        bulk = mixing.ess(draws, "bulk")
        tail = mixing.ess(draws, "tail")
        r_hat = mixing.r_hat(draws) if len(draws) > 1 else np.full(bulk.shape, np.nan)
        row |= {"r_hat": r_hat.max(), "ess_bulk": bulk.min(), "ess_tail": tail.min()}
        row["slow"] = np.mean((bulk < _SLOW_ESS) | (r_hat > _SLOW_RHAT))
    return {name: float(value) for name, value in row.items()}
