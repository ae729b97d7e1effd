import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rainfield.errors import RainfieldError
from rainfield.io import codes
from rainfield.io.files import open_storm, save
from tests.raw_files import UTM, X, Y, doubts, gauge, lonlat, radar, read

TIMES = radar()["time"].values


def upright(storm):
    return storm.radar.sortby(["y", "x"])


def with_lonlat(dataset):
    lon, lat = lonlat(*np.meshgrid(X, Y))
    return dataset.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))


def gauge_in_degrees(lon=None, lat=None):
    if lon is None:
        lon, lat = lonlat(X[2], Y[1])
    return gauge(TIMES, 0.1, lon=lon, lat=lat).drop(columns=["x", "y"])


@given(
    order=st.permutations(["time", "y", "x"]),
    flips=st.sets(st.sampled_from(["time", "y", "x"])),
    km=st.booleans(),
    coarsen=st.integers(1, 2),
)
def test_order_direction_and_units_of_the_axes_do_not_matter(order, flips, km, coarsen):
    dataset = radar().transpose(*order).isel(dict.fromkeys(flips, slice(None, None, -1)))
    if km:
        dataset = dataset.assign_coords(
            {k: (k, dataset[k].values / 1e3, {"units": "km"}) for k in "xy"}
        )
    box = (X[1], Y[0], X[7], Y[4])
    expected = radar()["rain"][:, :5, 1:].coarsen(y=coarsen, x=coarsen, boundary="trim").mean()
    xr.testing.assert_allclose(upright(read(dataset, box=box, coarsen=coarsen)), expected)


def test_one_file_a_file_for_each_scan_zarr_and_arrays_agree(tmp_path):
    dataset = radar()
    dataset.to_netcdf(tmp_path / "all.nc", format="NETCDF3_CLASSIC")
    (tmp_path / "scans").mkdir()
    for number, name in enumerate("dbca"):
        dataset.isel(time=number).to_netcdf(tmp_path / "scans" / f"{name}.nc")
    dataset.to_zarr(tmp_path / "all.zarr", consolidated=False)
    names = ("all.nc", "scans", "scans/*.nc", "all.zarr")
    storms = [read(tmp_path / name) for name in names]
    storms.append(read(dataset["rain"]))
    storms.append(read(dataset["rain"].values, time=TIMES, y=Y, x=X, units="mm/h"))
    for storm in storms:
        xr.testing.assert_allclose(storm.radar, dataset["rain"])


def test_only_the_window_is_read(tmp_path, monkeypatch):
    radar().to_netcdf(tmp_path / "r.nc")
    shapes = []

    def watched(variable):
        shapes.append(variable.shape)
        return codes.masked(variable)

    monkeypatch.setattr("rainfield.io.radar.cf.masked", watched)
    storm = read(tmp_path / "r.nc", box=(X[1], Y[2], X[3], Y[3]), start=TIMES[1], until=TIMES[2])
    assert shapes == [(2, 2, 3)]
    np.testing.assert_array_equal(storm.radar, radar()["rain"][1:3, 2:4, 1:4])


def test_a_box_in_degrees():
    (west, east), (south, north) = lonlat(X[[1, 4]] + [-300, 300], Y[[2, 4]] + [-300, 300])
    for dataset in (radar(), with_lonlat(radar()).drop_attrs(deep=False)):
        storm = read(dataset, box=(west, south, east, north))
        assert (storm.x.tolist(), storm.y.tolist()) == (X[1:5].tolist(), Y[2:5].tolist())


def test_a_block_is_missing_when_most_of_it_is():
    values = np.full((6, 8), 4.0)
    values[0, :4] = values[1, 0] = np.nan
    np.testing.assert_array_equal(read(radar(values), coarsen=2).radar[0, 0], [np.nan, 4, 4, 4])


