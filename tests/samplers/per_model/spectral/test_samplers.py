"""The samplers of `spectral` against dense algebra, importance sampling and NUTS."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import rainfield as rf
from rainfield.distributions import AdvectedLayers, Tobit
from rainfield.modelling.declaration import constants, defaults
from rainfield.models import spectral
from rainfield.models.spectral import sampling
from rainfield.models.spectral.inputs import UNRELIABILITY
from rainfield.numerics.spectral.footprint import LINE
from rainfield.numerics.spectral.layers import Layers
from rainfield.samplers.per_model.spectral.bias_gibbs import SPREAD
from rainfield.samplers.per_model.spectral.stochastic_em import NAMES
from tests.dense import conditioned
from tests.dense_layers import covariance, random_layers
from tests.monte_carlo import assert_gaussian, assert_same_posterior, limit, mean_and_error
from tests.storms import make_storm, shower

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
CELLS = [(1, 1), (3, 4), (3, 4)]
LAYERS = {name: 0.5 for name in (*NAMES, "gust") if name in defaults(spectral)}
LAYERS["dynamics"] = "uniform"
ADDITIVE = {"ground": "additive", "gauge_power": 0.5}


def test_exact_draws_have_the_dense_mean_and_space_time_covariance():
    rng, shape = np.random.default_rng(0), (3, 3, 5)
    p, seen = random_layers(3, rng), rng.normal(size=shape)
    with pm.Model():
        options = {"decay_power": p.decay_power, "level_sd": p.level_sd, "spacing": (-1, 1)}
        field = AdvectedLayers("field", 0.4, p.cell_layer, p.envelope, shape=shape, **options)
        Tobit("radar", field, 4.0, limit=-np.inf, observed=seen)
        step, point = rf.samplers.Exact(overrelaxation=0.0), {"field": np.zeros(shape)}
    step.setup_chain(rng, 0, 0)
    draws = np.array([step.step(point)[0]["field"].ravel() for _ in range(2000)])
    prior = np.full(45, 0.4), covariance(Layers(1, -1), shape, p)
    assert_gaussian(draws, *conditioned(*prior, np.eye(45), np.full(45, 0.25), seen.ravel()))


@pytest.fixture(scope="module")
def storm():
    """Three scans; two gauges share a location, one has a gap, and all tip at 1.2 mm/h."""
    radar = shower(3, 5, 6, start=(1, 1), speed=(1, 1.5), peak=5)
    storm = make_storm(radar, [[2.4, 0, 0], [1.2, np.nan, 1.2], [0, 3.6, 2.4]], CELLS)
    return rf.Storm(storm.dataset.assign_coords(gauge_resolution=("station", [0.2] * 3)))


def weighted_prior_draws(storm, count, rng):
    """The additive ground from its equations, with the likelihood as a weight."""
    p = {
        "intercept": rng.normal(0, 1, count),
        "slope": rng.normal(1, 0.5, count),
        "lag": 1.5 * rng.standard_t(2, count),
        "shift_east": rng.standard_t(3, count),
        "shift_north": rng.uniform(-1, 2, count),
    }
    logs = {"lag_spread": (-0.2, 0.3), "blur": (-0.2, 0.3), "bias_sd": (-0.4, 0.7)}
    logs |= {"bias_range": (2.3, 1), "bias_duration": (1.8, 0.7)}
    logs |= {"own_sd": (-1.2, 0.7), "gauge_sd": (-0.5, 0.3)}
    p |= {name: rng.lognormal(*arguments, count) for name, arguments in logs.items()}
    weights = UNRELIABILITY[1] / rng.gamma(UNRELIABILITY[0], size=(count, 3))
    at = {name: values[:, None, None] for name, values in p.items()}

    def window(centres, sd, size):
        return special.softmax(-((np.arange(size) - centres) ** 2) / (2 * sd**2), axis=-1)

    rows, columns = np.transpose(CELLS)[..., None]  # the rows run south
    radar = special.boxcox(np.maximum(storm.radar.values, 1e-3), 0.5)
    footprint = np.einsum(
        "ntu,nsy,nsx,uyx->nts",
        window(np.arange(3)[:, None] - at["lag"], at["lag_spread"], 3),
        window(rows + at["shift_north"], at["blur"], 5),
        window(columns - at["shift_east"], at["blur"], 6),
        radar,
        optimize=True,
    )
    distance = np.hypot(rows - rows.T, columns - columns.T)
    space = at["bias_sd"] ** 2 * np.exp(-distance / at["bias_range"])
    space += at["own_sd"] ** 2 * weights[:, None] * np.eye(3)
    time = np.exp(-abs(np.arange(3)[:, None] - np.arange(3)) / at["bias_duration"])
    bias = np.linalg.cholesky(time) @ rng.normal(size=(count, 3, 3)) @ np.linalg.cholesky(space).mT
    mean = at["intercept"] + at["slope"] * footprint + bias
    normal, seen = stats.norm(mean, at["gauge_sd"] * weights[:, None] ** 0.5), storm.gauge.values
    lower = np.where(seen > 0, special.boxcox(np.maximum(seen - 0.6, 0), 0.5), -np.inf)
    chance = normal.cdf(special.boxcox(seen + 0.6, 0.5)) - normal.cdf(lower)
    return p | {"unreliability": weights[:, 1]}, np.where(np.isnan(seen), 1, chance).prod((1, 2))


@pytest.mark.slow
def test_the_additive_chain_agrees_with_importance_sampling_from_the_prior(storm):
    priors = {"shift_north": "Uniform(-1, 2)", "gauge_sd": "LogNormal(-0.5, 0.3)"}
    model = spectral(storm, padding=0, **LAYERS, **priors, **ADDITIVE)
    posterior = rf.fit(model, draws=1500, tune=200, sweeps=1, iterations=1, **QUIET).posterior
    drawn, weights = weighted_prior_draws(storm, 400_000, np.random.default_rng(0))
    weights /= weights.sum()
    assert 1 / (weights**2).sum() > 1000
    for name, values in drawn.items():
        ours = posterior[name].values[..., 1] if name == "unreliability" else posterior[name].values
        for level in np.quantile(ours, [0.25, 0.75]):
            share, error = mean_and_error(ours < level)
            expected = weights @ (values < level)
            its_error = np.sqrt(weights**2 @ ((values < level) - expected) ** 2)
            assert abs(share - expected) < limit(26) * np.hypot(error, its_error), name


def test_the_samplers_law_of_the_gauges_is_the_pymc_models(storm):
    model, rng = spectral(storm, padding=0, **LAYERS, **ADDITIVE), np.random.default_rng(0)
    values = constants(model) | sampling.start(model, rng)
    values["unreliability"] = rng.uniform(0.5, 2, 3)
    names = [*LINE, *SPREAD[-1:], "unreliability", "bias"]
    logp = pm.logp(model["gauge"], model.rvs_to_values[model["gauge"]])
    found = logp.eval({model[name]: values[name] for name in names}, mode="FAST_COMPILE")
    gauges = sampling.padded_grid_in(model).gauges
    assert_allclose(found, gauges.readings(values).logp(storm.gauge.values)[gauges.seen], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ground", [{"fault_chance": 0.0}, ADDITIVE], ids=["scaled", "additive"])
def test_the_exact_sampler_agrees_with_nuts(storm, ground):
    priors = {"mean": "Normal(0, 1)", "cell_sd": "Gamma(8, 10)", "radar_sd": "Gamma(20, 30)"}
    priors |= {"gauge_sd": "LogNormal(-0.5, 0.3)", "own_sd": "Gamma(10, 20)", "speed_sd": 0.4}
    priors |= {"lag": "Normal(0, 1)", "blur": "Gamma(10, 10)", "bias_duration": "Gamma(6, 3)"}
    model = spectral(storm, padding=0, **LAYERS | priors | {"gust": 0.3}, **ground)
    exact = rf.fit(model, sampler="exact", draws=3000, tune=400, **QUIET)
    nuts = rf.fit(model, sampler="nuts", draws=1000, tune=500, target_accept=0.9, **QUIET)
    for name in set(exact.posterior.data_vars) - {"fault"}:
        assert_same_posterior(exact.posterior[name], nuts.posterior[name], name)
    for name in ("field", "bias"):
        first, second = (fit["kept"][name].values for fit in (exact, nuts))
        assert_same_posterior(*(a.reshape(2, -1, *a.shape[1:]) for a in (first, second)), name)


def test_a_term_that_the_fast_sampler_cannot_honour_is_refused_by_name(storm):
    with spectral(storm, padding=0) as model:
        pm.Potential("hunch", -(model["lag"] ** 2))
    with pytest.raises(rf.RainfieldError, match=r"fast sampler does not support .*'hunch'"):
        rf.fit(model, **QUIET)
