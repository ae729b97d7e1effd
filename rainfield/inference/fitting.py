"""`fit`: from a model to a DataTree that is enough, alone, for everything that follows."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.data.unread import UnreadStorm
from rainfield.errors import RainfieldError
from rainfield.inference import memory
from rainfield.inference.approximate import approximate_groups
from rainfield.inference.chain import Job, coords_of
from rainfield.inference.checkpoint import Checkpoints
from rainfield.inference.configuration import (
    Configuration,
    Sampling,
    cores_of,
    described,
    sampler_of,
    seed_or_fresh,
)
from rainfield.inference.convergence import NOT_ASSESSED, judged
from rainfield.inference.extending import Extension, say_no_chains, up_to
from rainfield.inference.online import filter_groups
from rainfield.inference.pieces.starting import fit_all, pieced, say_if_idle, wants_pieces
from rainfield.inference.record import combine, dims_of, labelled
from rainfield.inference.resuming import as_it_was_started, differing
from rainfield.inference.workers import Planner, run_chains
from rainfield.io.files import stamp
from rainfield.io.writing.atomic import PathLike
from rainfield.modelling.changes import Changes, accepted, applied
from rainfield.modelling.declaration import constants, declaration, defaults, with_defaults
from rainfield.modelling.priors import describe, prior_draws, scalars_of, support
from rainfield.modelling.registry import workflow_named
from rainfield.modelling.sampler_kinds import Approximation, Filter, Mcmc, Run
from rainfield.modelling.workflow import Workflow

_PRIOR_DRAWS = 1000


def fit(
    model: pm.Model,
    *,
    sampler: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    until_converged: str | timedelta | None = None,
    pieces: bool | None = None,
    scheduler: Any = None,
    **options: Any,
) -> xr.DataTree:
    """Sample the posterior distribution of a model.

    Parameters may have been fixed by `pm.do`, `pm.observe` or `pm.set_data`. A change that
    predictions would not follow, such as one to an input or to the readings, is refused.

    Parameters
    ----------
    model : pymc.Model
        A model from `rainfield.models`, or one that is registered there.
    sampler : str, optional
        One of the model's samplers; by default its fastest.
    draws, tune : int, optional
        Draws and warm-up iterations of each chain. Without `draws`, the default samplers run for up
        to three times their usual length, until they have converged.
    chains : int
        The number of independent chains.
    cores : int, optional
        Processes at once; by default all cores. The draws do not depend on it.
    random_seed : int, optional
        Without one, a fresh seed is chosen and recorded in the fit.
    progressbar : bool
        Whether to show progress.
    checkpoint : path, optional
        A folder in which the chains are saved as they run.
    resume : bool
        Whether to go on from `checkpoint`, which gives the draws of an unbroken run.
    until_converged : str or timedelta, optional
        A time limit, such as "10min", up to which the chains go on after their `draws` until they
        converge. It counts from the start, and never cuts `draws` short.
    pieces : bool, optional
        Whether to cut the storm into overlapping tiles and time windows, each with its own
        parameters. Such a fit serves only `merge` and `nowcast`. By default it is made only if the
        whole would not fit in memory.
    scheduler : optional
        A Dask address, cluster or client on which to fit the pieces.
    **options
        Options of the sampler.

    Returns
    -------
    xarray.DataTree
        The fit, in ArviZ's layout, with the storm and all that predictions need.

    Warns
    -----
    ConvergenceWarning
        If the chains have not converged.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> fit.posterior["lag"].dims
    ('chain', 'draw')
    """
    workflow = workflow_named(declaration(model).name)
    extension = None if until_converged is None else Extension(until_converged, workflow)
    model, changes = accepted(model, workflow)
    sampler, method = sampler_of(workflow, sampler)
    options = with_defaults(method.options, options, f"option of the {sampler} sampler")
    if resume and checkpoint is None:
        raise RainfieldError("To resume, name the folder of the checkpoint: checkpoint=...")
    declared = declaration(model)
    chosen = _not_usual(declared.settings, defaults(workflow.build))
    chosen |= _not_usual(options, method.options)
    sampling = Sampling(sampler, draws, tune, until_converged, chains, random_seed)
    of = Configuration(workflow.name, chosen, sampling, cores)
    unchanged = not (changes.fixed or changes.added)
    if (pieces or unchanged) and wants_pieces(declared.storm, of, pieces):
        if not unchanged:
            raise RainfieldError(
                "Each piece has a model of its own, so it cannot follow changes to this one. Fix "
                "parameters by the arguments of the model's function."
            )
        in_pieces = pieced(declared.storm, of, fit_storm)
        return fit_all(in_pieces, checkpoint, cores, scheduler, resume, progressbar)
    say_if_idle(scheduler)
    checkpoints = Checkpoints(checkpoint) if checkpoint and isinstance(method, Mcmc) else None
    # A saved run may have the default lengths of an earlier release.
    joining = resume and checkpoints and checkpoints.started
    usual = checkpoints.sizes() if checkpoints and joining else (method.draws, method.tune)
    run = Run(
        draws=checks.whole("draws", usual[0] if draws is None else draws, 1),
        tune=checks.whole("tune", usual[1] if tune is None else tune),
        chains=checks.whole("chains", chains, 1),
        seed=seed_or_fresh(random_seed),
        progressbar=progressbar,
        cores=cores_of(cores),
    )
    cores = run.cores
    if extension and run.chains < 2 and not isinstance(method, Filter):
        raise RainfieldError(
            "One chain cannot show convergence, so --until-converged needs --chains 2 or more."
        )
    if isinstance(method, Mcmc):
        model = _suited(model, changes, workflow, method)
    if checkpoints and joining:
        model = as_it_was_started(model, changes, workflow, checkpoints.saved("settings"))
    declared = declaration(model)
    memory.check_fit(workflow, declared.storm, sampler, declared.settings | options, chains, cores)
    workflow.check_kernels(model)

    attrs = described(workflow, sampler, declared.settings, options)
    attrs |= {"changes": json.dumps(describe(vars(changes)), sort_keys=True)}
    attrs |= {"tuning_steps": run.tune}
    if isinstance(method, Filter):
        groups = filter_groups(model, workflow, method, run, options)
    elif isinstance(method, Approximation):
        sample = partial(approximate_groups, model, workflow, method, options=options)
        readings = declared.storm.gauge.size
        groups = extension.repeated(sample, run, method, readings) if extension else sample(run)
    else:
        job = Job(model, workflow, method, options, run, checkpoints)
        if checkpoints:
            run = _joined(
                checkpoints, job, attrs, None if random_seed is None else run.seed, resume
            )
            job = dataclasses.replace(job, run=run)
        planner: Planner | None = extension.chain_length if extension else None
        default = draws is None and run.draws == method.draws < method.most_draws
        if default and not extension and run.chains > 1:
            planner = up_to(method.most_draws, run.draws, workflow)
        groups = combine(run_chains(job, cores, planner), coords_of(model))

    groups = _model_groups(model, groups["posterior"], run.seed) | groups
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = stamp("fit") | attrs | {"seed": run.seed, "approximation": method.approximation}
    judged(tree, extension.stopped if extension else "")
    if extension and tree.attrs["convergence"] == NOT_ASSESSED:
        say_no_chains(sampler)
    return tree


def fit_storm(storm: Storm, name: str, settings: Mapping[str, Any], **run: Any) -> xr.DataTree:
    """Build the model called `name` and fit it whole. `settings` may hold its sampler's options."""
    sampling = Sampling(run.get("sampler"), chains=run.get("chains"))
    of = Configuration(name, settings, sampling, run.get("cores"))
    of.check_memory(storm)  # even building the model of a storm that is too large takes long
    of_model = {key: value for key, value in of.chosen.items() if key in of.settings}
    model = of.workflow.build(storm.read() if isinstance(storm, UnreadStorm) else storm, **of_model)
    return fit(model, **run, pieces=False, **{k: of.chosen[k] for k in of.chosen.keys() - of_model})


