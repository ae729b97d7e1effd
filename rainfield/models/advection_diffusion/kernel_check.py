"""Refusing a declaration that the predictions would not follow.

They take every argument of the field and its instruments from the graph (see `arguments`). What
they assume, and what is checked here, is the form: the grid and its stencil, the AR(1) velocity,
and which cells each instrument reads, on which scale.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from rainfield.distributions.varying_wind import modes_of
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.draws import Draw
from rainfield.models.advection_diffusion.arguments import (
    USER,
    as_declared,
    derived_arguments,
    instrument_of,
)
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import (
    Terms,
    check_agreement,
    declared_values,
    disagreement,
)
from rainfield.samplers.shared.stencil_check import check_stencil

_POINTS = 2
"""A term is known up to a constant, so it takes two random fields to compare it."""
_FIELD_SD = 3.0
"""Of those fields, which then reach from far below the dry limit to the heaviest rain."""


def check_kernels(model: pm.Model, observe: Callable[[Values], Draw]) -> None:
    """`observe` is the workflow's `generated_quantities` of this model."""
    storm = declaration(model).storm
    predictor = Predictor(storm, declaration(model).settings)
    readings = {"radar": storm.radar.values, "gauge": storm.gauge.values}
    readings = {name: rates for name, rates in readings.items() if np.isfinite(rates).any()}
    _check_structure(model, predictor, list(readings))
    check_stencil(model["field"], _forecast_step, USER)

    derive = derived_arguments(model)
    points = _points(model)
    known = constants(model) | _computed_parameters(model, points[0])

    def kernel(point: Values) -> Terms:
        values = known | point
        draw = observe(values)
        terms: dict[str | tuple[str, ...], float] = {}
        for name, rates in readings.items():
            terms[name] = getattr(draw, name).logp(rates)[np.isfinite(rates)].sum()
        if model["velocity"] in model.free_RVs:
            terms["velocity"] = _velocity_logp(predictor, as_declared(values | derive(values)))
        return terms

    check_agreement(model, kernel, USER, points)


def _check_structure(model: pm.Model, predictor: Predictor, instruments: list[str]) -> None:
    """What predictions take from the settings, and a log-density might not show."""
    declared = declaration(model)
    scans, rows, columns = declared.storm.shape
    padding = declared.settings["padding"]
    op = model["field"].owner.op
    agrees = {
        "field": op.grid == (scans, rows + padding, columns + padding)
        and op.dynamics == predictor.stencil
        and modes_of(op) == predictor.modes,
        "velocity": predictor.steady == (declared.roles["velocity"] == "data"),
    }
    for name in instruments:
        agrees[name] = instrument_of(model, name).limit == predictor.scale.limit
    if differing := [name for name, same in agrees.items() if not same]:
        raise disagreement(USER, differing)


def _forecast_step(evolution: Evolution, step: int, states: np.ndarray) -> np.ndarray:
    """The step of every forecast, without its noise."""
    field, source = np.moveaxis(states, -1, 1)
    carried = evolution.carried(field, source, evolution.p.velocity[:, step])
    return np.moveaxis(np.array(carried), 1, -1)


def _velocity_logp(predictor: Predictor, draw: Values) -> float:
    """Of the path given its first value, from the noise that a forecast would need to follow it."""
    before = draw["velocity"][:, :-1]
    expected = predictor.next_velocity(before, 0.0, draw)
    sd = predictor.next_velocity(before, 1.0, draw) - expected
    noise = (draw["velocity"][:, 1:] - expected) / sd
    return -0.5 * float(np.sum(noise**2))


def _points(model: pm.Model) -> list[Values]:
    """Points that differ only in what predictions draw: the field, and the later velocities."""
    op = model["field"].owner.op
    shapes = {"field": op.grid, "velocity": (2, op.dynamics.states(op.grid[0]))}
    # PyMC would take longer over these two's starting values than over all the rest.
    arrays = {v: np.zeros(shapes[v.name]) for v in model.free_RVs if v.name in shapes}
    typical = make_initial_point_fn(model=model, overrides=arrays, return_transformed=False)(0)
    # This moves a parameter off 0, which would hide it, and keeps a precision positive.
    for name, value in typical.items():
        if value.dtype.kind == "f":
            typical[name] = np.asarray(0.9 * value + 0.01)

    rng = np.random.default_rng(0)
    points = []
    for _ in range(_POINTS):
        point = typical | {"field": rng.normal(0, _FIELD_SD, typical["field"].shape)}
        if "velocity" in typical:
            point["velocity"] = typical["velocity"].copy()
            point["velocity"][:, 1:] = rng.standard_normal(point["velocity"][:, 1:].shape)
        points.append(point)
    return points


def _computed_parameters(model: pm.Model, point: Values) -> Values:
    """Those whose prior was given as a function that makes a `pm.Deterministic`."""
    settings = declaration(model).settings
    computed = {v.name: v for v in model.deterministics if v.name in settings}
    return declared_values(model, computed)(point)
