import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rainfield.errors import RainfieldError
from rainfield.io.preparation import prepare
from tests.raw_files import X, Y, doubts, gauge, lonlat, radar, read

TIMES = radar()["time"].values


def minutes(*numbers):
    return pd.Timestamp("2020-01-13 10:00") + pd.to_timedelta(np.ravel(numbers), "min")


def rates(table, dataset=None, **options):
    return read(radar() if dataset is None else dataset, table, **options).gauge.values[:, 0]


def test_a_time_ends_its_interval_unless_it_is_said_to_start_it():
    table = gauge(minutes(range(21)), np.arange(21) / 12)
    np.testing.assert_allclose(rates(table), [15, 40, 65, 90])
    np.testing.assert_allclose(rates(table, gauge_label="start"), [10, 35, 60, 85])
    np.testing.assert_allclose(
        rates(table.rename(columns={"time": "start_time"})), [10, 35, 60, 85]
    )
    np.testing.assert_allclose(rates(table, shift_gauges="-5min"), [40, 65, 90, np.nan])


@given(step=st.sampled_from([1, 2, 3, 5]), offset=st.integers(0, 4), seed=st.integers(0, 99))
def test_summing_keeps_every_millimetre(step, offset, seed):
    ends = np.arange(offset - 10, 35, step)
    depths = np.random.default_rng(seed).integers(0, 5, ends.size) / 5
    running = np.interp([0, 5, 10, 15, 20], ends, depths.cumsum())
    np.testing.assert_allclose(
        rates(gauge(minutes(ends), depths)), 12 * np.diff(running), atol=1e-9
    )


def test_an_interval_with_a_gap_is_missing_and_not_drier():
    table = gauge(minutes(range(1, 21)), 0.1).drop(index=6)
    table.loc[12, "rain_mm"] = -999
    np.testing.assert_allclose(rates(table), [6, np.nan, np.nan, 6])


def test_rates_are_averaged():
    table = gauge(minutes(range(1, 21)), np.arange(20.0))
    np.testing.assert_allclose(rates(table, gauge_units="mm/h"), [2, 7, 12, 17])


def test_a_logger_that_is_seconds_late_wets_no_dry_interval():
    table = gauge(TIMES + np.array([2, 9, 4, 3], "m8[s]"), [1, 0, 0.5, 0])
    np.testing.assert_array_equal(rates(table), [12, 0, 6, 0])


def test_a_log_of_tips():
    table = gauge(minutes(1.2, 1.2, 1.9, 3.05, 5, 16.4, 19), 0.2)
    with pytest.raises(RainfieldError, match="--gauge-interval tips"):
        rates(table)
    np.testing.assert_allclose(rates(table, gauge_interval="tips"), [12, 0, 0, 4.8])


def test_coarser_gauges_meet_summed_radar_and_that_is_reported(capsys):
    dataset = radar(np.arange(1.0, 8)[:, None, None], scans=7)
    storm = prepare(dataset, gauge(minutes(15, 30), [0.5, 1.25]))
    assert storm.interval == pd.Timedelta("15min")
    np.testing.assert_array_equal(storm.time, minutes(15, 30))
    np.testing.assert_allclose([storm.radar[:, 0, 0], storm.gauge[:, 0]], [[2, 5], [2, 5]])
    assert "summed from 5min to 15min" in capsys.readouterr().out


def test_scans_that_straddle_a_gauge_interval_are_weighted():
    dataset = radar(
        np.array([3.0, 6, 9])[:, None, None], start="2020-01-13 10:10", scans=3, every="10min"
    )
    np.testing.assert_allclose(read(dataset, gauge(minutes(15, 30), 1.0)).radar[:, 0, 0], [4, 8])


def test_a_slower_gauge_among_fast_ones_is_not_read_as_fast():
    dataset = radar(6.0, scans=12)
    fast = [gauge(dataset["time"].values, 0.5, name) for name in "AB"]
    table = pd.concat([*fast, gauge(minutes(15, 30, 45, 60), 1.5, "slow")])
    storm, said = doubts(dataset, table)
    assert storm.gauge["station"].values.tolist() == ["A", "B"]
    assert "--interval 15min" in said
    np.testing.assert_allclose(read(dataset, table, interval="15min").gauge, np.full((4, 3), 6))


