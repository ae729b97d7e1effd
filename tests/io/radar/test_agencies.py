"""RADOLAN, KNMI, GRIB and GeoTIFF; and the formats that are only named."""

import bz2
import gzip

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest

from rainfield.errors import RainfieldError
from tests.agency_files import rate, write_knmi, write_radolan, write_raster
from tests.raw_files import UTM, X, Y, doubts, radar, read

NOON = pd.Timestamp("2021-06-20 12:00")
IN_UTM = (1000, 0, X[0] - 500, 0, -1000, Y[-1] + 500)
NO_DATA, CLUTTER, FILLED_IN = 0x2000 + 2500, 0x8000 + 2490, 0x1000


@pytest.mark.parametrize(
    ("product", "stored", "minutes", "precision", "rates"),
    [
        ("RW", [15, NO_DATA, CLUTTER, FILLED_IN + 7], 60, "E-01", [1.5, np.nan, np.nan, 0.7]),
        ("RY", [15, NO_DATA, CLUTTER, 0], 5, "E-02", [1.8, np.nan, np.nan, 0]),
        ("SF", [240, 0, 0, 0], 1440, "E-01", [1, 0, 0, 0]),
        ("RX", [125, 250, 249, 0], 5, "E+00", [rate(30), np.nan, np.nan, 0]),
    ],
)
def test_radolan(product, stored, minutes, precision, rates, tmp_path):
    pytest.importorskip("wradlib")
    storm = read(write_radolan(tmp_path / "raa", product, stored, minutes, precision))
    np.testing.assert_allclose(storm.radar[0, 0, :4], rates, rtol=1e-6)
    assert storm.time == NOON
    # The format's description puts the grid's south-western corner here.
    corner = pyproj.Proj(storm.dataset.proj_string)(
        storm.x[0] - 500, storm.y[0] - 500, inverse=True
    )
    assert corner == pytest.approx((3.5889, 46.9526), abs=1e-4)


def test_a_folder_of_packed_files_beside_notes(tmp_path):
    pytest.importorskip("wradlib")
    for time, pack, suffix in (("201200", gzip, ".gz"), ("201205", bz2, ".bz2")):
        plain = write_radolan(tmp_path / time, "RY", [int(time[-1]) + 1], 5, "E-02", time)
        plain.with_suffix(suffix).write_bytes(pack.compress(plain.read_bytes(), 1))
        plain.unlink()
    (tmp_path / "README").write_text("Two scans")
    np.testing.assert_allclose(read(tmp_path).radar[:, 0, 0], [0.12, 0.72], rtol=1e-6)
    (tmp_path / "201200.gz").write_bytes((tmp_path / "201200.gz").read_bytes()[:900])
    with pytest.raises(RainfieldError, match=r"Cannot read .*201200\.gz"):
        read(tmp_path)


def test_packed_netcdf(tmp_path):
    radar().to_netcdf(tmp_path / "r.nc")
    (tmp_path / "r.nc.gz").write_bytes(gzip.compress((tmp_path / "r.nc").read_bytes()))
    np.testing.assert_array_equal(read(tmp_path / "r.nc.gz").radar, radar()["rain"])


@pytest.mark.parametrize(
    ("quantity", "formula", "codes", "rates"),
    [
        ("ACCUMULATED_PRECIPITATION_[MM]", "GEO=0.01*PV+0.0", (254, 255), [14.88, np.nan]),
        ("REFLECTIVITY_[DBZ]", "GEO = 0.500000 * PV + -32.000000", (0, 255), [rate(30), np.nan]),
    ],
)
def test_knmi(quantity, formula, codes, rates, tmp_path):
    stored = np.array([[124, 255], [0, 0]], np.uint8)
    storm = read(write_knmi(tmp_path / "k.h5", stored, quantity, formula, *codes))
    np.testing.assert_allclose(storm.radar[0], [rates, [0, 0]], rtol=1e-6)
    assert (storm.time, storm.interval) == (NOON + pd.Timedelta("5min"), pd.Timedelta("5min"))
    assert (storm.x[0], storm.y[0], storm.spacing) == (300_500, -4_000_500, (-1000, 1000))


@pytest.mark.parametrize(
    ("parameter", "stored", "rates"),
    [
        ("6 1", [4, 0, -1, -3], [4, 0, np.nan, np.nan]),
        ("6 3", [6, 0, -1, -3], [2, 0, np.nan, np.nan]),  # a sum over three hours
        ("8 8", [30, -5, -99, -999], [rate(30), 0, 0, np.nan]),
    ],
)
def test_mrms(parameter, stored, rates, tmp_path):
    pytest.importorskip("rasterio")
    about = {
        "DISCIPLINE": 209,
        "IDS": "CENTER=161 MASTER_TABLE=255 LOCAL_TABLE=1 REF_TIME=2021-06-20T12:00:00Z",
        "PDS_PDTN": 0,
        "PDS_TEMPLATE_ASSEMBLED_VALUES": f"{parameter} 8 0 97 0 0 0 0 102 0 0 255 1 0",
    }
    bands, place = np.array([[stored, [0] * 4]], float), (0.01, 0, -100, 0, -0.01, 40)
    storm, said = doubts(write_raster(tmp_path / "m", bands, place, "EPSG:4326", "GRIB", **about))
    np.testing.assert_allclose(storm.radar[0, 0], rates, rtol=1e-5)
    assert (storm.time, said) == (NOON, "")
    first = storm.dataset["longitude"][0], storm.dataset["latitude"][0]
    assert first == pytest.approx((-99.995, 39.995))


