"""The sampler of the rain at the gauges against importance sampling, NUTS and the PyMC model."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import rainfield as rf
from rainfield.modelling.declaration import constants, defaults
from rainfield.models import spectral
from rainfield.models.spectral import sampling
from rainfield.numerics.spectral.rain_posterior import SCALARS
from rainfield.samplers.per_model.spectral import coordinates, rain_gibbs
from rainfield.samplers.per_model.spectral.rain_gibbs import RainChain
from rainfield.samplers.per_model.spectral.rain_peaks import Peak
from rainfield.samplers.per_model.spectral.stochastic_em import NAMES
from tests.monte_carlo import assert_same_posterior, limit, mean_and_error
from tests.storms import make_storm, shower

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
CELLS = [(1, 1), (3, 4), (2, 3)]
LAYERS = {name: 0.5 for name in (*NAMES, "gust") if name in defaults(spectral)}
LAYERS["dynamics"] = "uniform"
PRIORS = {"shift_north": "Uniform(-1, 2)", "gauge_sd": "LogNormal(0.1, 0.3)", "fault_chance": 0.3}
PRIORS |= {"echo_floor": "LogNormal(-2, 1)", "slow_hours": "Gamma(4, 4)"}


@pytest.fixture(scope="module")
def storm():
    """Two gauges tip at 1.2 mm/h, and the third is exact. The first may be blocked."""
    radar = shower(3, 5, 6, start=(1, 1), speed=(1, 1.5), peak=5)
    storm = make_storm(radar, [[2.4, 0, 0], [0, np.nan, 1.37], [0, 1.2, 0]], CELLS)
    return rf.Storm(storm.dataset.assign_coords(gauge_resolution=("station", [0.2, 0.2, 0.001])))


def sampler_of(model):
    padded = sampling.padded_grid_in(model)
    return sampling.gauge_chains(model, padded.gauges, sampling.priors_of(model, "fast"), 1)


def weighted_prior_draws(storm, count, rng):
    """The gauges' part of the model from its equations, with the likelihood as a weight."""
    p = {"intercept": rng.normal(0, 1, count), "slope": rng.normal(1, 0.5, count)}
    p |= {"lag": 1.5 * rng.standard_t(2, count), "shift_east": rng.standard_t(3, count)}
    p |= {"shift_north": rng.uniform(-1, 2, count), "slow_hours": rng.gamma(4, 1 / 4, count)}
    logs = {"lag_spread": (-0.2, 0.3), "blur": (-0.2, 0.3), "bias_sd": (-0.4, 0.7)}
    logs |= {"bias_range": (2.3, 1), "bias_duration": (1.8, 0.7), "own_sd": (-1.2, 0.7)}
    logs |= {"gauge_sd": (0.1, 0.3), "echo_floor": (-2, 1), "slow_ratio": (-0.5, 0.5)}
    p |= {name: rng.lognormal(*prior, count) for name, prior in logs.items()}
    weights = 2 / rng.gamma(3, size=(count, 1, 3))
    fault = rng.choice(4, (count, 1, 3), p=[0.7, 0.2, 0.05, 0.05])
    at, scans = {name: values[:, None, None] for name, values in p.items()}, np.arange(3)[:, None]
    rows, columns = np.transpose(CELLS)[..., None]  # the rows run south

    def window(centres, sd, size):
        return special.softmax(-((np.arange(size) - centres) ** 2) / (2 * sd**2), axis=-1)

    def average(lag, spread, north, east, blur):
        zero = np.zeros((count, 1, 1))
        in_space = window(rows + north + zero, blur, 5), window(columns - east + zero, blur, 6)
        windows = window(scans - lag, spread, 3), *in_space
        return np.einsum("ntu,nsy,nsx,uyx->nts", *windows, storm.radar.values, optimize=True)

    def latent(rate):
        return special.boxcox(rate + 0.1, 2 / 3) - special.boxcox(0.1, 2 / 3)

    above = average(at["lag"], at["lag_spread"], at["shift_north"], at["shift_east"], at["blur"])
    nearby = average(at["lag"] + 1, 1.2, 0, 0, 4)
    scale = np.cbrt(at["echo_floor"] + above / 2 + nearby**2 / (nearby + 0.1) / 2)
    distance, gaps = np.hypot(rows - rows.T, columns - columns.T), abs(scans - scans.T)
    space = at["bias_sd"] ** 2 * np.exp(-distance / at["bias_range"]) + at["own_sd"] ** 2 * np.eye(
        3
    )
    time = np.exp(-gaps / at["bias_duration"]) + at["slow_ratio"] ** 2 * np.exp(
        -gaps / 6 / at["slow_hours"]
    )
    bias = np.linalg.cholesky(time) @ rng.normal(size=(count, 3, 3)) @ np.linalg.cholesky(space).mT
    mean = at["slope"] * latent(above) + scale * (at["intercept"] + bias)
    normal, seen = stats.norm(mean, scale * at["gauge_sd"] * weights**0.5), storm.gauge.values

    def under(rate):
        return normal.cdf(latent(np.maximum(rate, 0.1)))

    step, fill = np.array([1.2, 1.2, 0]), rng.integers(8, size=(count, 3, 3)) / 8 + 1 / 16
    chance = under(seen + step * (1 - fill)) - (seen > 0) * under(seen - step * fill)
    chance = np.where((seen > 0) & (step == 0), normal.pdf(latent(seen)), chance)
    chance = np.where((fault > 0) & (fault <= scans + 1), seen == 0, chance)
    p |= {"unreliability": weights[:, 0, 1], "bias": bias[:, 1, 1], "fault": fault[:, 0, 0]}
    return p, np.where(np.isnan(seen), 1, chance).prod((1, 2))


