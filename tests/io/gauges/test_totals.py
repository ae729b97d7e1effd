"""Running totals, and sums that overlap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rainfield.errors import RainfieldError
from tests.raw_files import doubts, gauge, radar, read


def hourly(values, name="Cumulative rain (mm)"):
    scans = radar(1.0, start="2020-01-13 10:00", every="1h", scans=len(values))
    return scans, gauge(scans["time"].values, values).rename(columns={"rain_mm": name})


@given(st.lists(st.integers(0, 20), min_size=2, max_size=8), st.integers(0, 5000))
def test_differences_give_the_depths_back(tips, before):
    storm = read(*hourly(0.2 * (before + np.cumsum(tips))))
    np.testing.assert_allclose(storm.gauge[:, 0], [np.nan, *0.2 * np.array(tips[1:])], atol=1e-8)


@pytest.mark.parametrize(
    ("totals", "depths"),
    [
        ([5, 7, 0.4, 1.4], [2, 0.4, 1]),  # reset
        ([300, 302, 50, 51], [2, np.nan, 1]),  # a weighing gauge is emptied
        ([9, 8.95, 9, 10], [0, 0, 1]),  # and wavers
        ([1, np.nan, 1, 2], [0, 0, 1]),
        ([1, np.nan, 3, 4], [np.nan, np.nan, 1]),
    ],
)
def test_resets_and_gaps(totals, depths):
    np.testing.assert_allclose(read(*hourly(totals)).gauge[1:, 0], depths)


def test_where_the_name_does_not_say():
    short, long = [0, 1, 3, 4], np.repeat(np.arange(1, 8), 2)
    storm, said = doubts(*hourly(short, "Total rain (mm)"))
    assert storm.gauge[-1] == 1 and "--no-running-totals" in said
    storm, said = doubts(*hourly(short, "rain_mm"))
    assert storm.gauge[-1] == 4 and "--running-totals" in said
    with pytest.raises(RainfieldError, match="--running-totals"):
        read(*hourly(long, "rain_mm"))
    for running, last in ((True, 0), (False, 7)):
        assert read(*hourly(long, "rain_mm"), running_totals=running).gauge[-1] == last
    assert doubts(*hourly([0, 2, 1, 3, 0, 1], "Total rain (mm)"))[1] == ""


def test_tips_that_count_up():
    times = pd.Timestamp("2020-01-13 10:00") + pd.to_timedelta([0, 61, 99, 400, 500, 1100], "s")
    table = gauge(times, [3.0, 3.2, 3.4, np.nan, 3.6, 3.8])
    storm = read(radar(), table, gauge_interval="tips")
    np.testing.assert_allclose(storm.gauge[:, 0], [4.8, 2.4, 0, 2.4])


@pytest.mark.parametrize("name", ["rain_1h_mm", "Rain last hour (mm)", "HourlyPrecip (mm)"])
def test_sums_that_overlap(name):
    times = pd.date_range("2020-01-13 09:40", "2020-01-13 12:20", freq="20min")
    table = gauge(times, [9, 1, 9, 9, 3, 9, 9, 2, 9]).rename(columns={"rain_mm": name})
    storm, said = doubts(hourly([0] * 3)[0], table)
    assert storm.gauge[:, 0].values.tolist() == [1, 3, 2] and "overlap" in said
    assert read(hourly([0] * 3)[0], table, gauge_interval="20min").gauge[1] == 21
