"""The maps of a merged field or a nowcast as the bands of one GeoTIFF."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.geometry.earth import grid_of
from rainfield.io.remarks import warn
from rainfield.io.writing.series import BOUNDS

_MOST_BANDS = 65_535
_VALUES_AT_ONCE = 2e7
_ORDER = ("_mean", "_sd", "_quantile", "_probability", "rain_rate", "rain_depth", "")
_TILE = 256


class _Layer(NamedTuple):
    """One map for each time."""

    name: str
    units: str
    values: xr.DataArray
    """(time, y, x); or with members, of which it is the mean."""
    tags: dict[str, str]


def check_bands(count: int) -> None:
    """Refuse more maps than the format can hold."""
    if count > _MOST_BANDS:
        raise RainfieldError(
            f"These would be {count:,} maps, and a GeoTIFF holds {_MOST_BANDS:,}. Ask for depths "
            "(--accumulate) or for fewer members, or end the name in .nc."
        )


def write_geotiff(result: xr.Dataset, path: Path) -> None:
    """North up, with the mean at each time first. The values may still be on disk."""
    import rasterio

    layers = list(_layers(result))
    times = result.sizes["time"]
    check_bands(len(layers) * times)
    grid = grid_of(result)
    if grid.crs is None:
        warn(
            "The storm names no projection, so a GIS cannot place the GeoTIFF, which is in the "
            "storm's own metres. Make the storm with `rainfield prepare --crs`."
        )
    dy, dx = (np.ptp(axis) / (axis.size - 1) for axis in (grid.y, grid.x))
    rows, columns = (1 if grid.y[0] > grid.y[-1] else -1), (1 if grid.x[0] < grid.x[-1] else -1)
    profile: dict[str, Any] = {
        "width": grid.x.size,
        "height": grid.y.size,
        "count": len(layers) * times,
        "crs": grid.crs and grid.crs.to_wkt(),
        "transform": rasterio.Affine(dx, 0, grid.x.min() - dx / 2, 0, -dy, grid.y.max() + dy / 2),
        "tiled": min(grid.y.size, grid.x.size) > 2 * _TILE,
        **{"dtype": "float32", "nodata": np.nan, "interleave": "band", "bigtiff": "if_safer"},
        **{"compress": "deflate", "zlevel": 1},
    }
    # Nothing may go into a second file beside it, and GDAL's cache would take 5 % of the memory.
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False, GDAL_CACHEMAX=2**26),
        rasterio.open(path.resolve(), "w", "GTiff", **profile) as raster,
    ):
        raster.update_tags(**{str(key): str(value) for key, value in result.attrs.items()})
        stamps = list(_stamps(result))
        for number, layer in enumerate(layers):
            for band, stamp in enumerate(stamps, number * times + 1):
                raster.set_band_description(band, f"{layer.name} {stamp['time']}")
                raster.set_band_unit(band, layer.units)
                raster.update_tags(band, **layer.tags, **stamp)
        for number, layer in enumerate(layers):
            for first, maps in _blocks(layer.values):
                bands = [number * times + first + 1 + at for at in range(len(maps))]
                raster.write(np.ascontiguousarray(maps[:, ::rows, ::columns]), bands)
    # GDAL only logs a failure of its last write, as on a full disk.
    with rasterio.open(path.resolve(), driver="GTiff") as raster:
        raster.read(raster.count)


def _layers(result: xr.Dataset) -> Iterator[_Layer]:
    maps = {str(k): v for k, v in result.data_vars.items() if {"time", "y", "x"} <= set(v.dims)}
    if not maps:
        raise RainfieldError(
            "A GeoTIFF holds maps, and this has none. End the name in .csv or .nc."
        )
    for name in ("rain_rate", "rain_depth"):
        if name in maps and "member" in maps[name].dims and f"{name}_mean" not in maps:
            mean = f"{name}_mean"
            yield _Layer(mean, maps[name].attrs.get("units", ""), maps[name], {"variable": mean})
    for name in sorted(maps, key=lambda key: [key.endswith(end) for end in _ORDER].index(True)):
        variable = maps[name]
        others = [dim for dim in variable.dims if dim not in ("time", "y", "x")]
        for index in np.ndindex(*(variable.sizes[dim] for dim in others)):
            at = dict(zip(others, index, strict=True))
            tags = {
                str(dim): f"{variable[dim].values[i]}".removesuffix(".0") for dim, i in at.items()
            }
            label = "".join(f"_{dim}" * (dim == "member") + f"_{tags[str(dim)]}" for dim in others)
            units = variable.attrs.get("units", "")
            yield _Layer(name + label, units, variable.isel(at), {"variable": name, **tags})


def _stamps(result: xr.Dataset) -> Iterator[dict[str, str]]:
    for at, time in enumerate(result["time"].values):
        moments = {"time": time}
        if BOUNDS in result.variables:
            moments |= {"start_time": result[BOUNDS].values[at, 0], "end_time": time}
        yield {key: np.datetime_as_string(value, "s", "UTC") for key, value in moments.items()}


def _blocks(values: xr.DataArray) -> Iterator[tuple[int, np.ndarray]]:
    """A few times at once, each block with the number of its first."""
    step = math.ceil(_VALUES_AT_ONCE / (values.size / values.sizes["time"]))
    for first in range(0, values.sizes["time"], step):
        part = values.isel(time=slice(first, first + step)).compute()
        part = part.mean("member", skipna=False) if "member" in part.dims else part
        yield first, part.transpose("time", "y", "x").values.astype(np.float32)
