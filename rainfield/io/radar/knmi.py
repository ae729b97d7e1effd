"""KNMI's own HDF5 images, which neither wradlib nor xradar reads."""

import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyproj

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.codes import scaled
from rainfield.io.radar.grid import Grid, Window
from rainfield.io.radar.odim import attributes
from rainfield.io.radar.projection import in_metres
from rainfield.io.radar.source import Convert, Source
from rainfield.io.settings import Settings
from rainfield.io.units import parse_units

_FORMULA = re.compile(r"GEO=([-+.\dE]+)\*PV(?:\+?([-+][.\dE]+|[.\dE]+))?")


def is_knmi(path: Path) -> bool:
    """Whether an HDF5 file has the groups of a KNMI image."""
    with h5py.File(path) as file:
        return {"overview", "geographic", "image1"} <= set(file)


def knmi_source(path: Path, name: str, settings: Settings) -> Source:
    """The image of rain or of reflectivity."""
    with h5py.File(path) as file:
        image, quantity, units = _chosen(file, name, settings.variable)
        calibration = attributes(file[image]["calibration"])
        about = attributes(file["overview"])
        grid = _grid(file["geographic"], file[image]["image_data"].shape, settings)
    formula = _FORMULA.fullmatch(str(calibration["calibration_formulas"]).upper().replace(" ", ""))
    if formula is None:
        raise RainfieldError(
            f"The calibration of {name}, {calibration['calibration_formulas']}, is not a straight "
            "line. Apply it yourself, and pass the array to rainfield.prepare."
        )
    missing, outside = (calibration[f"calibration_{k}"] for k in ("missing_data", "out_of_image"))
    nodata = tuple({float(missing), float(outside)})
    # Where 'missing' is the lowest byte, it is also what no echo gets.
    undetect = (0.0,) if missing == 0 else ()

    def read(scans: np.ndarray, window: Window, convert: Convert) -> np.ndarray:
        with h5py.File(path) as file:
            raw = file[image]["image_data"][window]
        return convert(
            scaled(raw, float(formula[1]), float(formula[2] or 0), nodata, undetect)[None]
        )

    start, end = (
        pd.Timestamp(about[f"product_datetime_{k}"].replace(";", " ")) for k in ("start", "end")
    )
    period = (end - start).round("min") or None
    return Source(
        name,
        quantity,
        grid,
        utc([end]),
        read,
        units,
        period,
        period is not None,
        credit={"source": f"KNMI {about.get('product_group_name', '')}".strip()},
        fill=nodata,
    )


def _chosen(file: h5py.File, name: str, chosen: str | None) -> tuple[str, str, str]:
    """An image's group, and the quantity and the units in its NAME_[UNITS]."""
    images = {}
    for key in (key for key in file if re.fullmatch(r"image\d+", key)):
        quantity, _, units = str(attributes(file[key]).get("image_geo_parameter", key)).partition(
            "["
        )
        images[key] = key, quantity.strip("_ "), units.strip("] ").lower()
    if chosen is not None:
        if chosen.removesuffix("/image_data") not in images:
            raise unknown("--variable", chosen, images)
        return images[chosen.removesuffix("/image_data")]
    rain = [image for image in images.values() if parse_units(image[2])] or list(images.values())
    if len(rain) > 1:
        raise RainfieldError(
            f"{name} holds {some(key for key, *_ in rain)}, as a forecast does. Choose the "
            "measured rain with --variable."
        )
    return rain[0]


def _grid(geographic: h5py.Group, shape: tuple[int, int], settings: Settings) -> Grid:
    """The offsets count cells from the projection's origin to the image's outer corner."""
    attrs = attributes(geographic)
    projection = attributes(geographic["map_projection"])
    crs = in_metres(settings.crs or pyproj.CRS(projection["projection_proj4_params"]))[0]
    unit = 1e3 if str(attrs.get("geo_dim_pixel", "KM")).upper().startswith("KM") else 1.0
    y, x = (
        (np.arange(size) + attrs[f"geo_{line}_offset"] + 0.5)
        * attrs[f"geo_pixel_size_{axis}"]
        * unit
        for size, line, axis in zip(shape, ("row", "column"), "yx", strict=True)
    )
    return Grid(y, x, crs=crs, unit=unit)
