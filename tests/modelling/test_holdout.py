"""Each model's shortcuts, against dense algebra written from its equations."""

import numpy as np
import pytest
from scipy import special, stats

import rainfield as rf
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import Origin, normal_priors
from rainfield.modelling.registry import workflow_named
from rainfield.models.advection_diffusion.holdout import Field
from rainfield.models.car_shift import holdout as car_holdout
from rainfield.models.car_shift.inputs import design_of
from rainfield.models.gauge_regression.holdout import fold_functions, precision_of
from rainfield.models.gauge_regression.inputs import Network
from rainfield.models.spectral.holdout import Gauges
from rainfield.numerics import held_out
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.car_shift.design import ABSENT, dynamics_of
from tests import car_dense, dense
from tests.every_model import RUN, build, storm
from tests.gauges import gauge_storm
from tests.monte_carlo import limit
from tests.releases.inventory import RELEASES


def fitted(name, of=None, **settings):
    return Fitted(rf.fit(build(name, of, **settings), chains=1, **RUN))


@pytest.fixture(scope="module")
def fits():
    made = {}
    return lambda name: made.get(name) or made.setdefault(name, fitted(name))


def assert_same_precision(found, covariance, residual):
    expected = held_out.dense(covariance.reshape(*residual.shape, *residual.shape), residual)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_only_normal_priors_are_integrated_out(fits):
    names = ("slope", "intercept", "bias_sd", "absent")
    assert normal_priors(fits("spectral"), *names) == {"slope": (1, 0.5), "intercept": (0, 1)}


@pytest.mark.parametrize("name", ["rounded-gauge", "kriged-kalman"])
def test_the_regressions_have_their_marginal_covariance_and_deviance(name):
    fit = fitted(name, gauge_storm(), censored=False, radar_slope="Normal(1, 2)")
    network, v = Network.of(fit.storm, fit.settings), each_draw(fit.kept)[0]
    scans, sites = np.arange(6), np.ix_(network.site_of, network.site_of)
    in_space = v["process_variance"] * np.exp(-v["spatial_decay"] * network.distance[sites])
    covariance = v["noise_variance"] * np.eye(30)
    if name == "rounded-gauge":
        in_time = np.exp(-v["temporal_decay"] * abs(scans[:, None] - scans) / 6)
        covariance += np.kron(in_time, in_space)
    else:
        design = np.kron(np.tril(np.ones((6, 6))), v["kriging_functions"][network.site_of])
        steps = np.kron(np.eye(6), np.linalg.inv(v["walk_precision"]))
        steps[:2, :2] = 100**2 * np.eye(2)
        covariance += design @ steps @ design.T + np.kron(np.eye(6), in_space)
    radar, z = v["log_radar"], np.random.default_rng(0).normal(size=(6, 5))
    found = precision_of(network, v, normal_priors(fit, "radar_slope"), z)
    wider = covariance + 4 * np.outer(radar, radar)
    assert_same_precision(found, wider, z - v.get("intercept", 0) - radar)

    depth = np.where(network.depth == 0, 0.02, network.depth).ravel()
    seen, mean = np.isfinite(depth), (v.get("intercept", 0) + v["radar_slope"] * radar).ravel()
    normal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    per_mm_h = normal.logpdf(np.log(depth[seen])) - np.log(6 * depth[seen]).sum()
    assert workflow_named(name).holdout.deviance(fit).draws[0] == pytest.approx(-2 * per_mm_h)


def test_rounded_readings_have_no_marginal_deviance():
    fit = fitted("rounded-gauge", gauge_storm(), random_effect=False)
    assert workflow_named(fit.name).holdout.deviance(fit) is None


def test_a_fold_has_the_kriging_functions_of_its_own_network(fits):
    fit = fits("kriged-kalman")
    network = Network.of(fit.storm, fit.settings)
    gauge, functions = next(iter(fold_functions(network, fit).items()))
    without = rf.Storm(storm().dataset.drop_isel(station=gauge))
    theirs = build("kriged-kalman", without)["kriging_functions"].eval()
    np.testing.assert_allclose(np.delete(functions, network.site_of[gauge], 0), theirs, atol=1e-6)


