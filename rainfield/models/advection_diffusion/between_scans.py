"""Forecasts at the imputed steps, which are finer in time than the scans (Johnson et al., 2021)."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from rainfield.distributions.fourier_field import stencil_of
from rainfield.distributions.tobit import Log1pScale
from rainfield.modelling.fitted import Fitted
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.advection_diffusion.wind import wind_basis
from rainfield.numerics.values import Values

MEMBERS = 200
"""By default. Each is a forecast of the whole grid."""
TREATMENT = "A time between two of the model's steps has the rate of the later one."


def forecast_at(
    fit: Fitted, x: np.ndarray, y: np.ndarray, hours: np.ndarray, members: int, seed: int
) -> np.ndarray:
    """The rain in the places' grid cells, so many hours after the last scan: (member, lead, place).

    Each member has random numbers of its own, so that no lead's forecast depends on which others
    are asked for.
    """
    storm = fit.storm
    scale = Log1pScale(fit.settings["dry_threshold"])
    stencil = stencil_of(fit.settings["imputed_steps"], storm.spacing)
    cells = storm.cells(x, y)
    scans = 3600 * np.asarray(hours) / storm.interval.total_seconds()
    steps = np.ceil(scans * stencil.steps - 1e-9).astype(int)
    rain = np.empty((members, steps.size, np.size(x)))
    rng = np.random.default_rng(seed)
    for member, draw in enumerate(fit.draws(members, rng)):
        fields = _fields(stencil, fit.settings, draw, *rng.spawn(1))
        for step, field in enumerate(islice(fields, steps.max() + 1)):
            if step in steps:
                rain[member, steps == step] = scale.rate(field[cells])
    return rain


def _fields(
    stencil: Stencil, settings: dict[str, Any], draw: Values, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """θ at the last scan, and then at every later step."""
    parameters = StencilParameters(*(draw[name] for name in StencilParameters._fields))
    field = draw["field"][-1] - draw["mean"]
    source = draw["last_source"]
    velocity = draw["velocity"][:, -1:]
    local = np.zeros(2)
    if modes := settings.get("wind_modes"):
        basis = wind_basis(stencil, field.shape, modes)
        local = np.tensordot(stencil.on_grid(draw["wind_amplitudes"]), basis, 1)
    while True:
        yield field + draw["mean"]
        now = parameters._replace(velocity=velocity)
        field, source = stencil.advance(field, source, now, rng, local)
        if settings["velocity"] is None:
            memory = draw["velocity_persistence"]
            precision = draw["velocity_precision"]
            velocity = rng.normal(memory * velocity, precision**-0.5)
