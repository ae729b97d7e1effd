"""Holding the rain-cell filters and predictions to the model's own log-density.

The model's graph paints every cell on every pixel of every scan, which is the very cost that the
filters avoid. So the declaration is run again on a corner of the storm, and that model is checked.
"""

from functools import partial
from statistics import fmean

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.distributions.rain_cells import CellReadings
from rainfield.modelling.declaration import constants, declaration
from rainfield.models.rain_cells.inputs import Geometry, geometry_in
from rainfield.numerics.rain_cells.process import EMPTY, CellProcess
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE, HEIGHT, WIDTH, rate_at
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.rain_cells import densities
from rainfield.samplers.shared.agreement import (
    POINTS,
    Terms,
    check_agreement,
    disagreement,
    trial_points,
)

_CORNER = {"time": slice(3), "y": slice(5), "x": slice(6)}
"""Sides that differ, so that no axis can stand in for another."""
_SLOTS = 12
"""Enough for births, deaths, survivals and empty slots to occur at every point."""
_CRITICAL_RATE = 0.13
"""In mm/h. One reading lies just below it and one just above, so that no other threshold passes."""


def check_kernels(model: pm.Model) -> None:
    """Refuse a model that the filters or the predictions would not follow."""
    user = f"The code that filters and predicts for {declaration(model).name}"
    rng = np.random.default_rng(0)
    small = _small_model(model, rng)
    geometry = geometry_in(small)
    for name, dim in (("gusts", "mode"), ("cells", "cell"), ("cells", "property")):
        if len(small.coords.get(dim, ())) != len(geometry.coords[dim]):
            raise disagreement(user, [name])
    values = constants(small)
    if any(variable.name not in ("gusts", "cells") for variable in small.free_RVs):
        values = trial_points(small)[0] | values
    process = geometry.process(values)
    scans = geometry.storm.shape[0]
    try:
        paths = [values | _path(process, scans, rng) for _ in range(POINTS)]
        check_agreement(small, partial(_prior_terms, geometry, process), user, paths)
        # Cells that have drifted off would say nothing of the radar, so it has points of its own.
        showers = [path | {"cells": _wide_cells(process, scans, rng)} for path in paths]
        check_agreement(small, partial(_radar_term, geometry, process), user, showers)
    except KeyError as missing:  # the process asked for a parameter that the model lacks
        raise disagreement(user, missing.args) from missing


def _prior_terms(geometry: Geometry, process: CellProcess, values: Values) -> Terms:
    """The wind and the cells. An error in either filter shows in their mean."""
    cells = values["cells"]
    wind = values["advection"]
    laplace = densities.laplace_prior(process, cells, wind)
    mcmc = densities.mcmc_prior(process, cells, wind)
    terms = geometry.summaries(process, cells, wind)
    terms["gusts"] = fmean([laplace.wind, mcmc.wind])
    terms["cells"] = fmean([laplace.cells, mcmc.cells])
    # A refusal names the causes before what follows from them.
    return {name: terms[name] for name in ("gusts", "cells", *terms)}


def _radar_term(geometry: Geometry, process: CellProcess, values: Values) -> Terms:
    """The mean of the likelihoods by both filters, and by predictions on and off the grid."""
    cells = values["cells"]
    radar = geometry.storm.radar.values
    scans = [Scan(readings, process.error) for readings in geometry.flipped(radar)]
    logps = [
        sum(likelihood(process, now, scan) for now, scan in zip(cells, scans, strict=True))
        for likelihood in (densities.laplace_likelihood, densities.mcmc_likelihood)
    ]
    x, y = np.meshgrid(process.grid.x, process.grid.y)
    at_places = geometry.flipped(rate_at(cells, x.ravel(), y.ravel()).reshape(radar.shape))
    for rain in (geometry.rain(cells), at_places):
        logps.append(CellReadings.of(rain, process.error).logp(radar)[np.isfinite(radar)].sum())
    return {"radar": fmean(logps)}


def _small_model(model: pm.Model, rng: np.random.Generator) -> pm.Model:
    """The same form of model, on a few pixels that are wet, dry and missing.

    Its parameters are near their defaults, since extreme ones lose terms in rounding; but not at
    them, since a default of one, or two equal ones, could hide a change.
    """
    declared = declaration(model)
    corner = Storm(declared.storm.dataset.isel(_CORNER).drop_dims("station", errors="ignore"))
    radar = rng.lognormal(size=corner.shape) * (rng.random(corner.shape) < 0.7)
    radar[0, 0, 1] = np.nan
    radar[0, 1, :2] = _CRITICAL_RATE * np.array([0.999, 1.001])
    form = {key: value for key, value in declared.settings.items() if key not in model.named_vars}
    small = declared.build(corner.with_readings(radar=radar), **form | {"cells": _SLOTS})
    fixed = constants(small)
    names = sorted(declaration(small).parameters)
    moved = {name: fixed[name] * rng.uniform(0.8, 1.25) for name in names}
    if "critical_rate" in moved:
        moved["critical_rate"] = _CRITICAL_RATE
    pm.set_data(moved, small)
    return small


def _path(process: CellProcess, scans: int, rng: np.random.Generator) -> Values:
    """A wind, and cells of which half walk on at each scan, whether the model allows it or not."""
    wind = rng.normal(0, process.gust_sd(scans)).cumsum(0)
    cells = _wide_cells(process, scans, rng)
    # A quarter of the first cells are too faint to be active.
    cells[0, ::4, HEIGHT] = np.log(process.error.dry) - 1
    for time in range(1, scans):
        mean = process.moved(cells[time - 1], wind[time], process.interval)
        walked = rng.normal(mean, process.walk_sd(process.interval))
        fresh = process.draw_fresh((process.slots,), 0.5, rng)
        cells[time] = np.where(rng.random((process.slots, 1)) < 0.5, walked, fresh)
    return {"cells": cells, "advection": wind, "gusts": process.gusts_of(wind)}


def _wide_cells(process: CellProcess, scans: int, rng: np.random.Generator) -> np.ndarray:
    """Empty slots, and cells so wide that painting cuts none off at its floor."""
    grid = process.grid
    shape = (scans, process.slots)
    cells = rng.uniform(-0.3, 0.3, (*shape, process.size))
    cells[..., CENTRE] = grid.middle + grid.sides * cells[..., CENTRE]
    cells[..., WIDTH] += np.log(grid.sides.max())
    cells[..., HEIGHT] += np.where(rng.random(shape) < 0.6, -1, EMPTY)
    return cells
