"""Catchments in GeoJSON, and how much of each grid cell they cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
from shapely.geometry import shape

from rainfield.errors import RainfieldError, some
from rainfield.io.radar.grid import Grid, in_degrees

_NAME_KEYS = ("name", "catchment", "basin", "id")
# An edge that is straight in degrees is curved on the grid, so it is cut into short pieces.
PIECES = 200
_MOST_OUTSIDE = 1e-3


def polygons(geojson: Any, grid: Grid, where: str) -> dict[str, shapely.Geometry]:
    """Each feature's outline in the grid's metres, by name."""
    features = features_of(geojson, where)
    names = pd.Index([_name(feature, number) for number, feature in enumerate(features, 1)])
    if names.has_duplicates:
        raise RainfieldError(
            f"In {where}, more than one catchment is called "
            f"{some(names[names.duplicated()].unique())}. Give each its own property 'name', or "
            "join the parts in one MultiPolygon."
        )
    found = {}
    for name, feature in zip(names, features, strict=True):
        what = f"{name!r} in {where}"
        found[name] = _on_grid(_outline(feature, what), geojson, grid, what)
    return found


def features_of(geojson: Any, where: str) -> list[Mapping[str, Any]]:
    """Those of a collection; a single feature or geometry is its own."""
    features = geojson.get("features", [geojson]) if isinstance(geojson, Mapping) else None
    if not features or not all(isinstance(feature, Mapping) for feature in features):
        raise RainfieldError(f"{where} has no features. Export a layer that has some.")
    return features


def geometry_of(feature: Mapping[str, Any], what: str) -> shapely.Geometry:
    """A feature's shape, made valid, in its own coordinates."""
    try:
        geometry = shape(feature.get("geometry", feature))
        if not np.isfinite(shapely.get_coordinates(geometry)).all():
            raise ValueError("a coordinate is not a finite number")
        return shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    except (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError) as e:
        raise RainfieldError(f"{what} has no valid geometry ({e}). Export it again.") from e


def source_crs(geojson: Mapping[str, Any], bounds: Any, grid: Grid, what: str) -> pyproj.CRS | None:
    """The coordinate system of shapes with these bounds; None if they are in the grid's metres."""
    crs = _stated_crs(geojson, what)
    if not grid.on_earth:
        if in_degrees(bounds) or crs is not None:
            raise RainfieldError(
                f"The storm names no projection, so {what} cannot be placed on it. Make the storm "
                "with `rainfield prepare --crs`, or give a NetCDF mask or polygons in the storm's "
                "metres."
            )
        return None
    if crs is None and not in_degrees(bounds):
        raise RainfieldError(
            f"{what} is not in longitude and latitude: it reaches {bounds[2]:.8g}, "
            f"{bounds[3]:.8g}. Export it with its projection, which for a shapefile is the .prj "
            "file, or in EPSG:4326."
        )
    return crs or pyproj.CRS("EPSG:4326")


def extent_of(grid: Grid) -> shapely.Geometry:
    """The rectangle that the cells cover."""
    half_y, half_x = _half_cell(grid)
    low = grid.x.min() - half_x, grid.y.min() - half_y
    return shapely.box(*low, grid.x.max() + half_x, grid.y.max() + half_y)


def coverage(outline: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The cells that an outline covers, counted row by row, and the area covered of each."""
    west, south, east, north = outline.bounds
    half_y, half_x = _half_cell(grid)
    rows = np.flatnonzero((grid.y + half_y > south) & (grid.y - half_y < north))
    columns = np.flatnonzero((grid.x + half_x > west) & (grid.x - half_x < east))
    row, column = (index.ravel() for index in np.meshgrid(rows, columns, indexing="ij"))
    cells = cell_boxes(grid, row, column)
    shapely.prepare(outline)
    whole = 4 * half_x * half_y
    area = np.where(shapely.contains(outline, cells), whole, 0.0)
    cut = shapely.intersects(outline, cells) & (area == 0)
    area[cut] = shapely.area(shapely.intersection(outline, cells[cut]))
    # A sliver from rounding must not bring a neighbour's missing values in.
    covered = area > 1e-6 * area.max()
    return (row * grid.x.size + column)[covered], area[covered]


def cell_boxes(grid: Grid, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The rectangles of these cells."""
    half_y, half_x = _half_cell(grid)
    x = grid.x[column]
    y = grid.y[row]
    return shapely.box(x - half_x, y - half_y, x + half_x, y + half_y)


def _half_cell(grid: Grid) -> tuple[float, float]:
    return np.ptp(grid.y) / (grid.y.size - 1) / 2, np.ptp(grid.x) / (grid.x.size - 1) / 2


def _name(feature: Mapping[str, Any], number: int) -> str:
    properties = feature.get("properties")
    given = properties.items() if isinstance(properties, Mapping) else ()
    lowered = {str(key).lower(): value for key, value in given}
    named = [value for key, value in lowered.items() if key.endswith("name")]
    found = [*map(lowered.get, _NAME_KEYS[:1]), *named, *map(lowered.get, _NAME_KEYS[1:])]
    return str(next(name for name in (*found, feature.get("id"), number) if name not in (None, "")))


def _stated_crs(geojson: Mapping[str, Any], where: str) -> pyproj.CRS | None:
    """The member `crs` of the older GeoJSON that GIS programs write for projected layers."""
    if not geojson.get("crs"):
        return None
    try:
        return pyproj.CRS(geojson["crs"]["properties"]["name"])
    except (pyproj.exceptions.CRSError, LookupError, TypeError) as error:
        raise RainfieldError(
            f"Cannot understand the crs of {where}. Export it in longitude and latitude."
        ) from error


def _outline(feature: Mapping[str, Any], what: str) -> shapely.Geometry:
    outline = geometry_of(feature, what)
    if not outline.area > 0:
        raise RainfieldError(
            f"{what} is a {outline.geom_type} without area. Give catchments as polygons, and "
            "points with --points."
        )
    return shapely.union_all([part for part in shapely.get_parts(outline) if part.area > 0])


def _on_grid(
    outline: shapely.Geometry, geojson: Mapping[str, Any], grid: Grid, what: str
) -> shapely.Geometry:
    if (crs := source_crs(geojson, outline.bounds, grid, what)) is not None:
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        outline = shapely.transform(
            shapely.segmentize(outline, outline.length / PIECES),
            lambda points: np.column_stack(grid.locate(*to_degrees.transform(*points.T))),
        )
    inside = 0.0
    if np.isfinite(shapely.get_coordinates(outline)).all():
        outline = shapely.make_valid(outline)
        inside = outline.intersection(extent_of(grid)).area / outline.area
    if inside < 1 - _MOST_OUTSIDE:
        raise RainfieldError(
            f"{100 * (1 - inside):.3g} % of {what} lies outside the grid, which has "
            f"{grid.extent()}. Check that longitude comes before latitude, clip the catchment, or "
            "make the storm with a larger --box."
        )
    return outline
