"""The formulas of the criteria, each as a loss: lower is better.

DIC: Spiegelhalter, Best, Carlin and van der Linde (2002), and Gelman et al. (2004) for the variance
form. WAIC: Watanabe (2010). PSIS-LOO: Vehtari, Gelman and Gabry (2017). PMCC: Gelfand and Ghosh
(1998), as in Sahu et al. (2005).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from rainfield.data.resolution import hours
from rainfield.errors import RainfieldError
from rainfield.evaluation.criteria.records import Scored, moments
from rainfield.evaluation.scores import PSIS_DRAWS, pareto_limit
from rainfield.numerics.ties import untied

WAIC_VARIANCE = 0.4
"""Above this variance of a reading's log-likelihood, WAIC's approximation fails."""
DRY_DEPTH = 0.02
"""The mm that Sahu et al. (2005) put in place of a zero before they take logarithms."""
_FEW_DRAWS = 100
"""A criterion from fewer draws is marked as unreliable."""
_ESS_DRAWS = 8
"""Shorter chains are taken to be independent draws."""
_EVEN_WEIGHTS = 0.1
"""Log-weights within this range cannot be unstable, whatever the shape of their tail."""


@dataclass(frozen=True)
class Estimate:
    """One criterion of one fit. Its value is `misfit` plus `penalty`."""

    misfit: float
    penalty: float
    parameters: float
    """The effective number of parameters."""
    readings: int
    draws: int
    pointwise: np.ndarray | None
    """Each reading's part of the value, if it is such a sum."""
    faults: tuple[str, ...] = ()
    monte_carlo_error: float = math.nan
    pareto_k: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def value(self) -> float:
        """The criterion."""
        return self.misfit + self.penalty

    @property
    def warning(self) -> str:
        """Why the value should not be trusted; empty if nothing says so."""
        few = [f"it rests on only {self.draws} draws"] * (self.draws < _FEW_DRAWS)
        return "; ".join([*self.faults, *few])

    def error(self, less: "Estimate | None" = None) -> float:
        """The standard error of the value, or of its difference from another fit's."""
        if less is self:
            return 0.0
        if self.pointwise is None:
            return math.hypot(self.monte_carlo_error, less.monte_carlo_error if less else 0)
        terms = self.pointwise - (0 if less is None or less.pointwise is None else less.pointwise)
        return math.sqrt(terms.size * terms.var(dtype=float))


def together(parts: Sequence[Estimate]) -> Estimate:
    """The sum of several instruments' pointwise estimates."""
    return Estimate(
        misfit=sum(part.misfit for part in parts),
        penalty=sum(part.penalty for part in parts),
        parameters=sum(part.parameters for part in parts),
        readings=sum(part.readings for part in parts),
        draws=min(part.draws for part in parts),
        pointwise=np.concatenate([p.pointwise for p in parts if p.pointwise is not None]),
        faults=tuple(fault for part in parts for fault in part.faults),
        pareto_k=np.concatenate([part.pareto_k for part in parts]),
    )


def waic_of(one: Scored, shared: bool = False) -> Estimate:
    """-2 (lppd - p), where p adds up the variances of the readings' log-likelihoods.

    On the shared intervals, p adds up the covariances of an interval's log-probability with the
    log-likelihood that was fitted: the same first-order effect of leaving a reading out.
    """
    lppd, excess, draws = _waic_terms(one, shared)
    wide = int((one.sums("logp_variance") > WAIC_VARIANCE).sum())
    fault = f"{wide} of {lppd.size} {one.instrument} readings have a variance above {WAIC_VARIANCE}"
    return pointwise(-2 * lppd, 2 * excess, excess.sum(), draws, faults=(fault,) * bool(wide))


def loo_of(one: Scored, shared: bool = False) -> Estimate:
    """PSIS-LOO. The weights undo the likelihood that was fitted, whichever one is scored.

    Where the tables hold only a sample of the readings, the sample's differences from WAIC correct
    the WAIC of them all (Magnusson et al., 2020).
    """
    lppd, excess, draws = _waic_terms(one, shared)
    elpd, pareto_k = _smoothed_loo(one, shared)
    gap = lppd[one.sample] - elpd - excess[one.sample]
    # Spread out so, the terms have the right sum, and their variance includes the sampling's.
    excess += gap.mean()
    excess[one.sample] += (gap - gap.mean()) * lppd.size / gap.size
    limit = pareto_limit(draws)
    bad = int((pareto_k > limit).sum())
    fault = f"{bad} of {gap.size} {one.instrument} readings have Pareto k above {limit:.2f}"
    faults = (fault,) * bool(bad)
    return pointwise(-2 * lppd, 2 * excess, excess.sum(), draws, faults=faults, pareto_k=pareto_k)


