"""The names, coordinates and attributes of a merged field or a nowcast."""

from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.io.files import stamp
from rainfield.io.geometry.earth import with_grid_mapping
from rainfield.io.writing.series import BOUNDS
from rainfield.prediction.request import Request
from rainfield.prediction.summary import Summary
from rainfield.prediction.supports import Support

RADAR = {"long_name": "rain rate read by the radar"}
_ATTRIBUTES = {
    "rain_rate": {"units": "mm h-1", "standard_name": "rainfall_rate"},
    "rain_depth": {
        "units": "mm",
        "standard_name": "thickness_of_rainfall_amount",
        "cell_methods": "time: sum",
    },
}
_CLOCK = {"units": "seconds since 1970-01-01", "dtype": "float64", "_FillValue": None}
"""CF wants times and their bounds in one unit."""


def quantity(request: Request) -> str:
    """What the names of a result's variables are built on."""
    return "rain_rate" if request.periods is None else "rain_depth"


def members_of(values: np.ndarray, support: Support, request: Request) -> xr.Dataset:
    """Members (member, time, ...), named and described for their support."""
    name = quantity(request)
    attrs = _ATTRIBUTES[name]
    attrs = attrs | {"long_name": f"{name.replace('_', ' ')} at the ground{support.where}"}
    numbers = np.arange(len(values), dtype=np.int32)
    return xr.Dataset(
        {support.prefix + name: (("member", "time", *support.sizes), values, attrs)},
        {"member": ("member", numbers, {"standard_name": "realization"})},
    )


def described(summary: Summary, support: Support, request: Request) -> xr.Dataset:
    """A summary's variables, named and described for their support."""
    name = quantity(request)
    attrs = _ATTRIBUTES[name]
    result = summary.dataset(("time", *support.sizes), name, attrs["units"])
    result[f"{name}_mean"].attrs |= attrs
    words = name.replace("_", " ")
    meanings = {
        f"{name}_mean": f"posterior mean {words}",
        f"{name}_sd": f"posterior sd of the {words}",
        f"{name}_quantile": f"posterior quantile of the {words}",
        "exceedance_probability": "probability of rain above the threshold",
    }
    for key, meaning in meanings.items():
        result[key].attrs |= {"draws": summary.draws, "long_name": meaning + support.where}
    return result.rename({key: support.prefix + key for key in meanings})


def labelled(
    result: xr.Dataset, fitted: Storm, request: Request, about: dict[str, Any]
) -> xr.Dataset:
    """`result` with its times, places, projection and credit, and attributes `about` its fit."""
    kind = "nowcast" if request.ahead else "merged field"
    if request.ahead:
        result = _with_leads(result, fitted.time[-1], request)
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


def _with_leads(result: xr.Dataset, issued: np.datetime64, request: Request) -> xr.Dataset:
    """With the issue time, and the minutes since."""
    leads = (request.time - issued) / np.timedelta64(1, "m")
    return result.assign_coords(
        forecast_reference_time=((), issued, {"standard_name": "forecast_reference_time"}),
        lead=("time", leads, {"standard_name": "forecast_period", "units": "min"}),
    )
