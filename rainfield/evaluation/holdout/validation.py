"""`validate`: refit with data left out, and score the predictions of what was left out."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import ConvergenceWarning, DataWarning, RainfieldError, some
from rainfield.evaluation import scores
from rainfield.evaluation.holdout import merged_field
from rainfield.evaluation.holdout.folds import (
    Case,
    Fold,
    GaugesOut,
    future_folds,
    gauge_folds,
    random_folds,
)
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.printing import sentences, tabulated
from rainfield.inference.configuration import Configuration, Sampling, seed_or_fresh
from rainfield.inference.convergence import CONVERGED, NOT_ASSESSED, NOT_CONVERGED, status, worst
from rainfield.inference.fitting import fit_storm
from rainfield.inference.intervals import DRY
from rainfield.inference.record import THRESHOLDS
from rainfield.jobs.tasks import Failure, run_tasks
from rainfield.modelling.declaration import defaults
from rainfield.modelling.lookup import Model, has_own_graph, portable, workflow_for
from rainfield.modelling.storm_model.model import as_storm_model
from rainfield.modelling.storm_model.workflow import GraphWorkflow

_USUAL_MODEL = "advection-diffusion"
_DESIGNS: dict[str, Any] = {"gauges": gauge_folds, "future": future_folds, "random": random_folds}
_BASELINES = {
    "gauges": "The baselines are the raw radar in a gauge's cell, and that gauge's own reading "
    "one scan before, which the model never sees.",
    "future": "The baselines hold the last scan, and each gauge's last reading. Gauges are "
    "compared with the rain in their cell, without a gauge's own error.",
    "random": "The baselines are the raw radar in a gauge's cell, and each reading a scan before.",
}
EARLIER_COVERAGE = (
    "Some folds were stored by an earlier release, which counted a reading on an interval's end as "
    "inside. Their coverage is too high where it is often dry; a new folder scores them afresh."
)

type Outcome = dict[str, Any]
"""One fold's verdict and sums, as JSON can hold them."""


@dataclass(frozen=True, repr=False)
class Validation:
    """How well a model predicted what was left out, beside raw radar and persistence."""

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
        about |= {"convergence": self.convergence}
        details = {
            instrument: {
                name: {"dims": v.dims, "data": v.values} for name, v in d.variables.items()
            }
            for instrument, d in self.details.items()
        }
        rest = {"scores": self.scores.reset_index(), "details": details, "folds": self.folds}
        return as_json_types(about | self.headline | rest | {"notes": self.notes})

    def __repr__(self) -> str:
        lines = [f"{self.model}, leaving out {self.leave_out}: {len(self.folds)} fits"]
        lines[0] += f", seed {self.seed}. Errors are in mm/h."
        if "volume" in self.scores:
            lines += ["", merged_field.side_by_side(self.scores.loc["gauge"])]
        readings = self.scores.drop(columns=list(merged_field.COLUMNS), errors="ignore")
        for instrument, found in self.details.items():
            rows = readings.loc[instrument].T.dropna(how="all").map("{:.3f}".format)
            counts = rows.index.isin(["readings", "d2_degrees"])
            rows.loc[counts] = rows.loc[counts].map(lambda text: text.removesuffix(".000"))
            rows = rows.replace("nan", "-").rename_axis(columns=f"Against the {instrument}")
            events = {"Brier": found["brier"], "ROC area": found["roc_area"]}
            if "fss" in found:
                events |= {f"FSS {w}x{w}": found["fss"].sel(window=w) for w in scores.WINDOWS[1:3]}
            table = pd.concat({name: v.to_pandas() for name, v in events.items()})
            table = table.rename_axis(index=[None, None], columns="above mm/h")
            ranks = " ".join(f"{share:.2f}" for share in found["rank_histogram"].values[0])
            lines += ["", rows.to_string(), "", tabulated(table, 3, index=True)]
            lines += [f"Rank histogram: {ranks}"]
        return "\n".join([*lines, "", *sentences("Note", self.notes)])


@dataclass(frozen=True)
class Plan:
    """The folds of a storm, and how to fit and score each."""

    storm: Storm
    model: str | GraphWorkflow
    leave_out: str
    folds: Sequence[Fold]
    thresholds: list[float]
    run: dict[str, Any]
    """Arguments of `fit`."""
    merging: bool = False
    """Whether to score the merged field too, where gauges are left out."""


