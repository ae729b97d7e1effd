"""`compare`: which fit predicts best what it has not seen, with the information criteria below."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield import checks
from rainfield.errors import RainfieldError, some
from rainfield.evaluation import ranking
from rainfield.evaluation.criteria.conditional import Assessment, criteria_of
from rainfield.evaluation.criteria.marginal import Marginal, marginal_table
from rainfield.evaluation.holdout.left_out import GaugeLoo, cross_validated
from rainfield.evaluation.holdout.next_scan import forecasts_radar, next_scan_scores, origins_of
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.printing import as_text
from rainfield.evaluation.scores import TERMS
from rainfield.evaluation.sources import Source, named_fits, opened
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of

_TASKS = {"gauge": "predicting gauges left out", "radar": "forecasting the radar's next scan"}
HEADINGS = {"gauge": "Gauges left out", "radar": "Radar forecasts"}
_METHODS = {
    "gauge": "Each gauge's whole series is predicted from the radar and the other gauges. Standard "
    "errors treat a gauge as one point, and a difference counts if a paired t-test finds it "
    "significant at 5 %.",
    "radar": "Radar forecasts start from the earlier scans alone, but most models take their "
    "parameters from the whole fit. For longer leads use `rainfield validate STORM --model NAME "
    "--leave-out future`.",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """Fits ranked by held-out predictions, and by criteria that condition on the latent field."""

    table: pd.DataFrame
    """The conditional criteria: a row for each `instrument`, `criterion` and `fit`. A `value`,
    lower for a better fit, is `misfit` plus `penalty`; `difference` is from the best; `warning`
    says why not to trust it."""
    notes: list[str]
    """What a reader must know."""
    refused: list[str]
    """What could not be compared, and why."""
    verdict: str = ""
    """Which fit is best at what, or that the data cannot tell."""
    ranking: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Best first by `crps` in mm/h: of gauges left out, or failing those, `forecasts`."""
    forecasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The radar one scan ahead, best first by `crps`."""
    marginal: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The gauges' WAIC and DIC with the field integrated out, for the fits where they are exact."""
    elpd: dict[str, GaugeLoo] = field(default_factory=dict)
    """Each fit's `loo_gauges`, for `az.compare`."""

    def to_dict(self) -> dict[str, Any]:
        """Convert the comparison to the types that JSON can hold.

        Returns
        -------
        dict
            The verdict, tables, notes and refusals; not `elpd`.
        """
        names = ("verdict", "ranking", "forecasts", "marginal", "table", "notes", "refused")
        return as_json_types({name: getattr(self, name) for name in names})

    def held_out(self) -> dict[str, pd.DataFrame]:
        """Get the rankings by held-out predictions.

        Returns
        -------
        dict of pandas.DataFrame
            `ranking` and `forecasts`, unless empty, by instrument.
        """
        tables = (table for table in (self.ranking, self.forecasts) if len(table))
        return {table["instrument"].iloc[0]: table for table in tables}

    def __repr__(self) -> str:
        tables = self.held_out(), self.marginal, self.table
        return as_text(self.verdict, *tables, self.refused, self.notes)


