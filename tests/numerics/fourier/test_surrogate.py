"""The field as a function of noise and pseudo-observations, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.advection_diffusion.whitened import WhitenedField
from rainfield.numerics.fourier import scores
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.latent_readings import LatentReadings
from tests import dense
from tests.monte_carlo import assert_gaussian

SCANS, GRID, CELLS, LEVEL = 3, (3, 4), 12, 0.4
STENCIL, FOURIER = Stencil(2, north=-1), fourier_basis(*GRID)
PARAMETERS = dense.random_parameters(STENCIL, SCANS, np.random.default_rng(1))
NUGGETS = np.array([0.1, 30.0, 2.0])
X, Y = np.random.default_rng(2).normal(size=(2, SCANS, *GRID))
SHAPE = FOURIER.white(SCANS, 3, np.random.default_rng(0)).shape
USED = np.flatnonzero(
    np.broadcast_to(np.arange(6)[:, None] % 2 < FOURIER.parts[:, None, None], SHAPE)
)
"""The places in a noise array that are neither padding nor a real mode's imaginary part."""


@pytest.fixture
def field():
    return WhitenedField(STENCIL, FOURIER, NUGGETS).set(PARAMETERS, FOURIER.transform(Y - LEVEL))


def drawn(field, noise):
    return FOURIER.field(field.draw(noise, np.zeros(SHAPE), 0.0, False)[0])


def test_the_draws_and_the_evidence_are_those_of_dense_conditioning(field):
    prior = dense.field_covariance(STENCIL, GRID, SCANS, PARAMETERS)
    total = prior + np.diag(np.repeat(NUGGETS, CELLS))
    gain, noise = np.linalg.solve(total, prior).T, np.zeros(SHAPE)
    mean, units = drawn(field, noise).ravel(), np.eye(noise.size)[USED]
    columns = np.array([drawn(field, unit.reshape(SHAPE)).ravel() - mean for unit in units])
    assert_allclose(mean, gain @ (Y.ravel() - LEVEL), atol=1e-9)
    assert_allclose(columns.T @ columns, prior - gain @ prior, atol=1e-9)
    evidence = field.draw(noise, noise.copy(), 0.0, True)[1] - Y.size * np.log(2 * np.pi) / 2
    evidence -= ((Y.ravel() - LEVEL - mean) ** 2 / np.repeat(NUGGETS, CELLS)).sum() / 2
    assert_allclose(evidence, stats.multivariate_normal.logpdf(Y.ravel() - LEVEL, cov=total))


def test_the_gradients_match_finite_differences(field):
    rng, w, momentum = np.random.default_rng(3), FOURIER.transform(X), np.zeros(SHAPE)
    noise = FOURIER.white(SCANS, 3, rng)
    drawn(field, noise)
    slopes = field.kick(noise, momentum, w.copy(), 1.0)
    slopes = slopes._replace(y=FOURIER.field(slopes.y))

    def value(changes, noise):
        moved = (p + change for p, change in zip(PARAMETERS[:3], changes[1:4], strict=True))
        y = FOURIER.transform(Y - LEVEL + changes[0])
        field.set(StencilParameters(*moved, *PARAMETERS[3:]), y, np.exp(changes[4]))
        x, evidence = field.draw(noise, np.zeros(SHAPE), 0.0, True)
        return evidence + np.vdot(w, x)

    for i, slope in enumerate(slopes):
        change = 1e-6 * rng.normal(size=np.shape(slope))
        up, down = (value([s * change if j == i else 0 for j in range(5)], noise) for s in (1, -1))
        assert_allclose((up - down) / 2, np.vdot(slope, change), rtol=1e-5)
    change = FOURIER.white(SCANS, 3, rng)
    up, down = (value([0] * 5, noise + s * change) for s in (1, -1))
    assert_allclose((up - down) / 2, np.vdot(momentum, change))


def test_the_noise_found_for_a_draw_gives_that_draw_and_is_white(field):
    rng = np.random.default_rng(4)
    assert_allclose(drawn(field, field.noise_of(FOURIER.transform(X), rng)), X, atol=1e-9)
    draws = (FOURIER.transform(drawn(field, FOURIER.white(SCANS, 3, rng))) for _ in range(2000))
    noises = np.array([field.noise_of(x, rng).flat[USED] for x in draws])
    assert_gaussian(noises, np.zeros(USED.size), np.eye(USED.size))


@pytest.mark.parametrize(("noise", "nu"), [("normal", np.inf), ("student", 3.0)])
@pytest.mark.parametrize("limits", [(-np.inf, 0.2), (1.5, 1.5), (0.2, np.inf)])
def test_the_tabulated_slope_is_that_of_the_censored_likelihood(noise, nu, limits):
    mean = np.linspace(-12, 15, 1001) if noise == "normal" else np.linspace(-5, 5, 1001)
    readings = LatentReadings(noise, *(np.full(1001, limit) for limit in limits))
    up, down = (readings.log_likelihood(mean + step, 0.7, nu).logp for step in (1e-5, -1e-5))
    found = scores.TabulatedScores(readings)(mean, 0.7, nu)
    assert_allclose(found, (up - down) / 2e-5, rtol=1e-6, atol=4e-5 if noise == "student" else 2e-5)
