"""The CF attributes that change what a number or a coordinate means."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest

from rainfield.errors import RainfieldError
from tests.agency_files import rate
from tests.raw_files import UTM, X, Y, doubts, radar, read


def packed(path, row, dtype, fill=None, **attrs):
    """A file whose first row begins with these stored numbers, and which repeats the first."""
    radar().drop_vars("rain").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        rain = file.createVariable("rain", dtype, ("time", "y", "x"), fill_value=fill)
        rain.set_auto_maskandscale(False)
        rain[:] = row[0]
        rain[:, 0, : len(row)] = row
        rain.setncatts({"units": "mm/h", "scale_factor": 0.1} | attrs)
    return path


@pytest.mark.parametrize(
    ("row", "dtype", "attrs", "rates"),
    [
        (
            [10, 250, 251, 252],
            "i2",
            {"flag_values": [250, 251, 252], "flag_meanings": "clutter no_echo no_data"},
            [1, np.nan, 0, np.nan],
        ),
        ([10, 4096 + 10], "i2", {"flag_masks": [4096], "flag_meanings": "clutter"}, [1, np.nan]),
        (
            [10, -56, -5],
            "i1",
            {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
            [1, 20, np.nan],
        ),
        ([10, -56, -5], "i1", {"valid_range": np.int16([0, 250])}, [1, 20, np.nan]),
        (
            [10, -2, -3],
            "i2",
            {
                "_Unsigned": "true",
                "flag_values": np.int16([-2, -3]),
                "flag_meanings": "dry blocked",
            },
            [1, 0, np.nan],
        ),
    ],
)
def test_flags_and_unsigned_ranges(row, dtype, attrs, rates, tmp_path):
    storm = read(packed(tmp_path / "r.nc", row, dtype, **attrs))
    np.testing.assert_allclose(storm.radar[0, 0, : len(row)], rates, rtol=1e-6)


def test_codes_for_no_echo(tmp_path):
    path = packed(tmp_path / "r.nc", [-9, 20], "i2", fill=-9)
    assert "--dry fill" in doubts(path)[1]
    for code in ("fill", -9, np.nan):
        np.testing.assert_allclose(read(path, dry=code).radar[0, 0, :3], [0, 2, 0])
    dbz = radar(np.resize([30, -99, -999, -88], 8), "dBZ")
    storm, said = doubts(dbz)
    np.testing.assert_allclose(storm.radar[0, 0, :4], [rate(30), 0, np.nan, 0], rtol=1e-6)
    assert "--missing -99" in said and np.isnan(read(dbz, missing=-99).radar[0, 0, 1])
    assert read(radar(np.resize([1, -2], 8)), dry="-2,-3").radar[0, 0, 1] == 0
    with pytest.raises(RainfieldError, match="is not a number"):
        read(dbz, missing="-88;-77")
    with pytest.raises(RainfieldError, match="both name"):
        read(dbz, dry=-99, missing=[-99])


def test_bounds_place_the_cells():
    dataset = radar()
    for name, axis, step in (("x", X, 1000), ("y", Y, -1000)):
        dataset[f"{name}b"] = (name, "side"), np.stack([axis, axis + step], 1)
        dataset[name].attrs["bounds"] = f"{name}b"
    storm = read(dataset)
    assert (storm.x[0], storm.y[0]) == (X[0] + 500, Y[0] - 500)


@pytest.mark.parametrize(
    ("units", "crs", "metres"),
    [
        ("ft", UTM, 0.3048),
        ("US_survey_foot", UTM, 1200 / 3937),
        ("feet", "EPSG:2263", 1200 / 3937),
        ("nautical_mile", UTM, 1852),
    ],
)
def test_other_units_of_length(units, crs, metres):
    axes = {name: (name, axis / metres, {"units": units}) for name, axis in (("x", X), ("y", Y))}
    storm = read(radar().assign_coords(axes).assign_attrs(proj_string=crs))
    np.testing.assert_allclose(storm.y, Y, rtol=1e-9)


def test_an_unknown_unit_of_length_is_not_taken_for_metres():
    with pytest.raises(RainfieldError, match=r"'yards'.*--grid-units"):
        read(radar().assign_coords(x=("x", X, {"units": "yards"})))


@pytest.mark.parametrize("text", ["wgs: lat lon utm: x y", "utm:x y wgs:lat lon", "utm: y x"])
def test_the_grid_mapping_of_the_axes_is_chosen(text):
    mappings = {"wgs": pyproj.CRS("EPSG:4326"), "utm": pyproj.CRS(UTM)}
    dataset = (
        radar().drop_attrs(deep=False).assign({k: ((), 0, v.to_cf()) for k, v in mappings.items()})
    )
    dataset["rain"].attrs["grid_mapping"] = text
    assert "+zone=31" in read(dataset).dataset.proj_string


def test_a_time_in_the_attributes_or_in_the_name(tmp_path):
    scan = radar(1.0, "mm").isel(time=0, drop=True)
    period = {"time_coverage_start": "2021-06-20T11:50:00Z", "time_coverage_end": "20210620T1200Z"}
    storm = read(scan.assign_attrs(period))
    assert (storm.time, storm.radar.max()) == (pd.Timestamp("2021-06-20 12:00"), 6)
    for name in ("r66_20210620_1205.nc", "r66_20210620_1210.nc"):
        scan.to_netcdf(tmp_path / name)
    assert read(tmp_path).time[0] == pd.Timestamp("2021-06-20 12:05")


@pytest.mark.parametrize("units", ["mm", "mm/h"])
def test_sums_that_overlap_are_not_short_scans(units):
    dataset = radar(np.arange(1, 14).reshape(-1, 1, 1), units, "2020-01-13 10:50", 13, "10min")
    ends = dataset["time"].values
    dataset["edges"] = ("time", "side"), np.stack([ends - np.timedelta64(1, "h"), ends], 1)
    dataset["time"].attrs["bounds"] = "edges"
    storm, said = doubts(dataset)
    assert storm.radar[:, 0, 0].values.tolist() == [2, 8] and "overlap" in said
    assert (storm.time[0], storm.interval) == (pd.Timestamp("2020-01-13 11:00"), pd.Timedelta("1h"))
    assert read(dataset, until="2020-01-13 12:50").radar[:, 0, 0].values.tolist() == [1, 7, 13]


def test_a_depth_that_only_grows_is_doubted():
    assert "running total" in doubts(radar(units="mm", scans=5))[1]
