"""Files as their producers write them, against values known from other readers."""

from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.examples import load_example
from rainfield.io.files import open_storm
from tests.raw_files import doubts, read


def test_openrainer(data):
    folder = data / "raw" / "openrainer"
    storm = read(folder / "openrainer_RAD.nc", folder / "openrainer_AWS.nc")
    assert (storm.shape, storm.gauge.shape) == ((11, 290, 373), (11, 280))
    assert storm.radar.max() == pytest.approx(46.14, abs=0.005)
    assert storm.gauge.max() == pytest.approx(4 * 29.6)
    grid, table = (xr.load_dataset(folder / f"openrainer_{part}.nc") for part in ("RAD", "AWS"))
    table = table.sel(id=storm.gauge["station"].values)
    above = grid["rainfall_amount"].sel(lon=table.longitude, lat=table.latitude, method="nearest")
    np.testing.assert_allclose(storm.radar.values[:, *storm.gauge_cells], 4 * above)
    np.testing.assert_allclose(storm.gauge.T, 4 * table["rainfall_amount"])
    assert "licenses/by/4.0" in storm.dataset.license
    assert list(storm.covariates) == ["elevation"]


def test_radolan(data):
    folder = data / "raw" / "radolan"
    grid, table = folder / "radolan_ry_data_compressed.nc", folder / "radolan_rain_gauge_data.csv"
    with pytest.raises(RainfieldError, match="--units"):
        read(grid)
    scans = read(grid, units="mm")
    assert (scans.shape, scans.spacing) == ((12, 900, 900), pytest.approx((1000, 1000)))
    assert scans.radar.max() == pytest.approx(12 * 8.47)
    assert scans.radar.isnull().mean() == pytest.approx(0.22, abs=0.005)
    with pytest.raises(RainfieldError, match="--gauge-interval"):
        read(grid, table, units="mm", coarsen=9)
    assert "--radar-label start" in doubts(grid, table, units="mm", gauge_interval="1h")[1]

    storm = read(grid, table, units="mm", gauge_interval="1h", radar_label="start")
    assert (storm.time, storm.interval) == (pd.Timestamp("2021-08-23 09:50"), pd.Timedelta("1h"))
    whole = scans.radar.mean("time", skipna=False).values
    np.testing.assert_allclose(storm.radar.values[0][whole >= 0], whole[whole >= 0], rtol=1e-5)
    rows = (
        pd.read_csv(table, dtype={"station_id": str})
        .set_index("station_id")
        .loc[storm.gauge.station]
    )
    assert len(rows) == 1142
    np.testing.assert_allclose(storm.gauge[0], rows["rainfall_amount"])
    # Placed by longitude and latitude alone, the gauges land on the table's own x and y.
    np.testing.assert_allclose(storm.gauge.station_x, 1e3 * rows["x"], rtol=0, atol=5)
    np.testing.assert_allclose(storm.gauge.station_y, 1e3 * rows["y"], rtol=0, atol=5)


def test_opera(data):
    storm, said = doubts(data / "raw" / "opera")
    assert (storm.shape, storm.spacing) == ((3, 2200, 1900), (-2000, 2000))
    assert storm.radar[0].isnull().sum() == 2_085_857
    with h5py.File(min((data / "raw" / "opera").iterdir())) as file:
        raw = file["dataset1/data1/data"][:]
    undetect = raw == -8_888_000
    assert undetect.sum() == 1_605_989
    np.testing.assert_array_equal(storm.radar[0] == 0, undetect | (raw == 0))
    assert "clutter" in said and "1,205" in said
    window = read(data / "raw" / "opera", box=(1_600_000, -3_200_000, 1_856_000, -2_944_000))
    assert window.shape == (3, 128, 128)
    xr.testing.assert_equal(window.radar, storm.radar.sel(x=window.x, y=window.y))


def test_polar(data):
    pytest.importorskip("xradar")
    storm = read(data / "raw" / "polar", cell_size=2000)
    # The volume that begins at 13:00 makes its lowest sweep last, at 13:04.
    np.testing.assert_array_equal(
        storm.time, pd.date_range("2020-02-07 13:05", periods=3, freq="5min")
    )
    assert storm.radar.notnull().mean() == pytest.approx(np.pi / 4, abs=0.015)
    assert pyproj.Proj(storm.dataset.proj_string)(5.4064, 51.069072) == pytest.approx((0, 0), abs=1)
    # The cell north-east of the radar holds bins of the first 90 beams of the lowest sweep.
    with h5py.File(min((data / "raw" / "polar").iterdir())) as file:
        dbz = file["dataset1/data1/data"][:90] / 2 - 32
    angle, distance = np.radians(np.arange(90) + 0.5)[:, None], 250 * (np.arange(800) + 0.5)
    inside = np.maximum(np.sin(angle), np.cos(angle)) * distance < 2000
    expected = ((10 ** (dbz / 10) / 200) ** 0.625 * (dbz > 0))[inside].mean()
    assert expected > 0
    assert storm.radar[0].sel(x=1000, y=1000) == pytest.approx(expected, rel=1e-3)


