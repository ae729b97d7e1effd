import warnings

import numpy as np
import pytest

import rainfield as rf
from rainfield.prediction.volume import check_volume, volume_sentence
from tests.storms import make_storm


def gauged(rate):
    """Two gauges that tip every 0.2 mm, for an hour, and one that never reports."""
    gauge = np.full((6, 3), [rate, rate, np.nan])
    dataset = make_storm(np.ones((6, 3, 3)), gauge, [(0, 0), (1, 1), (2, 2)]).dataset
    return rf.Storm(dataset.assign_coords(gauge_resolution=("station", [0.2, 0.2, 5.0])))


@pytest.mark.parametrize(
    ("caught", "merged", "word"),
    [
        (6, 4.9, None),
        (6, 7.4, None),
        (6, 4.7, "less"),
        (6, 7.6, "more"),
        (0, 0, None),
        (0, 0.19, None),
        (0, 0.21, "more"),
    ],
)
def test_totals_part_by_their_ratio_and_by_more_than_a_tip_a_gauge(caught, merged, word):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        attrs = check_volume(gauged(caught), np.full((6, 3), merged))
    assert [f"has {word} rain" in str(w.message) for w in warned] == [True] * bool(word)
    expected = {"merged_total_mm": 2 * merged, "gauge_total_mm": 2 * caught, "gauges": 2}
    assert attrs == pytest.approx(expected)
    assert f"{2 * merged:.1f} mm merged against {2 * caught:.1f} mm" in volume_sentence(attrs)


def test_without_readings_there_is_nothing_to_compare():
    assert check_volume(gauged(np.nan), np.ones((6, 3))) == {}
    assert check_volume(gauged(6), np.full((6, 3), np.nan)) == {}
    assert volume_sentence(check_volume(make_storm(np.ones((2, 2, 2))), np.ones((2, 0)))) == ""


@pytest.mark.parametrize("members", [None, 200])
def test_a_merge_is_checked_by_the_mean_that_it_returns(stored, members):
    fit = stored("advection-diffusion")
    fit["storm"]["gauge"] = 10 * fit["storm"]["gauge"]
    storm = rf.Storm(fit["storm"].to_dataset())
    with pytest.warns(rf.DataWarning, match="less rain than the gauges caught"):
        rain = rf.merge(fit, members=members)
    rates = rain["rain_rate_mean"].values[:, *storm.gauge_cells][storm.gauge.notnull().values]
    depth = rates.sum() * storm.interval.total_seconds() / 3600
    assert rain.attrs["merged_total_mm"] == pytest.approx(depth, 1e-5)