def test_packed_values_with_every_kind_of_missing(tmp_path):
    radar().drop_vars("rain").to_netcdf(tmp_path / "r.nc")
    with netCDF4.Dataset(tmp_path / "r.nc", "a") as file:
        rain = file.createVariable("rain", "i2", ("time", "y", "x"), fill_value=500)
        rain[:] = np.array([0, 1, 20, 500, 501, 1000, 1001, 2], "i2")
        rain.setncatts({"units": "mm/h", "scale_factor": 0.1, "add_offset": 1.0, "_Undetect": 0})
        rain.setncatts({"missing_value": np.int16(501), "valid_range": np.int16([0, 1000])})
    expected = [0, 1.1, 3, np.nan, np.nan, 101, np.nan, 1.2]
    np.testing.assert_allclose(read(tmp_path / "r.nc").radar[0, 0], expected, rtol=1e-6)


def test_bounds_give_the_period_and_the_end_of_a_depth():
    dataset, half = radar(3.0, "mm", every="30min"), np.timedelta64(15, "m")
    middles = dataset["time"].values
    dataset["edges"] = ("time", "side"), np.stack([middles - half, middles + half], 1)
    dataset["time"].attrs["bounds"] = "edges"
    storm = read(dataset)
    assert storm.radar.max() == 6
    np.testing.assert_array_equal(storm.time, middles + half)


def test_an_absent_scan_is_missing_and_changes_no_rate():
    storm = read(radar(1.0, "mm").isel(time=[0, 2, 3]), gauge(TIMES, 0.5))
    np.testing.assert_array_equal(storm.radar[:, 0, 0], [12, np.nan, 12, 12])
    np.testing.assert_allclose(storm.gauge[:, 0], 6)


def test_stray_seconds_are_put_on_the_clock():
    late = TIMES + np.array([4, 31, -8, 12], "m8[s]")
    np.testing.assert_array_equal(read(radar().assign_coords(time=late)).time, TIMES)


def test_times_with_a_zone_go_to_utc():
    local = pd.DatetimeIndex(TIMES, tz="UTC").tz_convert("Asia/Tokyo")
    np.testing.assert_array_equal(read(radar().assign_coords(time=local)).time, TIMES)