def test_an_interval_that_the_rows_contradict_is_refused():
    with pytest.raises(RainfieldError, match="count twice"):
        rates(gauge(TIMES, 0.1), gauge_interval="1h")


def test_dropped_gauges_are_counted_with_their_reasons(capsys):
    tables = [
        gauge(TIMES, 0.4, "kept"),
        gauge(TIMES, 0.4, "far").assign(x=X[0] - 501),
        gauge(TIMES, np.nan, "silent"),
        gauge(TIMES, 0.4, "lost").assign(x=np.nan),
    ]
    with pytest.warns(match="position: lost"):
        prepare(radar(), pd.concat(tables))
    printed = capsys.readouterr().out
    for words in ("1 kept, 3 dropped", "grid: far", "period: silent", "position: lost"):
        assert words in printed


@pytest.mark.parametrize(
    ("place", "warning"),
    [
        (dict(zip(("lat", "lon"), lonlat(X[2], Y[1]), strict=True)), "look swapped"),
        (dict(zip("xy", lonlat(X[2], Y[1]), strict=True)), "as degrees"),
        ({"x": Y[1], "y": X[2]}, "look swapped"),
        ({"x": X[2] / 1e3, "y": Y[1] / 1e3}, "in km"),
    ],
)
def test_positions_that_fit_only_another_way_are_reported(place, warning):
    storm, said = doubts(radar(), gauge(TIMES, 0.4).drop(columns=["x", "y"]).assign(**place))
    assert warning in said
    assert storm.gauge_cells == (1, 2)


def test_resolution_and_covariates_come_through():
    table = gauge(minutes(range(1, 21)), 0.2, **{"Temp (°F)": 50, "RH": np.arange(20), "wind_u": 2})
    stations = pd.DataFrame({"id": ["A"], "Altitude (m)": 120, "resolution_mm": 0.2, "wind_v": -1})
    dataset = read(radar(), table, stations).dataset.isel(station=0)
    np.testing.assert_allclose(dataset["temperature"], [10] * 4)
    np.testing.assert_allclose(dataset["humidity"], [2, 7, 12, 17])
    fixed = [dataset[name].item() for name in ("elevation", "gauge_resolution", "wind_v")]
    assert fixed == [120, 0.2, -1]


def test_opensense_in_one_group_or_a_group_for_each_station(tmp_path):
    lon, lat = lonlat(X[[2, 5]], Y[[1, 3]])
    series = {"rainfall_amount": [[0.1, np.nan, 0, 1], [0.5] * 4]}
    series |= {"wind_velocity": np.full((2, 4), 3.0), "wind_direction": np.full((2, 4), 270.0)}
    dataset = xr.Dataset(
        {name: (("id", "time"), values) for name, values in series.items()},
        {
            "id": ["007", "b"],
            "time": TIMES,
            "lon": ("id", lon),
            "lat": ("id", lat),
            "elev": ("id", [5, 9]),
        },
    )
    dataset.assign_attrs(license="CC0").to_netcdf(tmp_path / "one.nc")
    groups = {f"g{i}": dataset.isel(id=i) for i in (0, 1)}
    xr.DataTree.from_dict({"/": xr.Dataset(attrs={"license": "CC0"}), **groups}).to_netcdf(
        tmp_path / "each.nc"
    )
    storm = read(radar(), tmp_path / "one.nc")
    np.testing.assert_allclose(storm.gauge.T, [[1.2, np.nan, 0, 12], [6] * 4])
    np.testing.assert_array_equal(storm.gauge_cells, [[1, 3], [2, 5]])
    np.testing.assert_allclose(storm.covariates["wind_u"], 3)
    assert storm.dataset.license == "CC0"
    xr.testing.assert_identical(read(radar(), tmp_path / "each.nc").dataset, storm.dataset)
