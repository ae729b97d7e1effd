"""The kernels for any wind, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.advection_diffusion.conjugate import Regression
from rainfield.numerics.advection_diffusion.density import log_density
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import GaugeSlots
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother, Readings
from rainfield.numerics.advection_diffusion.noncentred import HeldNoise
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.advection_diffusion.wind import function_names, wind_basis
from tests import dense, dense_wind
from tests.ensembles import stencil_draw
from tests.monte_carlo import assert_gaussian

STENCIL, SCANS, SHAPE = Stencil(2, north=-1), 3, (3, 4)
GRID = (SCANS, *SHAPE)
P = dense.random_parameters(STENCIL, SCANS, np.random.default_rng(1))
AMPLITUDES = np.random.default_rng(2).normal(0, 0.2, (2, 4))
PARAMETERS = [*P, AMPLITUDES]
SEEN = dense_wind.at_scans(STENCIL, SHAPE, SCANS)
COVARIANCE = dense_wind.state_covariance(STENCIL, SHAPE, P, AMPLITUDES)
# Out of order, two in one cell, and none in the second scan.
GAUGES = np.array([29, 5, 5, 7, 35])


def evolution(parameters=PARAMETERS):
    return Evolution(STENCIL, SHAPE, 1, parameters)


def assert_gradient(function, at, gradient):
    """Along a random direction of each argument."""
    rng = np.random.default_rng(0)
    for i, slope in enumerate(gradient):
        step = 1e-6 * rng.normal(size=np.shape(at[i]))
        up, down = (function([*at[:i], at[i] + s, *at[i + 1 :]]) for s in (step, -step))
        assert_allclose(np.vdot(slope, step), (up - down) / 2, rtol=1e-5, atol=1e-11)


def test_the_basis_gives_the_wind_one_variance_in_every_cell():
    assert function_names(1) == ["cos(1,0)", "sin(1,0)", "cos(0,1)", "sin(0,1)"]
    assert_allclose(wind_basis(STENCIL, SHAPE, 1), dense_wind.basis(SHAPE, STENCIL), atol=1e-15)
    basis = wind_basis(STENCIL, (5, 8), 2).reshape(12, -1)
    assert_allclose((basis**2).sum(0), 1)
    assert_allclose(basis @ basis.T, np.diag((basis**2).sum(1)), atol=1e-12)


def test_the_density_and_its_gradient():
    field = np.random.default_rng(0).normal(size=GRID)

    def expected(arguments):
        field, *p, amplitudes = arguments
        covariance = dense_wind.state_covariance(STENCIL, SHAPE, StencilParameters(*p), amplitudes)
        return stats.multivariate_normal(cov=covariance[np.ix_(SEEN, SEEN)]).logpdf(field.ravel())

    logp, d_field, rest = log_density(evolution(), field)
    assert_allclose(logp, expected([field, *PARAMETERS]))
    assert_gradient(expected, [field, *PARAMETERS], [d_field, *rest])


def test_simulations_and_forecasts_follow_the_dense_model():
    rng = np.random.default_rng(0)
    draws = np.array([evolution().simulate(rng).ravel() for _ in range(1000)])
    assert_gaussian(draws, np.zeros(len(COVARIANCE)), COVARIANCE)

    expected = state = rng.normal(size=(2, *SHAPE))
    for transition in dense_wind.transitions(STENCIL, SHAPE, P, AMPLITUDES):
        expected = transition @ expected.ravel()
    quiet = evolution([*P._replace(field_precision=1e30, source_precision=1e30), AMPLITUDES])
    assert_allclose(np.ravel(quiet.advance(*state, P.velocity[:, :-1], rng)), expected)


def readings_and_posterior(radar_sd):
    """With a mean that both instruments see, and a bias of the radar."""
    rng, loadings = np.random.default_rng(3), np.array([[1.0, 1.0], [0.7, 0.0]])
    radar, gauges = rng.normal(0.5, 1, SEEN.size), rng.normal(1, 1, GAUGES.size)
    size, counts = len(COVARIANCE), [SEEN.size, GAUGES.size]
    prior = np.eye(size + 2)
    prior[:size, :size] = COVARIANCE
    design = np.eye(size + 2)[np.r_[SEEN, SEEN[GAUGES]]]
    design[:, size:] = np.repeat(loadings.T, counts, axis=0)
    noise = np.repeat([radar_sd**2, 0.1**2], counts)
    posterior = dense.conditioned(np.zeros(size + 2), prior, design, noise, np.r_[radar, gauges])
    return Readings(radar.reshape(SCANS, -1), radar_sd, gauges, 0.1, loadings), *posterior


def test_the_iterated_smoother_draws_all_states_from_the_dense_posterior():
    readings, mean, covariance = readings_and_posterior(0.7)
    smoother, rng = IteratedSmoother(GaugeSlots(GAUGES, GRID)), np.random.default_rng(0)
    draws = [smoother.draw(evolution(), readings, rng) for _ in range(400)]
    assert max(draw.misfit for draw in draws) <= smoother.tolerance
    flat = np.array([np.r_[draw.states.ravel(), draw.constants] for draw in draws])
    assert_gaussian(flat, mean, covariance)


@pytest.mark.parametrize("members", [2, 30])
def test_its_limit_does_not_depend_on_the_ensemble(members):
    # With one seed, draws given two sets of readings differ as the posterior means do.
    readings, mean, _ = readings_and_posterior(0.3)
    zeros = readings._replace(radar=0 * readings.radar, gauges=0 * readings.gauges)
    smoother = IteratedSmoother(GaugeSlots(GAUGES, GRID), members, tolerance=1e-9, iterations=500)
    a, b = (smoother.draw(evolution(), r, np.random.default_rng(0)) for r in (readings, zeros))
    assert_allclose(
        np.r_[(a.states - b.states).ravel(), a.constants - b.constants], mean, atol=1e-7
    )


def test_it_copes_with_a_stencil_that_amplifies_beyond_double_precision():
    stencil, grid, rng = Stencil(4), (40, 8, 8), np.random.default_rng(0)
    p = P._replace(persistence=1.0, velocity=np.full((2, stencil.states(40)), 0.4))
    fast = Evolution(stencil, grid[1:], 1, [*p, AMPLITUDES / 4])
    assert abs(fast.simulate(rng)).max() < fast.growth().prod() and fast.simulate(rng).std() > 1e10
    smoother = IteratedSmoother(GaugeSlots(np.empty(0, int), grid))
    drawn = smoother.draw(fast, Readings(np.zeros((40, 64)), 0.5), rng)
    assert drawn.misfit <= smoother.tolerance and drawn.states[1::4, 0].std() < 0.5


def test_given_the_field_itself_it_draws_the_last_source():
    rng = np.random.default_rng(0)
    field, size = evolution().simulate(rng).ravel()[SEEN], len(COVARIANCE)
    given = (np.eye(size)[SEEN], np.zeros(SEEN.size), field)
    mean, covariance = dense.conditioned(np.zeros(size), COVARIANCE, *given)
    smoother = IteratedSmoother(GaugeSlots(np.empty(0, int), GRID))
    readings = Readings(field.reshape(SCANS, -1), 0.0)
    draws = [smoother.draw(evolution(), readings, rng).states[-1, 1].ravel() for _ in range(150)]
    assert_gaussian(np.array(draws), mean[-12:], covariance[-12:, -12:])


def test_the_papers_smoother_with_many_members_follows_the_local_wind():
    rng, size = np.random.default_rng(0), len(COVARIANCE)
    y, precision = rng.normal(0, 1, (SCANS, 12)), np.full((SCANS, 12), 2.0)
    given = (np.eye(size)[SEEN], 1 / precision.ravel(), y.ravel())
    mean, covariance = dense.conditioned(np.zeros(size), COVARIANCE, *given)
    draws = [stencil_draw(evolution(), y, precision, rng, 200, SCANS).ravel() for _ in range(150)]
    assert_gaussian(np.array(draws), mean, covariance)


def test_the_regression_has_the_slopes_of_the_dense_density():
    at = evolution()
    states, velocity = at.simulate(np.random.default_rng(0)), STENCIL.on_grid(P.velocity)
    regression, noise = Regression(states, at.local), STENCIL.variances(P)[0]

    def logp(**changed):
        white = dense_wind.whitening(STENCIL, SHAPE, P._replace(**changed), AMPLITUDES)
        return -0.5 * np.sum((white @ states.ravel()) ** 2)

    for name, (precision, shift) in {
        "persistence": regression.persistence(P.diffusion, velocity),
        "diffusion": regression.diffusion(P.persistence, velocity),
    }.items():
        for value in (0.3, 0.9):
            expected = logp(**{name: value}) - logp(**{name: 0.0})
            assert_allclose((shift - 0.5 * precision * value) * value / noise, expected)


@pytest.mark.parametrize("damped", [False, True])
def test_held_noise_keeps_the_dense_density_and_has_its_gradient(damped):
    rng = np.random.default_rng(0)
    states, slope = evolution().simulate(rng), rng.normal(size=GRID)
    damping = rng.uniform(0.6, 1, len(states)) if damped else np.ones(len(states))
    held = HeldNoise(evolution(), states.copy(), damping)
    assert_allclose(held.field(evolution()).ravel(), states.ravel()[SEEN])
    constant = -0.5 * np.sum(held.noise**2)

    def expected(parameters):
        # The Jacobian of the states in the noise cancels the normal's normaliser.
        field, (*p, amplitudes) = held.field(evolution(parameters)), parameters
        white = dense_wind.whitening(STENCIL, SHAPE, StencilParameters(*p), amplitudes)
        return -0.5 * np.sum((white @ held.states.ravel()) ** 2) + np.vdot(slope, field) - constant

    other = [value * rng.uniform(0.9, 1.1, np.shape(value)) for value in PARAMETERS]
    field = held.field(evolution(other))
    logp, gradient = held.gradient(evolution(other), slope)
    assert_allclose(logp + np.vdot(slope, field), expected(other))
    assert_gradient(expected, other, gradient)
