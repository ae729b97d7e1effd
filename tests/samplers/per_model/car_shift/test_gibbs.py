from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW
from rainfield.numerics.car_shift.design import ABSENT, dynamics_of
from rainfield.numerics.car_shift.shifts import Smooth
from rainfield.numerics.car_shift.updates import update_field
from rainfield.numerics.car_shift.whitening import ODDS, SCALARS, Whitening, anchors
from rainfield.samplers.per_model.car_shift import slice_paths
from rainfield.samplers.per_model.car_shift.gibbs import CarShiftGibbs
from rainfield.simulation import simulate
from tests.car_dense import moments
from tests.monte_carlo import assert_same_posterior, limit, mean_and_error

# With slopes of zero, the field is Gaussian given the shift.
GAUSSIAN = {
    "mean": 0.3,
    "persistence": 0.8,
    "initial_precision": 1.0,
    "innovation_precision": 1.5,
    "initial_dependence": 0.9,
    "innovation_dependence": 0.7,
    "radar_bias": 5.0,
    "radar_exponent": 1.5,
    "radar_noise": 0.7,
    "radar_zero_intercept": -1.0,
    "radar_zero_slope": 0.0,
}
# Priors under which NUTS meets no funnel on a tiny grid.
MILD = {
    "mean": "Normal(0, 0.7)",
    "persistence": "Beta(6, 3)",
    "initial_precision": "Gamma(8, 8)",
    "innovation_precision": "Gamma(8, 4)",
    "initial_dependence": "Uniform(0.3, 0.97)",
    "innovation_dependence": "Uniform(0.1, 0.9)",
    "radar_noise": "Gamma(16, 25)",
    "gauge_noise": "Gamma(12, 25)",
    "radar_zero_intercept": "Normal(-1, 1)",
    "radar_zero_slope": "Normal(-3, 1.5)",
    "gauge_zero_intercept": "Normal(-1, 1)",
    "gauge_zero_slope": "Normal(-1, 1)",
}
# Without walls, so that the joint move takes every parameter that it can.
UNBOUNDED = MILD | dict.fromkeys(ODDS, "Uniform(0, 1)")
# NUTS cannot move a rounded shift, so this one is fixed.
ROUNDED = {"interpolate": False, "motion": (7, -4), "wind_effect": 0.5}


def chain(model, draws, tune=0, seed=0):
    """Each free variable's draws, as (1, draw, ...)."""
    step, rng, kept = CarShiftGibbs(model=model), np.random.default_rng(seed), []
    step.setup_chain(rng, tune, draws)
    zeros = {
        v.name: np.zeros([len(model.coords[d]) for d in dims])
        for v in model.free_RVs
        if (dims := model.named_vars_to_dims.get(v.name))
    }
    middle = {v.name: 0.5 for v in model.free_RVs}
    point = step.priors.point({}, middle | zeros | WORKFLOW.start(model, rng))
    for number in range(tune + draws):
        if number == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        kept.append(step.priors.values(point))
    return {v.name: np.array([[k[v.name] for k in kept[tune:]]]) for v in model.free_RVs}


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    assert (abs(mean - expected) / error).max() < limit(np.size(mean))


def given_radar(storm, shift, noise=0.7):
    """The field's posterior mean and covariance under GAUSSIAN, and the log evidence."""
    forcing = np.full(storm.shape, 0.3 * 0.2)
    forcing[0] = 0.3
    mean, covariance = moments(forcing, 0.8, shift, [1.0, 1.5], [0.9, 0.7])
    rates = storm.radar.values.ravel()
    wet = rates > 0
    seen = (np.log(200 * rates[wet] ** 1.6) - 5) / 1.5
    total = covariance[np.ix_(wet, wet)] + (noise / 1.5) ** 2 * np.eye(wet.sum())
    gain = np.linalg.solve(total, covariance[wet]).T
    evidence = stats.multivariate_normal(mean[wet], total).logpdf(seen)
    return mean + gain @ (seen - mean[wet]), covariance - gain @ covariance[wet], evidence


@pytest.fixture(scope="module")
def tiny():
    sizes = {"scans": 3, "rows": 3, "columns": 4, "gauges": 0}
    return simulate(
        "car-shift", **sizes, motion=(6, 0), interpolate=False, random_seed=1, **GAUSSIAN
    )


@pytest.fixture(scope="module")
def full():
    """Gauges that share a cell, a missing cell, a covariate and a changing wind."""
    rng = np.random.default_rng(5)
    sizes = {"scans": 3, "rows": 4, "columns": 5, "gauges": 7}
    dataset = simulate("car-shift", **sizes, random_seed=2, **MILD).dataset.copy(deep=True)
    dataset["radar"][1, 2, 2] = np.nan
    dataset["station_x"][1], dataset["station_y"][1] = dataset.station_x[0], dataset.station_y[0]
    dataset["temperature"] = (("time", "station"), rng.normal(15, 2, (3, 7)))
    for name in ("wind_u", "wind_v"):
        dataset[name] = (("time", "y", "x"), rng.normal(0, 1, (3, 4, 5)))
    return Storm(dataset)


