"""Gridded radar in an xarray Dataset, and so in CF NetCDF and Zarr."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.codes import fill_values, masked
from rainfield.io.conventions import clocks_of, credit_of, intervals_of, time_of
from rainfield.io.covariates import COVARIATES, in_standard_units
from rainfield.io.radar.cf_grid import grid_of, horizontal_dims
from rainfield.io.radar.grid import Window
from rainfield.io.radar.source import Convert, Read, Source
from rainfield.io.radar.stamps import required_stamp
from rainfield.io.settings import Settings
from rainfield.io.units import parse_units

_RAIN = re.compile("rain|precip|prcp|reflectivity|dbz")
_NOT_RAIN = re.compile(r"^(lon|lat)|bounds|bnds|quality|flag|mask|^true_")


def cf_source(dataset: xr.Dataset, name: str, settings: Settings) -> Source:
    """The rain in a dataset, whatever its dimensions are called and however they are ordered."""
    rain = rain_variable(dataset, name, settings.variable)
    dataset, notes = _dated(dataset, rain, name)
    clock = time_of(dataset, rain, name)
    others = [str(dim) for dim in rain.dims if dim not in clock.dims]
    dims = horizontal_dims(dataset, others, name)
    if extra := [dim for dim in others if dim not in dims and rain.sizes[dim] > 1]:
        raise RainfieldError(
            f"{rain.name!r} in {name} also runs along {some(extra)}. Select one of those first."
        )
    times, period, ends = intervals_of(dataset, clock, rain)
    if period is None and "interval_seconds" in dataset.attrs and times.size == 1:
        period = pd.Timedelta(seconds=float(dataset.attrs["interval_seconds"]))

    def read(
        field: xr.DataArray, scans: np.ndarray, window: Window, convert: Convert
    ) -> np.ndarray:
        along = [dim for dim in clock.dims if dim in field.dims]
        part = field.isel(
            dict.fromkeys(field.dims, 0)
            | dict.fromkeys(along, scans)
            | dict(zip(dims, window, strict=True))
        )
        values = masked(part.compute().transpose(*along, *dims))
        return convert(values if along else values[None])

    def covariate(key: str) -> Read:
        standard = partial(in_standard_units, key, units=str(dataset[key].attrs.get("units", "")))
        return lambda scans, window, _: read(dataset[key], scans, window, standard)

    grid = grid_of(dataset, rain, dims, name, settings)
    return Source(
        name,
        str(rain.name),
        replace(grid, notes=grid.notes + notes),
        times,
        partial(read, rain),
        rain.attrs.get("units", rain.attrs.get("unit")),
        period,
        ends,
        law_of(rain.attrs),
        credit_of(dataset.attrs),
        {
            key: (covariate(key), dataset[key].ndim > 2)
            for key in COVARIATES
            if key in dataset and set(dims) <= set(dataset[key].dims) <= {*dims, *clock.dims}
        },
        fill_values(rain),
    )


def law_of(attrs: Mapping[Any, Any]) -> tuple[float, float] | None:
    """The a and b of Z = a R^b, if the attributes state them."""
    a, b = (float(attrs.get(key) or 0) for key in ("zr_a", "zr_b"))
    return (a, b) if a > 0 and b > 0 else None


def _dated(
    dataset: xr.Dataset, rain: xr.DataArray, name: str
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """A lone scan without a time variable gets the time in its attributes or in its file's name."""
    if clocks_of(dataset, rain) or rain.squeeze().ndim > 2:
        return dataset, ()
    stamp = required_stamp(dataset.attrs | rain.attrs, name)
    times = {"valid_time": stamp.time} | ({"start_time": stamp.start} if stamp.start else {})
    return dataset.drop_vars(list(times), errors="ignore").assign_coords(times), stamp.notes


def rain_variable(dataset: xr.Dataset, name: str, chosen: str | None) -> xr.DataArray:
    """The field that the user chose, or the only one that looks like rain."""
    fields = {
        str(key): field
        for key, field in dataset.data_vars.items()
        if field.ndim >= 2 and field.dtype.kind in "iuf"
    }
    if chosen is not None and fields:
        if chosen not in fields:
            raise unknown("--variable", chosen, fields)
        return fields[chosen]
    fields = {
        k: v for k, v in fields.items() if not _NOT_RAIN.search(k.lower()) and k not in COVARIATES
    }
    if not fields:
        raise RainfieldError(f"{name} holds no field of rain. Give a radar grid or sweep.")

    def likeness(key: str) -> tuple[bool, bool, bool]:
        attrs = fields[key].attrs
        words = f"{key} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
        has_units = parse_units(str(attrs.get("units", ""))) is not None
        return key in ("radar", "DBZH"), bool(_RAIN.search(words)), has_units

    best = [key for key in fields if likeness(key) == max(map(likeness, fields))]
    if len(best) > 1:
        raise RainfieldError(f"{name} holds {some(best, 12)}. Choose the rain with --variable.")
    return fields[best[0]]
