"""Choosing the reader for each thing that is given as radar."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.io import conventions, formats
from rainfield.io.files import require
from rainfield.io.radar import volumes
from rainfield.io.radar.cf import cf_source
from rainfield.io.radar.knmi import is_knmi, knmi_source
from rainfield.io.radar.odim import odim_source, rain_layers
from rainfield.io.radar.radolan import radolan_source
from rainfield.io.radar.rasters import raster_source
from rainfield.io.radar.source import Source
from rainfield.io.settings import Settings
from rainfield.io.unpacking import RADAR_BYTES, STREAMS, decompressed

type Opened = tuple[Source, xr.Dataset | None]

_AS_GAUGES = "Give each gauge table with --gauges, or a pattern for several in quotes."
_POLAR_VARIABLES = {"sweep_start_ray_index", "radialAzim"}


def open_radar(item: Any, settings: Settings, files: ExitStack) -> Opened:
    """The source, and the dataset too if it is a storm with gauges. `files` closes what is open."""
    name = str(item) if isinstance(item, Path) else "the radar"
    with conventions.reading(name):
        if isinstance(item, Path):
            source, storm = _from_path(item, settings, files)
        else:
            source, storm = _from_object(item, name, settings)
    if not source.beam and (settings.cell_size, settings.elevation_angle) != (None, None):
        raise RainfieldError(
            f"--cell-size and --elevation-angle are for polar sweeps, and {name} is a grid. "
            "--coarsen gives it larger cells."
        )
    return source, storm


def _from_path(path: Path, settings: Settings, files: ExitStack) -> Opened:
    """A volume or a packed scan is let go until it is read, since there may be thousands."""
    kind = formats.format_of(path)
    with ExitStack() as own:
        source, storm = _from_file(path, kind, settings, own)
        lone = source.times.size == 1 and not source.covariates and source.grid.lonlat is None
        if not lone or storm is not None or kind is formats.DATASET:
            files.enter_context(own.pop_all())
            return source, storm

    def read(*how: Any) -> np.ndarray:
        with ExitStack() as again:
            return _from_file(path, kind, settings, again)[0].read(*how)

    return replace(source, read=read) if source.beam or kind in STREAMS else source, None


def _from_file(path: Path, kind: formats.Format, settings: Settings, files: ExitStack) -> Opened:
    name = str(path)
    if kind in STREAMS:
        path = files.enter_context(decompressed(path, RADAR_BYTES))
        kind = formats.format_of(path)
    if kind is formats.DATASET:
        return _from_dataset_file(path, name, settings, files)
    if kind is formats.RADOLAN:
        return radolan_source(path, name, settings), None
    if kind in (formats.TIFF, formats.GRIB):
        return raster_source(path, name, kind, settings), None
    if kind is formats.POLAR:
        require("xradar", "Polar sweeps")
    if (volume := volumes.open_volume(path, name, files)) is not None:
        return volumes.volume_source(volume, name, settings), None
    if kind is formats.POLAR:
        raise RainfieldError(
            f"{name} is from a radar's own software, but is damaged or holds no raw volume. Give "
            f"the raw volume. {formats.OWN_READER}"
        )
    if not conventions.signature(path):
        raise RainfieldError(f"{name} is empty. Copy it again, or leave it out.")
    route = _AS_GAUGES if kind is formats.TEXT else formats.OWN_READER
    raise formats.unusable(name, kind, "radar", route)


def _from_dataset_file(path: Path, name: str, settings: Settings, files: ExitStack) -> Opened:
    if conventions.signature(path).startswith(conventions.HDF5):
        if layers := rain_layers(path, name, settings.variable):
            return odim_source(path, name, layers, settings), None
        if is_knmi(path):
            return knmi_source(path, name, settings), None
    tree = files.enter_context(conventions.open_groups(path))
    if _POLAR_VARIABLES & set(tree.variables) or "scan0" in tree.children:
        require("xradar", "Polar sweeps")
        volume = volumes.open_volume(path, name, files)
        if volume is None and "sweep_start_ray_index" in tree.variables:  # it names no convention
            volume = files.enter_context(xr.open_datatree(path, engine="cfradial1"))
        tree = tree if volume is None else volume
    return _from_object(tree, name, settings)


def _from_object(item: Any, name: str, settings: Settings) -> Opened:
    if isinstance(item, xr.DataTree):
        if any(volumes.is_sweep(node.to_dataset()) for node in item.children.values()):
            return volumes.volume_source(item, name, settings), None
        item, settings = _group(item, name, settings)
    dataset = _as_dataset(item)
    if volumes.is_sweep(dataset):
        return volumes.sweep_source(dataset, name, settings), None
    return cf_source(dataset, name, settings), dataset if "gauge" in dataset else None


def _group(tree: xr.DataTree, name: str, settings: Settings) -> tuple[xr.Dataset, Settings]:
    """The root if it has fields, or else the group that --variable names or that alone has some."""
    fields = {
        f"{node.path}/{key}".strip("/"): node
        for node in tree.subtree
        for key, variable in node.data_vars.items()
        if variable.ndim >= 2
    }
    chosen = str(settings.variable).strip("/")
    if chosen not in fields and (not fields or any(node.is_root for node in fields.values())):
        return tree.to_dataset(), settings
    nodes = {
        node.path: node for path, node in fields.items() if chosen == path or chosen not in fields
    }
    placed = [node for node in nodes.values() if node.is_root or node.to_dataset().coords]
    if not placed:
        raise RainfieldError(
            f"{name} is HDF5 in a layout other than CF, ODIM and KNMI's: it holds {some(fields)}, "
            f"without coordinates. {formats.OWN_READER}"
        )
    if len(placed) > 1:
        raise RainfieldError(f"{name} holds {some(fields, 12)}. Choose the rain with --variable.")
    dataset = placed[0].to_dataset()
    variable = settings.variable and chosen.rpartition("/")[2]
    return dataset.assign_attrs(tree.attrs | dataset.attrs), replace(settings, variable=variable)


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