@pytest.mark.long
@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_field_matches_the_dense_posterior_under_an_interpolated_shift(tiny, smooth):
    field = chain(car_shift(tiny, motion=(8, 3), smooth=smooth, **GAUSSIAN), 3000)["log_rain"]
    # The rows run from north to south.
    shift = np.ones((1, 2, 3, 4)) * [[[8 / 6]], [[-3 / 6]]]
    mean, covariance, _ = given_radar(tiny, shift.view(Smooth) if smooth else shift)
    offsets = field.reshape(1, 3000, -1) - mean
    assert_mean(offsets, 0)
    upper = np.triu_indices(mean.size)
    assert_mean(offsets[..., upper[0]] * offsets[..., upper[1]], covariance[upper])


def test_sweeps_alone_give_the_dense_posterior_under_a_smooth_shift(tiny):
    design = car_shift(tiny, motion=(8, 3), **GAUSSIAN).design
    values = ABSENT | GAUSSIAN | {"motion_weights": [8.0, 3], "log_rain": np.zeros(tiny.shape)}
    field, shift, rng = values["log_rain"], design.shift(values), np.random.default_rng(0)
    given = design.innovations(values, shift), shift, dynamics_of(values), design.evidence(values)
    mean, covariance, _ = given_radar(tiny, shift)
    offsets = np.empty((1, 3000, mean.size))
    for offset in offsets[0]:
        update_field(field, *given, np.array([0.5, 0]), np.array([True, True]), rng)
        offset[:] = field.ravel() - mean
    assert_mean(offsets, 0)
    upper = np.triu_indices(mean.size)
    assert_mean(offsets[..., upper[0]] * offsets[..., upper[1]], covariance[upper])


@pytest.mark.long
def test_a_smooth_shift_and_the_noise_match_quadrature_of_the_dense_evidence(tiny):
    settings = GAUSSIAN | {"motion_sd": 4, "motion_spread": 3, "radar_noise": "Gamma(9, 12)"}
    draws = chain(car_shift(tiny, shift="constant", **settings), 700, tune=60)
    speeds, noises = np.linspace(-18, 18, 13), np.linspace(0.1, 2, 9)
    grid = np.array(list(product(speeds, speeds, noises)))
    logp = stats.norm(0, 5).logpdf(grid[:, :2]).sum(1) + stats.gamma(9).logpdf(12 * grid[:, 2])
    for i, (east, north, noise) in enumerate(grid):
        shift = np.ones((1, 2, 3, 4)) * [[[east / 6]], [[-north / 6]]]
        logp[i] += given_radar(tiny, shift.view(Smooth), noise)[2]
    found = np.concatenate([draws["motion_weights"][..., 0], draws["radar_noise"][..., None]], -1)
    for power in (1, 2):
        assert_mean(found**power, softmax(logp) @ grid**power)


def test_the_joint_move_has_the_jacobian_and_the_gradient_of_the_pymc_model(full):
    model = car_shift(full, **UNBOUNDED)
    step, design = CarShiftGibbs(model=model), model.design
    coordinates, draws = step.joint_move.coordinates, chain(model, 3)
    assert coordinates.names == set(SCALARS)
    earlier, values = ({name: drawn[0, i] for name, drawn in draws.items()} for i in (0, -1))
    whitening = Whitening(design, values, anchors(design, earlier, design.shift(earlier)))
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")

    def moved(point):
        state = coordinates.values(point[60:], values)
        field, jacobian = whitening.field(point[:60].reshape(3, 4, 5), state, design.shift(state))
        return state | {"log_rain": field}, jacobian

    def flat(point):
        state = moved(point)[0]
        scalars = [state[name] for name in SCALARS]
        return np.concatenate([state["log_rain"].ravel(), scalars, design.coefficients(state)])

    def slopes(function, point, directions):
        return (
            np.array([function(point + d) - function(point - d) for d in 1e-5 * directions]) / 2e-5
        )

    def ours(point):
        state, jacobian = moved(point)
        return design.logp(state, design.shift(state)) + coordinates.logp(state) + jacobian

    def exact(point):
        volume = np.linalg.slogdet(slopes(flat, point, np.eye(point.size)))[1]
        return logp(step.priors.point({}, moved(point)[0])) + volume

    shift = design.shift(values)
    white, jacobian = whitening.white(values, shift)
    start = np.append(white, coordinates.vector(values))
    np.testing.assert_allclose(moved(start)[0]["log_rain"], values["log_rain"])
    assert moved(start)[1] == pytest.approx(jacobian)
    end = start + np.random.default_rng(0).normal(0, 0.3, start.size)
    assert ours(end) - ours(start) == pytest.approx(exact(end) - exact(start), abs=1e-5)
    in_white, *others = whitening.gradient(white, values, shift)
    gradient = np.append(in_white, coordinates.gradient(values, *others))
    np.testing.assert_allclose(gradient, slopes(ours, start, np.eye(start.size)), atol=1e-3)


