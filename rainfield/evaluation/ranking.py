"""Fits ranked by their predictions of held-out readings, beside the baselines.

Scores come as sums over the readings of *clusters* that are taken to be independent: gauges,
forecast origins, folds or storms. Standard errors treat each cluster as one point.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

LEVEL = 0.95
"""The confidence at which a fit is said to be behind the best, and that of a ratio's interval."""
_LEAST_SHARE = 0.9
"""A baseline that predicts a smaller share of the readings is shown, but cannot be the best."""
_MEANS = {"covered": "coverage_90", "log_score": "log_score", "brier": "brier", "bias": "bias"}
_OF_BASELINES = ["fit", "readings", "crps", "rmse", "bias"]

type Sums = Mapping[str, xr.Dataset]
"""By name: `readings`, `crps`, `squared_error` and any of `_MEANS`, along the same clusters."""


class Standings(NamedTuple):
    """Two tables of the same readings, each best first: the fits by CRPS, the baselines by RMSE."""

    fits: pd.DataFrame
    baselines: pd.DataFrame

    def labelled(self, **columns: Any) -> "Standings":
        """With more columns in both tables."""
        return Standings(self.fits.assign(**columns), self.baselines.assign(**columns))


def standings(fits: Sums, baselines: Sums, by_storm: bool = False) -> Standings:
    """Ratios to a baseline are of pooled scores; or `by_storm`, geometric means over clusters."""
    table = _ranked(fits)
    baselines = {name: sums for name, sums in baselines.items() if sums["readings"].sum()}
    rows = [_means(name, sums) for name, sums in baselines.items()]
    simple = pd.DataFrame(rows, columns=_OF_BASELINES)
    simple = simple.sort_values("rmse", kind="stable", ignore_index=True)
    rivals = simple["fit"][simple["readings"] >= _LEAST_SHARE * table["readings"].max()]
    against = [
        _against(fits[name], {rival: baselines[rival] for rival in rivals}, by_storm)
        for name in table["fit"]
    ]
    return Standings(table.join(pd.DataFrame(against)), simple)


def across_storms(each: Mapping[str, Standings]) -> Standings:
    """From each storm's standings, which have the same fits. Every storm counts once."""
    fits = pd.concat({storm: one.fits for storm, one in each.items()})
    baselines = pd.concat(
        {
            storm: one.baselines[
                one.baselines["readings"] >= _LEAST_SHARE * one.fits["readings"].max()
            ]
            for storm, one in each.items()
        }
    )
    found = standings(_by_storm(fits, len(each)), _by_storm(baselines, len(each)), by_storm=True)
    for table, rows in zip(found, (fits, baselines), strict=True):
        table["readings"] = table["fit"].map(rows.groupby("fit")["readings"].sum())
    found.fits["wins"] = found.fits["fit"].map((fits["rank"] == 1).groupby(fits["fit"]).sum())
    return found.labelled(storms=len(each))


def _by_storm(rows: pd.DataFrame, storms: int) -> Sums:
    """Of the names that have a row for each storm, with its means as the sums of one reading."""
    columns = {"crps": "crps"} | {k: v for k, v in _MEANS.items() if v in rows}
    found = {}
    for name, own in rows.groupby("fit", sort=False):
        sums = {key: own[column] for key, column in columns.items()}
        sums |= {"squared_error": own["rmse"] ** 2, "readings": pd.Series(1, own.index)}
        if len(own) == storms:
            found[str(name)] = xr.Dataset({k: ("storm", v.to_numpy()) for k, v in sums.items()})
    return found


def _means(name: str, sums: xr.Dataset) -> dict[str, Any]:
    count = int(sums["readings"].sum())
    means = {str(key): float(value.sum()) / count for key, value in sums.data_vars.items()}
    row = {"fit": name, "crps": means["crps"], "readings": count}
    row["rmse"] = means["squared_error"] ** 0.5
    return row | {column: means[key] for key, column in _MEANS.items() if key in means}


def _ranked(sums: Sums) -> pd.DataFrame:
    table = pd.DataFrame([_means(name, one) for name, one in sums.items()])
    table = table.sort_values("crps", kind="stable", ignore_index=True)
    table.insert(1, "rank", table.index + 1)
    for score in (score for score in ("crps", "log_score") if score in table):
        best = sums[table["fit"][table[score].idxmin()]]
        counts = best["readings"].values
        each = [sums[name][score].values for name in table["fit"]]
        gap = table[score] - table[score].min()
        error = np.array([clustered_error(one - best[score].values, counts) for one in each])
        table[f"{score}_se"] = [clustered_error(one, counts) for one in each]
        table[f"{score}_difference"] = gap
        table[f"{score}_difference_se"] = error
        table[f"{score}_behind"] = behind(gap, error, counts.size)
    return table


def _against(fit: xr.Dataset, baselines: Sums, by_storm: bool) -> dict[str, Any]:
    """A fit's RMSE and CRPS, each over that of the baseline that is best by it."""
    if not baselines:
        ratios = ("rmse_ratio", "rmse_ratio_low", "rmse_ratio_high", "crps_ratio")
        return {"baseline": ""} | dict.fromkeys(ratios, np.nan) | {"beats_baselines": False}
    squares, crps = (
        {name: _log_ratio(fit, one, score, by_storm) for name, one in baselines.items()}
        for score in ("squared_error", "crps")
    )
    best = max(squares, key=lambda name: squares[name][0])
    centre, reach = np.divide(squares[best], 2)  # from mean squares to their roots
    worst_crps = max(ratio for ratio, _ in crps.values())
    with np.errstate(over="ignore"):
        return {
            "baseline": best,
            "rmse_ratio": np.exp(centre),
            "rmse_ratio_low": np.exp(centre - reach),
            "rmse_ratio_high": np.exp(centre + reach),
            "crps_ratio": np.exp(worst_crps),
            "beats_baselines": bool(centre < 0 and worst_crps < 0),
        }


def _log_ratio(
    fit: xr.Dataset, baseline: xr.Dataset, score: str, by_storm: bool
) -> tuple[float, float]:
    """The logarithm of a ratio of mean scores, and half the width of its interval."""
    ours = fit[score].values / float(fit["readings"].sum())
    theirs = baseline[score].values / float(baseline["readings"].sum())
    if not theirs.any():  # nothing beats a baseline that makes no error
        return np.inf if ours.any() else 0.0, np.nan
    ours = np.maximum(ours, np.finfo(float).tiny)
    if by_storm:
        terms = np.log(ours[theirs > 0] / theirs[theirs > 0])
        centre = terms.mean()
    else:
        terms = ours / ours.mean() - theirs / theirs.mean()  # the delta method
        centre = np.log(ours.sum() / theirs.sum())
    return float(centre), _reach(terms.size) * clustered_error(terms, np.ones(terms.size))


def behind(gap: Any, error: Any, clusters: int) -> Any:
    """Whether a paired t-test finds a gap to the best, with this standard error, significant."""
    return gap > _reach(clusters) * error


def _reach(clusters: int) -> float:
    """The standard errors that a paired t-test at the `LEVEL` allows."""
    return float(stats.t.ppf((1 + LEVEL) / 2, clusters - 1))


def clustered_error(totals: np.ndarray, counts: np.ndarray) -> float:
    """The standard error of a mean over readings, from their totals in independent clusters."""
    if totals.size < 2:
        return np.nan
    residuals = totals - counts * totals.sum() / counts.sum()
    return float(np.sqrt(totals.size * residuals.var(ddof=1)) / counts.sum())
