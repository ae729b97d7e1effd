import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import rainfield as rf
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.samplers.per_model.gauge_regression.gibbs import GaugeGibbs
from rainfield.samplers.per_model.gauge_regression.prior_table import tabulated
from tests.gauges import gauge_storm
from tests.monte_carlo import assert_same_posterior, limit, mean_and_error

RUN = {"cores": 1, "random_seed": 1, "progressbar": False}
# Priors with light tails, which NUTS samples without divergences and whose variances exist.
TAME = {
    "radar_slope": "Normal(0.2, 0.3)",
    "noise_variance": "Gamma(12, 16)",
    "process_variance": "LogNormal(-0.3, 0.35)",
    "spatial_decay": "Uniform(0.05, 0.3)",
}
CASES = {
    "rounded": (
        rounded_gauge,
        TAME | {"intercept": "Normal(-1, 1)", "temporal_decay": "Gamma(8, 2)"},
    ),
    "kalman": (
        kriged_kalman,
        TAME | {"functions": 2, "first_weight_sd": 1.5, "walk_degrees": 12, "walk_rate": 1.5},
    ),
}


@pytest.mark.parametrize(
    ("case", "power"),
    [
        ("rounded", 0),
        ("kalman", 0),
        ("rounded", 0.5),
        ("kalman", 1 / 3),
    ],
)
@pytest.mark.long
def test_gibbs_agrees_with_importance_sampling_from_the_prior(case, power):
    build, settings = CASES[case]
    storm = gauge_storm(3, 4)
    storm = storm.with_readings(gauge=[[0, 0, 1.2, 0.6], [np.nan, 0, 0, 0], [9, 2.4, 0, 1.2]])
    model = build(storm, resolution=0.2, rounded_steps=3, power=power, **settings)
    fit = rf.fit(model, draws=1000, tune=100, sweeps=3, **RUN)

    rng, count, data = np.random.default_rng(0), 200_000, fit.constant_data
    prior = {
        "radar_slope": rng.normal(0.2, 0.3, count),
        "noise_variance": rng.gamma(12, 1 / 16, count),
        "process_variance": rng.lognormal(-0.3, 0.35, count),
        "spatial_decay": rng.uniform(0.05, 0.3, count),
    }
    slope, noise, variance, decay = (values[:, None, None] for values in prior.values())
    root = np.linalg.cholesky(variance * np.exp(-decay * data.distance.values))
    field = rng.normal(size=(count, 3, 3)) @ root.mT
    if case == "rounded":
        prior |= {"intercept": rng.normal(-1, 1, count), "temporal_decay": rng.gamma(8, 0.5, count)}
        lags = np.abs(np.arange(3)[:, None] - np.arange(3)) / 6
        field = np.linalg.cholesky(np.exp(-prior["temporal_decay"][:, None, None] * lags)) @ field
        field += prior["intercept"][:, None, None]
    else:
        prior["walk_precision"] = stats.wishart(12, np.eye(2) / 3).rvs(count, rng)
        steps = rng.normal(size=(count, 3, 2)) @ np.linalg.inv(
            np.linalg.cholesky(prior["walk_precision"])
        )
        steps[:, 0] = rng.normal(0, 1.5, (count, 2))
        prior["weights"] = steps.cumsum(1)
        field += prior["weights"] @ data.kriging_functions.values.T
    # Of the Box-Cox transform of the rate.
    law = stats.norm(
        field[..., data.site_of] + slope * data.log_radar.values + np.log(6), noise**0.5
    )
    depth = storm.gauge.values / 6
    middle = np.floor(depth / 0.2 + 0.501) * 0.2
    exact, low, high = (special.boxcox(6 * d, power) for d in (depth, middle - 0.1, middle + 0.1))
    between = law.cdf(high) - law.cdf(np.where(middle == 0, -np.inf, low))
    terms = np.where(depth > 0.7, law.pdf(exact), between)  # the Jacobian is a constant
    weight = np.nanprod(terms, axis=(1, 2))
    weight /= weight.sum()

    for name, values in prior.items():
        values, drawn = values.reshape(count, -1), fit.posterior[name].values.reshape(2, 1000, -1)
        centre = weight @ values
        for order in (1, 2):
            moment = (values - centre) ** order
            mean, error = mean_and_error((drawn - centre) ** order)
            other_error = np.sqrt(weight**2 @ (moment - weight @ moment) ** 2)
            assert (abs(mean - weight @ moment) < limit(30) * np.hypot(error, other_error)).all(), (
                name
            )


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 0.5])
@pytest.mark.parametrize("case", CASES)
def test_gibbs_agrees_with_nuts(case, power):
    build, settings = CASES[case]
    model = build(gauge_storm(), power=power, **settings)
    fast = rf.fit(model, draws=3000, **RUN)
    slow = rf.fit(model, sampler="nuts", draws=2000, tune=500, target_accept=0.9, **RUN)
    for name, drawn in fast.posterior.data_vars.items():
        assert_same_posterior(drawn, slow.posterior[name], name)
    assert_same_posterior(*(f.kept.process.values.reshape(2, 200, -1) for f in (fast, slow)))


