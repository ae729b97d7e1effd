"""The result of a cross-validation, gathered from its folds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.evaluation import baselines, scores
from rainfield.evaluation.holdout import merged_field
from rainfield.evaluation.holdout.plans import Outcome, Plan
from rainfield.evaluation.holdout.validation_text import validation_text
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.ranking import Standings, standings
from rainfield.evaluation.verdicts import against_baselines, judged
from rainfield.inference.convergence import CONVERGED, NOT_ASSESSED, NOT_CONVERGED, worst
from rainfield.inference.intervals import DRY
from rainfield.jobs.tasks import Failure
from rainfield.modelling.lookup import Model, workflow_for

_OF_THE_DESIGN = {
    "gauges": "Here persistence is the gauge's own reading one scan before. The model never sees "
    "that, and need not beat it.",
    "future": "Gauges are compared with the rain in their cell, without a gauge's own error. Their "
    "persistence is their last reading.",
    "random": "Here persistence is each reading one scan before.",
}
EARLIER_COVERAGE = (
    "Some folds were stored by an earlier release, which counted a reading on an interval's end as "
    "inside. Their coverage is too high where it is often dry; a new folder scores them afresh."
)

type Outcomes = Sequence[Outcome | Failure]


@dataclass(frozen=True, repr=False)
class Validation:
    """How well a model predicted what was left out, beside simple baselines."""

    model: str
    leave_out: str
    seed: int
    scores: pd.DataFrame
    """A row for each `instrument` and `forecast`; errors are in mm/h. `crps_ratio` is the model's
    CRPS over a baseline's, on the readings that both predict. Leaving out gauges adds scores of
    hours, totals and volume, and in the model's row the same of the field that `merge` writes, as
    `merged_*`."""
    details: dict[str, xr.Dataset]
    """By instrument: Brier score, reliability, ROC, rank histogram, FSS and CRPS by lead."""
    folds: pd.DataFrame
    """Each fold's CRPS, whether its fit `converged`, that fit's `convergence` ("converged", "not
    converged" or "not assessed"), and its `error` if it failed."""
    notes: list[str]
    verdict: str = ""
    """Whether the model beats the best baseline."""
    warnings: list[str] = field(default_factory=list)
    """Those of the `notes` that say why the scores may be wrong."""

    @property
    def instrument(self) -> str:
        """The instrument of the headline scores: the radar for forecasts, or else the gauges."""
        return str(self.scores.index[0][0])

    @property
    def convergence(self) -> str:
        """The worst of the folds': "not converged", "not assessed" or "converged"."""
        return worst(self.folds["convergence"])

    @property
    def headline(self) -> dict[str, float]:
        """The model's scores on that instrument."""
        return {str(name): column.iloc[0] for name, column in self.scores.items()}

    def to_dict(self) -> dict[str, Any]:
        """Convert the validation to the types that JSON can hold.

        Returns
        -------
        dict
            The headline scores at the top level, and then `scores`, `details`, `folds` and `notes`.
        """
        about = {"model": self.model, "leave_out": self.leave_out, "seed": self.seed}
        about |= {"instrument": self.instrument, "converged": self.folds["converged"].all()}
        about |= {"convergence": self.convergence, "verdict": self.verdict}
        details = {
            instrument: {
                name: {"dims": v.dims, "data": v.values} for name, v in d.variables.items()
            }
            for instrument, d in self.details.items()
        }
        rest = {"scores": self.scores.reset_index(), "details": details, "folds": self.folds}
        return as_json_types(about | self.headline | rest | {"notes": self.notes})

    def to_text(self, verbose: bool = False) -> str:
        """Lay the validation out for a terminal.

        Parameters
        ----------
        verbose : bool
            Whether to add every score of each instrument, and the notes.

        Returns
        -------
        str
            The verdict and the main scores, which `print` shows too.
        """
        return validation_text(self, verbose)

    def __repr__(self) -> str:
        return self.to_text()


def gathered(plan: Plan, outcomes: Outcomes) -> Validation:
    """The scores over all folds that did not fail."""
    totals: dict[tuple[str, str], scores.Tally] = {}
    for outcome in outcomes:
        for instrument, found in ({} if isinstance(outcome, Failure) else outcome["sums"]).items():
            for forecast, sums in found.items():
                scores.add(totals.setdefault((instrument, forecast), {}), sums)
    if all(isinstance(outcome, Failure) for outcome in outcomes):
        raise RainfieldError(next(o.reason for o in outcomes if isinstance(o, Failure)))
    order = ("radar", "gauge") if plan.leave_out == "future" else ("gauge", "radar")
    kept = {k: v for first in order for k, v in totals.items() if k[0] == first and v["readings"]}
    if not kept:
        raise RainfieldError(
            "Nothing that was left out has both a reading and a prediction. Choose scans that "
            "have readings, with --until and --last."
        )
    table = pd.DataFrame([scores.summary(sums) for sums in kept.values()])
    table.index = pd.MultiIndex.from_tuples(kept, names=["instrument", "forecast"])
    merging: dict[str, scores.Tally] = {}
    skipped: list[str] = []
    for outcome in (o for o in outcomes if not isinstance(o, Failure)):
        skipped += [note for note in outcome.get("notes", ()) if note not in skipped]
        for forecast, sums in outcome.get("merged_field", {}).items():
            scores.add(merging.setdefault(forecast, {}), sums)
    table = merged_field.with_merged_scores(table, merging) if merging else table
    details = {}
    for instrument in dict.fromkeys(key[0] for key in kept):
        parts = {
            k[1]: scores.details(v, plan.thresholds) for k, v in kept.items() if k[0] == instrument
        }
        curves = xr.concat(list(parts.values()), pd.Index(list(parts), name="forecast"))
        details[instrument] = _with_units(curves, plan)
    rows = [_fold_row(outcome, next(iter(details))) for outcome in outcomes]
    folds = pd.DataFrame([{"fold": f.label} | row for f, row in zip(plan.folds, rows, strict=True)])
    unpredicted = int(sum(sums.get("unpredicted", 0) for sums in totals.values()))
    doubts = _warnings(folds)
    notes = doubts + _notes(plan, folds, unpredicted) + skipped
    notes += [merged_field.NOTE] if merging else []
    if any("coverage" not in o for o in outcomes if not isinstance(o, Failure)):
        notes.append(EARLIER_COVERAGE)
    seed = plan.run["random_seed"]
    name = workflow_for(plan.model).name
    instrument = next(iter(details))
    row = fold_standings({name: outcomes}, instrument, plan.leave_out).fits.iloc[0]
    verdict = f"At {task_of(plan.leave_out, instrument)}, {name} has a CRPS of {row['crps']:#.3g} "
    verdict += f"mm/h. {against_baselines(row, 'It')}" if row["baseline"] else "mm/h."
    return Validation(name, plan.leave_out, seed, table, details, folds, notes, verdict, doubts)


def task_of(leave_out: str, instrument: str) -> str:
    """What a design asks of a model, in words."""
    if leave_out == "future":
        return f"forecasting the {'radar' if instrument == 'radar' else 'gauges'}"
    return f"predicting {'gauges left out' if leave_out == 'gauges' else 'readings left out'}"


def fold_standings(models: Mapping[str, Outcomes], instrument: str, leave_out: str) -> Standings:
    """Of one storm, on the folds that all these models have scored. A fold is one cluster."""
    folds = [
        [outcome["sums"][instrument] for outcome in fold]
        for fold in zip(*models.values(), strict=True)
        if all(_fold_row(outcome, instrument)["readings"] for outcome in fold)
    ]
    if not folds:
        raise RainfieldError("No fold was scored for all the models. Validate each to see why.")
    ours = {name: _sums([fold[n]["model"] for fold in folds]) for n, name in enumerate(models)}
    unfair = {"model", baselines.PERSISTENCE} if leave_out == "gauges" else {"model"}
    names = dict.fromkeys(name for fold in folds for name in fold[0] if name not in unfair)
    simple = {name: _sums([fold[0].get(name, {}) for fold in folds]) for name in names}
    found = standings(ours, simple).labelled(instrument=instrument)

    rows = {k: pd.DataFrame(_fold_row(one, instrument) for one in v) for k, v in models.items()}
    fitted = {name: one[one["error"] == ""] for name, one in rows.items()}
    failed = {name: len(rows[name]) - len(fitted[name]) for name in models}
    table = found.fits.assign(
        warning=[f"{failed[k]} of its folds FAILED" * bool(failed[k]) for k in found.fits["fit"]],
        convergence=[worst(fitted[name]["convergence"]) for name in found.fits["fit"]],
    )
    return found._replace(fits=judged(table))


def _sums(tallies: list[scores.Tally]) -> xr.Dataset:
    """As a ranking takes them."""
    names = {"readings": "readings", "crps": "crps", "squared_error": "mse", "bias": "bias"}
    sums = {name: [tally.get(key, 0) for tally in tallies] for name, key in names.items()}
    if all("covered" in tally for tally in tallies):
        sums["covered"] = [tally["covered"][scores.COVERAGES.index(90)] for tally in tallies]
    return xr.Dataset({name: ("fold", values) for name, values in sums.items()})


def _with_units(curves: xr.Dataset, plan: Plan) -> xr.Dataset:
    """With each lead in minutes, and each window's side in km."""
    storm = plan.storm
    if "lead" in curves.dims:
        curves = curves.assign_coords(minutes=curves["lead"] * storm.interval.total_seconds() / 60)
    if "window" in curves.dims:
        curves = curves.assign_coords(km=curves["window"] * abs(storm.spacing[1]) / 1000)
    return curves


def _fold_row(outcome: Outcome | Failure, instrument: str) -> dict[str, Any]:
    if isinstance(outcome, Failure):
        verdict = {"converged": False, "convergence": NOT_CONVERGED}
        return {"readings": 0, "crps": np.nan} | verdict | {"error": outcome.reason}
    sums = outcome["sums"].get(instrument, {}).get("model", {"readings": 0})
    count = int(sums["readings"])
    crps = sums["crps"] / count if count else np.nan
    # A fold that an earlier release stored passed an easier rule, and its draws are gone.
    found = outcome.get("convergence", NOT_ASSESSED if outcome["converged"] else NOT_CONVERGED)
    verdict = {"converged": found == CONVERGED, "convergence": found}
    return {"readings": count, "crps": crps} | verdict | {"error": ""}


def partly_assessed(model: Model, sampler: str | None, statuses: Iterable[str]) -> list[str]:
    """A note, if the verdicts on these fits cover only some of their parameters."""
    samplers = workflow_for(model).samplers
    name = sampler or next(iter(samplers))
    if not samplers[name].chained or set(statuses) == {NOT_ASSESSED}:
        return []
    return [
        f"The {name} sampler draws only some parameters by Markov chains. The convergence of the "
        "others is not assessed; `diagnose` of a fit names them."
    ]


def _warnings(folds: pd.DataFrame) -> list[str]:
    failed = folds[folds["error"] != ""]
    notes = [
        f"The fit without {row['fold']} FAILED, and is not in the scores: {row['error']}"
        for row in failed.to_dict("records")
    ]
    if unsettled := int((folds["convergence"] == NOT_CONVERGED).sum()) - len(failed):
        notes.append(
            f"{unsettled} of {len(folds)} fits have NOT converged, so the scores may change with "
            "longer runs (--until-converged, or --draws and --tune)."
        )
    return notes


def _notes(plan: Plan, folds: pd.DataFrame, unpredicted: int) -> list[str]:
    notes = []
    if unassessed := int((folds["convergence"] == NOT_ASSESSED).sum()):
        notes.append(
            f"Convergence is not assessed for {unassessed} of {len(folds)} fits, whose draws are "
            "not from Markov chains."
        )
    notes += partly_assessed(plan.model, plan.run.get("sampler"), folds["convergence"])
    if unpredicted:
        notes.append(f"The model predicts nothing for {unpredicted} readings: they are not scored.")
    if workflow_for(plan.model).needs_future_radar and plan.leave_out != "gauges":
        how = "is held at the last scan" if plan.leave_out == "future" else "stays whole"
        notes.append(f"This model takes the radar as a covariate, so it {how} and is not scored.")
    return [
        *notes,
        baselines.NOTE,
        _OF_THE_DESIGN[plan.leave_out],
        scores.TERMS,
        f"For coverage and ranks, rates up to {DRY} mm/h count as zero, and a reading is shared "
        "out among the ranks that it ties with. So right predictions have the nominal coverage "
        "and a flat rank histogram, however often it is dry.",
    ]
