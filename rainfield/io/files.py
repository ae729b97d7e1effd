"""Rainfield's own NetCDF files: storms, fits, merged fields and nowcasts."""

import re
from pathlib import Path
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io.atomic import PathLike, replacing
from rainfield.io.series import has_series, series_table
from rainfield.io.tables import write_csv

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "rainfield_format"
KIND_ATTRIBUTE = "rainfield_kind"
_OTHER_FORMATS = re.compile(
    r"\.(tiff?|zarr|asc|gri?b2?|shp|gpkg|(geo)?json|xlsx?|ods|tsv|txt|parquet|np[yz]|png|jpe?g|pdf"
    r"|html?|gz|zip)"
)


def stamp(kind: str) -> dict[str, Any]:
    """The attributes that say what a file holds, and in which version of the format."""
    return {KIND_ATTRIBUTE: kind, VERSION_ATTRIBUTE: FORMAT_VERSION}


def save(result: Storm | xr.DataTree | xr.Dataset, path: PathLike) -> None:
    """Write a storm, a fit, a merged field or a nowcast to NetCDF, all of it or nothing.

    If the name ends in .csv, a result's series over catchments and at points are written as a
    table instead.
    """
    if isinstance(result, xr.Dataset) and is_table(path, has_series(result)):
        write_csv(series_table(result), path)
        return
    if isinstance(result, Storm):
        result = result.dataset.assign_attrs(stamp("storm"))
    tree = xr.DataTree(result) if isinstance(result, xr.Dataset) else result.copy()
    tree.attrs.setdefault(VERSION_ATTRIBUTE, FORMAT_VERSION)
    encoding = {node.path: _encoding(node.to_dataset(inherit=False)) for node in tree.subtree}
    with replacing(path) as scratch:
        try:
            tree.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # the NetCDF library's word for a full disk
            raise OSError(str(error)) from error


def is_table(path: PathLike, series: bool) -> bool:
    """Whether a result, with or without `series`, goes to `path` as CSV rather than as NetCDF.

    A name that promises any other format is refused.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".csv" and not series:
        raise RainfieldError(
            f"{path} would be a table, which holds series and not a grid. Add --points or "
            "--catchment, or end the name in .nc."
        )
    if _OTHER_FORMATS.fullmatch(suffix):
        raise RainfieldError(
            f"Cannot write {path}: rainfield does not write {suffix} files. End the name in .nc "
            "for NetCDF, or in .csv for the series of --points or --catchment."
        )
    return suffix == ".csv"


def open_storm(path: PathLike) -> Storm:
    """Read a storm file, or the storm that a fit was made from."""
    found = open_storm_or_fit(path)
    return found if isinstance(found, Storm) else Storm(found["storm"].to_dataset())


def open_fit(path: PathLike) -> xr.DataTree:
    """Read a fit into memory."""
    tree = read_tree(path)
    if tree.attrs.get(KIND_ATTRIBUTE) != "fit":
        raise RainfieldError(
            f"{path} is not a fit. Make one with `rainfield fit STORM --model NAME -o FIT`."
        )
    return _whole_fit(tree, path)


def open_storm_or_fit(path: PathLike) -> Storm | xr.DataTree:
    """Read whichever of the two the file holds."""
    tree = read_tree(path)
    kind = tree.attrs.get(KIND_ATTRIBUTE, "storm")
    if kind == "fit":
        return _whole_fit(tree, path)
    if kind != "storm":
        raise RainfieldError(f"{path} holds a {kind}. Give a storm or a fit.")
    try:
        return Storm(tree.to_dataset())
    except RainfieldError as error:
        raise RainfieldError(f"{path}: {error}") from error


def read_tree(path: PathLike) -> xr.DataTree:
    """All of a file in memory, so that damage shows now and the file is free to be replaced."""
    if not Path(path).is_file():
        raise RainfieldError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path, engine="netcdf4", decode_timedelta=False) as tree:
            check_version(tree.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION), path)
            return tree.load()
    except RainfieldError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError, OverflowError) as error:
        raise RainfieldError(
            f"Cannot read {path}: it is damaged, or not NetCDF ({error}). Copy or make it again; "
            "`rainfield prepare` reads other formats."
        ) from error


def check_version(version: Any, path: PathLike) -> None:
    """Refuse a file from a later release."""
    if int(version) > FORMAT_VERSION:
        raise RainfieldError(
            f"{path} has format version {version}, newer than this rainfield reads "
            f"({FORMAT_VERSION}). Upgrade rainfield."
        )


def _whole_fit(tree: xr.DataTree, path: PathLike) -> xr.DataTree:
    lacking = [group for group in ("posterior", "storm", "kept") if group not in tree.children]
    lacking += [name for name in ("model", "sampler", "settings") if name not in tree.attrs]
    if lacking:
        raise RainfieldError(f"{path} is a damaged fit: it lacks {', '.join(lacking)}. Fit again.")
    return tree


def _encoding(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Checksums for all numbers, and compression except for large fields of noise."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "iuf" and variable.ndim and variable.size:
            encoding[name] = {"fletcher32": True, "zlib": variable.nbytes < 5e7, "complevel": 1}
            if name in dataset.dims:
                encoding[name]["_FillValue"] = None
    return encoding
