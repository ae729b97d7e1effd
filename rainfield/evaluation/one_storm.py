"""The standings of the fits of one storm: at gauges left out, and at each lead of a forecast."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import some
from rainfield.evaluation.assessing import HEADINGS, Assessed
from rainfield.evaluation.holdout.left_out import SCORES, GaugeLoo
from rainfield.evaluation.ranking import Standings, standings
from rainfield.evaluation.verdicts import judged


class OneStorm:
    """`fits` are by the names that their rows are to have."""

    def __init__(self, fits: Mapping[str, Assessed]) -> None:
        self.fits = fits
        self.refused: list[str] = []
        self.gauges: Standings | None = None
        self.elpd = pd.DataFrame()
        """Of each gauge's series, with a column for each fit."""
        self.leads: dict[int, Standings] = {}
        """By the number of scans ahead."""

        loos = {name: fit.loo for name, fit in fits.items() if fit.loo}
        if loos := self._on_the_same_readings(loos, "gauge"):
            self._rank_at_gauges(loos)
        forecasts = {name: fit.forecasts for name, fit in fits.items() if fit.forecasts}
        if forecasts := self._on_the_same_readings(forecasts, "radar"):
            first = fits[next(iter(forecasts))]
            columns: dict[str, Mapping[str, object]] = {
                "refits": {name: one.refits for name, one in forecasts.items()},
                "warning": {name: one.caution for name, one in forecasts.items()},
            }
            sums = {name: one.sums for name, one in forecasts.items()}
            for lead in next(iter(sums.values()))["lead"].values:
                if found := _at_lead(sums, first.baseline_forecasts, lead):
                    minutes = (first.time[lead] - first.time[0]) / np.timedelta64(1, "m")
                    found = found.labelled(instrument="radar", lead=int(lead), minutes=minutes)
                    self.leads[int(lead)] = self._with(found, columns)

    def _on_the_same_readings[T](self, scored: dict[str, T], instrument: str) -> dict[str, T]:
        """The largest set of fits that were scored on the very same readings."""
        marks = {name: self.fits[name].marks[instrument] for name in scored}
        if len(set(marks.values())) < 2:
            return scored
        commonest, count = Counter(marks.values()).most_common(1)[0]
        rivals = {k: one for k, one in scored.items() if count > 1 and marks[k] == commonest}
        odd = (self.fits[name].name for name in scored if name not in rivals)
        self.refused.append(
            f"{HEADINGS[instrument]}: {some(odd)} scored different readings. Fit the same storm, "
            "with the same --until and --last."
        )
        return rivals

    def _rank_at_gauges(self, loos: dict[str, GaugeLoo]) -> None:
        """On the readings that every fit predicts."""
        shared = np.all([loo.scores["crps"].notnull() for loo in loos.values()], axis=0)
        if not shared.any():
            self.refused.append(f"{HEADINGS['gauge']}: no reading is predicted by all the fits.")
            return
        sums = {name: _by_gauge(loo.scores[list(SCORES)], shared) for name, loo in loos.items()}
        # A fit of the gauges alone knows fewer baselines.
        richest = max(loos, key=lambda name: len(self.fits[name].baseline_errors))
        simple = {}
        for name, error in self.fits[richest].baseline_errors.items():
            error = error.sel(station=loos[richest].scores["station"])
            scores = xr.Dataset({"crps": abs(error), "squared_error": error**2, "bias": error})
            simple[name] = _by_gauge(scores, shared)

        self.elpd = -pd.DataFrame({name: one["log_score"].values for name, one in sums.items()})
        trusted = {name: loo.pareto_k.where(~loo.scores["refitted"]) for name, loo in loos.items()}
        columns: dict[str, Mapping[str, object]] = {
            "pareto_k": {name: float(k.to_series().max()) for name, k in trusted.items()},
            "refits": {name: int(loo.scores["refitted"].sum()) for name, loo in loos.items()},
            "warning": {name: loo.caution for name, loo in loos.items()},
        }
        self.gauges = self._with(standings(sums, simple).labelled(instrument="gauge"), columns)

    def _with(self, found: Standings, columns: Mapping[str, Mapping[str, object]]) -> Standings:
        """With more columns, each by fit, and the verdict on each row."""
        columns = {**columns, "convergence": {name: fit.status for name, fit in self.fits.items()}}
        table = found.fits.assign(**{k: found.fits["fit"].map(v) for k, v in columns.items()})
        table.insert(2, "instrument", table.pop("instrument"))
        return found._replace(fits=judged(table))


def _by_gauge(scores: xr.Dataset, shared: np.ndarray) -> xr.Dataset:
    scores = scores.where(xr.DataArray(shared, dims=("time", "station")))
    sums = scores.sum("time").assign(readings=scores["crps"].count("time"))
    return sums.isel(station=shared.any(0))


def _at_lead(
    fits: Mapping[str, xr.Dataset], baselines: Mapping[str, xr.Dataset], lead: int
) -> Standings | None:
    """Over the origins that have a scan so far ahead; None if none has."""
    scored = np.all([one["readings"].sel(lead=lead) > 0 for one in fits.values()], axis=0)
    if not scored.any():
        return None
    ours = {name: one.sel(lead=lead, origin=scored) for name, one in fits.items()}
    simple = {name: one.sel(lead=lead, origin=scored) for name, one in baselines.items()}
    return standings(ours, simple)
