import numpy as np
import pytest

from rainfield.numerics.rain_cells.wind import WindBasis, given_moves

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(-20, 20, (30, 2))


def basis_with(share):
    return WindBasis.over(np.zeros(2), np.array([40.0, 30.0]), 15.0, share)


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_the_eddies_have_the_covariance_of_a_curl_plus_a_gradient(share):
    basis = basis_with(share).basis(PLACES)[..., 2:]
    lag = (PLACES - PLACES[0]) / 15
    square = (lag**2).sum(1)[:, None, None]
    outer = lag[:, :, None] * lag[:, None]
    gradient, curl = np.eye(2) - outer, np.eye(2) * (1 - square) + outer
    expected = (share * gradient + (1 - share) * curl) * np.exp(-square / 2)
    near = square.ravel() < 4
    np.testing.assert_allclose((basis @ basis[0].T)[near], expected[near], atol=0.08)


def test_a_rotational_wind_has_no_divergence_and_its_shear_is_its_derivative():
    wind_basis = basis_with(0)
    weights = RNG.normal(size=wind_basis.size)
    shear = wind_basis.shear(PLACES, weights)
    for axis, step in enumerate(1e-5 * np.eye(2)):
        change = wind_basis.velocity(PLACES + step, weights) - wind_basis.velocity(
            PLACES - step, weights
        )
        np.testing.assert_allclose(shear[..., axis], change / 2e-5, atol=1e-8)
    np.testing.assert_allclose(np.trace(shear, axis1=1, axis2=2), 0, atol=1e-12)


def test_the_average_is_that_of_the_pixels():
    wind_basis, x, y = basis_with(0.1), np.arange(-3.0, 9), np.arange(7.0)
    pixels = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    np.testing.assert_allclose(
        wind_basis.average(x, y), wind_basis.basis(pixels).mean(0).T, atol=1e-12
    )


def test_the_update_by_moves_is_dense_conditioning():
    mean, root, design = RNG.normal(size=5), RNG.normal(size=(5, 9)), RNG.normal(size=(3, 5))
    prior, moves = root @ root.T, RNG.normal(size=3)
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + 0.25 * np.eye(3))
    centre, covariance = given_moves(mean, np.linalg.inv(prior), design, moves, 0.5)
    np.testing.assert_allclose(centre, mean + gain @ (moves - design @ mean))
    np.testing.assert_allclose(covariance, prior - gain @ design @ prior)
