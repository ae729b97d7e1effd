import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions.varying_wind import evolution_of
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.samplers import EnKSGibbs, Exact, IteratedEnKS
from tests import dense_wind
from tests.monte_carlo import assert_gaussian, assert_same_posterior
from tests.samplers.gaussian_case import gaussian_case, run
from tests.storms import make_storm

advection_diffusion = rf.models.advection_diffusion
SAMPLE = {"chains": 2, "cores": 1, "tune": 200, "quiet": True}
# Noisy dynamics and gauges let every sampler mix in few sweeps.
NOISY = {"imputed_steps": 1, "initial_field_sd": 1.0, "gauge_precision": 10.0}


@pytest.fixture(scope="module")
def tiny():
    like = make_storm(np.zeros((3, 3, 3)), np.zeros((3, 1)), [(1, 1)])
    storm = rf.simulate(like=like, imputed_steps=1, mean=0.8, radar_bias=-0.3, random_seed=2)
    radar = storm.radar.values.copy()
    radar[1, 0] = np.nan
    return storm.with_readings(radar=radar)


def test_the_field_the_mean_and_the_bias_come_from_the_dense_posterior():
    model, mean, covariance = gaussian_case(coefficients=True)
    assert_gaussian(run(IteratedEnKS(model=model), model, 200), mean, covariance)


@pytest.mark.parametrize("name", ["wind_amplitudes", "mean"])
def test_conjugate_updates_under_a_varying_wind_match_dense_algebra(tiny, name):
    rng, stencil = np.random.default_rng(0), Stencil(2, north=-1)
    fixed = {"mean": 0.4, "wind_amplitudes": rng.normal(0, 0.4, (2, 4))}
    others = {k: value for k, value in fixed.items() if k != name}
    others |= {"radar_bias": 0.0, "persistence": 0.7, "diffusion": 0.1, "velocity": (0.1, -0.2)}
    model = advection_diffusion(tiny, imputed_steps=1, wind_modes=1, wind_sd=0.2, **others)
    step = EnKSGibbs(model=model, rng=0)
    point = {"field": np.zeros((3, 3, 3)), name: np.array(fixed[name])}
    inputs = step.parameters.inputs(point)
    evolution = evolution_of(step.graph.op, inputs.dynamics)
    states = evolution.simulate(rng)
    in_field = np.broadcast_to(np.array([1, 0])[:, None, None], states.shape).ravel()

    def noise(value):
        """That of the states, which is linear in either parameter."""
        now = fixed | {name: value.reshape(np.shape(fixed[name]))}
        white = dense_wind.whitening(stencil, (3, 3), evolution.p, now["wind_amplitudes"])
        return white @ (states.ravel() + (0.4 - now["mean"]) * in_field)

    units = np.eye(np.size(fixed[name]))
    offset = noise(0 * units[0])
    design = np.column_stack([noise(unit) - offset for unit in units])
    covariance = np.linalg.inv(design.T @ design + units / (1 if name == "mean" else 0.2) ** 2)
    draws = [step.update(point, inputs, states.copy(), [])[name] for _ in range(600)]
    assert_gaussian(np.reshape(draws, (600, -1)), -covariance @ design.T @ offset, covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 1}, "members must be a whole number of at least 2"),
        ({"tolerance": 0}, "tolerance must be above zero"),
        ({"iterations": 0}, "iterations must be a whole number of at least 1"),
    ],
)
def test_bad_options_are_named(tiny, options, message):
    with pytest.raises(rf.RainfieldError, match=message):
        IteratedEnKS(model=advection_diffusion(tiny), **options)


def test_a_fit_says_when_the_smoother_stopped_short(tiny):
    model = advection_diffusion(tiny, velocity=(0, 0), persistence=0.9, diffusion=0.1)
    quick = {"draws": 5, "tune": 0, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
    for iterations, expected in ((1, 1), (100, 0)):
        fit = rf.fit(model, sampler="enks-iterated", iterations=iterations, **quick)
        assert sum("stopped short" in caution for caution in rf.diagnose(fit).cautions) == expected


@pytest.mark.long
def test_it_resumes_with_the_draws_of_an_unbroken_run(tiny):
    model = advection_diffusion(tiny, imputed_steps=1, diffusion=0.3)  # amplifies, so it is damped
    first, second = IteratedEnKS(model=model), IteratedEnKS(model=model)
    first.setup_chain(np.random.default_rng(0), 6, 6)
    second.setup_chain(np.random.default_rng(1), 6, 6)
    point = model.initial_point()
    for _ in range(8):
        point = first.step(point)[0]
    assert first.damping.max() < 1
    second.sampling_state = first.sampling_state
    np.testing.assert_equal(second.step(point), first.step(point))


@pytest.mark.slow
def test_it_agrees_with_the_exact_sampler_on_priors_that_are_not_conjugate(tiny):
    priors = {"field_precision": "Gamma(20, 4)", "radar_precision": "Gamma(20, 8)"}
    priors |= {"source_persistence": "Beta(16, 4)", "radar_bias": "StudentT(8, mu=0, sigma=0.3)"}
    priors |= {"diffusion": "Uniform(0.2, 0.36)"}  # amplifies, so the Hamiltonian move is damped
    with advection_diffusion(tiny, **NOISY, **priors) as model:
        ours = pm.sample(1000, step=IteratedEnKS(), random_seed=1, **SAMPLE).posterior
        exact = pm.sample(1000, step=Exact(), random_seed=2, **SAMPLE).posterior
    for variable in model.free_RVs:
        assert_same_posterior(ours[variable.name], exact[variable.name], variable.name)


@pytest.mark.slow
def test_both_smoothers_agree_with_nuts_under_a_varying_wind(tiny):
    settings = {"wind_modes": 1, "wind_sd": 0.2, "field_precision": 2.0, "velocity": (0.1, 0.0)}
    with advection_diffusion(tiny.select(last=2), **NOISY, **settings) as model:
        nuts = pm.sample(500, step=pm.NUTS(), random_seed=1, **SAMPLE).posterior
        for step in (IteratedEnKS(), EnKSGibbs(members=100)):
            assert set(step.vars) == set(model.value_vars)
            ours = pm.sample(1000, step=step, random_seed=2, **SAMPLE).posterior
            for variable in model.free_RVs:
                assert_same_posterior(ours[variable.name], nuts[variable.name], variable.name)
