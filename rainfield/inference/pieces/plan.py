"""How a large storm is cut up. It depends on the data alone, never on the machine.

There are three tilings: for the gauges' parameters, for the radar's dynamics at the last scan, and
for the radar's dynamics round its gaps.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rainfield.data.boxes import Box, Tile, tiles
from rainfield.data.storm import Storm
from rainfield.data.survey import SQUARE, Survey

GAUGES = "gauges"
AHEAD = "radar"
GAPS = "gaps"
RECENT = 3
"""A nowcast is made where one of so many last scans has rain."""
MARGIN = (12, 16)
"""The scans and cells of radar that gauges need around them."""

# Up to all four of these, a storm is quick to take whole.
_WHOLE_SCANS = 150
_WHOLE_CELLS = 256 * 256
_WHOLE_GAUGES = 60
_WHOLE_VALUES = 2.5e6

# The rest are choices, tried on the storms of docs/large-storms.md. To change one changes the
# results, and what an unfinished job's saved pieces stand for.
_GROUND_SIDES = (320, 224, 160, 112, 80, 56, 40)
"""The sides in cells that are tried for the ground's tiles. Each halves the area, roughly."""
_GROUND_SCANS = 120
"""The most scans of such a tile."""
_SHARED = 5
"""Neighbouring tiles share a fifth of their length."""
_MOST_VALUES = 3e6
"""Of the radar in a tile, which bounds a worker's memory."""
_MOST_GAUGES = 300
"""Near an echo in a tile. Conditioning on them takes their full covariance."""
_MOST_READINGS = 6000
"""Of those gauges."""
_LEAST_WET = 30
"""The wet readings that a tile needs for a fit of its own."""
_AROUND = 6
"""The dry scans that a fit keeps before and after its rain."""
_SILENT = 8
"""The gauges that a fit keeps if all are dry."""

_AHEAD_SCANS = 12
"""A nowcast learns from so many last scans."""
AHEAD_SIDE = 320
"""The most cells along a side of its tiles."""
_AHEAD_OVERLAP = 32
"""The cells that two of those share."""
_ROOM = 32
"""The dry cells that its fit keeps round the rain."""
_SPECK = 2
"""So many wet cells in a square of the survey are taken for clutter."""
_LEAST_SHOWER = 12
"""The wet cells that a tile needs for a nowcast."""

_GAP_TILE = (24, 160, 160)
"""The most scans, rows and columns of a tile in which gaps are imputed."""
_GAP_OVERLAP = (8, 32, 32)
"""What two of those share."""
_SMALL_GAP = 8
"""So many missing cells in a square of the survey need no model."""


class Planned(NamedTuple):
    """A fit to be made."""

    tile: Tile
    box: Box
    """The data: without what is dry, and with a margin."""
    stations: np.ndarray | None = None

    @property
    def cost(self) -> int:
        """The number of readings that it is fitted to."""
        return self.box.size if self.stations is None else len(self.box.scans) * len(self.stations)


def is_large(storm: Storm) -> bool:
    """Whether merging or nowcasting it goes better in pieces."""
    scans, rows, columns = storm.shape
    gauges = storm.gauge.shape[1]
    large = scans > _WHOLE_SCANS or rows * columns > _WHOLE_CELLS or gauges > _WHOLE_GAUGES
    return large or scans * rows * columns > _WHOLE_VALUES


