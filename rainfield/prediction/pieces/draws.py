"""The draws of the radar and of the ground in one block, from the pieces that reach it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from rainfield.data.boxes import Box, Tile
from rainfield.modelling.draws import Fields
from rainfield.modelling.piecewise import Piecewise
from rainfield.numerics.blending import Part, blended
from rainfield.prediction.source import Draws

NEAR = 8
"""The rain is unknown further than so many cells or scans from any reading of the radar."""


class Patch(NamedTuple):
    """A piece's draws of the radar's readings in a box, and their weight."""

    box: Box
    draws: np.ndarray
    weight: np.ndarray
    presence: np.ndarray
    """Falls to zero at the edges of all that the piece predicts, and the rain with it."""


@dataclass
class Inputs:
    """All that the draws of `box` depend on."""

    model: Piecewise
    box: Box
    seen: Box
    """The box with the surroundings that bear on it."""
    readings: np.ndarray | None
    """The radar at the past scans of `seen`; None if it is not needed, or has no echo."""
    unknown: np.ndarray | None
    """The cells without a radar; None if the `readings` are to show that."""
    patches: list[Patch] = field(default_factory=list)
    grounds: list[tuple[Tile, xr.Dataset]] = field(default_factory=list)
    signs: tuple[int, ...] = (1,)


def draws_in(inputs: Inputs) -> Draws:
    """The ground's rain and the radar's, as one batch."""
    radars, unknown = _radars(inputs)
    radar = rain = radars[:, *inputs.box.inside(inputs.seen)]
    if inputs.grounds:
        count = len(inputs.signs) * inputs.grounds[0][1].sizes["draw"]
        rain = blended(
            (_ground(inputs, radars, *g) for g in inputs.grounds), (count, *unknown.shape)
        )
        for draw in rain:
            draw[:] = inputs.model.ground_scale.rate(draw)
    for field_ in (rain, radar):
        field_[:, unknown] = np.nan
    return Draws(len(rain), [Fields(rain, radar)])


def _ground(inputs: Inputs, radars: np.ndarray, tile: Tile, conditioned: xr.Dataset) -> Part:
    box = inputs.box & tile.box
    draws = inputs.model.ground(conditioned, list(radars), inputs.seen, box, inputs.signs)
    return Part(draws, box.inside(inputs.box), tile.weight(box))


def _radars(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the radar in all that is seen, without gaps; and where in the box it is unknown."""
    seen = inputs.seen
    readings = inputs.readings
    unknown = inputs.unknown
    radar = np.zeros(seen.shape, np.float32)
    missing = np.ones(seen.shape, bool)
    if readings is not None:
        gaps = np.isnan(readings)
        far = np.zeros(readings.shape, bool)
        if gaps.all():
            readings = np.zeros_like(readings)
            far = gaps
        elif gaps.any():
            distance, nearest = ndimage.distance_transform_edt(gaps, return_indices=True)
            readings = readings[*nearest]
            far = distance > NEAR
        radar[: len(readings)] = readings
        missing[: len(readings)] = gaps
        unknown = far[inputs.box.inside(seen)] if unknown is None else unknown
    assert unknown is not None
    unknown = np.broadcast_to(unknown, inputs.box.shape)
    if not inputs.patches:
        return radar[None], unknown
    presence = np.zeros(seen.shape, np.float32)
    for patch in inputs.patches:
        there = presence[patch.box.inside(seen)]
        np.maximum(there, patch.presence, out=there)
    parts = (Part(p.draws.copy(), p.box.inside(seen), p.weight) for p in inputs.patches)
    radars = blended(parts, (len(inputs.patches[0].draws), *seen.shape))
    scale = inputs.model.radar_scale
    drawn = missing & (presence > 0)
    for draw in radars:
        rates = scale.rate(draw) * presence
        draw[:] = np.where(drawn, rates * (rates > scale.dry_threshold), radar)
    return radars, unknown
