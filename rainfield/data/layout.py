"""The rules of a storm's layout, and what to tell someone whose dataset breaks one."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield.errors import RainfieldError, some

RATE_UNITS = "mm h-1"
_RATE_SPELLINGS = {"mmh-1", "mm/h", "mm/hr", "mmhr-1", "mm/hour", "mmhour-1", "mm.h-1"}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_PREPARE = "`rainfield prepare` converts other files to this layout."
_MOST_SCANS_PER_GIVEN = 50


def validated(dataset: xr.Dataset, *, radar: bool = True) -> xr.Dataset:
    """A copy of `dataset` in the storm layout, or an error that says why it is not a storm.

    Without `radar`, the copy lacks that variable, whose values are then not read.
    """
    if not isinstance(dataset, xr.Dataset):
        raise RainfieldError(
            f"A Storm is made from an xarray Dataset, not from {type(dataset).__name__}. Use "
            "Storm.from_arrays for arrays and open_storm for a file."
        )
    if "radar" not in dataset:
        found = some(dataset.data_vars) or "nothing"
        raise RainfieldError(f"A storm needs a variable 'radar', but this has {found}. {_PREPARE}")
    dataset = dataset.drop_encoding()
    if dataset.sizes.get("station") == 0:
        dataset = dataset.drop_dims("station")
    _require_dims(dataset, "radar", ("time", "y", "x"))
    dataset = _on_regular_clock(dataset if radar else dataset.drop_vars("radar"))
    dataset = dataset.transpose("time", "y", "x", ..., missing_dims="ignore")
    for axis in ("y", "x"):
        dataset = dataset.assign_coords({axis: _regular_axis(dataset, axis)})
    if radar:
        dataset["radar"] = _rates(dataset["radar"])
    if "gauge" in dataset:
        _require_dims(dataset, "gauge", ("time", "station"))
        dataset = _with_stations(dataset)
        dataset["gauge"] = _rates(dataset["gauge"])
    return dataset


def nearest_cells(axis: np.ndarray, places: ArrayLike) -> np.ndarray:
    """The index on a regular axis of the cell that holds each place, or -1 for none.

    A place on the border of two cells goes to the one with the larger coordinate, whichever way
    the axis runs.
    """
    position = (np.asarray(places, float) - axis.min()) / np.ptp(axis) * (axis.size - 1) + 0.5
    inside = (position >= 0) & (position <= axis.size)
    index = np.minimum(np.where(inside, position, 0).astype(int), axis.size - 1)
    return np.where(inside, index if axis[-1] > axis[0] else axis.size - 1 - index, -1)


def axis_step(axis: np.ndarray) -> float:
    """From one cell of a regular axis to the next: negative if the axis descends."""
    return float(axis[-1] - axis[0]) / (axis.size - 1)


def evenly_spaced(axis: np.ndarray) -> bool:
    """Whether every step is within a hundredth of the mean one."""
    steps = np.diff(axis)
    return bool((np.abs(steps - steps.mean()) < 0.01 * abs(steps.mean())).all())


def _require_dims(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> None:
    if set(dataset[name].dims) != set(dims):
        raise RainfieldError(
            f"{name!r} has dimensions {dataset[name].dims}, but needs {dims}. {_PREPARE}"
        )


def _on_regular_clock(dataset: xr.Dataset) -> xr.Dataset:
    time = dataset["time"].values
    if time.size == 0:
        raise RainfieldError("The storm has no scans. Select a period that has some.")
    if time.dtype.kind != "M" or np.isnat(time).any():
        raise RainfieldError("'time' must hold a date and time for every scan, as datetime64.")
    dataset = dataset.assign_coords(time=time.astype("datetime64[ns]"))
    if not dataset.indexes["time"].is_monotonic_increasing:
        dataset = dataset.sortby("time")
    times = pd.DatetimeIndex(dataset["time"].values)
    if times.has_duplicates:
        twice = some(times[times.duplicated()])
        raise RainfieldError(f"More than one scan has the time {twice}. Keep one of each.")
    if times.size == 1:
        return dataset
    gaps = times[1:] - times[:-1]
    step = gaps.min()
    if (gaps % step).max() > pd.Timedelta(0):
        raise RainfieldError(
            f"The scans are not on a regular clock: they are {some(gaps.unique())} apart. Round "
            "their times to the radar's interval."
        )
    if (times[-1] - times[0]) / step > _MOST_SCANS_PER_GIVEN * times.size:
        raise RainfieldError(
            f"Scans {step} apart have a gap of {gaps.max()} after {times[gaps.argmax()]}. Check "
            "that time, or make a storm of each side of the gap."
        )
    if gaps.max() > step:
        dataset = dataset.reindex(time=pd.date_range(times[0], times[-1], freq=step, unit="ns"))
    return dataset.assign_attrs(interval_seconds=step.total_seconds())


def _metres(dataset: xr.Dataset, name: str) -> xr.Variable:
    if name not in dataset.variables or dataset[name].dtype.kind not in "iuf":
        raise RainfieldError(f"The storm needs the coordinate {name!r}, in metres. {_PREPARE}")
    variable = dataset[name].variable
    units = str(variable.attrs.get("units", "m"))
    factor = _METRES.get(units.strip().lower().removesuffix("s"))
    if factor is None:
        raise RainfieldError(f"{name!r} has units {units!r}, but must be in metres. {_PREPARE}")
    values = variable.values.astype(float) * factor
    return xr.Variable(variable.dims, values, {**variable.attrs, "units": "m"})


def _regular_axis(dataset: xr.Dataset, name: str) -> xr.Variable:
    axis = _metres(dataset, name)
    steps = np.diff(axis.values)
    if steps.size == 0:
        raise RainfieldError(f"The grid needs two cells or more along {name}. Take a larger box.")
    if not evenly_spaced(axis.values):
        raise RainfieldError(
            f"{name!r} is not evenly spaced: its steps run from {steps.min():g} to "
            f"{steps.max():g} m. {_PREPARE}"
        )
    axis.attrs.setdefault("standard_name", f"projection_{name}_coordinate")
    return axis


def _rates(rain: xr.DataArray) -> xr.DataArray:
    units = str(rain.attrs.get("units", RATE_UNITS))
    if units.lower().translate({ord(c): None for c in " ^*"}) not in _RATE_SPELLINGS:
        raise RainfieldError(
            f"{rain.name!r} has units {units!r}, but a storm holds rates in mm/h. {_PREPARE}"
        )
    if rain.dtype.kind not in "iuf":
        raise RainfieldError(f"{rain.name!r} must hold numbers, in mm/h, not {rain.dtype}.")
    values = rain.values.astype(np.float32 if rain.dtype == np.float32 else float, order="C")
    for fault, bad in (("negative", values < 0), ("infinite", np.isinf(values))):
        if bad.any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            where = ", ".join(
                f"{dim} {rain.indexes[dim][i]}" for dim, i in zip(rain.dims, first, strict=True)
            )
            raise RainfieldError(
                f"{rain.name!r} has {fault} rain in {bad.sum()} of its values, first "
                f"{values[first]:g} at {where}. Set missing values to NaN and dry ones to 0."
            )
    values.flags.writeable = False
    return rain.copy(data=values).assign_attrs(units=RATE_UNITS, standard_name="rainfall_rate")


def _with_stations(dataset: xr.Dataset) -> xr.Dataset:
    ids = [i.decode() if isinstance(i, bytes) else str(i) for i in dataset["station"].values]
    names = pd.Index(ids)
    if names.has_duplicates:
        twice = some(names[names.duplicated()].unique())
        raise RainfieldError(f"More than one gauge is called {twice}. Give each its own name.")
    x, y = _metres(dataset, "station_x"), _metres(dataset, "station_y")
    dataset = dataset.assign_coords(station=np.array(ids), station_x=x, station_y=y)
    _require_dims(dataset, "station_x", ("station",))
    _require_dims(dataset, "station_y", ("station",))
    grid_x, grid_y = dataset["x"].values, dataset["y"].values
    outside = (nearest_cells(grid_x, x.values) < 0) | (nearest_cells(grid_y, y.values) < 0)
    if outside.any():
        places = (
            f"{ids[i]} (x {x.values[i]:g}, y {y.values[i]:g})" for i in np.flatnonzero(outside)
        )
        raise RainfieldError(
            f"Gauges outside the grid: {some(places)}. The grid has x from {grid_x.min():g} to "
            f"{grid_x.max():g} m and y from {grid_y.min():g} to {grid_y.max():g} m. Correct "
            "their positions or drop them."
        )
    if "gauge_resolution" in dataset.data_vars:
        dataset = dataset.set_coords("gauge_resolution")
    return dataset
