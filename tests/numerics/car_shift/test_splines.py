import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, RBFInterpolator

from rainfield.numerics.car_shift.splines import spline_basis, thin_plate


@given(st.integers(2, 7))
def test_the_basis_spans_the_natural_cubic_splines_and_adds_up_to_one(count):
    axis = np.linspace(900, -300, 40)
    basis, knots = spline_basis(axis, count), np.linspace(-300, 900, count)
    curve = CubicSpline(knots, np.cos(np.arange(count)), bc_type="natural")(axis)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-10)
    np.testing.assert_allclose(basis.sum(1), 1)


def test_thin_plate_minimises_the_cross_validation_score_of_the_hat_matrix():
    rng = np.random.default_rng(0)
    stations = rng.random((60, 2))
    stations /= np.ptp(stations, axis=0).max()
    truth = np.sin(4 * stations[:, 0]) * np.cos(3 * stations[:, 1])
    values = truth + rng.normal(0, 0.15, 60)
    hats = [
        RBFInterpolator(stations, np.eye(60), smoothing=s)(stations) for s in np.logspace(-4, 1, 31)
    ]
    best = min(hats, key=lambda h: ((values - h @ values) ** 2).sum() / (60 - h.trace()) ** 2)
    smooth = thin_plate(5e6 + 1e5 * stations, values, 5e6 + 1e5 * stations)
    np.testing.assert_allclose(smooth, best @ values, atol=1e-6)
    assert (smooth - truth).std() < (values - truth).std()


def test_stations_on_a_line_give_their_mean():
    stations = np.outer(np.arange(6.0), [1, 2])
    np.testing.assert_allclose(thin_plate(stations, np.arange(6.0), np.ones((2, 2))), 2.5)
