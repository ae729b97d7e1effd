"""The Laplace filter for rain cells.

Cornford (2004), A Bayesian state space modelling approach to probabilistic quantitative
precipitation forecasting, Journal of Hydrology.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rainfield.numerics.rain_cells.process import FIRST_CHANCE, CellLaw, present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE
from rainfield.samplers.rain_cells.gaussian_state import Belief
from rainfield.samplers.rain_cells.mode import assimilate


class Step(NamedTuple):
    """A filter's result for one scan. The draws of all chains lie along the first axis."""

    cells: np.ndarray
    wind: np.ndarray
    stats: dict[str, np.ndarray]
    state: xr.Dataset


def laplace_step(
    state: xr.Dataset | None, scan: Scan, law: CellLaw, draws: int, rng: np.random.Generator
) -> Step:
    """Forecast from `state`, None at the first scan, then take in `scan`."""
    if state is None:
        belief, chance = Belief.before_data(law), FIRST_CHANCE
        unseen = np.full(law.grid.shape, chance)
    else:
        belief, chance = unpacked(state), law.birth_chance(law.interval)
        belief = belief.only(law.active(belief.cells)).forecast(law, law.interval)
        # New showers gather where the radar does not look, but no more than at the start.
        unseen = np.minimum(1 - (1 - state["unseen"].values) * (1 - chance), FIRST_CHANCE)
    born = np.zeros(0, bool)
    if scan.seen.any():
        belief, born = assimilate(belief, scan, law, law.interval, chance)
    unseen = np.where(scan.seen, 0.0, unseen)
    cells, wind = belief.draw(law, draws, rng)
    if unseen.any():
        _add_unseen_showers(cells, unseen, scan, law, rng)
    state = _packed(belief, law).assign(unseen=(("row", "column"), unseen))
    return Step(cells, wind, {"births": np.full(draws, born.sum())}, state)


def _add_unseen_showers(
    cells: np.ndarray, chance: np.ndarray, scan: Scan, law: CellLaw, rng: np.random.Generator
) -> None:
    """Fill free slots from the prior, with cells that the radar would have missed."""
    luck = rng.random(cells.shape[:2])
    for draw, slot in np.argwhere(~present(cells) & (luck < chance.max())):
        cell = rng.normal(law.birth_mean, law.birth_sd)
        pixel = law.grid.pixel_of(cell[CENTRE])
        if pixel is None or luck[draw, slot] >= chance[pixel]:
            continue
        if not (law.grid.paint(cell[None])[scan.seen] > scan.error.dry).any():
            cells[draw, slot] = cell


def _packed(belief: Belief, law: CellLaw) -> xr.Dataset:
    """The belief in arrays whose sizes do not depend on the number of cells."""
    spare = law.slots - len(belief.slots)
    return xr.Dataset(
        {
            "count": len(belief.slots),
            "wind": ("mode", belief.wind),
            "slots": ("cell", np.pad(belief.slots, (0, spare))),
            "cells": (("cell", "property"), np.pad(belief.cells, ((0, spare), (0, 0)))),
            "covariance": (("first", "second"), np.pad(belief.covariance, (0, spare * law.size))),
        }
    )


def unpacked(state: xr.Dataset) -> Belief:
    """The belief in a state of this filter."""
    wind, count = state["wind"].values, int(state["count"])
    cells, slots = state["cells"].values[:count], state["slots"].values[:count]
    size = wind.size + cells.size
    return Belief(wind, cells, slots, state["covariance"].values[:size, :size])
