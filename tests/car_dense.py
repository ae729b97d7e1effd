"""The CAR-plus-shift model in dense matrices, written from its definition."""

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates


def structure(rows, columns, dependence):
    """D − ρW."""
    cells = np.indices((rows, columns)).reshape(2, -1).T
    adjacent = abs(cells[:, None] - cells).sum(-1) == 1
    return np.diag(adjacent.sum(1)) - dependence * adjacent


def shift_matrix(shift):
    """S for one step's shift (2, row, column)."""
    shape = shift.shape[1:]
    places = np.indices(shape) - shift[::-1]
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