@pytest.mark.parametrize("integrated", [(), ("mean", "radar_bias")])
def test_advection_diffusion_has_the_dense_distribution_given_the_radar(fits, integrated):
    fit = fits("advection-diffusion")
    field, v, (scans, *shape) = Field(fit), each_draw(fit.kept)[0], fit.storm.shape
    parameters = StencilParameters(*(v[name] for name in StencilParameters._fields))
    of_field = dense.field_covariance(field.stencil, tuple(shape), scans, parameters)
    size, priors = len(of_field), dict.fromkeys(integrated, (0.3, 1.5))
    # The state is the field about its mean, then that mean, then the radar's bias.
    prior, centre = np.zeros((size + 2, size + 2)), np.zeros(size + 2)
    prior[:size, :size] = of_field
    for at, name in enumerate(("mean", "radar_bias"), size):
        centre[at], prior[at, at] = (0.3, 1.5**2) if integrated else (v[name], 0)
    radar = np.random.default_rng(0).normal(1, 1, fit.storm.shape)
    design, noise = np.c_[np.eye(size), np.ones((size, 2))], np.full(size, 1 / v["radar_precision"])
    mean, covariance = dense.conditioned(centre, prior, design, noise, radar.ravel())
    cells = np.arange(size).reshape(radar.shape)[:, *fit.storm.gauge_cells].ravel()
    reads = np.c_[np.eye(size)[cells], np.ones(cells.size), np.zeros(cells.size)]
    expected = reads @ covariance @ reads.T + np.eye(cells.size) / v["gauge_precision"]
    found = field.given_radar(v, radar, priors)
    np.testing.assert_allclose(found[0].ravel(), reads @ mean, atol=1e-7)
    np.testing.assert_allclose(found[1].reshape(expected.shape), expected, atol=1e-8)


