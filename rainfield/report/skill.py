"""How well a fit predicts readings that it has not seen, beside the baselines."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.evaluation.assessing import Assessed
from rainfield.evaluation.holdout.left_out import GaugeLoo
from rainfield.evaluation.one_storm import OneStorm
from rainfield.evaluation.scores import rmse
from rainfield.evaluation.tables import lead_cells
from rainfield.modelling.fitted import is_in_pieces
from rainfield.prediction.volume import totals_disagree
from rainfield.report import facts

_MANY_READINGS = 1000
"""From so many gauge readings on, a draw is costly."""
_FEW_DRAWS = 50
"""A report on one fit without refits then uses so few."""


@dataclass
class Skill:
    """Scores in mm/h, and of totals in mm. Each is empty if it could not be had."""

    gauges: dict[str, dict[str, float]] = field(default_factory=dict)
    """At gauges left out in turn, of the "model" and of each baseline."""
    standing: dict[Any, Any] = field(default_factory=dict)
    """The model's row of `compare`'s ranking at those gauges."""
    leads: list[dict[Any, Any]] = field(default_factory=list)
    """Its rows for the radar's forecasts, the shortest lead first."""
    lead_table: pd.DataFrame | None = None
    totals: dict[str, float] = field(default_factory=dict)
    """Each gauge's total as predicted without it."""
    volume: tuple[float, float] | None = None
    """The predicted and the caught rain, summed over the readings that were scored."""
    volume_is_off: bool = False
    flattered: list[str] = field(default_factory=list)
    """The gauges whose influence on the parameters could not be taken out."""
    absent: list[str] = field(default_factory=list)


def thinned(fit: xr.DataTree) -> xr.DataTree:
    """With few kept draws, if each is costly."""
    gauge = fit["storm"].get("gauge")
    if is_in_pieces(fit) or gauge is None or gauge.count() < _MANY_READINGS:
        return fit
    kept = fit["kept"].to_dataset()
    fit = fit.copy()
    fit["kept"] = kept.thin(sample=-(-kept.sizes["sample"] // _FEW_DRAWS))
    return fit


def skill_of(scored: Assessed, storm: Storm) -> Skill:
    """What `compare` finds of this fit alone."""
    alone = OneStorm({"Model": scored})
    skill = Skill(absent=scored.refused + alone.refused)
    if scored.loo and alone.gauges:
        (skill.standing,) = alone.gauges.fits.to_dict("records")
        _score_gauges(skill, storm, scored.loo, scored.baseline_errors)
    elif "gauge" not in scored.marks:
        skill.absent.append("No gauge was scored. The storm has no gauge readings to leave out.")
    if alone.leads:
        fits, baselines = (pd.concat(tables) for tables in zip(*alone.leads.values(), strict=True))
        skill.leads = fits.to_dict("records")
        skill.lead_table = lead_cells(fits, baselines)
    return skill


def _score_gauges(
    skill: Skill, storm: Storm, loo: GaugeLoo, baselines: dict[str, xr.DataArray]
) -> None:
    scores = loo.scores
    gauge = storm.gauge.sel(station=scores["station"]).astype(float)
    length = facts.scan_hours(storm)
    predicted = (gauge + scores["bias"]).sum("time", min_count=1) * length
    skill.totals = predicted.to_series().to_dict()
    if loo.caution:
        failed = ~(scores["pareto_k"] <= loo.good_k) & ~scores["refitted"]
        skill.flattered = scores["station"].values[failed.values].tolist()

    scored = scores["crps"].notnull()
    for who, error in ({"model": scores["bias"]} | baselines).items():
        error = error.sel(station=scores["station"]).where(scored)
        if not error.count():
            continue
        caught = float(gauge.where(error.notnull()).sum())
        skill.gauges[who] = {
            "crps": float(abs(error).mean()),  # of a single value
            "rmse": rmse(error.values),
            "rmse_totals": rmse((error.sum("time", min_count=1) * length).values),
            "volume": 1 + float(error.sum()) / caught if caught else np.nan,
        }
    row = skill.standing
    skill.gauges["model"] |= {"crps": row["crps"], "coverage": row["coverage_90"]}
    if facts.has_interval(storm):
        estimated, measured = (
            float(d.where(scored).sum()) for d in (gauge + scores["bias"], gauge)
        )
        skill.volume = estimated * length, measured * length
        used = np.isin(storm.gauge["station"], scores["station"][scored.any("time")])
        skill.volume_is_off = totals_disagree(*skill.volume, storm, used)
