"""The start and the predictions of a model whose workflow has only `generated_quantities`."""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.tensor import TensorVariable

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.protocols.declared import Declared
from rainfield.modelling.rebuilding import evaluator, kept_values, rebuilt
from rainfield.numerics.values import Values

_STARTS = 10


def jittered_start(model: pm.Model, rng: np.random.Generator) -> Values:
    """PyMC's initial point, jittered as `pm.sample` does, where the density is finite."""
    smooth = {model.values_to_rvs[value] for value in model.continuous_value_vars}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        draw = make_initial_point_fn(model=model, jitter_rvs=smooth)
        own = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars)
        terms = model.compile_logp(sum=False)
    for _ in range(_STARTS):
        point = draw(int(rng.integers(2**31)))
        with np.errstate(all="ignore"):
            logp = terms(point)
        named = zip((*model.basic_RVs, *model.potentials), logp, strict=True)
        if not (bad := [v.name for v, term in named if not np.isfinite(term).all()]):
            return {v.name: value for v, value in zip(model.free_RVs, own(point), strict=True)}
    raise RainfieldError(
        f"A chain cannot start, because the log-density of {bad[0]} is not finite near PyMC's "
        "initial point. Find the cause with model.debug(), or give the workflow a method start."
    )


def rain_draws(workflow: Declared, fit: Fitted, rng: np.random.Generator) -> np.ndarray:
    """`Draw.rain` of the kept draws: (sample, time, y, x)."""
    if "rain_rate_mean" not in fit.group("summary"):
        raise RainfieldError(
            f"{workflow.name} gives no rain on the grid: its workflow has no method hindcast, and "
            "its generated_quantities gives no rain. Add either, or fit spectral."
        )
    model = rebuilt(workflow, fit, same_density=False)
    whole = evaluator(model, fit)
    observe = workflow.generated_quantities(model)
    draws = kept_values(workflow, fit, rng)
    rain = np.empty((len(draws), *fit.storm.shape), np.float32)
    for sample, values in enumerate(draws):
        rain[sample] = observe(whole(values)).rain
    return rain


def gauge_draws(
    workflow: Declared, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Readings (sample, time, site); or the rain in their cells, by a model of the radar alone."""
    if "gauge_record" not in fit.tree.children and "rain_rate_mean" in fit.group("summary"):
        return rain_draws(workflow, fit, rng)[:, :, *fit.storm.cells(x, y)]
    return new_gauge_draws(workflow, fit, x, y, rng)


def new_gauge_draws(
    workflow: Declared, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Readings (sample, time, site), by the model of a storm that also has empty gauges there."""
    storm, stations = _with_gauges_at(fit.storm, x, y)
    old, new = (rebuilt(workflow, fit, s, same_density=False) for s in (fit.storm, storm))
    before, after = (evaluator(model, fit) for model in (old, new))
    observe = workflow.generated_quantities(new)
    extend = _extension(old, new, workflow.name, rng)
    readings: list[np.ndarray] = []
    for values in map(before, kept_values(workflow, fit, rng)):
        gauge = observe(after(extend(values))).gauge
        if gauge is None:
            raise _refusal(workflow.name, "its generated_quantities gives neither gauge nor rain")
        if not readings and (fitted := workflow.generated_quantities(old)(values).gauge):
            seen = np.nonzero(np.isfinite(fit.storm.gauge.values))
            with np.errstate(all="ignore"):
                logp = fitted.logp(fit.storm.gauge.values), gauge.logp(storm.gauge.values)
            if not np.allclose(logp[0][seen], logp[1][seen], 1e-4, 1e-6, equal_nan=True):
                raise _refusal(workflow.name, "a new gauge changes the likelihood of the others")
        readings.append(gauge.draw(rng)[:, stations])
    return np.stack(readings)


def _with_gauges_at(storm: Storm, x: np.ndarray, y: np.ndarray) -> tuple[Storm, np.ndarray]:
    """The storm with a gauge at each location, new ones last; and those gauges' numbers."""
    gauge = storm.gauge
    places = list(zip(gauge["station_x"].values, gauge["station_y"].values, strict=True))
    wanted = list(zip(x, y, strict=True))
    new = [place for place in dict.fromkeys(wanted) if place not in places]
    stations = np.array([(places + new).index(place) for place in wanted])
    if not new:
        return storm, stations
    names = [*map(str, gauge["station"].values), *(f"new gauge at {e} {n}" for e, n in new)]
    dataset = storm.dataset.assign(gauge=gauge.assign_coords(station=gauge["station"].values))
    dataset = dataset.assign_coords(station=names[: len(places)]).reindex(station=names)
    east, north = (xr.Variable("station", np.array(a)) for a in zip(*places, *new, strict=True))
    return Storm(dataset.assign_coords(station_x=east, station_y=north)), stations


def _extension(
    old: pm.Model, new: pm.Model, name: str, rng: np.random.Generator
) -> Callable[[Values], Values]:
    """A function that draws the variables' elements for the new gauges, given all the others."""
    grown = list(_grown(old, new, name))
    functions = []
    for variable in grown:
        node = variable.owner
        others = [v for v in new.free_RVs if v is not variable]
        joint = isinstance(node.op, pm.MvNormal)
        if not joint and node.op.ndim_supp:
            raise _refusal(name, f"{variable.name} is neither independent by gauge nor MvNormal")
        outputs = [variable, *(node.op.dist_params(node) if joint else ())]
        # Only the variable's parents are needed, and those precede it.
        inputs = others[: new.free_RVs.index(variable)]
        draw = pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        generators = list(collect_default_updates(outputs, inputs=inputs))
        reseed_rngs(generators, int(rng.integers(2**62)))
        functions.append((variable.name, [v.name for v in inputs], draw))

    def extend(values: Values) -> Values:
        values = dict(values)
        for key, parents, draw in functions:
            known = values[key]
            drawn, *moments = draw(*(values[parent] for parent in parents))
            drawn = np.array(drawn)
            at = tuple(map(slice, known.shape))
            if moments and (size := known.shape[-1]) < drawn.shape[-1]:
                # Matheron's rule turns a draw of the prior into one of the conditional.
                covariance = moments[1]
                error = (known - drawn[at])[..., None]
                weights = np.linalg.solve(covariance[..., :size, :size], error)
                drawn[at[:-1]] += (covariance[..., :size] @ weights)[..., 0]
            drawn[at] = known
            values[key] = drawn
        return values

    return extend


def _grown(old: pm.Model, new: pm.Model, name: str) -> Iterator[TensorVariable]:
    for variable in new.free_RVs:
        if variable.name not in old.named_vars:
            raise _refusal(name, f"a new gauge brings the variable {variable.name}")
        shapes = (v.shape.eval(mode="FAST_COMPILE") for v in (old[variable.name], variable))
        if not np.array_equal(*shapes):
            yield variable


def _refusal(name: str, reason: str) -> RainfieldError:
    return RainfieldError(
        f"{name} cannot predict at other gauges, because {reason}. Give its workflow a method "
        "predict_gauges."
    )
