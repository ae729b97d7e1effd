"""Rainfield's own files, NetCDF or Zarr: storms, fits, merged fields and nowcasts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.data.unread import UnreadStorm, reporting_damage
from rainfield.errors import RainfieldError
from rainfield.io.writing import outputs
from rainfield.io.writing.atomic import PathLike, is_zarr, names_zarr, replacing
from rainfield.io.writing.geotiff import write_geotiff
from rainfield.io.writing.series import has_series, series_table
from rainfield.io.writing.tables import write_csv

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "rainfield_format"
KIND_ATTRIBUTE = "rainfield_kind"
IN_PIECES = "fit in pieces"
_CHUNK_SIDE = 256
_CHUNK_VALUES = 250_000


def stamp(kind: str) -> dict[str, Any]:
    """The attributes that say what a file holds, and in which version of the format."""
    return {KIND_ATTRIBUTE: kind, VERSION_ATTRIBUTE: FORMAT_VERSION}


def save(result: Storm | xr.DataTree | xr.Dataset, path: PathLike) -> None:
    """Write a storm, a fit, a merged field or a nowcast. The file is written whole or not at all.

    Parameters
    ----------
    result : Storm, xarray.DataTree or xarray.Dataset
        What to write.
    path : path
        Its suffix chooses the format: .nc or .zarr for anything. A merged field or a nowcast may
        also go into a GeoTIFF (.tif), or its series over catchments and at points into a table
        (.csv). With .tif, any series go beside it into NAME.series.csv.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.save(rf.load_example(), "storm.nc")
    """
    if not isinstance(result, xr.Dataset):
        check_whole(path, "a storm" if isinstance(result, Storm) else "a fit")
    elif (kind := result_format(path, has_series(result))) == outputs.CSV:
        write_csv(series_table(result), path, quoted=True)
        return
    elif kind == outputs.GEOTIFF:
        with replacing(path) as scratch:
            write_geotiff(result, scratch)
            if has_series(result):
                save(result, outputs.series_beside(path))
        return
    if isinstance(result, Storm):
        result = result.dataset.assign_attrs(stamp("storm"))
    tree = xr.DataTree(result) if isinstance(result, xr.Dataset) else result.copy()
    tree.attrs.setdefault(VERSION_ATTRIBUTE, FORMAT_VERSION)
    with replacing(path) as scratch:
        write_tree(tree, scratch)


def write_tree(tree: xr.DataTree, path: Path, *, append: bool = False, pack: bool = True) -> None:
    """In the format that the name says, with checksums, and compressed if it is to `pack`."""
    zarr = names_zarr(path)
    groups = {n.path: n.to_dataset(inherit=False) for n in tree.subtree}
    encoding = {name: _encoding(group, zarr, pack) for name, group in groups.items()}
    with writing():
        if zarr:
            tree.to_zarr(path, mode="a" if append else "w-", encoding=encoding)
        else:
            tree.to_netcdf(path, "a" if append else "w", engine="netcdf4", encoding=encoding)


@contextmanager
def writing() -> Iterator[None]:
    """Around the libraries' writes, so that a failure is an OSError."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3)")  # text, consolidated metadata
        try:
            yield
        except RuntimeError as error:  # the NetCDF library's word for a full disk
            raise OSError(str(error)) from error


def zarr_codecs() -> list[Any]:
    """Compression, and a checksum."""
    require("zarr", "Zarr stores")
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return [ZstdCodec(level=1), Crc32cCodec()]


def require(package: str, purpose: str) -> None:
    """Say how to install an optional package that is not there."""
    if find_spec(package) is None:
        raise RainfieldError(f"{purpose} need {package}. Install it with `pip install {package}`.")


def check_whole(path: PathLike, thing: str) -> None:
    """Refuse a name for a storm or a fit that promises a format which cannot hold one."""
    if outputs.format_for(path, thing, *outputs.WHOLE) == outputs.ZARR:
        require("zarr", "Zarr stores")


def result_format(path: PathLike, series: bool) -> str:
    """That of a merged field or a nowcast, with or without `series`, if it can be written."""
    kind = outputs.format_for(path, "rain", *outputs.WHOLE, outputs.GEOTIFF, outputs.CSV)
    if kind == outputs.CSV and not series:
        raise RainfieldError(
            f"{path} would be a table, which holds series and not a grid. Add --points or "
            "--catchment, or end the name in .nc or .tif."
        )
    if kind == outputs.ZARR:
        require("zarr", "Zarr stores")
    if kind == outputs.GEOTIFF:
        require("rasterio", "GeoTIFF files")
    return kind


def open_storm(path: PathLike, *, until: Any = None, last: int | None = None) -> Storm:
    """Read a storm file, or the storm that a stored fit was made from.

    Parameters
    ----------
    path : path
        A NetCDF file or a Zarr store. `prepare` reads other formats.
    until, last : optional
        Which scans to read, as for `Storm.select`.

    Returns
    -------
    Storm
        With rates in mm/h.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.save(rf.load_example(), "storm.nc")
    >>> rf.open_storm("storm.nc", last=4).shape
    (4, 48, 37)
    """
    with unread_storm(path, until, last) as storm:
        return storm.read()


