import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rainfield import RainfieldError, Storm, open_storm
from rainfield.data.resolution import gauge_resolution


def storm_of(*depths, minutes=10, stated=None, dtype=float):
    depth = np.column_stack(depths)
    scans, gauges = depth.shape
    dataset = Storm.from_arrays(
        np.zeros((scans, 2, 2)),
        time=pd.date_range("2020-01-01", periods=scans, freq=f"{minutes}min"),
        y=[0, 1000],
        x=[0, 1000],
        gauge=depth * 60 / minutes,
        station_x=np.zeros(gauges),
        station_y=np.zeros(gauges),
    ).dataset
    dataset["gauge"] = dataset["gauge"].astype(dtype)
    if stated is not None:
        dataset = dataset.assign_coords(gauge_resolution=("station", stated))
    return Storm(dataset)


@given(
    st.sampled_from([0.01, 0.1, 0.2, 0.254, 0.5, 1.0]),
    st.sampled_from([1, 5, 7, 15, 60]),
    st.sampled_from([np.float32, float]),
    st.lists(st.integers(0, 40), max_size=20),
)
def test_the_step_is_a_depth_whatever_the_interval(step, minutes, dtype, tips):
    storm = storm_of(step * np.array([2, 3, 2, 5, *tips]), minutes=minutes, dtype=dtype)
    assert gauge_resolution(storm) == pytest.approx([step], rel=1e-5)


def test_unrounded_readings_have_no_step():
    depth = np.random.default_rng(0).lognormal(-1, 1, (20, 30))
    assert np.isnan(gauge_resolution(storm_of(*depth))).all()


def test_a_calibrated_bucket_keeps_its_step():
    tips = np.array([1, 1, 2, 1, 3, 4, 1, 2, 5, 7, 8, 1, 2, 37])
    depth = np.round(tips * 0.296 * 60) / 60
    assert gauge_resolution(storm_of(depth)) == pytest.approx([0.3])


def test_gauges_with_little_rain_take_the_step_of_the_network():
    clear, dry, missing = [0.2, 0.4, 0.2, 0.6], [0] * 4, [np.nan] * 4
    storm = storm_of(clear, clear, [0.4, 0.4, 0.8, 0], dry, missing, [0.1, 0.3, 0.2, 0])
    assert gauge_resolution(storm).tolist() == [0.2] * 5 + [0.1]


def test_a_stated_step_holds_and_the_others_are_detected():
    depth = [0.2, 0.4, 0.2, 0.6, 1.0, 0.2, 0.4, 0.8]
    assert gauge_resolution(storm_of(depth, depth, stated=[0.1, np.nan])).tolist() == [0.1, 0.2]


@pytest.mark.parametrize("stated", [0.0, -0.1, np.inf, "fine"])
def test_an_impossible_step_is_refused(stated):
    with pytest.raises(RainfieldError, match="gauge_resolution"):
        gauge_resolution(storm_of([0.1, 0.2], stated=[stated]))


@pytest.mark.parametrize("event", ["gothenburg-0725", "gothenburg-0726"])
def test_the_gothenburg_network(data, event):
    storm = open_storm(data / "events" / f"{event}.nc")
    assert gauge_resolution(storm).tolist() == [0.1] * 7 + [0.2] * 3
