"""Folders and patterns, as the files that they stand for."""

import os
from collections.abc import Callable
from glob import glob
from pathlib import Path
from typing import Any

from rainfield.errors import RainfieldError
from rainfield.io import formats
from rainfield.io.conventions import is_dataset
from rainfield.io.unpacking import STREAMS
from rainfield.io.writing.atomic import is_zarr

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".rdb", ".xlsx")
_RADAR = (formats.TIFF, formats.GRIB, formats.RADOLAN, formats.POLAR, formats.BINARY, *STREAMS)


def radar_files(given: Any) -> list[Any]:
    """A list of inputs, with each folder or pattern such as *.nc replaced by its radar files."""
    return _expanded(given, _is_radar, "radar files")


def table_files(given: Any) -> list[Any]:
    """The same for gauges and stations."""
    return _expanded(given, _is_table, "tables or NetCDF files")


def is_note(path: Path) -> bool:
    """Whether a file that comes with tables is, by its name, only about them."""
    return path.name.lower().startswith(("readme", "licen", "metadaten_"))


def _expanded(given: Any, suits: Callable[[Path], bool], things: str) -> list[Any]:
    items: list[Any] = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str | os.PathLike):
            items += _files(Path(item).expanduser(), suits, things)
        else:
            items.append(item)
    return items


def _files(path: Path, suits: Callable[[Path], bool], things: str) -> list[Path]:
    """Beside NetCDF or HDF5, a folder's other files are taken for previews and notes."""
    if not path.exists():
        return sorted(map(Path, glob(str(path)))) or [path]  # noqa: PTH207
    if not path.is_dir() or is_zarr(path):
        return [path]
    inside = sorted(p for p in path.iterdir() if not p.name.startswith((".", "~$")))
    inside = [p for p in inside if p.is_file() or is_zarr(p)]
    files = list(filter(is_dataset, inside)) or list(filter(suits, inside))
    if not files:
        raise RainfieldError(f"The folder {path} holds no {things}. Name the files.")
    return files


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in (*TABLE_SUFFIXES, ".gz", ".bz2", ".zip") and not is_note(path)


def _is_radar(path: Path) -> bool:
    sidecar = path.suffix.lower() in (".ovr", ".msk", ".idx")
    packed_table = Path(path.stem).suffix.lower() in (".csv", ".tsv", ".txt")
    return formats.format_of(path) in _RADAR and not sidecar and not packed_table
