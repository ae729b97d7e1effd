"""Scores of the field that `merge` writes, in the cells of gauges that the fit has not seen.

Scans, whole hours counted back from the last scan, and each gauge's total are scored. The model's
replicate gauge and the baselines get the same scores. All are kept as sums, so that folds add up.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.errors import DataWarning, RainfieldError
from rainfield.evaluation.baselines import PERSISTENCE
from rainfield.evaluation.holdout.folds import Case
from rainfield.evaluation.scores import Ranks, Tally, scorable
from rainfield.io.geometry.points import Points
from rainfield.modelling.fitted import Fitted
from rainfield.prediction.periods import periods_of
from rainfield.prediction.request import LEAST_DRAWS, requested
from rainfield.prediction.running import predicted

MERGED = "merged"
WET = 2.0
"""Scans estimated above so many mm/h have a coverage of their own."""
PERCENTILES = tuple(k / 100 for k in range(1, 100))
"""A merge gives quantiles, and these rank a reading as 99 members would. Ties apart, it is covered
just when it lies between the 5 % and 95 % quantiles that the user receives."""
_SPANS = ("scans", "hours", "totals")
_LABELS = {
    "rmse_scans": "RMSE of scans (mm/h)",
    "rmse_hours": "RMSE of hours (mm)",
    "rmse_totals": "RMSE of totals (mm)",
    "volume": "Volume, estimated / caught",
    "coverage_90_wet_scans": f"In 90 %: scans over {WET:g} mm/h",
    "coverage_90_hours": "In 90 %: hours",
    "coverage_90_totals": "In 90 %: totals",
    "wet_scans": f"Scans estimated over {WET:g} mm/h",
    "hours": "Hours",
    "totals": "Totals",
}
_COUNTS = ("wet_scans", "hours", "totals")
COLUMNS = (*_LABELS, *(f"{MERGED}_{name}" for name in _LABELS))
"""What these scores add to a validation's table."""
NOTE = (
    "The merged field is what `merge` writes in a left-out gauge's cell. The replicate gauge, "
    "called model elsewhere, adds a gauge's own error and rounding; the field's intervals have "
    "neither, so they may hold fewer readings. For coverage, depths up to 0.1 mm count as zero."
)


class Estimate(NamedTuple):
    """Rates in mm/h at the left-out gauges."""

    mean: np.ndarray
    """(time, site)"""
    marginal: np.ndarray | None = None
    """Draws of each scan alone, or its `PERCENTILES`, (sample, time, site)."""
    joint: np.ndarray | None = None
    """Draws that are joint in time, (sample, time, site)."""


def tallies(
    storm: Storm, stations: tuple[int, ...], fit: xr.DataTree, case: Case
) -> tuple[dict[str, Tally], list[str]]:
    """The sums of one fold by forecast, and notes on the scores that the model cannot give."""
    fitted = Fitted(fit)
    notes = []
    rows, columns = (index[sorted(stations)] for index in storm.gauge_cells)
    centres = zip(storm.x[columns], storm.y[rows], strict=True)
    points = {f"site {number}": centre for number, centre in enumerate(centres)}
    joint = None
    estimates = {k: Estimate(rain) for k, rain in case.baselines.items() if k != PERSISTENCE}
    try:
        joint = _merged_at(fitted, points, members=LEAST_DRAWS)["point_rain_rate"].values
    except RainfieldError as error:
        notes.append(f"The coverage of hours and totals is not scored. {error}")
    try:
        field = _merged_at(fitted, points, quantiles=PERCENTILES)
        mean = field["point_rain_rate_mean"].values
        estimates[MERGED] = Estimate(mean, field["point_rain_rate_quantile"].values, joint)
    except RainfieldError as error:
        notes.append(f"The merged field is not scored. {error}")
    # A model without joint draws of the field has none of its gauges either.
    replicates = None if joint is None else case.model
    estimates["model"] = Estimate(case.model.mean(0), case.model, replicates)
    return {name: tally(storm, case.observed, e) for name, e in estimates.items()}, notes


def _merged_at(fit: Fitted, points: Points, **asked: Any) -> xr.Dataset:
    """The series that `merge` gives at points."""
    # Its check of the volume is at the gauges that are in the fit, which are not scored here.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return predicted(fit, requested(fit.storm, points=points, grid=False, **asked))


