"""Gauges in OpenSense NetCDF, in CF time series, and in a storm."""

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.io.codes import masked
from rainfield.io.conventions import credit_of, intervals_of, time_of
from rainfield.io.covariates import in_standard_units
from rainfield.io.gauges import network
from rainfield.io.gauges.columns import Heading, Roles
from rainfield.io.gauges.network import FIXED, WEATHER, Network
from rainfield.io.gauges.sheets import tidy
from rainfield.io.gauges.times import MARGIN, Period
from rainfield.io.remarks import moment
from rainfield.io.settings import Settings


def read_dataset(dataset: xr.Dataset, name: str, period: Period, settings: Settings) -> Network:
    """The readings within two days of `period`. Their times are in UTC, as both standards say."""
    if "gauge" in dataset and "radar" in dataset:
        dataset = dataset.drop_dims(["y", "x"], errors="ignore")
    series = [str(key) for key, variable in dataset.variables.items() if variable.ndim <= 2]
    roles = Roles(series, {"rain": "gauge", **settings.columns}, name)
    if "rain" not in roles:
        raise RainfieldError(
            f"{name} has no series of rain among {some(series, 12)}. Give gauges along time and "
            "station, or name the variable with --column rain=NAME."
        )
    rain = dataset[roles["rain"].text]
    clock = time_of(dataset, rain, name)
    along = [dim for dim in rain.dims if dim not in clock.dims]
    if len(along) > 1:
        raise RainfieldError(f"{rain.name!r} in {name} is a grid. Give radar without --gauges.")
    times, length, ends = intervals_of(dataset, clock, rain)
    near = (times >= period[0] - MARGIN) & (times <= period[1] + MARGIN)
    if not near.any():
        held = (
            f"run from {moment(times.min())} to {moment(times.max())}" if times.size else "are none"
        )
        raise RainfieldError(f"The readings in {name} {held}. Give the radar's period.")
    ids = _ids(dataset, roles, along, name)

    def values(key: str) -> np.ndarray:
        """(time, station), with a length of one along whichever it does not have."""
        variable = dataset[key].isel(
            dict.fromkeys(clock.dims, np.flatnonzero(near)), missing_dims="ignore"
        )
        variable = variable.compute().transpose(*clock.dims, *along, missing_dims="ignore")
        return masked(variable).reshape(-1, ids.size if set(along) & set(variable.dims) else 1)

    fixed = {}
    changing = {}
    for role in (*FIXED, *WEATHER):
        if role in roles and set(dataset[key := roles[role].text].dims) <= set(rain.dims):
            found = in_standard_units(role, values(key), str(dataset[key].attrs.get("units", "")))
            if role in WEATHER and set(clock.dims) & set(dataset[key].dims):
                changing[role] = np.broadcast_to(found, (int(near.sum()), ids.size)).ravel()
            else:
                fixed[role] = np.broadcast_to(np.fmax.reduce(found), ids.shape)
    stations = network.one_row_each(pd.DataFrame(fixed, pd.Index(ids, dtype=object)), name)
    if "x" in fixed and "units" in dataset[roles["x"].text].attrs:
        stations["metres"] = 1.0

    column = roles["rain"]
    column = Heading(0, column.text, column.name, str(rain.attrs.get("units", column.units)))
    units = network.gauge_units(column, name, settings)
    depths = network.without_codes(values(column.text).ravel(), units, name, settings)
    if (depths < 0).any():
        raise RainfieldError(
            f"{column.text!r} in {name} has negative rain, such as {np.nanmin(depths):g}. Name the "
            "code for no reading with --missing."
        )
    label = "end" if ends else settings.gauge_label or "end"
    readings = {
        "station": np.tile(ids, near.sum()),
        "time": np.repeat(times[near], ids.size).astype("M8[s]"),
    }
    readings |= changing | network.rain_columns(
        depths, units, column.text, starts=label == "start", period=length
    )
    meaning = f"{column.text} in {units.text}; times in UTC, each the {label} of its interval"
    with_wind = network.with_wind_components
    return Network(
        with_wind(pd.DataFrame(readings)), with_wind(stations), meaning, credit_of(dataset.attrs)
    )


def _ids(dataset: xr.Dataset, roles: Roles, along: list, name: str) -> np.ndarray:
    marked = [k for k, v in dataset.variables.items() if v.attrs.get("cf_role") == "timeseries_id"]
    suited = [h.text for role in ("station", "name") for h in roles.all(role)]
    keys = [
        k
        for k in (*marked, *along, *suited)
        if k in dataset.variables and list(dataset[k].dims) == along
    ]
    if not keys:
        labels = range(dataset.sizes[along[0]]) if along else [name]
        return np.array([str(label) for label in labels], object)
    labels = dataset[keys[0]].values.ravel().tolist()
    return np.array(
        [tidy(v.decode(errors="replace") if isinstance(v, bytes) else str(v)) for v in labels],
        object,
    )
