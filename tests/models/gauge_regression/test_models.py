import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import linalg, stats

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.models.gauge_regression.inputs import filled_log
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.gauge_regression.workflow import ROUNDED_GAUGE as WORKFLOW
from rainfield.prediction.points import predict_sites
from tests.gauges import exponential, gauge_storm
from tests.monte_carlo import limit

RUN = {"cores": 1, "random_seed": 1, "progressbar": False}
SHORT = {"draws": 40, "tune": 40, **RUN}
TABLE_3 = {
    "intercept": -1.08,
    "radar_slope": 0.044,
    "noise_variance": 0.485,
    "process_variance": 0.537,
}


def logp_at(model, values):
    plain = remove_value_transforms(model)
    given = {v: np.asarray(values[v.name]) for v in plain.value_vars}
    return plain.logp().eval(given, mode="FAST_COMPILE")


@pytest.mark.parametrize("censored", [True, False])
@pytest.mark.parametrize("variant", ["random", "fixed", "kalman"])
@pytest.mark.long
def test_logp_is_the_papers_model(variant, censored):
    storm, rng = gauge_storm(), np.random.default_rng(1)
    locations = np.column_stack([storm.gauge.station_x, storm.gauge.station_y]) / 1000
    sites, site_of = np.unique(locations, axis=0, return_inverse=True)
    values = TABLE_3 | {
        "spatial_decay": 0.07,
        "temporal_decay": 4.0,
        "process": rng.normal(size=(6, 4)),
    }
    in_space = 0.537 * exponential(sites, sites, 0.07)
    mean = 0.044 * filled_log(storm.radar.values, 0.1)[:, *storm.gauge_cells]
    expected = stats.norm.logpdf(0.044, 0, 100) + stats.invgamma.logpdf(0.485, 2)
    if variant == "kalman":
        model, in_time = kriged_kalman(storm, functions=2, censored=censored), np.eye(6)
        q, weights = np.array([[9.0, 2], [2, 30]]), rng.normal(size=(6, 2))
        values |= {"walk_precision": q, "weights": weights}
        mean += weights @ model["kriging_functions"].get_value()[site_of].T
        expected += (
            stats.wishart.logpdf(q, 2, np.eye(2) / 0.02)
            + stats.norm.logpdf(weights[0], 0, 100).sum()
        )
        expected += (
            stats.multivariate_normal(cov=np.linalg.inv(q)).logpdf(np.diff(weights, axis=0)).sum()
        )
    else:
        model = rounded_gauge(storm, censored=censored, random_effect=variant == "random")
        mean, in_time = mean - 1.08, linalg.toeplitz(np.exp(-4 * np.arange(6) / 6))
        expected += stats.norm.logpdf(-1.08, 0, 100)
        expected += stats.lognorm.logpdf(4, 1.5, scale=np.exp(1.8)) * (variant == "random")
    if variant != "fixed":
        mean += values["process"][:, site_of]
        expected += stats.invgamma.logpdf(0.537, 2) + stats.lognorm.logpdf(
            0.07, 1.5, scale=np.exp(-3)
        )
        expected += stats.multivariate_normal(cov=np.kron(in_time, in_space)).logpdf(
            values["process"].ravel()
        )
    depth, law = (storm.gauge.values / 6).round(6), stats.lognorm(0.485**0.5, scale=np.exp(mean))
    terms = law.logpdf(np.where(depth == 0, 0.02, depth))
    if censored:
        terms = np.where(depth > 1.05, terms, np.log(law.cdf(depth + 0.05) - law.cdf(depth - 0.05)))
    assert logp_at(model, values) == pytest.approx(expected + np.nansum(terms))


@pytest.mark.parametrize("name", ["rounded-gauge", "kriged-kalman"])
@pytest.mark.long
def test_the_papers_values_are_recovered_at_its_size(name):
    truth = {k: v for k, v in TABLE_3.items() if name == "rounded-gauge" or k != "intercept"}
    whole = rf.simulate(name, rows=12, columns=12, random_seed=1, **truth).dataset
    # Cells of 1 km become 5 km, so that the network is as wide as the paper's.
    wide = whole.assign_coords({k: 5 * whole[k] for k in ("x", "y", "station_x", "station_y")})
    storm = rf.simulate(name, like=rf.Storm(wide), random_seed=2, **truth)
    assert storm.gauge.shape == (27, 44)
    model = workflow_named(name).build(rf.Storm(storm.dataset.isel(station=slice(38))))
    fit = rf.fit(model, draws=150, tune=100, **RUN)
    for key, value in (truth | {"spatial_decay": 0.05}).items():
        drawn = fit.posterior[key]
        assert abs(drawn.mean() - value) < limit(10) * drawn.std(), key
        assert drawn.std() < 0.2
    assert "merged mean" not in " ".join(rf.diagnose(fit).cautions)

    held = storm.gauge[:, 38:]
    band = predict_sites(fit, held.station_x, held.station_y, quantiles=[0.05, 0.95])
    low, high = band.rain_rate_quantile.values
    inside = (low - 1e-4 <= held.values) & (held.values <= high + 1e-4)
    assert 0.9 - limit(2) * np.sqrt(0.09 / held.size) < inside.mean() < 1