def _smoothed_loo(one: Scored, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The leave-one-out log predictive density and Pareto k of each reading in the tables."""
    target = one.record["interval_log_likelihood" if shared else "log_likelihood"]
    draws = one.draws("replicate" if shared else "draw")
    if draws < PSIS_DRAWS:
        raise RainfieldError(
            f"LOO needs {PSIS_DRAWS} draws of the {one.instrument}'s likelihood, and the fit has "
            f"{draws}. Fit again with more --draws."
        )
    if draws not in one.smoothed:
        fitted = one.record["log_likelihood"].sel(draw=target[target.dims[1]].values)
        one.smoothed[draws] = log_weights(fitted.values)
    weights, pareto_k = one.smoothed[draws]
    return logsumexp(weights + target.values.reshape(draws, -1).T, axis=1), pareto_k


def log_weights(fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log-weights (reading, draw) and Pareto k, from (chain, draw, reading)."""
    draws = fitted.shape[0] * fitted.shape[1]
    uneven = np.ptp(fitted, axis=(0, 1)) > _EVEN_WEIGHTS
    weights = -fitted.reshape(draws, -1).T
    pareto_k = np.zeros(uneven.size)
    if uneven.any():
        columns = untied(fitted[..., uneven])
        some = columns[..., :: -(-columns.shape[-1] // 50)]
        efficiency = min(1.0, _ess(np.exp(some - some.max((0, 1)))) / draws)
        with np.errstate(all="ignore"):
            weights[uneven], pareto_k[uneven] = array_stats.psislw(
                columns.reshape(draws, -1).T, r_eff=efficiency, axis=-1
            )
    return weights - logsumexp(weights, axis=1, keepdims=True), pareto_k


def dic_of(one: Scored) -> Estimate:
    """The mean deviance plus p_D, which is its excess over the deviance at the posterior mean."""
    deviance = -2 * one.sums("logp_mean")
    excess = deviance + 2 * one.sums("logp_at_mean")
    fault = f"p_D of the {one.instrument} is negative, so the posterior mean is a poor estimate"
    faults = (fault,) * bool(excess.sum() < -1e-3)
    return pointwise(deviance, excess, excess.sum(), one.draws(), faults=faults)


def dic_variance_of(*instruments: Scored) -> Estimate:
    """The mean deviance plus half its variance. That variance is no sum over readings."""
    totals = [one.record["total"] for one in instruments]
    mean = -2 * sum(float(total.mean()) for total in totals)
    deviance = -2 * sum(totals[1:], totals[0]).values  # on the draws that all have
    half = deviance.var(ddof=min(1, deviance.size - 1)) / 2
    terms = deviance + (deviance - deviance.mean()) ** 2 / 2
    error = terms.std() / math.sqrt(_ess(terms[..., None]))
    readings = sum(one.index.size for one in instruments)
    return Estimate(mean, half, half, readings, deviance.size, None, monte_carlo_error=error)


def pmcc_of(one: Scored) -> Estimate:
    """The replicates' variances plus the squared errors of their means, of log(1 + mm/h)."""
    mean, spread = one.replicate_moments()
    misfit = (np.log1p(one.observed) - mean) ** 2
    return pointwise(misfit, spread, math.nan, one.draws("replicate"))


def log_depth_pmcc_of(gauges: Scored) -> Estimate:
    """PMCC of the log depth in mm, as in (9) of Sahu et al. (2005). Tables hold every gauge."""

    def log_depth(rate: np.ndarray) -> np.ndarray:
        return np.log(np.where(rate > 0, rate * hours(gauges.storm), DRY_DEPTH))

    mean, spread = moments(log_depth(gauges.replicates))
    misfit = (log_depth(gauges.observed) - mean) ** 2
    return pointwise(misfit, spread, math.nan, gauges.draws("replicate"))


def _waic_terms(one: Scored, shared: bool) -> tuple[np.ndarray, np.ndarray, int]:
    if shared:
        return one.sums("interval_lppd"), one.sums("interval_covariance"), one.draws("replicate")
    return one.sums("lppd"), one.sums("logp_variance"), one.draws()


def pointwise(
    misfit: np.ndarray,
    penalty: np.ndarray,
    parameters: float,
    draws: int,
    faults: tuple[str, ...] = (),
    pareto_k: np.ndarray | None = None,
) -> Estimate:
    """A criterion that is a sum over readings."""
    return Estimate(
        misfit=float(misfit.sum()),
        penalty=float(penalty.sum()),
        parameters=float(parameters),
        readings=misfit.size,
        draws=draws,
        pointwise=(misfit + penalty).astype(np.float32),
        faults=faults,
        pareto_k=np.empty(0) if pareto_k is None else pareto_k,
    )


def _ess(values: np.ndarray) -> float:
    """The median effective size of the columns of (chain, draw, column)."""
    moving = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if values.shape[1] < _ESS_DRAWS or not moving.size:
        return values[..., 0].size
    return float(np.median(array_stats.ess(moving, chain_axis=0, draw_axis=1, method="mean")))
