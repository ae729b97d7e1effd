"""The rain-cell model's two filters, with all their constants read from the PyMC model."""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.errors import RainfieldError, some
from rainfield.modelling.declaration import constants
from rainfield.modelling.sampler_kinds import Run, Sampled
from rainfield.models.rain_cells.inputs import geometry_in
from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.rain_cells.laplace import FilterResult, laplace_step, unpacked
from rainfield.samplers.per_model.rain_cells.mcmc import mcmc_step

_HONOURED = ("gusts", "cells", "radar")
"""The random variables that the filters take into account."""


def laplace(model: pm.Model, run: Run, first: int, state: xr.Dataset | None) -> Iterator[Sampled]:
    """Cornford's filter: a normal approximation at each scan's most probable cells."""

    def step(
        state: xr.Dataset | None, scan: Scan, process: CellProcess, rng: np.random.Generator
    ) -> FilterResult:
        return laplace_step(state, scan, process, run.chains * run.draws, rng)

    return _filtered(model, run, first, state, step)


def mcmc(
    model: pm.Model, run: Run, first: int, state: xr.Dataset | None, *, single_draw: bool = False
) -> Iterator[Sampled]:
    """Botnen's filter. `single_draw` carries only the last draw forward, as the thesis does."""
    checks.flag("single_draw", single_draw)

    def step(
        state: xr.Dataset | None, scan: Scan, process: CellProcess, rng: np.random.Generator
    ) -> FilterResult:
        return mcmc_step(state, scan, process, (run.chains, run.tune, run.draws), single_draw, rng)

    return _filtered(model, run, first, state, step)


def tracked(model: pm.Model, values: Values, rng: np.random.Generator) -> Values:
    """Cells near those that the Laplace filter finds with these parameters, for NUTS to start."""
    geometry = geometry_in(model)
    process = geometry.process(values)
    state = None
    path = []
    for readings in geometry.flipped(geometry.storm.radar.values):
        step = laplace_step(state, Scan(readings, process.error), process, 1, rng)
        state = step.state
        gaussian = unpacked(step.state)
        cells = step.cells[0]
        # Halfway from the mode to a draw: near the posterior, yet different for each chain.
        cells[gaussian.slots] = (cells[gaussian.slots] + gaussian.cells) / 2
        path.append(cells)
    gusts = np.zeros((len(path), process.wind_basis.size))
    gusts[0] = step.wind[0] / process.wind_sd
    return {"cells": np.stack(path), "gusts": gusts}


def _filtered(
    model: pm.Model,
    run: Run,
    first: int,
    state: xr.Dataset | None,
    take: Callable[[xr.Dataset | None, Scan, CellProcess, np.random.Generator], FilterResult],
) -> Iterator[Sampled]:
    others = [v.name for v in (*model.basic_RVs, *model.potentials) if v.name not in _HONOURED]
    if others:
        raise RainfieldError(
            f"The filters of rain-cells do not support {some(others)}: they need a number for "
            "every parameter, and no further term. Give numbers, or use the sampler nuts."
        )
    geometry = geometry_in(model)
    process = geometry.process(constants(model))
    radar = geometry.flipped(geometry.storm.radar.values)
    for index in range(first, len(radar)):
        # A stream for each scan, so that an update draws what an unbroken run would.
        rng = np.random.default_rng([run.seed, index])
        step = take(state, Scan(radar[index], process.error), process, rng)
        state = step.state
        draws = {"cells": step.cells} | geometry.summaries(process, step.cells, step.wind)
        yield Sampled(
            {k: v.reshape(run.chains, run.draws, 1, *v.shape[1:]) for k, v in draws.items()},
            {k: v.reshape(run.chains, run.draws) for k, v in step.stats.items()},
            state,
        )