def validate(
    storm: Storm | pm.Model,
    model: Model = _USUAL_MODEL,
    *,
    leave_out: str = "gauges",
    settings: Mapping[str, Any] | None = None,
    sampler: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    until_converged: str | timedelta | None = None,
    chains: int = 2,
    cores: int | None = None,
    scheduler: Any = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    **design: Any,
) -> Validation:
    """Cross-validate a model: fit it with data left out, and score its predictions of them.

    Parameters
    ----------
    storm : Storm or StormModel
        The radar and gauge readings; or a `StormModel`, which has its own, in place of `model`.
    model : str, callable or StormModel
        The model's name, a function from a storm to its `StormModel`, or that model. Leaving out
        the future needs the name or the function.
    leave_out : {"gauges", "future", "random"}
        Whole gauges, for which the field that `merge` writes is scored too; the scans after rolling
        origins; or a random share of all readings.
    settings : dict, optional
        Settings of the model and its sampler.
    sampler, draws, tune, until_converged, chains : optional
        As for `fit`. They hold for each fit.
    cores, scheduler : optional
        The number of processes, or a Dask address, cluster or client. The results are the same.
    random_seed : int, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show progress.
    **design
        For "gauges", `folds` (by default one for each gauge). For "future", `origins` (a count, 3,
        or times), `steps` (6), `members` (24) and `window`, the scans that each fit sees (all). For
        "random", `fraction` (0.1) and `repeats` (10). For any, `thresholds` in mm/h for the Brier
        score, reliability, the ROC curve and the fractions skill score.

    Returns
    -------
    Validation
        The `scores` of the model and of its baselines, with errors in mm/h.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> result = rf.validate(storm, "rounded-gauge", folds=2, random_seed=1)
    >>> int(result.headline["readings"])
    66
    """
    run: dict[str, Any] = {"sampler": sampler, "draws": draws, "tune": tune, "chains": chains}
    run["until_converged"] = until_converged
    run["random_seed"] = seed_or_fresh(random_seed)
    if isinstance(storm, pm.Model) and has_own_graph(storm) and model == _USUAL_MODEL:
        model = storm
        storm = as_storm_model(storm).storm
    plan = planned(storm, model, leave_out, design, run, settings)
    plan = replace(plan, merging=True)
    tasks = {n: partial(score_fold, plan, n, dict(settings or {})) for n in range(len(plan.folds))}
    done = dict(run_tasks(tasks, cores=cores, scheduler=scheduler, progressbar=progressbar))
    result = gathered(plan, [done[number] for number in tasks])
    if result.convergence == NOT_CONVERGED:
        warnings.warn(result.notes[0], ConvergenceWarning, stacklevel=2)
    return result


def planned(
    storm: Storm,
    model: Model,
    leave_out: str,
    design: Mapping[str, Any],
    run: dict[str, Any],
    settings: Mapping[str, Any] | None = None,
) -> Plan:
    """The plan of a validation, with its arguments checked."""
    if not isinstance(storm, Storm):
        raise RainfieldError(f"Give a Storm, not {type(storm).__name__}. Read one with open_storm.")
    make = _DESIGNS[checks.choice("leave_out", leave_out, *_DESIGNS)]
    design = dict(design)
    given = np.ravel(design.pop("thresholds", THRESHOLDS)).tolist()
    thresholds = sorted({checks.number("A threshold", limit, 0) for limit in given})
    if not thresholds:
        raise RainfieldError("Give at least one threshold, or leave them out.")
    if foreign := [key for key in design if key not in defaults(make)]:
        raise RainfieldError(
            f"Leaving out {leave_out} takes {some(defaults(make))} and thresholds, not "
            f"{some(foreign)}. A model's own settings go in --set (settings=...)."
        )
    folds = make(storm, run["random_seed"], **design)
    workflow = workflow_for(model)
    if isinstance(workflow, GraphWorkflow):
        of = Configuration(workflow, settings or {}, Sampling(run.get("sampler")))
        # Built once here, the model shows its name, its instruments and any mistake in it.
        workflow = replace(workflow.build(storm, **of.settings).declaration.workflow, whole=storm)
        if leave_out == "future":
            workflow.require_function("Leaving out the future")
        workflow.check_gauges_can_be_hidden()
    return Plan(storm, portable(workflow), leave_out, folds, thresholds, run)


