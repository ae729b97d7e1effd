import numpy as np
import pytest
from scipy import ndimage, stats

import rainfield as rf
from rainfield.inference.fitting import fit_storm
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from tests.monte_carlo import FALSE_ALARM, limit
from tests.storms import make_storm, shower

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
SHORT = {"draws": 10, "tune": 10} | QUIET
CELLS = [(2, 3), (5, 7), (5, 7)]


def fitted(storm, settings=None, **run):
    return fit_storm(storm, "spectral", {"padding": 4} | (settings or {}), **SHORT | run)


@pytest.mark.parametrize("north_first", [True, False])
def test_a_shower_moving_north_east_is_forecast_north_east(north_first):
    radar = shower(5, 28, 32, start=(5, 4), speed=(2, 3), width=2.0)
    storm = make_storm(radar[:, ::-1] if north_first else radar, north_first=north_first)
    fit = fitted(storm, {"padding": 12})
    mean = rf.nowcast(fit, steps=3, members=12)["rain_rate"].mean("member")[-1]
    peak = mean.isel(mean.argmax(...))
    assert abs(peak["x"] - 25_000) <= 2000 and abs(peak["y"] - 19_000) <= 2000
    motion = workflow_named("spectral").motion(Fitted(fit)).mean()
    assert motion["eastward"] == pytest.approx(18, abs=3)
    assert motion["northward"] == pytest.approx(12, abs=3)


def test_rain_that_leaves_the_grid_does_not_come_back_on_the_other_side():
    storm = make_storm(shower(5, 16, 30, start=(8, 6), speed=(0, 5), width=2.0))
    # Any member may have new showers. One that wraps round would be in all, at the same location.
    median = rf.nowcast(fitted(storm), steps=4, members=24)["rain_rate"].median("member")
    assert median[1:].max() < storm.radar.max() / 10


def awkward(name):
    radar = shower(4, 7, 9, start=(2, 2), speed=(0.5, 1))
    gauge = radar[:, *np.transpose(CELLS)].copy()
    match name:
        case "all dry":
            radar[:], gauge[:] = 0, 0
        case "gaps":
            radar[2] = radar[:, :2, :4] = gauge[1, 0] = gauge[:, 2] = np.nan
        case "the last scan missing":
            radar[-1] = np.nan
        case "no gauges":
            return make_storm(radar)
        case "one gauge":
            return make_storm(radar, gauge[:, :1], CELLS[:1])
        case "one scan":
            return make_storm(radar, gauge, CELLS).select(last=1)
    return make_storm(radar, gauge, CELLS)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *[(n, "fast") for n in ("all dry", "gaps", "no gauges")],
        *[
            pytest.param(n, "fast", marks=pytest.mark.long)
            for n in ("the last scan missing", "one gauge", "one scan")
        ],
        pytest.param("gaps", "exact", marks=pytest.mark.slow),
    ],
)
def test_awkward_storms_fit_forecast_save_and_reload(name, sampler, tmp_path):
    storm = awkward(name)
    fit = fitted(storm, sampler=sampler)
    rf.save(fit, tmp_path / "fit.nc")
    again = rf.open_fit(tmp_path / "fit.nc")
    merged, forecast = rf.merge(again), rf.nowcast(again, 2, 8)
    assert merged.equals(rf.merge(fit)) and forecast.equals(rf.nowcast(fit, 2, 8))
    for values in (*merged.values(), *forecast.values()):
        assert np.isfinite(values).all() and (values >= 0).all()
    if name == "all dry":
        assert forecast["radar"].max() == 0 and merged["rain_rate_mean"].mean() < 0.1
    if name == "gaps":  # missing is not dry
        assert merged["rain_rate_mean"][2].max() > 1 < merged["rain_rate_mean"][0, 1, 2]
    if name == "no gauges":
        np.testing.assert_allclose(merged["rain_rate_mean"], storm.radar, rtol=1e-6)
        assert "do not apply" in fit.attrs["verdict"] and "approximate" in str(rf.diagnose(fit))


@pytest.fixture(scope="module")
def showers():
    truth = {"lag": 2.0, "shift_east": 2.0, "shift_north": -1.0, "blur": 0.6, "lag_spread": 0.5}
    truth |= {"intercept": 0.5, "slope": 1.2, "bias_sd": 0.5, "bias_range": 12.0}
    truth |= {"bias_duration": 4.0, "own_sd": 0.15, "gauge_sd": 0.25, "gust": 0.1}
    sizes = {"scans": 20, "rows": 40, "columns": 40, "gauges": 30}
    return rf.simulate("spectral", random_seed=2, mean=0.5, **sizes, **truth)


@pytest.fixture(scope="module")
def fit(showers):
    """Of all but the last scan and twelve gauges, with the first gauge stuck at zero."""
    storm = rf.Storm(showers.dataset.isel(station=slice(18), time=slice(19)))
    stuck = storm.with_readings(gauge=storm.gauge * (np.arange(18) > 0))
    return fitted(stuck, {"padding": 12, "sweeps": 1}, draws=200, tune=200)


