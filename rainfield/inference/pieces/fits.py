"""A fit in pieces: the small fits of a large storm, each made when it is first wanted."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box, Tile, part
from rainfield.data.resolution import gauge_resolution
from rainfield.data.storm import Storm
from rainfield.data.survey import Survey
from rainfield.data.unread import UnreadStorm
from rainfield.errors import RainfieldError
from rainfield.inference.convergence import chained_variables
from rainfield.inference.pieces import plan
from rainfield.inference.pieces.plan import AHEAD, GAPS, GAUGES, Planned
from rainfield.inference.pieces.verdict import verdict_of
from rainfield.io.files import IN_PIECES, stamp
from rainfield.io.remarks import moment
from rainfield.jobs.work import Work
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.piecewise import Piecewise
from rainfield.modelling.registry import workflow_named

KINDS = (GAUGES, AHEAD, GAPS)
_KEPT_DRAWS = 200
"""Of a piece's parameters: one for each of the joint draws on which a merge rests."""
_LABELS = {GAUGES: "Fitting the gauges", AHEAD: "Fitting the radar", GAPS: "Fitting round gaps"}


@dataclass(frozen=True)
class Recipe:
    """How to fit a piece."""

    fit: Callable[..., xr.DataTree]
    """Takes a storm, `settings` and the arguments of `rainfield.fit`."""
    settings: Mapping[str, Any]
    """Those that the user chose, of the model and of its sampler."""


