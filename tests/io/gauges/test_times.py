import numpy as np
import pandas as pd
import pytest

from rainfield.errors import RainfieldError
from tests.raw_files import doubts, gauge, radar, read


def local(start, scans=6):
    """Half-hourly radar, and a gauge that reads 1, 2, 3... mm/h by London's clocks."""
    dataset = radar(start=start, scans=scans, every="30min")
    times = dataset.indexes["time"].tz_localize("UTC").tz_convert("Europe/London")
    return dataset, gauge(times.strftime("%Y-%m-%d %H:%M"), np.arange(1, scans + 1) / 2)


@pytest.mark.parametrize("start", ["2020-07-01", "2020-03-28 23:30", "2020-10-24 23:30"])
@pytest.mark.parametrize("direction", [1, -1])
def test_local_times_go_to_utc_across_clock_changes(start, direction):
    dataset, table = local(start)
    storm = read(dataset, table[::direction], timezone="europe/london")
    np.testing.assert_array_equal(storm.gauge[:, 0], [1, 2, 3, 4, 5, 6])


def test_a_repeated_hour_needs_its_zone_and_its_order():
    dataset, table = local("2020-10-24 23:30")
    with pytest.raises(RainfieldError, match=r"disagree.*--timezone"):
        read(dataset, table)
    with pytest.raises(RainfieldError, match="01:00 twice"):
        read(dataset, table.sort_values("time"), timezone="Europe/London")


def test_a_skipped_hour_suggests_a_fixed_offset():
    dataset = radar(start="2020-03-29 00:30", scans=3, every="30min")
    table = gauge(["2020-03-29 01:30", "2020-03-29 02:00", "2020-03-29 02:30"], [0.5, 1, 1.5])
    with pytest.raises(RainfieldError, match="skipped"):
        read(dataset, table, timezone="Europe/Berlin")
    np.testing.assert_array_equal(read(dataset, table, timezone="+01:00").gauge[:, 0], [1, 2, 3])


@pytest.mark.parametrize("name", ["time (local)", "Time (BST)", "time_cet"])
def test_a_header_that_is_not_utc_needs_the_zone(name):
    dataset, table = local("2020-07-01")
    with pytest.raises(RainfieldError, match="--timezone"):
        read(dataset, table.rename(columns={"time": name}))


@pytest.mark.parametrize(("day", "order"), [("2020-02-01", "day"), ("2020-01-02", "month")])
def test_ambiguous_dates_are_settled_by_the_radar_and_reported(day, order):
    table = gauge(["01/02/2020 10:05", "01/02/2020 10:10"], 0.1)
    storm, said = doubts(radar(start=f"{day} 10:05", scans=2), table)
    assert "ambiguous" in said and f"{order} first" in said
    np.testing.assert_allclose(storm.gauge, 1.2)


def test_ambiguous_dates_that_nothing_settles_are_refused():
    dataset = radar(start="2020-01-02", scans=31, every="1D")
    table = gauge(["01/02/2020"], 24.0)
    with pytest.raises(RainfieldError, match="--date-order to dmy or mdy"):
        read(dataset, table, gauge_interval="1day")
    stated = table.rename(columns={"time": "Date (dd/mm/yyyy)"})
    for given, options in ((table, {"date_order": "dmy"}), (stated, {})):
        storm = read(dataset, given, gauge_interval="1day", **options)
        assert storm.gauge.dropna("time")["time"] == pd.Timestamp("2020-02-01")


def test_midnight_may_be_24_00():
    table = gauge(["2020-01-13 23:55", "2020-01-13 24:00"], [0.5, 1])
    storm = read(radar(start="2020-01-13 23:55", scans=2), table)
    np.testing.assert_array_equal(storm.gauge[:, 0], [6, 12])
