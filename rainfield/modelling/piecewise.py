"""What a model must do so that a large storm can be fitted and predicted in pieces.

A *piece* is a small fit, of the radar or of the gauges in one box, of which only the parameters are
kept: as a Dataset along `chain` and `draw`, with the fixed ones beside them. Draws are made on a
scale on which dry cells have values too, since only there can neighbouring pieces be blended.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box
from rainfield.data.storm import Storm
from rainfield.distributions.censored import Scale
from rainfield.numerics.values import Values


class Piecewise(ABC):
    """A model with its settings. Boxes are in the scans and cells of the large storm."""

    radar_scale: Scale
    ground_scale: Scale

    @abstractmethod
    def gauge_settings(self, storm: Storm, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """The user's settings, suited to a fit of which only the gauges' parameters are wanted."""

    @abstractmethod
    def travel(self, piece: xr.Dataset, storm: Storm, steps: int) -> np.ndarray:
        """How far a piece's rain may go in so many steps: (row or column, back or forward)."""

    @abstractmethod
    def radar_ahead(
        self, draws: list[Values], storm: Storm, fitted: Box, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """For each draw, the readings after `storm`, of which the box `fitted` gave the draws."""

    @abstractmethod
    def radar_within(
        self, draws: list[Values], storm: Storm, rng: np.random.Generator
    ) -> np.ndarray:
        """For each draw of a fit to `storm`, what the radar would have read in all its scans."""

    @abstractmethod
    def conditioned(
        self,
        piece: xr.Dataset,
        storm: Storm,
        box: Box,
        scans: range,
        count: int,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        """All that `ground` needs for `count` draws of some `scans`, past ones or else later ones.

        They are given the gauges of `storm`, which is the `box`, and the parameters of any piece.
        """

    @abstractmethod
    def reach(self, conditioned: xr.Dataset) -> tuple[int, int]:
        """From how many scans and cells away the radar bears on the ground."""

    @abstractmethod
    def ground(
        self,
        conditioned: xr.Dataset,
        radars: Sequence[np.ndarray],
        seen: Box,
        box: Box,
        signs: tuple[int, ...],
    ) -> np.ndarray:
        """The draws in `box`, for each sign of their errors in turn. They are the same in any box.

        The draws take the `radars` in turn, which cover the box `seen` and have no gaps.
        """


def draws_of(piece: xr.Dataset, count: int, rng: np.random.Generator) -> list[Values]:
    """So many of a piece's draws at random, repeating none before all are used."""
    shape = (piece.sizes["chain"], piece.sizes["draw"])
    arrays = {str(name): (v.values, "draw" in v.dims) for name, v in piece.data_vars.items()}
    chosen = np.unravel_index(np.resize(rng.permutation(np.prod(shape)), count), shape)
    return [
        {name: values[at] if drawn else values for name, (values, drawn) in arrays.items()}
        for at in zip(*chosen, strict=True)
    ]
