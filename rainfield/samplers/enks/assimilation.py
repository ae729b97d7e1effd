"""`assimilate`: one pass of the ensemble Kalman filter and smoother, at fixed parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.errors import ConvergenceWarning, RainfieldError, some, unknown
from rainfield.numerics.ensemble.enks import smooth
from rainfield.numerics.ensemble.innovations import first_divergence, together
from rainfield.numerics.ensemble.noise import BalancedNoise
from rainfield.samplers.enks.ensemble import MEMBERS, SQUARE_ROOT, Ensemble, Settings
from rainfield.samplers.enks.ensemble_step import diverged
from rainfield.samplers.enks.filtering import Filtering
from rainfield.samplers.enks.processes import process_of
from rainfield.samplers.shared.fourier_graph import FieldGraph


def assimilate(
    model: pm.Model | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    members: int = MEMBERS,
    lag: int | None = None,
    analysis: str = SQUARE_ROOT,
    taper: float | None = None,
    inflation: float | str = 1.0,
    random_seed: int | None = None,
) -> xr.Dataset:
    """Run the ensemble Kalman filter and smoother once, at fixed parameters.

    Parameters
    ----------
    model : pymc.Model, optional
        One that `MarginalEnKS` takes; by default that of the enclosing `with` block. Its
        `innovation_sd` may be zero.
    parameters : dict, optional
        A value for each free variable but the states, by name.
    members : int
        The ensemble's size.
    lag : int, optional
        How many later times with readings update a state. By default 1.5 √members, or 3 for an
        `AdvectionDiffusion` field.
    analysis : {"square-root", "perturbed"}
        Whether the ensemble is narrowed by a deterministic transform, or by giving each member
        readings with errors of its own.
    taper : float, optional
        The distance beyond which a reading does not update the state: in grid cells, or in the
        units of a `StateSpace`'s positions. By default there is no localisation.
    inflation : float or "adaptive"
        The factor on the ensemble's spread before each analysis, from 1 to 2.
    random_seed : int, optional
        The seed of the ensemble's noise.

    Returns
    -------
    xarray.Dataset
        `filtered` and `smoothed`, each (member, time, ...). Along time there are also the
        `log_likelihood` of the readings given the earlier ones, the `innovation_ratio`, which is
        near 1 if the ensemble's spread is honest, and the `inflation`.

    Warns
    -----
    ConvergenceWarning
        If the filter diverges.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with pm.Model() as model:
    ...     level = pm.GaussianRandomWalk("level", 0, 0.3, init_dist=pm.Normal.dist(), shape=5)
    ...     y = pm.Normal("y", level, 0.5, observed=[0.1, 0.5, 0.2, 1.1, 1.4])
    >>> rf.assimilate(model, members=40, random_seed=1)["smoothed"].dims
    ('member', 'time')
    """
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise RainfieldError("assimilate needs a pm.Model, as its argument or in a `with` block.")
    values = dict(parameters or {})
    free = {variable.name: variable for variable in model.free_RVs}
    for name in values.keys() - free.keys():
        raise unknown("parameter", name, free)
    kind, process = process_of([v for name, v in free.items() if name not in values], "assimilate")
    graph = FieldGraph(model, "assimilate", kind=kind)
    ensemble = Ensemble(graph, process, Settings(members, lag, analysis, taper, inflation))
    filtering = Filtering(ensemble)
    if lacking := [name for name in filtering.names if name not in values]:
        raise RainfieldError(
            f"assimilate runs at fixed parameters, but {some(lacking)} must still be estimated. "
            f"Give values, as in parameters={{{lacking[0]!r}: ...}}, or sample with MarginalEnKS."
        )
    seed = None if random_seed is None else checks.whole("random_seed", random_seed)
    with ensemble.explained():
        return _assimilated(filtering, filtering.point(values), np.random.default_rng(seed))


def _assimilated(filtering: Filtering, point: Any, rng: np.random.Generator) -> xr.Dataset:
    process = filtering.process
    scheme = filtering.ensemble.scheme
    run = filtering.at(point)
    smoothed = np.empty((run.dynamics.steps, run.dynamics.size, scheme.members))
    filtered = np.empty((process.steps.size, process.cells, scheme.members))
    times = {step: time for time, step in enumerate(process.steps.tolist())}
    innovations = []
    inflation = []
    steps = smooth(smoothed, filtering.steps(run, BalancedNoise(rng)), scheme.lag)
    for number, step in enumerate(steps):
        if number in times:
            filtered[times[number]] = step.ensemble[: process.cells]
            innovations.append(together(step.innovations))
            inflation.append(step.inflation)
    if lost := first_divergence(innovations):
        warnings.warn(diverged(filtering.graph.field.name, *lost), ConvergenceWarning, stacklevel=3)
    if smoothed.shape != filtered.shape:  # hidden values and imputed steps are left out
        smoothed = smoothed[process.steps, : process.cells]

    axes = filtering.axes()
    time = next(iter(axes))
    variables: dict[str, Any] = {}
    for name, ensembles in (("filtered", filtered), ("smoothed", smoothed)):
        ensembles += run.mean[..., None]
        shaped = ensembles.reshape(len(ensembles), *process.state, scheme.members)
        variables[name] = ("member", *axes), np.moveaxis(shaped, -1, 0)
    densities = [one.log_density.sum() if one.log_density.size else 0.0 for one in innovations]
    variables["log_likelihood"] = time, densities + filtering.log_jacobians()
    variables["innovation_ratio"] = time, [one.ratio for one in innovations]
    variables["inflation"] = time, inflation
    return xr.Dataset(variables, {"member": np.arange(scheme.members), **axes})
