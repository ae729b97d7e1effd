"""All that a comparison needs of one fit, so that the fit itself can leave memory."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation import baselines
from rainfield.evaluation.criteria.conditional import Assessment, status_of
from rainfield.evaluation.criteria.marginal import Marginal
from rainfield.evaluation.holdout import forecasts
from rainfield.evaluation.holdout.forecasts import Design, Forecasts
from rainfield.evaluation.holdout.left_out import GaugeLoo, cross_validated
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.sources import Source, identity_of, opened
from rainfield.inference.pieces.again import AnyFit, decoded
from rainfield.io.remarks import moment
from rainfield.modelling.fitted import Fitted, is_in_pieces
from rainfield.modelling.lookup import workflow_of

HEADINGS = {"gauge": "Gauges left out", "radar": "Radar forecasts"}


class Simple:
    """The baselines' scores by the readings that they are of, which fits of one storm share."""

    def __init__(self) -> None:
        self._found: dict[Any, dict[str, Any]] = {}

    def errors(self, storm: Storm, key: Any) -> dict[str, xr.DataArray]:
        """At each gauge left out in turn, (time, station)."""
        if ("gauge", key) not in self._found:
            gauge = storm.gauge.astype(float)
            rain = baselines.at_gauges(storm, gauge.values, np.arange(gauge.shape[1]))
            self._found["gauge", key] = {name: one - gauge for name, one in rain.items()}
        return self._found["gauge", key]

    def forecasts(self, storm: Storm, key: Any, design: Design) -> dict[str, xr.Dataset]:
        """Sums along (origin, lead)."""
        if ("radar", key) not in self._found:
            self._found["radar", key] = forecasts.baseline_scores(storm, design.origins_in(storm))
        return self._found["radar", key]


class Assessed:
    """A fit's held-out scores and its criteria, with fingerprints of its readings."""

    def __init__(
        self, name: str, tree: xr.DataTree, design: Design, effort: Effort, simple: Simple
    ) -> None:
        fit = decoded(tree)
        storm = fit.storm
        self.name = name
        self.identity = identity_of(tree)
        self.status = status_of(tree)
        self.time = storm.time
        self.period = f"{moment(storm.time[0])} to {moment(storm.time[-1])}"
        self.marks = {k: mark for k in HEADINGS if (mark := _fingerprint(getattr(storm, k)))}
        self.notes: list[str] = []
        self.refused: list[str] = []
        self.criteria: Assessment | None = None
        """Those that condition on the field, if it has any and they were wanted."""
        if not isinstance(fit, Fitted):
            self.notes.append(f"{name}: a fit in pieces has no information criteria.")

        self.loo: GaugeLoo | None = None
        self.marginal = Marginal()
        self.baseline_errors: dict[str, xr.DataArray] = {}
        self.forecasts: Forecasts | None = None
        self.baseline_forecasts: dict[str, xr.Dataset] = {}
        try:
            workflow_of(fit)
        except RainfieldError as error:
            self.notes.append(f"{name}: only the conditional criteria can be given. {error}")
            return
        if "gauge" in self.marks:
            self._score_gauges(fit, effort, simple)
        if design.origins and forecasts.forecasts_radar(fit):
            self._score_forecasts(fit, design, effort, simple)

    def _score_gauges(self, fit: AnyFit, effort: Effort, simple: Simple) -> None:
        try:
            self.loo, self.marginal = cross_validated(fit, effort)
        except RainfieldError as error:
            self._refuse("gauge", error)
        else:
            self.notes += [f"{self.name}: {note}" for note in self.loo.notes]
            self.baseline_errors = simple.errors(fit.storm, tuple(self.marks.values()))

    def _score_forecasts(self, fit: AnyFit, design: Design, effort: Effort, simple: Simple) -> None:
        try:
            self.forecasts = forecasts.forecast_scores(fit, design.origins_in(fit.storm), effort)
        except RainfieldError as error:
            self._refuse("radar", error)
        else:
            self.baseline_forecasts = simple.forecasts(fit.storm, self.marks["radar"], design)

    def _refuse(self, instrument: str, error: RainfieldError) -> None:
        self.refused.append(f"{HEADINGS[instrument]}: {self.name} is not ranked. {error}")


def assessed(
    fits: Mapping[str, Source], design: Design, effort: Effort, criteria: bool = True
) -> list[Assessed]:
    """The scores of each fit, with only one in memory at a time."""
    simple = Simple()
    found = []
    for name, source in fits.items():
        tree = opened(source)
        found.append(Assessed(name, tree, design, effort, simple))
        if criteria and not is_in_pieces(tree):
            found[-1].criteria = Assessment(name, tree)
    return found


def _fingerprint(readings: xr.DataArray) -> str:
    """Empty if there is no reading."""
    values = readings.values
    if np.isnan(values).all():
        return ""
    places = ("station_x", "station_y") if "station" in readings.dims else ("y", "x")
    arrays = [np.nan_to_num(values.astype(np.float32), nan=-1), readings["time"].values]
    arrays += [readings[name].values.astype(float) for name in places]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
