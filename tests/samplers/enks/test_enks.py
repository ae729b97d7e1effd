import numpy as np
import pymc as pm
import pytest
from scipy import stats

import rainfield as rf
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.ensemble.noise import normals
from rainfield.samplers import EnKS, EnKSGibbs, Exact
from tests import dense
from tests.ensembles import stencil_draw
from tests.monte_carlo import assert_gaussian, assert_same_posterior
from tests.samplers.gaussian_case import (
    PARAMETERS,
    SHAPE,
    SIZE,
    STENCIL,
    gaussian_case,
    run,
)
from tests.storms import make_storm

advection_diffusion = rf.models.advection_diffusion


def divergence(draws, mean, covariance):
    """Kullback-Leibler, from the draws' Gaussian to the true one."""
    ratio = np.linalg.solve(covariance, np.cov(draws.T))
    offset = draws.mean(0) - mean
    spread = np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]
    return (spread + offset @ np.linalg.solve(covariance, offset)) / 2


@pytest.mark.long
def test_it_approaches_the_dense_posterior_as_members_grow():
    model, mean, covariance = gaussian_case(coefficients=False, seen=np.r_[0:35, 40:60])
    mean, covariance = mean[:SIZE], covariance[:SIZE, :SIZE]
    draws = [run(EnKS(model=model, members=m, lag=3), model, 600) for m in (10, 50, 400)]
    few, more, many = (divergence(d, mean, covariance) for d in draws)
    assert few > 2 * more > 2 * many
    assert_gaussian(draws[-1], mean, covariance)


@pytest.mark.long
@pytest.mark.parametrize("lag", [0, 1, 3])
def test_each_state_has_seen_just_the_scans_within_its_lag(lag):
    rng, n = np.random.default_rng(0), 6
    evolution = Evolution(STENCIL, (2, 3), 0, PARAMETERS)
    y, precision = rng.normal(0, 1, (3, n)), np.full((3, n), 8.0)
    draws = np.array([stencil_draw(evolution, y, precision, rng, 250, lag) for _ in range(400)])
    prior = dense.state_covariance(STENCIL, (2, 3), 3, PARAMETERS).reshape(12 * n, -1)
    index = np.arange(12 * n).reshape(6, 2, n)
    for state in range(6):
        seen = min(3, (state + 1) // 2 + lag)
        design = np.eye(12 * n)[index[1::2, 0][:seen].ravel()]
        mean, covariance = dense.conditioned(
            np.zeros(12 * n), prior, design, 1 / precision[:seen].ravel(), y[:seen].ravel()
        )
        own = index[state].ravel()
        assert_gaussian(draws[:, state].reshape(400, -1), mean[own], covariance[np.ix_(own, own)])


def test_a_taper_helps_an_ensemble_that_is_small_for_its_grid():
    truth = {"mean": 3.0, "radar_bias": 0.0, "persistence": 0.95, "diffusion": 0.1}
    truth |= {"velocity": (0.1, 0.0), "imputed_steps": 1}
    storm = rf.simulate(scans=3, rows=20, columns=20, gauges=0, random_seed=0, **truth)
    model = advection_diffusion(storm, **truth)
    point, errors = {"field": storm.dataset["true_field"].values}, []
    for taper in (None, 5):
        field = EnKS(model=model, members=25, taper=taper, rng=0).step(point)[0]["field"]
        errors.append(np.std(field - point["field"]))
    assert errors[1] < 0.8 * errors[0]


def test_inflation_widens_the_prior_of_a_scan_without_readings():
    nothing, spreads = np.zeros((1, 400)), []
    for inflation in (1.0, 1.5):
        quiet = Evolution(STENCIL, (20, 20), 0, PARAMETERS._replace(field_precision=1e9))
        drawn = stencil_draw(quiet, nothing, nothing, np.random.default_rng(0), 200, 0, inflation)
        spreads.append(drawn[1, 0].std())
    assert spreads[1] / spreads[0] == pytest.approx(1.5, abs=0.02)


def test_its_normals_are_normal():
    drawn = normals(np.random.SFC64(0), 200_001)
    assert stats.kstest(drawn, "norm").pvalue > 1e-4
    assert stats.kstest(drawn**2, "chi2", (1,)).pvalue > 1e-4


@pytest.fixture(scope="module")
def tiny():
    like = make_storm(np.zeros((3, 3, 3)), np.zeros((3, 1)), [(1, 1)])
    return rf.simulate(like=like, imputed_steps=1, mean=0.8, radar_bias=-0.3, random_seed=2)


@pytest.mark.slow
def test_the_gibbs_scheme_with_many_members_agrees_with_the_exact_sampler(tiny):
    # Noisy dynamics let the conjugate updates mix in few sweeps.
    settings = {"field_precision": 2.0, "initial_field_sd": 1.0, "velocity_precision": 300.0}
    options = {"chains": 2, "cores": 1, "tune": 200, "quiet": True}
    with advection_diffusion(tiny, imputed_steps=1, gauge_precision=10.0, **settings) as model:
        gibbs = EnKSGibbs(members=150, lag=3)
        assert set(gibbs.vars) == set(model.value_vars)
        approximate = pm.sample(1500, step=gibbs, random_seed=1, **options).posterior
        exact = pm.sample(800, step=Exact(), random_seed=2, **options).posterior
    for variable in model.free_RVs:
        assert_same_posterior(approximate[variable.name], exact[variable.name], variable.name)


@pytest.mark.long
def test_a_prior_without_a_conjugate_update_is_left_to_another_step(tiny):
    with advection_diffusion(tiny, imputed_steps=1, diffusion="Uniform(0.2, 0.21)") as model:
        pm.Potential("wet", 2 * model["mean"])
        with pytest.raises(rf.RainfieldError, match=r"no update for .*mean.*diffusion"):
            EnKSGibbs(model.value_vars)
    fit = rf.fit(model, sampler="enks", members=20, draws=20, tune=20, cores=1, random_seed=0)
    assert 0 < fit.posterior["diffusion"].std() < 0.01
    assert fit.posterior["diffusion"].min() > 0.2 and fit.posterior["diffusion"].max() < 0.21
    assert "ensemble" in rf.diagnose(fit).cautions[0]


def test_it_runs_in_pm_sample_with_several_cores():
    model, _, _ = gaussian_case(coefficients=False)
    with model:
        fit = pm.sample(5, tune=0, chains=2, cores=2, step=[EnKS(members=20, lag=1)], quiet=True)
    assert fit.posterior["field"].shape == (2, 5, *SHAPE)
    assert np.unique(fit.posterior["field"][..., 0, 0, 0]).size == 10
