"""What the CF conventions say of any variable: its times and its credit."""

import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError
from rainfield.io.files import VERSION_ATTRIBUTE, check_version, require
from rainfield.io.units import parse_units
from rainfield.io.writing.atomic import is_zarr

HDF5 = b"\x89HDF"
_CLASSIC = (b"CDF\x01", b"CDF\x02")
_FAULTS = (
    *(OSError, RuntimeError, ValueError, LookupError, ArithmeticError, AttributeError, TypeError),
    *(EOFError, SyntaxError, struct.error, zlib.error, zipfile.BadZipFile),
)
_CREDITS = ("title", "institution", "source", "doi", "reference", "references", "attribution")


def signature(path: Path, size: int = 8) -> bytes:
    """The first bytes of a file, which tell its format. A Zarr store has none."""
    if not path.exists():
        raise RainfieldError(f"There is no file {path}. Check the name and the folder.")
    if is_zarr(path):
        return b""
    with reading(path), path.open("rb") as file:
        return file.read(size)


def is_dataset(path: Path) -> bool:
    """Whether this is NetCDF, HDF5 or Zarr."""
    return signature(path).startswith((HDF5, *_CLASSIC, b"CDF\x05")) or is_zarr(path)


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn what libraries raise on a broken file into an error that names the file."""
    try:
        yield
    except RainfieldError:
        raise
    except _FAULTS as error:
        raise RainfieldError(
            f"Cannot read {name} ({error}). Check that it is whole and readable, or copy it again."
        ) from error


def open_groups(path: Path) -> xr.DataTree:
    """A NetCDF file or Zarr store, with its values still on disk."""
    engine = "zarr" if is_zarr(path) else "netcdf4"
    if engine == "zarr":
        require("zarr", "Zarr stores")
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several fill values, unconsolidated metadata
        if signature(path).startswith(_CLASSIC):
            _check_length(path)
        tree = xr.open_datatree(path, engine=engine, decode_timedelta=False, cache=False)
        check_version(tree.attrs.get(VERSION_ATTRIBUTE, 0), path)
    return tree


def _check_length(path: Path) -> None:
    """The NetCDF library reads zeros, and so dry weather, past the end of a classic file."""
    from scipy.io import netcdf_file

    try:
        netcdf_file(path, mmap=True).close()
    except (ValueError, TypeError, IndexError) as error:
        raise OSError("it is cut short") from error


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset in memory as if it had been opened from a file: unpacked, and in UTC."""
    zoned = {k: utc(index) for k, index in dataset.indexes.items() if getattr(index, "tz", None)}
    return xr.decode_cf(dataset.assign_coords(zoned), decode_timedelta=False)


def clocks_of(dataset: xr.Dataset, rain: xr.DataArray) -> list[xr.DataArray]:
    """The variables that may hold the times of the rain."""
    return [
        dataset[key]
        for key, v in dataset.variables.items()
        if v.ndim <= 1
        and (set(v.dims) <= set(rain.dims) or v.size == 1)
        and (v.dtype.kind == "M" or (v.dtype.kind in "OU" and str(key).lower() == "time"))
    ]


def time_of(dataset: xr.Dataset, rain: xr.DataArray, name: str) -> xr.DataArray:
    """The likeliest of them."""
    if not (clocks := clocks_of(dataset, rain)):
        raise RainfieldError(
            f"{name} has no times. Give it a coordinate 'time' with units such as 'seconds since "
            "1970-01-01'."
        )

    def rank(clock: xr.DataArray) -> tuple[int, bool, bool, bool]:
        key = str(clock.name).lower()
        other = "start" in key or "ref" in key
        return clock.size, not other, "valid" in key, clock.attrs.get("standard_name") == "time"

    return max(clocks, key=rank)


def intervals_of(
    dataset: xr.Dataset, clock: xr.DataArray, rain: xr.DataArray
) -> tuple[np.ndarray, pd.Timedelta | None, bool]:
    """The times in UTC, the period that each value covers, and whether the times are its ends."""
    given = clock.values.ravel()
    times = utc([str(t) for t in given] if clock.dtype.kind == "O" else given)
    bounds = clock.attrs.get("bounds", clock.encoding.get("bounds"))
    starts = None
    if bounds in dataset.variables and dataset[bounds].dtype.kind == "M":
        edges = dataset[bounds].transpose(*clock.dims, ...).values.reshape(-1, 2)
        starts = utc(edges.min(1))
        times = utc(edges.max(1))
    elif "start_time" in dataset.variables and dataset["start_time"].dtype.kind == "M":
        starts = utc(dataset["start_time"].values.ravel())
    if starts is not None and starts.size == times.size > 0 and (starts < times).all():
        periods = pd.TimedeltaIndex(times - starts).round("s")
        if periods.max() > 1.1 * periods.min():
            units = parse_units(str(rain.attrs.get("units")))
            if units and units.kind != "depth":
                return times, None, True
            raise RainfieldError(
                f"The values of {rain.name!r} cover from {periods.min()} to {periods.max()}. Give "
                "rain over equal intervals, not running totals."
            )
        return times, periods.median(), True
    for key, unit in (("accum_time_h", "h"), ("accutime", "min")):
        if float(rain.attrs.get(key) or 0) > 0:
            return times, pd.Timedelta(float(rain.attrs[key]), unit).round("s"), False
    return times, None, False


def credit_of(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Who made the data, and under what licence."""
    given = {str(k).lower(): str(v).strip() for k, v in attrs.items()}
    return joined_credit(
        [{"source": given.get(key, "")} for key in _CREDITS]
        + [{"license": given.get(key, "")} for key in ("license", "licence", "copyright")]
    )


def joined_credit(credits: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Several credits as one, each said once."""
    parts: dict[str, dict[str, None]] = {}
    for credit in credits:
        for key, text in credit.items():
            if text not in ("", "None"):
                parts.setdefault(key, {}).update(dict.fromkeys(text.split("; ")))
    return {key: "; ".join(texts) for key, texts in parts.items()}
