"""The format that an output's name asks for, and whether it suits what is to be written."""

import mimetypes
import re
from pathlib import Path

from rainfield.errors import RainfieldError
from rainfield.io.writing.atomic import PathLike

NETCDF = "NetCDF"
ZARR = "Zarr"
GEOTIFF = "GeoTIFF"
CSV = "CSV"
HTML = "HTML"
WHOLE = (NETCDF, ZARR)
"""The formats that hold anything, and so those of storms and fits."""
_SUFFIXES = {
    NETCDF: (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5", ".hdf"),
    ZARR: (".zarr",),
    GEOTIFF: (".tif", ".tiff", ".geotiff", ".gtiff"),
    CSV: (".csv",),
    HTML: (".html", ".htm"),
}
_OTHERS = re.compile(
    r"\.(asc|gri?b2?|shp|dbf|gpkg|km[lz]|xyz|vrt|img|(geo)?json|xls[xm]?|od[st]|docx?|pptx?|parquet"
    r"|feather|np[yz]|mat|rds|pkl|pickle|sqlite|db|md|gz|bz2|xz|7z|webp)"
)


def format_for(path: PathLike, thing: str, *suited: str) -> str:
    """The format that the suffix names. One that names none gets the first that is `suited`."""
    suffix = Path(path).suffix.lower()
    named = next((name for name, suffixes in _SUFFIXES.items() if suffix in suffixes), None)
    if named in suited:
        return str(named)
    # A new table of types has Python's own alone, and so is the same on every machine.
    known = mimetypes.MimeTypes().types_map[True].get(suffix, "application/octet-stream")
    plain_text = suffix == ".txt" and suited[0] == CSV
    if plain_text or not (named or _OTHERS.fullmatch(suffix) or "octet-stream" not in known):
        return suited[0]
    ends = " or ".join(", ".join(_SUFFIXES[name][0] for name in suited).rsplit(", ", 1))
    raise RainfieldError(
        f"Cannot write {path}: rainfield does not write {suffix} files of {thing}. End the name "
        f"in {ends}."
    )


def series_beside(path: PathLike) -> Path:
    """Where the series go if the grid goes into a GeoTIFF, which cannot hold them."""
    return Path(path).with_suffix(".series.csv")


def written_with(path: PathLike) -> list[Path]:
    """An output, and the file that may be written beside it."""
    is_geotiff = Path(path).suffix.lower() in _SUFFIXES[GEOTIFF]
    return [Path(path), series_beside(path)] if is_geotiff else [Path(path)]
