"""Running a sequential filter into the groups of a fit, and giving a fit further scans."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from loky import cpu_count
from threadpoolctl import threadpool_limits

from rainfield.data.storm import TRUTH, Storm
from rainfield.errors import RainfieldError, some
from rainfield.inference import memory
from rainfield.inference.approximate import approximate_groups
from rainfield.inference.chain import coords_of
from rainfield.inference.convergence import judged
from rainfield.inference.likelihood_layout import Groups, join_periods
from rainfield.inference.prior_groups import prior_checks
from rainfield.inference.record import STATE, combine, observer, recorded
from rainfield.modelling.declaration import declaration, defaults
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.rebuilding import rebuilt
from rainfield.modelling.sampler_kinds import Filter, Mcmc, Run
from rainfield.modelling.workflow import Workflow
from rainfield.progress import progress_bars

_BY_SCAN = ("posterior", "sample_stats", "kept", "summary")


def update(fit: xr.DataTree, storm: Storm, *, progressbar: bool = False) -> xr.DataTree:
    """Extend a fit with later scans, without fitting the past again.

    It needs a sequential filter or `spectral`'s fast sampler. A filter gives what filtering all the
    scans at once would give with the same seed. The fast sampler goes on from its last estimates,
    and carries the posterior of the gauges' parameters on as 128 particles, whose convergence is
    not assessed.

    Parameters
    ----------
    fit : xarray.DataTree
        The fit so far. It is not changed.
    storm : Storm
        It may repeat scans that the fit has. Scans that it skips count as missing.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    xarray.DataTree
        The updated fit.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> earlier = rf.fit(rf.models.spectral(storm.select(until=storm.time[-2])), random_seed=1)
    >>> rf.update(earlier, storm)["storm"].sizes["time"]
    6
    """
    fitted = Fitted(fit)
    workflow = workflow_of(fitted)
    method = workflow.samplers[fitted.sampler]
    if isinstance(method, Mcmc):
        raise RainfieldError(
            f"The {fitted.sampler} sampler of {fitted.name} takes all scans at once, so its fit "
            "cannot be updated. Fit the longer storm afresh, or use a sequential filter or the "
            "fast sampler of spectral."
        )
    if STATE not in fit.children:
        raise RainfieldError(f"This fit has lost its group {STATE}. Fit the storm again.")
    if not isinstance(storm, Storm):
        raise RainfieldError(
            f"An update needs a Storm, not {type(storm).__name__}. Read one with open_storm."
        )
    whole = _extended(fitted.storm, storm)
    sizes = fit["posterior"].sizes
    attrs = fit.attrs
    tune = int(attrs["tuning_steps"])
    seed = int(attrs["seed"])
    draws = int(fit[STATE].attrs.get("draws", sizes["draw"]))
    run = Run(draws, tune, sizes["chain"], seed, progressbar, cpu_count())
    settings = dict(workflow.former_defaults) | fitted.settings
    options = method.options | fitted.options
    memory.check_fit(
        workflow,
        whole,
        fitted.sampler,
        defaults(workflow.build) | settings | options,
        run.chains,
        1,
    )
    model = rebuilt(workflow, fitted, whole)
    workflow.check_kernels(model)
    groups = {name: fitted.group(name) for name in fit.children if name != "storm"}
    if isinstance(method, Filter):
        groups |= filter_groups(model, workflow, method, run, fitted.options, fitted)
    else:
        state = fitted.group(STATE)
        groups |= approximate_groups(model, workflow, method, run, fitted.options, state)
    # The earlier ones are of other draws and of fewer readings.
    earlier = [groups.pop(name, None) for name in ("log_prior", "prior_predictive")]
    if any(group is not None for group in earlier):
        groups |= prior_checks(model, workflow, groups, seed)
    tree = xr.DataTree.from_dict({"storm": whole.dataset} | groups)
    tree.attrs = dict(attrs)
    return judged(tree)


def filter_groups(
    model: pm.Model,
    workflow: Workflow,
    method: Filter,
    run: Run,
    options: dict[str, Any],
    past: Fitted | None = None,
) -> Groups:
    """The groups of a fit by this filter, of the scans in `past` and those that follow them."""
    storm = declaration(model).storm
    coords = coords_of(model)
    first = 0
    state = None
    parts: list[tuple[int, Any]] = []
    if past is not None:
        first = past.storm.shape[0]
        state = past.group(STATE)
        parts.append((first, {name: past.group(name) for name in past.tree.children}))
    observe = observer(model, workflow)
    # One BLAS thread, so that the draws do not depend on the number of cores.
    with threadpool_limits(1), progress_bars(run.progressbar) as progress:
        task = progress.add_task("Scans", total=storm.shape[0] - first)
        for scan, filtered in enumerate(method.scans(model, run, first, state, **options), first):
            only = Storm(storm.dataset.isel(time=[scan]))
            rng = np.random.default_rng([run.seed, scan, 1])
            records = recorded(model, workflow, observe, only, run, filtered, rng)
            groups = combine(records, coords | {"time": only.time})
            if "sample_stats" in groups:
                groups["sample_stats"] = groups["sample_stats"].expand_dims(time=only.time, axis=2)
            parts.append((1, groups))
            progress.advance(task)
    # Without the time units of the file that the past came from, which may not suit later scans.
    joined = {
        name: xr.concat([groups[name] for _, groups in parts], "time").drop_encoding()
        for name in _BY_SCAN
        if name in parts[-1][1]
    }
    return joined | join_periods(parts) | {STATE: filtered.state}


def _extended(old: Storm, new: Storm) -> Storm:
    """`old` followed by the later scans of `new`, on the grid and the clock of `old`."""
    dataset = _on_grid_of(old, new)
    last = pd.Timestamp(old.time[-1])
    step = old.interval
    if new.time[-1] <= old.time[-1]:
        raise RainfieldError(
            f"The storm has no scan after {last}, where the fit ends. Give later scans."
        )
    astray = [time for time in pd.DatetimeIndex(new.time) if (time - last) % step]
    if astray:
        raise RainfieldError(
            f"The fit has a scan every {step.total_seconds() / 60:g} minutes up to {last}, which "
            f"does not lead to {some(astray, 3)}. Give scans on the same clock."
        )
    before, again = xr.align(old.radar, dataset["radar"], join="inner")
    changed = (again.notnull() & ~np.isclose(before, again, rtol=1e-5)).any(["y", "x"])
    if changed.any():
        times = some(changed.indexes["time"][changed.values], 3)
        raise RainfieldError(
            f"The storm's radar differs from the fit's at {times}, and a filter cannot revise the "
            "past. Give only later scans, or fit afresh."
        )
    later = dataset.sel(time=dataset["time"] > old.time[-1])
    if (later.indexes["time"][0] - last) > max(pd.Timedelta(days=1), 10 * step):
        raise RainfieldError(
            f"The fit ends at {last} and the storm begins at {later.indexes['time'][0]}. After so "
            "long nothing of the fit is left: check the times, or fit the new storm afresh."
        )
    return Storm(_appended(old.dataset, later, pd.date_range(old.time[0], new.time[-1], freq=step)))


def _on_grid_of(old: Storm, new: Storm) -> xr.Dataset:
    dataset = new.dataset
    for name, axis, ours, theirs in zip(
        "yx", (old.y, old.x), old.spacing, new.spacing, strict=True
    ):
        if ours * theirs < 0:
            dataset = dataset.isel({name: slice(None, None, -1)})
        given = dataset[name].values
        if given.size != axis.size or np.abs(given - axis).max() > abs(ours) / 100:
            raise RainfieldError(
                f"The storm is not on the fit's grid: {name} has {given.size} cells from "
                f"{given[0]:g} to {given[-1]:g} m, not {axis.size} from {axis[0]:g} to "
                f"{axis[-1]:g} m. Prepare both in the same way."
            )
    return dataset.assign_coords(y=old.y, x=old.x)


def _appended(old: xr.Dataset, later: xr.Dataset, time: pd.DatetimeIndex) -> xr.Dataset:
    """All that `old` has, and what changes in time from `later`. Gauges may come and go."""
    # What generated a simulated storm need not have one shape in both parts.
    later = later.drop_vars(
        name
        for name, variable in later.variables.items()
        if str(name).startswith(TRUTH)
        and (name not in old or variable.shape[1:] != old[name].shape[1:])
    )
    stations = [name for d in (old, later) for name in d.indexes.get("station", [])]
    axes: dict[str, Any] = {"time": time.as_unit("ns"), "station": pd.Index(stations).unique()}
    labels = {name for d in (old, later) for name in d.coords if name not in d.indexes}
    whole, rest = (
        d.reset_coords().reindex({dim: axes[dim] for dim in axes if dim in d.dims})
        for d in (old, later)
    )
    for name, variable in rest.data_vars.items():
        if name not in whole:
            whole[name] = variable
        elif set(variable.dims) & set(axes):
            unknown = whole[name].isnull()
            if "time" in variable.dims:
                unknown = unknown & (whole["time"] > old["time"][-1])
            whole[name] = whole[name].where(~unknown, variable).assign_attrs(whole[name].attrs)
    return whole.set_coords(labels & set(whole.variables))
