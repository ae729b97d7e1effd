"""Members, depths and series of `merge` and `nowcast`."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.models import WORKFLOWS
from rainfield.prediction import whole
from rainfield.prediction.assembly import assembled
from rainfield.prediction.request import requested
from tests.releases.inventory import FIRST, FITS
from tests.storms import make_storm

pytestmark = pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")

GRID = rf.open_storm(FIRST.storm)
HOURS = GRID.interval / pd.Timedelta("1h")
SHARES = np.random.default_rng(0).random((2, *GRID.shape[1:]))
POINTS = {"weir": (GRID.x[4] + 100, GRID.y[1]), "school": (GRID.x[0], GRID.y[6])}
PLACES = {"catchment": SHARES, "points": POINTS}


@pytest.fixture(scope="module")
def fit(stored):
    return stored("advection-diffusion")


def averaged(rain):
    return np.einsum("...yx,cyx->...c", rain, SHARES) / SHARES.sum((1, 2))


def assert_summarises(result, name, members):
    prefix = name.split("rain_")[0]
    above = [(members > limit).mean(0) for limit in result["threshold"].values]
    expected = {
        f"{name}_mean": members.mean(0),
        f"{name}_sd": members.std(0, ddof=1),
        f"{name}_quantile": np.quantile(members, result["quantile"], 0, method="median_unbiased"),
        f"{prefix}exceedance_probability": above,
    }
    for key, values in expected.items():
        np.testing.assert_allclose(result[key], values, 1e-4, 1e-5, err_msg=key)


def test_a_few_members_leave_the_summaries_as_they_are(fit):
    rain = rf.merge(fit, members=3)
    assert rain["rain_rate"].dims == ("member", "time", "y", "x") and rain.sizes["member"] == 3
    xr.testing.assert_equal(rain.drop_dims("member"), rf.merge(fit))


@pytest.mark.parametrize("accumulate", [None, "all"])
def test_enough_members_are_what_every_summary_is_of(fit, accumulate):
    rain = rf.merge(fit, members=200, accumulate=accumulate, **PLACES)
    name = "rain_depth" if accumulate else "rain_rate"
    members = rain[name].values
    assert_summarises(rain, name, members)
    assert_summarises(rain, f"catchment_{name}", averaged(members))
    assert_summarises(rain, f"point_{name}", members[..., [1, 6], [4, 0]])
    assert rain.attrs["distinct_draws"] == fit["kept"].sizes["sample"]


def test_depths_and_series_add_up_from_the_rates_of_the_same_seed(fit):
    rates = rf.merge(fit, members=4, **PLACES)
    depths = rf.merge(fit, members=4, accumulate=2 * GRID.interval, **PLACES)
    for prefix in ("", "catchment_", "point_"):
        for suffix in ("", "_mean"):
            np.testing.assert_allclose(
                depths[f"{prefix}rain_depth{suffix}"].sum("time"),
                rates[f"{prefix}rain_rate{suffix}"].sum("time") * HOURS,
                1e-5,
            )
    mean = rates["rain_rate_mean"].values
    np.testing.assert_allclose(rates["catchment_rain_rate_mean"], averaged(mean), 1e-5)
    np.testing.assert_array_equal(rates["point_rain_rate_mean"], mean[:, [1, 6], [4, 0]])
    assert depths["rain_depth_sd"].attrs["draws"] == 200 and "rain_rate" not in depths
    assert depths["threshold"].attrs["units"] == depths["rain_depth_sd"].attrs["units"] == "mm"
    assert depths.attrs["merged_total_mm"] == rates.attrs["merged_total_mm"]

    average = rf.catchment_average(rates, SHARES)
    np.testing.assert_allclose(average["catchment_rain_rate"], rates["catchment_rain_rate"], 1e-5)
    np.testing.assert_allclose(
        average["catchment_rain_depth"][:, -1],
        rf.catchment_average(depths, SHARES)["catchment_rain_depth"].sum("time"),
        1e-5,
    )


def test_intervals_come_from_joint_draws_and_missing_rain_stays_missing(fit, monkeypatch):
    def alternating(fit, members, rng):
        """Rain that falls in the first scan or in the second, so that its total is certain."""
        for member in range(members):
            rain = np.zeros(GRID.shape)
            rain[member % 2], rain[2, 1, 4] = 6, np.nan
            yield rain

    monkeypatch.setattr(WORKFLOWS["advection-diffusion"], "hindcast_members", alternating)
    rows = np.eye(GRID.shape[1])[:2, :, None] * np.ones(GRID.shape[2])
    total = rf.merge(fit, accumulate="all", members=200, catchment=rows, points=POINTS)
    for name in ("rain_depth_mean", "rain_depth_sd", "exceedance_probability"):
        assert total[name].isnull().sum(["y", "x"]).values.max() == 1
        assert total[name][..., 1, 4].isnull().all()
        assert total[f"point_{name}"].sel(point="weir").isnull().all()
    np.testing.assert_allclose(
        total["catchment_rain_depth_quantile"][:, 0], [[6 * HOURS, np.nan]] * 3
    )


def test_a_long_result_is_made_in_blocks_of_bounded_memory(monkeypatch):
    storm = make_storm(np.zeros((24, 20, 20)))
    request = requested(storm, accumulate="10min", members=2)
    base = np.random.default_rng(0).random(storm.shape)
    fit = SimpleNamespace(
        storm=storm,
        fits=[],
        joint_draws=lambda *_: (base * n for n in range(200)),
        provenance=lambda _: {},
    )
    monkeypatch.setattr(whole.Hindcast, "marginals", lambda _: None)

    at_once = assembled(whole.Hindcast(fit, request, 1))
    monkeypatch.setattr(whole, "_BLOCK_BYTES", 5 * 200 * base[0].size * 4)
    tracemalloc.start()
    in_blocks = assembled(whole.Hindcast(fit, request, 1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    xr.testing.assert_identical(in_blocks, at_once)
    assert peak < 200 * base.size * 4 / 2


def test_a_nowcasts_periods_run_on_from_the_issue(fit, tmp_path):
    rates = rf.nowcast(fit, 3, 5, **PLACES)
    depths = rf.nowcast(fit, 3, 5, accumulate=2 * GRID.interval, **PLACES)
    members = np.add.reduceat(rates["rain_rate"].values, [0, 2], axis=1) * HOURS
    np.testing.assert_allclose(depths["rain_depth"], members, 1e-5)
    assert_summarises(depths, "rain_depth", members)
    assert_summarises(depths, "catchment_rain_depth", averaged(members))
    assert_summarises(rates, "point_rain_rate", rates["rain_rate"].values[..., [1, 6], [4, 0]])
    released = rf.catchment_average(rates, SHARES)
    xr.testing.assert_equal(rates[list(released)], released)
    assert "rain_rate_mean" not in rates and "rain_rate_mean" in rf.nowcast(fit, thresholds=[2])

    rf.save(depths, tmp_path / "depths.nc")
    back = xr.load_dataset(tmp_path / "depths.nc", decode_timedelta=False)
    edges = GRID.time[-1] + np.array([[0, 2], [2, 3]]) * GRID.interval.to_timedelta64()
    np.testing.assert_array_equal(back[back["time"].attrs["bounds"]], edges)
    np.testing.assert_array_equal(back["time"], edges[:, 1])
    np.testing.assert_allclose(back["lead"], np.array([2, 3]) * HOURS * 60)
    assert "fill no whole period" in back.attrs["comment"]


@pytest.mark.parametrize("command", ["merge", "nowcast"])
def test_a_table_has_a_row_for_each_place_and_period(fit, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rf.save(fit, "fit.nc")
    xr.DataArray(SHARES[0], dims=("y", "x"), name="mask").to_netcdf("mask.nc")
    pd.DataFrame(POINTS, ["x", "y"]).T.rename_axis("name").to_csv("places.csv")
    line = f"{command} fit.nc --members 2 --catchment mask.nc --points places.csv --accumulate "
    for output in ("out.csv", "out.nc"):
        result = CliRunner().invoke(main, f"{line} {5 * HOURS * 60:.0f}min -o {output}")
        assert result.exit_code == 0 and "fill no whole period" in result.stdout, result.output
        assert ("mm merged against" in result.stdout) == (command == "merge")
    table, grid = pd.read_csv("out.csv"), xr.load_dataset("out.nc", decode_timedelta=False)
    assert table["name"].tolist() == np.repeat(["catchment", *POINTS], grid.sizes["time"]).tolist()
    school, expected = table[table["name"] == "school"], grid.sel(point="school")
    for column, values in {
        "rain_depth_mean": expected["point_rain_depth_mean"],
        "rain_depth_quantile_0.95": expected["point_rain_depth_quantile"][-1],
        "exceedance_probability_0.1": expected["point_exceedance_probability"][0],
        "rain_depth_member_1": expected["point_rain_depth"][1],
    }.items():
        np.testing.assert_allclose(school[column], values, 1e-6)
    starts = pd.to_datetime(school["start"]).dt.tz_convert(None)
    np.testing.assert_array_equal(starts, grid["time_bounds"][:, 0])


def test_a_filter_has_series_at_points_but_no_depths(stored):
    fit = stored("rain-cells")
    rain = rf.merge(fit, points=POINTS)
    np.testing.assert_array_equal(rain["point_rain_rate_sd"][:, 0], rain["rain_rate_sd"][:, 1, 4])
    with pytest.raises(rf.RainfieldError, match=r"rain-cells.*no joint draws"):
        rf.merge(fit, accumulate="all")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FITS if name != "rain-cells"])
def test_every_model_gives_depths_that_add_up(stored, name):
    fit = stored(name)
    total = rf.merge(fit, accumulate="all", members=2, **PLACES).isel(time=0)
    np.testing.assert_allclose(
        total["rain_depth_mean"], rf.merge(fit)["rain_rate_mean"].values.sum(0) * HOURS, 1e-4
    )
    assert (total["catchment_rain_depth_quantile"].diff("quantile") > 0).all()
    needs_radar = WORKFLOWS[fit.attrs["model"]].needs_future_radar
    radar = (
        xr.load_dataset(FIRST.files / "nowcast.nc", decode_timedelta=False) if needs_radar else None
    )
    ahead = rf.nowcast(fit, 2, 3, radar=radar, accumulate="all", **PLACES)
    assert_summarises(ahead, "catchment_rain_depth", averaged(ahead["rain_depth"].values))
