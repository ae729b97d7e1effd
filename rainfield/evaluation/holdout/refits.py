"""Fitting a fit's model again without some readings, where no shortcut predicts them."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.evaluation.holdout.folds import Fold, FutureOut, GaugesOut
from rainfield.inference import fitting
from rainfield.jobs.tasks import Failure, run_tasks
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import Model, portable, workflow_for, workflow_of
from rainfield.modelling.rebuilding import rebuilt

DRAWS = 400
"""A fit keeps no more draws than this for prediction, so a refit is one chain of as many."""
_DESCRIBING = ("storm", "constant_data", "prior")


@dataclass(frozen=True)
class Effort:
    """What a comparison may spend."""

    seed: int = 0
    refit: bool = True
    cores: int | None = None
    progressbar: bool = False


def without_gauges(
    fit: Fitted, groups: Mapping[Any, GaugesOut], members: int, effort: Effort
) -> dict[Any, np.ndarray | Failure]:
    """For each group, at least so many predictions (member, time, gauge) of its readings."""
    predict = partial(_gauges, _slim(fit), portable(workflow_of(fit)))
    return _run({k: partial(predict, g, members, effort.seed) for k, g in groups.items()}, effort)


def without_future(
    fit: Fitted, folds: Mapping[Any, FutureOut], effort: Effort
) -> dict[Any, np.ndarray | Failure]:
    """For each fold, forecasts (member, y, x) of the radar's next scan."""
    predict = partial(_scan, _slim(fit), portable(workflow_of(fit)))
    return _run({k: partial(predict, fold, effort.seed) for k, fold in folds.items()}, effort)


def _run(tasks: Mapping[Any, Any], effort: Effort) -> dict[Any, Any]:
    if not effort.refit or not tasks:
        return dict.fromkeys(tasks, Failure("It needs refits, which were turned off."))
    if effort.progressbar:
        print(
            f"Folds to refit: {len(tasks)}. Each takes up to as long as one chain of the fit. "
            "--no-refit, or refit=False, marks their scores instead.",
            file=sys.stderr,
        )
    return dict(
        run_tasks(tasks, cores=effort.cores, scheduler=None, progressbar=effort.progressbar)
    )


def _slim(fit: Fitted) -> xr.DataTree:
    """What it takes to build the model and repeat the run, which is quick to send to a worker."""
    groups = {name: fit.group(name) for name in _DESCRIBING if name in fit.tree.children}
    posterior = fit.group("posterior")
    tree = xr.DataTree.from_dict(groups | {"posterior": posterior.isel(draw=[0])})
    tree.attrs = dict(fit.tree.attrs) | {
        "draws": posterior.sizes["chain"] * posterior.sizes["draw"]
    }
    return tree


def _refitted(original: Fitted, model: Model, fold: Fold, seed: int) -> Fitted:
    workflow = workflow_for(model)
    attrs = original.tree.attrs
    found = fitting.fit(
        rebuilt(workflow, original, fold.training(original.storm, workflow)),
        sampler=original.sampler,
        draws=min(attrs["draws"], DRAWS),
        tune=int(attrs["tuning_steps"]),
        chains=1,
        cores=1,
        random_seed=seed,
        progressbar=False,
        prior_checks=False,
        **original.options,
    )
    return Fitted(found)


def _gauges(
    tree: xr.DataTree, model: Model, fold: GaugesOut, members: int, seed: int
) -> np.ndarray:
    original = Fitted(tree)
    storm = original.storm
    fit = _refitted(original, model, fold, seed)
    workflow = workflow_of(fit)
    x, y = (storm.gauge[f"station_{axis}"].values[list(fold.stations)] for axis in "xy")
    rng = np.random.default_rng([seed, *fold.stations])
    draws = [workflow.predict_gauges(fit, x, y, rng)]
    draws += [
        workflow.predict_gauges(fit, x, y, rng) for _ in range((members - 1) // len(draws[0]))
    ]
    return np.concatenate(draws).astype(np.float32)


def _scan(tree: xr.DataTree, model: Model, fold: FutureOut, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, fold.origin])
    fit = _refitted(Fitted(tree), model, fold, seed)
    radar = workflow_of(fit).forecast(fit, 1, fold.members, rng, None).radar
    if radar is None:
        raise RainfieldError("Its forecasts do not say what the radar would read.")
    return radar[:, 0].astype(np.float32)
