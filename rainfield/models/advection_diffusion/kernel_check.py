"""Refusing a declaration that the predictions would not follow.

They are made from a stored fit without its graph, so they take each parameter by its name, and
assume the paper's equations. Here those are compared with the graph.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.distributions.varying_wind import modes_of
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.storm_model.model import STORMS_OWN, as_storm_model
from rainfield.modelling.storm_model.readings import observation_model
from rainfield.models.advection_diffusion.arguments import as_declared
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics.advection_diffusion.evolution import PARAMETERS, Evolution
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import (
    TOLERANCE,
    Terms,
    check_agreement,
    declared_values,
    disagreement,
)
from rainfield.samplers.shared.stencil_check import check_stencil

USER = "The workflow of advection-diffusion"
_POINTS = 4
"""Enough for a parameter whose prior is centred on zero to take both signs."""
_FAR = 10.0
"""How far those go from zero, and the field too: from far below dry to beyond any rain."""


def check_kernels(model: pm.Model) -> None:
    """The field, the instruments and the velocity, in turn."""
    declared = declaration(model)
    predictor = Predictor(declared.storm, declared.settings)
    _check_field(model, predictor)
    check_stencil(model["field"], _forecast_step, USER)
    points = list(_points(model))
    _check_instruments(model, predictor, points)
    _check_velocity(model, predictor, points[0])


def _check_field(model: pm.Model, predictor: Predictor) -> None:
    """Its grid and stencil must be those of the settings, and its arguments the variables."""
    declared = declaration(model)
    field = model.named_vars.get("field")
    if field not in model.free_RVs or not isinstance(op := field.owner.op, SpectralFieldRV):
        raise disagreement(USER, ["field"])
    scans, rows, columns = declared.storm.shape
    padding = declared.settings["padding"]
    grid = (scans, rows + padding, columns + padding)
    if (op.grid, op.dynamics, modes_of(op)) != (grid, predictor.stencil, predictor.modes):
        raise disagreement(USER, ["field"])
    arguments = zip(("mean", *PARAMETERS), op.dist_params(field.owner), strict=False)
    if others := [name for name, given in arguments if given is not model.named_vars.get(name)]:
        raise disagreement(USER, others)


def _check_instruments(model: pm.Model, predictor: Predictor, points: list[Values]) -> None:
    storm = declaration(model).storm
    instruments = as_storm_model(model).instruments
    _, rows, columns = storm.shape
    cells = {"radar": np.s_[:, :rows, :columns], "gauge": np.s_[:, *storm.gauge_cells]}
    for name in STORMS_OWN:
        if name not in instruments:
            raise disagreement(USER, [name])
        given = observation_model(model, instruments[name])
        for point in points if instruments[name].rates.size else ():
            restated = getattr(predictor, name)(point["field"][cells[name]], point)
            if not _same(given(point), restated):
                raise disagreement(USER, [name])


def _same(declared: object, restated: CensoredReadings) -> bool:
    if not isinstance(declared, CensoredReadings):
        return False
    pairs = (
        (declared.location, restated.location),
        (declared.sd, restated.sd),
        (declared.scale.limit, restated.scale.limit),
    )
    return all(np.allclose(ours, theirs, rtol=TOLERANCE, atol=0) for ours, theirs in pairs)


def _check_velocity(model: pm.Model, predictor: Predictor, point: Values) -> None:
    """A forecast carries it on as an AR(1) process, or holds it steady."""
    if predictor.steady != (declaration(model).roles["velocity"] == "data"):
        raise disagreement(USER, ["velocity"])
    if model["velocity"] not in model.free_RVs:
        return

    def logp(draw: Values) -> Terms:
        """Of the path given its first value, from the noise that a forecast would need."""
        before = draw["velocity"][:, :-1]
        expected = predictor.next_velocity(before, 0.0, draw)
        sd = predictor.next_velocity(before, 1.0, draw) - expected
        noise = (draw["velocity"][:, 1:] - expected) / sd
        return {"velocity": -0.5 * float(np.sum(noise**2))}

    # A term is known up to a constant, so it takes two paths to compare it.
    other = point["velocity"].copy()
    other[:, 1:] *= -0.5
    check_agreement(model, logp, USER, [point, point | {"velocity": other}])


def _forecast_step(evolution: Evolution, step: int, states: np.ndarray) -> np.ndarray:
    """The step of every forecast, without its noise."""
    field, source = np.moveaxis(states, -1, 1)
    carried = evolution.carried(field, source, evolution.p.velocity[:, step])
    return np.moveaxis(np.array(carried), 1, -1)


def _points(model: pm.Model) -> Iterator[Values]:
    """Draws in which no two parameters are equal, and none has a value such as 0 that hides it."""
    op = model["field"].owner.op
    shapes = {"field": op.grid, "velocity": (2, op.dynamics.states(op.grid[0]))}
    # PyMC would take longer over these two's starting values than over all the rest.
    arrays = {v: np.zeros(shapes[v.name]) for v in model.free_RVs if v.name in shapes}
    typical = make_initial_point_fn(model=model, overrides=arrays, return_transformed=False)(0)
    # A prior that was given as a function may have made its parameter a deterministic.
    settings = declaration(model).settings
    made = {v.name: v for v in model.deterministics if v.name in settings}
    computed = declared_values(model, made)
    fixed = constants(model)
    rng = np.random.default_rng(0)
    for number in range(_POINTS):
        point = dict(typical)
        for name, value in typical.items():
            if value.dtype.kind == "f":
                far = np.where(value == 0, (-1) ** number * _FAR, value)
                point[name] = np.asarray(far * rng.uniform(0.5, 1, value.shape))
        yield as_declared(fixed | point | computed(point))
