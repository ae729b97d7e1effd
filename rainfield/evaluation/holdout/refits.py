"""Fitting a fit's model again without some readings, where no shortcut predicts them."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.evaluation.holdout.folds import GaugesOut, without_truth
from rainfield.inference import fitting
from rainfield.inference.short_chain import short_chain
from rainfield.jobs.tasks import Failure, Task, run_tasks
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import Origin
from rainfield.modelling.lookup import Model, portable, workflow_for, workflow_of
from rainfield.modelling.rebuilding import rebuilt
from rainfield.numerics.values import Values

TURNED_OFF = "It needs refits, which were turned off."
_MOST_DRAWS = 400
"""A fit keeps no more draws than this for prediction, so a refit is one chain of as many."""
_LEAST_DRAWS = 100
"""Of a short chain. With so many, Monte Carlo error adds about 1 % to a CRPS."""
_LEAST_TUNE = 200
"""A refit for a forecast tunes half as long as the fit did, but not under this."""
_DESCRIBING = ("storm", "constant_data", "prior")


@dataclass(frozen=True)
class Effort:
    """What a comparison may spend."""

    seed: int = 0
    refit: bool = True
    cores: int | None = None
    progressbar: bool = False

    def run(self, tasks: Mapping[Any, Task], without: str) -> dict[Any, Any]:
        """Each task's result or `Failure`. `without` says what they refit without, if they do."""
        if self.progressbar and tasks and without:
            print(
                f"Fitting again without {without}, {len(tasks)} times. --no-refit, or refit=False, "
                "marks those scores instead.",
                file=sys.stderr,
            )
        shown = self.progressbar and bool(tasks)
        return dict(run_tasks(tasks, cores=self.cores, scheduler=None, progressbar=shown))


def without_gauges(
    fit: Fitted, groups: Mapping[Any, GaugesOut], members: int, effort: Effort
) -> dict[Any, np.ndarray | Failure]:
    """For each group, at least so many predictions (member, time, gauge) of its readings."""
    if not effort.refit or not groups:
        return dict.fromkeys(groups, Failure(TURNED_OFF))
    starts = fit.draws(len(groups), np.random.default_rng([effort.seed, 3]))
    predict = partial(_gauges, _slim(fit), portable(workflow_of(fit)), members, len(groups))
    tasks = {
        key: partial(predict, group, start, effort.seed)
        for (key, group), start in zip(groups.items(), starts, strict=True)
    }
    return effort.run(tasks, "some gauges")


def without_future(
    fit: Fitted, origins: Sequence[Origin], members: int, effort: Effort
) -> list[np.ndarray]:
    """For each origin, forecasts (member, lead, y, x) of the radar."""
    if not effort.refit:
        raise RainfieldError(TURNED_OFF)
    predict = partial(_forecast, _slim(fit), portable(workflow_of(fit)), members, effort.seed)
    found = effort.run({one: partial(predict, one) for one in origins}, "the later scans")
    for failure in (one for one in found.values() if isinstance(one, Failure)):
        raise RainfieldError(failure.reason)
    return [found[origin] for origin in origins]


def _slim(fit: Fitted) -> xr.DataTree:
    """What it takes to build the model and repeat the run, which is quick to send to a worker."""
    groups = {name: fit.group(name) for name in _DESCRIBING if name in fit.tree.children}
    posterior = fit.group("posterior")
    tree = xr.DataTree.from_dict(groups | {"posterior": posterior.isel(draw=[0])})
    tree.attrs = dict(fit.attrs) | {"draws": posterior.sizes["chain"] * posterior.sizes["draw"]}
    return tree


def _afresh(model: pm.Model, original: Fitted, draws: int, tune: int, seed: int) -> Fitted:
    """One chain that owes nothing to the original's draws."""
    found = fitting.fit(
        model,
        sampler=original.sampler,
        draws=min(original.attrs["draws"], draws),
        tune=min(int(original.attrs["tuning_steps"]), tune),
        chains=1,
        cores=1,
        random_seed=seed,
        progressbar=False,
        prior_checks=False,
        **original.options,
    )
    return Fitted(found)


def _gauges(
    tree: xr.DataTree,
    of: Model,
    members: int,
    folds: int,
    fold: GaugesOut,
    start: Values,
    seed: int,
) -> np.ndarray:
    """By a short chain from `start`, or else afresh. The `folds` share the original's draws."""
    original = Fitted(tree)
    storm = original.storm
    workflow = workflow_for(of)
    model = rebuilt(workflow, original, fold.training(storm, workflow))
    total = original.attrs["draws"]
    draws = min(total, int(np.clip(total // folds, _LEAST_DRAWS, _MOST_DRAWS)))
    fit = short_chain(model, original, start, draws, seed)
    fit = fit or _afresh(model, original, _MOST_DRAWS, sys.maxsize, seed)

    x, y = (storm.gauge[f"station_{axis}"].values[list(fold.stations)] for axis in "xy")
    rng = np.random.default_rng([seed, *fold.stations])
    predict = partial(workflow_of(fit).predict_gauges, fit, x, y, rng)
    first = predict()
    more = [predict() for _ in range((members - 1) // len(first))]
    return np.concatenate([first, *more]).astype(np.float32)


def _forecast(tree: xr.DataTree, of: Model, members: int, seed: int, origin: Origin) -> np.ndarray:
    original = Fitted(tree)
    model = rebuilt(workflow_for(of), original, origin.past(without_truth(original.storm)))
    tune = max(_LEAST_TUNE, int(original.attrs["tuning_steps"]) // 2)
    fit = _afresh(model, original, max(members, _LEAST_DRAWS), tune, seed)
    rng = np.random.default_rng([seed, origin.scan])
    radar = workflow_of(fit).forecast(fit, origin.steps, members, rng, None).radar
    if radar is None:
        raise RainfieldError("Its forecasts do not say what the radar would read.")
    return radar.astype(np.float32)