@pytest.fixture(
    scope="module", params=["rounded-gauge", "fixed-effect", "uncensored", "kriged-kalman"]
)
def fit(request):
    if request.param == "kriged-kalman":
        return rf.fit(kriged_kalman(gauge_storm(), functions=3), **SHORT)
    variant = {
        "random_effect": request.param != "fixed-effect",
        "censored": request.param != "uncensored",
    }
    return rf.fit(rounded_gauge(gauge_storm(), **variant), **SHORT)


def later_radar(storm, steps=2):
    radar = storm.radar[-steps:]
    return radar.assign_coords(time=radar.time + steps * storm.interval)


def test_a_saved_fit_merges_and_nowcasts_alike(fit, tmp_path):
    rf.save(fit, tmp_path / "fit.nc")
    again, radar = rf.open_fit(tmp_path / "fit.nc"), later_radar(gauge_storm())
    merged, ahead = rf.merge(fit), rf.nowcast(fit, 2, 3, radar=radar)
    assert merged.equals(rf.merge(again)) and ahead.equals(rf.nowcast(again, 2, 3, radar=radar))
    assert (merged.rain_rate_sd > 0).all() and (ahead.rain_rate >= 0).all()
    if Fitted(fit).settings["censored"]:
        tips = ahead.rain_rate.values[ahead.rain_rate < 6.3] / 0.6
        assert tips == pytest.approx(tips.round(), abs=1e-5)
    with pytest.raises(rf.RainfieldError, match="radar nowcast"):
        rf.nowcast(fit)


def test_the_recorded_likelihood_is_the_models(fit):
    fitted = Fitted(fit)
    settings = {k: v for k, v in fitted.settings.items() if not isinstance(v, str)}
    model = workflow_named(fitted.name).build(fitted.storm, **settings)
    last = fitted.kept.isel(sample=-1)
    given = {v: last[v.name].values for v in model.free_RVs}
    logp = pm.logp(model["gauge"], model.rvs_to_values[model["gauge"]])
    expected = logp.eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    rates = fitted.storm.gauge.values[np.isfinite(fitted.storm.gauge.values)]
    expected += np.log(1 / 6) * ((rates > 6.3) | (not settings["censored"]))
    assert fit.log_likelihood["gauge"].values[-1, -1] == pytest.approx(expected, rel=1e-5)


def test_what_was_detected_or_filled_in_is_reported(fit):
    text = " ".join(rf.diagnose(fit).cautions)
    assert "radar is missing for" in text
    assert ("detected from the readings: 0.1 mm at g0" in text) == Fitted(fit).settings["censored"]


@pytest.mark.parametrize(
    ("build", "settings"), [(rounded_gauge, {}), (kriged_kalman, {"functions": 2})]
)
def test_dry_gauges_under_a_dry_radar_predict_exactly_zero(build, settings):
    storm = gauge_storm()
    dry = storm.with_readings(gauge=0 * storm.gauge, radar=np.zeros(storm.shape))
    fit = rf.fit(build(dry, **settings), draws=100, tune=50, sweeps=2, **RUN)
    merged = rf.merge(fit)
    assert (merged.rain_rate_quantile.sel(quantile=0.5) == 0).all()
    assert merged.exceedance_probability.mean() < 0.1 and np.isfinite(merged.rain_rate_sd).all()
    assert "No gauge read any rain" in " ".join(rf.diagnose(fit).cautions)


def test_a_certainly_dry_place_has_no_rain_and_no_error():
    storm = gauge_storm()
    radar, gauge = np.full(storm.shape, 1.0), storm.gauge.values.copy()
    radar[3], gauge[3] = 0, 0
    fixed = {"radar_slope": 5.0, "noise_variance": 0.3, "process_variance": 0.5}
    merged = rf.merge(
        rf.fit(rounded_gauge(storm.with_readings(radar=radar, gauge=gauge), **fixed), **SHORT)
    )
    assert (merged.rain_rate_mean[3] == 0).all() and (merged.rain_rate_sd[3] == 0).all()
    assert (merged.rain_rate_mean[2] > 0).all()


def test_a_gauge_without_readings_is_left_out_and_predicted():
    storm = gauge_storm()
    storm = storm.with_readings(gauge=storm.gauge.where(storm.gauge.station != "g1"))
    fit = rf.fit(rounded_gauge(storm, resolution=[0.1, 0.5, 0.1, 0.1, 0.1]), **SHORT)
    assert "left out: g1" in " ".join(rf.diagnose(fit).cautions)
    x, y = storm.gauge.station_x.values[1:2], storm.gauge.station_y.values[1:2]
    tips = WORKFLOW.predict_gauges(Fitted(fit), x, y, np.random.default_rng(0)) / 3
    assert tips.shape == (80, 6, 1) and tips.max() >= 1
    assert tips[tips < 10.5] == pytest.approx(tips[tips < 10.5].round(), abs=1e-5)


