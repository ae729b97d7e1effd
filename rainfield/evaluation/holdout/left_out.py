"""Leave-one-gauge-out cross-validation of one fit, by importance sampling and a few refits.

For each posterior draw, the model predicts a gauge's whole series from all other readings, with
the latent field integrated out. Weights 1 / p(series | the rest, parameters), Pareto-smoothed
(Vehtari, Gelman and Gabry, 2017), then take out what that gauge taught the parameters.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData
from scipy.special import softmax

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.evaluation.criteria.marginal import Marginal, MarginalSums
from rainfield.evaluation.holdout import pieces, refits
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.scores import PSIS_DRAWS, Ranks, crps, log_probability, pareto_limit
from rainfield.inference.intervals import intervals
from rainfield.inference.pieces.again import AnyFit, decoded
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.jobs.tasks import Failure
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import LeftOut
from rainfield.modelling.lookup import workflow_of
from rainfield.prediction.request import LEAST_DRAWS

_MEMBERS = 2000
"""The predictive draws of each reading."""
_MOST_VALUES = 5e7
"""Of all readings together, which is 200 MB. A long storm gets fewer members."""
_MOST_REFITS = 20
"""More gauges than this are left out in groups."""
_HOPELESS = 2.0
"""Log-weights with this sd leave one effective draw in exp(2²) = 55."""
SCORES = ("crps", "log_score", "squared_error", "bias", "covered")


@dataclass(kw_only=True, repr=False)
class GaugeLoo(ELPDData):
    """Leave-one-gauge-out scores. For ArviZ each gauge is one point, so errors allow for the
    correlation of its readings."""

    _kind: ClassVar[str] = "loo"
    scores: xr.Dataset
    """Of each reading (time, station); and each station's `pareto_k` and whether `refitted`."""
    caution: str
    """Why the scores should not be trusted; empty if nothing says so."""
    notes: list[str] = field(default_factory=list)

    @property
    def crps(self) -> float:
        """The mean over the readings, in mm/h."""
        return float(self.scores["crps"].mean())

    def __repr__(self) -> str:
        refitted = int(self.scores["refitted"].sum())
        gauges = self.n_data_points
        text = f"Leaving out each of {gauges} gauges, {refitted} by refits: CRPS {self.crps:.3f} "
        text += f"mm/h, elpd {self.elpd:.1f} (standard error {self.se:.1f})."
        return text + f"\n\nNot to be trusted: {self.caution}" * bool(self.caution)

    __str__ = __repr__


def loo_gauges(
    fit: xr.DataTree, *, refit: bool = True, cores: int | None = None, random_seed: int = 0
) -> GaugeLoo:
    """Predict each gauge's whole series from the radar and the other gauges, and score that.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    refit : bool
        Whether a gauge whose Pareto k is too high for the number of draws is left out of a new
        chain.
    cores : int, optional
        Processes for the refits; by default all cores.
    random_seed : int
        The seed of the predictions and refits.

    Returns
    -------
    GaugeLoo
        `crps`, the mean continuous ranked probability score in mm/h, and the `scores` of each
        reading. `az.compare` takes it, for any models of one storm.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.evaluation.loo_gauges(fit, refit=False).scores["crps"].shape
    (6, 11)
    """
    effort = Effort(checks.whole("The seed", random_seed), checks.flag("refit", refit), cores)
    return cross_validated(decoded(fit), effort)[0]


