import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW
from rainfield.numerics.car_shift.design import ABSENT
from rainfield.samplers.car_shift import slice_paths
from rainfield.samplers.car_shift.gibbs import CarShiftGibbs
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


def given_radar(storm, shift):
    """The field's posterior mean and covariance under GAUSSIAN, and the log evidence."""
    forcing = np.full(storm.shape, 0.3 * 0.2)
    forcing[0] = 0.3
    mean, covariance = moments(forcing, 0.8, shift, [1.0, 1.5], [0.9, 0.7])
    rates = storm.radar.values.ravel()
    wet = rates > 0
    seen = (np.log(200 * rates[wet] ** 1.6) - 5) / 1.5
    total = covariance[np.ix_(wet, wet)] + (0.7 / 1.5) ** 2 * np.eye(wet.sum())
    gain = np.linalg.solve(total, covariance[wet]).T
    evidence = stats.multivariate_normal(mean[wet], total).logpdf(seen)
    return mean + gain @ (seen - mean[wet]), covariance - gain @ covariance[wet], evidence


@pytest.fixture(scope="module")
def tiny():
    sizes = {"scans": 3, "rows": 3, "columns": 4, "gauges": 0}
    return simulate("car-shift", **sizes, motion=(6, 0), random_seed=1, **GAUSSIAN)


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


def test_the_field_matches_the_dense_posterior_under_an_interpolated_shift(tiny):
    field = chain(car_shift(tiny, motion=(8, 3), interpolate=True, **GAUSSIAN), 3000)["log_rain"]
    # The rows run from north to south.
    mean, covariance, _ = given_radar(tiny, np.ones((1, 2, 3, 4)) * [[[8 / 6]], [[-3 / 6]]])
    offsets = field.reshape(1, 3000, -1) - mean
    assert_mean(offsets, 0)
    upper = np.triu_indices(mean.size)
    assert_mean(offsets[..., upper[0]] * offsets[..., upper[1]], covariance[upper])


def test_a_rounded_shift_visits_each_whole_shift_as_often_as_it_should(tiny):
    model = car_shift(tiny, shift="constant", motion_sd=4, motion_spread=3, **GAUSSIAN)
    cells = np.rint(chain(model, 2500, tune=100)["motion_weights"][..., 0] / 6)
    options = np.array([(east, north) for east in range(-4, 5) for north in range(-4, 5)])
    prior = np.diff(stats.norm(0, 5 / 6).cdf(options[..., None] + [-0.5, 0.5])).prod((1, 2))
    evidence = [given_radar(tiny, np.ones((1, 2, 3, 4)) * [[[e]], [[-n]]])[2] for e, n in options]
    chance = softmax(np.log(prior) + evidence)
    likely = chance > 0.02
    assert likely.sum() > 2
    assert_mean((cells[:, :, None] == options[likely]).all(-1), chance[likely])


def test_a_spatial_shift_keeps_its_prior_when_only_the_first_scan_is_seen(full):
    storm = full.select(last=2)
    radar = storm.radar.values.copy()
    radar[1] = np.nan
    storm = storm.with_readings(radar=radar, gauge=np.full((2, 7), np.nan))
    settings = {"basis_functions": 4, "motion_sd": 4, "motion_spread": 3, **GAUSSIAN}
    draws = chain(car_shift(storm, covariates=["wind_u", "wind_v"], **settings), 1500, tune=200)
    for name, variance in (("motion_weights", 25), ("wind_effect", 1)):
        assert_mean(draws[name], 0)
        assert_mean(draws[name] ** 2, variance)


@pytest.mark.parametrize("interpolate", [False, True])
def test_the_sampler_follows_the_density_of_the_pymc_model(full, interpolate):
    model = car_shift(full, interpolate=interpolate, **MILD)
    step, design = CarShiftGibbs(model=model), model.design
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    draws, gaps = chain(model, 4), []
    for index in range(4):
        values = ABSENT | {name: drawn[0, index] for name, drawn in draws.items()}
        ours = design.logp(values, design.shift(values)) + step.priors.logp(values, values)
        gaps.append(logp(step.priors.point({}, values)) - ours)
    assert np.ptp(gaps) < 1e-8


def test_paths_compose_and_have_the_jacobians_they_claim(full):
    model = car_shift(full, **MILD)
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
@pytest.mark.parametrize("fixed", [{}, {"initial_precision": 1.0}])
def test_the_sampler_agrees_with_nuts_when_the_shift_is_fixed(full, fixed):
    model = car_shift(full, motion=(7, -4), wind_effect=0.5, basis_functions=4, **(MILD | fixed))
    run = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "model": model}
    slow = pm.sample(1500, tune=500, compute_convergence_checks=False, **run).posterior
    fast = chain(model, 5000, tune=300)
    for name, draws in fast.items():
        assert_same_posterior(draws, slow[name].values, name)