@contextmanager
def unread_storm(
    path: PathLike, until: Any = None, last: int | None = None
) -> Iterator[UnreadStorm]:
    """The same, with its radar left in the file."""
    with _opened(path) as tree:
        node = tree if _kind(tree, path) == "storm" else _whole_fit(tree, path)["storm"]
        yield _unread(node, path, until, last)


def read_fit(path: PathLike) -> xr.DataTree:
    """A stored fit, in memory."""
    tree = read_tree(path)
    if tree.attrs.get(KIND_ATTRIBUTE) not in ("fit", IN_PIECES):
        raise RainfieldError(
            f"{path} is not a fit. Make one with `rainfield fit STORM --model NAME -o FIT`."
        )
    return _whole_fit(tree, path)


@contextmanager
def storm_or_fit(
    path: PathLike, until: Any = None, last: int | None = None
) -> Iterator[UnreadStorm | xr.DataTree]:
    """Some scans of a storm, or a fit. A storm's radar, or a pieced fit's, stays in the file."""
    with _opened(path) as tree:
        kind = _kind(tree, path)
        if kind == "storm":
            yield _unread(tree, path, until, last)
        else:
            yield _whole_fit(tree if kind == IN_PIECES else _loaded(tree, path), path)


def read_tree(path: PathLike) -> xr.DataTree:
    """All of a file in memory, so that damage shows now and the file is free to be replaced."""
    with _opened(path) as tree:
        return _loaded(tree, path)


def _opened(path: PathLike) -> xr.DataTree:
    zarr = is_zarr(Path(path))
    if zarr:
        require("zarr", "Zarr stores")
    elif not Path(path).is_file():
        raise RainfieldError(f"There is no file {path}. Check the name and the folder.")
    with reporting_damage(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr (V3|format 3)|consolidated metadata)")
        tree = xr.open_datatree(path, engine="zarr" if zarr else "netcdf4", decode_timedelta=False)
        check_version(tree.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION), path)
    return tree


def _loaded(tree: xr.DataTree, path: PathLike) -> xr.DataTree:
    with reporting_damage(path):
        return tree.load()


def _kind(tree: xr.DataTree, path: PathLike) -> str:
    kind = str(tree.attrs.get(KIND_ATTRIBUTE, "storm"))
    if kind not in ("storm", "fit", IN_PIECES):
        raise RainfieldError(f"{path} holds a {kind}. Give a storm or a fit.")
    return kind


def _unread(node: Any, path: PathLike, until: Any, last: int | None) -> UnreadStorm:
    with reporting_damage(path):
        try:
            return UnreadStorm(node.to_dataset(), str(path), until, last)
        except RainfieldError as error:
            raise RainfieldError(f"{path}: {error}") from error


def check_version(version: Any, path: PathLike) -> None:
    """Refuse a file from a later release."""
    if int(version) > FORMAT_VERSION:
        raise RainfieldError(
            f"{path} has format version {version}, newer than this rainfield reads "
            f"({FORMAT_VERSION}). Upgrade rainfield."
        )


def _whole_fit(tree: xr.DataTree, path: PathLike) -> xr.DataTree:
    pieced = tree.attrs[KIND_ATTRIBUTE] == IN_PIECES
    groups = ("storm",) if pieced else ("posterior", "storm", "kept")
    lacking = [group for group in groups if group not in tree.children]
    lacking += [name for name in ("model", "sampler", "settings") if name not in tree.attrs]
    if lacking:
        raise RainfieldError(f"{path} is a damaged fit: it lacks {', '.join(lacking)}. Fit again.")
    return tree


def _encoding(dataset: xr.Dataset, zarr: bool, pack: bool) -> dict[Any, dict[str, Any]]:
    """Checksums for all numbers, and compression except for large fields of noise.

    Maps are stored in chunks of a few scans, so that a part can be read without the rest.
    """
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind not in "iuf" or not variable.ndim or not variable.size:
            continue
        maps = variable.dims[-3:] == ("time", "y", "x")
        packed = pack and (variable.nbytes < 5e7 or (maps and variable.ndim == 3))
        encoding[name] = {"fletcher32": True, "zlib": packed, "complevel": 1}
        if zarr:
            encoding[name] = {"compressors": zarr_codecs()}
        if maps:
            rows, columns = (min(size, _CHUNK_SIDE) for size in variable.shape[-2:])
            scans = min(variable.shape[-3], _CHUNK_VALUES // (rows * columns))
            chunks = (*[1] * (variable.ndim - 3), scans, rows, columns)
            encoding[name]["chunks" if zarr else "chunksizes"] = chunks
        if name in dataset.dims:
            encoding[name]["_FillValue"] = None
    return encoding