@pytest.mark.long
def test_the_chain_agrees_with_importance_sampling_from_the_prior(storm):
    sampler, rng = (
        sampler_of(spectral(storm, padding=0, **LAYERS, **PRIORS)),
        np.random.default_rng(0),
    )
    # Made-up peaks, since jumps must keep the posterior wherever those are.
    best = sampler.survey[0][0].values
    others = [
        coordinates.moved(best, SCALARS[:4], step) for step in ([1, 1, 0, 0.2], [-1, 0, 0.5, 0])
    ]
    peaks = [Peak(0.0, best), Peak(-3.0, others[0]), Peak(-6.0, others[1])]
    chain = RainChain(sampler, peaks, sampler.survey[1], 300)
    values, draws = chain.start({}, rng), []
    for index in range(-300, 8000):
        values = chain.draw(values, index < 0, rng)[0]
        parts = {"unreliability": values["unreliability"][1], "bias": values["bias"][1, 1]}
        draws += [values | parts | {"fault": values["fault"][0]}] * (index >= 0)
    drawn, weights = weighted_prior_draws(storm, 500_000, rng)
    weights /= weights.sum()
    assert 1 / (weights**2).sum() > 1000
    for name, theirs in drawn.items():
        ours = np.array([[draw[name] for draw in draws]])
        for level in (0.5, 2.5) if name == "fault" else np.quantile(ours, [0.25, 0.75]):
            share, error = mean_and_error(ours < level)
            expected = weights @ (theirs < level)
            its_error = np.sqrt(weights**2 @ ((theirs < level) - expected) ** 2)
            assert abs(share - expected) < limit(36) * np.hypot(error, its_error), name


