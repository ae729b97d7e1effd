"""Scores of ensemble predictions, kept as sums so that folds add up without their ensembles.

A forecast is (member, ...), in mm/h; one member makes it deterministic. Whatever is missing in the
observations or in the forecast is left out.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scoringrules
import xarray as xr
from scipy.ndimage import uniform_filter

from rainfield.inference.intervals import DRY

COVERAGES = (50, 90, 95)
TERMS = (
    "CRPS is the continuous ranked probability score, the mean absolute error of a probabilistic "
    "prediction. RMSE is the root mean square error."
)
WINDOWS = (1, 5, 11, 21)
"""The sides, in cells, of the neighbourhoods of the fractions skill score."""
_BINS = 10
_LEVELS = 100
# A file's single precision must not put 1.2 outside [1.2, 2.4].
_SLACK = 1e-6

type Tally = dict[str, Any]
"""Sums by name."""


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
        sums |= _calibration(*(np.where(_above(a, DRY), a, 0) for a in (seen, members)))
    events = [_events(_above(seen, t), _above(members, t).mean(0)) for t in thresholds]
    return sums | {name: np.array([event[name] for event in events]) for name in events[0]}


def scorable(observed: np.ndarray, *forecasts: np.ndarray) -> np.ndarray:
    """Where there is a reading and every member of every forecast has a value."""
    return np.isfinite(observed) & np.all([np.isfinite(f).all(0) for f in forecasts], axis=0)


def crps(observed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The fair CRPS, which does not favour large ensembles. Of one member, its absolute error."""
    if len(members) == 1 or not observed.size:
        return np.abs(members[0] - observed)
    # This estimator equals the fair one, without its table of all pairs of members.
    return scoringrules.crps_ensemble(observed, members, 0, estimator="pwm", backend="numpy")


def covered(seen: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which readings lie in their intervals. Whatever is at most `DRY` counts as zero."""
    seen, low, high = (np.where(_above(values, DRY), values, 0) for values in (seen, low, high))
    return (low <= seen * (1 + _SLACK)) & (seen * (1 - _SLACK) <= high)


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
    starts = np.arange(0, _LEVELS, _LEVELS // _BINS)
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
                sums.get("ranks", np.full(_BINS, np.nan)) / sums["readings"],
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


def _calibration(seen: np.ndarray, members: np.ndarray) -> Tally:
    """Counts inside the central intervals, and a rank histogram that shares out ties evenly."""
    tails = (1 - np.array(COVERAGES) / 100) / 2
    # With these quantiles, one more draw like the members is covered as often as it says.
    low, high = np.quantile(members, [tails, 1 - tails], axis=0, method="weibull")
    slack = _SLACK * seen
    below = (members < seen - slack).sum(0)
    tied = (np.abs(members - seen) <= slack).sum(0)
    edges = np.linspace(0, len(members) + 1, _BINS + 1)[:, None]
    return {
        "covered": ((low <= seen + slack) & (seen - slack <= high)).sum(1),
        "ranks": np.diff(np.clip((edges - below) / (tied + 1), 0, 1).sum(1)),
    }


def _events(happened: np.ndarray, chance: np.ndarray) -> Tally:
    level = np.floor(chance * _LEVELS + 1e-9).astype(int)
    return {
        "brier": scoringrules.brier_score(happened.astype(float), chance, backend="numpy").sum(),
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
