"""How the rain-cell model is sampled, and how it predicts."""

from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.rain_cells import CellReadings
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.priors import prior_draws, scalars_of
from rainfield.modelling.protocols.describing import motion_dataset
from rainfield.modelling.sampler_kinds import Filter, Mcmc, nuts
from rainfield.modelling.workflow import Workflow
from rainfield.models.rain_cells import kernel_check
from rainfield.models.rain_cells.holdout import RainCellsHoldout
from rainfield.models.rain_cells.inputs import (
    KM,
    gauge_places,
    geometry_in,
    geometry_of,
    processes_of,
    surface_rain,
)
from rainfield.models.rain_cells.meanings import MEANINGS
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.rain_cells.sampling import laplace, mcmc, tracked
from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.shapes import rate_at
from rainfield.numerics.values import Values

_FILTERED = "each scan's draws are given that scan and the earlier ones, and "
_CELLS = ("time", "cell", "property")
_GRID = ("time", "y", "x")
_ARROWS = 16
"""The most places along each axis at which `motion` gives the wind."""
_STUCK = 0.1
"""The acceptance rate below which a chain is said hardly to move."""


class RainCellsWorkflow(Workflow):
    """`rain_cells` with its filters and predictions."""

    name = "rain-cells"
    build = staticmethod(rain_cells)
    meanings = MEANINGS
    samplers = MappingProxyType(
        {
            "laplace": Filter(
                laplace,
                draws=100,
                approximation=_FILTERED
                + "come from a Laplace approximation around the posterior mode.",
            ),
            "mcmc": Filter(
                mcmc,
                draws=200,
                tune=100,
                approximation=_FILTERED
                + "ignore the correlations between the histories of different rain cells and the "
                "wind.",
            ),
            "nuts": Mcmc(nuts),
        }
    )
    unstored = ("gusts", "advection", "cells")
    holdout = RainCellsHoldout()
    joint_hindcast = True
    simulation_size = (12, 48, 48, 8)

    def check_kernels(self, model: pm.Model) -> None:
        kernel_check.check_kernels(model)

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """NUTS cannot make a cell appear, so it starts from those that the Laplace filter finds."""
        drawn = prior_draws(scalars_of(model), rng, 25, required=True)
        typical = {name: np.median(draws) for name, draws in drawn.items()}
        return typical | tracked(model, constants(model) | typical, rng)

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """A draw's rain and readings, for all scans or for one."""
        geometry = geometry_in(model)

        def observe(values: Values) -> Draw:
            process = geometry.process(values)
            rain = geometry.rain(values["cells"])
            kept: Labelled = {
                "cells": (_CELLS, values["cells"].astype(np.float32)),
                "advection": (("time", "mode"), values["advection"].astype(np.float32)),
            }
            readings = CellReadings.of(rain, process.error)
            return Draw(radar=readings, rain=surface_rain(rain, process), keep=lambda rng: kept)

        return observe

    def complete(self, fit: Fitted, values: Values, rng: np.random.Generator) -> Values:
        """The standardised steps of the kept wind."""
        process = geometry_of(fit).process(values)
        return {"gusts": process.gusts_of(values["advection"].astype(float))}

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept cells of each scan, painted."""
        geometry = geometry_of(fit)
        processes = processes_of(geometry, fit.kept)
        for cells in fit.kept["cells"].values.swapaxes(0, 1):
            yield _fields(geometry.rain(cells), processes, rng)

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The model has no gauges, so they are given the radar's errors."""
        draws = zip(processes_of(geometry_of(fit), fit.kept), fit.kept["cells"].values, strict=True)
        return np.stack(
            [process.error.draw(rate_at(c, x / KM, y / KM), rng) for process, c in draws]
        )

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member runs the model on from one draw of the last scan."""
        geometry = geometry_of(fit)
        draws = fit.members(members, rng)
        processes = processes_of(geometry, draws)
        rain = np.empty((members, steps, *geometry.grid.shape))
        for member, (cells, wind) in enumerate(zip(*_last(draws), strict=True)):
            process = processes[member]
            for step in range(steps):
                cells, wind = process.advance(cells, wind, process.interval, rng)
                rain[member, step] = geometry.rain(cells)
        return _fields(rain, processes, rng)

    def forecast_at(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, hours: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        """The rain at any places, so many hours after the last scan: (member, lead, place).

        A lead between two scans is a short step from the earlier one, with random numbers of its
        own, so that no lead's forecast depends on which others are asked for.
        """
        processes = processes_of(geometry_of(fit), fit.kept)
        rain = np.empty((members, hours.size, x.size))
        order = np.random.default_rng(seed).permutation(len(processes))[:members]
        whole = np.floor(hours / processes[0].interval + 1e-9).astype(int)
        last = _last(fit.kept)
        for rank, draw in enumerate(order):
            process = processes[draw]
            rows = np.arange(rank, members, len(order))
            rng = np.random.default_rng([seed, 1, rank])
            cells, wind = (np.repeat(part[[draw]], rows.size, 0) for part in last)
            for step in range(whole.max() + 1):
                for lead in np.flatnonzero(whole == step):
                    rest = hours[lead] - step * process.interval
                    then = cells
                    if rest > 1e-9:
                        aside = np.random.default_rng([seed, 2, rank, step])
                        then, _ = process.advance(cells, wind, rest, aside)
                    rain[rows, lead] = surface_rain(rate_at(then, x / KM, y / KM), process)
                cells, wind = process.advance(cells, wind, process.interval, rng)
        return rain

    def simulate(
        self,
        template: Storm,
        rng: np.random.Generator,
        *,
        velocity: Any = (10.0, 5.0),
        **settings: Any,
    ) -> tuple[Storm, Labelled]:
        """`velocity` is the uniform wind at the start in km/h; None draws it from its prior."""
        model = self.build(template.with_readings(radar=np.zeros(template.shape)), **settings)
        pairs = prior_draws(scalars_of(model), rng, 2, required=True)
        drawn = {name: draws[0] for name, draws in pairs.items()}
        geometry = geometry_in(model)
        values = constants(model) | drawn
        process = geometry.process(values)
        steps = rng.normal(0, process.gust_sd(template.shape[0]))
        # The first scan's wind is drawn again, so that a seed gives the storm that it always has.
        steps[0] = rng.normal(0, process.wind_sd)
        if velocity is not None:
            if not isinstance(velocity, tuple | list | np.ndarray) or len(velocity) != 2:
                raise RainfieldError(f"velocity must be two speeds such as 10,5, not {velocity!r}.")
            steps[0, :2] = [checks.number("velocity", speed) for speed in velocity]
        wind = steps.cumsum(0)
        cells = process.draw_path(wind, rng)
        rain = geometry.rain(cells)
        radar = process.error.draw(rain, rng)
        gauge = process.error.draw(rate_at(cells, *gauge_places(template)), rng)
        truth: Labelled = {name: ((), np.asarray(value)) for name, value in values.items()}
        truth["rain_rate"] = (_GRID, surface_rain(rain, process))
        truth["cells"] = (_CELLS, cells)
        truth["advection"] = (("time", "mode"), wind)
        truth["velocity"] = (("time", "component"), wind @ geometry.mean_wind)
        return template.with_readings(radar=radar, gauge=gauge), truth

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """NUTS holds every cell at every pixel; a filter a few matrices over all cells."""
        cells = checks.whole("cells", settings["cells"], 1)
        if sampler == "nuts":
            return 80.0 * storm.radar.size * cells
        return 100.0 * (8 * cells) ** 2 + 400.0 * storm.radar[0].size

    def cautions(self, fit: Fitted) -> list[str]:
        """What the model leaves out of this storm."""
        notes = []
        slots = fit.settings["cells"]
        active = fit.group("posterior")["active_cells"].mean(["chain", "draw"]).values
        if np.isfinite(fit.storm.gauge.values).any():
            notes.append("rain-cells does not use the gauges, so any bias of the radar remains.")
        if active.max() > 0.95 * slots:
            notes.append(
                f"All {slots} rain cells were in use, so the finest detail is smoothed over. "
                "Raise the setting cells to follow it."
            )
        if not (active[:-1] * active[1:] > 0.25).any():
            notes.append("No rain cell was seen in two scans, so the motion is only its prior.")
        stats = fit.group("sample_stats")
        if "acceptance_rate" in stats and (stats["acceptance_rate"].mean("draw") < _STUCK).any():
            notes.append(
                "At some scans a chain hardly moved the rain cells. Tune for longer (--tune)."
            )
        if fit.options.get("single_draw"):
            notes.append("single_draw carries one draw forward, which understates the variance.")
        return notes

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The wind at every scan, on a lattice of at most 16 x 16 of the storm's pixels."""
        storm = fit.storm
        wind_basis = geometry_of(fit).wind_basis
        y, x = (a[(step := -(-a.size // _ARROWS)) // 2 :: step] for a in (storm.y, storm.x))
        basis = wind_basis.basis(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2) / KM).astype(
            np.float32
        )
        weights = fit.kept["advection"].values
        shape = (*weights.shape[:2], y.size, x.size)
        east, north = ((weights @ basis[:, i].T).reshape(shape) for i in range(2))
        return motion_dataset(east, north, time=storm.time, y=y, x=x)


def _last(draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the wind of the last scan."""
    cells, wind = (draws[name].values[:, -1].astype(float) for name in ("cells", "advection"))
    return cells, wind


def _fields(rain: np.ndarray, processes: list[CellProcess], rng: np.random.Generator) -> Fields:
    pairs = list(zip(rain, processes, strict=True))
    surface = np.stack([surface_rain(field, process) for field, process in pairs])
    return Fields(surface, np.stack([process.error.draw(field, rng) for field, process in pairs]))


WORKFLOW = RainCellsWorkflow()
