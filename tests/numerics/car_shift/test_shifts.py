import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.optical_flow import register
from rainfield.numerics.car_shift.splines import spline_basis, tensor_basis
from tests.car_dense import moments, shift_matrix, structure

sizes, seeds = st.integers(2, 5), st.integers(0, 1000)
forms = st.sampled_from([np.ndarray, shifts.Smooth])


@given(sizes, sizes, st.floats(0, 0.9999), seeds)
def test_lattice_algebra_matches_the_dense_matrix(rows, columns, dependence, seed):
    field = np.random.default_rng(seed).normal(size=(1, rows, columns))
    matrix, flat = structure(rows, columns, dependence), field.ravel()
    volume = lattice.log_determinant(rows, columns, dependence)
    assert volume == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
    assert lattice.energy(field, dependence) == pytest.approx(flat @ matrix @ flat)
    np.testing.assert_allclose(lattice.times(field, dependence).ravel(), matrix @ flat, atol=1e-12)


@given(sizes, sizes, st.sampled_from([1, 2]), forms, st.booleans(), seeds)
def test_the_sparse_shift_matches_the_dense_one(rows, columns, steps, form, whole, seed):
    shift = np.random.default_rng(seed).normal(0, 2, (steps, 2, rows, columns))
    shift = (shift.round() if whole else shift).view(form)
    cells, shares = shifts.sources(shift, 1)
    found = np.einsum("cs,csj->cj", shares, np.eye(rows * columns)[cells])
    np.testing.assert_allclose(found, shift_matrix(shift[-1]), atol=1e-12)


@given(sizes, sizes, st.sampled_from([1, 2]), forms, seeds)
def test_space_time_covariance_matches_the_dense_matrix(rows, columns, steps, form, seed):
    rng = np.random.default_rng(seed)
    field, shift = rng.normal(size=(3, rows, columns)), rng.normal(0, 2, (steps, 2, rows, columns))
    shift = shift.view(form)
    arguments = 0.7, shift, np.array([2.0, 5.0]), np.array([0.9, 0.5])
    mean, covariance = moments(field, *arguments)
    product = shifts.covariance_times(field, *arguments)
    np.testing.assert_allclose(product.ravel(), covariance @ field.ravel(), atol=1e-10)
    np.testing.assert_allclose(shifts.inputs_of(mean.reshape(field.shape), 0.7, shift), field)


def test_registration_finds_a_large_shift_with_a_turn():
    before = gaussian_filter(np.random.default_rng(0).normal(size=(1, 60, 70)), 1, axes=(1, 2))
    row, column = np.indices((60, 70))
    shift = np.stack([9 - (row - 30) / 15, -5 + (column - 35) / 15])
    basis = tensor_basis(*(spline_basis(np.arange(n), 3) for n in (60, 70)))
    weights = register(before, shifts.carry(before, shift[None]), basis, 3.0)
    assert abs(np.tensordot(weights, basis, 1) - shift)[:, 10:-10, 12:-10].max() < 0.25
