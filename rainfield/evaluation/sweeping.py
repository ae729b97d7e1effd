"""`sweep`: fit a grid of settings, keep each result as it comes, and rank them."""

import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.evaluation.criteria.conditional import CRITERIA, TITLES, Assessment, criteria_of
from rainfield.evaluation.holdout.folds import is_covariate
from rainfield.evaluation.holdout.plans import Plan, planned, score_fold
from rainfield.evaluation.holdout.validation import EARLIER_COVERAGE, gathered, partly_assessed
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.sources import (
    Models,
    Storms,
    are_several,
    named_models,
    named_storms,
    shared_out,
)
from rainfield.evaluation.sweep_ranking import Grid, Sweep, Swept, ranked, ranked_over_storms
from rainfield.inference.configuration import Configuration, Sampling, seed_or_fresh
from rainfield.inference.convergence import CONVERGED, NOT_ASSESSED, NOT_CONVERGED
from rainfield.inference.extending import time_limit
from rainfield.inference.fitting import digest, fit_storm
from rainfield.io.files import read_fit, save
from rainfield.io.remarks import span
from rainfield.io.writing.atomic import PathLike
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import SWEEP
from rainfield.jobs.outputs import discard, wait_for_orphans
from rainfield.jobs.tasks import Failure, Task, run_tasks
from rainfield.modelling.declaration import defaults
from rainfield.modelling.lookup import Model, portable, workflow_for
from rainfield.modelling.storm_model.probing import fingerprint
from rainfield.modelling.storm_model.workflow import GraphWorkflow

SCORES = ("crps", "rmse", "mae")


def sweep(
    storm: Storms,
    model: Models = "advection-diffusion",
    *,
    vary: Mapping[str, Iterable[Any]],
    folder: PathLike,
    settings: Mapping[str, Any] | None = None,
    rank_by: str | None = None,
    leave_out: str | None = None,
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
) -> Sweep:
    """Fit a model with every combination of some settings, and rank the fits.

    Work that `folder` already holds is not done again, so the same call resumes a sweep, retries
    its failures, or extends its grid.

    Parameters
    ----------
    storm : Storm, list or dict
        The radar and gauge readings. Several storms give one ranking by the mean over them, with
        standard errors by storm.
    model : str, callable, list or dict
        The model's name, or a function from a storm to its `StormModel`. Several models need
        `leave_out`, and each takes those of `vary` and `settings` that it has.
    vary : dict
        A list of values for each setting to vary.
    folder : path
        Where each fit, or each fold's scores, is saved.
    settings : dict, optional
        Settings that all fits share.
    rank_by : str, optional
        An information criterion of all readings: "waic" (the default), "loo", "dic", "dic_variance"
        or "pmcc". With `leave_out`, a score in mm/h: "crps" (the default), "rmse" or "mae".
    leave_out : str, optional
        Cross-validate each combination, as in `validate`.
    sampler, draws, tune, until_converged, chains : optional
        As for `fit`. They hold for each fit.
    cores, scheduler : optional
        The number of processes, or a Dask address, cluster or client. The results are the same.
    random_seed : int, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show progress.
    **design
        The further arguments that `validate` takes for `leave_out`.

    Returns
    -------
    Sweep
        Its `table` has a row for each combination, best first.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> vary = {"spatial_decay": [0.02, 0.2]}
    >>> len(rf.sweep(storm, "rounded-gauge", vary=vary, folder="decay", random_seed=1).table)
    2
    """
    each_storm = named_storms(storm)
    models = named_models(model)
    rank_by = _criterion(rank_by, leave_out, design)
    run: dict[str, Any] = {"sampler": sampler, "draws": draws, "tune": tune, "chains": chains}
    if until_converged is not None:  # only then, since the names of stored files depend on it
        run["until_converged"] = span(time_limit(until_converged))
    job = _Job(rank_by, leave_out, design, run, cores, scheduler, progressbar)
    vary = {key: list(one) if isinstance(one, Iterator) else one for key, one in vary.items()}
    whole = _grid(vary, settings or {})
    varied = [_key(key) for key in vary]
    if not are_several(storm, model):
        (one,) = each_storm.values()
        (of,) = models.values()
        return ranked(job.swept(one, of, whole, folder, random_seed), rank_by, varied)

    _check_comparable(models, leave_out)
    axes = shared_out(
        {key: vary[own] for key, own in zip(varied, vary, strict=True)}, models, sampler
    )
    fixed = shared_out(settings or {}, models, sampler)
    parts: dict[str, dict[str, Swept]] = {}
    for (place, one), (name, of) in itertools.product(each_storm.items(), models.items()):
        grid = _grid(axes[name], fixed[name]) if axes[name] else {"": fixed[name]}
        own = Path(folder, _file_name(place), _file_name(name))
        parts.setdefault(place, {})[name] = found = job.swept(one, of, grid, own, random_seed)
        for row in (row for row in found.rows.values() if "file" in row):
            row["file"] = (own.relative_to(folder) / row["file"]).as_posix()
        random_seed = found.seed
    return ranked_over_storms(parts, rank_by, varied)


