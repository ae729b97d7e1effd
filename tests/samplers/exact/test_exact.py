import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rainfield as rf
from rainfield.samplers import Exact
from tests.monte_carlo import assert_gaussian, assert_same_posterior, limit, mean_and_error
from tests.samplers.gaussian_case import gaussian_case, run
from tests.storms import make_storm

advection_diffusion = rf.models.advection_diffusion
PYTHON = {"mode": "FAST_COMPILE"}


def test_draws_have_the_dense_mean_and_space_time_covariance():
    model, mean, covariance = gaussian_case(coefficients=True)
    assert_gaussian(run(Exact(model=model, overrelaxation=0), model, 4000), mean, covariance)


@pytest.mark.long
def test_overrelaxed_draws_with_missing_cells_have_them_too():
    model, mean, covariance = gaussian_case(coefficients=True, seen=np.r_[0:17, 40:60])
    draws = run(Exact(model=model), model, 6200)[200:]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).T
    first, second = np.triu_indices(white.shape[1])
    moments = np.hstack([white, white[:, first] * white[:, second] - (first == second)])
    # Long batches have nearly independent means, whatever the sign of the autocorrelation.
    batches = moments.reshape(100, 60, -1).mean(1)
    z = batches.mean(0) / batches.std(0, ddof=1) * 10
    assert np.abs(z).max() < limit(z.size)


@pytest.fixture(scope="module")
def censored():
    """A small storm, a third of it dry, with missing cells, a shared cell and a gauge's gap."""
    like = make_storm(np.zeros((3, 4, 5)), np.zeros((3, 3)), [(1, 1), (1, 1), (3, 4)])
    storm = rf.simulate(like=like, imputed_steps=1, mean=0.4, radar_bias=-0.3, random_seed=3)
    radar, gauge = storm.radar.values.copy(), storm.gauge.values.copy()
    radar[1, 0, :2] = gauge[2, 2] = np.nan
    assert (radar == 0).sum() > 15 and (gauge == 0).any() and (gauge > 0).any()
    return storm.with_readings(radar=radar, gauge=gauge)


OTHER_PRIORS = {
    "mean": "Laplace(1, 0.3)",
    "radar_bias": "Uniform(-2, 0)",
    "diffusion": "Uniform(0, 0.25)",
    "radar_precision": "Gamma(20, 10)",
    "gauge_precision": "Gamma(20, 1)",
    "field_precision": "Gamma(20, 1)",
    "source_persistence": "Beta(8, 2)",
    "velocity_precision": "Gamma(100, 0.1)",
}


@pytest.mark.long
@pytest.mark.parametrize(
    "priors",
    [{}, pytest.param(OTHER_PRIORS, marks=pytest.mark.slow)],
    ids=["the paper's priors", "other priors"],
)
def test_the_posterior_is_that_of_nuts(censored, priors):
    model = advection_diffusion(censored, imputed_steps=1, **priors)
    if priors:
        with model:
            pm.Potential("westerly", 8 * model["velocity"][0, 2])
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        exact = pm.sample(1000, tune=150, step=Exact(), random_seed=1, **options).posterior
        nuts = pm.sample(500, tune=250, random_seed=2, **options).posterior
    for variable in model.free_RVs:
        assert_same_posterior(exact[variable.name], nuts[variable.name], variable.name)


def test_the_gradient_of_the_parameters_target_matches_finite_differences(censored):
    model = advection_diffusion(censored, imputed_steps=1, **OTHER_PRIORS)
    step, targets = Exact(model=model, compile_kwargs=PYTHON, rng=0), []

    def check(position, target, prior, rng):
        for change in 1e-6 * rng.normal(size=(5, position.size)):
            difference = (target(position + change)[0] - target(position - change)[0]) / 2
            targets.append((target(position)[1] @ change, difference))
        return position, {"diverging": False}

    step.hamiltonian.move = check
    step.step(model.initial_point())
    assert_allclose(*np.transpose(targets), rtol=1e-5)


@pytest.mark.long
def test_known_parameters_are_recovered():
    truth = {"mean": 0.6, "radar_bias": -0.5, "persistence": 0.88, "diffusion": 0.16}
    size = {"scans": 10, "rows": 26, "columns": 30, "gauges": 8}
    storm = rf.simulate(imputed_steps=1, radar_precision=30.0, random_seed=4, **size, **truth)
    model = advection_diffusion(storm, imputed_steps=1, radar_precision=30.0)
    posterior = rf.fit(model, draws=300, tune=100, cores=1, random_seed=5).posterior
    prior_sd = {"mean": 1, "radar_bias": 1, "persistence": 0.063, "diffusion": 0.045}
    for name in [*truth, "velocity"]:
        draws = posterior[name].values
        mean, error = mean_and_error(draws)
        z = (mean - storm.dataset[f"true_{name}"].values) / np.hypot(draws.std((0, 1)), error)
        assert np.abs(z).max() < limit(z.size), name
        assert draws.std((0, 1)).mean() < prior_sd.get(name, 0.14) / 4, name


@pytest.mark.long
def test_pm_sample_gives_the_same_chains_on_one_core_or_two(censored):
    with advection_diffusion(censored, imputed_steps=1):
        one, two = (
            pm.sample(10, tune=10, chains=2, cores=cores, step=Exact(), random_seed=1, quiet=True)
            for cores in (1, 2)
        )
    assert_array_equal(one.posterior["field"], two.posterior["field"])
    assert not np.allclose(*one.posterior["field"])


@pytest.mark.slow
def test_it_shares_a_model_with_other_steps(censored):
    model = advection_diffusion(censored, imputed_steps=1, velocity=(0.1, 0.0))
    options = {"chains": 2, "cores": 1, "tune": 200, "quiet": True}
    with model:
        alone = pm.sample(1000, step=Exact(), random_seed=1, **options).posterior
        steps = [Exact([model["field"], model["mean"], model["diffusion"], model["persistence"]])]
        steps.append(pm.Metropolis([model["radar_bias"]]))
        assert steps[0].overrelaxation == 0
        shared = pm.sample(1500, step=steps, random_seed=2, **options).posterior
    for name in ("radar_bias", "mean", "field"):
        assert_same_posterior(alone[name], shared[name], name)