def test_the_layers_and_the_footprint_are_recovered(showers, fit):
    truth, posterior = showers.dataset, fit.posterior
    for name in ("lag", "shift_east", "shift_north", "slope"):
        drawn = posterior[name]
        assert abs(drawn.mean() - truth[f"true_{name}"]) < limit(4) * drawn.std() < 1.2, name
    velocity = posterior["cell_velocity"].mean(("chain", "draw")).values
    assert abs(velocity - truth["true_cell_velocity"].values[:19].T)[:, -5:].max() < 0.5
    total = np.hypot(posterior["cell_sd"], posterior["envelope_sd"]).median()
    assert total == pytest.approx(np.hypot(0.4, 0.15), rel=0.2)


def test_a_blocked_gauge_is_named_and_leaves_no_hole(showers, fit):
    assert "are down-weighted: g01. Check" in " ".join(rf.diagnose(fit).cautions)
    row, column = (cells[0] for cells in showers.gauge_cells)
    true = showers.dataset["true_rain_rate"][:19, row, column].sum()
    assert 0.6 < rf.merge(fit)["rain_rate_mean"][:, row, column].sum() / true < 1.6


def test_intervals_cover_unseen_gauges_and_the_merged_field_beats_the_radar(showers, fit):
    held, rng = showers.gauge[:19, 18:], np.random.default_rng(0)
    locations = held["station_x"].values, held["station_y"].values
    draws = workflow_named("spectral").predict_gauges(Fitted(fit), *locations, rng)
    rank = (draws < held.values).sum(0) + rng.random(held.shape) * (draws == held.values).sum(0)
    inside = abs(rank / len(draws) - 0.5) < 0.45
    # The bias lasts about four scans.
    low, high = stats.binom.interval(1 - FALSE_ALARM, held.size // 4, 0.9)
    assert low <= inside.mean() * (held.size // 4) <= high
    true = showers.dataset["true_rain_rate"][:19]
    errors = [np.mean((a - true) ** 2) for a in (rf.merge(fit)["rain_rate_mean"], showers.radar)]
    assert errors[0] < errors[1] / 2


def test_members_are_as_wet_and_as_rough_as_the_radar(showers, fit):
    def roughness(rain):
        return np.abs(ndimage.laplace(np.cbrt(rain), axes=(-2, -1))).mean()

    members, last = rf.nowcast(fit, 3, 48)["radar"].values, showers.radar.values[18]
    assert roughness(members[:, -1]) == pytest.approx(roughness(last), rel=0.2)
    assert (members[:, 0] > 0).mean() == pytest.approx((last > 0).mean(), abs=0.1)


def test_a_faint_envelope_is_never_drawn_stronger_than_the_whole_field(showers, fit):
    whole = np.hypot(showers.dataset["true_cell_sd"], showers.dataset["true_envelope_sd"])
    assert fit.posterior["envelope_sd"].quantile(0.99) < whole


def test_an_update_goes_on_from_the_fit_and_reproduces(showers, tmp_path):
    storm = rf.Storm(showers.dataset.drop_dims("station"))
    first = fitted(storm.select(until=storm.time[-2]), {"padding": 12})
    rf.save(first, tmp_path / "fit.nc")
    updated = rf.update(rf.open_fit(tmp_path / "fit.nc"), storm)
    assert updated.posterior.equals(rf.update(first, storm.select(last=1)).posterior)
    velocity = updated.posterior["cell_velocity"].mean(("chain", "draw"))[:, -1]
    assert abs(velocity - storm.dataset["true_cell_velocity"][-1]).max() < 0.5
    assert rf.nowcast(updated, 1, 2)["time"][0] == storm.time[-1] + storm.interval


def test_fixed_parameters_stay_fixed_and_bounded_priors_hold():
    settings = {"cell_range": 3.0, "lag": 0.0, "gust": 0.1, "decay_power": "Uniform(1.9, 2)"}
    fit = fitted(awkward("whole"), settings)
    assert not {"cell_range", "lag", "gust"} & set(fit.posterior.data_vars)
    assert fit["constant_data"]["cell_range"] == 3
    assert (abs(fit.posterior["decay_power"] - 1.95) < 0.05).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"power": 2}, "power must be from 0 to 1"),
        ({"dry_threshold": 0}, "dry_threshold must be above zero"),
        ({"cell_sd": "Normal(0, 1)"}, "cell_sd lies from 0"),
        ({"ground": "linear"}, "Unknown ground 'linear'"),
        ({"fault_chance": 1}, "fault_chance must be from 0 to 0.5"),
        ({"window": 0}, "window must be a whole number"),
        ({"imputed_steps": 3}, "Unknown setting of spectral 'imputed_steps'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(rf.RainfieldError, match=message):
        fitted(awkward("whole"), settings)
