"""The files and arrays that people have, to a Storm."""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io.codes import FILL
from rainfield.io.conventions import joined_credit
from rainfield.io.covariates import COVARIATES
from rainfield.io.gauges.alone import empty_scans
from rainfield.io.gauges.joining import Gauges, join
from rainfield.io.gauges.network import Network
from rainfield.io.gauges.opening import read_network
from rainfield.io.gauges.times import Period
from rainfield.io.geometry.earth import add_grid_mapping
from rainfield.io.listing import radar_files, table_files
from rainfield.io.pysteps import plain_dataset, pysteps_dataset
from rainfield.io.radar.opening import open_radar
from rainfield.io.radar.projection import proj_string
from rainfield.io.radar.scans import read_scans
from rainfield.io.radar.source import Scans
from rainfield.io.radar.summing import summed
from rainfield.io.remarks import span, warn
from rainfield.io.settings import Settings, settings_from
from rainfield.io.signs import warning_signs
from rainfield.io.summary import summary

_EAST = {"standard_name": "longitude", "units": "degrees_east"}
_NORTH = {"standard_name": "latitude", "units": "degrees_north"}
_ANY_TIME = np.datetime64("1900", "ns"), np.datetime64("2150", "ns")
_FOR_GAUGES = (
    "gauge_units",
    "gauge_interval",
    "gauge_label",
    "running_totals",
    "shift_gauges",
    "timezone",
    "date_order",
    "encoding",
    "columns",
)


