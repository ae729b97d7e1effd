"""Criteria of a state-space model, from its one-step predictive densities.

The likelihood is the product over times of p(readings at a time | earlier readings, parameters).
The states are integrated out, so the penalties count the parameters alone.
"""

import math

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from rainfield.errors import RainfieldError
from rainfield.evaluation.criteria import estimates
from rainfield.evaluation.criteria.estimates import WAIC_VARIANCE, Estimate
from rainfield.evaluation.scores import PSIS_DRAWS, pareto_limit
from rainfield.io.files import KIND_ATTRIBUTE
from rainfield.samplers.enks.one_step import AT_MEAN, VARIABLE


def densities_of(trace: object, instrument: str | None, intervals: bool) -> xr.DataArray | None:
    """(chain, draw, time), if this is the trace of a state-space model, and not a fit."""
    if not isinstance(trace, xr.DataTree) or KIND_ATTRIBUTE in trace.attrs:
        return None
    if "log_likelihood" in trace.children and VARIABLE in trace["log_likelihood"]:
        if instrument is not None or intervals:
            raise RainfieldError(
                "One-step predictive densities are of all the readings at a time, on their own "
                "scales. Leave out instrument and intervals."
            )
        return trace["log_likelihood"].to_dataset()[VARIABLE].transpose("chain", "draw", ...)
    if "sample_stats" in trace.children and "innovation_ratio" in trace["sample_stats"]:
        raise RainfieldError(
            "This trace has no one-step predictive densities yet. Add them with "
            "rainfield.samplers.MarginalEnKS(model=model).compute_log_likelihood(trace)."
        )
    return None


def waic_of(densities: xr.DataArray) -> Estimate:
    """-2 (lppd - p), where p adds up the variances of the times' log-densities."""
    table = _table(densities)
    excess = table.var(0, ddof=min(1, len(table) - 1))
    wide = int((excess > WAIC_VARIANCE).sum())
    fault = f"{wide} of {excess.size} times have a variance above {WAIC_VARIANCE}"
    faults = (fault,) * bool(wide)
    return estimates.pointwise(-2 * _lppd(table), 2 * excess, excess.sum(), len(table), faults)


def loo_of(densities: xr.DataArray) -> Estimate:
    """Each time's density is left out of the parameters' posterior, by importance sampling."""
    table = _table(densities)
    if len(table) < PSIS_DRAWS:
        raise RainfieldError(f"LOO needs {PSIS_DRAWS} draws, not {len(table)}. Sample for longer.")
    weights, pareto_k = estimates.log_weights(densities.values)
    lppd = _lppd(table)
    excess = lppd - logsumexp(weights + table.T, axis=1)
    limit = pareto_limit(len(table))
    bad = int((pareto_k > limit).sum())
    faults = (f"{bad} of {excess.size} times have Pareto k above {limit:.2f}",) * bool(bad)
    return estimates.pointwise(-2 * lppd, 2 * excess, excess.sum(), len(table), faults, pareto_k)


def dics_of(densities: xr.DataArray) -> tuple[Estimate, Estimate]:
    """With Spiegelhalter's penalty, and with half the deviance's variance."""
    table = _table(densities)
    deviance = -2 * table.mean(0)
    excess = deviance + 2 * densities[AT_MEAN].values
    faults = ("p_D is negative, so the posterior mean is a poor estimate",) * bool(excess.sum() < 0)
    half = 2 * float(table.sum(1).var(ddof=min(1, len(table) - 1)))
    return (
        estimates.pointwise(deviance, excess, excess.sum(), len(table), faults),
        Estimate(float(deviance.sum()), half, half, deviance.size, len(table), None),
    )


def _table(densities: xr.DataArray) -> np.ndarray:
    return densities.values.reshape(-1, densities.shape[-1])


def _lppd(table: np.ndarray) -> np.ndarray:
    return logsumexp(table, axis=0) - math.log(len(table))