class PiecedFit:
    """`attrs` are a fit's. The pieces of a kind are `known`, or else made by the `recipe`.

    Unless it is `seeded` by the user, it takes the seed of any saved job that it joins.
    """

    def __init__(
        self,
        storm: Storm,
        attrs: Mapping[str, Any],
        recipe: Recipe | None = None,
        known: Mapping[str, list[xr.Dataset]] | None = None,
        seeded: bool = True,
    ) -> None:
        self.storm = storm
        self.attrs = dict(attrs)
        self.recipe = recipe
        self.seeded = seeded
        self.known = dict(known or {})
        self.used = dict[str, list[xr.Dataset]]()
        """The pieces that have been asked for, by kind."""
        settings = json.loads(attrs["settings"])
        model = workflow_named(attrs["model"]).piecewise(attrs["sampler"], settings)
        assert model is not None
        self.model: Piecewise = model

    @classmethod
    def stored(cls, tree: xr.DataTree) -> PiecedFit:
        """The inverse of `tree`. If that is an open file, its radar is not read."""
        nodes = {k: tree[k].children.values() if k in tree.children else () for k in KINDS}
        known = {k: [n.to_dataset().load() for n in sorted(nodes[k], key=_number)] for k in KINDS}
        storm = UnreadStorm(tree["storm"].to_dataset(), "the fit's storm")
        return cls(storm, {str(key): value for key, value in tree.attrs.items()}, known=known)

    def tree(self, work: Work) -> xr.DataTree:
        """All pieces, with the storm and the verdict."""
        groups = {"storm": self.storm.dataset.load()}
        for kind in KINDS:
            groups |= {f"{kind}/{n}": piece for n, piece in enumerate(self.pieces(kind, work))}
        tree = xr.DataTree.from_dict(groups)
        tree.attrs = {**stamp(IN_PIECES), **self.attrs, **self.verdict}
        return tree

    @cached_property
    def survey(self) -> Survey:
        """Of the whole storm."""
        return Survey(self.storm, self.model.radar_scale.dry_threshold)

    @property
    def verdict(self) -> dict[str, Any]:
        """The attributes of convergence, for the pieces that have been used."""
        return verdict_of(self.used.get(GAUGES, []))

    def join(self, work: Work, resume: bool, **asked: Any) -> None:
        """Take up the same job if `work` has it, which includes what else is `asked`."""
        track = partial(work.bars.track, description="Reading")
        self.survey = Survey(self.storm, self.model.radar_scale.dry_threshold, track)
        job = {**self.attrs, "data": self.survey.digest, **asked}
        self.attrs["seed"] = work.folder.join(job, resume=resume, seeded=self.seeded)

    def part(self, box: Box, stations: np.ndarray | None = None) -> Storm:
        """A box of the storm. Its gauges have the steps that their whole records show."""
        found = part(self.storm, box, stations)
        if "gauge" not in found.dataset or "interval_seconds" not in found.dataset.attrs:
            return found
        steps = ("station", self._steps[stations], {"units": "mm"})
        return Storm(found.dataset.assign_coords(gauge_resolution=steps))

    def planned(self, kind: str) -> list[Planned]:
        """All fits of a kind."""
        if kind == GAUGES:
            return plan.gauge_fits(self.storm, self.survey)
        return (plan.ahead_fits if kind == AHEAD else plan.gap_fits)(self.survey)

    def pieces(
        self, kind: str, work: Work, choose: Callable[[list[Box]], Iterable[int]] | None = None
    ) -> list[xr.Dataset]:
        """Those of a kind; or the ones whose numbers `choose` gives, from their tiles' boxes."""

        def chosen(boxes: list[Box]) -> list[int]:
            return sorted(set(choose(boxes) if choose and boxes else range(len(boxes))))

        if (known := self.known.get(kind)) is not None:
            found = [known[n] for n in chosen([tile_of(piece).box for piece in known])]
        else:
            planned = self.planned(kind)
            numbers = chosen([one.tile.box for one in planned])
            cores = work.cores_for(len(numbers))
            # The dearest go first, so that no worker is left alone with one at the end.
            dearest = sorted(numbers, key=lambda n: -planned[n].cost)
            makers = {f"{kind}-{n}": partial(self._task, kind, planned[n], cores) for n in dearest}
            work.do(_LABELS[kind], makers)
            found = [work.result(f"{kind}-{n}") for n in numbers]
        self.used[kind] = found
        return found

    def rng(self, seed: int, kind: str, box: Box) -> np.random.Generator:
        """The random numbers of one task, whichever worker runs it and when."""
        return np.random.default_rng([seed, *kind.encode(), *box.edges])

    @cached_property
    def _steps(self) -> np.ndarray:
        return gauge_resolution(self.storm)

    def whole_piece(self, kind: str, planned: Planned, cores: int) -> Callable[[], xr.DataTree]:
        """What fits one piece. The same seed makes it give the draws that were kept of it."""
        assert self.recipe is not None
        storm = self.part(planned.box, planned.stations)
        settings = self.recipe.settings
        seed = int(self.rng(self.attrs["seed"], kind, planned.tile.box).integers(2**31))
        run: dict[str, Any] = {"random_seed": seed, "cores": cores, "progressbar": False}
        if kind == GAUGES:
            settings = self.model.gauge_settings(storm, settings)
        else:
            run |= {"draws": _KEPT_DRAWS // 2, "until_converged": None}
        return partial(self.recipe.fit, storm, settings=settings, **run)

    def _task(self, kind: str, planned: Planned, cores: int) -> Callable[[], Any]:
        where = {"tile": planned.tile.box.edges, "ramps": list(planned.tile.ramps)}
        fit = self.whole_piece(kind, planned, cores)
        return partial(_piece, fit, where | {"box": planned.box.edges})


def tile_of(piece: xr.Dataset) -> Tile:
    """The tile that a piece was fitted for."""
    return Tile(Box.between(piece.attrs["tile"]), piece.attrs["ramps"])


def _piece(fit: Callable[[], xr.DataTree], where: dict[str, Any]) -> xr.Dataset:
    """What is kept of a fit: some draws of its parameters, and what is to be said of it."""
    fitted = Fitted(fit())
    storm = fitted.storm
    posterior = fitted.group("posterior")
    if gauged := "gauge" in storm.dataset:
        posterior = posterior[chained_variables(fitted)].assign_coords(storm.gauge.station.coords)
        posterior = posterior.assign_coords(fitted.group("posterior")[["chain", "draw"]].coords)
    every = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // _KEPT_DRAWS)
    piece = posterior.isel(draw=slice(every - 1, None, every)).merge(fitted.constants)
    place = (
        f"x {storm.x.min():.0f} to {storm.x.max():.0f} m, y {storm.y.min():.0f} to "
        f"{storm.y.max():.0f} m, {moment(storm.time[0])} to {moment(storm.time[-1])}"
    )
    cautions = workflow_of(fitted).cautions(fitted) if gauged else []
    piece.attrs = where | {key: fitted.tree.attrs[key] for key in ("convergence", "verdict")}
    piece.attrs |= {"place": place, "cautions": json.dumps(cautions)}
    return piece.assign_attrs(first_scan=str(storm.time[0]))


def _number(node: xr.DataTree) -> int:
    if not str(node.name).isdigit() or "tile" not in node.attrs:
        raise RainfieldError(f"The fit is damaged: {node.path} is not a piece. Fit again.")
    return int(str(node.name))