def cross_validated(fit: AnyFit, effort: Effort) -> tuple[GaugeLoo, Marginal]:
    """The scores; and the marginal criteria, which come from the same algebra."""
    gauge = fit.storm.gauge
    stations = np.flatnonzero(np.isfinite(gauge.values).any(0))
    if not stations.size:
        raise RainfieldError("The storm has no gauge readings to leave out.")
    if not isinstance(fit, Fitted):
        return _in_pieces(fit, stations, effort), Marginal()
    if added := json.loads(fit.attrs.get("changes", "{}")).get("added"):
        raise RainfieldError(
            f"A fit does not store {some(added)}, which were added to its model, so it cannot be "
            "cross-validated. Register the changed model under a name of its own."
        )
    holdout = workflow_of(fit).holdout
    draws = fit.kept.sizes["sample"]
    members = int(np.clip(_MOST_VALUES / gauge.size, 1, _MEMBERS))
    shortcut = holdout.gauges(fit, -(-members // draws), np.random.default_rng([effort.seed, 1]))
    scorer = _Scorer(fit.storm)
    sums = MarginalSums(fit.storm)
    if shortcut is not None:
        _weigh(shortcut, stations, scorer, sums, may_stop=effort.refit)

    failing = stations[~(scorer.pareto_k[stations] <= pareto_limit(draws))]
    groups = _groups(fit.storm, failing)
    failures = scorer.score_groups(groups, refits.without_gauges(fit, groups, members, effort))
    reasons = " ".join(dict.fromkeys(failures.values()))
    if failures and shortcut is None:
        raise RainfieldError(reasons)
    result = scorer.result(stations, draws)
    if failures:
        names = some(str(name) for name in gauge["station"].values[sorted(failures)])
        result.warning = True
        result.caution = (
            f"importance sampling failed for {names}, so the scores are optimistic "
            f"({reasons[0].lower()}{reasons[1:].rstrip('.')})"
        )
    if scorer.refitted.sum() > len(groups):
        result.notes.append(f"the gauges that needed refits were left out in {len(groups)} groups.")
    return result, replace(sums.result(), deviance=holdout.deviance(fit))


def _in_pieces(fit: PiecedFit, stations: np.ndarray, effort: Effort) -> GaugeLoo:
    """A merge without each group. Among many gauges, one group hardly moves the parameters."""
    groups = _groups(fit.storm, stations)
    are_few = len(groups) == stations.size
    refit = effort.refit and are_few
    scorer = _Scorer(fit.storm)
    found = pieces.without_gauges(fit, groups, refit, effort)
    if failures := scorer.score_groups(groups, found):
        raise RainfieldError(" ".join(dict.fromkeys(failures.values())))
    scorer.refitted[:] = refit
    result = scorer.result(stations, LEAST_DRAWS)
    result.notes.append("its scores are of the rain in a gauge's cell, without any rounding.")
    if not are_few:
        result.notes.append(
            f"the gauges were left out in {len(groups)} groups, and the pieces kept their "
            "parameters."
        )
    elif not refit:
        result.warning = True
        result.caution = "the pieces' parameters have seen the gauges, since refits were turned off"
    return result


def smoothed(log_likelihood: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that leave out the readings of this likelihood, and their Pareto k."""
    draws = log_likelihood.size
    if not np.isfinite(log_likelihood).all():
        return np.full(draws, 1 / draws), np.inf
    if np.ptp(log_likelihood) < np.log(2):  # so even that no tail can matter
        return softmax(-log_likelihood), 0.0
    if draws < PSIS_DRAWS:
        return softmax(-log_likelihood), np.inf
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logs, pareto_k = array_stats.psislw(log_likelihood[None], axis=-1)
    return softmax(logs[0]), float(np.nan_to_num(pareto_k[0], nan=np.inf, posinf=np.inf))


class _Scorer:
    """The scores of a storm's gauges, filled in gauge by gauge."""

    def __init__(self, storm: Storm) -> None:
        self.gauge = storm.gauge
        self.limits = intervals(storm, "gauge")
        self.tables = {name: np.full(self.gauge.shape, np.nan) for name in SCORES}
        self.pareto_k = np.full(self.gauge.shape[1], np.nan)
        self.refitted = np.zeros(self.gauge.shape[1], bool)

    def score(self, station: int, members: np.ndarray, weights: np.ndarray) -> None:
        observed = self.gauge.values[:, station].astype(float)
        seen = np.isfinite(observed) & np.isfinite(members).all(0)
        observed = observed[seen]
        members = members[:, seen]
        at = (seen, station)
        lower, upper = (end[at] for end in self.limits)
        error = weights @ members - observed
        self.tables["crps"][at] = crps(observed, members, weights)
        self.tables["log_score"][at] = -log_probability(lower, upper, members, weights)
        self.tables["squared_error"][at] = error**2
        self.tables["bias"][at] = error
        self.tables["covered"][at] = Ranks.of(observed, members, weights).covered()

    def score_groups(
        self, groups: Mapping[int, GaugesOut], predicted: Mapping[int, np.ndarray | Failure]
    ) -> dict[int, str]:
        """From fits without each group. Returns why each gauge that failed did so."""
        failures = {}
        for number, found in predicted.items():
            for place, station in enumerate(groups[number].stations):
                if isinstance(found, Failure):
                    failures[station] = found.reason
                else:
                    self.score(station, found[..., place], np.full(len(found), 1 / len(found)))
                    self.refitted[station] = True
        return failures

    def result(self, stations: np.ndarray, draws: int) -> GaugeLoo:
        variables = {name: (self.gauge.dims, table) for name, table in self.tables.items()}
        variables |= {"pareto_k": (("station",), self.pareto_k)}
        variables |= {"refitted": (("station",), self.refitted)}
        scores = xr.Dataset(variables, self.gauge.coords).isel(station=stations)
        elpd = -scores["log_score"].sum("time")
        return GaugeLoo(
            elpd=float(elpd.sum()),
            se=float(np.sqrt(elpd.size * elpd.var())),
            p=np.nan,
            n_samples=draws,
            n_data_points=elpd.size,
            scale="log",
            warning=False,
            good_k=pareto_limit(draws),
            elpd_i=elpd,
            pareto_k=scores["pareto_k"].where(~scores["refitted"], 0),
            scores=scores,
            caution="",
        )


def _weigh(
    shortcut: Iterator[LeftOut],
    stations: np.ndarray,
    scorer: _Scorer,
    sums: MarginalSums,
    may_stop: bool,
) -> None:
    """Score by importance sampling. If it `may_stop`, it does when no gauge stands a chance."""
    logs = []
    readings = []
    stopped = False
    for draw in shortcut:
        logs.append(draw.log_likelihood)
        readings.append(draw.readings.astype(np.float32))
        sums.add(draw.marginal)
        is_trial_over = may_stop and len(logs) == PSIS_DRAWS
        stopped = is_trial_over and (np.nan_to_num(logs).std(0)[stations] > _HOPELESS).all()
        if stopped:
            break
    for station in stations:
        weights, scorer.pareto_k[station] = smoothed(np.array([row[station] for row in logs]))
        if stopped:
            scorer.pareto_k[station] = np.inf
        members = np.concatenate([draw[..., station] for draw in readings])
        replicates = len(readings[0])
        scorer.score(station, members, np.repeat(weights, replicates) / replicates)


def _groups(storm: Storm, stations: np.ndarray) -> dict[int, GaugesOut]:
    """One gauge to a refit; or if they are many, dealt from west to east."""
    order = stations[np.argsort(storm.gauge["station_x"].values[stations], kind="stable")]
    count = min(order.size, _MOST_REFITS)
    return {n: GaugesOut("", tuple(order[n::count].tolist())) for n in range(count)}