@dataclass(frozen=True)
class _Job:
    """What all the fits of a sweep share."""

    rank_by: str
    leave_out: str | None
    design: dict[str, Any]
    run: dict[str, Any]
    cores: int | None
    scheduler: Any
    progressbar: bool

    def swept(
        self, storm: Storm, model: Model, grid: Grid, folder: PathLike, random_seed: int | None
    ) -> Swept:
        """One model's fits of one storm, in a folder of their own."""
        workflow = workflow_for(model)
        model = portable(workflow)
        about = self.run | {"model": workflow.name, "data": digest(storm)}
        about |= {"leave_out": self.leave_out, "design": self.design}
        about = json.loads(json.dumps(as_json_types(about), default=str))
        # Fits made under a model's former defaults must not be ranked beside new ones.
        today = defaults(workflow.build)
        changed = {k: today[k] for k, old in workflow.former_defaults.items() if today[k] != old}

        with JobFolder(folder, SWEEP).held() as store:
            about["seed"] = seed_or_fresh(random_seed)
            about["seed"] = seed = store.join(about, resume=True, seeded=random_seed is not None)
            run = self.run | {"random_seed": seed}
            plan = None
            if self.leave_out is not None:
                first = next(iter(grid.values()))
                shared = {k: v for k, v in first.items() if all(g[k] is v for g in grid.values())}
                plan = planned(storm, model, self.leave_out, self.design, run, shared)
            tasks: dict[Path, Task] = {}
            files: dict[str, list[Path]] = {}
            for name, given in grid.items():
                marks = changed | given | _declaration(storm, model, given)
                stem = store / _stem(name, about, marks)
                if plan is None:
                    files[name] = [Path(f"{stem}.nc")]
                    # A cluster's workers may not see the folder.
                    saved = f"{stem}.checkpoint" if self.scheduler is None else None
                    tasks[files[name][0]] = partial(_fit, storm, model, given, run, saved)
                else:
                    folds = range(len(plan.folds))
                    files[name] = [Path(f"{stem}.fold-{n + 1}.json") for n in folds]
                    tasks |= {files[name][n]: partial(score_fold, plan, n, given) for n in folds}
            failures = _run_missing(tasks, store, self.cores, self.scheduler, self.progressbar)

            errors = {k: failures[p].reason for k in grid for p in files[k] if p in failures}
            good = {name: paths for name, paths in files.items() if name not in errors}
            if not good:
                return Swept(grid, {}, errors, seed, [])
            rows, notes = _by_scores(good, plan) if plan else _by_criteria(good, self.rank_by)
        statuses = (row["convergence"] for row in rows.values())
        notes += partly_assessed(model, self.run["sampler"], statuses)
        return Swept(grid, rows, errors, seed, notes)


