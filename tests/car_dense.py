"""The CAR-plus-shift model in dense matrices, written from its definition."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates

from rainfield.numerics.car_shift.shifts import Smooth


def structure(rows, columns, dependence):
    """D − ρW."""
    cells = np.indices((rows, columns)).reshape(2, -1).T
    adjacent = abs(cells[:, None] - cells).sum(-1) == 1
    return np.diag(adjacent.sum(1)) - dependence * adjacent


def spline_shares(places, size):
    """The share of each cell on an axis, (place, cell). Cells beyond it count as its ends."""
    cells = np.arange(min(int(places.min()), 0) - 3, max(int(places.max()), size) + 4)
    spline = BSpline.basis_element(np.arange(-2.0, 3), extrapolate=False)
    return np.nan_to_num(spline(places[:, None] - cells)) @ np.eye(size)[cells.clip(0, size - 1)]


def shift_matrix(shift):
    """S for one step's shift (2, row, column), which may be `Smooth`."""
    shape = shift.shape[1:]
    places = np.indices(shape) - np.asarray(shift[::-1])
    if isinstance(shift, Smooth):
        down, across = map(spline_shares, places.reshape(2, -1), shape)
        return np.einsum("pr,pc->prc", down, across).reshape(len(down), -1)
    units = np.eye(shift[0].size).reshape(-1, *shape)
    return np.array([map_coordinates(u, places, order=1, mode="nearest").ravel() for u in units]).T


def moments(forcing, persistence, shift, precision, dependence):
    """The mean and covariance of all scans together."""
    scans, rows, columns = forcing.shape
    size = rows * columns
    difference = np.eye(forcing.size)
    for t in range(1, scans):
        step = shift_matrix(shift[min(t - 1, len(shift) - 1)])
        difference[t * size : (t + 1) * size, (t - 1) * size : t * size] = -persistence * step
    stages = np.arange(scans).clip(max=1)
    noise = block_diag(*(precision[k] * structure(rows, columns, dependence[k]) for k in stages))
    mean = np.linalg.solve(difference, forcing.ravel())
    return mean, np.linalg.inv(difference.T @ noise @ difference)
