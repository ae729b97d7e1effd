"""Smooth surfaces: cubic B-splines on a grid, and thin-plate splines through stations."""

import numpy as np
from scipy.interpolate import BSpline, RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

_SMOOTHINGS = np.logspace(-7, 3, 61)


def spline_basis(axis: np.ndarray, count: int) -> np.ndarray:
    """`count` natural cubic B-splines at the places `axis`, as (place, function).

    The knots run evenly from the lowest place to the highest. The functions add up to one, and
    two or more of them span every straight line.
    """
    if count == 1:
        return np.ones((axis.size, 1))
    position = (axis - axis.min()) / np.ptp(axis) * (count - 1)
    full = BSpline.design_matrix(position, np.arange(-3.0, count + 3), 3).toarray()
    basis = full[:, 1:-1].copy()
    # No curvature at either end ties the two outermost splines to their neighbours.
    basis[:, [0, 1]] += np.outer(full[:, 0], [2, -1])
    basis[:, [-1, -2]] += np.outer(full[:, -1], [2, -1])
    return basis


def tensor_basis(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """All products of two `spline_basis`, as (function, row, column)."""
    return np.einsum("ra,cb->abrc", down, across).reshape(-1, len(down), len(across))


def thin_plate(stations: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A thin-plate smoothing spline of the stations' values, at other places (both (count, 2)).

    Generalised cross-validation (Craven and Wahba, 1979) chooses the smoothing. Fewer than five
    stations, or stations on one line, cannot support it and give their mean.
    """
    centre = stations.mean(0)
    extent = np.ptp(stations, axis=0).max() or 1.0
    stations = (stations - centre) / extent
    places = (places - centre) / extent
    plane = np.column_stack([np.ones(len(stations)), stations])
    if len(stations) < 5 or np.linalg.matrix_rank(plane, tol=1e-6) < 3:
        return np.full(len(places), values.mean())
    distance = cdist(stations, stations)
    bends = null_space(plane.T)
    stiffness, modes = np.linalg.eigh(bends.T @ xlogy(distance**2, distance) @ bends)
    # The share of each mode that each smoothing leaves in the residual.
    left = _SMOOTHINGS[:, None] / (_SMOOTHINGS[:, None] + stiffness.clip(0))
    scores = ((left * (values @ bends @ modes)) ** 2).sum(1) / left.sum(1) ** 2
    return RBFInterpolator(stations, values, smoothing=_SMOOTHINGS[scores.argmin()])(places)
