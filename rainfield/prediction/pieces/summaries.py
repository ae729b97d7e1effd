"""A block's share of the result, which is small enough to send back and to save."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rainfield.prediction.ensemble import described, members_of
from rainfield.prediction.pieces.draws import Inputs, draws_in
from rainfield.prediction.request import Request
from rainfield.prediction.summary import GRID, Summary
from rainfield.prediction.supports import Support

_MAP = Support("", {"y": 0, "x": 0}, lambda rain: rain)


@dataclass(frozen=True)
class Share:
    """What is wanted of one block."""

    request: Request
    """Without its catchments and points."""
    first: int
    """The number of the block's first scan among the request's."""
    count: int
    """Of the draws."""
    ahead: bool
    series: dict[str, Any]
    """For each prefix, the sparse matrix from the block's cells to some places, if it has any."""
    gauges: tuple[Any, ...]
    """Their rows and columns in the block."""


def summarised(inputs: Inputs, share: Share) -> xr.Dataset:
    """The result's own variables for the times that lie in the block, and sums for the rest.

    `unfinished` has the draws of the depths of the periods that go on in other blocks, and
    `series_*` the block's terms of the draws over catchments and at points.
    """
    request = share.request
    rain, radar = draws_in(inputs)
    result = xr.Dataset({"at_gauges": (("scan", "gauge"), rain[:, :, *share.gauges].mean(0))})
    for prefix, matrix in share.series.items():
        result[f"series_{prefix}"] = ("draw", "scan", prefix), _series(rain, matrix)
        if share.ahead:
            result[f"radar_{prefix}"] = ("read", "scan", prefix), _series(radar, matrix)
    if request.grid is None:
        return result
    if (periods := request.periods) is None:
        maps = on_map(rain, share).assign_attrs(first=share.first)
        if share.ahead:
            maps["radar"] = ("member", *GRID), repeated(radar, request.members)
        return maps.assign(result.data_vars)
    edges = periods.edges - share.first
    touched = np.flatnonzero((edges[1:] > 0) & (edges[:-1] < rain.shape[1]))
    whole = (edges[touched] >= 0) & (edges[touched + 1] <= rain.shape[1])
    depths = np.add.reduceat(rain, edges[touched].clip(0), 1) * np.float32(periods.hours)
    result["unfinished"] = ("draw", "period", "y", "x"), depths[:, ~whole]
    result = result.assign_coords(period=touched[~whole])
    if not whole.any():
        return result
    return on_map(depths[:, whole], share).merge(result).assign_attrs(first=touched[whole][0])


def on_map(values: np.ndarray, share: Share) -> xr.Dataset:
    """The summaries and members of draws (draw, time, y, x) of rates or depths."""
    request = share.request
    result = xr.Dataset()
    if not share.ahead or request.periods or request.levels_given:
        summary = Summary(values.shape[1:], request.levels, request.limits)
        for time, draws in enumerate(values.swapaxes(0, 1)):
            summary.fill_wet(time, draws)
        summary.draws = share.count
        result = described(summary, _MAP, request)
    if request.members:
        result = result.merge(members_of(repeated(values, request.members), _MAP, request))
    return result


def repeated(draws: np.ndarray, count: int) -> np.ndarray:
    """The first so many draws, from the start again if there are too few."""
    if len(draws) == 1:
        return np.broadcast_to(draws, (count, *draws.shape[1:]))
    return draws[:count] if count <= len(draws) else draws[np.arange(count) % len(draws)]


def _series(rain: np.ndarray, matrix: Any) -> np.ndarray:
    """A sparse product touches only the cells inside, so only their missing values count."""
    return np.array([(matrix @ draw.reshape(len(draw), -1).T).T for draw in rain])
