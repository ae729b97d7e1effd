"""A metric for Hamiltonian moves, from finite differences of a gradient.

Most coordinates belong to one scan and interact only with those of nearby scans, so one
difference measures many columns of the Hessian at once (Curtis, Powell and Reid, 1974), and the
cost in gradients does not grow with the number of scans.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

EVERY_SCAN = -1
_REACH = 2
_LARGEST_BLOCK = 1200
_STEP = 1e-6


def blocks_of(scans: np.ndarray) -> list[np.ndarray]:
    """The coordinates in runs of neighbouring scans, each small enough for dense algebra."""
    return np.array_split(
        np.argsort(scans, kind="stable"), max(1, -(-scans.size // _LARGEST_BLOCK))
    )


def curvature(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, scans: np.ndarray
) -> list[np.ndarray]:
    """Minus the Hessian, for each of `blocks_of(scans)`. `scans` gives each coordinate's scan."""
    shared = scans == EVERY_SCAN
    order = np.argsort(scans, kind="stable")
    rank = np.empty_like(scans)
    rank[order] = np.arange(scans.size) - np.searchsorted(scans[order], scans[order])
    period = 2 * _REACH + 1
    _, colour = np.unique(
        rank * (period + 1) + np.where(shared, period, scans % period), False, True
    )
    here = gradient(at)
    changes = [
        (here - gradient(at + _STEP * (colour == c))) / _STEP for c in range(colour.max() + 1)
    ]
    by_colour = np.nan_to_num(np.array(changes), nan=0, posinf=0, neginf=0)

    matrices = []
    for block in blocks_of(scans):
        matrix = by_colour[np.ix_(colour[block], block)]
        ours = shared[block]
        near = np.abs(scans[block, None] - scans[block]) <= _REACH
        matrix = np.where(ours[:, None], matrix, np.where(ours, matrix.T, matrix * near))
        matrices.append((matrix + matrix.T) / 2)
    return matrices


def second_derivatives(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, here: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Minus the second derivative along some axes. `here` is the gradient at `at`."""
    changes = [here[i] - gradient(at + _STEP * (np.arange(at.size) == i))[i] for i in axes]
    return np.nan_to_num(np.array(changes) / _STEP, nan=0, posinf=0, neginf=0)


def covariance_factor(matrix: np.ndarray, least: np.ndarray) -> np.ndarray:
    """S with S S' = matrix^-1, once `matrix` is made no flatter than the positive `least`."""
    values, vectors = linalg.eigh(matrix, least)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1))


def positive(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix if it is positive definite, else its diagonal, raised to at least one."""
    try:
        linalg.cholesky(matrix)
    except linalg.LinAlgError:
        return np.diag(np.maximum(np.abs(np.diag(matrix)), 1))
    return matrix
