"""`fit`: from a model to a DataTree that is enough, alone, for everything that follows."""

import hashlib
import json
import sys
from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.data.unread import UnreadStorm
from rainfield.errors import RainfieldError
from rainfield.inference import memory, prior_groups
from rainfield.inference.approximate import approximate_groups
from rainfield.inference.chain import Job, coords_of
from rainfield.inference.checkpoint import Checkpoints, saving_chains
from rainfield.inference.configuration import (
    DEFAULT_CHAINS,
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
from rainfield.inference.resuming import as_it_was_started, joined
from rainfield.inference.workers import Planner, run_chains
from rainfield.io.files import stamp
from rainfield.io.writing.atomic import PathLike
from rainfield.modelling.changes import Changes, applied
from rainfield.modelling.declaration import constants, declaration, defaults, with_defaults
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import Model, portable, prepared
from rainfield.modelling.priors import describe
from rainfield.modelling.sampler_kinds import Approximation, Filter, Mcmc, Run
from rainfield.modelling.steps import choose_sampler
from rainfield.modelling.storm_model.probing import fingerprint
from rainfield.modelling.storm_model.stored import write_record
from rainfield.modelling.storm_model.workflow import GraphWorkflow
from rainfield.modelling.workflow import Workflow


def fit(
    model: pm.Model,
    *,
    sampler: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = DEFAULT_CHAINS,
    cores: int | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    until_converged: str | timedelta | None = None,
    pieces: bool | None = None,
    scheduler: Any = None,
    prior_checks: bool = True,
    **options: Any,
) -> xr.DataTree:
    """Sample the posterior distribution of a model.

    Parameters may have been fixed by `pm.do`, `pm.observe` or `pm.set_data`. A change that
    predictions would not follow, such as one to the readings, is refused.

    Parameters
    ----------
    model : pymc.Model
        A `StormModel`, a model from `rainfield.models`, or one that is registered there.
    sampler : str, optional
        One of the model's samplers; by default its fastest. For a `StormModel` that is chosen by
        its graph, and the fit's attribute `sampler_reason` says why.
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
        parameters. Such a fit serves only `merge`, `nowcast`, `compare` and the report. By default
        it is made only if the whole would not fit in memory.
    scheduler : optional
        A Dask address, cluster or client on which to fit the pieces.
    prior_checks : bool
        Whether to add the groups `prior_predictive` and `log_prior`, for ArviZ's checks of a prior.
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
    model, workflow, changes = prepared(model)
    extension = None if until_converged is None else Extension(until_converged, workflow)
    reason = ""
    if sampler is None and isinstance(workflow, GraphWorkflow):
        sampler, reason = choose_sampler(model)
        if progressbar:
            print(reason, file=sys.stderr)
    sampling = Sampling(sampler, draws, tune, until_converged, chains, random_seed)
    of = _configuration(model, workflow, sampling, options, cores)
    checks.flag("prior_checks", prior_checks)
    if resume and checkpoint is None:
        raise RainfieldError("To resume, name the folder of the checkpoint: checkpoint=...")

    storm = declaration(model).storm
    if _is_to_be_pieced(storm, changes, of, pieces):
        in_pieces = pieced(storm, of, fit_storm)
        return fit_all(in_pieces, checkpoint, cores, scheduler, resume, progressbar)
    say_if_idle(scheduler)

    folder = checkpoint if checkpoint and of.method.stepwise else None
    with saving_chains(folder, resume) as checkpoints:
        started = checkpoints if checkpoints and checkpoints.started else None
        run = _run(of, started, progressbar)
        model = _ready(model, changes, of, run, started)
        attrs = described(workflow, of.sampler, declaration(model).settings, of.options)
        attrs["changes"] = json.dumps(describe(vars(changes)), sort_keys=True)
        attrs["tuning_steps"] = run.tune
        groups, seed = _sampled(model, of, run, extension, checkpoints, attrs)

    attrs |= {"seed": seed, "approximation": of.method.approximation}
    attrs |= {"sampler_reason": reason} if reason else {}
    tree = assembled(model, workflow, groups, attrs, prior_checks)
    judged(tree, extension.stopped if extension else "")
    if extension and tree.attrs["convergence"] == NOT_ASSESSED:
        say_no_chains(of.sampler)
    return tree


def assembled(
    model: pm.Model,
    workflow: Workflow,
    groups: dict[str, xr.Dataset],
    attrs: dict[str, Any],
    prior_checks: bool = True,
) -> xr.DataTree:
    """A fit, but for its verdict, from the groups that hold its draws."""
    groups = _model_groups(model, groups["posterior"], attrs["seed"]) | groups
    if prior_checks:
        groups |= prior_groups.prior_checks(model, workflow, groups, attrs["seed"])
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = stamp("fit") | attrs
    if declaration(model).workflow:
        write_record(Fitted(tree), model)
    return tree


def fit_storm(storm: Storm, model: Model, settings: Mapping[str, Any], **run: Any) -> xr.DataTree:
    """Build a model of the storm and fit it whole. `settings` may hold its sampler's options."""
    sampling = Sampling(run.get("sampler"), chains=run.get("chains"))
    of = Configuration(model, settings, sampling, run.get("cores"))
    of.check_memory(storm)  # even building the model of a storm that is too large takes long
    of_model = {key: value for key, value in of.chosen.items() if key in of.settings}
    built = of.workflow.build(storm.read() if isinstance(storm, UnreadStorm) else storm, **of_model)
    return fit(built, **run, pieces=False, **{k: of.chosen[k] for k in of.chosen.keys() - of_model})


def digest(storm: Storm) -> str:
    """A fingerprint of a storm's values."""
    total = hashlib.sha256()
    for name, variable in sorted(storm.dataset.variables.items(), key=lambda item: str(item[0])):
        values = variable.values
        total.update(str(name).encode())
        total.update((values.astype(str) if values.dtype.kind == "O" else values).tobytes())
    return total.hexdigest()


def _configuration(
    model: pm.Model,
    workflow: Workflow,
    sampling: Sampling,
    options: Mapping[str, Any],
    cores: int | None,
) -> Configuration:
    """With the settings and the options that the user chose, from which a piece can be built."""
    sampler, method = sampler_of(workflow, sampling.sampler)
    options = with_defaults(method.options, options, f"option of the {sampler} sampler")
    chosen = _not_usual(declaration(model).settings, defaults(workflow.build))
    chosen |= _not_usual(options, method.options)
    of = Configuration(portable(workflow), chosen, sampling, cores)
    of.options = options  # even one that shares its name with a setting
    return of


def _not_usual(values: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not usual.get(key, value)}


def _is_to_be_pieced(
    storm: Storm, changes: Changes, of: Configuration, pieces: bool | None
) -> bool:
    """A model that has been changed never is."""
    if not (changes.fixed or changes.added):
        return wants_pieces(storm, of, pieces)
    if pieces and checks.flag("pieces", pieces):
        raise RainfieldError(
            "Each piece has a model of its own, so it cannot follow changes to this one. Fix "
            "parameters by the arguments of the model's function."
        )
    return False


def _run(of: Configuration, started: Checkpoints | None, progressbar: bool) -> Run:
    """The lengths, the seed and the cores, checked and with their defaults."""
    sampling = of.sampling
    # A saved run may have the default lengths of an earlier release.
    draws, tune = started.sizes() if started else (of.method.draws, of.method.tune)
    run = Run(
        draws=checks.whole("draws", sampling.given.get("draws", draws), 1),
        tune=checks.whole("tune", sampling.given.get("tune", tune)),
        chains=of.chains,
        seed=seed_or_fresh(sampling.random_seed),
        progressbar=progressbar,
        cores=cores_of(of.cores),
    )
    if sampling.until_converged is not None and run.chains < 2 and not of.method.sequential:
        raise RainfieldError(
            "One chain cannot show convergence, so --until-converged needs --chains 2 or more."
        )
    return run


def _ready(
    model: pm.Model, changes: Changes, of: Configuration, run: Run, started: Checkpoints | None
) -> pm.Model:
    """The model as it is to be sampled, if there is the memory and the kernels follow it."""
    workflow = of.workflow
    if isinstance(of.method, Mcmc):
        model = _suited(model, changes, workflow, of.method)
    if started:
        model = as_it_was_started(model, changes, workflow, started.saved("settings"))
    declared = declaration(model)
    settings = declared.settings | of.options
    memory.check_fit(workflow, declared.storm, of.sampler, settings, run.chains, run.cores)
    workflow.check_kernels(model)
    return model


def _suited(model: pm.Model, changes: Changes, workflow: Workflow, method: Mcmc) -> pm.Model:
    """The model with the sampler's choices for "auto". One with added terms cannot be rebuilt."""
    declared = declaration(model)
    chosen = {key: value for key, value in method.auto.items() if declared.settings[key] == "auto"}
    if not chosen or changes.added:
        return model
    return applied(workflow.build(declared.storm, **declared.settings | chosen), changes, workflow)


def _sampled(
    model: pm.Model,
    of: Configuration,
    run: Run,
    extension: Extension | None,
    checkpoints: Checkpoints | None,
    attrs: dict[str, Any],
) -> tuple[dict[str, xr.Dataset], int]:
    """The groups that the sampler makes, and their seed, which may be that of a saved run."""
    workflow = of.workflow
    method = of.method
    storm = declaration(model).storm
    if isinstance(method, Filter):
        return filter_groups(model, workflow, method, run, of.options), run.seed
    if isinstance(method, Approximation):
        sample = partial(approximate_groups, model, workflow, method, options=of.options)
        if extension:
            return extension.repeated(sample, run, method, storm.gauge.size), run.seed
        return sample(run), run.seed

    job = Job(model, workflow, method, of.options, run, checkpoints)
    if checkpoints:
        seeded = of.sampling.random_seed is not None
        if isinstance(workflow, GraphWorkflow):  # whose name does not say what the model is
            attrs = attrs | {"declaration": fingerprint(model)}
        job = joined(checkpoints, job, attrs, digest(storm), seeded)
    planner: Planner | None = extension.chain_length if extension else None
    is_default = of.sampling.draws is None and run.draws == method.draws < method.most_draws
    if is_default and not extension and run.chains > 1:
        planner = up_to(method.most_draws, run.draws, workflow)
    return combine(run_chains(job, run.cores, planner), coords_of(model)), job.run.seed


def _model_groups(model: pm.Model, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """The groups that need no sampling: the data, the constants and the scalars' priors."""
    fixed = {k: (dims_of(model, k, value.ndim), value) for k, value in constants(model).items()}
    groups = {
        "storm": declaration(model).storm.dataset,
        "constant_data": labelled(xr.Dataset(fixed), coords_of(model)),
        "prior": prior_groups.prior(model, posterior, seed),
    }
    return {name: group for name, group in groups.items() if group.data_vars}
