"""Choosing the reader for each thing that is given as radar."""

import os
from contextlib import ExitStack
from glob import glob
from pathlib import Path
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io import conventions
from rainfield.io.atomic import is_zarr
from rainfield.io.files import require
from rainfield.io.radar import polar
from rainfield.io.radar.cf import cf_source
from rainfield.io.radar.odim import odim_source, rain_layers
from rainfield.io.radar.source import Source
from rainfield.io.settings import Settings


def expanded(given: Any) -> list[Any]:
    """A list of inputs, with each folder or pattern such as *.nc replaced by its files."""
    items: list[Any] = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str | os.PathLike):
            items += _files(Path(item).expanduser())
        else:
            items.append(item)
    return items


def _files(path: Path) -> list[Path]:
    if not path.exists():
        return sorted(map(Path, glob(str(path)))) or [path]  # noqa: PTH207
    if not path.is_dir() or is_zarr(path):
        return [path]
    inside = sorted(p for p in path.iterdir() if not p.name.startswith("."))
    files = [p for p in inside if (p.is_file() or is_zarr(p)) and conventions.is_dataset(p)]
    if not files:
        raise RainfieldError(f"The folder {path} holds no NetCDF or HDF5 files. Name the files.")
    return files


def open_radar(item: Any, settings: Settings, files: ExitStack) -> tuple[Source, xr.Dataset | None]:
    """The source, and the dataset too if it is a storm with gauges. `files` closes what is open."""
    name = str(item) if isinstance(item, Path) else "the radar"
    with conventions.reading(name):
        if isinstance(item, Path):
            if not conventions.is_dataset(item):
                raise RainfieldError(
                    f"{item} is not NetCDF, Zarr or ODIM HDF5. Unpack it if it is compressed, and "
                    "give a gauge table with --gauges."
                )
            hdf5 = conventions.signature(item).startswith(conventions.HDF5)
            layers = rain_layers(item, settings.variable) if hdf5 else []
            if layers and not layers[0].polar:
                _refuse_polar_options(name, settings)
                return odim_source(item, layers, settings), None
            if layers:
                sweep, source = polar.open_odim_sweep(item, layers, settings)
                files.enter_context(sweep)
                return source, None
            item = _open_tree(item, files)
        if isinstance(item, xr.DataTree):
            if any(polar.is_sweep(node.to_dataset()) for node in item.children.values()):
                return polar.volume_source(item, name, settings), None
            item = item.to_dataset()
        dataset = _as_dataset(item)
        if polar.is_sweep(dataset):
            return polar.sweep_source(dataset, name, settings), None
        _refuse_polar_options(name, settings)
        return cf_source(dataset, name, settings), dataset if "gauge" in dataset else None


def _refuse_polar_options(name: str, settings: Settings) -> None:
    if settings.cell_size is not None or settings.elevation_angle is not None:
        raise RainfieldError(
            f"--cell-size and --elevation-angle are for polar sweeps, and {name} is a grid. "
            "--coarsen gives it larger cells."
        )


def _open_tree(path: Path, files: ExitStack) -> xr.DataTree:
    tree = files.enter_context(conventions.open_groups(path))
    if "sweep_start_ray_index" not in tree.variables:
        return tree
    require("xradar", "Polar sweeps")
    return files.enter_context(xr.open_datatree(path, engine="cfradial1"))


def _as_dataset(item: Any) -> xr.Dataset:
    if isinstance(item, Storm):
        return item.dataset
    if isinstance(item, xr.DataArray):
        item = item.to_dataset(name=item.name or "radar").assign_attrs(item.attrs)
    if not isinstance(item, xr.Dataset):
        raise RainfieldError(
            f"Cannot read radar from a {type(item).__name__}. Give files, an xarray object, "
            "a NumPy array with time, y and x, or pysteps's (array, metadata)."
        )
    return conventions.decoded(item)
