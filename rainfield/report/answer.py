"""How much rain fell: totals and peaks with intervals, over the area, gauges and catchments."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import DataWarning, RainfieldError
from rainfield.inference.pieces.again import AnyFit
from rainfield.io.remarks import warn
from rainfield.prediction.catchments import over_catchments
from rainfield.prediction.grids import merge
from rainfield.prediction.summary import one_thread
from rainfield.prediction.supports import Support
from rainfield.report import facts
from rainfield.report.sums import Sums, joint_sums

type Row = dict[str, Any]


class Amount(NamedTuple):
    """A posterior mean and its 90 % credible interval, each NaN if unknown."""

    mean: float
    low: float = np.nan
    high: float = np.nan


@dataclass(frozen=True)
class Answer:
    """The figures that a report leads with. Depths are in mm and rates in mm/h."""

    merged: xr.Dataset
    total: xr.DataArray
    """The posterior mean depth (y, x); missing where any scan is."""
    total_sd: xr.DataArray | None
    area: Row | None
    """The average over all grid cells that have a total, as a catchment's row."""
    wettest: Row | None
    peak: Row | None
    gauges: list[Row]
    catchments: list[Row]
    doubts: list[str]
    """What the merge warned of."""
    no_intervals: str
    """Why totals have no intervals, if they have none."""


@one_thread
def answer_of(tree: xr.DataTree, fit: AnyFit, catchments: Support | None) -> Answer:
    """Its means and intervals are those of `merge`. `fit` is `tree`, decoded."""
    storm = fit.storm
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DataWarning)
        merged = merge(tree)
    doubts = [str(one.message) for one in raised if one.category is DataWarning]
    for doubt in doubts:
        warn(doubt)
    mean = merged["rain_rate_mean"]
    length = facts.scan_hours(storm)
    total = mean.sum("time", skipna=False, dtype=float) * length
    known = mean.notnull().all("time").values
    areas = {"area": over_catchments(known, storm.dataset)} if known.any() else {}
    areas |= {"catchments": catchments} if catchments else {}
    read = storm.gauge.notnull().values

    # The radar's totals leave out its missing readings, and are missing where it has none.
    raw = storm.radar.fillna(0).where(storm.radar.notnull().any("time")).transpose(*mean.dims)
    centre = Sums(storm, areas, 1).of_one(mean.values)
    radar = Sums(storm, areas, 1).of_one(raw.values)
    no_intervals = ""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # as the merge's
            draws = joint_sums(fit, areas)
    except RainfieldError:
        draws = {name: np.full((1, *value.shape), np.nan) for name, value in centre.items()}
        no_intervals = (
            f"Totals have no intervals, because this fit of {fit.attrs['model']} has no draws "
            "that are joint in time."
        )

    def averaged(name: str, place: int) -> Row:
        series = centre[name][:, place]
        drawn = draws[name][..., place]
        scan = int(np.nan_to_num(series).argmax())
        return {
            "total": _amount(series.sum() * length, drawn.sum(1) * length),
            "peak": _amount(series[scan], drawn[:, scan]),
            "time": storm.time[scan],
            "radar": radar[name][:, place].sum() * length,
            "km2": _square_km(areas[name], place, storm),
        }

    wettest = None
    if total.count():
        cell = row, column = _highest(total)
        wettest = {"cell": cell, "total": _amount(total.values[cell], draws["map"][:, row, column])}
    caught = storm.gauge.sum("time", min_count=1).values * length
    gauges = [
        {
            "name": name,
            "caught": caught[i],
            "total": _amount(centre["gauges"][i], draws["gauges"][:, i]),
            "radar": radar["gauges"][i],
            "missing": int((~read[:, i]).sum()),
        }
        for i, name in enumerate(storm.gauge["station"].values.tolist())
        if facts.has_interval(storm)
    ]
    return Answer(
        merged,
        total,
        None if no_intervals else total.copy(data=draws["map"].std(0, ddof=1)),
        averaged("area", 0) if "area" in areas else None,
        wettest,
        _peak(merged),
        gauges,
        [{"name": name} | averaged("catchments", i) for i, name in enumerate(names_of(catchments))],
        doubts,
        no_intervals,
    )


def names_of(catchments: Support | None) -> list[str]:
    """Their own names, or else numbers."""
    if catchments is None:
        return []
    for labels in catchments.coords.values():
        return [str(label) for label in np.asarray(labels)]
    return [f"Catchment {number + 1}" for number in range(catchments.matrix.shape[0])]


def _amount(mean: float, draws: np.ndarray) -> Amount:
    low, high = np.quantile(draws, (0.05, 0.95), axis=0, method="median_unbiased")  # as `merge`
    return Amount(float(mean), low, high)


def _highest(field: xr.DataArray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.nanargmax(field.values), field.shape)))


def _square_km(areas: Support, place: int, storm: Storm) -> float:
    if areas.polygons:
        return areas.polygons[place].area / 1e6
    shares = areas.matrix[[place]].data
    return abs(np.prod(storm.spacing)) / 1e6 / shares.max()


def _peak(merged: xr.Dataset) -> Row | None:
    """The rate in the grid cell and scan with the highest posterior mean."""
    mean = merged["rain_rate_mean"]
    if not mean.count():
        return None
    scan, row, column = _highest(mean)
    ends = merged["rain_rate_quantile"].sel(quantile=[0.05, 0.95]).values[:, scan, row, column]
    rate = Amount(float(mean.values[scan, row, column]), *ends)
    return {"cell": (row, column), "time": merged["time"].values[scan], "rate": rate}
