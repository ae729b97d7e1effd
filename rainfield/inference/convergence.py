"""Whether a fit's chains can be trusted, in plain words."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from rainfield.errors import ConvergenceWarning
from rainfield.models.fitted import Fitted
from rainfield.models.registry import workflow_named
from rainfield.models.workflow import Approximation, Filter

# An array's elements are held to wider limits than a scalar. Among hundreds some miss any limit
# by chance, and a few that the data hardly see may be slow without harming the rest.
_ARRAY_RHAT, _ARRAY_ESS = 1.05, 100
_BY_CHANCE, _TOO_MANY = 0.05, 0.2
_LEAST_DRAWS = 8
_QUANTILES = {"5%": 0.05, "95%": 0.95}


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit."""

    table: pd.DataFrame
    """Each parameter's mean, sd, 90 % interval, R-hat and bulk ESS.

    An array is one row, with the R-hat and the ESS that 95 % of its elements better.
    """
    problems: list[str]
    """Why the chains have not converged; empty if they have."""
    cautions: list[str]
    """What else a reader of the results should know."""
    filtered: bool = False
    """Whether a sequential filter made the fit, so that there are no chains to judge."""
    lagging: dict[str, float] = field(default_factory=dict)
    """The share of elements that have not converged, in arrays where those are few."""
    approximated: bool = False
    """Whether an approximation made all the draws, so that there are no chains to judge."""

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """One paragraph: converged or not, and what to do next."""
        if self.filtered:
            return "A sequential filter made this fit, so R-hat and ESS do not apply."
        if self.approximated:
            return "An approximation made these draws, so R-hat and ESS do not apply."
        if self.converged:
            but = " and ".join(f"{share:.0%} of {name}" for name, share in self.lagging.items())
            return f"The chains have converged{but and f', apart from {but}'}."
        return (
            f"The chains have NOT converged: {'; '.join(self.problems)}. Do not rely on these "
            "results yet: run longer (--draws, --tune), with two chains or more."
        )


def chained_variables(fit: Fitted) -> list[str]:
    """Those of the posterior that Markov chains drew."""
    sampler, names = (
        workflow_named(fit.name).samplers[fit.sampler],
        fit.group("posterior").data_vars,
    )
    if isinstance(sampler, Approximation):
        return [str(name) for name in names if name in sampler.chained]
    return [] if isinstance(sampler, Filter) else list(map(str, names))


def judged(fit: xr.DataTree) -> xr.DataTree:
    """A new fit with its verdict written in, and a warning if that is bad."""
    diagnosis = diagnose(fit)
    fit.attrs |= {"converged": int(diagnosis.converged), "verdict": diagnosis.verdict}
    if not diagnosis.converged:
        warnings.warn(diagnosis.verdict, ConvergenceWarning, stacklevel=3)
    return fit


def diagnose(fit: xr.DataTree) -> Diagnosis:
    """Check R-hat, effective sample sizes and divergences, and collect the model's cautions."""
    fitted = Fitted(fit)
    workflow, posterior = workflow_named(fitted.name), fitted.group("posterior")
    sampler = workflow.samplers[fitted.sampler]
    filtered = isinstance(sampler, Filter)
    chains, draws = (posterior.sizes.get(dim, 0) for dim in ("chain", "draw"))
    chained = set(chained_variables(fitted))
    approximated = isinstance(sampler, Approximation) and not chained
    tested = chained if draws >= _LEAST_DRAWS else set()
    rows = {str(k): _row(v, k in tested) for k, v in posterior.data_vars.items() if v.size}
    table = pd.DataFrame(rows, ["mean", "sd", *_QUANTILES, "r_hat", "ess_bulk"]).T

    problems, lagging = [], {}
    if chains < 2:
        problems.append("one chain cannot show convergence")
    if draws < _LEAST_DRAWS:
        problems.append(f"{draws} draws are too few to tell")
    for name, row in rows.items():
        scalar = posterior[name].ndim == 2
        most, least = (workflow.max_rhat, workflow.min_ess) if scalar else (_ARRAY_RHAT, _ARRAY_ESS)
        faults = [f"R-hat {row['r_hat']:.3f} (at most {most})"] * (row["r_hat"] > most)
        faults += [f"ESS {row['ess_bulk']:.0f} (at least {least:.0f})"] * (row["ess_bulk"] < least)
        if name in tested and scalar and row["sd"] == 0 and posterior[name].dtype.kind == "f":
            faults = ["never moved"]
        if not scalar and row["missed"] <= _TOO_MANY:
            if row["missed"] > _BY_CHANCE:
                lagging[name] = row["missed"]
        elif faults:
            problems.append(f"{name} has {' and '.join(faults)}")
    stats = fitted.group("sample_stats")
    diverged = sum(int(v.sum()) for k, v in stats.items() if str(k).startswith("diverging"))
    if diverged:
        problems.append(f"{diverged} trajectories diverged")

    cautions = workflow.cautions(fitted)
    cautions += [
        f"{share:.0%} of the elements of {name} have an R-hat above {_ARRAY_RHAT} or an ESS under "
        f"{_ARRAY_ESS}. Find them with az.summary, and run longer before you rely on them."
        for name, share in lagging.items()
    ]
    if sampler.approximation:
        cautions = [f"These draws are approximate: {sampler.approximation}", *cautions]
    problems = [] if filtered or approximated else problems
    return Diagnosis(table, problems, cautions, filtered, lagging, approximated)


def _row(variable: xr.DataArray, tested: bool) -> dict[str, float]:
    values = variable.values.astype(float).reshape(*variable.shape[:2], -1)
    row = {"mean": values.mean(), "sd": values.std(), "r_hat": np.nan, "ess_bulk": np.nan}
    row["missed"] = 0.0
    row |= {name: np.quantile(values, share) for name, share in _QUANTILES.items()}
    moving = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if tested and moving.size:
        axes = {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(all="ignore"):
            ess = array_stats.ess(moving, **axes)
            rhat = array_stats.rhat(moving, **axes) if len(values) > 1 else np.nan
            row["ess_bulk"] = np.quantile(ess, _BY_CHANCE)
            row["r_hat"] = np.quantile(rhat, 1 - _BY_CHANCE)
            row["missed"] = np.mean((ess < _ARRAY_ESS) | (rhat > _ARRAY_RHAT))
    return {name: float(value) for name, value in row.items()}
