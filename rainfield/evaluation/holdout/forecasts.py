"""Forecasts of the radar from earlier scans, scored in mm/h, which all models of it share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation import baselines, scores
from rainfield.evaluation.holdout import pieces, refits
from rainfield.evaluation.holdout.folds import is_covariate
from rainfield.evaluation.holdout.refits import Effort
from rainfield.inference.intervals import DRY
from rainfield.inference.pieces.again import AnyFit
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import Origin
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.workflow import Workflow, overrides

HINDSIGHT = "without refits, the parameters have seen the scans that are forecast"
_MEMBER_CELLS = 1e5
_MEMBERS = (24, 100)
"""A small grid gets more members, since its cells average less of their noise away."""
_SOME_RAIN = 0.1
"""A scan can be an origin if its wet area is this share of the largest."""


class Design(NamedTuple):
    """From how many scans to forecast, how many scans ahead, and learning from how many."""

    origins: int = 6
    steps: int = 6
    window: int = 12

    def origins_in(self, storm: Storm) -> list[Origin]:
        """Spread evenly over the scans with some rain. Two scans must have been seen."""
        radar = storm.radar.values
        possible = 1 + np.flatnonzero(np.isfinite(radar[2:]).any((1, 2)))
        area = (radar[possible] > DRY).sum((1, 2))
        possible = possible[area >= _SOME_RAIN * area.max(initial=0)]
        count = min(self.origins, possible.size)
        scans = [
            int(part[part.size // 2]) for part in np.array_split(possible, count or 1) if count
        ]
        return [Origin(n, min(self.steps, len(radar) - 1 - n), self.window) for n in scans]


class Forecasts(NamedTuple):
    """The scores of one fit's forecasts."""

    sums: xr.Dataset
    """Over the cells, along (origin, lead)."""
    refits: int
    caution: str
    """Why they should not be trusted; empty if nothing says so."""


def forecasts_radar(fit: AnyFit) -> bool:
    """Whether the model explains the radar at all, and can run on in time."""
    workflow = workflow_of(fit)
    return not is_covariate(workflow) and overrides(workflow, Workflow.forecast)


def forecast_scores(fit: AnyFit, origins: Sequence[Origin], effort: Effort) -> Forecasts:
    """By leave-future-out. A shortcut that has seen later scans is the last resort."""
    if not origins:
        raise RainfieldError("A forecast needs two scans to start from and one to score.")
    storm = fit.storm
    members = int(np.clip(_MEMBER_CELLS / storm.radar[0].size, *_MEMBERS))
    if not isinstance(fit, Fitted):
        found = pieces.without_future(fit, origins, members, effort)
        return Forecasts(_scored(storm, origins, found), len(origins), "")

    holdout = workflow_of(fit).holdout
    shortcut = holdout.forecasts(fit, origins, members, np.random.default_rng([effort.seed, 2]))
    if shortcut is not None and not holdout.sees_later_scans:
        return Forecasts(_scored(storm, origins, shortcut), 0, "")
    try:
        refitted = refits.without_future(fit, origins, members, effort)
    except RainfieldError:
        if shortcut is None:
            raise
        return Forecasts(_scored(storm, origins, shortcut), 0, HINDSIGHT)
    return Forecasts(_scored(storm, origins, refitted), len(origins), "")


def baseline_scores(storm: Storm, origins: Sequence[Origin]) -> dict[str, xr.Dataset]:
    """The same sums for each simple method."""
    radar = storm.radar.values
    rows: dict[str, list[xr.Dataset]] = {}
    for origin in origins:
        for name, rain in baselines.ahead(storm, origin.scan, origin.steps).items():
            rows.setdefault(name, []).append(_by_lead(radar[origin.scan + 1 :], rain[None]))
    return {name: _joined(found) for name, found in rows.items()}


def _scored(storm: Storm, origins: Sequence[Origin], forecasts: Iterable[np.ndarray]) -> xr.Dataset:
    radar = storm.radar.values
    rows = []
    for origin, members in zip(origins, forecasts, strict=True):
        # Only where the radar has just seen must a forecast have values.
        if not np.isfinite(members[..., np.isfinite(radar[origin.scan])]).all():
            raise RainfieldError("Its forecasts have missing or infinite values.")
        rows.append(_by_lead(radar[origin.scan + 1 :], members))
    return _joined(rows)


def _joined(rows: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(rows, "origin", join="outer", fill_value=0)


def _by_lead(later: np.ndarray, members: np.ndarray) -> xr.Dataset:
    leads = range(members.shape[1])
    rows = [_sums(later[lead], members[:, lead]) for lead in leads]
    sums = {name: ("lead", [row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(sums, {"lead": np.add(leads, 1)})


def _sums(observed: np.ndarray, members: np.ndarray) -> dict[str, float]:
    seen = scores.scorable(observed, members)
    observed = observed[seen].astype(float)
    members = members[:, seen].astype(float)
    error = members.mean(0) - observed
    sums = {
        "readings": observed.size,
        "crps": scores.crps(observed, members).sum(),
        "squared_error": (error**2).sum(),
        "bias": error.sum(),
    }
    if len(members) > 1:
        sums["brier"] = scores.brier(observed, members, DRY).sum()
        sums["covered"] = scores.Ranks.of(observed, members).covered().sum()
    return sums
