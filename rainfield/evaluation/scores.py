"""The scores of ensemble predictions: first of single readings, and then as sums over many.

A forecast is (member, ...), in mm/h; one member makes it deterministic. Its `weights`, if it has
any, are one for each member and add up to one. Sums let folds add up without their ensembles, and
leave out whatever is missing in the observations or in the forecast.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter
from scipy.special import expit

from rainfield.inference.intervals import DRY

COVERAGES = (50, 90, 95)
"""The levels, in per cent, of the central intervals that a validation scores."""
TERMS = (
    "CRPS is the continuous ranked probability score, the mean absolute error of a probabilistic "
    "prediction. RMSE is the root mean square error."
)
WINDOWS = (1, 5, 11, 21)
"""The sides, in cells, of the neighbourhoods of the fractions skill score."""
BINS = 10
"""Of a rank histogram, and of a reliability diagram."""
BROAD_SHARE = 1e-3
"""The share of a broad distribution in every prediction, which keeps its log score finite."""
PSIS_DRAWS = 25
"""With fewer draws, Pareto-smoothed importance sampling has no tail to fit."""
_LEVELS = 100
"""The steps of probability along a ROC curve."""
_TIE = 1e-6
"""Values so close, relative to their size, are equal: files hold them in single precision."""

type Tally = dict[str, Any]
"""Sums by name."""


def crps(
    observed: np.ndarray, members: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The fair CRPS, which does not favour large ensembles. Of one member, its absolute error."""
    if len(members) == 1 or not observed.size:
        return np.abs(members[0] - observed)
    # E|X − y| − E|X − X'| / 2, over pairs of different members. In their order, no table of all
    # pairs is needed. scoringrules has no such form for uneven weights, and takes 5 s to import.
    if weights is None:
        weights = np.full(len(members), 1 / len(members))
        ranked = np.sort(members, axis=0).astype(float)
        shares = weights.reshape(-1, *[1] * (members.ndim - 1))
    else:
        order = np.argsort(members, axis=0)
        ranked = np.take_along_axis(members, order, 0).astype(float)
        shares = weights[order]
    half_spread = (ranked * (shares * (2 * shares.cumsum(0) - shares - 1))).sum(0)
    different = max(1 - weights @ weights, 1e-12)  # one member may have all the weight
    return np.tensordot(weights, np.abs(members - observed), 1) - half_spread / different


def brier(observed: np.ndarray, members: np.ndarray, threshold: float) -> np.ndarray:
    """The squared error of the members' probability of rain above the threshold."""
    return (_above(members, threshold).mean(0) - _above(observed, threshold)) ** 2


def rmse(errors: np.ndarray) -> float:
    """The root mean square of the errors that are not missing; NaN if all are."""
    known = errors[~np.isnan(errors)].astype(float)
    return math.sqrt(np.mean(known**2)) if known.size else math.nan