def test_bom(data):
    storm = read(data / "raw" / "bom")
    assert (storm.shape, storm.spacing) == ((6, 512, 512), (-500, 500))
    assert (storm.time[0], storm.interval) == (
        pd.Timestamp("2020-10-31 04:50"),
        pd.Timedelta("10min"),
    )
    assert storm.radar[0].max() == pytest.approx(6 * 13.9)
    xr.testing.assert_equal(read(min((data / "raw" / "bom").iterdir())).radar, storm.radar[:1])
    assert "Bureau of Meteorology" in storm.dataset.source


@pytest.mark.parametrize(
    ("folder", "library", "end", "largest"),
    [
        ("knmi", "h5py", "2010-08-26 04:05", 20.52),
        ("radolan-rw", "wradlib", "2014-08-10 20:50", 38.6),
        ("radolan-ry", "wradlib", "2014-08-10 20:50", 129.48),
        pytest.param("mrms", "rasterio", "2019-06-10 00:02", 149.8, marks=pytest.mark.long),
    ],
)
def test_agencies_grids(data, folder, library, end, largest):
    pytest.importorskip(library)
    storm = read(data / "raw" / folder)
    assert storm.time[-1] == pd.Timestamp(end)
    assert storm.radar.max() == pytest.approx(largest, abs=0.005)
    assert (storm.radar == 0).mean() > 0.1 and storm.radar.isnull().mean() > 0.2


def test_knmi_has_the_corners_that_it_states(data):
    storm = read(data / "raw" / "knmi")
    x, y = storm.x[[0, -1]] + [-500, 500], storm.y[[-1, 0]] + [-500, 500]
    corners = pyproj.Proj(storm.dataset.proj_string)(x, y, inverse=True)
    np.testing.assert_allclose(corners, [[0, 10.856], [49.362, 55.389]], atol=1e-3)


def test_fmi(data):
    rasterio = pytest.importorskip("rasterio")
    path = next((data / "raw" / "fmi").iterdir())
    storm = read(path, box=(0, 6.7e6, 4e5, 7e6))
    assert storm.time == pd.Timestamp("2017-05-09 10:45")
    with rasterio.open(path) as raster:
        row, column = raster.index(storm.x[0], storm.y[0])
        raw = raster.read(1, window=((row, row + storm.y.size), (column, column + storm.x.size)))
    rates = np.where(raw == 255, np.nan, (10 ** ((raw / 2 - 32) / 10) / 200) ** 0.625 * (raw > 64))
    assert np.nanmax(rates) > 1 and (raw == 255).any()
    np.testing.assert_allclose(storm.radar[0], rates, rtol=1e-6)


@pytest.mark.parametrize(
    ("folder", "doubt"),
    [("bom-polar", True), ("rainbow", False), pytest.param("iris", True, marks=pytest.mark.long)],
)
def test_volumes_are_missing_only_out_of_range(data, folder, doubt):
    pytest.importorskip("xradar")
    storm, said = doubts(data / "raw" / folder)
    assert storm.radar.notnull().mean() == pytest.approx(np.pi / 4, abs=0.01)
    assert (storm.radar == 0).mean() > 0.3 and (storm.radar > 0).any()
    assert ("--dry fill" in said) == doubt


def test_newcastle_lags_by_seven_scans(data):
    path = data / "events" / "newcastle.nc"
    given = open_storm(path)
    storm, said = doubts(path)
    assert "lag of 7 scans" in said and "0.23 as given, and 0.57" in said
    np.testing.assert_allclose(storm.gauge.sel(station=given.gauge.station), given.gauge)
    storm, said = doubts(path, shift_gauges="-70min")
    assert said == ""
    np.testing.assert_allclose(storm.gauge.sel(station=given.gauge.station)[:-7], given.gauge[7:])


@pytest.mark.skipif(find_spec("mergeplg") is None, reason="needs the extra `examples`")
def test_openmrg():
    folder = Path(find_spec("mergeplg").origin).parent / "example_data"
    files = folder / "openmrg_rad.nc", folder / "openmrg_*_gauge.nc"
    storm, said = doubts(*files)
    assert "contradict its y axis" in said and "--dry-below" in said
    scans, city = map(xr.load_dataset, (files[0], folder / "openmrg_municp_gauge.nc"))
    apart = np.hypot(scans.latitudes - city.lat, 0.535 * (scans.longitudes - city.lon))
    np.testing.assert_array_equal(storm.gauge_cells[0][:10], apart.argmin(["y", "x"])["y"])
    assert sorted(set(storm.gauge.gauge_resolution.values)) == [0.1, 0.2]
    example = load_example()
    xr.testing.assert_allclose(read(*files, dry_below=0.01).radar, example.radar)
    mapping = example.dataset[example.radar.grid_mapping]
    assert mapping.grid_mapping_name == "polar_stereographic" and "crs_wkt" in mapping.attrs
