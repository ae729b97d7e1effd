"""The criteria of one fit. Those that add up over readings are objects that `az.compare` takes.

`instrument` is "gauge", "radar" or "both", and by default all that the model explains. Every
criterion conditions on the model's latent field, if it has one. `az.compare` cannot know whether
two fits treat zeros and rounding alike: `compare` checks that, and `intervals=True` ensures it.

`waic`, `loo` and `dic` also take the trace of a state-space model, whose states they integrate out.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDData

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.evaluation.criteria import estimates, one_step
from rainfield.evaluation.criteria.estimates import Estimate, together
from rainfield.evaluation.criteria.records import Scored, scored
from rainfield.evaluation.scores import pareto_limit
from rainfield.inference.likelihood_layout import INSTRUMENTS


@dataclass(kw_only=True, repr=False)
class _Pointwise(ELPDData):
    caution: str
    """Why the value should not be trusted; empty if nothing says so."""

    def _footer(self) -> str:
        return f"\n\nNot to be trusted: {self.caution}." if self.caution else ""


@dataclass(kw_only=True, repr=False)
class Waic(_Pointwise):
    """WAIC on ArviZ's scale, where higher is better: the usual figure is -2 `elpd`."""

    _kind: ClassVar[str] = "waic"


@dataclass(kw_only=True, repr=False)
class Loo(_Pointwise):
    """PSIS-LOO on ArviZ's scale, where higher is better."""

    _kind: ClassVar[str] = "loo"


@dataclass(kw_only=True, repr=False)
class Dic(_Pointwise):
    """DIC in both forms. ArviZ's fields describe Spiegelhalter's: `elpd` is -`dic` / 2."""

    _kind: ClassVar[str] = "dic"
    mean_deviance: float
    dic: float
    p_d: float
    dic_variance: float
    p_variance: float

    def _footer(self) -> str:
        return (
            f"\n\nDIC {self.dic:.1f} with p_D {self.p_d:.1f}; {self.dic_variance:.1f} with half "
            f"the deviance's variance, {self.p_variance:.1f}.{super()._footer()}"
        )


@dataclass(frozen=True)
class Pmcc:
    """The predictive model choice criterion. Lower is better."""

    value: float
    penalty: float
    """The sum of the replicates' variances."""
    misfit: float
    """The sum of the squared errors of the replicates' means."""
    se: float
    readings: int
    draws: int


def waic(fit: xr.DataTree, instrument: str | None = None, *, intervals: bool = False) -> Waic:
    """Compute the widely applicable information criterion (WAIC), conditional on the latent field.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`; or a trace after `MarginalEnKS.compute_log_likelihood`,
        whose criterion has the states integrated out.
    instrument : {"gauge", "radar", "both"}, optional
        Which readings to score; by default all that the model has a likelihood for.
    intervals : bool
        Whether to score the probabilities of intervals that all models share, so that different
        likelihoods can be compared.

    Returns
    -------
    ELPDData
        On ArviZ's scale, where a higher `elpd` is better; the usual figure is `-2 elpd`. Its
        `caution` says why not to trust it, if anything does.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.evaluation.waic(fit, "gauge").elpd_i.size
    66
    """
    if (densities := one_step.densities_of(fit, instrument, intervals)) is not None:
        return Waic(**_for_arviz(one_step.waic_of(densities)))
    parts = [estimates.waic_of(one, intervals) for one in _chosen(fit, instrument, intervals)]
    return Waic(**_for_arviz(together(parts)))


def loo(fit: xr.DataTree, instrument: str | None = None, *, intervals: bool = False) -> Loo:
    """Compute leave-one-reading-out cross-validation, conditional on the latent field.

    It uses ArviZ's Pareto-smoothed importance sampling. A large radar is smoothed on a sample of
    its readings. `elpd` and `se` then estimate those of all readings, `pareto_k` is the sample's,
    and `elpd_i` serves only for sums and their errors.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`; or a trace after `MarginalEnKS.compute_log_likelihood`,
        whose criterion has the states integrated out.
    instrument : {"gauge", "radar", "both"}, optional
        Which readings to score; by default all that the model has a likelihood for.
    intervals : bool
        Whether to score the probabilities of intervals that all models share, so that different
        likelihoods can be compared.

    Returns
    -------
    ELPDData
        On ArviZ's scale, where a higher `elpd` is better; the usual figure is `-2 elpd`. Its
        `caution` says why not to trust it, if anything does.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), draws=200, random_seed=1)
    >>> rf.evaluation.loo(fit).pareto_k.size
    66
    """
    if (densities := one_step.densities_of(fit, instrument, intervals)) is not None:
        estimate = one_step.loo_of(densities)
    else:
        chosen = _chosen(fit, instrument, intervals)
        estimate = together([estimates.loo_of(one, intervals) for one in chosen])
    found = Loo(**_for_arviz(estimate))
    found.good_k = pareto_limit(estimate.draws)
    found.pareto_k = xr.DataArray(estimate.pareto_k, dims="smoothed_reading")
    return found


