"""Readings of averages, completed to independent readings of single cells.

Gaussian readings y = A θ + noise, with precisions P, give θ the information matrix H = A'PA. Take
a diagonal D that is larger than H. Further readings with the information D - H, drawn given the
present θ, change no posterior, and with them the information is D. Together, all amount to

    one reading a cell, θ + D⁻¹ [A'P (y - A θ) + (D - H)^½ z],    with the precisions D,

for standard normal z. This is orthogonal data augmentation (Ghosh and Clyde, 2011). It needs only
products with H. The further readings tie each draw of θ to the last, the more so the larger D is.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev

type Product = Callable[[np.ndarray], np.ndarray]

_PROBES = 4
"""Random fields by which the sizes of the rows of H are estimated."""
_POWER_STEPS = 20
_AIM = 0.6
"""The estimated largest eigenvalue of D⁻¹H. From a random start in a million dimensions, so many
steps of the power method leave the true one under `_BOUND`."""
_BOUND = 0.9
_ROOT = Chebyshev.interpolate(lambda x: np.sqrt(1 - x), 20, domain=[0, _BOUND])
"""√(1 - x), to about 10⁻⁸."""


def complete_to_diagonal(
    information: Product, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """D, which is zero in cells that nothing reads, and a draw of (D - H)^½ z."""
    # For averages, the sums of the rows are the best D. Differences need the rows' lengths.
    sums = np.abs(information(np.ones(size)))
    squares = [information(rng.uniform(-1, 1, size)) ** 2 for _ in range(_PROBES)]
    diagonal = np.maximum(sums, np.sqrt(np.mean(squares, axis=0)))
    if not diagonal.any():
        return diagonal, np.zeros(size)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5

    def scaled(vector: np.ndarray) -> np.ndarray:
        return scale * information(scale * vector)

    factor = _largest_eigenvalue(scaled, rng.standard_normal(size)) / _AIM
    diagonal *= factor
    noise = _root_times(lambda vector: scaled(vector) / factor, rng.standard_normal(size))
    return diagonal, np.sqrt(diagonal) * noise


def _largest_eigenvalue(product: Product, vector: np.ndarray) -> float:
    for _ in range(_POWER_STEPS):
        vector = product(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def _root_times(product: Product, vector: np.ndarray) -> np.ndarray:
    """(I - M)^½ times a vector, by the recurrence of Chebyshev's polynomials in M."""

    def mapped(term: np.ndarray) -> np.ndarray:
        return 2 / _BOUND * product(term) - term

    previous = vector
    term = mapped(vector)
    total = _ROOT.coef[0] * previous + _ROOT.coef[1] * term
    for coefficient in _ROOT.coef[2:]:
        previous, term = term, 2 * mapped(term) - previous
        total += coefficient * term
    return total
