"""Averages of a nowcast over catchments, member by member, for any model."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rainfield.errors import RainfieldError, some
from rainfield.io.atomic import PathLike
from rainfield.io.files import read_tree

_MAP = ("y", "x")


def catchment_average(nowcast: xr.Dataset, mask: ArrayLike | xr.DataArray) -> xr.Dataset:
    """Each member's rain averaged over a catchment, so that the spread is the average's own.

    `mask` is (y, x), or (catchment, y, x) for several. It holds true or false, or each pixel's
    share from 0 to 1 that lies inside. The result has `catchment_rain_rate` and `catchment_radar`
    in mm/h, and `catchment_rain_depth`, the mm fallen since the forecast was issued. An average is
    missing if any of its pixels is.
    """
    rain = nowcast.get("rain_rate") if isinstance(nowcast, xr.Dataset) else None
    if rain is None or "lead" not in nowcast.coords:
        raise RainfieldError("A catchment average needs a nowcast, from rainfield.nowcast.")
    shares, averages = weights(mask, rain), xr.Dataset()
    for name in (name for name in ("rain_rate", "radar") if name in nowcast):
        field = nowcast[name]
        mean = xr.dot(field.fillna(0), shares, dim=_MAP)
        mean = mean.where(xr.dot(field.isnull(), shares, dim=_MAP) == 0)
        meaning = f"catchment average of the {field.attrs.get('long_name', name)}"
        mean.attrs = {"units": "mm h-1", "long_name": meaning}
        averages[f"catchment_{name}"] = mean
    hours = xr.Variable("time", np.diff(nowcast["lead"].values, prepend=0) / 60)
    depth = (averages["catchment_rain_rate"] * hours).cumsum("time", skipna=False)
    depth.attrs = {"units": "mm", "long_name": "catchment average of the rain since the issue"}
    return averages.assign(catchment_rain_depth=depth)


def open_mask(path: PathLike) -> xr.DataArray:
    """The mask in a NetCDF file: the variable `mask`, or else the only one on a map."""
    dataset = read_tree(path).to_dataset()
    maps = [name for name, variable in dataset.data_vars.items() if set(_MAP) <= set(variable.dims)]
    if "mask" not in maps and len(maps) != 1:
        raise RainfieldError(
            f"{path} should hold one variable with the dimensions y and x, but has "
            f"{some(maps) or 'none'}. Call the catchment's variable mask(y, x)."
        )
    return dataset["mask" if "mask" in maps else maps[0]]


def weights(mask: ArrayLike | xr.DataArray, field: xr.DataArray) -> xr.DataArray:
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
        raise RainfieldError("A catchment of the mask has no pixel. Mark those inside it with 1.")
    for axis in _MAP:
        mask = _along(mask, axis, field[axis].values)
    return mask / mask.sum(_MAP)


def _along(mask: xr.DataArray, name: str, axis: np.ndarray) -> xr.DataArray:
    """`mask` on this axis, none of it lost."""
    if name not in mask.coords:
        if mask.sizes[name] != axis.size:
            raise RainfieldError(
                f"The mask has {mask.sizes[name]} pixels along {name} and the grid {axis.size}. "
                "Give it the grid's shape, or the coordinates x and y in metres."
            )
        return mask.assign_coords({name: axis})
    given, step = mask[name].values, (axis[-1] - axis[0]) / (axis.size - 1)
    position = (given - axis[0]) / step if given.dtype.kind in "iuf" else np.full(given.size, 0.5)
    index = np.rint(position)
    on_grid = (index >= 0) & (index < axis.size)
    neighbours = (np.abs(position - index) < 0.05).all() and (np.diff(np.sort(index)) == 1).all()
    if not neighbours or mask.isel({name: ~on_grid}).any():
        raise RainfieldError(
            f"The catchment must lie within the grid and on its pixels, whose {name} runs from "
            f"{axis[0]:g} to {axis[-1]:g} m in steps of {step:g}. The mask's runs from {given[0]} "
            f"to {given[-1]}. Make the mask on the storm's coordinates."
        )
    inside = mask.isel({name: on_grid}).assign_coords({name: axis[index[on_grid].astype(int)]})
    return inside.reindex({name: axis}, fill_value=0.0)