def score_fold(plan: Plan, number: int, settings: dict[str, Any]) -> Outcome:
    """Fit what one fold leaves in, and tally the predictions of what it leaves out."""
    fold = plan.folds[number]
    training = fold.training(plan.storm, workflow_for(plan.model))
    run = plan.run | {"cores": 1, "progressbar": False, "prior_checks": False}
    fit = fit_storm(training, plan.model, settings, **run)
    rng = np.random.default_rng([plan.run["random_seed"], 2**31 + 2, number])
    sums: dict[str, dict[str, scores.Tally]] = {}
    outcome = {"converged": status(fit) == CONVERGED, "convergence": status(fit), "sums": sums}
    outcome["coverage"] = "ranks"  # the folds of releases 1 and 2 used quantiles, and do not say
    for case in fold.cases(plan.storm, fit, rng):
        for forecast, more in _tallies(case, plan.thresholds, getattr(fold, "steps", 0)).items():
            scores.add(sums.setdefault(case.instrument, {}).setdefault(forecast, {}), more)
        if plan.merging and isinstance(fold, GaugesOut):
            with warnings.catch_warnings():
                # The scores show what a merge warns of.
                warnings.simplefilter("ignore", DataWarning)
                found, notes = merged_field.tallies(plan.storm, fold.stations, fit, case)
            outcome |= {"merged_field": found, "notes": notes}
    return as_json_types(outcome)


def _tallies(case: Case, thresholds: list[float], steps: int) -> dict[str, scores.Tally]:
    observed = case.observed
    tallies = {}
    predicted = np.where(scores.scorable(observed, case.model), observed, np.nan)
    for name, forecast in ({"model": case.model} | case.baselines).items():
        forecast = forecast if name == "model" else forecast[None]
        tallies[name] = sums = scores.tally(predicted, forecast, thresholds)
        if name != "model":
            both = scores.scorable(predicted, forecast)
            ours = scores.crps(observed[both].astype(float), case.model[:, both].astype(float))
            sums["paired_crps"] = ours.sum(), sums["crps"]
        if case.lead:
            at_lead = np.arange(1, steps + 1) == case.lead
            sums |= {f"lead_{key}": sums[key] * at_lead for key in ("crps", "readings")}
            if case.instrument == "radar":
                sums |= scores.fractions_tally(predicted, forecast, thresholds)
    tallies["model"]["unpredicted"] = np.isfinite(observed).sum() - tallies["model"]["readings"]
    if case.instrument == "gauge" and not case.lead:
        tallies["model"] |= scores.mahalanobis_tally(observed, case.model)
    return tallies


def gathered(plan: Plan, outcomes: Sequence[Outcome | Failure]) -> Validation:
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
        details[instrument] = xr.concat(
            list(parts.values()), pd.Index(list(parts), name="forecast")
        )
    rows = [_fold_row(outcome, next(iter(details))) for outcome in outcomes]
    folds = pd.DataFrame([{"fold": f.label} | row for f, row in zip(plan.folds, rows, strict=True)])
    unpredicted = int(sum(sums.get("unpredicted", 0) for sums in totals.values()))
    notes = _notes(plan, folds, unpredicted) + skipped + ([merged_field.NOTE] if merging else [])
    if any("coverage" not in o for o in outcomes if not isinstance(o, Failure)):
        notes.append(EARLIER_COVERAGE)
    seed = plan.run["random_seed"]
    name = workflow_for(plan.model).name
    return Validation(name, plan.leave_out, seed, table, details, folds, notes)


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


def _notes(plan: Plan, folds: pd.DataFrame, unpredicted: int) -> list[str]:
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
        _BASELINES[plan.leave_out],
        scores.TERMS,
        f"For coverage and ranks, rates up to {DRY} mm/h count as zero, and a reading is shared "
        "out among the ranks that it ties with. So right predictions have the nominal coverage "
        "and a flat rank histogram, however often it is dry.",
    ]