def _check_comparable(models: Mapping[str, Model], leave_out: str | None) -> None:
    if len(models) > 1 and leave_out is None:
        raise RainfieldError(
            "Information criteria cannot rank different models, since each is conditional on its "
            "own latent field. Add --leave-out gauges, future or random."
        )
    kinds = {is_covariate(workflow_for(model)) for model in models.values()}
    if leave_out == "future" and len(kinds) > 1:
        raise RainfieldError(
            "Only some of these models forecast the radar, so their scores would be of different "
            "readings. Sweep those apart, or use --leave-out gauges."
        )


def _file_name(name: str) -> str:
    """A folder's name, which is readable and which no other name gives."""
    return f"{_readable(name)}-{hashlib.sha256(name.encode()).hexdigest()[:4]}"


def _readable(text: str) -> str:
    return re.sub(r"[^\w=.-]+", "-", text, flags=re.ASCII)[:80]


def _key(key: str) -> str:
    return str(key).replace("-", "_")


def _grid(vary: Mapping[str, Iterable[Any]], settings: Mapping[str, Any]) -> Grid:
    fixed = {_key(key): value for key, value in settings.items()}
    axes = {}
    for key, values in vary.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        axes[_key(key)] = list(values) if listed else []
    if not axes or not all(axes.values()):
        raise RainfieldError(
            "Give a list of values for each setting to vary, as in --vary imputed_steps=0,1,2."
        )
    if twice := [key for key in axes if key in fixed]:
        raise RainfieldError(f"{some(twice)} cannot be both set and varied. Keep one of the two.")
    try:
        json.dumps(as_json_types([fixed, axes]))
    except TypeError as error:
        raise RainfieldError(
            f"A sweep must be able to write down its settings, to resume ({error}). Give priors "
            'as text, such as "Normal(0, 1)".'
        ) from error
    combinations = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    return {" ".join(f"{k}={v}" for k, v in one.items()): fixed | one for one in combinations}


def _criterion(rank_by: str | None, leave_out: str | None, design: Mapping[str, Any]) -> str:
    allowed = CRITERIA if leave_out is None else SCORES
    name = _key(rank_by or ("waic" if leave_out is None else "crps"))
    if leave_out is None and (design or name in SCORES):
        raise RainfieldError(
            f"{some(design) or name} belongs to cross-validation. Add --leave-out gauges, future "
            "or random; a model's own settings go in --set (settings=...)."
        )
    return checks.choice("criterion", name, *allowed)


def _declaration(storm: Storm, model: Model, settings: dict[str, Any]) -> dict[str, str]:
    """What tells a StormModel from the one that its function built before it was edited."""
    if isinstance(model, GraphWorkflow):
        with suppress(Exception):  # its fit will fail in the same way, and say why
            of = Configuration(model, settings, Sampling())
            return {"declaration": fingerprint(model.build(storm, **of.settings))}
    return {}


def _stem(name: str, about: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """A readable start of file names, unique to these settings of this sweep."""
    text = json.dumps(as_json_types([about, settings]), sort_keys=True)
    readable = _readable(" ".join(sorted(name.split())))
    return f"fit-{readable}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _run_missing(
    tasks: dict[Path, Task], store: JobFolder, cores: int | None, scheduler: Any, progressbar: bool
) -> dict[Path, Failure]:
    """Make each file that is absent or damaged. Returns those that failed."""
    missing = {}
    for path, task in tasks.items():
        chains = path.with_suffix(".checkpoint")
        wait_for_orphans(chains)
        if _is_whole(store, path.name):
            discard(chains)  # a sweep may have been killed just after it saved the fit
        else:
            missing[path] = task
    failures = {}
    finished = run_tasks(missing, cores=cores, scheduler=scheduler, progressbar=progressbar)
    with closing(finished):  # the workers must end while the folder is held
        for path, result in finished:
            if isinstance(result, Failure):
                failures[path] = result
            elif path.suffix == ".nc":
                save(result, path)
                discard(path.with_suffix(".checkpoint"))
            else:
                with store.writing(path.name) as scratch:
                    scratch.write_text(json.dumps(result))
    return failures


