"""A normal approximation at the mode of a posterior that has no gradient, by finite differences.

Finite differences need the parameters' scales. Each reading's score has the mean zero given the
earlier readings, so the scores' outer products add up to the Fisher information (Berndt, Hall, Hall
and Hausman, 1974). That takes one run of the filter for each parameter. It is wrong if the model
is, so it only sets the coordinates in which the mode is sought and the curvature measured.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

_ROUNDS = 10
_ITERATIONS = 12
"""Of the search in one set of coordinates."""
_CLOSE = 1.0
"""The rise in log-density that is no longer worth another round."""
_FIRST_NUDGE = 1e-3
_NUDGE = 0.02
"""For slopes, in sds: first of the prior, and then of the posterior."""
_CLIFF = 1e12
"""How far below the search's start an impossible point is said to lie."""
_MOST_MEASURED = 25
"""The curvature takes the square of the number of parameters in runs of the filter."""
_LARGEST_CORRECTION = 10.0
"""The factor by which one measurement may change an sd."""

type Terms = Callable[[np.ndarray], np.ndarray | None]
"""The log predictive density of each reading at some parameters; None if they are impossible."""
type Density = Callable[[np.ndarray], float]


def laplace(start: np.ndarray, terms: Terms, prior: Density) -> tuple[np.ndarray, np.ndarray]:
    """The mode that is reached from `start`, and a Cholesky factor of the covariance there."""

    def posterior(x: np.ndarray) -> float:
        found = terms(x) if math.isfinite(prior(x)) else None
        return -math.inf if found is None else float(found.sum()) + prior(x)

    x = start
    nudges = _FIRST_NUDGE / np.sqrt(_prior_curvature(prior, x).clip(1))
    factor = np.diag(nudges)
    top = posterior(x)
    if not math.isfinite(top):
        return x, factor
    for _ in range(_ROUNDS):
        factor = _by_scores(x, terms, prior, nudges)
        nudges = _NUDGE * np.linalg.norm(factor, axis=1).clip(max=1)
        x, gain = _climbed(posterior, x, top, factor)
        top += gain
        if gain < _CLOSE and x.size <= _MOST_MEASURED:
            # A search also stalls where its coordinates are poor, so it gets a try in better ones.
            factor = _measured(posterior, x, top, factor)
            x, gain = _climbed(posterior, x, top, factor)
            top += gain
        if gain < _CLOSE:
            break
    return x, factor


def _by_scores(x: np.ndarray, terms: Terms, prior: Density, nudges: np.ndarray) -> np.ndarray:
    """A factor of the inverse of the information."""
    now = terms(x)
    assert now is not None
    nudged = (terms(x + change) for change in np.diag(nudges))
    scores = np.array([0 * now if found is None else found - now for found in nudged])
    # In units of the nudges, which keeps the matrix well conditioned.
    information = scores @ scores.T + np.diag(_prior_curvature(prior, x) * nudges**2)
    values, vectors = np.linalg.eigh(information)
    return _triangular(nudges[:, None] * vectors / np.sqrt(values.clip(1e-12 * values[-1])))


def _climbed(
    posterior: Density, x: np.ndarray, top: float, factor: np.ndarray
) -> tuple[np.ndarray, float]:
    """A higher point, and by how much it is higher."""

    def cost(white: np.ndarray) -> float:
        """A fall counts by its logarithm, or one wild step would mislead the line search."""
        fall = top - posterior(x + factor @ white)
        return fall if fall <= 0 else math.log1p(min(fall, _CLIFF))

    options = {"maxiter": _ITERATIONS, "eps": _NUDGE, "gtol": 0.3, "ftol": 0.02, "maxls": 8}
    found = minimize(cost, np.zeros(x.size), method="L-BFGS-B", options=options)
    gain = -cost(found.x)
    return (x + factor @ found.x, gain) if gain > 0 else (x, 0.0)


def _measured(posterior: Density, x: np.ndarray, top: float, factor: np.ndarray) -> np.ndarray:
    """A better factor, from second differences over one sd, which is the span that matters."""

    def bend(direction: np.ndarray) -> float:
        return 2 * top - posterior(x + direction) - posterior(x - direction)

    def limited(bends: np.ndarray) -> np.ndarray:
        return bends.clip(_LARGEST_CORRECTION**-2, _LARGEST_CORRECTION**2)

    factor = factor / np.sqrt(limited(np.array([bend(axis) for axis in factor.T])))
    curvature = np.diag(limited(np.array([bend(axis) for axis in factor.T])))
    for i, j in itertools.combinations(range(x.size), 2):
        # Along the diagonal, the bend is the mean of the two axes' plus their mixed derivative.
        mixed = bend((factor[:, i] + factor[:, j]) / math.sqrt(2))
        mixed -= (curvature[i, i] + curvature[j, j]) / 2
        curvature[i, j] = curvature[j, i] = mixed if math.isfinite(mixed) else 0
    values, vectors = np.linalg.eigh(curvature)
    # Where the density is far from a parabola, some values are negative. Their size still serves.
    return _triangular(factor @ vectors / np.sqrt(np.abs(values).clip(1 / _LARGEST_CORRECTION)))


def _triangular(factor: np.ndarray) -> np.ndarray:
    """A lower triangular matrix L with L L' = factor factor'."""
    return np.linalg.qr(factor.T, mode="r").T


def _prior_curvature(prior: Density, x: np.ndarray) -> np.ndarray:
    """Along each parameter. A flat prior counts as a wide one."""
    sizes = np.maximum(np.abs(x), 1)
    nudges = 1e-4 * sizes
    bends = np.array([2 * prior(x) - prior(x + h) - prior(x - h) for h in np.diag(nudges)])
    return np.maximum(np.nan_to_num(bends, posinf=0, neginf=0) / nudges**2, 1e-4 / sizes**2)
