import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import FourierBasis, ObservationOperator
from rainfield.numerics.fourier.smoother import Smoother
from tests import dense
from tests.monte_carlo import assert_gaussian

sizes = st.integers(2, 6)
signs = st.sampled_from([-1, 1])
seeds = st.integers(0, 2**32)
stencils = st.builds(Stencil, st.integers(1, 3), signs, signs)


def setup(stencil, shape, scans, seed, nugget):
    rng = np.random.default_rng(seed)
    p = dense.random_parameters(stencil, scans, rng)
    smoother = Smoother(stencil, FourierBasis(*shape), scans).set(p, nugget)
    return rng, p, smoother, dense.field_covariance(stencil, shape, scans, p)


@given(sizes, sizes, seeds)
def test_the_transform_is_orthogonal(rows, columns, seed):
    fourier = FourierBasis(rows, columns)
    a, b = np.random.default_rng(seed).normal(size=(2, 3, rows, columns))
    assert fourier.parts.sum() == rows * columns
    assert_allclose(np.vdot(fourier.transform(a), fourier.transform(b)), np.vdot(a, b))
    assert_allclose(fourier.field(fourier.transform(a)), a, atol=1e-12)


@pytest.mark.parametrize("count", [3, 120])
def test_sites_read_and_spread_like_indexing(count):
    rng = np.random.default_rng(0)
    fourier, cells = FourierBasis(11, 14), rng.choice(11 * 14, count, replace=False)
    sites, field = ObservationOperator(fourier, cells), rng.normal(size=(2, 11, 14))
    values = sites.read(fourier.transform(field))
    assert_allclose(values, field.reshape(2, -1)[:, cells])
    only = np.where(np.isin(np.arange(11 * 14), cells).reshape(11, 14), field, 0)
    spread = sites.spread(values, simd.zeros(fourier.blocks, 2, 2))
    assert_allclose(fourier.field(spread), only, atol=1e-12)


@given(stencils, sizes, sizes, st.integers(1, 3), seeds, st.sampled_from([0.0, 0.5]))
def test_the_likelihood_is_the_dense_gaussian(stencil, rows, columns, scans, seed, nugget):
    rng, _, smoother, covariance = setup(stencil, (rows, columns), scans, seed, nugget)
    y = rng.normal(size=(scans, rows, columns))
    expected = stats.multivariate_normal(cov=covariance + nugget * np.eye(y.size)).logpdf(y.ravel())
    assert_allclose(smoother.gradient(smoother.fourier.transform(y)).log_likelihood, expected)


def test_the_likelihood_of_a_long_series():
    rng, _, smoother, covariance = setup(Stencil(2), (2, 3), 19, 0, 0.5)
    y = rng.normal(size=(19, 2, 3))
    expected = stats.multivariate_normal(cov=covariance + 0.5 * np.eye(y.size)).logpdf(y.ravel())
    assert_allclose(smoother.gradient(smoother.fourier.transform(y)).log_likelihood, expected)


@given(stencils, sizes, sizes, st.integers(1, 3), seeds)
def test_a_draw_has_exactly_the_dense_mean_and_covariance(stencil, rows, columns, scans, seed):
    """A draw is linear in its noise, so unit noises give its covariance without sampling."""
    rng, _, smoother, prior = setup(stencil, (rows, columns), scans, seed, 0.4)
    fourier, y = smoother.fourier, rng.normal(size=(scans, rows, columns))
    eye = np.eye(y.size)
    mean, covariance = dense.conditioned(0 * y.ravel(), prior, eye, [0.4] * y.size, y.ravel())

    def drawn(noise):
        return fourier.field(smoother.draw(fourier.transform(y), noise)).ravel()

    silent = simd.zeros(fourier.blocks, scans, 6)
    assert_allclose(drawn(silent), mean, atol=1e-10)
    factor = []
    for place in np.flatnonzero(fourier.white(scans, 3, rng)):
        unit = silent.copy()
        unit.flat[place] = 1
        factor.append(drawn(unit) - mean)
    assert_allclose(np.transpose(factor) @ factor, covariance, atol=1e-10)

    sites = ObservationOperator(fourier, np.array([0, 3]))
    at_sites = covariance.reshape(scans, -1, scans, rows * columns)[:, sites.cells][
        ..., sites.cells
    ]
    for lag, found in enumerate(smoother.covariances(sites)):
        for scan in range(lag, scans):
            assert_allclose(found[scan], at_sites[scan, :, scan - lag], atol=1e-10)

    w = rng.normal(size=y.shape)
    smoother.pull(silent, fourier.transform(w))
    assert_allclose(drawn(silent), mean + covariance @ w.ravel(), atol=1e-10)
    assert_allclose(np.sum(silent**2), w.ravel() @ covariance @ w.ravel())


@given(stencils, sizes, sizes, st.integers(1, 4), seeds)
def test_gradients_match_finite_differences(stencil, rows, columns, scans, seed):
    rng, p, smoother, _ = setup(stencil, (rows, columns), scans, seed, 0.4)
    y, w, noise = (smoother.fourier.white(scans, fields, rng) for fields in (1, 1, 3))

    def value(*arguments):
        *parameters, nugget, y = arguments
        smoother.set(parameters, nugget)
        return smoother.gradient(y).log_likelihood + np.vdot(w, smoother.draw(y, noise))

    found = smoother.gradient(y, noise, w)
    at = [*p, 0.4, y]
    for i, gradient in enumerate([*found.parameters, found.nugget, found.y.copy()]):
        step = 1e-6 * rng.normal(size=np.shape(at[i])) * at[i]
        up, down = ([*at[:i], at[i] + sign * step, *at[i + 1 :]] for sign in (1, -1))
        assert_allclose(np.vdot(gradient, step), (value(*up) - value(*down)) / 2, 1e-5, 1e-11)


def test_simulation_and_the_last_source_have_the_dense_law():
    stencil, shape = Stencil(2, 1, -1), (3, 4)
    rng, p, smoother, _ = setup(stencil, shape, 2, 1, 0.0)
    draws = []
    for _ in range(4000):
        field = smoother.simulate(rng)
        source = smoother.last_second_state(field, rng)
        draws.append(np.concatenate([smoother.fourier.field(a).ravel() for a in (field, source)]))
    index = np.arange(4 * 2 * 12).reshape(4, 2, 12)
    wanted = np.concatenate([index[1, 0], index[3, 0], index[3, 1]])
    covariance = dense.state_covariance(stencil, shape, 2, p).reshape(index.size, -1)
    assert_gaussian(np.array(draws), 0, covariance[np.ix_(wanted, wanted)])


def test_stepping_on_the_grid_has_the_dense_law():
    stencil, shape = Stencil(2, -1, 1), (3, 4)
    rng, p, _, _ = setup(stencil, shape, 2, 2, 0.0)
    field, source = (rng.normal(0, sd, (5000, *shape)) for sd in p[-2:])
    states = Evolution(stencil, shape, 0, p).advance(field, source, p.velocity[:, :3], rng)
    covariance = dense.state_covariance(stencil, shape, 2, p)[3, :, :, 3].reshape(24, 24)
    assert_gaussian(np.stack(states, 1).reshape(5000, 24), 0, covariance)
