"""GeoTIFF and GRIB, read by GDAL through rasterio."""

import html
import mmap
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from rainfield.errors import RainfieldError, some, unknown
from rainfield.io import formats
from rainfield.io.codes import scaled
from rainfield.io.conventions import credit_of
from rainfield.io.files import require
from rainfield.io.radar.cf import law_of
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.projection import in_metres
from rainfield.io.radar.source import Convert, Source
from rainfield.io.radar.stamps import plain_keys, required_stamp, stamp_of, without_time
from rainfield.io.settings import Settings
from rainfield.io.units import metres_in, parse_units

_MRMS_DISCIPLINE = "209"


@dataclass(frozen=True)
class _Band:
    """One layer of a raster, and what its numbers mean."""

    number: int
    variable: str
    time: np.datetime64
    period: pd.Timedelta | None
    units: str | None
    gain: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    undetect: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


def raster_source(path: Path, name: str, kind: formats.Format, settings: Settings) -> Source:
    """The bands of one variable, each a scan."""
    require("rasterio", "GeoTIFF and GRIB files")
    with _opened(path, kind) as raster:
        grid = _grid(raster, name, settings)
        tags = raster.tags()
        if kind is formats.GRIB:
            bands = [_message(raster, number) for number in raster.indexes]
            tags = {"source": "NOAA MRMS"} if _is_mrms(raster.tags(1)) else {}
        else:
            tags |= _items(path)
            bands = [_band(raster, number, tags, name) for number in raster.indexes]
    bands = _of_one_variable(bands, name, settings.variable)

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        cells = [
            part.indices(axis.size)[:2] for part, axis in zip(window, (grid.y, grid.x), strict=True)
        ]
        with _opened(path, kind) as raster:
            return np.array([convert(_values(raster, bands[scan], cells)) for scan in scans])

    first = bands[0]
    return Source(
        name,
        first.variable,
        replace(grid, notes=grid.notes + first.notes),
        np.array([band.time for band in bands], "M8[ns]"),
        read,
        first.units,
        first.period,
        first.period is not None,
        law_of(tags),
        credit_of(tags),
        fill=first.nodata,
    )


@contextmanager
def _opened(path: Path, kind: formats.Format) -> Iterator[Any]:
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        driver = "GRIB" if kind is formats.GRIB else "GTiff"
        with rasterio.open(path.resolve(), driver=driver) as raster:
            yield raster


def _values(raster: Any, band: _Band, cells: list[tuple[int, int]]) -> np.ndarray:
    raw = raster.read(band.number, window=tuple(cells))
    values = scaled(raw, band.gain, band.offset, band.nodata, band.undetect)
    if any(flag.name == "per_dataset" for flag in raster.mask_flag_enums[band.number - 1]):
        values[raster.read_masks(band.number, window=tuple(cells)) == 0] = np.nan
    return values


def _grid(raster: Any, name: str, settings: Settings) -> Grid:
    place = raster.transform
    if place.is_identity:
        raise RainfieldError(
            f"{name} is a plain TIFF and not a GeoTIFF, or is cut short: it does not say where its "
            f"cells are. Georeference it with gdal_translate. {formats.OWN_READER}"
        )
    if any(colour.name == "red" for colour in raster.colorinterp):
        raise RainfieldError(f"{name} is a picture in colours. Give a raster of the rain's values.")
    if place.b or place.d or min(raster.shape) < 2:
        raise RainfieldError(f"{name} is rotated, or one cell wide. Regrid it with gdalwarp.")
    y = place.f + place.e * (np.arange(raster.height) + 0.5)
    x = place.c + place.a * (np.arange(raster.width) + 0.5)
    crs = settings.crs or (pyproj.CRS(raster.crs.to_wkt()) if raster.crs else None)
    if settings.grid_units == "degrees" or (crs and crs.is_geographic and not crs.is_derived):
        return Grid(y, x, "degrees")
    if crs is None or not crs.is_projected:
        raise RainfieldError(
            f"{name} names no projection that rainfield can use. Set --crs, as EPSG:4326 for "
            "longitude and latitude, or regrid it with gdalwarp."
        )
    crs, unit = in_metres(crs)
    unit = metres_in(settings.grid_units or "") or unit
    return Grid(y * unit, x * unit, crs=crs, unit=unit)


