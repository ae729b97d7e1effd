"""Files of polygons, as GeoJSON: that itself, GeoPackages and shapefiles."""

import json
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from rainfield.errors import RainfieldError, some, unknown
from rainfield.io import formats
from rainfield.io.conventions import reading
from rainfield.io.files import require
from rainfield.io.unpacking import TABLE_BYTES, unzipped

_ROUTE = "Give a GeoPackage, a shapefile's .shp or GeoJSON; or for catchments, a NetCDF mask."


def file_and_layer(given: Path) -> tuple[Path, str | None]:
    """The parts of FILE:LAYER, unless all of it is a file's name."""
    file, _, layer = str(given).rpartition(":")
    return (Path(file), layer) if not given.exists() and Path(file).is_file() else (given, None)


def as_geojson(given: Any) -> Any:
    """The features of a file, or of an object such as a GeoDataFrame. Anything else is kept."""
    if hasattr(given, "__geo_interface__"):
        return _with_crs(given.__geo_interface__, getattr(given, "crs", None))
    return read_outlines(Path(given)) if isinstance(given, str | os.PathLike) else given


def read_outlines(given: Path) -> Any:
    """The features in a file, with its projection as the member `crs`."""
    path, layer = file_and_layer(given)
    kind = formats.format_of(path)
    name = str(path)
    with reading(name), ExitStack() as files:
        if kind is formats.ZIP:
            inside = files.enter_context(unzipped(path, TABLE_BYTES)).values()
            found = {p.stem: p for p in inside if p.suffix.lower() in (".shp", ".gpkg")}
            chosen = _one_of(list(found), layer, name)
            path = found[chosen]
            layer = None
            kind = formats.format_of(path)
        if kind in (formats.GEOPACKAGE, formats.SHAPEFILE):
            return _from_gis(path, name, layer, kind)
        if kind not in (formats.JSON, formats.TEXT):
            raise RainfieldError(f"{name} is {kind.name}, and not a file of polygons. {_ROUTE}")
        data = path.read_bytes()
    try:
        return json.loads(data)
    except ValueError as error:
        raise RainfieldError(
            f"{name} cannot be read as GeoJSON in UTF-8 ({error}). {_ROUTE}"
        ) from error


def _with_crs(features: Any, crs: Any) -> Any:
    """GeoJSON that states its projection, if that is known."""
    return {**features, "crs": {"properties": {"name": crs}}} if crs else features


def _one_of(layers: list[str], chosen: str | None, name: str) -> str:
    if chosen is not None and chosen not in layers:
        raise unknown(f"layer of {name}", chosen, layers)
    if not layers:
        raise RainfieldError(f"{name} has no layer of polygons. {_ROUTE}")
    if chosen is None and len(layers) > 1:
        raise RainfieldError(
            f"{name} has the layers {some(layers, 12)}. Choose one, as {name}:{layers[0]}."
        )
    return chosen or layers[0]


def _from_gis(path: Path, name: str, layer: str | None, kind: formats.Format) -> Any:
    require("pyogrio", "GeoPackages and shapefiles")
    import pyogrio

    parts = {p.suffix.lower() for p in path.parent.iterdir() if p.stem == path.stem}
    if kind is formats.SHAPEFILE and (lacking := sorted({".shp", ".shx", ".dbf"} - parts)):
        raise RainfieldError(
            f"The shapefile {name} lacks its {some(lacking)}. Copy all of its files together."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about heights and measures, which are dropped
        layers = {
            str(key): str(shape) for key, shape in pyogrio.list_layers(path.resolve()) if shape
        }
        areas = [key for key, shape in layers.items() if "Polygon" in shape]
        layer = _one_of(list(layers) if layer or not areas else areas, layer, name)
        about, _, shapes, columns = pyogrio.raw.read(path.resolve(), layer=layer, force_2d=True)
    features = [
        {
            "geometry": None if outline is None else shapely.geometry.mapping(outline),
            "properties": {
                field: None if pd.isna(column[row]) else column[row]
                for field, column in zip(about["fields"], columns, strict=True)
            },
        }
        for row, outline in enumerate(shapely.from_wkb(shapes))
    ]
    undefined = "undefined" in str(about["crs"]).lower()
    return _with_crs({"features": features}, None if undefined else about["crs"])
