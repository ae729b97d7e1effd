"""The joint move of the field and its parameters."""

import dataclasses

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rainfield as rf
from rainfield.samplers import Exact
from rainfield.samplers.exact.joint import LEAST_TUNE
from rainfield.samplers.exact.joint_metric import Metric, draw_momentum, speed
from rainfield.samplers.exact.step import ExactState
from tests.monte_carlo import assert_same_posterior
from tests.storms import make_storm

PYTHON = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def storm():
    """A scan that is all dry, missing cells, gauges that share a cell, and a gauge's gap."""
    like = make_storm(np.zeros((3, 4, 5)), np.zeros((3, 3)), [(1, 1), (1, 1), (3, 4)])
    storm = rf.simulate(like=like, imputed_steps=1, mean=0.4, radar_bias=-0.3, random_seed=3)
    radar, gauge = storm.radar.values.copy(), storm.gauge.values.copy()
    radar[1] = 0
    radar[0, 0, :2] = gauge[2, 2] = np.nan
    return storm.with_readings(radar=radar, gauge=gauge)


@pytest.fixture(scope="module")
def model(storm):
    return rf.models.advection_diffusion(storm, imputed_steps=1)


def advanced(step, point, count):
    for _ in range(count):
        point = step.step(point)[0]
    return point


@pytest.fixture(scope="module")
def under_way(model):
    """A step, a point and the state at that point, in the middle of the first trajectory."""
    step = Exact(model=model, compile_kwargs=PYTHON)
    step.setup_chain(np.random.default_rng(0), LEAST_TUNE, 0)
    point = advanced(step, model.initial_point(), step.memory["first"] + 2)
    assert step.memory["left"]
    return step, point, step.sampling_state


def test_the_forces_are_the_gradient_of_the_density(under_way):
    step, point, step.sampling_state = under_way
    move, rng = step.joint, np.random.default_rng(1)
    parameters, noise = move.parameters, step.memory["phase"][0]
    move.target.use(step.memory["pseudo"], step.memory["nuggets"])
    pushed, position = np.zeros_like(noise), parameters.vector(point)
    slopes = move.target.kick(parameters.inputs(point), [noise, pushed], 0.0, 1.0)
    gradient = parameters.with_prior(point, slopes)[1]

    def logp(change, shift):
        at, phase = parameters.at(point, position + change), [noise + shift, 0 * noise]
        return move.target.density(parameters.inputs(at), phase, 0.0)[0] + parameters.prior(at)[0]

    found = [(logp(h, 0) - logp(-h, 0)) / 2e-6 for h in 1e-6 * np.eye(position.size)]
    assert_allclose(gradient, found, rtol=1e-3, atol=1e-3)
    shift = 1e-6 * move.target.fourier.white(3, 3, rng)
    assert_allclose(np.vdot(pushed, shift), (logp(0, shift) - logp(0, -shift)) / 2, rtol=1e-3)


def test_a_trajectory_goes_on_from_a_saved_state(model, under_way):
    step, point, step.sampling_state = under_way
    other = Exact(model=model, compile_kwargs=PYTHON)
    other.setup_chain(np.random.default_rng(9), LEAST_TUNE, 0)
    other.sampling_state = step.sampling_state
    assert_array_equal(advanced(step, point, 7)["field"], advanced(other, point, 7)["field"])


def test_a_chain_that_was_saved_without_the_move_goes_on_without(model):
    plain, step = (Exact(model=model, joint=on, compile_kwargs=PYTHON) for on in (False, True))
    for each in (plain, step):
        each.setup_chain(np.random.default_rng(0), LEAST_TUNE, 0)
    point, state = advanced(plain, model.initial_point(), 1), plain.sampling_state
    saved = {f.name: getattr(state, f.name) for f in dataclasses.fields(state)}
    step.sampling_state = ExactState(**{k: v for k, v in saved.items() if k != "memory"})
    assert_array_equal(advanced(step, point, 55)["field"], advanced(plain, point, 55)["field"])


def test_the_mass_follows_the_curvature_along_a_scans_velocities():
    """A likelihood that sees each scan's sum of 4 velocities with precision 10^4."""
    rng, scans = np.random.default_rng(0), np.repeat(np.arange(3), 4)
    metric = Metric(np.empty(0), scans)
    gradients = 100 * rng.normal(size=(2000, 3))[:, scans]
    found = [metric.moments(np.zeros(12), gradient, np.negative) for gradient in gradients]
    means = {name: np.mean([f[name] for f in found], 0) for name in found[0]}
    factor = metric.factor(means, np.empty((2000, 0)))
    mass = np.linalg.inv(speed(factor, np.eye(12)))
    assert 1 / 4 < mass[4:8, 4:8].sum() / (16 * 1e4) < 1
    momenta = np.array([draw_momentum(factor, rng) for _ in range(2000)])
    energies = (momenta.T * speed(factor, momenta.T)).sum(0)
    assert abs(energies.mean() - 12) < 4 * np.sqrt(24 / 2000)


def test_a_scalars_mass_forgets_its_way_to_a_bound():
    metric, rng = Metric(np.array([0.5]), np.empty(0, int)), np.random.default_rng(0)
    slopes = np.r_[np.geomspace(3000, 3, 40), rng.exponential(size=120)][:, None]
    means = metric.moments(np.zeros(1), slopes[-1], np.negative)
    assert 1 < metric.factor(means, slopes)[0, 0] ** 2 < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"velocity": (0.1, 0.0), "mean": "Laplace(1, 0.3)"}],
    ids=["the paper's priors", "a fixed velocity"],
)
def test_long_trajectories_have_the_posterior_of_nuts(storm, settings):
    options = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    with rf.models.advection_diffusion(storm, imputed_steps=1, **settings) as model:
        ours = pm.sample(1500, tune=200, step=Exact(), random_seed=1, **options)
        nuts = pm.sample(1000, tune=300, random_seed=2, **options).posterior
    assert (ours.sample_stats["kriging_iterations"] == 0).mean() > 0.8
    for variable in model.free_RVs:
        assert_same_posterior(ours.posterior[variable.name], nuts[variable.name], variable.name)


@pytest.mark.parametrize(
    ("tune", "sweeps", "proposed", "kept"),
    [(100, 0, 0.27, 0.1), (100, 0, 0.24, 0.24), (100, 50, 0.27, 0.27), (0, 0, 0.27, 0.27)],
)
def test_only_early_tuning_keeps_the_stencil_stable(model, tune, sweeps, proposed, kept):
    step = Exact([model["field"], model["diffusion"]], model=model, compile_kwargs=PYTHON)
    step.setup_chain(np.random.default_rng(0), tune, 0)

    def move(*_):
        step.hamiltonian.sweeps = sweeps + 1
        return np.array([proposed]), {"diverging": False}

    step.hamiltonian.move = move
    point = advanced(step, model.initial_point() | {"diffusion": np.array(0.1)}, 1)
    assert point["diffusion"] == kept
