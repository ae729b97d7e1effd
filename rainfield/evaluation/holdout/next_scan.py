"""Forecasts of the radar one scan ahead, scored in mm/h, which every model of the radar shares."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation import scores
from rainfield.evaluation.holdout import refits
from rainfield.evaluation.holdout.folds import FutureOut
from rainfield.evaluation.holdout.refits import Effort
from rainfield.inference.intervals import DRY
from rainfield.jobs.tasks import Failure
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.rebuilding import rebuilt
from rainfield.modelling.workflow import Workflow, overrides

_MEMBER_CELLS = 1e5
_MEMBERS = (24, 100)
"""A small grid gets more members, since its cells average less of their noise away."""
_SOME_RAIN = 0.1
"""A scan can be an origin if its wet area is this share of the largest."""


def origins_of(storm: Storm, count: int) -> list[int]:
    """So many scans, spread evenly over those with some rain. Two scans must have been seen."""
    radar = storm.radar.values
    possible = 1 + np.flatnonzero(np.isfinite(radar[2:]).any((1, 2)))
    area = (radar[possible] > DRY).sum((1, 2))
    possible = possible[area >= _SOME_RAIN * area.max(initial=0)]
    parts = np.array_split(possible, min(count, possible.size)) if possible.size * count else []
    return [int(part[part.size // 2]) for part in parts]


def forecasts_radar(fit: Fitted) -> bool:
    """Whether the model explains the radar at all, and can run on in time."""
    workflow = workflow_of(fit)
    explains = workflow.explains_radar and not workflow.needs_future_radar
    return explains and overrides(workflow, Workflow.forecast)


def next_scan_scores(fit: Fitted, origins: list[int], effort: Effort) -> xr.Dataset:
    """Sums of the scores over the cells of the scan after each origin, and their `readings`."""
    workflow = workflow_of(fit)
    storm = fit.storm
    rng = np.random.default_rng([effort.seed, 2])
    build = partial(rebuilt, workflow, fit)
    count = int(np.clip(_MEMBER_CELLS / storm.radar[0].size, *_MEMBERS))
    forecasts: Iterable[np.ndarray | Failure] | None
    forecasts = workflow.holdout.next_scans(fit, build, origins, count, rng)
    refitted = forecasts is None
    if forecasts is None:
        folds = {origin: FutureOut("", origin, 1, count, None) for origin in origins}
        forecasts = map(refits.without_future(fit, folds, effort).__getitem__, origins)
    rows = []
    for origin, members in zip(origins, forecasts, strict=True):
        if isinstance(members, Failure):
            raise RainfieldError(members.reason)
        rows.append(_sums(storm.radar.values[origin + 1], members))
    sums = {name: ("time", [row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(sums, {"time": storm.time[np.add(origins, 1)]}, {"refitted": refitted})


def _sums(observed: np.ndarray, members: np.ndarray) -> dict[str, float]:
    seen = np.isfinite(observed)
    observed = observed[seen].astype(float)
    members = members[:, seen].astype(float)
    if not np.isfinite(members).all():
        raise RainfieldError("Its forecasts have missing or infinite values.")
    error = members.mean(0) - observed
    return {
        "readings": observed.size,
        "crps": scores.crps(observed, members).sum(),
        "squared_error": (error**2).sum(),
        "bias": error.sum(),
        "brier": scores.brier(observed, members, DRY).sum(),
        "covered": scores.Ranks.of(observed, members).covered().sum(),
    }