def digest(storm: Storm) -> str:
    """A fingerprint of a storm's values."""
    total = hashlib.sha256()
    for name, variable in sorted(storm.dataset.variables.items(), key=lambda item: str(item[0])):
        values = variable.values
        total.update(str(name).encode())
        total.update((values.astype(str) if values.dtype.kind == "O" else values).tobytes())
    return total.hexdigest()


def _not_usual(values: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not usual.get(key, value)}


def _suited(model: pm.Model, changes: Changes, workflow: Workflow, method: Mcmc) -> pm.Model:
    """The model with the sampler's choices for "auto". One with added terms cannot be rebuilt."""
    declared = declaration(model)
    chosen = {key: value for key, value in method.auto.items() if declared.settings[key] == "auto"}
    if not chosen or changes.added:
        return model
    return applied(workflow.build(declared.storm, **declared.settings | chosen), changes, workflow)


def _joined(
    checkpoints: Checkpoints,
    job: Job,
    attrs: dict[str, Any],
    seed: int | None,
    resume: bool,
) -> Run:
    """The job's run, with the seed of the saved one if it goes on from that."""
    declared = declaration(job.model)
    run = job.run
    workflow = job.workflow
    ours = attrs | {"draws": run.draws, "chains": run.chains, "data": digest(declared.storm)}
    different = {}
    if resume and checkpoints.started:
        implied = defaults(workflow.build) | dict(workflow.former_defaults)
        for key, now, usual in (
            ("settings", declared.settings, implied),
            ("sampler_options", job.options, job.sampler.options),
        ):
            different[key] = differing(checkpoints.saved(key), now, usual)
    seed = checkpoints.begin(ours | {"seed": seed}, resume, different)["seed"]
    run = dataclasses.replace(run, seed=run.seed if seed is None else seed)
    # A saved run keeps its description, so that the same call can resume it again.
    if not checkpoints.started:
        checkpoints.describe(ours | {"seed": run.seed})
    return run


def _model_groups(model: pm.Model, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """The groups that need no sampling: the data, the constants and the scalars' priors."""
    fixed = {k: (dims_of(model, k, value.ndim), value) for k, value in constants(model).items()}
    groups = {
        "storm": declaration(model).storm.dataset,
        "constant_data": labelled(xr.Dataset(fixed), coords_of(model)),
        "prior": _prior(model, posterior, seed),
    }
    return {name: group for name, group in groups.items() if group.data_vars}


def _prior(model: pm.Model, posterior: xr.Dataset, seed: int) -> xr.Dataset:
    scalars = [v for v in scalars_of(model) if v.name in posterior]
    draws = prior_draws(scalars, seed, _PRIOR_DRAWS)
    prior = {
        v.name: (
            ("chain", "draw"),
            draws[v.name][None],
            {"prior": describe(v), "support": support(model, v)},
        )
        for v in scalars
        if v.name in draws
    }
    return xr.Dataset(prior, {"chain": [0], "draw": np.arange(_PRIOR_DRAWS)})
