"""The draws of a fit in pieces.

What each piece predicts alone is kept on disk, and a block reads the part of it that it needs.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from rainfield.data.boxes import Box, Tile, blocks
from rainfield.inference.pieces import plan
from rainfield.inference.pieces.fits import PiecedFit, tile_of
from rainfield.jobs.work import Work
from rainfield.modelling.piecewise import draws_of
from rainfield.prediction.pieces.draws import NEAR, Inputs, Patch, draws_in
from rainfield.prediction.request import LEAST_DRAWS, Request
from rainfield.prediction.source import BlockTask, Draws, Source

# The result does not depend on the blocks. An unfinished job does, since it saves them by number.
BLOCK_VALUES = 32e6
"""In all draws of a block: 128 MB in single precision."""
_MOST_SCANS = 48
"""Of a block, so that a long storm's blocks are not narrow beside their surroundings."""
_MOST_SIDE = 256
"""Of a block, in cells. It is also the side of a file's chunks."""
_LEAST_SIDE = 16
"""A block's side is a multiple of so many cells."""

_IMPUTATIONS = 24
"""The draws of a gap in the radar, which the draws of the rain take in turn."""
_FADE = 12
"""A piece's nowcast fades out over so many cells at the edges of its box."""
_BEYOND = 0.01
"""A patch's weight outside its tile, where it counts only if no other is there."""
_NEW_RAIN = 32
"""A nowcast fades out over so many cells beyond where the rain that there is may get."""


class _Stored(NamedTuple):
    """A saved result that holds in `box`."""

    name: str
    tile: Tile
    box: Box
    travel: float = 0
    """How far its rain may move, in cells."""


class Pieces(Source):
    """Past scans or later ones, blended from the pieces that reach each block."""

    has_radar = True
    is_large = True

    def __init__(self, fit: PiecedFit, request: Request, seed: int, work: Work) -> None:
        super().__init__(fit.storm, request)
        self.fit = fit
        self.seed = seed
        self.work = work
        self.ahead = request.ahead
        # Draws that are not written may be antithetic, which leaves less noise in the mean.
        antithetic = not self.ahead and request.members < LEAST_DRAWS
        self.signs = (1, -1) if antithetic else (1,)
        self.independent = max(request.members, LEAST_DRAWS // 2) if antithetic else request.members
        self.count = self.independent * len(self.signs)
        self.blocks = blocks(self.box, _block_shape(len(self.box.scans), self.count))

        self.past = fit.survey.whole
        self.known = self.past._replace(scans=range(max(self.box.scans.stop, self.past.scans.stop)))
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

    def drawing(self, block: Box) -> Callable[[], Draws]:
        return partial(draws_in, self._inputs(block))

    def provenance(self) -> dict[str, Any]:
        about = {key: self.fit.attrs[key] for key in ("model", "sampler", "approximation")}
        return about | self.fit.verdict | {"seed": self.seed}

    def distinct_draws(self) -> int:
        if self.grounds:
            return self.count
        if not self.patches:
            return 1
        return min(self.count, self.work.result(self.patches[0].name).sizes["member"])

    def results(self, task_of: Callable[[Box], BlockTask]) -> Iterator[xr.Dataset]:
        """Blocks with draws of the ground are dear, so the workers make them and they are saved."""
        named = {f"block-{number}": block for number, block in enumerate(self.blocks)}
        dear = {
            name: partial(task_of, block)
            for name, block in named.items()
            if self._surroundings(block)[0]
        }
        self.work.do("Drawing the ground", dear)
        return (
            self.work.result(name) if name in dear else task_of(named[name])()
            for name in self.work.bars.track(named, description="Writing")
        )

    def _inputs(self, box: Box) -> Inputs:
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
        inner = np.not_equal(stored.box.edges, self.box.edges) * [0, 0, 1, 1, 1, 1]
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
        steps = len(self.box.scans)
        patches = []
        makers = {}

        def task(piece: xr.Dataset, fitted: Box, kept: Box, box: Box) -> Callable[[], xr.Dataset]:
            rng = fit.rng(self.seed, "ahead", tile_of(piece).box)
            within = fitted.moved([-axis.start for axis in box])
            draws = draws_of(piece, self.independent, rng)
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
            tile, later = (b._replace(scans=self.box.scans) for b in (tile, kept))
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
            near = self.box.grown(plan.RECENT, 0)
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
            held = box & self.box
            if held.size and self._has_rain(held.grown(*plan.MARGIN)):
                tiles.append((tile, _Stored(f"ground-{len(tiles)}", Tile(box, tile.ramps), held)))

        def task(tile: Tile, scans: range) -> Callable[[], xr.Dataset]:
            piece = pieces[plan.nearest(tile, [tile_of(piece).box for piece in pieces])]
            box = tile.box.grown(*plan.MARGIN) & self.past
            storm = fit.part(box, fit.survey.gauges_in(tile.box._replace(scans=box.scans)))
            rng = fit.rng(self.seed, "ground", tile.box)
            return partial(fit.model.conditioned, piece, storm, box, scans, self.independent, rng)

        def lenders(boxes: list[Box]) -> list[int]:
            self.gauged = True
            return [plan.nearest(tile, boxes) for tile, _ in tiles]

        if pieces := fit.pieces(plan.GAUGES, self.work, lenders):
            self.grounds = [stored for _, stored in tiles]
            makers = {g.name: partial(task, tile, g.box.scans) for tile, g in tiles}
            self.work.do("Conditioning on the gauges", makers, pack=False)


def _block_shape(scans: int, count: int) -> tuple[int, int, int]:
    """The scans, rows and columns of a block with so many draws."""
    length = min(scans, _MOST_SCANS)
    side = math.sqrt(BLOCK_VALUES / max(count, LEAST_DRAWS) / length)
    side = int(np.clip(side // _LEAST_SIDE * _LEAST_SIDE, _LEAST_SIDE, _MOST_SIDE))
    return length, side, side


def _drawn(draw: Callable[[], np.ndarray], cells: tuple[slice, ...]) -> xr.Dataset:
    return xr.Dataset({"draws": (("member", "scan", "row", "column"), draw()[:, :, *cells])})
