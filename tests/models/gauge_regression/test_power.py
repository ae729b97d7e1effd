import json

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import rainfield as rf
from rainfield.distributions.rounded import RoundedBoxCox, RoundedReadings
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.fitted import Fitted
from rainfield.models.gauge_regression.inputs import Network, filled_log
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.gauge_regression.workflow import ROUNDED_GAUGE as WORKFLOW
from rainfield.numerics.gauge_regression.scale import DepthScale
from tests.gauges import gauge_storm
from tests.monte_carlo import limit

SHORT = {"draws": 20, "tune": 20, "cores": 1, "random_seed": 1, "progressbar": False}
EDGES = np.array([0.05, 0.15, 0.25, 0.35])


def latent(depth, power):
    """Of depths in ten minutes."""
    return special.boxcox(6 * np.asarray(depth), power) - np.log(6)


@pytest.mark.parametrize(
    ("build", "power", "censored"),
    [(rounded_gauge, 0.5, True), (rounded_gauge, 1, False), (kriged_kalman, 1 / 3, True)],
)
def test_both_likelihoods_agree_with_scipy(build, power, censored):
    storm, rng = gauge_storm(), np.random.default_rng(0)
    model = build(
        storm, power=power, censored=censored, **{"functions": 1} if build is kriged_kalman else {}
    )
    values = {"radar_slope": 0.4, "noise_variance": 0.7, "process": rng.normal(size=(6, 4))}
    values |= {"weights": np.full((6, 1), -1.5)} if build is kriged_kalman else {"intercept": -1.5}
    radar = np.exp(filled_log(storm.radar.values, 0.1)[:, *storm.gauge_cells])
    process = values["process"][:, model["site_of"].get_value()]
    normal = stats.norm(0.4 * special.boxcox(radar, power) - 1.5 + process, 0.7**0.5)

    depth = (storm.gauge.values.astype(float) / 6).round(6)
    seen, exact = np.isfinite(depth), (depth > 1.05) | (not censored)
    point = np.where(depth == 0, 0.02, depth)
    density = normal.logpdf(latent(point, power)) + np.log(6 * (6 * point) ** (power - 1))
    low = np.where(depth == 0, -np.inf, latent(depth - 0.05, power))
    between = np.log(normal.cdf(latent(depth + 0.05, power)) - normal.cdf(low))
    expected = np.where(exact, density, between)[seen]

    logp = pm.logp(model["gauge"], model.rvs_to_values[model["gauge"]])
    given = {model[name]: value for name, value in values.items()}
    assert logp.eval(given, mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-5)
    readings = Network.of(storm, declaration(model).settings).readings(values | constants(model))
    per_rate = expected - np.log(6) * exact[seen]
    assert readings.logp(storm.gauge.values)[seen] == pytest.approx(per_rate, rel=1e-5)


@pytest.mark.parametrize("power", [1e-9, 1 / 3, 1])
def test_draws_and_interval_probabilities_follow_the_likelihood(power):
    count, normal = 20_000, stats.norm(-1.7, 1.1)
    expected = np.diff(normal.cdf(latent(EDGES, power)), prepend=0)
    readings = RoundedReadings(np.array([-1.7]), np.array(1.1), EDGES[None], 1 / 6, 0.02, power)
    found = readings.log_between(np.array([-np.inf, 0, 0.6, 1.2]), np.array([0, 0.6, 1.2, 1.8]))
    assert np.exp(found) == pytest.approx(expected)

    many = RoundedReadings(np.full(count, -1.7), np.array(1.1), EDGES, 1 / 6, 0.02, power)
    variable = RoundedBoxCox.dist(-1.7, 1.1, DepthScale(power, 1 / 6), EDGES, size=count)
    for depth in (
        pm.draw(variable, random_seed=1, mode="FAST_COMPILE"),
        many.draw(np.random.default_rng(2)) / 6,
    ):
        shares = np.isclose(depth[:, None], [0, 0.1, 0.2, 0.3], atol=0).mean(0)
        assert (np.abs(shares - expected) < limit(24) * np.sqrt(expected / count)).all()
        above = stats.truncnorm((latent(0.35, power) + 1.7) / 1.1, np.inf, -1.7, 1.1)
        assert stats.kstest(latent(depth[depth >= 0.35], power), above.cdf).pvalue > 1e-4


def test_without_rounding_a_power_gives_zero_a_probability():
    dry = stats.norm(-3, 1).cdf(latent(0, 0.5))
    readings = RoundedReadings(np.array([-3.0]), np.array(1), np.empty((1, 0)), 1 / 6, 0.02, 0.5)
    found = readings.log_between(np.array([-np.inf, 0]), np.array([0, np.inf]))
    assert np.exp(found) == pytest.approx([dry, 1 - dry])

    fixed = {"intercept": -3.0, "radar_slope": 0.0, "noise_variance": 1.0, "random_effect": False}
    with rounded_gauge(gauge_storm(), power=0.5, censored=False, **fixed):
        prior = pm.sample_prior_predictive(
            200, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    zeros = prior.prior_predictive["gauge"].values == 0
    assert abs(zeros.mean() - dry) < limit(1) * np.sqrt(dry / zeros.size)


def test_a_radar_that_is_right_has_slope_one_in_every_prediction():
    storm, rng = gauge_storm(), np.random.default_rng(0)
    storm = storm.with_readings(radar=rng.uniform(0.5, 20, storm.shape))
    radar = storm.radar.values
    sure = {"power": 0.5, "censored": False, "random_effect": False, "noise_variance": 1e-10}
    sure["intercept"] = -np.log(6)
    storm = rf.simulate("rounded-gauge", like=storm, radar_slope=1.0, random_seed=1, **sure)
    fit = rf.fit(rounded_gauge(storm, **sure), **SHORT)
    later = storm.radar.assign_coords(time=storm.time + 6 * storm.interval)
    for rain in (
        storm.dataset.true_rain_rate,
        rf.merge(fit).rain_rate_mean,
        rf.nowcast(fit, 6, 1, radar=later).rain_rate[0],
        next(WORKFLOW.hindcast_members(Fitted(fit), 1, rng)),
    ):
        np.testing.assert_allclose(rain, radar, 1e-3)
    x, y = storm.gauge.station_x.values, storm.gauge.station_y.values
    above = radar[:, *storm.gauge_cells]
    for rain in (
        storm.gauge,
        WORKFLOW.predict_gauges(Fitted(fit), x, y, rng)[0],
        rf.predict_sites(fit, x, y).rain_rate_mean,
        rf.predict_sites(fit, x, y, radar=above).rain_rate_mean,
        rf.predict_sites(fit, x, y, time=later.time, radar=later).rain_rate_mean,
    ):
        np.testing.assert_allclose(rain, above, 1e-3)


def test_a_fit_without_the_setting_is_on_the_log_scale():
    fit = rf.fit(rounded_gauge(gauge_storm(), random_effect=False), **SHORT)
    old, settings = fit.copy(), json.loads(fit.attrs["settings"])
    assert settings.pop("power") == WORKFLOW.former_defaults["power"] == 0
    old.attrs = fit.attrs | {"settings": json.dumps(settings)}
    assert rf.merge(old).equals(rf.merge(fit))