def _items(path: Path) -> dict[str, str]:
    """FMI's items, whose units GDAL drops, and which come escaped once more in a copied file."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        begin = data.find(b"<GDALMetadata>")
        text = data[begin : data.find(b"</GDALMetadata>", begin)] if begin >= 0 else b""
    xml = html.unescape(html.unescape(text.decode(errors="replace")))
    found: dict[str, str] = {}
    for key, unit, value in re.findall(
        r'name="([^"]*)"(?: format="[^"]*")?(?: unit="([^"]*)")?>([^<]*)</', xml
    ):
        found |= {key: value} | ({f"{key} unit": unit} if unit else {})
    return found


def _band(raster: Any, number: int, tags: dict[str, str], name: str) -> _Band:
    index = number - 1
    label = raster.descriptions[number - 1] or ""
    own = {"time": label} | raster.tags(number)
    stamp = stamp_of(own) or required_stamp(tags, name)
    texts = plain_keys(tags | own)

    def stated(*keys: str) -> tuple[float, ...]:
        return tuple(float(texts[key]) for key in keys if key in texts)

    period = None if stamp.start is None else pd.Timedelta(stamp.time - stamp.start)
    if "accumulationtime" in texts and "accumulationtimeunit" in texts:
        period = pd.Timedelta(*stated("accumulationtime"), texts["accumulationtimeunit"]) or None
    units = (raster.units[index], *map(texts.get, ("units", "unit", "quantityunit")))
    packed = (raster.scales[index], raster.offsets[index]) != (1, 0)
    nodata = raster.nodatavals[index]
    return _Band(
        number,
        without_time(label) or texts.get("quantity", "band"),
        stamp.time,
        period,
        next(filter(None, units), None),
        raster.scales[index] if packed else (*stated("gain", "scalefactor", "scale"), 1.0)[0],
        raster.offsets[index] if packed else (*stated("offset", "addoffset"), 0.0)[0],
        tuple({*stated("nodata"), *([] if nodata is None else [nodata])}),
        stated("undetect"),
        stamp.notes,
    )


def _is_mrms(tags: dict[str, str]) -> bool:
    return tags.get("GRIB_DISCIPLINE", "").startswith(_MRMS_DISCIPLINE)


def _message(raster: Any, number: int) -> _Band:
    """MRMS has its codes and the lengths of its sums in its tables, and not in its files."""
    tags = raster.tags(number)
    nodata = raster.nodatavals[number - 1]
    element = tags["GRIB_ELEMENT"]
    units = tags.get("GRIB_UNIT", "").strip("[]")
    length = re.search(r"QPE_?(\d+)([HM])", element) or re.match(
        r"(\d+) (h|m)", tags.get("GRIB_COMMENT", "")
    )
    band = _Band(
        number,
        element,
        np.datetime64(int(tags["GRIB_VALID_TIME"].split()[0]), "s"),
        length and pd.Timedelta(int(length[1]), {"h": "h", "m": "min"}[length[2].lower()]),
        "dBZ" if units == "dB" else units,
        nodata=() if nodata is None else (nodata,),
    )
    if not _is_mrms(tags):
        return band
    if band.units == "dBZ":
        return replace(band, nodata=(-999.0, *band.nodata), undetect=(-99.0,))
    return replace(band, nodata=(-1.0, -3.0, *band.nodata))


def _of_one_variable(bands: list[_Band], name: str, chosen: str | None) -> list[_Band]:
    """Those of the chosen name or number, or of the only variable that has units of rain."""
    variables = list(dict.fromkeys(band.variable for band in bands))
    if chosen is not None:
        bands = [band for band in bands if chosen in (band.variable, str(band.number))]
        if not bands:
            raise unknown("--variable", chosen, variables)
    bands = [band for band in bands if parse_units(str(band.units))] or bands
    if len({band.variable for band in bands}) > 1:
        raise RainfieldError(
            f"{name} holds {some(variables, 12)}. Choose the rain with --variable."
        )
    if len({band.time for band in bands}) < len(bands):
        raise RainfieldError(
            f"The {len(bands)} bands of {name} do not each have their own time. Put it into each "
            "band's description, as 2021-06-20T12:00, or choose one band with --variable 1."
        )
    return bands
