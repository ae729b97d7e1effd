"""From a fit in pieces to the merged field or the nowcast, in a file or in memory."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box, blocks
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.io.writing import chunked
from rainfield.jobs.work import Work
from rainfield.prediction.catchments import average_attributes, with_running_depth
from rainfield.prediction.ensemble import from_draws
from rainfield.prediction.labels import RADAR, on_grid, with_leads
from rainfield.prediction.pieces.sources import Sources
from rainfield.prediction.pieces.summaries import Share, on_map, repeated, summarised
from rainfield.prediction.request import LEAST_DRAWS, Request
from rainfield.prediction.summary import GRID
from rainfield.prediction.supports import Support
from rainfield.prediction.volume import check_volume

BLOCK_VALUES = 32e6
"""In all draws of a block. The result does not depend on it."""
_OF = {"rain_rate": {"long_name": "rain rate at the ground"}, "radar": RADAR}
_MOST_SCANS = 48
_MOST_SIDE = 256
_LEAST_SIDE = 16


class Assembly:
    """One result in the making."""

    def __init__(self, fit: PiecedFit, request: Request, work: Work, seed: int) -> None:
        self.fit = fit
        self.request = request
        self.work = work
        self.seed = seed
        storm = fit.storm
        members = request.members
        first = int(np.searchsorted(storm.time, request.scans[0]))
        self.ahead = first == storm.shape[0]
        scans = range(first, first + request.scans.size)
        # Draws that are not written may be antithetic, which leaves less noise in the mean.
        signs = (1,) if self.ahead or members >= LEAST_DRAWS else (1, -1)
        count = members if len(signs) == 1 else max(members, LEAST_DRAWS // 2)
        self.sources = Sources(fit, work, scans, count, signs, seed)
        self.count = count * len(signs)
        length = min(len(scans), _MOST_SCANS)
        side = math.sqrt(BLOCK_VALUES / max(self.count, LEAST_DRAWS) / length) // _LEAST_SIDE
        self.shape = (length, *[int(np.clip(side * _LEAST_SIDE, _LEAST_SIDE, _MOST_SIDE))] * 2)
        self.blocks = blocks(self.sources.wanted, self.shape)
        self.dear = {n for n, box in enumerate(self.blocks) if self.sources.has_ground(box)}
        self.columns = {support: support.matrix.tocsc() for support in request.series}
        grid = None if request.grid is None else Support("", {}, np.asarray)
        self.alone = dataclasses.replace(request, grid=grid, catchments=None, points=None)

    def compute(self) -> None:
        """The dear blocks, on the workers. The others are made as they are written."""
        makers = {f"block-{n}": partial(self._task, self.blocks[n]) for n in sorted(self.dear)}
        self.work.do("Drawing the ground", makers)

    def assembled(self, path: Path | None) -> xr.Dataset:
        """The result in memory; or written to a new file, and then without its maps."""
        request = self.request
        storm = self.fit.storm
        maps = self._labelled(self._template())
        maps = maps[[name for name, variable in maps.items() if "x" in variable.dims]]
        chunks = dict(zip(GRID, self.shape, strict=True)) | ({"time": 1} if request.periods else {})
        totals = _Totals(self)
        bar = self.work.bars.add_task("Writing", total=len(self.blocks))
        with chunked.open_arrays(maps, chunks, path) as arrays:
            for number, box in enumerate(self.blocks):
                dear = number in self.dear
                found = self.work.result(f"block-{number}") if dear else self._task(box)()
                for part in (found, *totals.add(found, box)):
                    for name in (name for name in arrays if name in part):
                        times = slice(part.attrs["first"], part.attrs["first"] + part.sizes["time"])
                        arrays[name][..., times, *box.slices[1:]] = part[name].values
                self.work.bars.advance(bar)
        rest = self._labelled(totals.series().assign_coords(self._template().coords))
        if not self.ahead:
            rest.attrs |= check_volume(storm, totals.at_gauges, self.sources.wanted.slices[0])
            rest.attrs |= {"distinct_draws": self._distinct()} if request.joint else {}
        if path is not None:
            chunked.append(rest, path)
            return rest
        filled = {name: (maps[name].dims, arrays[name], maps[name].attrs) for name in arrays}
        return xr.Dataset(filled).assign_coords(rest.coords).merge(rest).assign_attrs(rest.attrs)

    def places(self, support: Support, box: Box) -> tuple[np.ndarray, Any]:
        """Those of a support that take cells of a block, and their part of its matrix."""
        cells = np.add.outer(np.multiply(box.rows, self.fit.storm.shape[2]), box.columns)
        matrix = self.columns[support][:, cells.ravel()].tocsr()
        places = np.flatnonzero(np.diff(matrix.indptr))
        return places, matrix[places]

    def share(self, box: Box) -> Share:
        """What is wanted of a block."""
        series = {support.prefix: self.places(support, box)[1] for support in self.request.series}
        rows, columns = cells = np.array(self.fit.storm.gauge_cells)
        gauges = cells[:, box.holds(rows, columns)] - np.reshape(box.edges[2::2], (2, 1))
        first = box.scans.start - self.sources.wanted.scans.start
        series = {prefix: matrix for prefix, matrix in series.items() if matrix.shape[0]}
        return Share(self.alone, first, self.count, self.ahead, series, tuple(gauges))

    def _task(self, box: Box) -> Callable[[], xr.Dataset]:
        return partial(summarised, self.sources.inputs(box), self.share(box))

    def _distinct(self) -> int:
        if self.sources.grounds:
            return self.count
        patches = self.sources.patches
        return min(self.count, self.work.result(patches[0].name).sizes["member"]) if patches else 1

    def _template(self) -> xr.Dataset:
        """The variables on the grid, with their shapes and attributes but no values."""
        one = on_map(np.zeros((1, 1, 1, 1), np.float32), self.share(self.blocks[0]))
        if self.ahead and not self.request.periods:
            one["radar"] = one["rain_rate"].assign_attrs(RADAR)
        sizes = dict(zip(GRID, (self.request.time.size, *self.fit.storm.shape[1:]), strict=True))
        wide = {
            name: v.variable.set_dims({**v.sizes, **sizes}) for name, v in one.squeeze(GRID).items()
        }
        return xr.Dataset(wide if self.request.grid else {}, one.coords)

    def _labelled(self, result: xr.Dataset) -> xr.Dataset:
        fit = self.fit
        about = {key: fit.attrs[key] for key in ("model", "sampler", "approximation")}
        about |= fit.verdict | {"seed": self.seed}
        if self.ahead:
            result = with_leads(result, fit.storm, self.request)
        kind = "nowcast" if self.ahead else "merged field"
        return on_grid(result, fit.storm, self.request, kind, about)


class _Totals:
    """What adds up over blocks: series, long periods, and the rain at the gauges."""

    def __init__(self, job: Assembly) -> None:
        self.job = job
        scans = job.request.scans.size
        self.at_gauges = np.full((scans, job.fit.storm.gauge.shape[1]), np.nan)
        self.sums = {
            (kind, support): np.zeros((job.count, scans, support.matrix.shape[0]), np.float32)
            for support in job.request.series
            for kind in (("series", "radar") if job.ahead else ("series",))
        }
        self.depths: dict[int, np.ndarray] = {}

    def add(self, found: xr.Dataset, box: Box) -> list[xr.Dataset]:
        """Take in a block, and return the maps of the periods that it ends."""
        job = self.job
        ended = []
        scans = box.inside(job.sources.wanted)[0]
        self.at_gauges[scans, box.holds(*job.fit.storm.gauge_cells)] = found["at_gauges"].values
        for (kind, support), total in self.sums.items():
            if (terms := found.get(f"{kind}_{support.prefix}")) is not None:
                total[:, scans, job.places(support, box)[0]] += repeated(terms.values, job.count)
        for at, period in enumerate(found["period"].values if "unfinished" in found else ()):
            assert job.request.periods is not None
            draws = repeated(found["unfinished"].values[:, at], job.count)
            self.depths[period] = self.depths.get(period, 0) + draws
            if job.request.periods.edges[period + 1] <= scans.stop:
                maps = on_map(self.depths.pop(period)[:, None], job.share(box))
                ended.append(maps.assign_attrs(first=period))
        return ended

    def series(self) -> xr.Dataset:
        """The variables over catchments and at points."""
        job = self.job
        result = xr.Dataset()
        for support in job.request.series:
            shape = (job.count, -1, *support.shape)
            itself = dataclasses.replace(support, take=np.asarray)
            request = dataclasses.replace(job.alone, grid=None, points=itself)
            draws = self.sums["series", support].reshape(shape)
            result.update(from_draws(draws, job.count, request, [itself]))
            rates = job.ahead and job.request.grid and not job.request.periods
            if rates and support is job.request.catchments:
                dims = result["catchment_rain_rate"].dims
                read = self.sums["radar", support]
                averages = {"rain_rate": draws, "radar": read.reshape(shape)}
                for name, values in averages.items():
                    result[f"catchment_{name}"] = dims, values, average_attributes(name, _OF[name])
                hours = job.fit.storm.interval.total_seconds() / 3600
                result = with_running_depth(result, hours)
        return result
