import numpy as np
import pandas as pd
import pytest

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import defaults
from rainfield.models.car_shift.inputs import design_of, doubtful_zeros, gridded
from rainfield.models.car_shift.model import car_shift
from rainfield.numerics.car_shift.design import ABSENT


@pytest.fixture
def storm():
    rng = np.random.default_rng(0)
    return Storm.from_arrays(
        rng.lognormal(size=(3, 6, 7)) * (rng.random((3, 6, 7)) < 0.3),
        time=pd.date_range("2020-01-01", periods=3, freq="10min"),
        y=np.arange(6) * 500.0,
        x=np.arange(7) * 1000.0,
        gauge=np.zeros((3, 8)),
        station_x=[0, 6000, 0, 6000, 3000, 1500, 4500, 2000],
        station_y=[0, 0, 2500, 2500, 1250, 700, 2000, 1800],
    )


def design(storm, **settings):
    return design_of(storm, defaults(car_shift) | settings)


def test_stations_are_gridded_and_gaps_are_filled(storm):
    dataset = storm.dataset
    values = np.add.outer(
        [0.0, 1, 2], dataset.station_x.values / 1000 + dataset.station_y.values / 500
    )
    values[0, 5] = values[2] = np.nan
    maps = gridded(Storm(dataset.assign(temperature=(("time", "station"), values))), "temperature")
    expected = np.add.outer([0, 1, 1], np.indices((6, 7)).sum(0))
    np.testing.assert_allclose(maps, expected, atol=1e-6)


def test_later_scans_see_elevation_and_the_change_of_the_weather(storm):
    height = np.arange(42.0).reshape(6, 7)
    weather = {"humidity": ("time", [50, 60, 60]), "temperature": ("station", np.full(8, 9.0))}
    found = design(Storm(storm.dataset.assign(elevation=(("x", "y"), height.T), **weather)))
    assert found.covariate_names == ("elevation", "humidity")
    np.testing.assert_allclose(found.change_covariates[0, 1], (height - 20.5) / height.std())
    np.testing.assert_allclose(found.change_covariates[1, :, 0, 0], [10 / np.std([50, 60, 60]), 0])


def test_the_wind_moves_the_rain_the_same_way_whichever_way_the_axes_run(storm):
    dataset = storm.dataset.assign(wind_u=("station", np.full(8, 5.0)), wind_v=("time", [-3.0] * 3))
    dataset["wind_v"].attrs["units"] = "km h-1"
    values = ABSENT | {"wind_effect": 1.0, "motion_weights": np.zeros((2, 9))}
    np.testing.assert_array_equal(
        design(Storm(dataset), interpolate=False).shift(values)[0, :, 2, 2], [3, -1]
    )
    values["motion_weights"] = np.arange(18.0).reshape(2, 9) * 1.13
    flipped = Storm(dataset.isel(x=slice(None, None, -1), y=slice(None, None, -1)))
    mirrored = -design(flipped, interpolate=False).shift(values)[..., ::-1, ::-1]
    np.testing.assert_array_equal(mirrored, design(Storm(dataset), interpolate=False).shift(values))
    np.testing.assert_array_equal(doubtful_zeros(flipped), doubtful_zeros(storm))


def test_the_screen_drops_a_zero_beside_three_wet_cells():
    radar = np.zeros((3, 5, 5))
    radar[:, 1, 1:3], radar[:, 0], radar[0, 3, 3], radar[1:, 3, 3] = 1, 1, np.nan, 1
    axis, time = np.arange(5) * 1000.0, pd.date_range("2020-01-01", periods=3, freq="10min")
    place = {"station_x": [2000], "station_y": [2000]}
    storm = Storm.from_arrays(radar, time=time, y=axis, x=axis, gauge=[[0], [0], [2]], **place)
    np.testing.assert_array_equal(design(storm, screen_gauges=True).gauge[:, 0], [0, np.nan, 2])
    np.testing.assert_array_equal(design(storm).gauge[:, 0], [0, 0, 2])


def test_reflectivity_comes_back_by_the_law_that_made_the_rates(storm):
    dataset = storm.dataset
    dataset["radar"] = dataset["radar"].assign_attrs(zr_a=300.0, zr_b=1.4)
    np.testing.assert_allclose(design(Storm(dataset)).reflectivity, 300 * storm.radar**1.4)


@pytest.mark.parametrize(
    ("settings", "variables", "message"),
    [
        ({"shift": "spacial"}, {}, "Did you mean 'spatial'"),
        ({"basis_functions": 10}, {}, "must be a square"),
        ({"zr": 200}, {}, "two numbers"),
        ({"motion": (1, "fast")}, {}, "finite number"),
        ({"initial_dependence": 1}, {}, "below 1"),
        ({"covariates": "humidity"}, {}, "has no 'humidity'"),
        ({}, {"wind_u": ("station", np.ones(8))}, "both wind_u and wind_v"),
        ({}, {"humidity": ("station", np.full(8, np.nan))}, "has no values"),
        ({}, {"elevation": ("x", np.ones(7))}, "along"),
    ],
)
def test_bad_input_is_refused_with_its_cause(storm, settings, variables, message):
    with pytest.raises(RainfieldError, match=message):
        car_shift(Storm(storm.dataset.assign(variables)), **settings)