def dic(fit: xr.DataTree, instrument: str | None = None) -> Dic:
    """Compute the deviance information criterion (DIC), conditional on the latent field.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`; or a trace after `MarginalEnKS.compute_log_likelihood`,
        whose criterion has the states integrated out.
    instrument : {"gauge", "radar", "both"}, optional
        Which readings to score; by default all that the model has a likelihood for.

    Returns
    -------
    Dic
        `dic` with the penalty `p_d` of Spiegelhalter et al. (2002), and `dic_variance` with the
        penalty `p_variance`; lower is better. ArviZ's `elpd` is `-dic / 2`.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.evaluation.dic(fit).n_data_points
    66
    """
    if (densities := one_step.densities_of(fit, instrument, False)) is not None:
        plug_in, variance = one_step.dics_of(densities)
    else:
        chosen = _chosen(fit, instrument, False)
        plug_in = together([estimates.dic_of(one) for one in chosen])
        variance = estimates.dic_variance_of(*chosen)
    return Dic(
        **_for_arviz(plug_in),
        mean_deviance=plug_in.misfit,
        dic=plug_in.value,
        p_d=plug_in.parameters,
        dic_variance=variance.value,
        p_variance=variance.parameters,
    )


def pmcc(fit: xr.DataTree, instrument: str | None = None, *, scale: str = "log1p_rate") -> Pmcc:
    """Compute the predictive model choice criterion (PMCC) of Gelfand and Ghosh (1998).

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    instrument : {"gauge", "radar", "both"}, optional
        Which readings to score; by default all that the model has a likelihood for.
    scale : {"log1p_rate", "log_depth"}
        log(1 + mm/h), or the scale of Sahu et al. (2005): the log of a gauge's depth in mm over one
        scan, with 0.02 mm in place of a zero.

    Returns
    -------
    Pmcc
        Its `value`, lower for a better fit, is the replicates' variances (`penalty`) plus the
        squared errors of their means (`misfit`). `se` is its standard error.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.evaluation.pmcc(fit, scale="log_depth").readings
    66
    """
    checks.choice("scale", scale, "log1p_rate", "log_depth")
    if scale == "log1p_rate":
        found = together([estimates.pmcc_of(one) for one in _chosen(fit, instrument, False)])
    elif instrument in (None, "gauge"):
        found = estimates.log_depth_pmcc_of(*_chosen(fit, "gauge", False))
    else:
        raise RainfieldError(
            f"The scale 'log_depth' is for gauges only, not for {instrument!r}. Leave out "
            "instrument, or scale."
        )
    return Pmcc(
        found.value, found.penalty, found.misfit, found.error(), found.readings, found.draws
    )


def _chosen(fit: xr.DataTree, instrument: str | None, intervals: bool) -> list[Scored]:
    found = scored(fit)
    names = list(found) or list(INSTRUMENTS)
    if instrument is not None:
        checks.choice("instrument", instrument, *INSTRUMENTS, "both")
        names = list(INSTRUMENTS) if instrument == "both" else [instrument]
    for name in names:
        if name not in found:
            other = "Use `rainfield validate STORM --model NAME`"
            remedy = f"Ask for {next(iter(found))!r}" if found else other
            raise RainfieldError(f"This fit has no likelihood for the {name} readings. {remedy}.")
        if checks.flag("intervals", intervals) and (reason := found[name].against_intervals()):
            raise RainfieldError(
                f"This fit cannot be scored on the {name}'s shared intervals: {reason}. Use "
                "`rainfield validate STORM --model NAME`."
            )
    return [found[name] for name in names]


def _for_arviz(estimate: Estimate) -> dict[str, Any]:
    return {
        "elpd": -estimate.value / 2,
        "se": estimate.error() / 2,
        "p": estimate.parameters,
        "n_samples": estimate.draws,
        "n_data_points": estimate.readings,
        "scale": "log",
        "warning": bool(estimate.warning),
        "caution": estimate.warning,
        "good_k": None,
        "elpd_i": xr.DataArray(np.asarray(estimate.pointwise, float) / -2, dims="reading"),
    }
