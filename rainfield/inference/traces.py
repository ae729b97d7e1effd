"""`from_trace`: from the result of `pm.sample` to a fit."""

import json
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.inference.chain import coords_of
from rainfield.inference.configuration import described, seed_or_fresh
from rainfield.inference.convergence import judged
from rainfield.inference.fitting import assembled
from rainfield.inference.record import Record, combine, observer, stored
from rainfield.modelling.changes import Changes
from rainfield.modelling.declaration import constants, declaration, given
from rainfield.modelling.lookup import has_own_graph, prepared
from rainfield.modelling.sampler_kinds import Run
from rainfield.modelling.storm_model.instrument import shape_of
from rainfield.modelling.storm_model.workflow import PYMC_SAMPLE
from rainfield.samplers.shared.agreement import declared_values

_REASON = "The draws are from pm.sample, and are as exact as the steps that it was given."
_TUNE = 1000
"""PyMC's default. Refits tune for so long if the trace does not say how long it did."""


def from_trace(
    trace: xr.DataTree, model: pm.Model, *, random_seed: int | None = None
) -> xr.DataTree:
    """Turn the result of `pm.sample` into a fit, for `merge`, `nowcast`, `compare` and the report.

    Parameters
    ----------
    trace : xarray.DataTree
        Its posterior must hold all the model's free variables, the field among them.
    model : StormModel
        The model that was sampled.
    random_seed : int, optional
        For the replicates of the readings, and the default of later predictions.

    Returns
    -------
    xarray.DataTree
        The fit. Where `compare` refits it, the steps are chosen as `fit` chooses them.

    Warns
    -----
    ConvergenceWarning
        If the chains have not converged.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with rf.StormModel(rf.load_example()) as model:
    ...     _ = model.observe("gauge", rf.distributions.Tobit.dist(pm.Normal("level"), 1), "log1p")
    ...     trace = pm.sample(progressbar=False, random_seed=1)
    >>> rf.from_trace(trace, model).attrs["sampler"]
    'pm.sample'
    """
    if not has_own_graph(model):
        raise RainfieldError(
            "from_trace takes a trace and then its StormModel. Sample a model that has a name in "
            "rainfield.models with rainfield.fit."
        )
    model, _, _ = prepared(model)
    workflow = replace(declaration(model).workflow, from_trace=True)
    model.declaration = replace(declaration(model), workflow=workflow)
    posterior = _posterior(trace, model)
    tune = int(posterior.attrs.get("tuning_steps", _TUNE))
    run = Run(posterior.sizes["draw"], tune, posterior.sizes["chain"], seed_or_fresh(random_seed))

    free = {variable.name: posterior[variable.name].values for variable in model.free_RVs}
    stats = _statistics(trace)
    compute = declared_values(model, {v.name: v for v in model.deterministics})
    observe = observer(model, workflow)
    fixed = constants(model)
    rng = np.random.default_rng([run.seed, 2**31 + 3])
    records = [Record(declaration(model).storm, run) for _ in range(run.chains)]
    for chain, draw in np.ndindex(run.chains, run.draws):
        values = {name: array[chain, draw] for name, array in free.items()}
        values |= compute(values)
        if not chain + draw:
            _check_same(posterior.isel(chain=0, draw=0), values)
        fared = {name: array[chain, draw] for name, array in stats.items()}
        parameters = stored(model, workflow, values)
        records[chain].add(draw, parameters, fared, observe(fixed | values), rng)

    attrs = described(workflow, PYMC_SAMPLE, declaration(model).settings, {})
    attrs |= {"changes": json.dumps(vars(Changes()), sort_keys=True), "tuning_steps": tune}
    attrs |= {"seed": run.seed, "approximation": "", "sampler_reason": _REASON}
    return judged(assembled(model, workflow, combine(records, coords_of(model)), attrs))


def _posterior(trace: xr.DataTree, model: pm.Model) -> xr.Dataset:
    """The trace's, if it is one of this model and has all its variables."""
    if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
        raise RainfieldError("from_trace needs what pm.sample returned, with its posterior group.")
    posterior = trace["posterior"].to_dataset().transpose("chain", "draw", ...)
    if lacking := [v.name for v in model.free_RVs if v.name not in posterior]:
        raise RainfieldError(
            f"The trace lacks {some(lacking)}, which predictions need. Sample this model, without "
            "var_names."
        )
    if odd := [v.name for v in model.free_RVs if posterior[v.name].shape[2:] != shape_of(v)]:
        raise _of_another_model(odd)
    for group in {"observed_data", "constant_data"} & set(trace.children):
        _check_same(trace[group].to_dataset(), given(model))
    return posterior


def _statistics(trace: xr.DataTree) -> dict[str, np.ndarray]:
    """The steps' numbers, each (chain, draw). The divergences of several steps are summed."""
    group = trace["sample_stats"].data_vars if "sample_stats" in trace.children else {}
    return {
        str(name): v.values if v.ndim == 2 else v.values.sum(tuple(range(2, v.ndim)))
        for name, v in group.items()
        if v.dtype.kind in "biuf" and (v.ndim == 2 or name == "diverging")
    }


def _check_same(traced: xr.Dataset, values: dict[str, np.ndarray]) -> None:
    def same(one: np.ndarray, other: np.ndarray) -> bool:
        return one.size == other.size and np.allclose(one.ravel(), other.ravel(), equal_nan=True)

    if odd := [k for k, v in values.items() if k in traced and not same(traced[k].values, v)]:
        raise _of_another_model(odd)


def _of_another_model(names: list[str]) -> RainfieldError:
    return RainfieldError(
        f"The trace is not of this model: they differ in {some(names)}. Give the model that was "
        "sampled."
    )
