import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rainfield import RainfieldError, Storm
from tests.storms import make_storm


@pytest.fixture
def dataset():
    rng = np.random.default_rng(0)
    return make_storm(rng.random((4, 3, 5)), rng.random((4, 2)), [(0, 1), (2, 4)]).dataset


def changed(dataset, name, index, value):
    values = dataset[name].values.copy()
    values[index] = value
    return dataset.assign({name: dataset[name].variable.copy(data=values)})


def with_units(dataset, name, units):
    return dataset.assign({name: dataset[name].assign_attrs(units=units).variable})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: changed(d, "radar", (1, 0, 2), -3), "'radar' has negative rain.*-3.*x 2000"),
        (lambda d: changed(d, "gauge", (1, 1), -999), "'gauge' has negative rain.*station 1.*NaN"),
        (lambda d: changed(d, "radar", 0, np.inf), "infinite"),
        (lambda d: with_units(d, "radar", "dBZ"), "units 'dBZ'.*rainfield prepare"),
        (lambda d: with_units(d, "gauge", "furlongs"), "'gauge' has units 'furlongs'"),
        (lambda d: with_units(d, "x", "degrees_east"), "'x' has units 'degrees_east'"),
        (lambda d: changed(d, "station_x", 1, 9000), r"outside the grid: 1 \(x 9000"),
        (lambda d: changed(d, "station_y", 0, np.nan), "outside the grid: 0"),
        (lambda d: changed(d, "x", 4, 9000), "'x' is not evenly spaced"),
        (lambda d: d.drop_vars("station_x"), "needs the coordinate 'station_x'"),
        (lambda d: d.drop_vars("y"), "needs the coordinate 'y'"),
        (lambda d: d.rename(radar="rain"), "needs a variable 'radar', but this has rain"),
        (lambda d: d.isel(time=0), "dimensions"),
        (lambda d: d.isel(time=[0, 1, 1]), "More than one scan"),
        (lambda d: d.isel(time=[]), "no scans"),
        (lambda d: d.isel(x=[1]), "two cells or more"),
        (lambda d: d.assign_coords(time=range(4)), "date and time"),
        (lambda d: changed(d, "time", 3, np.datetime64("2020-06-01T00:33")), "regular clock"),
        (lambda d: changed(d, "time", 3, np.datetime64("2021-06-01T00:30")), "gap of"),
        (lambda d: d.assign_coords(station=["a", "a"]), "More than one gauge is called a"),
        (lambda d: d["radar"], "xarray Dataset"),
    ],
)
def test_bad_input_is_named(dataset, spoil, message):
    with pytest.raises(RainfieldError, match=message):
        Storm(spoil(dataset))


def test_order_of_dimensions_and_scans_and_kilometres_make_no_difference(dataset):
    other = with_units(dataset.assign_coords(x=dataset.x / 1000), "x", "km")
    other = other.transpose("x", "station", "time", "y").isel(time=[2, 0, 3, 1])
    assert Storm(other).dataset.equals(dataset)


def test_an_absent_scan_is_missing_and_not_dry(dataset):
    storm = Storm(dataset.isel(time=[0, 1, 3]))
    assert storm.interval == pd.Timedelta("10min")
    assert storm.radar[2].isnull().all() and storm.gauge[2].isnull().all()


def test_masked_readings_are_missing():
    storm = make_storm(np.ma.masked_equal(np.tile([-1.0, 2.0], (1, 2, 1)), -1))
    assert_array_equal(storm.radar[0, 0], [np.nan, 2])


@given(st.floats(-500, 4500), st.floats(-500, 2500))
def test_a_place_has_the_same_nearest_cell_whichever_way_y_runs(x, y):
    found = set()
    for north_first in (True, False):
        storm = make_storm(np.zeros((1, 3, 5)), north_first=north_first)
        row, column = storm.cells(x, y)
        found.add((storm.x[column], storm.y[row]))
    ((cell_x, cell_y),) = found
    assert abs(cell_x - x) <= 500 + 1e-6 and abs(cell_y - y) <= 500 + 1e-6


def test_until_is_inclusive_and_last_counts_back_from_it(dataset):
    storm = Storm(dataset)
    assert_array_equal(storm.select(until="2020-06-01T00:20", last=2).time, storm.time[1:3])
    assert_array_equal(storm.select(until="2020-06-01 02:15+02:00").time, storm.time[:2])
    assert storm.select(last=1).interval == storm.interval
    with pytest.raises(RainfieldError, match="first is at 2020-06-01"):
        storm.select(until="2019-01-01")
    with pytest.raises(RainfieldError, match="Write them as"):
        storm.select(until="01/06/2020")


def test_a_storm_is_not_changed_through_its_input():
    radar = np.ones((2, 2, 2))
    storm = make_storm(radar)
    radar[:] = -1
    assert (storm.radar == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        storm.radar.values[0] = -1


def test_other_variables_are_covariates(dataset):
    extra = {"elevation": dataset["radar"][0].variable, "true_rain_rate": dataset["radar"]}
    assert list(Storm(dataset.assign(extra)).covariates) == ["elevation"]
