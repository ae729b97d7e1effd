"""The local dynamics: their draws and their density, against each other and dense algebra."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.distributions.local_layers import LocalLayers, noise_scale
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral import local
from rainfield.numerics.spectral.layers import Layers
from rainfield.numerics.spectral.warp import cubic
from tests.dense_layers import covariance, random_layers
from tests.monte_carlo import assert_gaussian

seeds = st.integers(0, 2**32 - 1)


def steady_envelope(p, scans):
    return p.envelope._replace(velocity=np.repeat(p.envelope.velocity[:, None], scans, 1))


def simulate(p, white, flow, signs, volatility, growth):
    """The states that this white noise (time, 2, 1, row, column) gives."""
    filters = local.Filters(white.shape[-2:], signs)
    dynamics = local.LocalDynamics(filters, p, -0.3, volatility, growth)
    states = [local.first_state(dynamics, white[0])]
    for t in range(1, len(white)):
        velocities = p.cell_layer.velocity[:, [t]], p.envelope.velocity[:, None]
        motion = local.Motion(*velocities, flow[:, [t]])
        states.append(local.next_state(dynamics, states[-1], motion, white[t]))
    return np.concatenate([s.layers for s in states], 1), np.concatenate([s.scale for s in states])


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1)])
def test_without_flow_volatility_and_growth_the_covariance_is_the_uniform_one(signs):
    shape = (3, 3, 5)
    p, still = random_layers(3, np.random.default_rng(0)), np.zeros((2, *shape))
    impulses = np.eye(90).reshape(90, 3, 2, 1, 3, 5)
    root = np.array([simulate(p, w, still, signs, 0, 0)[0].sum(0).ravel() for w in impulses])
    assert_allclose(root.T @ root, covariance(Layers(*signs), shape, p), atol=1e-9)


@pytest.mark.parametrize(("shape", "signs"), [((3, 4, 5), (1, -1)), ((1, 3, 4), (1, 1))])
def test_the_density_is_that_of_the_draws_by_a_change_of_variables(shape, signs):
    rng, scans = np.random.default_rng(1), shape[0]
    p, flow = random_layers(scans, rng), rng.normal(size=(2, *shape))
    white = rng.normal(size=(scans, 2, 1, *shape[1:]))

    def draw(noise):
        return simulate(p, noise, flow, signs, 0.9, 0.5)

    nudges = 1e-6 * np.eye(white.size).reshape(-1, *white.shape)
    jacobian = [(draw(white + n)[0] - draw(white - n)[0]).ravel() / 2e-6 for n in nudges]
    expected = stats.norm.logpdf(white).sum() - np.linalg.slogdet(jacobian)[1]
    layers = LocalLayers.dist(
        p.cell_layer,
        steady_envelope(p, scans),
        flow=flow,
        limit=-0.3,
        volatility=0.9,
        growth=0.5,
        decay_power=p.decay_power,
        level_sd=p.level_sd,
        spacing=signs[::-1],
        shape=(2, *shape),
    )
    drawn, scale = draw(white)
    assert pm.logp(layers, drawn).eval(mode="FAST_COMPILE") == pytest.approx(expected, abs=1e-4)
    found = noise_scale(layers).eval({layers: drawn}, mode="FAST_COMPILE", on_unused_input="ignore")
    assert_allclose(found, scale, rtol=1e-5)


def test_the_noise_is_large_at_a_shower_and_small_far_from_it():
    p = random_layers(1, np.random.default_rng(0))
    dynamics = local.LocalDynamics(local.Filters((32, 32), (1, 1)), p, 0.0, 0.96, 0.0)
    field = np.full((1, 32, 32), -2.0)
    field[0, 6:10, 6:10] = 3
    scale = dynamics.noise_scale(dynamics.rain(field), np.array([[12.0], [0.0]]))[0]
    assert scale[8, 20] > 0.7  # where the shower has moved to
    assert_allclose([scale[8, 6], scale[24, 24]], 0.2, rtol=0.02)


@given(seeds)
def test_cubic_interpolation_is_exact_for_quadratics_and_wraps_round(seed):
    rng = np.random.default_rng(seed)
    c, at = rng.normal(size=6), rng.uniform(1, 6, (2, 3, 4))

    def quadratic(y, x):
        return c[0] + c[1] * y + c[2] * x + c[3] * y * y + c[4] * x * y + c[5] * x * x

    maps = quadratic(*np.indices((8, 9)))[None]
    assert_allclose(cubic(maps, at[0] - 16, at[1] + 9)[0], quadratic(*at), atol=1e-9)


def test_the_envelope_given_the_sum_has_the_dense_mean_and_covariance():
    rng, shape, dynamics = np.random.default_rng(2), (3, 3, 3), Layers(1, -1)
    p, field, grid = random_layers(3, rng), rng.normal(size=shape), fourier_basis(3, 3)
    smoother = Smoother(dynamics, grid, 3).set(p.flat(), 0.0)
    draws = [
        grid.field(dynamics.envelope_given(smoother, p, grid.transform(field), rng)).ravel()
        for _ in range(1500)
    ]
    own = covariance(dynamics, shape, p._replace(cell_layer=p.cell_layer._replace(sd=0.0)))
    gain = own @ np.linalg.inv(covariance(dynamics, shape, p))
    assert_gaussian(np.array(draws), gain @ field.ravel(), own - gain @ own)