@pytest.mark.long
def test_a_rounded_shift_visits_each_whole_shift_as_often_as_it_should(tiny):
    settings = {"interpolate": False, "motion_sd": 4, "motion_spread": 3, **GAUSSIAN}
    model = car_shift(tiny, shift="constant", **settings)
    cells = np.rint(chain(model, 2500, tune=100)["motion_weights"][..., 0] / 6)
    options = np.array([(east, north) for east in range(-4, 5) for north in range(-4, 5)])
    prior = np.diff(stats.norm(0, 5 / 6).cdf(options[..., None] + [-0.5, 0.5])).prod((1, 2))
    evidence = [given_radar(tiny, np.ones((1, 2, 3, 4)) * [[[e]], [[-n]]])[2] for e, n in options]
    chance = softmax(np.log(prior) + evidence)
    likely = chance > 0.02
    assert likely.sum() > 2
    assert_mean((cells[:, :, None] == options[likely]).all(-1), chance[likely])


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.long
def test_a_spatial_shift_keeps_its_prior_when_only_the_first_scan_is_seen(full, interpolate):
    storm = full.select(last=2)
    radar = storm.radar.values.copy()
    radar[1] = np.nan
    storm = storm.with_readings(radar=radar, gauge=np.full((2, 7), np.nan))
    settings = {"basis_functions": 4, "motion_sd": 4, "motion_spread": 3, **GAUSSIAN}
    model = car_shift(storm, covariates=["wind_u", "wind_v"], interpolate=interpolate, **settings)
    draws = chain(model, 1500, tune=200)
    for name, variance in (("motion_weights", 25), ("wind_effect", 1)):
        assert_mean(draws[name], 0)
        assert_mean(draws[name] ** 2, variance)


@pytest.mark.parametrize("form", [{"interpolate": False}, {"smooth": False}, {}])
def test_the_sampler_follows_the_density_of_the_pymc_model(full, form):
    model = car_shift(full, **form, **MILD)
    step, design = CarShiftGibbs(model=model), model.design
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    draws, gaps = chain(model, 4), []
    for index in range(4):
        values = ABSENT | {name: drawn[0, index] for name, drawn in draws.items()}
        ours = design.logp(values, design.shift(values)) + step.priors.logp(values, values)
        gaps.append(logp(step.priors.point({}, values)) - ours)
    assert np.ptp(gaps) < 1e-8


def test_paths_compose_and_have_the_jacobians_they_claim(full):
    model = car_shift(full, interpolate=False, **MILD)
    step, design = CarShiftGibbs(model=model), model.design
    values = {name: drawn[0, -1] for name, drawn in chain(model, 5).items()}
    shift, memory = design.shift(values), {}
    step.noise_ridge.observe(values, shift, memory)
    step.noise_ridge.learn(values, shift, memory)
    ends = np.cumsum([np.size(value) for value in values.values()])

    def flat(state):
        return np.concatenate([np.ravel(state[name]) for name in values])

    def go(path, vector, distance):
        parts = zip(values.items(), np.split(vector, ends[:-1]), strict=True)
        state = {name: part.reshape(np.shape(like))[()] for (name, like), part in parts}
        return flat(state | path(state, distance)[0])

    start = flat(values)
    for path in (step.noise_ridge.path(memory), step.gauge_errors, slice_paths.exchange_bias):
        end = go(path, start, 0.3)
        np.testing.assert_allclose(go(path, go(path, start, -0.1), 0.4), end)
        slopes = [
            (go(path, start + nudge, 0.3) - end) / 1e-7 for nudge in 1e-7 * np.eye(start.size)
        ]
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(path(values, 0.3)[1], abs=1e-4)


def test_terms_and_priors_that_the_sampler_cannot_honour_are_refused_by_name(full):
    with car_shift(full) as model:
        pm.Potential("nudge", -(model["mean"] ** 2))
    with pytest.raises(RainfieldError, match="nudge"):
        CarShiftGibbs(model=model)
    with pytest.raises(RainfieldError, match="wind_effect"):
        CarShiftGibbs(model=car_shift(full, wind_effect="Laplace(0, 1)"))
    tied = car_shift(full, mean=lambda name: pm.Normal(name, pm.modelcontext(None)["persistence"]))
    with pytest.raises(RainfieldError, match="mean that depends"):
        CarShiftGibbs(model=tied)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        MILD | ROUNDED,
        MILD | ROUNDED | {"initial_precision": 1.0},
        UNBOUNDED | {"motion_sd": 4, "motion_spread": 3},
    ],
    ids=["rounded", "fixed precision", "smooth"],
)
def test_the_sampler_agrees_with_nuts(full, settings):
    model = car_shift(full, basis_functions=4, **settings)
    run = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "model": model}
    slow = pm.sample(1500, tune=500, compute_convergence_checks=False, **run).posterior
    fast = chain(model, 5000, tune=300)
    for name, draws in fast.items():
        assert_same_posterior(draws, slow[name].values, name)
