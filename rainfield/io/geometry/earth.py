"""Where a storm, or a result on its grid, lies on the Earth."""

from contextlib import suppress

import numpy as np
import pyproj
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.radar.grid import Grid
from rainfield.io.radar.projection import from_grid_mapping, in_metres


def grid_of(dataset: xr.Dataset) -> Grid:
    """The grid, with its projection or else its cells' longitudes and latitudes, if it has any."""
    y, x = dataset["y"].values, dataset["x"].values
    named = (variable.attrs.get("grid_mapping") for variable in dataset.data_vars.values())
    mapping = next((name for name in named if name in dataset.variables), None)
    crs = None
    try:
        if mapping is not None:
            crs = from_grid_mapping(dataset[mapping].attrs, 1.0)
        elif "proj_string" in dataset.attrs:
            crs = pyproj.CRS(dataset.attrs["proj_string"])
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise RainfieldError(
            f"Cannot understand the storm's projection ({error}). Make the storm again with "
            "`rainfield prepare --crs`."
        ) from error
    if crs is not None and not crs.is_geographic:
        return Grid(y, x, crs=in_metres(crs)[0])
    degrees = [dataset.get(name) for name in ("longitude", "latitude")]
    found = [part for part in degrees if part is not None and set(part.dims) == {"y", "x"}]
    if len(found) < 2:
        return Grid(y, x)
    lon, lat = (part.transpose("y", "x").values for part in found)
    return Grid(y, x, lonlat=(lon, lat))


def with_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """With a CF grid mapping, if it has only a `proj_string` and PROJ can read that."""
    if "proj_string" in dataset.attrs and not any(
        variable.attrs.get("grid_mapping") in dataset.variables
        for variable in dataset.data_vars.values()
    ):
        with suppress(RainfieldError):
            if (crs := grid_of(dataset).crs) is not None:
                add_grid_mapping(dataset := dataset.copy(), crs)
    return dataset


def add_grid_mapping(dataset: xr.Dataset, crs: pyproj.CRS) -> None:
    """State the projection of every map in a dataset, as CF and GIS programs expect it."""
    dataset["crs"] = (), np.int32(0), {k: v for k, v in crs.to_cf().items() if v is not None}
    for variable in dataset.data_vars.values():
        if {"y", "x"} <= set(variable.dims):
            variable.attrs["grid_mapping"] = "crs"