def test_spectral_sums_over_the_unreliability_of_the_gauge_left_out():
    gauge = np.random.default_rng(0).uniform(1, 9, storm().gauge.shape)
    fit = fitted("spectral", storm().with_readings(gauge=gauge))
    gauges, v = Gauges(fit), each_draw(fit.kept)[0]
    inputs, gaps = gauges.inputs, abs(np.arange(4)[:, None] - np.arange(4))
    line, scale = inputs.at(v, inputs.locations)
    radar = (line - scale * v["intercept"]) / v["slope"]
    in_time = np.exp(-gaps / v["bias_duration"])
    in_time += v["slow_ratio"] ** 2 * np.exp(-gaps / 6 / v["slow_hours"])
    in_space = v["bias_sd"] ** 2 * np.exp(-inputs.distance / v["bias_range"])
    shared = np.kron(in_time, in_space + v["own_sd"] ** 2 * np.eye(5)) + 1
    z = inputs.scale.latent(inputs.rates).ravel()
    own = np.arange(20) % 5 == 2

    def log_density(unreliability):
        weights = np.where(own, unreliability, np.tile(v["unreliability"], 4))
        covariance = np.outer(scale, scale) * (shared + np.diag(v["gauge_sd"] ** 2 * weights))
        covariance += 0.5**2 * np.outer(radar, radar)
        rest = stats.multivariate_normal(radar.ravel()[~own], covariance[np.ix_(~own, ~own)])
        return stats.multivariate_normal(radar.ravel(), covariance).logpdf(z) - rest.logpdf(z[~own])

    nodes = stats.invgamma(3, scale=2).ppf((np.arange(400) + 0.5) / 400)
    working = np.log1p(-fit.settings["fault_chance"])
    expected = special.logsumexp([log_density(node) for node in nodes], b=1 / 400) + working
    found = gauges.left_out(v, 1, np.random.default_rng(0)).log_likelihood[2]
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("form", [{"interpolate": True, "smooth": False}, {"smooth": True}])
def test_car_shift_integrates_the_cell_of_the_gauge_left_out(fits, form):
    fit, rng, count = fits("car-shift"), np.random.default_rng(0), 200_000
    design = design_of(fit.storm, fit.settings | {"interpolate": True} | form)
    v = ABSENT | each_draw(fit.kept)[0] | {"radar_noise": 1.5, "gauge_noise": 0.6}
    v |= {"motion_weights": np.full((2, 4), 1.5), "persistence": 0.9}
    v |= {"log_rain": v["log_rain"].astype(float)}
    persistence, *car = dynamics_of(v)
    mean, covariance = car_dense.moments(design.forcing(v), persistence, design.shift(v), *car)
    places = np.ravel_multi_index(design.gauge_cells, design.wet.shape[1:])
    gauge = next(j for j, place in enumerate(places) if (places == place).sum() == 1)
    cell, others = (
        places[gauge] + 48 * np.arange(4),
        np.eye(192)[np.arange(192) % 48 != places[gauge]],
    )
    given = others @ v["log_rain"].ravel()
    mean, covariance = dense.conditioned(mean, covariance, others, np.zeros(188), given)
    y = rng.multivariate_normal(mean[cell], covariance[np.ix_(cell, cell)], count)

    def likelihood(name, readings, centre):
        zero = special.expit(v[f"{name}_zero_intercept"] + v[f"{name}_zero_slope"] * y)
        wet = stats.norm.pdf(
            np.log(np.where(readings > 0, readings, 1)), centre, v[f"{name}_noise"]
        )
        return np.where(readings > 0, (1 - zero) * wet * np.sqrt(2 * np.pi), zero).prod(1)

    bias = np.broadcast_to(design.bias(v), design.wet.shape).ravel()[cell]
    radar = likelihood("radar", design.reflectivity.ravel()[cell], bias + v["radar_exponent"] * y)
    own, weights = likelihood("gauge", design.gauge[:, gauge], y), radar / radar.sum()
    found = car_holdout.left_out(design, v, 4000, rng)
    expected = weights @ own
    error = np.sqrt(weights**2 @ (own - expected) ** 2)
    assert abs(np.exp(found.log_likelihood[gauge]) - expected) < limit(1) * error < 0.2 * expected

    wet = 1 - special.expit(v["gauge_zero_intercept"] + v["gauge_zero_slope"] * y)
    heavy = weights @ (wet * stats.norm.cdf(y, weights @ y, v["gauge_noise"]))
    drawn = (found.readings[..., gauge] > np.exp(weights @ y)).mean(0)
    assert abs(drawn - heavy).max() < limit(4) * np.sqrt(0.25 / 4000 + weights @ weights / 4)


@pytest.mark.parametrize("name", ["advection-diffusion", "spectral", "car-shift", "rain-cells"])
def test_a_forecast_never_reads_the_scan_that_it_forecasts(fits, name):
    fit, workflow = fits(name), workflow_named(name)

    def forecast(changed):
        tree = fit.tree.copy(deep=True)
        tree["storm"]["radar"].values[changed] += 5
        other, rng = Fitted(tree), np.random.default_rng(0)
        return next(workflow.holdout.forecasts(other, [Origin(1, 2, 12)], 4, rng))

    usual = forecast(slice(0))
    assert usual.shape == (4, 2, 8, 6) and np.array_equal(usual, forecast(slice(2, 4)))
    # A filter's draws already hold all that the earlier scans say.
    assert np.array_equal(usual, forecast(1)) == (name == "rain-cells")


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_prior_that_is_integrated_out_is_the_declared_one(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = release.open("spectral")
    assert normal_priors(rf.models.Fitted(fit), "slope") == {"slope": (1, 0.5)}
    fit["prior"]["slope"].attrs["prior"] = "Normal(mu=2.0, sigma=0.25)"
    assert normal_priors(rf.models.Fitted(fit), "slope") == {"slope": (2, 0.25)}
