"""The Laplace filter for rain cells.

Cornford (2004), A Bayesian state space modelling approach to probabilistic quantitative
precipitation forecasting, Journal of Hydrology.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rainfield.numerics.rain_cells.process import FIRST_CHANCE, CellProcess, present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE
from rainfield.samplers.per_model.rain_cells.gaussian_state import GaussianState
from rainfield.samplers.per_model.rain_cells.mode import assimilate


class FilterResult(NamedTuple):
    """A filter's result for one scan. The draws of all chains lie along the first axis."""

    cells: np.ndarray
    wind: np.ndarray
    stats: dict[str, np.ndarray]
    state: xr.Dataset


def laplace_step(
    state: xr.Dataset | None, scan: Scan, process: CellProcess, draws: int, rng: np.random.Generator
) -> FilterResult:
    """Forecast from `state`, None at the first scan, then take in `scan`."""
    if state is None:
        gaussian = GaussianState.before_data(process)
        chance = FIRST_CHANCE
        unseen = np.full(process.grid.shape, chance)
    else:
        gaussian = unpacked(state)
        chance = process.birth_chance(process.interval)
        gaussian = gaussian.only(process.active(gaussian.cells)).forecast(process, process.interval)
        # New showers gather where the radar does not look, but no more than at the start.
        unseen = np.minimum(1 - (1 - state["unseen"].values) * (1 - chance), FIRST_CHANCE)
    born = np.zeros(0, bool)
    if scan.seen.any():
        gaussian, born = assimilate(gaussian, scan, process, process.interval, chance)
    unseen = np.where(scan.seen, 0.0, unseen)
    cells, wind = gaussian.draw(process, draws, rng)
    if unseen.any():
        _add_unseen_showers(cells, unseen, scan, process, rng)
    state = _packed(gaussian, process).assign(unseen=(("row", "column"), unseen))
    return FilterResult(cells, wind, {"births": np.full(draws, born.sum())}, state)


def _add_unseen_showers(
    cells: np.ndarray,
    chance: np.ndarray,
    scan: Scan,
    process: CellProcess,
    rng: np.random.Generator,
) -> None:
    """Fill free slots from the prior, with cells that the radar would have missed."""
    luck = rng.random(cells.shape[:2])
    for draw, slot in np.argwhere(~present(cells) & (luck < chance.max())):
        cell = rng.normal(process.birth_mean, process.birth_sd)
        pixel = process.grid.pixel_of(cell[CENTRE])
        if pixel is None or luck[draw, slot] >= chance[pixel]:
            continue
        if not (process.grid.paint(cell[None])[scan.seen] > scan.error.dry).any():
            cells[draw, slot] = cell


def _packed(gaussian: GaussianState, process: CellProcess) -> xr.Dataset:
    """The Gaussian state in arrays whose sizes do not depend on the number of cells."""
    spare = process.slots - len(gaussian.slots)
    return xr.Dataset(
        {
            "count": len(gaussian.slots),
            "wind": ("mode", gaussian.wind),
            "slots": ("cell", np.pad(gaussian.slots, (0, spare))),
            "cells": (("cell", "property"), np.pad(gaussian.cells, ((0, spare), (0, 0)))),
            "covariance": (
                ("first", "second"),
                np.pad(gaussian.covariance, (0, spare * process.size)),
            ),
        }
    )


def unpacked(state: xr.Dataset) -> GaussianState:
    """The Gaussian state in a state of this filter."""
    wind = state["wind"].values
    count = int(state["count"])
    cells = state["cells"].values[:count]
    slots = state["slots"].values[:count]
    size = wind.size + cells.size
    return GaussianState(wind, cells, slots, state["covariance"].values[:size, :size])
