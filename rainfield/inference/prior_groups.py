"""What a fit stores of its priors, in the groups that ArviZ's checks of a prior read."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from rainfield.inference.likelihood_layout import Groups
from rainfield.inference.record import dims_of
from rainfield.modelling.declaration import constants
from rainfield.modelling.priors import describe, prior_draws, scalars_of, support
from rainfield.modelling.workflow import Workflow
from rainfield.samplers.shared.fourier_graph import parents

_PRIOR_DRAWS = 1000
"""Of each scalar parameter, to be shown beside its posterior."""
_PREDICTIVE_DRAWS = 50
"""As many as ArviZ plots. Each is a whole storm, and a fit should not wait for them."""
_SAMPLE = ("chain", "draw")


def prior(model: pm.Model, posterior: xr.Dataset, seed: int) -> xr.Dataset:
    """Draws of the scalar parameters, each with its prior in words and its support."""
    scalars = [v for v in scalars_of(model) if v.name in posterior]
    draws = prior_draws(scalars, seed, _PRIOR_DRAWS)
    group = xr.Dataset(coords={"chain": [0], "draw": np.arange(_PRIOR_DRAWS)})
    for variable in scalars:
        if variable.name in draws:
            attrs = {"prior": describe(variable), "support": support(model, variable)}
            group[variable.name] = (_SAMPLE, draws[variable.name][None], attrs)
    return group


def prior_checks(model: pm.Model, workflow: Workflow, groups: Groups, seed: int) -> Groups:
    """The groups `log_prior` and `prior_predictive` of a fit, where they can be had."""
    makers = {
        "log_prior": lambda: log_prior(model, groups["posterior"]),
        "prior_predictive": lambda: _prior_predictive(model, workflow, groups, seed),
    }
    found = {}
    for name, make in makers.items():
        try:
            with np.errstate(all="ignore"):
                found[name] = make()
        except NotImplementedError:  # an improper prior has no draws
            continue
        except Exception as error:  # a vague prior can overflow anywhere, and must not cost the fit
            warnings.warn(
                f"The fit has no group {name}, because its priors could not be evaluated "
                f"({type(error).__name__}: {error}). Check their arguments, or narrow them.",
                stacklevel=4,
            )
    return {name: group for name, group in found.items() if group.data_vars}


def log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """The log prior density of the parameters at each posterior draw, for power-scaling.

    Latent fields and processes are left out (Kallioinen et al., 2024, on hierarchical models).
    Their densities are the model, not a belief about its parameters; and with thousands of terms
    they would drown the priors, so that every parameter seemed to be in conflict with the data.
    """
    stored = [v for v in model.free_RVs if v.name in posterior and _is_drawn_whole(v, posterior)]
    chosen = [v for v in stored if _is_parameter(model, v) and parents(model, v) <= set(stored)]
    if not chosen:
        return xr.Dataset()
    # Each density is stated for one value, and then for all draws of that and of its parents.
    one = {variable: variable.type() for variable in chosen}
    densities = [pm.logp(v, value, warn_rvs=False).sum() for v, value in one.items()]
    draws = {v: pt.constant(posterior[v.name].values, dtype=v.dtype) for v in stored}
    terms = vectorize_graph(densities, draws | {one[v]: draws[v] for v in chosen})
    found = pytensor.function([], terms, Mode("py", None))()

    coords = {dim: posterior[dim] for dim in _SAMPLE}
    group = xr.Dataset(coords=coords)
    for variable, values in zip(chosen, found, strict=True):
        values = np.broadcast_to(values, posterior[variable.name].shape[:2])
        group[variable.name] = (_SAMPLE, np.array(values, float))
    return group


def _is_drawn_whole(variable: TensorVariable, posterior: xr.Dataset) -> bool:
    """A filter's draws are not: each scan has its own."""
    return posterior[variable.name].ndim == variable.ndim + len(_SAMPLE)


def _is_parameter(model: pm.Model, variable: TensorVariable) -> bool:
    """A scalar; or an array with a fixed prior, unless it is a process or a set of indicators."""
    if variable.ndim == 0:
        return True
    dims = dims_of(model, variable.name, variable.ndim)
    is_process = bool({"time", "step", "y", "x"} & set(dims)) or isinstance(
        variable.owner.op, pm.AR | pm.distributions.timeseries.RandomWalkRV
    )
    is_indicator = not variable.dtype.startswith("float")
    return not (is_process or is_indicator or parents(model, variable))


def _prior_predictive(model: pm.Model, workflow: Workflow, groups: Groups, seed: int) -> xr.Dataset:
    """Readings in mm/h from the prior, for those in `observed_data`.

    Draw n is made from draw n of the group `prior`.
    """
    if "observed_data" not in groups:
        return xr.Dataset()
    ((instrument, observed),) = groups["observed_data"].data_vars.items()
    (reading,) = observed.dims
    readings = _simulated(model, workflow, groups, str(instrument), seed)
    values = readings[:, observed[reading].values][None]
    coords = {"chain": [0], "draw": np.arange(len(readings)), reading: observed[reading]}
    return xr.Dataset({instrument: ((*_SAMPLE, reading), values, observed.attrs)}, coords)


def _simulated(
    model: pm.Model, workflow: Workflow, groups: Groups, instrument: str, seed: int
) -> np.ndarray:
    """All of one instrument's readings, (draw, reading)."""
    count = min(_PREDICTIVE_DRAWS, groups["posterior"].sizes["draw"])  # a trial stays quick
    rng = np.random.default_rng([seed, 2**31 + 5])
    stored = {str(name): draws.values[0] for name, draws in groups.get("prior", {}).items()}
    # Free variables are in the order of their declaration, so parents come first.
    given: list[TensorVariable] = []
    for variable in model.free_RVs:
        if variable.name in stored and parents(model, variable) <= set(given):
            given.append(variable)
    others = [v for v in (*model.free_RVs, *model.deterministics) if v not in given]
    draw_others = pm.compile(
        given,
        others,
        random_seed=int(rng.integers(2**62)),
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )

    generate = workflow.generated_quantities(model)
    fixed = constants(model)
    readings = []
    for index in range(count):
        values = {variable.name: np.asarray(stored[variable.name][index]) for variable in given}
        drawn = draw_others(*values.values())
        values |= {variable.name: value for variable, value in zip(others, drawn, strict=True)}
        distribution = getattr(generate(fixed | values), instrument)
        readings.append(distribution.draw(rng).astype(np.float32).ravel())
    return np.array(readings)