def test_plain_pm_sample_takes_the_step_and_chains_do_not_leak():
    with rounded_gauge(gauge_storm(), temporal_decay=6.0):
        step, quick = GaugeGibbs(sweeps=2), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        first, second = (
            pm.sample(
                10, tune=40, chains=2, step=step, compute_convergence_checks=False, **quick, **RUN
            )
            for _ in range(2)
        )
    assert first.posterior.equals(second.posterior)
    assert np.unique(first.posterior["intercept"]).size == 20


@pytest.mark.parametrize("dry", [False, True])
def test_the_sampling_state_is_enough_to_go_on(dry):
    storm = gauge_storm()
    model = kriged_kalman(storm.with_readings(gauge=0 * storm.gauge) if dry else storm, functions=2)
    first, second = GaugeGibbs(model=model, sweeps=2), GaugeGibbs(model=model, sweeps=2)
    first.setup_chain(np.random.default_rng(0), 100, 0)
    with pm.pytensorf.pytensor.config.change_flags(mode="FAST_COMPILE"):
        points = [model.initial_point()]

    def advance(step, point):
        for _ in range(30):
            point = step.step(point)[0]
        return point

    points.append(advance(first, points[0]))
    second.sampling_state = first.sampling_state
    np.testing.assert_equal(advance(first, points[1]), advance(second, points[1]))


@pytest.mark.parametrize(
    "law",
    [
        stats.invgamma(2),
        stats.lognorm(1e-3, scale=0.05),
        stats.uniform(0.02, 0.3),
        stats.beta(0.5, 3),
    ],
)
def test_a_table_holds_any_prior(law):
    def density(logs):
        return law.logpdf(np.exp(logs)) + logs

    logs = np.log(law.ppf(np.linspace(1e-4, 1 - 1e-4, 999)))
    assert np.interp(logs, *tabulated(density)) == pytest.approx(density(logs), abs=2e-5)


def test_what_the_step_cannot_honour_is_refused_by_name():
    storm = gauge_storm()
    with rounded_gauge(storm) as penalised:
        pm.Potential("penalty", -(penalised["intercept"] ** 2))
    with rounded_gauge(storm) as extended:
        pm.Normal("disdrometer", extended["intercept"], observed=1.0)
    with rounded_gauge(storm) as reinterpreted:
        reinterpreted.named_vars["log_radar"] = 2 * reinterpreted["log_radar"]
    for name, model in {
        "penalty": penalised,
        "disdrometer": extended,
        "radar_slope": rounded_gauge(storm, radar_slope="HalfNormal(1)"),
        "scale": rounded_gauge(
            storm, noise_variance=lambda n: pm.HalfNormal(n, pm.Exponential("scale", 1))
        ),
    }.items():
        with pytest.raises(rf.RainfieldError, match=f"'{name}'.*nuts"):
            GaugeGibbs(model=model)
    with pytest.raises(rf.RainfieldError, match="declaration of gauge,"):
        GaugeGibbs(model=reinterpreted)
