"""Writing a result that is larger than memory, a block at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from rainfield.io.files import write_tree, writing, zarr_codecs
from rainfield.io.writing.atomic import names_zarr


@contextmanager
def open_arrays(
    result: xr.Dataset, chunks: Mapping[Any, int], path: Path | None
) -> Iterator[dict[Any, Any]]:
    """Empty arrays in single precision for the variables of `result`, in a new file or in memory.

    Only their shapes and attributes are taken. Dimensions without `chunks` have chunks of one.
    """
    if path is None:
        yield {name: np.empty(array.shape, np.float32) for name, array in result.items()}
        return
    with writing():
        if names_zarr(path):
            yield {name: _in_zarr(path, array, chunks) for name, array in result.items()}
            return
        with netCDF4.Dataset(path, "w") as file:
            for dim in {dim: None for array in result.values() for dim in array.dims}:
                file.createDimension(str(dim), result.sizes[dim])
            yield {name: _in_netcdf(file, array, chunks) for name, array in result.items()}


def append(rest: xr.Dataset, path: Path) -> None:
    """Give such a file its coordinates, attributes and small variables."""
    write_tree(xr.DataTree(rest), path, append=True)


def _in_netcdf(file: netCDF4.Dataset, array: xr.DataArray, chunks: Mapping[Any, int]) -> Any:
    made = file.createVariable(
        str(array.name),
        np.float32,
        tuple(map(str, array.dims)),
        compression="zlib",
        complevel=1,
        fletcher32=True,
        chunksizes=_chunk(array, chunks),
        fill_value=np.nan,
    )
    made.setncatts(_attributes(array))
    made.set_var_chunk_cache(size=2**22)  # blocks are written once, so a cache would only grow
    return made


def _in_zarr(path: Path, array: xr.DataArray, chunks: Mapping[Any, int]) -> Any:
    codecs = zarr_codecs()
    import zarr

    return zarr.open_group(path, mode="a").create_array(
        str(array.name),
        shape=array.shape,
        dtype=np.float32,
        chunks=_chunk(array, chunks),
        compressors=codecs,
        fill_value=np.nan,
        dimension_names=tuple(map(str, array.dims)),
        attributes=_attributes(array),
    )


def _chunk(array: xr.DataArray, chunks: Mapping[Any, int]) -> tuple[int, ...]:
    return tuple(min(size, chunks.get(dim, 1)) for dim, size in array.sizes.items())


def _attributes(array: xr.DataArray) -> dict[str, Any]:
    others = " ".join(sorted(str(name) for name in array.coords if name not in array.dims))
    return array.attrs | ({"coordinates": others} if others else {})
