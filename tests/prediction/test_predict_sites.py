import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.models.gauge_regression import prediction, workflow
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.prediction.points import predict_sites
from tests.gauges import gauge_storm

STORM = gauge_storm()


@pytest.fixture(scope="module")
def fit():
    """A fit that says the rain is what the radar reads, almost exactly."""
    fixed = {"radar_slope": 1, "noise_variance": 1e-10}
    model = rounded_gauge(
        STORM, censored=False, random_effect=False, intercept="Normal(-1.791759, 1e-12)", **fixed
    )
    return rf.fit(model, draws=10, tune=0, cores=1, random_seed=1, progressbar=False)


def test_times_come_back_as_asked_and_the_radar_is_interpolated(fit):
    times = ["2020-06-01T00:40", "2020-06-01T00:35", "2020-06-01T00:30", "2020-06-01T00:40"]
    found = predict_sites(fit, [100, 19000], [15000, 0], times)
    earlier, later = np.maximum(STORM.radar.values[3:5, [0, 3], [0, 4]], 0.1)
    expected = [later, np.sqrt(earlier * later), earlier, later]
    assert found.rain_rate_mean.values == pytest.approx(np.array(expected), rel=1e-3)
    assert (found.time.values == np.array(times, "datetime64[ns]")).all()


def test_the_members_of_a_nowcast_enter_the_standard_error(fit):
    scan = STORM.radar[-1:].assign_coords(time=STORM.time[-1:] + STORM.interval.to_timedelta64())
    nowcast = xr.concat([scan * 0 + 2, scan * 0 + 4], "member").to_dataset()
    found = predict_sites(fit, 0, 0, "2020-06-01T01:00", radar=nowcast)
    assert found.rain_rate_mean.item() == pytest.approx(3, rel=1e-3)
    assert found.rain_rate_sd.item() == pytest.approx(np.sqrt(20 / 19), rel=1e-3)


def test_given_the_radar_any_place_and_time_will_do(fit):
    found = predict_sites(
        fit, [-9e4, 0], [0, 0], ["2019-01-01", "2021-01-01"], radar=[[1, 2], [3, 7]]
    )
    assert found.rain_rate_mean.values == pytest.approx(np.array([[1, 2], [3, 7]]), rel=1e-3)
    assert found.exceedance_probability.sel(threshold=5).values.tolist() == [[0, 0], [0, 1]]


def test_small_chunks_keep_every_cell_and_scan_in_its_place(fit, monkeypatch):
    monkeypatch.setattr(prediction, "_CHUNK_LOCATIONS", 7)
    monkeypatch.setattr(workflow, "_MERGE_BYTES", 4000)
    seen, expected = np.isfinite(STORM.radar.values), np.maximum(STORM.radar.values, 0.1)
    x, y = np.meshgrid(STORM.x, STORM.y)
    for found in (rf.merge(fit), predict_sites(fit, x.ravel(), y.ravel())):
        mean = found.rain_rate_mean.values.reshape(STORM.shape)
        assert mean[seen] == pytest.approx(expected[seen], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "2020-06-01T00:51"}, "after the last scan.*radar nowcast"),
        ({"time": "2020-06-01T01:00", "radar": STORM}, "must cover"),
        ({"time": "2020-05-31"}, "before the first scan"),
        ({"time": "noon"}, "Cannot read"),
        ({"x": -9e4}, "outside the grid"),
        ({"x": [0, 1]}, "equally long"),
        ({"x": np.nan}, "finite"),
        ({"radar": [1, 2]}, "6 times by 1 sites"),
        ({"radar": -1}, "negative"),
        ({"time": ["2020-06-01"] * 2, "radar": [[1], [2]]}, "twice"),
    ],
)
def test_what_cannot_be_predicted_says_why(fit, arguments, message):
    with pytest.raises(rf.RainfieldError, match=message):
        predict_sites(fit, **{"x": 0, "y": 0} | arguments)