def test_geotiff_with_its_meaning_in_fmi_items(tmp_path):
    pytest.importorskip("rasterio")
    items = {"Observation time": "202106201200", "Gain": 0.5, "Offset": -32, "Nodata": 255}
    xml = "".join(f'<Item name="{key}">{value}</Item>' for key, value in items.items())
    xml += '<Item name="Quantity" unit="dBZ">Corrected</Item><Item name="Undetect">254</Item>'
    tags = {"GDAL_METADATA": f"<GDALMetadata>{xml}</GDALMetadata>"}
    bands = np.array([[[124, 255], [254, 0]]], np.uint8)
    storm = read(write_raster(tmp_path / "f.tif", bands, IN_UTM, UTM, tags=tags))
    np.testing.assert_allclose(storm.radar[0], [[rate(30), np.nan], [0, 0]], rtol=1e-6)
    assert (storm.time, storm.x[0], storm.y[0]) == (NOON, X[0], Y[-1])


def test_geotiffs_with_times_in_their_names_or_bands(tmp_path):
    pytest.importorskip("rasterio")
    bands = radar()["rain"].values[:2, ::-1].copy()
    bands[0, 0, 0] = -5
    for name, band in zip(("2021-06-20_12-00", "2021-06-20_12-05"), bands, strict=True):
        write_raster(tmp_path / f"r_{name}.tif", band[None], IN_UTM, UTM, nodata=-5)
    with pytest.raises(RainfieldError, match="--units"):
        read(tmp_path)
    box = (X[0], Y[2], X[3], Y[-1])
    apart = read(tmp_path, units="mm", box=box)
    np.testing.assert_allclose(apart.radar, 12 * np.where(bands < 0, np.nan, bands)[:, :4, :4])
    assert apart.time[0] == NOON
    labels = ("rain 2021-06-20T14:00+02:00", "rain 2021-06-20T14:05+02:00")
    stack = write_raster(tmp_path / "s.tif", bands, IN_UTM, UTM, labels=labels, nodata=-5)
    assert read(stack, units="mm", box=box).radar.equals(apart.radar)
    assert read(stack, units="mm", grid_units="ft").spacing[1] == pytest.approx(304.8)
    assert read(stack, units="mm", dry=-5).radar[0, 0, 0] == 0
    for path, bad, message in (
        ("a_202106201200.tif", (bands, IN_UTM, UTM), "their own time"),
        ("b.tif", (bands[:1], IN_UTM, UTM), "time in UTC into its name"),
        ("c.tif", (bands[:1], IN_UTM, None), "--crs"),
    ):
        with pytest.raises(RainfieldError, match=message):
            read(write_raster(tmp_path / path, *bad), units="mm/h")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"BUFR\x00\x01\x00\x04", "is BUFR.*ODIM"),
        (b"SDUS54 KOUN 201200\r\r\n", "NEXRAD Level III"),
        (b"P5\n# obstime\n", "PGM.*pysteps"),
        (b"GIF89a", "GIF.*pysteps"),
        (b"ncols 900\nnrows 900\n", "ESRI.*gdal_translate"),
        (bytes(257) + b"ustar", "tar archive.*Unpack"),
        (b"time,rain\n", "is text.*--gauges"),
        (bytes(range(256)), "binary.*pysteps, wradlib or xradar"),
        (b"", "is empty"),
    ],
)
def test_other_formats_are_named(start, message, tmp_path):
    (tmp_path / "scan").write_bytes(start)
    with pytest.raises(RainfieldError, match=message):
        read(tmp_path / "scan")


def test_groups(tmp_path):
    with h5py.File(tmp_path / "g.h5", "w") as file:
        file["product/values"] = np.ones((3, 3))
    with pytest.raises(RainfieldError, match=r"HDF5.*product/values.*pysteps"):
        read(tmp_path / "g.h5")
    radar(1.0).to_netcdf(tmp_path / "g.nc", group="low")
    assert read(tmp_path / "g.nc").radar.max() == 1
    radar(2.0).to_netcdf(tmp_path / "g.nc", "a", group="high")
    assert read(tmp_path / "g.nc", variable="high/rain").radar.max() == 2
    with pytest.raises(RainfieldError, match="low/rain, high/rain"):
        read(tmp_path / "g.nc")
