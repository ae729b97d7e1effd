"""Map projections, always in metres."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj

EARTH_RADIUS = 6_371_008.8
DEGREE = np.pi / 180 * EARTH_RADIUS
"""Metres in a degree of latitude."""


def proj_string(crs: pyproj.CRS) -> str:
    """The PROJ spelling of a projection."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that WKT says more, which is kept too
        return crs.to_proj4().replace(" +type=crs", "").replace(" +no_defs", "")


def in_metres(crs: pyproj.CRS) -> tuple[pyproj.CRS, float]:
    """The same projection in metres, and the metres in one of its own units."""
    unit = crs.axis_info[0].unit_conversion_factor
    # Some radar services get kilometres by giving the size of the Earth in kilometres.
    shrunk = crs.ellipsoid is not None and crs.ellipsoid.semi_major_metre < 1e4
    if crs.is_geographic or (unit == 1 and not shrunk):
        return crs, 1.0
    terms = {k: v for k, _, v in (term.partition("=") for term in proj_string(crs).split())}
    terms.pop("+to_meter", None)
    terms["+units"] = "m"
    if shrunk:
        lengths = {"+a", "+b", "+R", "+x_0", "+y_0"} & set(terms)
        terms |= {key: f"{float(terms[key]) * 1e3:.12g}" for key in lengths}
    text = " ".join(f"{key}={value}" if value else key for key, value in terms.items())
    return pyproj.CRS(text), unit * (1e3 if shrunk else 1)


def from_grid_mapping(attrs: Mapping[Any, Any], unit: float) -> pyproj.CRS:
    """The projection of a CF grid mapping, whose false origin is in the axes' `unit`."""
    terms = {str(key): value for key, value in attrs.items()}
    for key in {"false_easting", "false_northing"} & set(terms):
        terms[key] = float(terms[key]) * unit
    if not {"crs_wkt", "spatial_ref"} & set(terms):
        # Naming the meridian spares pyproj a slow search for it.
        terms.setdefault("prime_meridian_name", "Greenwich")
    return pyproj.CRS.from_cf(terms)


def projected(crs: pyproj.CRS, lon: Any, lat: Any) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of places in degrees on WGS 84; infinite where the projection has none."""
    transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    x, y = transformer.transform(np.ravel(lon).tolist(), np.ravel(lat).tolist())
    return np.reshape(x, np.shape(lon)), np.reshape(y, np.shape(lat))


def plate_carree(lon: float, lat: float) -> pyproj.CRS:
    """The projection that keeps a longitude-latitude grid regular, true to scale at one place."""
    centre = f"+lon_0={wrapped(lon):.6f} +lat_0={lat:.6f} +lat_ts={lat:.6f}"
    return pyproj.CRS(f"+proj=eqc {centre} +R={EARTH_RADIUS}")


def centred_on(lon: float, lat: float) -> pyproj.CRS:
    """The projection that keeps distances and bearings from one place."""
    return pyproj.CRS(f"+proj=aeqd +lon_0={lon:.6f} +lat_0={lat:.6f} +datum=WGS84")


def wrapped(degrees: Any) -> Any:
    """Longitudes, or their differences, from -180 to 180."""
    return (degrees + 180) % 360 - 180


def beside(lon: np.ndarray, centre: float) -> np.ndarray:
    """Longitudes within half a turn of `centre`, so that they do not jump at the date line."""
    return centre + wrapped(lon - centre)
