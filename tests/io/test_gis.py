"""What a GIS or a spreadsheet makes of the files that are written, and the layers that are read."""

import csv
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import rainfield as rf
from rainfield.io.geometry.earth import add_grid_mapping
from rainfield.prediction.catchments import over_catchments
from tests.releases.inventory import FIRST

rasterio, pyogrio = pytest.importorskip("rasterio"), pytest.importorskip("pyogrio")
pytestmark = pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")

UTM = "+proj=utm +zone=32 +datum=WGS84"


def pixel(path, lon, lat, band=1):
    """By GDAL's own reading of the projection."""
    from rasterio.warp import transform

    with rasterio.open(path) as raster:
        (x,), (y,) = transform("EPSG:4326", raster.crs, [lon], [lat])
        return raster.read(band)[raster.index(x, y)]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A stored fit, whose storm names its projection only as a PROJ string."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("gis"))
        fit = rf.open_fit(FIRST.unpack("advection-diffusion"))
    fit["storm"].attrs["proj_string"] = UTM
    return fit


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:3035",
        "EPSG:27700",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
        "+proj=stere +lat_ts=60 +ellps=bessel +lon_0=14 +lat_0=90",
        "+proj=aeqd +lon_0=-1 +lat_0=52 +datum=WGS84",
        "+proj=eqc +lon_0=-1 +lat_0=52 +lat_ts=52 +R=6371008.8",
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_a_place_falls_in_its_pixel(crs, way, tmp_path):
    east, north = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(
        -1.2, 52.3
    )
    axes = {
        "y": north + 100.0 * np.arange(-1, 3)[::way],
        "x": east + 100.0 * np.arange(-3, 2)[::way],
    }
    storm = rf.Storm.from_arrays(np.arange(20.0).reshape(1, 4, 5), time=["2020-01-01"], **axes)
    add_grid_mapping(dataset := storm.dataset, pyproj.CRS(crs))
    rf.save(dataset, tmp_path / "r.tif")
    assert pixel(tmp_path / "r.tif", -1.2, 52.3) == storm.radar.sel(x=east, y=north)
    assert [path.name for path in tmp_path.iterdir()] == ["r.tif"]


def test_a_merge_in_every_format(fit, tmp_path):
    storm = rf.Storm(fit["storm"].to_dataset())
    place = storm.gauge["station_x"].item(0), storm.gauge["station_y"].item(0)
    lon, lat = pyproj.Proj(UTM)(*place, inverse=True)
    points = pd.DataFrame({"name": ["007", "=Å"], "longitude": lon, "latitude": lat})
    merged = rf.merge(fit, members=2, points=points, output=tmp_path / "r.TIF")
    rf.save(merged, tmp_path / "r.nc")
    at_gauge, scans = merged.sel(x=place[0], y=place[1], method="nearest"), storm.shape[0]
    for path in (tmp_path / "r.TIF", f"netcdf:{tmp_path / 'r.nc'}:rain_rate_mean"):
        assert pixel(path, lon, lat, scans) == at_gauge["rain_rate_mean"][-1]
    last = np.datetime_as_string(storm.time[-1], "s", "UTC")
    with rasterio.open(tmp_path / "r.TIF") as raster:
        assert raster.count == scans * (
            2 + merged.sizes["quantile"] + merged.sizes["threshold"] + 2
        )
        bands = {name: number for number, name in enumerate(raster.descriptions, 1)}
        assert raster.units[0] == "mm h-1" and raster.tags()["verdict"] == merged.verdict
    for name, values in {
        "rain_rate_quantile_0.95": at_gauge["rain_rate_quantile"].sel(quantile=0.95),
        "exceedance_probability_1": at_gauge["exceedance_probability"].sel(threshold=1),
        "rain_rate_member_1": at_gauge["rain_rate"][1],
    }.items():
        assert pixel(tmp_path / "r.TIF", lon, lat, bands[f"{name} {last}"]) == values[-1]
    back = rf.prepare(tmp_path / "r.TIF", variable="rain_rate_mean", quiet=True)
    np.testing.assert_array_equal(back.radar.sortby("y"), merged["rain_rate_mean"].sortby("y"))

    with (tmp_path / "r.series.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [rows[0]["name"], rows[0]["label"], rows[-1]["name"]] == ["007", "point 007", "'=Å"]
    assert rows[-1]["rain_rate_mean"] == pytest.approx(at_gauge["rain_rate_mean"][-1])
    assert (tmp_path / "r.series.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_nowcast_begins_with_its_mean(fit, tmp_path):
    forecast = rf.nowcast(fit, 2, 3, output=tmp_path / "n.tif").sortby("y", ascending=False)
    with rasterio.open(tmp_path / "n.tif") as raster:
        np.testing.assert_allclose(raster.read([1, 2]), forecast["rain_rate"].mean("member"), 1e-6)
    with pytest.raises(rf.RainfieldError, match="a GeoTIFF holds 65,535"):
        rf.nowcast(fit, 200, 200, output=tmp_path / "many.tif")
    with pytest.warns(rf.DataWarning, match="names no projection"):
        rf.save(forecast.drop_vars("crs").drop_attrs(deep=False), tmp_path / "bare.tif")


GRID = xr.Dataset(coords={"y": 6e6 - 1e3 * np.arange(4), "x": 6e5 + 1e3 * np.arange(5)})
PATCH = shapely.box(599_500, 5_999_000, 601_000, 6_000_500)


def write_layer(path, crs, outline=PATCH, **more):
    move = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    moved = shapely.transform(outline, lambda points: np.column_stack(move(*points.T)))
    fields = [np.array(["Åre"], object), np.array([np.nan])], ["BASIN_NAME", "area"]
    shapes = shapely.to_wkb([moved])
    pyogrio.raw.write(path, shapes, *fields, crs=crs, geometry_type=moved.geom_type, **more)
    return path


def assert_is_the_patch(given):
    support = over_catchments(given, GRID.assign_attrs(proj_string=UTM))
    shares = np.pad([[4, 2], [2, 1]], ((0, 2), (0, 3))) / 9
    np.testing.assert_allclose(support.matrix.toarray(), [shares.ravel()], atol=1e-3)
    assert support.coords["catchment"] == ["Åre"]


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035", "EPSG:31467"])
def test_catchments_in_any_projection(suffix, crs, tmp_path):
    assert_is_the_patch(write_layer(tmp_path / f"b.{suffix}", crs))


def test_layers_archives_and_parts_that_are_lacking(tmp_path):
    package = write_layer(tmp_path / "b.gpkg", "EPSG:3035", PATCH.centroid, layer="outlets")
    assert_is_the_patch(write_layer(package, "EPSG:3035", layer="basins"))
    write_layer(package, "EPSG:3035", PATCH.buffer(-99), layer="towns")
    assert_is_the_patch(f"{package}:basins")
    shapes = write_layer(tmp_path / "s.shp", "EPSG:3035")
    with zipfile.ZipFile(tmp_path / "z.zip", "w") as archive:
        for part in tmp_path.glob("s.*"):
            archive.write(part, f"layer/{part.name}")
    assert_is_the_patch(tmp_path / "z.zip")
    for given, lost, message in (
        (package, "", r"layers basins, towns.*b\.gpkg:basins"),
        (f"{package}:basin", "", "Did you mean 'basins'"),
        (shapes, ".prj", r"\.prj file"),
        (shapes, ".shx", r"lacks its \.shx"),
    ):
        if lost:
            shapes.with_suffix(lost).unlink()
        with pytest.raises(rf.RainfieldError, match=message):
            assert_is_the_patch(given)