def _fit(
    storm: Storm,
    model: Model,
    settings: dict[str, Any],
    run: dict[str, Any],
    checkpoint: str | None,
) -> xr.DataTree:
    saving = {"checkpoint": checkpoint, "resume": checkpoint is not None}
    return fit_storm(storm, model, settings, **run, **saving, cores=1, progressbar=False)


def _read(path: Path) -> Any:
    return read_fit(path) if path.suffix == ".nc" else json.loads(path.read_text())


def _is_whole(store: JobFolder, name: str) -> bool:
    try:
        with store.reading(name) as path:
            _read(path)
    except RainfieldError:
        return False
    return True


def _by_criteria(files: dict[str, list[Path]], rank_by: str) -> tuple[Grid, list[str]]:
    assessed = [Assessment(name, read_fit(path)) for name, (path,) in files.items()]
    comparison = criteria_of(assessed)
    table = comparison.table
    # The most readings that the most fits can be ranked on.
    able = table[table["criterion"] == rank_by].groupby("instrument")["readings"]
    if not len(able):
        raise RainfieldError(
            f"The fits are saved, but {TITLES[rank_by]} cannot rank them. "
            f"{' '.join(comparison.refused)} Repeat the command with another --rank-by."
        )
    instrument = able.agg(["size", "max"]).sort_values(["size", "max"]).index[-1]
    rows: Grid = {name: dict.fromkeys(CRITERIA, np.nan) for name in files}
    for row in table[table["instrument"] == instrument].to_dict("records"):
        rows[row["fit"]][row["criterion"]] = row["value"]
        if row["criterion"] == rank_by:
            shown = ("difference", "difference_se", "warning")
            rows[row["fit"]] |= {key: row[key] for key in shown}
    doubts = {name: row["warning"] for name, row in rows.items() if row.get("warning")}
    notes = [f"The criteria are those of: {TITLES[instrument].lower()}."]
    if doubts:
        name, warning = next(iter(doubts.items()))
        notes.append(
            f"Do not trust {TITLES[rank_by]} for {len(doubts)} of {len(rows)} fits ({name}: "
            f"{warning}). Check the ranking with --leave-out."
        )
    for fit in assessed:
        rows[fit.name] |= _verdict(fit.status) | {"file": files[fit.name][0].name}
    return rows, notes + [f"Refused: {reason}" for reason in comparison.refused] + comparison.notes


def _by_scores(files: dict[str, list[Path]], plan: Plan) -> tuple[Grid, list[str]]:
    results = {name: gathered(plan, [_read(p) for p in paths]) for name, paths in files.items()}
    shown = ("readings", *SCORES, "bias", "coverage_90", "d2")
    rows = {
        name: {key: result.headline[key] for key in shown} | _verdict(result.convergence)
        for name, result in results.items()
    }
    instrument = next(iter(results.values())).instrument
    notes = [f"The scores are in mm/h against the {instrument}, over {len(plan.folds)} folds."]
    if unsettled := [name for name, row in rows.items() if row["convergence"] == NOT_CONVERGED]:
        notes.append(f"{some(unsettled)}: NOT all fits have converged. Run longer.")
    if unassessed := [name for name, row in rows.items() if row["convergence"] == NOT_ASSESSED]:
        notes.append(
            f"{some(unassessed)}: convergence is not assessed. Either the draws are not from "
            "Markov chains, or an earlier release stored these scores under an easier rule."
        )
    if any(EARLIER_COVERAGE in result.notes for result in results.values()):
        notes.append(EARLIER_COVERAGE)
    if len({row["readings"] for row in rows.values()}) > 1:
        notes.append("The settings predict different readings, so the ranking may be unfair.")
    return rows, notes


def _verdict(convergence: str) -> dict[str, Any]:
    return {"converged": convergence == CONVERGED, "convergence": convergence}
