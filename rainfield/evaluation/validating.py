"""`validate`: refit with data left out, and score the predictions of what was left out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import pandas as pd
import pymc as pm

from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.evaluation import baselines, storms
from rainfield.evaluation.comparison import Comparison, joined
from rainfield.evaluation.holdout.plans import Plan, planned, score_fold
from rainfield.evaluation.holdout.validation import (
    Outcomes,
    Validation,
    fold_standings,
    gathered,
    task_of,
)
from rainfield.evaluation.scores import TERMS
from rainfield.evaluation.sources import (
    Models,
    Storms,
    are_several,
    named_models,
    named_storms,
    shared_out,
)
from rainfield.evaluation.verdicts import sentences_on
from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.convergence import NOT_CONVERGED
from rainfield.jobs.tasks import run_tasks
from rainfield.modelling.lookup import has_own_graph
from rainfield.modelling.storm_model.model import as_storm_model

UNCONVERGED = (
    "Some fits have NOT converged, so the ranking may change with longer runs (--until-converged, "
    "or --draws and --tune)."
)
_USUAL_MODEL = "advection-diffusion"

type Pair = tuple[str, str]
"""The names of a storm and of a model."""


def validate(
    storm: Storms | pm.Model,
    model: Models = _USUAL_MODEL,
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
) -> Any:
    """Cross-validate a model: fit it with data left out, and score its predictions of them.

    Parameters
    ----------
    storm : Storm, StormModel, list or dict
        The radar and gauge readings; or a `StormModel`, which has its own, in place of `model`.
        Several storms come as a list, or as a dict by name.
    model : str, callable, StormModel, list or dict
        The model's name, a function from a storm to its `StormModel`, or that model. Leaving out
        the future needs the name or the function. Several models come as a list or a dict.
    leave_out : {"gauges", "future", "random"}
        Whole gauges, for which the field that `merge` writes is scored too; the scans after rolling
        origins; or a random share of all readings.
    settings : dict, optional
        Settings of the model and its sampler. Of several models, each takes those that it has.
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
    Validation or Comparison
        The `scores` of the model and of its baselines, with errors in mm/h. Given a list or a dict
        of storms or models, a `Comparison`: one `ranking`, and each storm's rows `by_storm`.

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
    each_storm = named_storms(storm)
    models = named_models(model)
    own = shared_out(settings or {}, models, sampler)
    plans = {
        (place, name): replace(planned(one, of, leave_out, design, run, own[name]), merging=True)
        for place, one in each_storm.items()
        for name, of in models.items()
    }
    tasks = {
        (pair, fold): partial(score_fold, plan, fold, own[pair[1]])
        for pair, plan in plans.items()
        for fold in range(len(plan.folds))
    }
    done = dict(run_tasks(tasks, cores=cores, scheduler=scheduler, progressbar=progressbar))
    outcomes = {pair: [done[key] for key in tasks if key[0] == pair] for pair in plans}
    if are_several(storm, model):
        comparison = _compared(plans, outcomes)
        if (comparison.ranking["convergence"] == NOT_CONVERGED).any():
            warnings.warn(UNCONVERGED, ConvergenceWarning, stacklevel=2)
        return comparison
    (pair,) = plans
    result = gathered(plans[pair], outcomes[pair])
    if result.convergence == NOT_CONVERGED:
        warnings.warn(result.notes[0], ConvergenceWarning, stacklevel=2)
    return result


def _compared(plans: Mapping[Pair, Plan], outcomes: Mapping[Pair, Outcomes]) -> Comparison:
    """One ranking of the models, on an instrument that all of them predict."""
    results: dict[Pair, Validation] = {}
    refused = []
    for (storm, model), plan in plans.items():
        try:
            results[storm, model] = gathered(plan, outcomes[storm, model])
        except RainfieldError as error:
            refused.append(f"{model} is not ranked on {storm}. {error}")
    if not results:
        raise RainfieldError(" ".join(refused[:1]))
    first = next(iter(results.values()))
    shared = [k for k in first.details if all(k in one.details for one in results.values())]
    if not shared:
        raise RainfieldError(
            "No instrument is scored for all these storms and models. Give storms that all have "
            "gauges, or models that all forecast the radar."
        )
    instrument = shared[0]

    each = {}
    for storm in dict.fromkeys(storm for storm, _ in results):
        rivals = {model: outcomes[place, model] for place, model in results if place == storm}
        found = fold_standings(rivals, instrument, first.leave_out)
        own = {model: results[storm, model].scores.loc[instrument, "model"] for model in rivals}
        further = pd.DataFrame(own).T.dropna(axis=1, how="all")
        further = further.drop(columns=found.fits.columns, errors="ignore")
        each[storm] = found._replace(fits=found.fits.join(further, "fit"))
    ranked, reasons = storms.pooled(each, len({storm for storm, _ in plans}))
    refused += reasons
    notes = [
        f"{model} on {storm}: {note}"
        for (storm, model), one in results.items()
        for note in one.notes
        if "FAILED" in note
    ]
    notes += [baselines.NOTE, TERMS, f"The seed is {first.seed}."]
    several = len(each) > 1
    return Comparison(
        pd.DataFrame(),
        [*notes, storms.BY_STORM if several else "Standard errors treat a fold as one point."],
        refused,
        sentences_on(ranked.fits, task_of(first.leave_out, instrument)),
        ranked.fits,
        baselines=ranked.baselines,
        by_storm=joined(storms.each_storms_rows(each)),
        unranked=refused,
    )