@pytest.mark.parametrize("power", [0, 2 / 3])
def test_the_samplers_likelihood_and_prior_are_the_pymc_models(storm, power):
    model = spectral(storm, padding=0, gauge_power=power, **LAYERS, **PRIORS)
    sampler, rng = sampler_of(model), np.random.default_rng(0)
    values = constants(model) | sampler(0).start({}, rng)
    values |= {"unreliability": rng.uniform(0.5, 2, 3), "fault": np.array([3, 0, 0])}
    names = [*SCALARS[:7], "gauge_sd", "echo_floor", "unreliability", "fault", "bias"]
    logp = pm.logp(model["gauge"], model.rvs_to_values[model["gauge"]])
    found = logp.eval({model[name]: values[name] for name in names}, mode="FAST_COMPILE")
    gauges = sampling.padded_grid_in(model).gauges
    assert_allclose(
        found, gauges.readings(values).logp(storm.gauge.values)[gauges.seen], 1e-5, 1e-9
    )
    parts = sampler.landscape(values, rng).parts
    assert_allclose([parts.mean, parts.scale], gauges.at(values, gauges.locations.copy()), 1e-9)


@pytest.mark.parametrize(
    ("name", "prior", "exact"),
    [
        ("lag", "Uniform(1.9, 2)", stats.uniform(1.9, 0.1)),
        ("lag", "Cauchy(0, 30)", stats.cauchy(0, 30)),
        ("own_sd", "Beta(2, 1)", stats.beta(2, 1)),
    ],
)
def test_a_tabulated_prior_has_its_quantiles_and_its_bounds(name, prior, exact):
    with pm.Model() as model:
        rf.models.parameter(name, prior)
    priors = sampling.priors_of(model, "fast")
    knots, heights = coordinates.tabulated(priors, name, float(priors.typical(name)))
    knots, density = knots[np.isfinite(heights)], np.exp(heights[np.isfinite(heights)])
    below = np.append(0, np.cumsum(np.diff(knots) * (density[1:] + density[:-1])))
    values = knots if name == "lag" else np.exp(knots)
    assert_allclose(below / below[-1], exact.cdf(values), atol=1e-3)


def test_draws_do_not_depend_on_the_threads(storm):
    model = spectral(storm, padding=0, **LAYERS)
    one, two = (
        rf.fit(model, draws=30, tune=30, iterations=1, **QUIET | {"cores": n}) for n in (1, 2)
    )
    assert one.posterior.equals(two.posterior)


def test_fixed_faults_and_unreliabilities_are_followed_or_refused(storm):
    model, run = spectral(storm, padding=0, **LAYERS), {"draws": 10, "tune": 10, "iterations": 1}
    given = {"fault": np.array([2, 0, 0]), "unreliability": np.array([1, 2, 3.0])}
    fit = rf.fit(pm.do(model, given), **run, **QUIET)
    assert not given.keys() & fit.posterior.data_vars
    assert "are down-weighted: 0 (from 2020-06-01 00:10)" in " ".join(rf.diagnose(fit).cautions)
    with pytest.raises(rf.RainfieldError, match="fault must be 0 for a working gauge"):
        rf.fit(pm.do(model, {"fault": np.array([1, 0, 0])}), **run, **QUIET)


@pytest.mark.slow
def test_the_chain_agrees_with_nuts_faults_included(storm):
    priors = PRIORS | {"lag": "Normal(0, 1)", "own_sd": "Gamma(10, 20)", "bias_sd": "Gamma(8, 10)"}
    model = spectral(storm, padding=0, speed_sd=0.4, **LAYERS, **priors)
    ours = rf.fit(model, draws=1500, iterations=1, **QUIET)
    # The posterior is a product, so the radar's part may be fixed anywhere.
    layers = [v for v in model.free_RVs if v.name not in rain_gibbs.NAMES]
    with pm.do(model, {v: np.zeros(v.shape.eval(mode="FAST_COMPILE")) for v in layers}) as gauges:
        smooth = pm.NUTS(gauges.continuous_value_vars, target_accept=0.9)
        nuts = pm.sample(1500, tune=500, chains=2, step=smooth, **QUIET)
    for name in (*SCALARS, "unreliability"):
        assert_same_posterior(*(np.arcsinh(fit.posterior[name]) for fit in (ours, nuts)), name)
    assert_same_posterior(*(fit.posterior["fault"][..., [0, 2]] > 0 for fit in (ours, nuts)))