def ground_tiles(survey: Survey) -> list[Tile]:
    """The largest tiles whose radar and gauges are few enough."""
    for side in _GROUND_SIDES:
        most = (_GROUND_SCANS, side, side)
        found = tiles(survey.whole.shape, most, [length // _SHARED for length in most])
        gauges = max(len(survey.gauges_in(tile.box)) for tile in found)
        box = found[0].box
        few = gauges <= _MOST_GAUGES and gauges * len(box.scans) <= _MOST_READINGS
        if few and box.size <= _MOST_VALUES:
            break
    return found


def gauge_fits(storm: Storm, survey: Survey) -> list[Planned]:
    """The tiles whose gauges caught enough rain to learn from, or else the one with the most.

    Each learns from its core, without the gauges and the first and last scans that had no rain.
    """
    seen = np.isfinite(storm.gauge.values) & survey.seen_at_gauges
    rows, columns = storm.gauge_cells
    if not seen.any():
        return []
    found = ground_tiles(survey)
    wet = seen & survey.wet_gauges
    rainy = wet | seen & survey.wet_at_gauges
    near = wet | seen & (survey.at_gauges(survey.wet) > 0)

    def within(flags: np.ndarray, tile: Tile) -> np.ndarray:
        return flags[tile.core.slices[0]] & tile.core.holds(rows, columns)

    counts = [[within(flags, tile).sum() for tile in found] for flags in (seen, rainy, wet)]
    enough = np.flatnonzero(np.greater_equal(counts[-1], _LEAST_WET))
    planned = []
    for tile in (found[n] for n in (enough if enough.size else np.lexsort(counts)[-1:])):
        at = within(rainy, tile).any(1)
        stations = np.flatnonzero(within(near, tile).any(0))
        scans = np.flatnonzero(at) + tile.core.scans.start
        if not scans.size:  # the fit is all but the prior
            scans = np.flatnonzero(within(seen, tile).any(1))[-1:] + tile.core.scans.start
            stations = np.flatnonzero(seen[scans[0]] & tile.core.holds(rows, columns))[:_SILENT]
        ends = (scans, rows[stations], columns[stations])
        box = Box(*(range(axis.min(), axis.max() + 1) for axis in ends)).grown(_AROUND, MARGIN[1])
        planned.append(Planned(tile, box & survey.whole._replace(scans=tile.box.scans), stations))
    return planned


def nearest(tile: Tile, others: list[Box]) -> int:
    """Which of some tiles' boxes lends its parameters to this one. Its own does, if it is there."""
    steps = (np.array([box.centre for box in others]) - tile.box.centre) / tile.box.shape
    return int((steps**2).sum(1).argmin())


def ahead_fits(survey: Survey) -> list[Planned]:
    """The rain of the last scans, tile by tile."""
    scans = survey.whole.scans
    planned = []
    side = (1, AHEAD_SIDE, AHEAD_SIDE)
    overlap = (0, _AHEAD_OVERLAP, _AHEAD_OVERLAP)
    for tile in tiles((1, *survey.whole.shape[1:]), side, overlap):
        box = tile.box._replace(scans=scans[-RECENT:])
        counts = survey.wet[survey.squares(box)]
        # Clutter flickers, so a few wet cells have to last.
        totals = counts.sum((1, 2), where=counts > _SPECK)
        if np.median(totals) >= _LEAST_SHOWER or totals.max() >= 4 * _LEAST_SHOWER:
            wet = survey.around(counts > _SPECK, box)
            box = (wet.grown(0, _ROOM) & box)._replace(scans=scans[-_AHEAD_SCANS:])
            planned.append(Planned(tile, box))
    return planned


def distance_from_rain(survey: Survey) -> np.ndarray:
    """For each cell, in cells from the nearest square that had rain in the last scans."""
    wet = (survey.wet[-RECENT:] > _SPECK).any(0)
    _, rows, columns = survey.whole.shape
    wet = wet.repeat(SQUARE, 0).repeat(SQUARE, 1)[:rows, :columns]
    return ndimage.distance_transform_edt(~wet).astype(np.float32)


def gap_fits(survey: Survey) -> list[Planned]:
    """The gaps in the radar that are not lasting, not small, and have rain next to them."""
    planned = []
    for tile in tiles(survey.whole.shape, _GAP_TILE, _GAP_OVERLAP):
        squares = survey.squares(tile.box)
        if (gaps := survey.missing[squares] > _SMALL_GAP).any():
            gaps &= ndimage.maximum_filter(survey.wet[squares], (2 * RECENT + 1, 5, 5)) > _SPECK
        if gaps.any():
            box = survey.around(gaps, tile.box).grown(RECENT, 3 * SQUARE) & survey.whole
            planned.append(Planned(tile, box))
    return planned