def tally(storm: Storm, observed: np.ndarray, estimate: Estimate) -> Tally:
    """The sums behind the scores of an estimate of `observed` (time, site).

    An hour needs all its scans. A total is over the scans that have a reading and an estimate.
    """
    valid = np.isfinite(observed) & np.isfinite(estimate.mean)
    seen, mean = (np.where(valid, rates, np.nan) for rates in (observed, estimate.mean))
    sums: Tally = {
        "estimated": np.nansum(mean, dtype=float),
        "caught": np.nansum(seen, dtype=float),
    }
    sums |= _errors("scans", seen, mean)
    if estimate.marginal is not None:
        sums |= _coverage("wet_scans", np.where(mean > WET, seen, np.nan), estimate.marginal)
    if "interval_seconds" not in storm.dataset.attrs:
        return sums
    caught = _depths(storm, seen, valid)
    estimated = _depths(storm, mean, valid)
    for name in caught:
        sums |= _errors(name, caught[name], estimated[name])
    if estimate.joint is not None:
        drawn = [_depths(storm, rates, valid) for rates in estimate.joint]
        for name in caught:
            sums |= _coverage(name, caught[name], np.array([d[name] for d in drawn]))
    return sums


def with_merged_scores(table: pd.DataFrame, totals: Mapping[str, Tally]) -> pd.DataFrame:
    """A validation's scores with these too. The merged field's stand in the model's row."""
    rows = {name: summary(sums) for name, sums in totals.items()}
    rows["model"] |= {f"{MERGED}_{key}": value for key, value in rows.pop(MERGED, {}).items()}
    found = [rows.get(forecast, {}) for _, forecast in table.index]
    return table.join(pd.DataFrame(found, table.index, list(COLUMNS), dtype=float))


def side_by_side(table: pd.DataFrame) -> str:
    """The gauges' rows of such a table as text: merged field, replicate gauge and radar."""
    columns = {
        "merged field": table.loc["model", [f"{MERGED}_{key}" for key in _LABELS]].to_numpy(),
        "replicate gauge": table.loc["model", list(_LABELS)].to_numpy(),
        "radar": table.reindex(["radar"])[list(_LABELS)].to_numpy()[0],
    }
    text = {
        name: [
            "-" if math.isnan(value) else f"{value:.{0 if key in _COUNTS else 3}f}"
            for key, value in zip(_LABELS, values, strict=True)
        ]
        for name, values in columns.items()
    }
    frame = pd.DataFrame(text, list(_LABELS.values()))
    return frame.rename_axis(columns="At the left-out gauges").to_string()


def _depths(storm: Storm, rates: np.ndarray, valid: np.ndarray) -> dict[str, np.ndarray]:
    total = np.where(valid, rates, 0).sum(0, dtype=float) * hours(storm)
    depths = {"totals": np.where(valid.any(0), total, np.nan)}
    if not pd.Timedelta(hours=1) % storm.interval:
        periods = periods_of("1h", storm.time, storm.interval)
        depths["hours"] = periods.depths(rates)[periods.whole]
    return depths


def _errors(name: str, seen: np.ndarray, mean: np.ndarray) -> Tally:
    errors = (mean.astype(float) - seen)[np.isfinite(seen)]
    return {name: errors.size, f"{name}_squares": (errors**2).sum()}


def _coverage(name: str, seen: np.ndarray, members: np.ndarray) -> Tally:
    known = scorable(seen, members)
    inside = Ranks.of(seen[known], members[:, known]).covered()
    return {f"{name}_judged": inside.size, f"{name}_covered": inside.sum()}


def summary(sums: Tally) -> dict[str, float]:
    """The scores, from the sums of `tally`."""

    def ratio(top: str, bottom: str) -> float:
        return float(sums[top] / sums[bottom]) if sums.get(bottom, 0) else math.nan

    found = {f"rmse_{name}": math.sqrt(ratio(f"{name}_squares", name)) for name in _SPANS}
    found |= {f"coverage_90_{name}": ratio(f"{name}_covered", f"{name}_judged") for name in _COUNTS}
    found |= {name: float(sums.get(name, 0)) for name in ("hours", "totals")}
    wet = float(sums.get("wet_scans_judged", math.nan))
    return found | {"volume": ratio("estimated", "caught"), "wet_scans": wet}