def test_gaps_in_the_radar_are_filled_and_never_taken_for_dry():
    radar = np.array([[1, np.nan, np.nan, 0], [np.nan, 4, np.nan, 0], [9, np.nan, np.nan, 0]])
    filled = np.exp(filled_log(radar, 0.5))
    assert filled[:, [0, 1, 3]] == pytest.approx(np.array([[1, 4, 0.5], [3, 4, 0.5], [9, 4, 0.5]]))
    assert filled[:, 2] == pytest.approx(np.cbrt([2, 6, 18]))


@pytest.mark.parametrize(
    ("build", "settings"), [(rounded_gauge, {}), (kriged_kalman, {"functions": 2})]
)
def test_prior_predictive_readings_are_rounded_by_the_users_thresholds(build, settings):
    with build(gauge_storm(), thresholds=(0.1, 0.5, 1.5), **settings), np.errstate(over="ignore"):
        prior = pm.sample_prior_predictive(
            300, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    depth = prior.prior_predictive["gauge"].values
    assert np.unique(depth[depth < 1.5]) == pytest.approx([0, 0.3, 1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"functions": 5}, "5 different places or more, and this storm has 4"),
        ({"power": -0.5}, "power must be from 0 to 1"),
        ({"power": "Uniform(0, 1)"}, "power must be a finite number"),
        ({"functions": 0}, "functions must be a whole number"),
        ({"walk_degrees": 1}, "walk_degrees must be a whole number of at least 2"),
        ({"resolution": [0.1, 0.2]}, "2 values for 5 gauges"),
        ({"resolution": 0}, "resolution must be above zero"),
        ({"resolution": "fine"}, "resolution must be a finite number"),
        ({"thresholds": (0.3, 0.1)}, "ascending"),
        ({"thresholds": 0.1, "resolution": 0.1}, "only one of"),
        ({"censored": False, "resolution": 0.1}, "only one of"),
        ({"spatial_decay": "Normal(0, 1)"}, "spatial_decay lies from 0"),
        ({"spatial_decay": -1}, "spatial_decay must be above zero"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(rf.RainfieldError, match=message):
        kriged_kalman(gauge_storm(), **{"functions": 2} | settings)


def test_storms_that_cannot_be_fitted_say_why():
    storm = gauge_storm()
    for unfit, message in [
        (rf.Storm(storm.dataset.drop_dims("station")), "has none"),
        (storm.with_readings(gauge=np.nan * storm.gauge), "has none"),
        (storm.select(last=1), "two scans or more"),
    ]:
        with pytest.raises(rf.RainfieldError, match=message):
            kriged_kalman(unfit, functions=2)


def test_gauges_a_centimetre_apart_under_a_long_range():
    dataset = gauge_storm().dataset
    dataset["station_x"] = dataset["station_x"] + [0, 0, 0, 0, 0.01]
    fit = rf.fit(rounded_gauge(rf.Storm(dataset), spatial_decay=1e-5), **SHORT)
    assert fit.kept.sizes["site"] == 5 and np.isfinite(rf.merge(fit).rain_rate_mean).all()
    with pytest.raises(rf.RainfieldError, match="too slow"):
        rf.fit(rounded_gauge(rf.Storm(dataset), spatial_decay=1e-30), **SHORT)


def test_a_model_without_unknowns_simulates_but_is_not_fitted():
    fixed = TABLE_3 | {"random_effect": False, "resolution": 0.25}
    storm = rf.simulate("rounded-gauge", like=gauge_storm(), random_seed=1, **fixed)
    assert (storm.dataset.gauge_resolution == 0.25).all() and storm.dataset.true_intercept == -1.08
    with pytest.raises(rf.RainfieldError, match="nothing to fit"):
        rf.fit(rounded_gauge(storm, **fixed), **SHORT)
    with pytest.raises(rf.RainfieldError, match="intercept has an improper prior"):
        rf.simulate("rounded-gauge", like=storm, intercept="Flat()")


def test_one_gauge_and_one_scan_are_enough_for_the_regression():
    storm = rf.Storm(gauge_storm().select(last=1).dataset.isel(station=[0]))
    fit = rf.fit(rounded_gauge(storm, radar_slope=1.0), **SHORT)
    assert np.isfinite(rf.merge(fit).rain_rate_mean).all()


@pytest.mark.parametrize("build", [rounded_gauge, kriged_kalman])
def test_gothenburg_with_a_gauge_left_out(data, build):
    whole = rf.open_storm(data / "events" / "gothenburg-0725.nc")
    fit = rf.fit(build(rf.Storm(whole.dataset.isel(station=slice(1, None)))), sweeps=5, **SHORT)
    held = whole.gauge[:, 0]
    predicted = predict_sites(fit, held.station_x, held.station_y).rain_rate_mean[:, 0]
    radar = whole.radar.values[:, *whole.gauge_cells][:, 0]
    assert np.square(predicted - held).mean() < np.square(radar - held).mean()
