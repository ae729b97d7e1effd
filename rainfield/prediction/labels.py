"""The coordinates and attributes of a merged field or a nowcast."""

from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.io.files import stamp
from rainfield.io.geometry.earth import with_grid_mapping
from rainfield.io.writing.series import BOUNDS
from rainfield.prediction.request import Request

RADAR = {"long_name": "rain rate read by the radar"}
_CLOCK = {"units": "seconds since 1970-01-01", "dtype": "float64", "_FillValue": None}


def with_leads(result: xr.Dataset, storm: Storm, request: Request) -> xr.Dataset:
    """With the issue time, and the minutes since."""
    leads = (request.time - storm.time[-1]) / np.timedelta64(1, "m")
    return result.assign_coords(
        forecast_reference_time=((), storm.time[-1], {"standard_name": "forecast_reference_time"}),
        lead=("time", leads, {"standard_name": "forecast_period", "units": "min"}),
    )


def on_grid(
    result: xr.Dataset, fitted: Storm, request: Request, kind: str, about: dict[str, Any]
) -> xr.Dataset:
    """`result` with its times, places, projection and credit, and attributes `about` its fit."""
    storm = fitted.dataset
    copied = ("source", "license", "proj_string", "interval_seconds")
    attrs: dict[str, Any] = {key: storm.attrs[key] for key in copied if key in storm.attrs}
    result = result.assign_coords(time=("time", request.time, {"standard_name": "time"}))
    if request.periods:
        result[BOUNDS] = ("time", "bounds"), request.periods.bounds
        result["time"].attrs["bounds"] = BOUNDS
        result["time"].encoding = dict(_CLOCK)
        result[BOUNDS].encoding = dict(_CLOCK)
        attrs |= {"comment": request.periods.remainder} if request.periods.remainder else {}
    on_map = {
        k: c.variable for k, c in storm.coords.items() if c.dims and set(c.dims) <= {"y", "x"}
    }
    result = result.assign_coords(on_map)
    for support in request.supports:
        result = result.assign_coords(support.coords)
    mapping = storm["radar"].attrs.get("grid_mapping")
    if mapping in storm.variables:
        for variable in (v for v in result.data_vars.values() if "x" in v.dims):
            variable.attrs["grid_mapping"] = mapping
        result[mapping] = storm[mapping].variable
    attrs |= about
    return with_grid_mapping(result.assign_attrs(stamp(kind) | {"Conventions": "CF-1.10"} | attrs))
