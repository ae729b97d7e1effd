import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import rainfield as rf
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants
from rainfield.modelling.fitted import Fitted
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW, implied_covariance
from rainfield.numerics.car_shift.shifts import Smooth
from tests.car_dense import moments
from tests.monte_carlo import FALSE_ALARM

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
# The nine splines run from south-west to north-east, a row at a time.
NORTH, EAST = np.indices((3, 3)).reshape(2, 9) - 1


@pytest.fixture(scope="module")
def turning():
    """A storm that drifts east and turns anticlockwise, under a radar biased from west to east."""
    truth = {"motion_weights": [12 - 11 * NORTH, 11 * EAST], "bias_weights": 0.8 * EAST}
    truth |= {"mean": 0.5, "radar_bias": 5.3, "radar_exponent": 1.4}
    sizes = {"scans": 3, "rows": 36, "columns": 40, "gauges": 120}
    return rf.simulate("car-shift", **sizes, **truth, random_seed=3)


@pytest.fixture(scope="module")
def damage(turning):
    """Cells and gauge readings to hold out, and radar cells in heavy rain to read as zero."""
    rng, rain = np.random.default_rng(0), turning.dataset["true_rain_rate"].values
    held = rng.random(turning.shape) < 0.1
    zeroed = ~held & (rain > 4) & (rng.random(turning.shape) < 0.02)
    return held, rng.random(turning.gauge.shape) < 0.1, zeroed


@pytest.fixture(scope="module")
def fit(turning, damage):
    held, held_gauges, zeroed = damage
    radar = np.where(held, np.nan, turning.radar * ~zeroed)
    storm = turning.with_readings(radar=radar, gauge=np.where(held_gauges, np.nan, turning.gauge))
    return rf.fit(car_shift(storm), tune=80, draws=200, chains=1, **QUIET)


@pytest.fixture(scope="module")
def small():
    return rf.simulate("car-shift", scans=2, rows=5, columns=6, gauges=4, random_seed=1)


def test_a_rotating_shift_is_recovered(turning, fit):
    motion = WORKFLOW.motion(Fitted(fit))
    for name in ("eastward", "northward"):
        truth = turning.dataset[f"true_{name}"]
        assert np.ptp(truth.values) == pytest.approx(22)
        # A cell a scan is 6 km/h.
        assert (abs(motion[name].mean("sample") - truth) < 3).mean() > 0.9
        np.testing.assert_allclose(
            motion[name].mean("sample"), fit.summary[f"{name}_mean"], atol=1e-3
        )


@pytest.mark.long
def test_the_bias_surface_and_the_exponent_are_recovered(turning):
    # Without the false zeros, which the model did not make, and long enough for the weights' sds.
    fit = rf.fit(car_shift(turning), tune=120, draws=400, chains=1, **QUIET)
    truth, summary = turning.dataset["true_bias_surface"], fit.summary
    error = summary["bias_surface_mean"] - truth
    assert abs(error / summary["bias_surface_sd"]).max() < 4
    assert error.std() < truth.std() / 2
    exponent = fit.posterior["radar_exponent"]
    assert abs(exponent.mean() - 1.4) < 4 * exponent.std() < 0.5


def test_false_zeros_inside_the_storm_punch_no_holes(turning, damage, fit):
    zeroed = damage[2]
    ratio = (rf.merge(fit)["rain_rate_mean"] / turning.dataset["true_rain_rate"]).values[zeroed]
    assert ratio.size > 10
    assert ratio.min() > 0.2
    assert np.median(ratio) > 0.6
    assert fit.summary["radar_zero_chance_mean"].values[zeroed].max() < 0.1


def test_intervals_cover_the_held_out_readings(turning, damage, fit):
    rng, fitted, gauge = np.random.default_rng(1), Fitted(fit), turning.gauge
    radar = np.stack([fields.radar for fields in WORKFLOW.hindcast(fitted, rng)], axis=1)
    gauges = WORKFLOW.predict_gauges(fitted, gauge.station_x.values, gauge.station_y.values, rng)
    for draws, readings, held in ((radar, turning.radar, damage[0]), (gauges, gauge, damage[1])):
        draws, readings = draws[:, held], readings.values[held]
        # A zero takes a random place among the zeros, so that the right coverage is 95 % exactly.
        rank = (draws < readings).sum(0) + rng.random(held.sum()) * ((draws == readings).sum(0) + 1)
        covered = abs(rank / (len(draws) + 1) - 0.5) < 0.475
        assert stats.binomtest(covered.sum(), covered.size, 0.95).pvalue > FALSE_ALARM


def test_a_saved_fit_forecasts_along_the_motion(fit, tmp_path):
    rf.save(fit, tmp_path / "fit.nc")
    forecast = rf.nowcast(rf.open_fit(tmp_path / "fit.nc"), steps=2, members=40)
    xr.testing.assert_equal(forecast["radar"], rf.nowcast(fit, steps=2, members=40)["radar"])
    last = fit.summary.isel(time=-1)
    source = {
        "x": last.x - last.eastward_mean * 1000 / 6,
        "y": last.y - last.northward_mean * 1000 / 6,
    }
    moved = last["log_rain_mean"].sel(source, method="nearest").values
    ahead = np.log(forecast["rain_rate"][:, 0].median("member").values + 0.1)
    match, unmoved = (
        np.corrcoef(ahead.ravel(), np.ravel(m))[0, 1] for m in (moved, last.log_rain_mean)
    )
    assert match > max(0.9, unmoved)


