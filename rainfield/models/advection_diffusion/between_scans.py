"""Forecasts at the imputed steps, which are finer in time than the scans (Johnson et al., 2021)."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from rainfield.modelling.fitted import Fitted
from rainfield.models.advection_diffusion.arguments import as_declared
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics.values import Values

MEMBERS = 200
"""By default. Each is a forecast of the whole grid."""
TREATMENT = "A time between two of the model's steps has the rate of the later one."
_ROUNDING = 1e-9
"""In steps, so that a lead which falls on a step is not rounded up to the next."""


def forecast_at(
    fit: Fitted, x: np.ndarray, y: np.ndarray, hours: np.ndarray, members: int, seed: int
) -> np.ndarray:
    """The rain in the places' grid cells, so many hours after the last scan: (member, lead, place).

    Each member has random numbers of its own, so that no lead's forecast depends on which others
    are asked for.
    """
    storm = fit.storm
    predictor = Predictor(storm, fit.settings)
    cells = storm.cells(x, y)
    scans = 3600 * np.asarray(hours) / storm.interval.total_seconds()
    steps = np.ceil(scans * predictor.stencil.steps - _ROUNDING).astype(int)
    rain = np.empty((members, steps.size, np.size(x)))
    rng = np.random.default_rng(seed)
    for member, draw in enumerate(fit.draws(members, rng)):
        fields = _fields(predictor, as_declared(draw), *rng.spawn(1))
        for step, field in enumerate(islice(fields, steps.max() + 1)):
            if step in steps:
                rain[member, steps == step] = predictor.scale.rate(field[cells])
    return rain


def _fields(predictor: Predictor, draw: Values, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """θ at the last scan, and then at every later step."""
    evolution = predictor.evolution(draw)
    field = draw["field"][-1] - draw["mean"]
    source = draw["last_source"]
    velocity = draw["velocity"][:, -1:]
    while True:
        yield field + draw["mean"]
        field, source = evolution.advance(field, source, velocity, rng)
        if not predictor.steady:
            velocity = predictor.next_velocity(velocity, rng.standard_normal((2, 1)), draw)
