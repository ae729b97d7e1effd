"""From a source of draws to the merged field or the nowcast, a block at a time."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box
from rainfield.io.writing import chunked
from rainfield.prediction.blocks import MAP, Share, on_map, repeated, share_of, statistics
from rainfield.prediction.catchments import average_attributes, with_running_depth
from rainfield.prediction.labels import RADAR, labelled, quantity
from rainfield.prediction.source import BlockTask, Marginals, Source
from rainfield.prediction.summary import GRID
from rainfield.prediction.supports import Support
from rainfield.prediction.volume import check_volume


def assembled(source: Source, path: Path | None = None) -> xr.Dataset:
    """The result in memory; or written to a new file, and then without the maps of the blocks."""
    request = source.request
    assembly = _Assembly(source)
    maps = assembly.maps(path)
    result = maps.merge(assembly.series(), compat="equals")

    at_gauges = assembly.at_gauges
    if marginals := source.marginals():
        result = _with_marginals(result, marginals, source)
        at_gauges = marginals.mean[:, *source.storm.gauge_cells]
    attrs = source.provenance()
    if not request.ahead:
        attrs |= check_volume(source.storm, at_gauges, source.box.slices[0])
        if request.joint:
            attrs["distinct_draws"] = source.distinct_draws()
    result = labelled(result, source.storm, request, attrs)
    if path is not None:
        result = result.drop_vars(list(maps))
        chunked.append(result, path)
    return result


def _with_marginals(result: xr.Dataset, marginals: Marginals, source: Source) -> xr.Dataset:
    request = source.request
    # A mean is linear, so it is taken from the field's: then every product adds up exactly.
    for support in source.summarised:
        mean = result[f"{support.prefix}{quantity(request)}_mean"]
        mean.values = support.take(request.values(marginals.mean)).astype(np.float32)
        del mean.attrs["draws"]
    return marginals.summaries.merge(result, compat="equals")


class _Assembly:
    """What is asked of each block, and what adds up over them: series and long periods."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.request = request = source.request
        self.gauge_cells = np.array(source.storm.gauge_cells)
        self.columns = {support: support.matrix.tocsc() for support in request.series}
        self.overall = Share(
            dataclasses.replace(request, grid=request.grid and MAP, catchments=None, points=None),
            first=0,
            scans=request.scans.size,
            count=source.count,
            summarised=request.grid in source.summarised,
            is_large=source.is_large,
            series={},
            gauges=(),
        )
        """The share of a block that held all scans, and no place or gauge."""
        self.has_radar = request.shows_radar and source.has_radar

        self.at_gauges = np.full((request.scans.size, source.storm.gauge.shape[1]), np.nan)
        self.depths: dict[int, np.ndarray] = {}
        """The draws so far of each period that has begun in the present place, and not ended."""
        self.sums = {("series", support): self._zeros(support) for support in request.series}
        """The draws (draw, scan, place) of the rates over catchments and at points."""
        if self.has_radar and request.catchments:
            self.sums["radar", request.catchments] = self._zeros(request.catchments)

    def maps(self, path: Path | None) -> xr.Dataset:
        """Take in every block. The maps have their values, unless those have gone to a file."""
        source = self.source
        shares = source.results(self._task)
        maps = self._template()
        if path is None and len(source.blocks) == 1 and not self.has_radar:
            # Many members are most of the memory, so those of a lone block are not copied.
            (share,) = shares
            self._add(share, source.box)
            return maps.copy(
                data={k: np.require(share[k].values, np.float32, ["C", "W"]) for k in maps}
            )

        stored = labelled(maps, source.storm, self.request, {})[list(maps)]
        with chunked.open_arrays(stored, self._chunks(), path) as arrays:
            for share, block in zip(shares, source.blocks, strict=True):
                for part in (share, *self._add(share, block)):
                    for name in arrays.keys() & part.keys():
                        first = part.attrs["first"]
                        times = slice(first, first + part.sizes["time"])
                        arrays[name][..., times, *block.slices[1:]] = part[name].values
        return maps.copy(data=arrays) if path is None else maps

    def series(self) -> xr.Dataset:
        """The variables over catchments and at points, once all blocks have been added."""
        request = self.request
        result = xr.Dataset()
        for support in request.series:
            values = request.values(self._rates("series", support), axis=1).astype(np.float32)
            summarised = support in self.source.summarised
            result.update(statistics(values, support, self.overall, summarised))
        if request.shows_radar and request.catchments:
            result = self._with_averages(result, request.catchments)
        return result

    def _task(self, block: Box) -> BlockTask:
        """The work of one block."""
        matrices = {support.prefix: self._places(support, block)[1] for support in self.columns}
        corner = [[block.rows.start], [block.columns.start]]
        share = dataclasses.replace(
            self.overall,
            first=block.scans.start - self.source.box.scans.start,
            scans=len(block.scans),
            series={prefix: matrix for prefix, matrix in matrices.items() if matrix.shape[0]},
            gauges=tuple(self.gauge_cells[:, block.holds(*self.gauge_cells)] - corner),
        )
        return partial(share_of, self.source.drawing(block), share)

    def _template(self) -> xr.Dataset:
        """The maps that the blocks fill, with their shapes and attributes but no values."""
        if not self.overall.maps:
            return xr.Dataset()
        cell = on_map(np.zeros((1, 1, 1, 1), np.float32), self.overall)
        if self.has_radar:
            cell["radar"] = cell["rain_rate"].assign_attrs(RADAR)
        sizes = dict(zip(GRID, (self.request.time.size, *self.source.box.shape[1:]), strict=True))
        maps = {
            name: array.variable.set_dims({**array.sizes, **sizes})
            for name, array in cell.squeeze(GRID).items()
        }
        return xr.Dataset(maps, cell.coords)

    def _chunks(self) -> dict[str, int]:
        """Such that no block writes into part of a chunk."""
        largest = self.source.blocks[0] if self.source.blocks else self.source.box
        scans, rows, columns = largest.shape
        return {"time": 1 if self.request.periods else scans, "y": rows, "x": columns}

    def _add(self, share: xr.Dataset, block: Box) -> list[xr.Dataset]:
        """Take in a block's share, and return the maps of the long periods that it ends."""
        count = self.source.count
        scans = block.inside(self.source.box)[0]
        self.at_gauges[scans, block.holds(*self.gauge_cells)] = share["at_gauges"].values
        for (kind, support), total in self.sums.items():
            if (terms := share.get(f"{kind}_{support.prefix}")) is not None:
                total[:, scans, self._places(support, block)[0]] += repeated(terms.values, count)
        periods = self.request.periods
        if periods is None or "unfinished" not in share:
            return []
        ended = []
        for at, period in enumerate(share["period"].values):
            draws = repeated(share["unfinished"].values[:, at], count)
            self.depths[period] = self.depths.get(period, 0) + draws
            if periods.edges[period + 1] <= scans.stop:
                maps = on_map(self.depths.pop(period)[:, None], self.overall)
                ended.append(maps.assign_attrs(first=period))
        return ended

    def _with_averages(self, result: xr.Dataset, catchments: Support) -> xr.Dataset:
        """With what `catchment_average` would make of a nowcast's members."""
        dims = result["catchment_rain_rate"].dims
        attrs = average_attributes("rain_rate", {"long_name": "rain rate at the ground"})
        result["catchment_rain_rate"] = dims, self._rates("series", catchments), attrs
        if self.has_radar:
            attrs = average_attributes("radar", RADAR)
            result["catchment_radar"] = dims, self._rates("radar", catchments), attrs
        return with_running_depth(result, self.source.storm.interval.total_seconds() / 3600)

    def _zeros(self, support: Support) -> np.ndarray:
        shape = (self.source.count, self.request.scans.size, support.matrix.shape[0])
        return np.zeros(shape, np.float32 if self.source.is_large else np.float64)

    def _rates(self, kind: str, support: Support) -> np.ndarray:
        sums = self.sums[kind, support]
        return sums.reshape(*sums.shape[:2], *support.shape)

    def _places(self, support: Support, block: Box) -> tuple[np.ndarray, Any]:
        """Those of a support that take cells of a block, and their part of its matrix."""
        cells = np.add.outer(np.multiply(block.rows, self.source.storm.shape[2]), block.columns)
        matrix = self.columns[support][:, cells.ravel()].tocsr()
        places = np.flatnonzero(np.diff(matrix.indptr))
        return places, matrix[places]
