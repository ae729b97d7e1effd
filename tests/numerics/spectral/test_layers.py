import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral.imputation import impute
from rainfield.numerics.spectral.layers import Layers, LayersParameters
from tests.dense import conditioned
from tests.dense_layers import covariance, random_layers
from tests.monte_carlo import assert_gaussian

seeds = st.integers(0, 2**32 - 1)
signs = st.sampled_from([-1, 1])
odd = st.sampled_from([3, 5, 7])


@given(seeds, st.integers(1, 4), odd, odd, signs, signs)
def test_the_likelihood_is_the_dense_one(seed, scans, rows, columns, east, north):
    rng, dynamics = np.random.default_rng(seed), Layers(east, north)
    p, y = random_layers(scans, rng), rng.normal(size=(scans, rows, columns))
    smoother = Smoother(dynamics, fourier_basis(rows, columns), scans).set(p.flat(), 0.3)
    dense = covariance(dynamics, y.shape, p) + 0.3 * np.eye(y.size)
    expected = stats.multivariate_normal(cov=dense).logpdf(y.ravel())
    coefficients = smoother.fourier.transform(y)
    assert smoother.gradient(coefficients).log_likelihood == pytest.approx(expected, rel=1e-9)
    constant = y.size * np.log(2 * np.pi) / 2
    assert smoother.by_wave(coefficients)[0].sum() - constant == pytest.approx(expected, rel=1e-9)


@given(seeds, st.integers(1, 4), st.integers(2, 6), st.integers(2, 6), signs)
def test_gradients_match_finite_differences(seed, scans, rows, columns, north):
    rng, grid = np.random.default_rng(seed), fourier_basis(rows, columns)
    flat, y = random_layers(scans, rng).flat(), rng.normal(size=(scans, rows, columns))
    smoother, y = Smoother(Layers(1, north), grid, scans), grid.transform(y)
    gradients = smoother.set(flat, 0.2).gradient(y).parameters
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=np.shape(flat[i]))
        up, down = (
            smoother.set([*flat[:i], flat[i] + s, *flat[i + 1 :]], 0.2).gradient(y).log_likelihood
            for s in (step, -step)
        )
        assert np.vdot(gradient, step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize("north", [-1, 1])
def test_a_layer_moves_whole_cells_east_and_north_without_blurring(north):
    rng, grid, p = (
        np.random.default_rng(0),
        fourier_basis(7, 9),
        random_layers(1, np.random.default_rng(0)),
    )
    still = {"sd": 0.0, "decay": 1e-12, "diffusion": 0.0}
    cells = p.cell_layer._replace(velocity=np.array([[2.0], [1.0]]), **still)
    p = LayersParameters(cells, p.envelope._replace(velocity=np.array([-1.0, 3.0]), **still), 2, 0)
    first, second = rng.normal(size=(2, 1, 7, 9))
    moved = Layers(1, north).advance(grid, p, *map(grid.transform, (first + second, second)), rng)
    expected = np.roll(first, (north, 2), (1, 2)) + np.roll(second, (3 * north, -1), (1, 2))
    assert_allclose(grid.field(moved), expected, atol=1e-9)


def test_completion_and_forecast_without_dry_cells_follow_the_dense_law():
    rng, dynamics, grid = np.random.default_rng(1), Layers(1, -1), fourier_basis(3, 5)
    p, readings = random_layers(3, rng), rng.normal(size=(2, 3, 5))
    readings[:, :, 3:] = readings[1, 0] = np.nan
    past, future = (
        p._replace(cell_layer=p.cell_layer._replace(velocity=part))
        for part in np.split(p.cell_layer.velocity, [2], axis=1)
    )
    smoother, draws = Smoother(dynamics, grid, 2).set(past.flat(), 0.2), []
    seen = np.flatnonzero(np.isfinite(readings))
    unseen = np.setdiff1d(np.arange(45), seen)
    for _ in range(1000):
        y, field, second = impute(smoother, readings, -np.inf, rng)
        envelope = dynamics.unframed(grid, past, second)
        ahead = grid.field(dynamics.advance(grid, future, field, envelope, rng))
        draws.append(np.concatenate([y, ahead]).ravel()[unseen])
    prior = covariance(dynamics, (3, 3, 5), p) + np.diag(0.2 * (np.arange(45) < 30))
    mean, left = conditioned(np.zeros(45), prior, np.eye(45)[seen], 0 * seen, readings.flat[seen])
    assert_gaussian(np.array(draws), mean[unseen], left[np.ix_(unseen, unseen)])


@given(seeds)
def test_completed_readings_agree_with_the_wet_and_the_dry_ones(seed):
    rng = np.random.default_rng(seed)
    readings = np.maximum(rng.normal(size=(2, 6, 8)), -0.2)
    readings[:, 4:] = np.nan
    smoother = Smoother(Layers(), fourier_basis(6, 8), 2).set(random_layers(2, rng).flat(), 0.05)
    y = impute(smoother, readings, -0.2, rng)[0]
    assert np.isfinite(y).all()
    assert_allclose(np.maximum(y, -0.2)[:, :4], readings[:, :4], atol=1e-5)
