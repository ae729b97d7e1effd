"""The grid of a CF variable, checked against its 2-D longitudes and latitudes."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pyproj
import xarray as xr

from rainfield.data.layout import evenly_spaced
from rainfield.errors import RainfieldError
from rainfield.io.radar.grid import Grid
from rainfield.io.radar.projection import DEGREE, from_grid_mapping, in_metres, projected, wrapped
from rainfield.io.remarks import unit_name
from rainfield.io.settings import Settings
from rainfield.io.units import metres_in

_LON = {"lon", "lons", "long", "longitude", "longitudes", "degrees_east"}
_LAT = {"lat", "lats", "latitude", "latitudes", "degrees_north"}
_NAMES = {
    "x": {"x", "xc", "nx", "easting", "rlon", "projection_x_coordinate", "grid_longitude", *_LON},
    "y": {"y", "yc", "ny", "northing", "rlat", "projection_y_coordinate", "grid_latitude", *_LAT},
}
_NO_UNITS = ("", "1", "-", "none", "unknown", "n/a", "index", "pixel", "pixels", "count")
_PROJECTION_ATTRIBUTES = ("proj_string", "proj4", "proj4string", "projdef", "projection", "crs")
_FINEST_CELL = 25.0

type LonLat = tuple[xr.Variable, xr.Variable]


def horizontal_dims(dataset: xr.Dataset, dims: list[str], name: str) -> tuple[str, str]:
    """Which of these dimensions are y and x."""
    found = {
        axis: [
            d
            for d in dims
            if any(_words(v) & names for v in _along(dataset, d)) or d.lower() in names
        ]
        for axis, names in _NAMES.items()
    }
    if len(found["y"]) == len(found["x"]) == 1 and found["y"] != found["x"]:
        return found["y"][0], found["x"][0]
    long = [dim for dim in dims if dataset.sizes[dim] > 1]
    if len(long) == 2 and _lonlat(dataset, long[0], long[1]):
        return long[0], long[1]
    raise RainfieldError(
        f"Cannot tell the axes of {name} among its dimensions {', '.join(dims)}. Call them x and "
        "y, or lon and lat, or choose another field with --variable."
    )


def grid_of(
    dataset: xr.Dataset, rain: xr.DataArray, dims: tuple[str, str], name: str, settings: Settings
) -> Grid:
    """The grid of `rain`, whose `dims` are its y and its x."""
    if min(dataset.sizes[dim] for dim in dims) < 2:
        raise RainfieldError(f"{name} needs two cells or more along each axis.")
    lonlat = _lonlat(dataset, *dims)
    axes = [next(iter(_along(dataset, dim)), None) for dim in dims]
    if axes[0] is None or axes[1] is None:
        if lonlat is None:
            raise RainfieldError(
                f"{name} does not say where its cells are. Give {dims[1]} and {dims[0]} "
                "coordinates, or add 2-D longitudes and latitudes."
            )
        return _mesh(lonlat)
    y, x = (_centres(dataset, axis) for axis in (axes[0], axes[1]))
    stated = settings.grid_units or str(axes[1].attrs.get("units", "")).strip().lower()
    unit = metres_in(stated)
    crs = settings.crs or _projection(dataset, rain, str(axes[1].name), unit or 1.0, name)
    angular = unit is None and bool(
        stated.startswith("deg") or _words(axes[1]) & _LON or (crs and crs.is_geographic)
    )
    if angular:
        return _geographic(y, x, crs, lonlat, name)
    crs, own_unit = in_metres(crs) if crs and not crs.is_geographic else (None, 1.0)
    notes = []
    if unit is None and stated not in _NO_UNITS and lonlat is None:
        raise RainfieldError(
            f"The axes of {name} are in {stated!r}, which is no known unit of length. Set "
            "--grid-units to m, km, ft or degrees."
        )
    if unit and abs(unit / own_unit - 1) < 1e-5:
        unit = own_unit  # the projection knows which foot is meant
    if unit is None:
        unit = own_unit if own_unit != 1 else _likely_unit(x, lonlat)
        if unit is None and lonlat is not None:
            return _mesh(lonlat)
        if unit is None:
            raise RainfieldError(
                f"The axes of {name} have no known units, and steps of {abs(x[1] - x[0]):g}. Set "
                "--grid-units to m, km or degrees."
            )
        notes.append(f"The axes state no units, and were taken to be in {unit_name(unit)}.")
    if not (evenly_spaced(y) and evenly_spaced(x)):
        if lonlat is None:
            raise RainfieldError(f"The cells of {name} are not evenly spaced. Regrid it first.")
        return _mesh(lonlat)
    grid = Grid(y * unit, x * unit, crs=crs, unit=unit, notes=tuple(notes))
    return grid if lonlat is None else _reconciled(grid, lonlat)


def _centres(dataset: xr.Dataset, axis: xr.DataArray) -> np.ndarray:
    """A coordinate may mark a corner of its cell. Its bounds then say where the middle is."""
    values = axis.values.astype(float)
    bounds = axis.attrs.get("bounds", axis.encoding.get("bounds"))
    if bounds not in dataset.variables or dataset[bounds].size != 2 * values.size:
        return values
    middles = dataset[bounds].transpose(*axis.dims, ...).values.astype(float).mean(1)
    steps = np.abs(middles - values) / np.abs(np.gradient(values))
    return middles if 0.01 < steps.max() < 0.75 else values


def _words(variable: xr.DataArray) -> set[str]:
    labels = (variable.attrs.get(key, "") for key in ("standard_name", "axis", "units"))
    return {str(word).lower() for word in (variable.name, *labels)}


def _along(dataset: xr.Dataset, dim: str) -> list[xr.DataArray]:
    """The coordinates of a dimension, its own first."""
    found = [dataset[k] for k, v in dataset.variables.items() if v.dims == (dim,)]
    found = [v for v in found if v.dtype.kind in "iuf"]
    named = [v for v in found if v.name != dim and _words(v) & (_NAMES["x"] | _NAMES["y"])]
    return [v for v in found if v.name == dim] + named


def _lonlat(dataset: xr.Dataset, y: str, x: str) -> LonLat | None:
    fields = [dataset[key] for key, v in dataset.variables.items() if set(v.dims) == {y, x}]
    lon, lat = (
        next((v.variable.transpose(y, x) for v in fields if _words(v) & names), None)
        for names in (_LON, _LAT)
    )
    if lon is None or lat is None or not np.isfinite(_samples((lon, lat))).all():
        return None
    return lon, lat


def _marks(size: int) -> list[int]:
    return [0, size // 2, size - 1]


def _samples(lonlat: LonLat) -> np.ndarray:
    """The longitudes and latitudes at the corners, the middles of the sides and the centre."""
    rows, columns = map(_marks, lonlat[0].shape)
    return np.array([part[rows, columns].values for part in lonlat], float)


def _mesh(lonlat: LonLat) -> Grid:
    # The axes serve only to tell one mesh from another.
    y, x = lonlat[1][:, 0].values, lonlat[0][0].values
    return Grid(y.astype(float), x.astype(float), "mesh", lonlat=lonlat)


def _geographic(
    lat: np.ndarray, lon: np.ndarray, crs: pyproj.CRS | None, lonlat: LonLat | None, name: str
) -> Grid:
    if crs is not None and crs.is_geographic and crs.is_derived:  # a rotated pole
        to_earth = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True)
        lons, lats = to_earth.transform(*np.meshgrid(lon, lat))
        return _mesh((xr.Variable(("y", "x"), lons), xr.Variable(("y", "x"), lats)))
    if lonlat is not None and not np.allclose(
        _samples(lonlat)[1, :, 0], lat[_marks(lat.size)], atol=1e-3
    ):
        doubt = "The 2-D latitudes contradict the latitude axis, and were trusted instead of it."
        return replace(_mesh(lonlat), doubts=(doubt,))
    if np.abs(lat).max() > 90:
        raise RainfieldError(
            f"The latitudes of {name} reach {np.abs(lat).max():g}. Check whether latitude and "
            "longitude are swapped, or set --grid-units."
        )
    lon = np.unwrap(lon, period=360)
    # Single precision, or rounding to a few decimals, makes a fine regular axis a little uneven.
    y, x = (np.linspace(axis[0], axis[-1], axis.size) for axis in (lat, lon))
    if all(np.abs(a - b).max() < 0.1 * abs(b[1] - b[0]) for a, b in ((lat, y), (lon, x))):
        return Grid(y, x, "degrees")
    lons, lats = (xr.Variable(("y", "x"), part) for part in np.meshgrid(lon, lat))
    return _mesh((lons, lats))


def _projection(
    dataset: xr.Dataset, rain: xr.DataArray, x: str, unit: float, name: str
) -> pyproj.CRS | None:
    named = str(rain.attrs.get("grid_mapping", rain.encoding.get("grid_mapping", "")))
    # The expanded form, "wgs: lat lon osgb: x y", gives each mapping its coordinates.
    listed = re.findall(r"([^\s:]+) *:((?: *[^\s:]+(?=\s|$)(?! *:))*)", named)
    ours = [mapping for mapping, axes in listed if x in axes.split()]
    named = next(iter(ours), named.split(":")[0].strip())
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    mappings = {key: v.attrs for key, v in dataset.variables.items() if marks & set(v.attrs)}
    texts = [
        attrs[key]
        for attrs in (rain.attrs, dataset.attrs)
        for key in _PROJECTION_ATTRIBUTES
        if "+proj" in str(attrs.get(key)) or str(attrs.get(key)).upper().startswith("EPSG:")
    ]
    try:
        if named in mappings:
            return from_grid_mapping(mappings[named], unit)
        if texts:
            return pyproj.CRS(texts[0])
        return from_grid_mapping(mappings.popitem()[1], unit) if len(mappings) == 1 else None
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise RainfieldError(
            f"Cannot understand the projection of {name} ({error}). Set it with --crs."
        ) from error


def _likely_unit(x: np.ndarray, lonlat: LonLat | None) -> float | None:
    """Metres or kilometres, if the size of the grid leaves no doubt."""
    if lonlat is None:
        return 1.0 if abs(x[1] - x[0]) >= _FINEST_CELL else None
    if x[0] in (0, 1) and (np.diff(x) == 1).all():  # the columns are merely numbered
        return None
    lon, lat = _samples(lonlat)[:, 1]
    east = wrapped(lon[-1] - lon[0]) * np.cos(np.radians(lat[1]))
    ratio = np.hypot(east, lat[-1] - lat[0]) * DEGREE / np.ptp(x)
    return next((unit for unit in (1.0, 1e3) if 0.5 < ratio / unit < 1.3), None)


def _reconciled(grid: Grid, lonlat: LonLat) -> Grid:
    """The grid with any axis reversed that runs against the 2-D coordinates."""
    lon, lat = _samples(lonlat)
    if grid.crs is None:
        east = wrapped(lon[1, -1] - lon[1, 0])
        north = lat[-1, 1] - lat[0, 1]
        turn = east * north - wrapped(lon[-1, 1] - lon[0, 1]) * (lat[1, -1] - lat[1, 0])
        dy, dx = grid.y[-1] - grid.y[0], grid.x[-1] - grid.x[0]
        grid = replace(grid, lonlat=lonlat)
        if turn * dy * dx > 0 and not (north * dy < 0 and east * dx < 0):
            return grid
        return _reversed(grid, -1 if north * dy < 0 else 1, -1 if east * dx < 0 else 1)
    rows, columns = _marks(grid.y.size), _marks(grid.x.size)
    cell = max(abs(grid.y[1] - grid.y[0]), abs(grid.x[1] - grid.x[0]))

    def apart(x: np.ndarray, y: np.ndarray, along_y: int = 1, along_x: int = 1) -> float:
        return np.hypot(x - grid.x[::along_x][columns], y - grid.y[::along_y][rows, None]).max()

    places = projected(grid.crs, lon, lat)
    directions = min(product((1, -1), repeat=2), key=lambda ways: apart(*places, *ways))
    left = apart(*places, *directions)
    if left < cell:
        return _reversed(grid, *directions)
    if apart(*projected(grid.crs, lat, lon)) < cell:
        doubt = "The radar's 2-D latitudes and longitudes are swapped. Its projection was used."
        return replace(grid, doubts=(doubt,))
    doubt = f"The radar's 2-D coordinates contradict its projection by up to {left / 1e3:.3g} km."
    if left < 0.1 * np.hypot(np.ptp(grid.x), np.ptp(grid.y)):
        grid = replace(grid, doubts=(f"{doubt} The projection places the gauges.",))
        return _reversed(grid, *directions)
    doubt += " They were trusted and the projection dropped; check --crs."
    return _reconciled(replace(grid, crs=None, doubts=(doubt,)), lonlat)


def _reversed(grid: Grid, along_y: int, along_x: int) -> Grid:
    doubts = tuple(
        f"The radar's 2-D coordinates contradict its {axis} axis, which runs the other way. They "
        f"were trusted, and {axis} reversed."
        for axis, direction in (("y", along_y), ("x", along_x))
        if direction < 0
    )
    return replace(grid, y=grid.y[::along_y], x=grid.x[::along_x], doubts=grid.doubts + doubts)
