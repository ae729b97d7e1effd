"""Telling a file's format from its first bytes, whatever it is called."""

import re
from dataclasses import dataclass
from pathlib import Path

from rainfield.errors import RainfieldError
from rainfield.io.conventions import signature

OWN_READER = (
    "If pysteps, wradlib or xradar opens it, pass their result to rainfield.prepare or to "
    "rainfield.from_pysteps in Python."
)
_UNPACK = "Unpack it, and give the files inside."
_AS_CSV = "Save it as CSV or .xlsx."
_PICTURE = (
    "Its colours or bytes need the provider's scale. pysteps imports several such products: pass "
    "its result to rainfield.from_pysteps."
)
_HEAD = 1024


@dataclass(frozen=True)
class Format:
    """A kind of file."""

    name: str
    start: bytes
    """A pattern for its first bytes."""
    route: str = ""
    """How to bring it in, if no reader takes it."""


DATASET = Format("NetCDF, HDF5 or Zarr", rb"\x89HDF|CDF[\x01\x02\x05]")
TIFF = Format("a TIFF raster", rb"II[*+]\x00|MM\x00[*+]")
GRIB = Format("GRIB", rb"(?:.{0,90}\n)?GRIB...[\x01\x02]")
RADOLAN = Format("a RADOLAN composite", rb"[A-Z%][A-Z0-9]\d{15}BY")
POLAR = Format(
    "a polar radar volume",
    rb"AR2V|ARCHIVE2|\s*<volume|\x1b\x00|(?:\x00...|..\x00\x00|\x00.)?UF[\x00-\x1f]",
)
GZIP = Format("a gzip archive", rb"\x1f\x8b", _UNPACK)
BZIP2 = Format("a bzip2 archive", rb"BZh\d1AY", _UNPACK)
ZIP = Format("a zip archive or a workbook", rb"PK(?:\x03\x04|\x05\x06)", _UNPACK)
TAR = Format("a tar archive", rb".{257}ustar", _UNPACK)
GEOPACKAGE = Format("a GeoPackage or SQLite database", rb"SQLite format 3", _AS_CSV)
SHAPEFILE = Format("a shapefile", rb"\x00\x00\x27\x0a", _AS_CSV)
JSON = Format(
    "JSON",
    rb'(?:\xef\xbb\xbf)?\s*(?:\{\s*"|\[\s*[\[{])',
    "Convert it to CSV, or pass pandas.read_json's table to rainfield in Python.",
)
TEXT = Format("text", b"")
BINARY = Format("binary data of an unknown kind", b"")
_KNOWN = (
    *(DATASET, TIFF, GRIB, RADOLAN, POLAR, GZIP, BZIP2, ZIP, TAR, GEOPACKAGE, SHAPEFILE, JSON),
    Format("an xz, 7z, RAR or Zstandard archive", rb"\xfd7zXZ|7z\xbc|Rar!|\x28\xb5\x2f", _UNPACK),
    Format(
        "BUFR",
        rb"(?:.{0,90}\n)?BUFR...[\x00-\x04]",
        "Ask for the product as ODIM HDF5, or decode it with ecCodes and pass the arrays to "
        "rainfield.prepare.",
    ),
    Format(
        "NEXRAD Level III",
        rb"(?:.{0,20}\n)?(?:SDUS|NXUS)\d\d ",
        "Give the Level II volume, or open it with Py-ART or MetPy and pass the arrays to "
        "rainfield.prepare.",
    ),
    Format(
        "Met Office Nimrod",
        rb"\x00\x00\x02\x00\x07[\xc0-\xff]\x00",
        "Convert it to NetCDF with Iris (scitools-iris).",
    ),
    Format("MDV", rb"\x00\x00\x03\xf8\x00\x00\x37\x3e", "Convert it to CfRadial with Py-ART."),
    Format("HDF4", rb"\x0e\x03\x13\x01", "Convert it to NetCDF with gdal_translate."),
    Format(
        "an ESRI ASCII grid",
        rb"(?i:ncols)\s+\d+\s+(?i:nrows)",
        "Convert it to GeoTIFF with gdal_translate.",
    ),
    Format("a PGM image", rb"P[25]\s+[#\d]", _PICTURE),
    Format("a GIF image", rb"GIF8[79]a", _PICTURE),
    Format("a PNG image", rb"\x89PNG", _PICTURE),
    Format("a JPEG image", rb"\xff\xd8\xff", _PICTURE),
    Format("a NumPy array", rb"\x93NUMPY", "Pass it to rainfield.prepare with time, y and x."),
    Format("an old or locked workbook", rb"\xd0\xcf\x11\xe0", "Save it as .xlsx or CSV."),
    Format("Parquet", rb"PAR1[\x00-\x1f]", "Pass pandas.read_parquet's table, or save it as CSV."),
    Format("a Campbell binary table", rb'"TOB[123]"', "Convert it to TOA5 with CardConvert."),
    Format("a PDF document", rb"%PDF", "Ask its provider for the data themselves."),
    Format(
        "XML, KML or a web page",
        rb"(?:\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|kml)",
        "Export it as CSV, or outlines as GeoJSON. A web page may be a failed download.",
    ),
)


def format_of(path: Path) -> Format:
    """The format of a file or of a Zarr store."""
    start = signature(path, _HEAD)
    if path.is_dir():
        return DATASET
    known = next((kind for kind in _KNOWN if re.match(kind.start, start, re.DOTALL)), None)
    # UTF-16 and UTF-32 text has zeros, but no other control characters to speak of.
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", start))
    filled = len(start) - start.count(0)
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return known or (BINARY if controls > filled / 50 and not wide else TEXT)


def unusable(name: object, kind: Format, wanted: str, route: str) -> RainfieldError:
    """The error for a file that is not what is `wanted`. Its format may know a better `route`."""
    return RainfieldError(
        f"{name} is {kind.name}, which rainfield does not read as {wanted}. {kind.route or route}"
    )
