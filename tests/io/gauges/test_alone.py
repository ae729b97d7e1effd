"""A storm of gauges without radar."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import rainfield as rf
from tests.raw_files import UTM, X, Y, gauge, read

TIMES = pd.date_range("2020-01-13 10:05", periods=7, freq="5min")
BOX = (X[0] - 500, Y[0] - 500, X[-1] + 500, Y[-1] + 500)
DEPTHS = np.array([0.2, 0.6, 0.4, 0, 1, 0.2, 0.4])
NETWORK = pd.concat(
    gauge(TIMES, DEPTHS * (1 + at), str(at)).assign(x=X[2 * at], y=Y[at]) for at in range(3)
)


def test_a_box_in_metres_and_a_longer_interval():
    storm = read(None, NETWORK, box=BOX, crs=UTM, interval="10min", start="2020-01-13 10:20")
    np.testing.assert_array_equal([*storm.x, *storm.y], [*X, *Y])
    np.testing.assert_array_equal(storm.time, TIMES[[3, 5]])
    np.testing.assert_allclose(storm.gauge[:, 0], [2.4, 7.2])
    assert storm.radar.isnull().all() and "+zone=31" in storm.dataset.proj_string


def test_a_box_in_degrees():
    table = gauge(TIMES, DEPTHS).drop(columns=["x", "y"]).assign(lon=179.9, lat=-16.9)
    storm = read(gauges=table, box=(179.5, -17, 180.5, -16.5), cell_size=2000)
    assert (storm.shape, storm.spacing) == ((7, 28, 54), pytest.approx((2000, 2000)))
    place = storm.gauge["station_x"].item(), storm.gauge["station_y"].item()
    assert pyproj.Proj(storm.dataset.proj_string)(179.9, -16.9) == pytest.approx(place)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--box"),
        ({"box": BOX, "units": "mm"}, "--units is about the radar"),
        ({"box": BOX, "cell_size": 1e4}, "1 x 1 cells"),
        ({"box": BOX, "gauge_interval": "tips"}, "--interval"),
        ({"box": BOX, "interval": "1h"}, "fill no interval"),
    ],
)
def test_what_is_lacking_is_named(options, message):
    with pytest.raises(rf.RainfieldError, match=message):
        read(None, NETWORK, **options)


@pytest.mark.parametrize("name", ["spectral", "advection_diffusion", "car_shift", "rain_cells"])
def test_models_of_the_radar_name_those_that_do_without(name):
    with pytest.raises(rf.RainfieldError, match="rounded-gauge or kriged-kalman"):
        getattr(rf.models, name)(read(None, NETWORK, box=BOX))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")
@pytest.mark.parametrize(
    ("name", "settings"), [("rounded_gauge", {}), ("kriged_kalman", {"functions": 2})]
)
def test_it_fits_as_with_a_slope_of_zero(name, settings):
    alone, build = read(None, NETWORK, box=BOX), getattr(rf.models, name)
    run = {"draws": 20, "tune": 10, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = rf.fit(build(alone, **settings), **run)
    under = alone.with_readings(radar=np.full(alone.shape, 3.0))
    expected = rf.merge(rf.fit(build(under, radar_slope=0.0, **settings), **run))
    np.testing.assert_allclose(rf.merge(fit)["rain_rate_mean"], expected["rain_rate_mean"], 1e-4)
    forecast = rf.nowcast(fit, 2, 3)
    assert forecast["rain_rate"].notnull().all() and "radar" not in forecast
    assert rf.forecast_at(fit, X[0], Y[0], 10)["rain_rate_mean"] > 0
