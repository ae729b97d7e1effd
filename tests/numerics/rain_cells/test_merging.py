import numpy as np
import pytest

from rainfield.numerics.rain_cells.merging import combined, likeness, log_jacobian
from rainfield.numerics.rain_cells.shapes import rate_at

CELLS = np.array([[0.5, -1, 0.7, 0.4, 0.5, -0.3], [2, 0.5, 0.2, 0.1, -0.4, 0.6]])
X, Y = np.mgrid[-14:14:0.25, -14:14:0.25].reshape(2, -1)
both = pytest.mark.parametrize("size", [4, 6])


@both
def test_a_merged_cell_has_the_moments_of_its_parts(size):
    parts = CELLS[:, :size].copy()
    whole = combined(*parts, 1.0)
    powers = np.array([X**0, X, Y, X**2 + Y**2, X * Y, X**2][:size])
    np.testing.assert_allclose(powers @ rate_at(whole[None], X, Y), powers @ rate_at(parts, X, Y))
    np.testing.assert_allclose(combined(whole, parts[1], -1.0), parts[0])
    assert np.isnan(combined(parts[1], parts[0], -1.0)[2])


@both
def test_the_jacobian_is_that_of_finite_differences(size):
    rest, cell = CELLS[:, :size].copy()
    nudged = [[combined(rest + s * d, cell, 1.0) for d in 1e-6 * np.eye(size)] for s in (1, -1)]
    expected = np.linalg.slogdet(np.subtract(*nudged) / 2e-6)[1]
    assert log_jacobian(rest) - log_jacobian(combined(rest, cell, 1.0)) == pytest.approx(expected)


def test_likeness_is_the_squared_cosine():
    first, second = (rate_at(cell[None], X, Y) for cell in CELLS)
    expected = (first @ second) ** 2 / (first @ first) / (second @ second)
    assert likeness(*CELLS) == pytest.approx(expected)
