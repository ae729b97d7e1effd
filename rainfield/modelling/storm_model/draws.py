"""What a fit records of each draw of a StormModel."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pymc as pm

from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import dims_of
from rainfield.modelling.draws import Draw, Labelled
from rainfield.modelling.storm_model.instrument import shape_of
from rainfield.modelling.storm_model.model import STORMS_OWN, StormModel
from rainfield.modelling.storm_model.motion import speeds_of
from rainfield.modelling.storm_model.readings import observation_model
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_values

RAIN = "rain"
MOTION = "motion_km_per_hour"
GRID = ("time", "y", "x")
_MOST_STORED = 5000
"""The values of a variable whose every draw is stored: 160 MB in two chains of 2,000 draws."""


def made_ready(model: StormModel) -> tuple[str, ...]:
    """Check a model before its fit, and name the variables that are too large to store.

    Each of those that is sampled gets a deterministic, its mean, which shows if it has converged.
    """
    _check_readings(model)
    storm = model.storm
    shapes = {v.name: shape_of(v) for v in (*model.free_RVs, *model.deterministics)}
    if RAIN in model.named_vars and shapes.get(RAIN) != storm.shape:
        raise RainfieldError(
            f"{RAIN} must be a pm.Deterministic of the storm's shape {storm.shape}, in mm/h. Cut "
            "any padding off with model.on_grid, or give this variable another name."
        )
    least = min(storm.radar.size, _MOST_STORED + 1)
    large = tuple(name for name, shape in shapes.items() if math.prod(shape) >= least)
    for variable in model.free_RVs:
        name = f"{variable.name}_level"
        if variable.name in large and name not in model.named_vars:
            by_scan = variable.ndim > 1 and shapes[variable.name][0] == storm.shape[0]
            level = variable.mean(tuple(range(by_scan, variable.ndim)))
            pm.Deterministic(name, level, model=model, dims="time" if by_scan else None)
    return large


def _check_readings(model: StormModel) -> None:
    """The observed variables must still be what `observe` made."""
    if not model.observed_RVs and not model.potentials and not model.instruments:
        raise RainfieldError("This model has no likelihood. Add one with model.observe.")
    for name, instrument in model.instruments.items():
        seen = np.isfinite(instrument.rates)
        variable = model.named_vars.get(name)
        is_observed = variable in model.observed_RVs
        found = value_of(model.rvs_to_values[variable]) if is_observed else np.empty(0)
        if not np.array_equal(found, instrument.values(instrument.rates)[seen]):
            raise RainfieldError(
                f"The readings of {name}, or their limits, were changed after observe, but "
                "predictions and scores use the storm's. Build the model of "
                "storm.with_readings(...) instead."
            )
    for variable in model.observed_RVs:
        if variable.name in STORMS_OWN and variable.name not in model.instruments:
            raise RainfieldError(
                f"{variable.name} was not made by observe, so it could be neither scored nor left "
                f'out. Write model.observe("{variable.name}", distribution), with a .dist().'
            )


def drawer(model: StormModel, unstored: tuple[str, ...]) -> Callable[[Values], Draw]:
    """A function from a draw's free variables to its `Draw`."""
    instruments = [model.instruments[name] for name in STORMS_OWN if name in model.instruments]
    readings = {one.name: observation_model(model, one) for one in instruments if one.rates.size}
    compute = declared_values(model, {RAIN: model[RAIN]} if RAIN in model.named_vars else {})
    speeds = cache(partial(speeds_of, model))
    sampled = [v for v in model.free_RVs if v.name in unstored]

    def draw(values: Values) -> Draw:
        rain = (values if RAIN in values else compute(values)).get(RAIN)
        if rain is not None:
            rain = np.maximum(rain, 0.0)

        def keep(rng: np.random.Generator) -> Labelled:
            """The free variables, which imply all others; and what a report needs of those."""
            kept: Labelled = {} if rain is None else {RAIN: (GRID, rain.astype(np.float32))}
            if speed := speeds():
                kept[MOTION] = ("east_north", "time"), speed(values)
            for variable in sampled:
                value = values[variable.name]
                # Single precision could put a bounded variable on its bound.
                if value.dtype.kind == "f" and model.rvs_to_transforms[variable] is None:
                    value = value.astype(np.float32)
                kept[variable.name] = dims_of(model, variable.name, value.ndim), value
            return kept

        found = {name: given(values) for name, given in readings.items()}
        return Draw(found.get("radar"), found.get("gauge"), rain, keep=keep)

    return draw