@pytest.mark.parametrize("interpolate", [False, True])
def test_the_implied_covariance_matches_dense_algebra(small, interpolate):
    fixed = {
        "interpolate": interpolate,
        "persistence": 0.7,
        "initial_precision": 2,
        "innovation_precision": 5,
    }
    fixed |= {"initial_dependence": 0.9, "innovation_dependence": 0.8}
    fit = rf.fit(car_shift(small, motion=(12, 6), **fixed), tune=0, draws=2, chains=1, **QUIET)
    shift = np.ones((1, 2, 5, 6)) * [[[2]], [[-1]]]
    shift = shift.view(Smooth) if interpolate else shift
    dense = moments(np.zeros(small.shape), 0.7, shift, [2, 5], [0.9, 0.8])[1]
    found = implied_covariance(fit, small.x[3], small.y[2], small.time[1])
    np.testing.assert_allclose(found.values.ravel(), dense[30 + 2 * 6 + 3])
    with pytest.raises(RainfieldError, match="No scan has the time"):
        implied_covariance(fit, 0, 0, "2020-01-01")


def test_the_readings_laws_are_the_likelihood_of_the_model(small):
    model = car_shift(small, zr=(300, 1.4))
    names = [v.name for v in model.free_RVs]
    values = {name: small.dataset[f"true_{name}"].values for name in names}
    draw = WORKFLOW.generated_quantities(model)(constants(model) | values)
    rates = small.radar.values
    # The model's density is per unit of Z = 300 R^1.4.
    jacobian = np.log(300 * 1.4 * rates[rates > 0] ** 0.4).sum()
    ours = draw.radar.logp(rates).sum() - jacobian, draw.gauge.logp(small.gauge.values).sum()
    for variable, expected in zip(model.observed_RVs, ours, strict=True):
        logp = pm.logp(variable, model.rvs_to_values[variable]).sum()
        assert logp.eval(values, mode="FAST_COMPILE", on_unused_input="ignore") == pytest.approx(
            expected
        )


@pytest.mark.parametrize(
    ("settings", "shifts", "biases"),
    [
        ({"shift": "constant", "bias": "constant"}, 1, 0),
        ({"bias": "constant"}, 9, 0),
        ({"shift": "constant"}, 1, 9),
        ({}, 9, 9),
        ({"basis_functions": 25}, 25, 25),
    ],
)
def test_the_five_variants_draw_from_their_priors(small, settings, shifts, biases):
    model = car_shift(small, **settings)
    prior = pm.sample_prior_predictive(
        2, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert prior.prior.sizes["motion_function"] == shifts
    assert prior.prior.sizes.get("bias_function", 0) == biases
    assert prior.prior_predictive["reflectivity"].shape == (1, 2, small.radar.size)


def test_without_a_wet_gauge_the_stated_law_stands(small):
    model = car_shift(small.with_readings(gauge=np.zeros((2, 4))), zr=(300, 1.4))
    assert constants(model) == pytest.approx({"radar_bias": np.log(300), "radar_exponent": 1.4})
    assert "bias_weights" not in model.named_vars


@pytest.mark.parametrize("case", ["dry", "one scan", "missing scan"])
def test_poor_storms_give_finite_maps(small, case):
    radar = small.radar.values * np.array([1, np.nan])[:, None, None]
    storm = {
        "dry": small.with_readings(radar=np.zeros(small.shape), gauge=np.zeros((2, 4))),
        "one scan": small.select(last=1),
        "missing scan": small.with_readings(radar=radar, gauge=np.full((2, 4), np.nan)),
    }[case]
    fit = rf.fit(car_shift(storm), tune=15, draws=10, chains=1, rounds=1, **QUIET)
    rain = rf.merge(fit)["rain_rate_quantile"].sel(quantile=0.5)
    assert np.isfinite(rain).all()
    assert (rain[-1].max() == 0) == (case == "dry")
    if case == "one scan":
        with pytest.raises(RainfieldError, match="two scans or more"):
            rf.nowcast(fit)


@pytest.mark.slow
def test_the_step_serves_plain_pm_sample_and_forgets_each_chain(small):
    with car_shift(small):
        step = WORKFLOW.samplers["gibbs"].steps(pm.modelcontext(None), rounds=1)
        run = {"tune": 20, "chains": 2, "compute_convergence_checks": False, **QUIET}
        first, second = (pm.sample(10, step=step, **run).posterior for _ in range(2))
    xr.testing.assert_equal(first.to_dataset(), second.to_dataset())
    assert (first["radar_noise"].std("draw") > 0).all()


@pytest.mark.slow
def test_nuts_moves_a_rounded_shift(small):
    model = car_shift(small, shift="constant", bias="constant", interpolate=False)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = rf.fit(model, sampler="nuts", tune=5, draws=15, chains=1, **QUIET)
    assert (fit.posterior["motion_weights"].std("draw") > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "event", ["newcastle", "gothenburg-0725", "gothenburg-0726", "netherlands", "alps-2015"]
)
def test_real_events_are_mapped_and_forecast(data, event):
    storm = rf.open_storm(data / "events" / f"{event}.nc")
    storm = storm.select(until=storm.time[17], last=3)
    fit = rf.fit(car_shift(storm), tune=40, draws=20, chains=1, **QUIET)
    rain, forecast = rf.merge(fit)["rain_rate_mean"], rf.nowcast(fit)
    assert stats.spearmanr(rain.values.ravel(), storm.radar.values.ravel()).statistic > 0.8
    assert np.isfinite(forecast[["rain_rate", "radar"]].to_dataarray()).all()
