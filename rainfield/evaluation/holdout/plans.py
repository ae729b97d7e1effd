"""The folds of a cross-validation, and the fitting and scoring of one of them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import DataWarning, RainfieldError, some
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
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.inference.convergence import CONVERGED, status
from rainfield.inference.fitting import fit_storm
from rainfield.inference.record import THRESHOLDS
from rainfield.modelling.declaration import defaults
from rainfield.modelling.lookup import Model, portable, workflow_for
from rainfield.modelling.storm_model.workflow import GraphWorkflow

_DESIGNS: dict[str, Any] = {"gauges": gauge_folds, "future": future_folds, "random": random_folds}

type Outcome = dict[str, Any]
"""One fold's verdict and sums, as JSON can hold them."""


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


def planned(
    storm: Storm,
    model: Model,
    leave_out: str,
    design: Mapping[str, Any],
    run: dict[str, Any],
    settings: Mapping[str, Any] | None = None,
) -> Plan:
    """The plan of a validation, with its arguments checked."""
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