def compare(
    fits: Mapping[str, Source] | Sequence[Source],
    *,
    origins: int = 6,
    refit: bool = True,
    cores: int | None = None,
    random_seed: int = 0,
    progressbar: bool = False,
) -> Comparison:
    """Rank fits of one storm by how well they predict held-out readings.

    The main ranking is by leave-one-gauge-out cross-validation, as in `loo_gauges`, with the
    continuous ranked probability score (CRPS). Models of the radar also forecast its next scan. The
    information criteria LOO, WAIC, DIC and PMCC follow; they condition on each model's latent
    field. Whatever cannot be compared is listed with the reason.

    Parameters
    ----------
    fits : list or dict
        Fits or their files. A dict gives them names.
    origins : int
        From how many scans to forecast the next one; 0 for none.
    refit : bool
        Whether to fit again where a model has no shortcut or importance sampling fails. If false,
        those scores are marked as unreliable or left out.
    cores : int, optional
        Processes for the refits; by default all cores.
    random_seed : int
        The seed of the predictions and refits.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Comparison
        The `verdict`, the `ranking` with scores in mm/h, and the other tables.

    Raises
    ------
    RainfieldError
        If nothing can be compared.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rival = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> comparison = rf.compare({"a": fit, "b": rival}, origins=0, refit=False)
    >>> sorted(comparison.ranking["fit"])
    ['a', 'b']
    """
    effort = Effort(
        checks.whole("The seed", random_seed),
        checks.flag("refit", refit),
        None if cores is None else checks.whole("cores", cores, 1),
        progressbar,
    )
    origins = checks.whole("origins", origins)
    assessed = []
    held = _HeldOut()
    for name, source in named_fits(fits).items():
        fit = opened(source)
        assessed.append(Assessment(name, fit))
        held.add(name, Fitted(fit), origins, effort)
    criteria = criteria_of(assessed)
    status = {one.name: one.status for one in assessed}

    gauges = held.rivals("gauge")
    radar = held.rivals("radar")
    tables = {}
    loos = {name: loo for name, (loo, _) in gauges.items()}
    if gauges:
        tables["gauge"] = ranking.gauge_ranking(loos)
    if radar:
        tables["radar"] = ranking.radar_ranking(radar)
    for instrument, table in tables.items():
        table.insert(2, "instrument", instrument)
        table["convergence"] = table["fit"].map(status)
    contested = [t for t in tables.values() if len(t) >= min(2, len(assessed))]
    if not contested and criteria.table.empty:
        reasons = " ".join(criteria.refused + held.refused) or "No readings were scored."
        raise RainfieldError(
            f"These fits cannot be compared. {reasons} Use `rainfield validate --model NAME`, "
            "whose scores in mm/h hold for any model."
        )
    verdict = " ".join(ranking.sentence(table, _TASKS[k]) for k, table in tables.items())
    notes = [_METHODS[instrument] for instrument in tables] + [TERMS] * bool(tables)
    notes += [f"{name}: {note}" for name, loo in loos.items() for note in loo.notes]
    return Comparison(
        criteria.table,
        notes + held.notes + criteria.notes,
        criteria.refused + held.refused,
        verdict or "No held-out readings could be scored, so there is no reliable ranking.",
        next(iter(contested or tables.values()), pd.DataFrame()),
        tables.get("radar", pd.DataFrame()),
        marginal_table({name: one for name, (_, one) in gauges.items()}),
        loos,
    )


class _HeldOut:
    """Each fit's scores of held-out readings, with a fingerprint of which readings those were."""

    def __init__(self) -> None:
        self.found: dict[str, dict[str, tuple[str, Any]]] = {"gauge": {}, "radar": {}}
        self.refused: list[str] = []
        self.notes: list[str] = []

    def add(self, name: str, fit: Fitted, count: int, effort: Effort) -> None:
        def gauges() -> tuple[GaugeLoo, Marginal]:
            return cross_validated(fit, effort)

        def radar() -> xr.Dataset | None:
            if not forecasts_radar(fit):
                return None
            if not (origins := origins_of(fit.storm, count)):
                raise RainfieldError("A forecast needs two scans to start from and one to score.")
            return next_scan_scores(fit, origins, effort)

        try:
            workflow_of(fit)
        except RainfieldError as error:
            self.notes.append(f"{name}: only the conditional criteria can be given. {error}")
            return
        if np.isfinite(fit.storm.gauge.values).any():
            self._try("gauge", name, fit.storm.gauge, gauges)
        if count:
            self._try("radar", name, fit.storm.radar, radar)

    def rivals(self, instrument: str) -> dict[str, Any]:
        """The largest set of fits that were scored on the very same readings."""
        found = self.found[instrument]
        if not found:
            return {}
        commonest, count = Counter(mark for mark, _ in found.values()).most_common(1)[0]
        alike = count > 1 or len(found) == 1
        rivals = {name: one for name, (mark, one) in found.items() if alike and mark == commonest}
        if odd := [name for name in found if name not in rivals]:
            self.refused.append(
                f"{HEADINGS[instrument]}: {some(odd)} scored different readings. Fit the same "
                "storm, with the same --until and --last."
            )
        return rivals

    def _try(
        self, instrument: str, name: str, readings: xr.DataArray, score: Callable[[], Any]
    ) -> None:
        try:
            if (result := score()) is not None:
                self.found[instrument][name] = _fingerprint(readings), result
        except RainfieldError as error:
            self.refused.append(f"{HEADINGS[instrument]}: {name} is not ranked. {error}")


def _fingerprint(readings: xr.DataArray) -> str:
    places = ("station_x", "station_y") if "station" in readings.dims else ("y", "x")
    arrays = [np.nan_to_num(readings.values.astype(np.float32), nan=-1), readings["time"].values]
    arrays += [readings[name].values.astype(float) for name in places]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
