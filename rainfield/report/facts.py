"""Figures about a storm and its results that both plots and sentences use."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.resolution import hours
from rainfield.data.storm import Storm, utc
from rainfield.errors import RainfieldError

_MOST_LAG = 12
_LEAST_PAIRS = 10


def require_storm(storm: Any) -> None:
    """Refuse anything but a Storm."""
    if not isinstance(storm, Storm):
        raise RainfieldError(
            f"This plot needs a Storm, not {type(storm).__name__}. Read one with open_storm, "
            "which takes a fit's file too."
        )


def require_result(result: Any, variable: str, maker: str, storm: Storm | None = None) -> None:
    """Refuse anything but what `rainfield.<maker>` returns, on the grid of `storm` if given."""
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise RainfieldError(
            f"This plot needs the result of rainfield.{maker}, a Dataset with {variable}, but "
            f"this {type(result).__name__} is not one."
        )
    if storm is None:
        return
    require_storm(storm)
    same_grid = all(np.array_equal(result[axis], storm.dataset[axis]) for axis in "yx")
    if not same_grid or (maker == "merge" and not np.isin(result["time"], storm.time).all()):
        raise RainfieldError(
            f"The result of rainfield.{maker} has another grid or other times than the storm. "
            "Give the storm that was fitted."
        )


def clock(time: Any) -> str:
    """A time of day, such as 13:05 UTC."""
    return f"{pd.Timestamp(np.asarray(time)[()]):%H:%M} UTC"


def area_mean(field: xr.DataArray) -> xr.DataArray:
    """The mean over the cells that have a value."""
    return mean_of_known(field, ["y", "x"])


def mean_of_known(values: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """The mean of what is not missing, and missing if all is."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def scan_to_show(field: xr.DataArray, time: Any = None) -> np.datetime64:
    """The time asked for, or else that of the scan with the most rain."""
    times = field["time"].values
    if time is None:
        return times[int(field.sum(["y", "x"], min_count=1).fillna(-1).values.argmax())]
    wanted = utc([time])[0]
    if wanted not in times:
        raise RainfieldError(
            f"There is no scan at {time}. Choose one from {pd.Timestamp(times[0])} to "
            f"{pd.Timestamp(times[-1])}."
        )
    return wanted


def depth(rate: xr.DataArray, storm: Storm) -> xr.DataArray:
    """The total in mm of the readings that exist; missing where there are none."""
    return rate.sum("time", min_count=1) * (storm.interval / pd.Timedelta(hours=1))


def whole_depth(rate: xr.DataArray, storm: Storm) -> xr.DataArray:
    """The total in mm; missing if any scan is, since that total would read as a drier one."""
    return depth(rate, storm).where(rate.notnull().all("time"))


def has_interval(storm: Storm) -> bool:
    """Whether rates can be turned into depths: a lone scan may not say how long it stands for."""
    return "interval_seconds" in storm.dataset.attrs


def scan_hours(storm: Storm) -> float:
    """What turns a scan's rate into its depth; NaN if the storm has no interval."""
    return hours(storm) if has_interval(storm) else np.nan


def at_gauges(field: xr.DataArray, storm: Storm) -> xr.DataArray:
    """`field` in the cell of each gauge, along `station`."""
    rows, columns = (xr.Variable("station", index) for index in storm.gauge_cells)
    return field.isel(y=rows, x=columns).assign_coords(station=storm.gauge["station"].values)


def pairs(storm: Storm) -> tuple[xr.DataArray, xr.DataArray]:
    """Each gauge's readings and the radar's above it, both missing where either is."""
    radar = at_gauges(storm.radar, storm)
    both = radar.notnull().values & storm.gauge.notnull().values
    return storm.gauge.where(both), radar.where(both)


def lag_correlation(storm: Storm) -> pd.Series:
    """The correlation of log(1 + rate) between radar and gauges, by the gauges' delay in minutes.

    Delays with too few pairs, or at which either instrument never changes, are left out.
    """
    radar = np.log1p(at_gauges(storm.radar, storm).values)
    gauge = pd.DataFrame(np.log1p(storm.gauge.values))
    most = min(_MOST_LAG, storm.shape[0] // 4)
    minutes = storm.interval.total_seconds() / 60 if most else 0
    found = {}
    for lag in range(-most, most + 1):
        both = np.stack([radar.ravel(), gauge.shift(-lag).to_numpy().ravel()])
        both = both[:, np.isfinite(both).all(0)]
        if both.shape[1] >= _LEAST_PAIRS and np.ptp(both, axis=1).all():
            found[lag * minutes] = np.corrcoef(both)[0, 1]
    return pd.Series(found, dtype=float)


def threshold_near(merged: xr.Dataset, rate: float) -> float:
    """Of the thresholds whose chances a merged field holds, the nearest to `rate`."""
    thresholds = merged["threshold"].values
    return float(thresholds[np.abs(thresholds - rate).argmin()])


def chance_above(members: xr.DataArray, rate: float) -> xr.DataArray:
    """The percentage of a nowcast's members above `rate`; missing where all of them are."""
    return 100 * mean_of_known((members > rate).where(members.notnull()), ["member"])


def credit(storm: Storm) -> str:
    """Where the data came from, and under which licence, if the storm says so."""
    attrs = storm.dataset.attrs
    labels = {"source": "Data", "license": "Licence"}
    return " ".join(f"{v}: {str(attrs[k]).rstrip('.')}." for k, v in labels.items() if k in attrs)