def prepare(
    radar: Any = None,
    gauges: Any = None,
    stations: Any = None,
    *,
    time: ArrayLike | None = None,
    y: ArrayLike | None = None,
    x: ArrayLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> Storm:
    """Read radar and gauge data into a storm, and print what was understood.

    Parameters
    ----------
    radar : optional
        A file, a folder, a pattern or a list of those (CF NetCDF, Zarr, ODIM HDF5, RADOLAN, KNMI
        HDF5, GRIB, GeoTIFF, or a polar format that xradar opens); an xarray object, which may be an
        xradar sweep or volume; a Storm; a NumPy array; or pysteps's (array, metadata). Without it,
        `box` and `cell_size` make a grid for gauges alone.
    gauges : optional
        A CSV, .xlsx or NetCDF file, a folder, a .gz or .zip, a DataFrame, a Dataset, or a list of
        those.
    stations : optional
        A table of the gauges' positions.
    time, y, x : array, optional
        The coordinates of a NumPy array, in UTC and metres.
    quiet : bool
        Whether to print nothing.
    **options
        The flags of `rainfield prepare`, with underscores. For values: `variable`, `units`, `zr=(a,
        b)`, `dry_below`, `max_rate`, `missing`, `dry`. For the grid: `box=(west, south, east,
        north)`, `coarsen`, `crs`, `grid_units`, `cell_size`, `elevation_angle`. For the clock:
        `start`, `until`, `interval`, `radar_label`. For gauges: `gauge_units`, `gauge_interval`,
        `gauge_label`, `running_totals`, `shift_gauges`, `timezone`, `date_order`, `encoding`,
        `columns={role: name}`.

    Returns
    -------
    Storm
        With rates in mm/h, coordinates in metres and times in UTC.

    Raises
    ------
    RainfieldError
        If the input cannot be read without a guess.

    Warns
    -----
    DataWarning
        For signs of a misreading, such as a lag between radar and gauges.

    Examples
    --------
    >>> import numpy as np
    >>> import rainfield as rf
    >>> time, axis = ["2020-06-01T12:00", "2020-06-01T12:05"], [0, 1000, 2000]
    >>> depth = np.stack([np.eye(3), np.eye(3) / 2])
    >>> storm = rf.prepare(depth, time=time, y=axis, x=axis, units="mm", quiet=True)
    >>> float(storm.radar.max())  # 1 mm in five minutes
    12.0
    """
    settings = settings_from(options)
    notes: list[str] = []
    with ExitStack() as files:
        if radar is None and gauges is not None:
            opened = []
            scans = empty_scans(settings)
        else:
            opened = [open_radar(item, settings, files) for item in _radars(radar, time, y, x)]
            scans = read_scans([source for source, _ in opened], settings, notes)
        _check_interval(scans, settings)
        given = (
            [own for _, own in opened if own is not None] if gauges is None else table_files(gauges)
        )
        tables = [] if stations is None else table_files(stations)
        network = None
        if given:
            network = read_network(given, tables, gauge_period(scans, settings), settings, notes)
        elif idle := ["stations"] * len(tables) + [k for k in _FOR_GAUGES if options.get(k)]:
            flag = idle[0].replace("_", "-").replace("columns", "column")
            raise RainfieldError(f"--{flag} is about gauges, and there are none. Add --gauges.")
        elif words := sorted({*settings.dry.words, *settings.missing.words} - {FILL}):
            raise RainfieldError(
                f"{words[0]!r} is not a number, and only gauge tables have words for codes. Give "
                "--dry and --missing numbers such as -999,-99, or fill."
            )
    storm, scans, joined = storm_of(scans, network, settings, notes)
    if not quiet:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = summary(storm, scans, joined, notes)
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for sign in warning_signs(storm, settings.shift_gauges) if opened else ():
        warn(sign)
    return storm


def gauge_period(scans: Scans, settings: Settings) -> Period:
    """The scans' first and last times, on the gauges' clock."""
    shift = settings.shift_gauges.to_timedelta64()
    if not scans.times.size:
        start = settings.start or _ANY_TIME[0]
        until = settings.until or _ANY_TIME[1]
        return start - shift, until - shift
    return scans.times[0] - shift, scans.times[-1] - shift


def storm_of(
    scans: Scans, network: Network | None, settings: Settings, notes: list[str]
) -> tuple[Storm, Scans, Gauges | None]:
    """The storm, and its two parts once they are on one clock."""
    joined = None
    if network is not None:
        scans, joined = join(scans, network, settings, notes)
    elif settings.interval is not None and settings.interval != scans.interval:
        scans = summed(scans, settings.interval, 0, notes)
    return Storm(_dataset(scans, joined)), scans, joined


def from_pysteps(precip: ArrayLike, metadata: Mapping[str, Any], **options: Any) -> Storm:
    """Make a storm from pysteps's radar data, undoing any transform.

    Parameters
    ----------
    precip : numpy.ndarray
        The scans, (time, y, x), in the unit that `metadata` states.
    metadata : dict
        pysteps's metadata, with `timestamps`.
    **options
        Options of `prepare`.

    Returns
    -------
    Storm
        With rates in mm/h.

    Examples
    --------
    >>> import rainfield as rf
    >>> precip, metadata = rf.to_pysteps(rf.load_example())
    >>> rf.from_pysteps(precip, metadata, quiet=True).shape
    (31, 48, 37)
    """
    return prepare((precip, metadata), **options)


def _radars(radar: Any, time: Any, y: Any, x: Any) -> list[Any]:
    axes = [axis is not None for axis in (time, y, x)]
    if any(axes) or isinstance(radar, np.ndarray):
        if not all(axes):
            raise RainfieldError("A plain array needs time, y and x, with a value for each index.")
        return [plain_dataset(radar, time, y, x)]
    if isinstance(radar, tuple | list) and len(radar) > 1 and isinstance(radar[-1], dict):
        return [pysteps_dataset(radar[0], radar[-1])]
    if radar is None or not (items := radar_files(radar)):
        raise RainfieldError(
            "No radar was given. Give its files, or --gauges with --box for gauges alone."
        )
    return items


def _check_interval(scans: Scans, settings: Settings) -> None:
    if settings.interval and scans.interval and settings.interval < scans.interval:
        raise RainfieldError(
            f"--interval {span(settings.interval)} is shorter than the {span(scans.interval)} "
            "between scans. Give that or more."
        )


def _dataset(scans: Scans, gauges: Gauges | None) -> xr.Dataset:
    grid = scans.grid
    axes = {"y": ("y", grid.y, {"units": "m"}), "x": ("x", grid.x, {"units": "m"})}
    dataset = xr.Dataset(
        {"radar": (("time", "y", "x"), scans.rates)}, {"time": scans.times, **axes}
    )
    if scans.zr:
        dataset["radar"].attrs.update(zr_a=scans.zr[0], zr_b=scans.zr[1])
    for name, values in scans.covariates.items():
        dataset[name] = ("time", "y", "x")[-values.ndim :], values, {"units": COVARIATES[name]}
    if gauges is not None:
        own = gauges.dataset.drop_vars(list(scans.covariates), errors="ignore")
        dataset = dataset.merge(own, join="outer", compat="override")
    dataset.attrs = joined_credit([scans.credit, gauges.credit if gauges else {}])
    if scans.interval is not None:
        dataset.attrs["interval_seconds"] = scans.interval.total_seconds()
    if grid.crs is not None:
        _add_projection(dataset, grid.crs)
    elif grid.lonlat is not None:
        dataset.coords["longitude"] = ("y", "x"), grid.lonlat[0], _EAST
        dataset.coords["latitude"] = ("y", "x"), grid.lonlat[1], _NORTH
    return dataset


def _add_projection(dataset: xr.Dataset, crs: pyproj.CRS) -> None:
    dataset.attrs["proj_string"] = proj_string(crs)
    add_grid_mapping(dataset, crs)
    if "+proj=eqc" in dataset.attrs["proj_string"]:  # CF has no name for it, so say more
        x = dataset["x"].values
        y = dataset["y"].values
        to_map = pyproj.Proj(crs)
        lon = to_map(x, np.full_like(x, y[0]), inverse=True)[0]
        lat = to_map(np.full_like(y, x[0]), y, inverse=True)[1]
        dataset.coords.update({"longitude": ("x", lon, _EAST), "latitude": ("y", lat, _NORTH)})
