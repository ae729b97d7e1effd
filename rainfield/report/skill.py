"""How well a fit predicts readings that it has not seen, beside the raw radar and persistence."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.evaluation import ranking
from rainfield.evaluation.comparison import Comparison
from rainfield.evaluation.holdout.left_out import GaugeLoo, cross_validated
from rainfield.evaluation.holdout.next_scan import forecasts_radar, next_scan_scores, origins_of
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.scores import rmse
from rainfield.modelling.fitted import Fitted
from rainfield.prediction.volume import totals_disagree
from rainfield.report import facts

ORIGINS = 6
_MANY_READINGS = 1000
"""From so many gauge readings on, a draw is costly."""
_FEW_DRAWS = 50
"""A report without refits then uses so few."""


@dataclass
class Skill:
    """Scores in mm/h, and of totals in mm. Each is empty if it could not be had."""

    gauges: dict[str, dict[str, float]] = field(default_factory=dict)
    """At gauges left out in turn, of the "model" and of the "radar", on the same readings."""
    forecasts: dict[str, dict[str, float]] = field(default_factory=dict)
    """Of the next radar scan, by the "model" and by "persistence"."""
    totals: dict[str, float] = field(default_factory=dict)
    """Each gauge's total as predicted without it."""
    volume: tuple[float, float] | None = None
    """The predicted and the caught rain, summed over the readings that were scored."""
    volume_is_off: bool = False
    flattered: list[str] = field(default_factory=list)
    """The gauges whose influence on the parameters could not be taken out."""
    absent: list[str] = field(default_factory=list)


def skill_of(name: str, fit: Fitted, refit: bool, comparison: Comparison | None) -> Skill:
    """What `compare` would find. Scores that a `comparison` already has are taken from it."""
    skill = Skill()
    effort = Effort(0, refit, None)
    storm = fit.storm
    elpd = comparison.elpd if comparison else {}
    ranked = comparison.forecasts.to_dict("records") if comparison else []
    try:
        loo = elpd[name] if name in elpd else cross_validated(_thinned(fit, refit), effort)[0]
        _score_gauges(skill, fit, loo)
    except RainfieldError as error:
        skill.absent.append(f"No gauge was scored. {error}")
    if forecasts_radar(fit) and (origins := origins_of(storm, ORIGINS)):
        try:
            row = next((row for row in ranked if row["fit"] == name), None) or _forecast_row(
                next_scan_scores(fit, origins, effort)
            )
            _score_forecasts(skill, fit, origins, row)
        except RainfieldError as error:
            skill.absent.append(f"No forecast was scored. {error}")
    return skill


def _thinned(fit: Fitted, refit: bool) -> Fitted:
    if refit or fit.storm.gauge.count() < _MANY_READINGS:
        return fit
    thinned = Fitted(fit.tree)
    every = -(-fit.kept.sizes["sample"] // _FEW_DRAWS)
    thinned.kept = fit.kept.thin(sample=every)
    return thinned


def _forecast_row(sums: xr.Dataset) -> Any:
    return ranking.radar_ranking({"": sums}).iloc[0]


def _score_gauges(skill: Skill, fit: Fitted, loo: GaugeLoo) -> None:
    storm = fit.storm
    scores = loo.scores
    gauge = storm.gauge.sel(station=scores["station"]).astype(float)
    radar_error = facts.at_gauges(storm.radar, storm).sel(station=scores["station"]) - gauge
    length = facts.scan_hours(storm)
    predicted = (gauge + scores["bias"]).sum("time", min_count=1) * length
    skill.totals = predicted.to_series().to_dict()
    failed = ~(scores["pareto_k"] <= loo.good_k) & ~scores["refitted"]
    skill.flattered = scores["station"].values[failed.values].tolist()

    both = scores["crps"].notnull() & (radar_error.notnull() | radar_error.isnull().all())
    errors = {"model": scores["bias"], "radar": radar_error}
    for who, error in ((k, v.where(both)) for k, v in errors.items() if v.where(both).count()):
        totals = error.sum("time", min_count=1) * length
        caught = float(gauge.where(both).sum())
        skill.gauges[who] = _of_errors(error.values) | {
            "rmse_totals": rmse(totals.values),
            "volume": 1 + float(error.sum()) / caught if caught else np.nan,
        }
    if skill.gauges:
        means = scores[["crps", "covered"]].where(both).mean()
        skill.gauges["model"] |= {"crps": float(means["crps"]), "coverage": float(means["covered"])}
    if skill.gauges and facts.has_interval(storm):
        estimated, measured = (float(d.where(both).sum()) for d in (gauge + scores["bias"], gauge))
        skill.volume = estimated * length, measured * length
        scored = np.isin(storm.gauge["station"], scores["station"][both.any("time")])
        skill.volume_is_off = totals_disagree(*skill.volume, storm, scored)


def _score_forecasts(skill: Skill, fit: Fitted, origins: list[int], row: Any) -> None:
    radar = fit.storm.radar.values
    ours = {"crps": row["crps"], "rmse": row["rmse"], "coverage": row["coverage_90"]}
    skill.forecasts = {"model": ours}
    if np.isfinite(errors := radar[origins] - radar[np.add(origins, 1)]).any():
        skill.forecasts["persistence"] = _of_errors(errors)


def _of_errors(errors: np.ndarray) -> dict[str, float]:
    """The CRPS of a single value is its absolute error."""
    known = errors[np.isfinite(errors)].astype(float)
    return {"crps": float(np.abs(known).mean()), "rmse": rmse(known)}