def test_a_rotated_pole_is_put_on_the_earth():
    degrees = {"units": "degrees"}
    axes = {k: (k, 0.01 * np.arange(size), degrees) for k, size in (("y", 6), ("x", 8))}
    dataset = radar().drop_attrs(deep=False).assign_coords(axes)
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    dataset["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    storm = read(dataset, gauge_in_degrees(10.0, 50.01))
    assert storm.radar.values[0][storm.gauge_cells] == dataset["rain"].values[0, 1, 0]


def test_start_labels_become_ends():
    assert read(radar(), radar_label="start").time[0] == TIMES[1]


def test_a_longitude_latitude_grid_keeps_its_cells_and_true_distances():
    lon, lat = 349.9 + 0.02 * np.arange(8), 60 - 0.01 * np.arange(6)
    dataset = (
        radar().rename(x="lon", y="lat").assign_coords(lon=lon, lat=lat).drop_attrs(deep=False)
    )
    storm = read(dataset, gauge_in_degrees(lon[2] - 360, lat[1]), box=(-10.2, 59, -9, 61))
    np.testing.assert_array_equal(storm.radar, dataset["rain"])
    assert storm.gauge_cells == (1, 2)
    np.testing.assert_allclose(storm.spacing, (-1114, 1117), rtol=0.005)
    back = pyproj.Proj(storm.dataset.proj_string)(storm.x[2], storm.y[1], inverse=True)
    np.testing.assert_allclose(back, (lon[2] - 360, lat[1]), atol=1e-6)
    np.testing.assert_allclose(storm.radar["latitude"], lat)
    xr.testing.assert_allclose(read(storm).dataset, storm.dataset)


def test_a_grid_with_only_2d_coordinates_is_resampled():
    storm = read(with_lonlat(radar()).drop_vars(["x", "y"]), gauge_in_degrees())
    assert storm.spacing == (1000, 1000)
    assert storm.radar.values[0][storm.gauge_cells] == radar()["rain"].values[0, 1, 2]


@pytest.mark.parametrize("axis", ["y", "x"])
@pytest.mark.parametrize("projection", [True, False])
def test_2d_coordinates_overrule_an_axis_that_runs_against_them(axis, projection):
    dataset = with_lonlat(radar())
    dataset = dataset if projection else dataset.drop_attrs(deep=False)
    assert doubts(dataset)[1] == ""
    wrong = dataset.assign_coords({axis: dataset[axis].values[::-1]})
    storm, said = doubts(wrong, gauge_in_degrees())
    assert f"contradict its {axis} axis" in said
    xr.testing.assert_allclose(storm.radar, radar()["rain"].assign_coords(storm.radar.coords))
    np.testing.assert_allclose(
        [storm.gauge.station_x[0], storm.gauge.station_y[0]], [X[2], Y[1]], atol=2
    )
    assert storm.gauge_cells == (1, 2)


def test_projection_credit_and_covariates_reach_the_file(tmp_path):
    dataset = radar().assign_attrs(institution="A weather service", licence="CC0")
    dataset["elevation"] = ("y", "x"), np.full((6, 8), 100.0), {"units": "ft"}
    dataset["temperature"] = (
        dataset["rain"].copy(data=np.full((4, 6, 8), 283.15)).assign_attrs(units="K")
    )
    save(read(dataset, coarsen=2), tmp_path / "storm.nc")
    stored = open_storm(tmp_path / "storm.nc").dataset
    assert (stored.source, stored.license) == ("A weather service", "CC0")
    assert pyproj.CRS.from_cf(stored[stored["radar"].grid_mapping].attrs) == pyproj.CRS(UTM)
    assert "+zone=31" in stored.proj_string
    np.testing.assert_allclose(stored["elevation"], np.full((3, 4), 30.48), rtol=1e-6)
    np.testing.assert_allclose(stored["temperature"], np.full((4, 3, 4), 10), rtol=1e-6)
    xr.testing.assert_identical(read(tmp_path / "storm.nc").radar, stored["radar"])


def test_a_false_origin_in_kilometres():
    dataset = radar().drop_attrs(deep=False)
    dataset = dataset.assign_coords(
        x=("x", X / 1e3, {"units": "km"}), y=("y", Y / 1e3, {"units": "km"})
    )
    mapping = {k: v for k, v in pyproj.CRS(UTM).to_cf().items() if k != "crs_wkt"}
    dataset["map"] = (), 0, mapping | {"false_easting": 500.0}
    assert read(dataset, gauge_in_degrees()).gauge_cells == (1, 2)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (radar().assign(precip=radar()["rain"]), "--variable"),
        (radar().assign_coords(x=np.arange(8.0), y=np.arange(6.0)), "--grid-units"),
        (radar().drop_vars("time"), "no times"),
        (radar().drop_vars(["x", "y"]), "where its cells are"),
        (radar().expand_dims(member=2), "also runs along member"),
        (radar().isel(time=[0, 0]), "More than one scan"),
        (radar().isel(time=[]), "no scans"),
        (radar().isel(x=[0, 1, 3]), "not evenly spaced"),
        (radar(1, "mm", scans=1), "mm/5min"),
        (radar().assign_coords(time=pd.to_datetime([0, 5, 12, 15], unit="m")), "regular clock"),
        ([radar()[["rain"]].isel(time=[0]), radar().isel(time=[1], x=slice(4))], "different grids"),
        (np.ones((4, 6, 8)), "needs time, y and x"),
        ([], "No radar"),
        (3, "Cannot read radar"),
    ],
)
def test_what_cannot_be_a_storm_is_refused(dataset, message):
    with pytest.raises(RainfieldError, match=message):
        read(dataset)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("share", [0, 0.3, 0.97])
def test_a_file_cut_short_is_never_read_as_dry(form, share, tmp_path):
    path = tmp_path / "r.nc"
    dataset = radar()
    dataset.coords.to_dataset().assign(rain=dataset["rain"]).to_netcdf(path, format=form)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(RainfieldError, match=r"r\.nc"):
        read(path)


def test_a_newer_storm_is_refused(tmp_path):
    radar().assign_attrs(rainfield_format=99).to_netcdf(tmp_path / "r.nc")
    with pytest.raises(RainfieldError, match="Upgrade rainfield"):
        read(tmp_path / "r.nc")
