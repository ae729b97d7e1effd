"""What each piece predicts alone, kept on disk, and the part of it that a block needs."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from rainfield.data.boxes import Box, Tile
from rainfield.inference.pieces import plan
from rainfield.inference.pieces.fits import PiecedFit, tile_of
from rainfield.jobs.work import Work
from rainfield.modelling.piecewise import draws_of
from rainfield.prediction.pieces.draws import NEAR, Inputs, Patch

_IMPUTATIONS = 24
_FADE = 12
_BEYOND = 0.01
"""The last is a patch's weight outside its tile, where it counts only if no other is there."""
_NEW_RAIN = 32
"""A nowcast fades out over so many cells beyond where the rain that there is may get."""


class _Stored(NamedTuple):
    """A saved result that holds in `box`."""

    name: str
    tile: Tile
    box: Box
    travel: float = 0
    """How far its rain may move, in cells."""


class Sources:
    """For `count` draws, each with all its `signs`, of some `scans`: past ones, or else later."""

    def __init__(
        self,
        fit: PiecedFit,
        work: Work,
        scans: range,
        count: int,
        signs: tuple[int, ...],
        seed: int,
    ) -> None:
        self.fit = fit
        self.work = work
        self.count = count
        self.signs = signs
        self.seed = seed
        self.past = fit.survey.whole
        self.wanted = fit.survey.whole._replace(scans=scans)
        self.ahead = scans.start >= self.past.scans.stop
        self.known = self.past._replace(scans=range(max(scans.stop, self.past.scans.stop)))
        self.patches = self._radar_ahead() if self.ahead else self._radar_in_gaps()
        self.gauged = False
        self.grounds = list[_Stored]()
        self._condition()
        reaches = (fit.model.reach(work.result(g.name, gauge=slice(0))) for g in self.grounds)
        self.reach = dict(zip((ground.name for ground in self.grounds), reaches, strict=True))
        covered = fit.survey.covered
        if self.ahead:
            covered = ~np.isnan(fit.storm.radar[-plan.RECENT :].values).all(0)
        self.unknown = ~covered
        if covered.any() and not covered.all():
            self.unknown = ndimage.distance_transform_edt(~covered) > NEAR

    def has_ground(self, box: Box) -> bool:
        """Whether the block needs draws of the ground, which are dear."""
        return bool(self._surroundings(box)[0])

    def inputs(self, box: Box) -> Inputs:
        """Read what a block depends on."""
        survey = self.fit.survey
        grounds, seen = self._surroundings(box)
        near = box.grown(NEAR, NEAR) & self.past
        gaps = not self.ahead and survey.missing[survey.squares(near)].any()
        readings = None
        unknown = self.unknown[box.slices[1:]]
        if grounds or gaps or (not self.ahead and not self.gauged):
            seen = seen if grounds or self.ahead else near
            readings = np.array(self.fit.storm.radar[(seen & self.past).slices].values, np.float32)
            if self.gauged and not grounds:  # there is no echo to speak of
                readings *= 0
        patches = [self._patch(p, p.box & seen) for p in self.patches if (p.box & seen).size]
        given = [(g.tile, self.work.result(g.name)) for g in grounds]
        known = None if gaps else unknown
        return Inputs(self.fit.model, box, seen, readings, known, patches, given, self.signs)

    def _surroundings(self, box: Box) -> tuple[list[_Stored], Box]:
        """The ground's pieces that have something to say in a block, and how far they look."""
        grounds = [ground for ground in self.grounds if (ground.box & box).size]
        if not grounds:
            return [], box
        reach = np.max([(NEAR, NEAR), *(self.reach[ground.name] for ground in grounds)], 0)
        seen = box.grown(*reach.tolist()) & self.known
        return (grounds, seen) if self._has_rain(seen) else ([], box)

    def _has_rain(self, box: Box) -> bool:
        survey = self.fit.survey
        echo = survey.echo[survey.squares(box)].any() or survey.gauges_in(box & self.past).size
        return bool(echo) or any((patch.box & box).size for patch in self.patches)

    @cached_property
    def _from_rain(self) -> np.ndarray:
        return plan.distance_from_rain(self.fit.survey)

    def _patch(self, stored: _Stored, box: Box) -> Patch:
        place = dict(zip(("scan", "row", "column"), box.inside(stored.box), strict=True))
        inner = np.not_equal(stored.box.edges, self.wanted.edges) * [0, 0, 1, 1, 1, 1]
        presence = Tile(stored.box, _FADE * self.ahead * inner).weight(box)
        weight = presence * (stored.tile.weight(box) + np.float32(_BEYOND))
        if self.ahead:
            beyond = self._from_rain[box.slices[1:]] - stored.travel
            presence = presence * (1 - beyond / _NEW_RAIN).clip(0, 1)
        return Patch(box, self.work.result(stored.name, **place)["draws"].values, weight, presence)

    def _radar_ahead(self) -> list[_Stored]:
        """Each piece's nowcast, as far downwind as its rain may get.

        It is made in a still wider box, because what blows in over an edge is drawn from the prior.
        """
        fit = self.fit
        steps = len(self.wanted.scans)
        patches = []
        makers = {}

        def task(piece: xr.Dataset, fitted: Box, kept: Box, box: Box) -> Callable[[], xr.Dataset]:
            rng = fit.rng(self.seed, "ahead", tile_of(piece).box)
            within = fitted.moved([-axis.start for axis in box])
            draws = draws_of(piece, self.count, rng)
            storm = fit.part(box)
            draw = partial(fit.model.radar_ahead, draws, storm, within, steps, rng)
            return partial(_drawn, draw, kept.inside(box)[1:])

        for number, piece in enumerate(fit.pieces(plan.AHEAD, self.work)):
            fitted = Box.between(piece.attrs["box"])
            tile, ramps = tile_of(piece)
            travel = fit.model.travel(piece, fit.storm, steps)
            furthest = float(np.hypot(*travel.max(1)))
            kept = fitted.grown(0, travel) & self.past
            box = kept.grown(0, travel[:, ::-1]) & self.past
            tile, later = (b._replace(scans=self.wanted.scans) for b in (tile, kept))
            patches.append(_Stored(f"ahead-{number}", Tile(tile, ramps), later, furthest))
            makers[patches[-1].name] = partial(task, piece, fitted, kept, box)
        largest = sorted(patches, key=lambda patch: -patch.box.size)
        self.work.do("Forecasting", {p.name: makers[p.name] for p in largest}, pack=False)
        return patches

    def _radar_in_gaps(self) -> list[_Stored]:
        fit = self.fit
        patches = []
        makers = {}

        def task(piece: xr.Dataset, box: Box) -> Callable[[], xr.Dataset]:
            rng = fit.rng(self.seed, "imputed", tile_of(piece).box)
            draws = draws_of(piece, _IMPUTATIONS, rng)
            return partial(_drawn, partial(fit.model.radar_within, draws, fit.part(box), rng), ())

        def bearing(boxes: list[Box]) -> list[int]:
            near = self.wanted.grown(plan.RECENT, 0)
            return [number for number, box in enumerate(boxes) if (box & near).size]

        for number, piece in enumerate(fit.pieces(plan.GAPS, self.work, bearing)):
            box = Box.between(piece.attrs["box"])
            patches.append(_Stored(f"imputed-{number}", tile_of(piece), box))
            makers[patches[-1].name] = partial(task, piece, box)
        self.work.do("Imputing", makers, pack=False)
        return patches

    def _condition(self) -> None:
        """The ground of each tile with rain, given its gauges and the nearest fit's parameters."""
        fit = self.fit
        tiles = list[tuple[Tile, _Stored]]()
        for tile in plan.ground_tiles(fit.survey):
            box = tile.box
            if self.ahead and box.scans.stop == self.past.scans.stop:
                box = box._replace(scans=range(box.scans.start, self.known.scans.stop))
            held = box & self.wanted
            if held.size and self._has_rain(held.grown(*plan.MARGIN)):
                tiles.append((tile, _Stored(f"ground-{len(tiles)}", Tile(box, tile.ramps), held)))

        def task(tile: Tile, scans: range) -> Callable[[], xr.Dataset]:
            piece = pieces[plan.nearest(tile, [tile_of(piece).box for piece in pieces])]
            box = tile.box.grown(*plan.MARGIN) & self.past
            storm = fit.part(box, fit.survey.gauges_in(tile.box._replace(scans=box.scans)))
            rng = fit.rng(self.seed, "ground", tile.box)
            return partial(fit.model.conditioned, piece, storm, box, scans, self.count, rng)

        def lenders(boxes: list[Box]) -> list[int]:
            self.gauged = True
            return [plan.nearest(tile, boxes) for tile, _ in tiles]

        if pieces := fit.pieces(plan.GAUGES, self.work, lenders):
            self.grounds = [stored for _, stored in tiles]
            makers = {g.name: partial(task, tile, g.box.scans) for tile, g in tiles}
            self.work.do("Conditioning on the gauges", makers, pack=False)


def _drawn(draw: Callable[[], np.ndarray], cells: tuple[slice, ...]) -> xr.Dataset:
    return xr.Dataset({"draws": (("member", "scan", "row", "column"), draw()[:, :, *cells])})
