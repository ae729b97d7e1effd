"""From the draws of one block to its share of the result, which is small enough to send and save.

An unfinished job's folder holds such shares, so the names of their variables must stay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rainfield.modelling.draws import Fields
from rainfield.prediction.labels import described, members_of
from rainfield.prediction.request import Request
from rainfield.prediction.source import Draws
from rainfield.prediction.summary import GRID, Summary
from rainfield.prediction.supports import Support

MAP = Support("", {"y": 0, "x": 0}, np.asarray)
"""Stands for the grid in a block of any size."""


@dataclass(frozen=True)
class Share:
    """What is wanted of one block."""

    request: Request
    """With `MAP` for its grid, and without its catchments and points, which may be large."""
    first: int
    """The number of the block's first scan among the request's."""
    scans: int
    count: int
    """Of the source's draws."""
    summarised: bool
    """Whether the maps are."""
    is_large: bool
    """As the source is."""
    series: dict[str, Any]
    """For each prefix, the sparse matrix from the block's cells to some places, if it has any."""
    gauges: tuple[Any, ...]
    """Their rows and columns in the block."""

    @property
    def maps(self) -> int:
        """How many draws of the maps are needed."""
        if self.request.grid is None:
            return 0
        return self.count if self.summarised else self.request.members


def share_of(drawing: Callable[[], Draws], share: Share) -> xr.Dataset:
    """The result's maps for the times that lie in the block, and its terms of all larger sums.

    The attribute `first` is the number of the maps' first time. `unfinished` has the draws of the
    depths of the periods that go on in other blocks. `series_*` and `radar_*` have the block's
    terms of the draws over catchments and at points, and `at_gauges` the mean in the gauges' cells.
    """
    drawn = _gathered(drawing(), share)
    result = _maps(drawn["maps"], share) if share.maps else xr.Dataset()
    if "radar" in drawn:
        result["radar"] = ("member", *GRID), repeated(drawn["radar"], share.request.members)
    result["at_gauges"] = ("scan", "gauge"), _mean(drawn["at_gauges"], single=share.is_large)
    for prefix in share.series:
        for name, dim in ((f"series_{prefix}", "draw"), (f"radar_{prefix}", "read")):
            if name in drawn:
                result[name] = (dim, "scan", prefix), drawn[name]
    return result


def on_map(values: np.ndarray, share: Share) -> xr.Dataset:
    """The summaries and members of draws (draw, time, y, x) of rates or depths."""
    return statistics(values, MAP, share, share.summarised, only_wet=share.is_large)


def statistics(
    values: np.ndarray, support: Support, share: Share, summarised: bool, only_wet: bool = False
) -> xr.Dataset:
    """A support's variables, from draws (draw, time, ...) of its rates or depths."""
    request = share.request
    result = xr.Dataset()
    if summarised:
        summary = Summary(values.shape[1:], request.levels, request.limits)
        for time, draws in enumerate(values.swapaxes(0, 1)):
            if only_wet:
                summary.fill_wet(time, draws)
            else:
                summary.fill((time,), draws)
        summary.draws = share.count
        result = described(summary, support, request)
    if request.members:
        members = repeated(values, request.members)
        if len(members) < len(values):
            members = members.copy()  # a view would keep all the draws in memory
        result.update(members_of(members, support, request))
    return result


def repeated(draws: np.ndarray, count: int) -> np.ndarray:
    """The first so many draws, from the start again if there are too few."""
    if len(draws) == 1 < count:
        return np.broadcast_to(draws, (count, *draws.shape[1:]))
    return draws[:count] if count <= len(draws) else draws[np.arange(count) % len(draws)]


def _gathered(draws: Draws, share: Share) -> dict[str, np.ndarray]:
    """What is needed of all the draws. Only one batch of them is in memory in full."""
    stacks: dict[str, np.ndarray] = {}
    done = 0
    for batch in draws.batches:
        needed = _needed(batch, share)
        if len(batch.rain) == draws.size:
            return needed
        for name, values in needed.items():
            if name not in stacks:
                size = share.maps if name == "maps" else draws.size
                stacks[name] = np.empty((size, *values.shape[1:]), values.dtype)
            room = stacks[name][done : done + len(values)]
            room[:] = values[: len(room)]
        done += len(batch.rain)
    return stacks


def _needed(batch: Fields, share: Share) -> dict[str, np.ndarray]:
    """What is needed of some draws, each along `draw` first."""
    request = share.request
    radar = batch.radar if request.shows_radar else None
    needed = {"at_gauges": batch.rain[:, :, *share.gauges]}
    if share.maps:
        maps = batch.rain
        if request.periods:
            maps = request.periods.depths(maps, share.first, axis=1, single=share.is_large)
        needed["maps"] = maps.astype(np.float32, copy=False)
    if radar is not None:
        needed["radar"] = radar
    for prefix, matrix in share.series.items():
        needed[f"series_{prefix}"] = _series(batch.rain, matrix)
        if radar is not None:
            needed[f"radar_{prefix}"] = _series(radar, matrix)
    return needed


def _maps(values: np.ndarray, share: Share) -> xr.Dataset:
    """The maps of the times that lie in the block, and the draws of periods that reach beyond."""
    periods = share.request.periods
    if periods is None:
        return on_map(values, share).assign_attrs(first=share.first)
    reached = periods.reached(share.first, share.scans)
    begun = periods.edges[reached] >= share.first
    ended = periods.edges[reached + 1] <= share.first + share.scans
    complete = begun & ended
    result = xr.Dataset()
    if (at := np.flatnonzero(complete)).size:
        result = on_map(values[:, at[0] : at[-1] + 1], share).assign_attrs(first=reached[at[0]])
    result["unfinished"] = ("draw", "period", "y", "x"), values[:, ~complete]
    return result.assign_coords(period=reached[~complete])


def _mean(draws: np.ndarray, single: bool) -> np.ndarray:
    """Summed in double precision, or `single`."""
    return draws.mean(0) if single else (draws / len(draws)).sum(0, dtype=float)


def _series(rain: np.ndarray, matrix: Any) -> np.ndarray:
    """A sparse product touches only the cells inside, so only their missing values count."""
    return np.array([(matrix @ draw.reshape(len(draw), -1).T).T for draw in rain])
