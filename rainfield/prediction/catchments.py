"""Averages over catchments, member by member, for any model."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from rainfield.errors import RainfieldError, some
from rainfield.io.conventions import is_dataset
from rainfield.io.files import read_tree
from rainfield.io.geometry.earth import grid_of
from rainfield.io.geometry.outlines import as_geojson, file_and_layer
from rainfield.io.geometry.polygons import coverage, polygons
from rainfield.io.writing.atomic import PathLike
from rainfield.prediction.supports import Support

type Catchments = PathLike | Mapping[str, Any] | xr.DataArray | ArrayLike
"""A mask or GeoJSON, the file of either, a GeoPackage or a shapefile."""

_MAP = ("y", "x")


def catchment_average(nowcast: xr.Dataset, mask: Catchments) -> xr.Dataset:
    """Average each ensemble member over catchments.

    Averaging member by member gives the uncertainty of the average itself.

    Parameters
    ----------
    nowcast : xarray.Dataset
        A nowcast, or a merged field with members.
    mask : path, GeoJSON or array
        Polygons, as GeoJSON or in a GeoPackage or a shapefile; or a mask (y, x) or (catchment, y,
        x) of true and false, or of each grid cell's share from 0 to 1.

    Returns
    -------
    xarray.Dataset
        `catchment_rain_rate` and any `catchment_radar` in mm/h, and `catchment_rain_depth`, the mm
        fallen since the forecast was issued or the storm began. Members that are already depths
        give only each period's `catchment_rain_depth`. An average is missing if any of its grid
        cells is.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> west = (storm.radar[0] >= 0) & (storm.radar.x < storm.x.mean())
    >>> rf.catchment_average(rf.nowcast(fit, 3, 10), west)["catchment_rain_depth"].shape
    (10, 3)
    """
    held = nowcast.data_vars if isinstance(nowcast, xr.Dataset) else ()
    if "rain_rate" not in held and "rain_depth" not in held:
        raise RainfieldError(
            "A catchment average needs members: a nowcast from rainfield.nowcast, or the result of "
            "rainfield.merge with members=..."
        )
    return member_averages(nowcast, over_catchments(mask, nowcast))


def member_averages(members: xr.Dataset, catchments: Support) -> xr.Dataset:
    """What `catchment_average` returns, for catchments that have been read."""
    averages = xr.Dataset(coords=catchments.coords)
    for name in (name for name in ("rain_rate", "radar", "rain_depth") if name in members):
        field = members[name]
        mean = xr.apply_ufunc(
            catchments.take,
            field,
            input_core_dims=[_MAP],
            output_core_dims=[tuple(catchments.sizes)],
        )
        mean.attrs = average_attributes(name, field.attrs)
        averages[f"catchment_{name}"] = mean
    if "rain_depth" in members:
        return averages
    if "lead" in members.coords:
        hours = xr.Variable("time", np.diff(members["lead"], prepend=0) / 60)
        since = "issue"
    elif "interval_seconds" in members.attrs:
        hours = members.attrs["interval_seconds"] / 3600
        since = "start"
    else:
        return averages
    return with_running_depth(averages, hours, since)


def average_attributes(name: str, of_the_field: Mapping[Any, Any]) -> dict[str, str]:
    """Those of the members' averages of a variable."""
    meaning = f"catchment average of the {of_the_field.get('long_name', name)}"
    return {"units": "mm" if name == "rain_depth" else "mm h-1", "long_name": meaning}


def with_running_depth(averages: xr.Dataset, hours: Any, since: str = "issue") -> xr.Dataset:
    """With the mm that each member has brought so far, from scans of so many `hours`."""
    depth = (averages["catchment_rain_rate"] * hours).cumsum("time", skipna=False)
    depth.attrs = {"units": "mm", "long_name": f"catchment average of the rain since the {since}"}
    return averages.assign(catchment_rain_depth=depth)


def over_catchments(catchment: Any, dataset: xr.Dataset) -> Support:
    """Area-weighted averages on the grid of `dataset`. A lone mask (y, x) adds no dimension."""
    where = "the GeoJSON"
    if isinstance(catchment, str | os.PathLike):
        where = str(path := Path(catchment))
        catchment = open_mask(path) if is_dataset(file_and_layer(path)[0]) else path
    catchment = as_geojson(catchment)
    if isinstance(catchment, xr.Dataset):
        catchment = _mask_in(catchment, "The dataset")
    if isinstance(catchment, Mapping):
        grid = grid_of(dataset)
        outlines = polygons(catchment, grid, where)
        shares = sparse.lil_array((len(outlines), grid.y.size * grid.x.size))
        for row, outline in enumerate(outlines.values()):
            cells, areas = coverage(outline, grid)
            shares[row, cells] = areas / areas.sum()
        support = _averaging(shares, {"catchment": len(outlines)}, {"catchment": list(outlines)})
        return replace(support, polygons=list(outlines.values()))
    mask = weights(catchment, dataset).transpose(..., *_MAP)
    sizes = {str(dim): mask.sizes[dim] for dim in mask.dims[:-2]}
    coords = {dim: mask[dim].variable for dim in sizes if dim in mask.coords}
    return _averaging(mask.values.reshape(math.prod(sizes.values()), -1), sizes, coords)