def log_probability(
    lower: np.ndarray, upper: np.ndarray, members: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """log P(lower < reading <= upper), for intervals that are narrow beside the ensemble's gaps.

    Each wet member is spread by a logistic kernel in log rate, of Silverman's bandwidth.
    """
    wet = weights[:, None] * (members > 0)
    logs = np.log(np.where(members > 0, members, 1), dtype=float)
    mass = wet.sum(0)
    shares = wet / np.where(mass > 0, mass, 1)
    sd = np.sqrt((shares * (logs - (shares * logs).sum(0)) ** 2).sum(0))
    # 0.9 sd n^(-1/5), for the effective number n of members. A logistic of scale 1 has sd π/√3.
    width = np.maximum(0.9 * sd * (shares**2).sum(0) ** 0.2 * np.sqrt(3) / np.pi, 1e-3)
    with np.errstate(divide="ignore"):
        ends = np.log(np.maximum([lower, upper], 0))
    low, high = ((wet * expit((end - logs) / width)).sum(0) for end in ends)
    dry = lower < 0
    ours = high - low + dry * (1 - mass)
    # Dry half the time, and otherwise log-logistic about 1 mm/h.
    broad = (expit(ends[1]) - expit(ends[0]) + dry) / 2
    return np.log((1 - BROAD_SHARE) * ours.clip(0) + BROAD_SHARE * broad)


class Ranks(NamedTuple):
    """Where each reading stands among its members, from 0 to 1: anywhere from `low` to `high`.

    A reading above b of M members, and tied with t, spans b / (M + 1) to (b + t + 1) / (M + 1). If
    it is one more draw like the members, a random point of that span is uniform from 0 to 1: this
    is the randomised probability integral transform. Averaging over the span needs no such point.
    """

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        members: np.ndarray,
        weights: np.ndarray | None = None,
        dry: float = DRY,
    ) -> "Ranks":
        """A reading ties with the members that equal it. All values up to `dry` are equal."""
        wet = _above(observed, dry)
        slack = _TIE * observed.astype(float)
        members = np.where(_above(members, dry), members, 0)
        lower = np.where(wet, observed - slack, -np.inf)
        return cls.between(lower, np.where(wet, observed + slack, 0), members, weights)

    @classmethod
    def between(
        cls,
        lower: np.ndarray,
        upper: np.ndarray,
        members: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> "Ranks":
        """A reading ties with the members above `lower` and up to `upper`."""
        if weights is None:
            weights = np.full(len(members), 1 / len(members))
        # The reading weighs as one of the effective number of members, which is 1 / Σ w².
        own = weights @ weights
        below = np.einsum("m,m...->...", weights, members <= lower)
        up_to = np.einsum("m,m...->...", weights, members <= upper)
        return cls(below / (1 + own), (up_to + own) / (1 + own))

    def covered(self, level: float = 0.9) -> np.ndarray:
        """The share of each reading that the central interval of this level holds."""
        return self._share_below((1 + level) / 2) - self._share_below((1 - level) / 2)

    def counts(self) -> np.ndarray:
        """The rank histogram: how many readings lie in each of `BINS` equal bins."""
        return np.diff([self._share_below(edge).sum() for edge in np.linspace(0, 1, BINS + 1)])

    def _share_below(self, rank: float) -> np.ndarray:
        return np.clip((rank - self.low) / (self.high - self.low), 0, 1)


def pareto_limit(draws: int) -> float:
    """The largest Pareto k at which so many draws give a reliable estimate, as in ArviZ."""
    # The formula falls below zero for a few draws, and would then reject even equal weights.
    return min(0.7, 1 - 1 / math.log10(max(draws, PSIS_DRAWS)))


def scorable(observed: np.ndarray, *forecasts: np.ndarray) -> np.ndarray:
    """Where there is a reading and every member of every forecast has a value."""
    return np.isfinite(observed) & np.all([np.isfinite(f).all(0) for f in forecasts], axis=0)


def tally(observed: np.ndarray, forecast: np.ndarray, thresholds: Sequence[float]) -> Tally:
    """The sums behind every score of single readings."""
    valid = scorable(observed, forecast)
    seen = observed[valid].astype(float)
    members = forecast[:, valid].astype(float)
    error = members.mean(0) - seen
    sums = {
        "readings": seen.size,
        "crps": crps(seen, members).sum(),
        "mse": (error**2).sum(),
        "mae": np.abs(np.median(members, axis=0) - seen).sum() if seen.size else 0.0,
        "bias": error.sum(),
    }
    if len(members) > 1 and seen.size:
        ranks = Ranks.of(seen, members)
        sums["covered"] = np.array([ranks.covered(level / 100).sum() for level in COVERAGES])
        sums["ranks"] = ranks.counts()
    events = [_events(seen, members, threshold) for threshold in thresholds]
    return sums | {name: np.array([event[name] for event in events]) for name in events[0]}


def fractions_tally(
    observed: np.ndarray, forecast: np.ndarray, thresholds: Sequence[float]
) -> Tally:
    """The sums behind the FSS (Roberts and Lean, 2008) of one scan's forecast probabilities."""
    valid = scorable(observed, forecast)
    sums = np.zeros((2, len(thresholds), len(WINDOWS)))
    for j, window in enumerate(WINDOWS):
        cover = uniform_filter(valid.astype(float), window, mode="constant")[valid]
        for i, limit in enumerate(thresholds):
            seen, said = (
                uniform_filter(np.where(valid, field, 0.0), window, mode="constant")[valid] / cover
                for field in (_above(observed, limit), _above(forecast, limit).mean(0))
            )
            sums[:, i, j] = ((said - seen) ** 2).sum(), (said**2 + seen**2).sum()
    return {"fraction_error": sums[0], "fraction_reference": sums[1]}


def mahalanobis_tally(observed: np.ndarray, forecast: np.ndarray) -> Tally:
    """D² of Sahu and Mardia (2005) for (time, site), and its degrees of freedom.

    The draws' covariance can be inverted for at most half as many readings as there are draws, so
    longer series are cut into blocks of consecutive scans. Each block's D² is corrected for the
    bias of an estimated inverse, so that it averages its degrees of freedom if the predictions are
    normal and right. Readings with no predictive spread are left out.
    """
    valid = scorable(observed, forecast) & (np.ptp(forecast, axis=0) > 0)
    seen = observed[valid].astype(float)
    members = forecast[:, valid].astype(float)
    count = len(members)
    total = 0.0
    degrees = 0
    if count < 6 or not seen.size:
        return {"d2": total, "d2_degrees": degrees}
    mean = members.mean(0)
    sd = members.std(0, ddof=1)
    for block in np.array_split(np.arange(seen.size), math.ceil(seen.size / (count // 2))):
        scaled = (members[:, block] - mean[block]) / sd[block]
        variances, axes = np.linalg.eigh(scaled.T @ scaled / (count - 1))
        spanned = variances > 1e-9 * variances[-1]
        errors = ((seen - mean) / sd)[block] @ axes[:, spanned]
        rank = int(spanned.sum())
        unbiased = (count - rank - 2) / (count - 1) * count / (count + 1)
        total += unbiased * (errors**2 / variances[spanned]).sum()
        degrees += rank
    return {"d2": total, "d2_degrees": degrees}


def add(total: Tally, more: Mapping[str, Any]) -> None:
    """Add the sums of `more` to `total`."""
    for name, value in more.items():
        total[name] = total.get(name, 0) + np.asarray(value, float)


def summary(sums: Tally) -> dict[str, float]:
    """The scores that are one number each."""
    count = int(sums["readings"])
    means = {name: float(sums[name] / count) for name in ("crps", "mse", "mae", "bias")}
    scores = {"readings": count, "crps": means["crps"], "rmse": math.sqrt(means["mse"])} | means
    covered = sums.get("covered", np.full(len(COVERAGES), np.nan)) / count
    scores |= {f"coverage_{k}": float(c) for k, c in zip(COVERAGES, covered, strict=True)}
    paired = sums.get("paired_crps", (np.nan, np.nan))
    scores["crps_ratio"] = float(_ratio(paired[0], paired[1]))
    degrees = sums.get("d2_degrees", 0) or np.nan
    return scores | {"d2": float(sums["d2"]) if degrees > 0 else np.nan, "d2_degrees": degrees}


def details(sums: Tally, thresholds: Sequence[float]) -> xr.Dataset:
    """The scores that are curves, or depend on a threshold. They are NaN where undefined."""
    cases, events, chances = (sums[name] for name in ("cases", "events", "chances"))
    # Warn whenever the probability reaches a level; at the last level, never.
    hits, alarms = (
        np.pad(np.cumsum(counts[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        for counts in (events, cases - events)
    )
    hit_rate = _ratio(hits, hits[:, :1])
    alarm_rate = _ratio(alarms, alarms[:, :1])
    starts = np.arange(0, _LEVELS, _LEVELS // BINS)
    cases, events, chances = (np.add.reduceat(a, starts, axis=1) for a in (cases, events, chances))
    curve = ("threshold", "level")
    binned = ("threshold", "bin")
    found = xr.Dataset(
        {
            "brier": ("threshold", sums["brier"] / sums["readings"]),
            "roc_area": ("threshold", -np.trapezoid(hit_rate, alarm_rate, axis=1)),
            "hit_rate": (curve, hit_rate),
            "false_alarm_rate": (curve, alarm_rate),
            "forecast_probability": (binned, _ratio(chances, cases)),
            "observed_frequency": (binned, _ratio(events, cases)),
            "cases": (binned, cases),
            "rank_histogram": (
                "rank",
                sums.get("ranks", np.full(BINS, np.nan)) / sums["readings"],
            ),
        },
        {"threshold": list(thresholds), "level": np.arange(_LEVELS + 2) / _LEVELS},
    )
    if "fraction_error" in sums:
        skill = 1 - _ratio(sums["fraction_error"], sums["fraction_reference"])
        found = found.assign(fss=(("threshold", "window"), skill), window=list(WINDOWS))
    if "lead_crps" in sums:
        by_lead = _ratio(sums["lead_crps"], sums["lead_readings"])
        found = found.assign(crps_by_lead=("lead", by_lead), lead=np.arange(by_lead.size) + 1)
    return found


def _events(seen: np.ndarray, members: np.ndarray, threshold: float) -> Tally:
    """The Brier score, and the counts by forecast probability behind reliability and the ROC."""
    happened = _above(seen, threshold)
    chance = _above(members, threshold).mean(0)
    level = np.floor(chance * _LEVELS + 1e-9).astype(int)
    return {
        "brier": brier(seen, members, threshold).sum(),
        "cases": np.bincount(level, minlength=_LEVELS + 1),
        "events": np.bincount(level, happened, _LEVELS + 1),
        "chances": np.bincount(level, chance, _LEVELS + 1),
    }


def _above(rates: np.ndarray, limit: float) -> np.ndarray:
    """Compared in single precision, where 0.1 in a file equals a threshold of 0.1."""
    with np.errstate(over="ignore"):
        return rates.astype(np.float32) > np.float32(limit)


def _ratio(top: Any, bottom: Any) -> np.ndarray:
    return top / np.where(bottom > 1e-12, bottom, np.nan)