def _averaging(shares: Any, sizes: dict[str, int], coords: dict[str, Any]) -> Support:
    """A sparse product touches only the cells inside, so only their missing values count."""
    matrix = sparse.csr_array(shares)

    def take(rain: np.ndarray) -> np.ndarray:
        means = [matrix @ field for field in rain.reshape(-1, matrix.shape[1])]
        return np.reshape(means, (*rain.shape[:-2], *sizes.values()))

    return Support("catchment_", sizes, take, ", averaged over the catchment", coords, matrix)


def open_mask(path: PathLike) -> xr.DataArray:
    """The mask in a NetCDF file: the variable `mask`, or else the only one on a map."""
    return _mask_in(read_tree(path).to_dataset(), str(path))


def _mask_in(dataset: xr.Dataset, where: str) -> xr.DataArray:
    maps = [name for name, variable in dataset.data_vars.items() if set(_MAP) <= set(variable.dims)]
    if "mask" not in maps and len(maps) != 1:
        raise RainfieldError(
            f"{where} should hold one variable with the dimensions y and x, but has "
            f"{some(maps) or 'none'}. Call the catchment's variable mask(y, x)."
        )
    return dataset["mask" if "mask" in maps else maps[0]]


def weights(mask: ArrayLike | xr.DataArray, field: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """`mask` on the grid of `field`, scaled to add up to one in each catchment.

    A mask with coordinates may run either way and be cropped; a bare array has the field's shape
    and order. NaN is outside.
    """
    if not isinstance(mask, xr.DataArray):
        values = np.ma.filled(np.ma.asarray(mask), 0)
        mask = xr.DataArray(
            values, dims=("catchment", *_MAP)[-values.ndim :] if 1 < values.ndim < 4 else None
        )
    others = [dim for dim in mask.dims if dim not in _MAP]
    if mask.ndim - len(others) != 2 or len(others) > 1 or set(others) & {"time", "member"}:
        raise RainfieldError(
            f"A mask has the dimensions (y, x) or (catchment, y, x), not {mask.dims}. Rename them."
        )
    if mask.dtype.kind not in "biuf" or ((mask < 0) | (mask > 1)).any():
        raise RainfieldError(
            "A mask holds true and false, or shares from 0 to 1. Give numbered catchments as one "
            "layer each: (catchment, y, x)."
        )
    mask = mask.reset_coords(drop=True).astype(float).fillna(0)
    if not (mask.sum(_MAP) > 0).all() or not mask.size:
        raise RainfieldError(
            "A catchment of the mask has no grid cell. Mark those inside it with 1."
        )
    for axis in _MAP:
        mask = _along(mask, axis, field[axis].values)
    return mask / mask.sum(_MAP)


def _along(mask: xr.DataArray, name: str, axis: np.ndarray) -> xr.DataArray:
    """`mask` on this axis, none of it lost."""
    if name not in mask.coords:
        if mask.sizes[name] != axis.size:
            raise RainfieldError(
                f"The mask has {mask.sizes[name]} grid cells along {name} and the grid "
                f"{axis.size}. Give it the grid's shape, or the coordinates x and y in metres."
            )
        return mask.assign_coords({name: axis})
    given = mask[name].values
    step = (axis[-1] - axis[0]) / (axis.size - 1)
    position = (given - axis[0]) / step if given.dtype.kind in "iuf" else np.full(given.size, 0.5)
    index = np.rint(position)
    on_grid = (index >= 0) & (index < axis.size)
    neighbours = (np.abs(position - index) < 0.05).all() and (np.diff(np.sort(index)) == 1).all()
    if not neighbours or mask.isel({name: ~on_grid}).any():
        raise RainfieldError(
            f"The catchment must lie within the grid and on its cells, whose {name} runs from "
            f"{axis[0]:g} to {axis[-1]:g} m in steps of {step:g}. The mask's runs from {given[0]} "
            f"to {given[-1]}. Make the mask on the storm's coordinates."
        )
    inside = mask.isel({name: on_grid}).assign_coords({name: axis[index[on_grid].astype(int)]})
    return inside.reindex({name: axis}, fill_value=0.0)
