"""Correcting a draw of the field for further readings, by kriging.

The weights solve (H C H' + L L' + V) w = residuals. C is the field's covariance given the radar, H
takes the field to the readings, L are the loadings of regression coefficients with unit variance,
and V is the readings' own noise. Conjugate gradients need only products with that matrix.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from rainfield.numerics.fourier.basis import ObservationOperator
from rainfield.numerics.fourier.smoother import Smoother

type Product = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-6
"""Of the residual, relative to the start: far below any Monte Carlo error."""
_MOST_ITERATIONS = 10_000
"""A solve that takes more has lost to rounding, and is an error."""


def kriging_weights(
    covariance: Product,
    approximate_inverse: Product,
    variances: np.ndarray,
    loadings: np.ndarray,
    residuals: np.ndarray,
) -> tuple[np.ndarray, int]:
    """w, and the iterations that it took.

    `covariance` multiplies a vector by H C H'. `approximate_inverse` multiplies a matrix (reading,
    column) by something like (H C H' + V)⁻¹.
    """
    # Woodbury's identity takes the loadings into the preconditioner.
    solved = approximate_inverse(loadings)
    correction = solved @ np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ solved)

    def precondition(values: np.ndarray) -> np.ndarray:
        return approximate_inverse(values[:, None])[:, 0] - correction @ (values @ solved)

    def multiply(w: np.ndarray) -> np.ndarray:
        return covariance(w) + loadings @ (w @ loadings) + variances * w

    iterations: list[None] = []
    shape = (residuals.size, residuals.size)
    if not np.isfinite(residuals).all():
        raise FloatingPointError("The residuals of the kriging are not finite.")
    w, unfinished = cg(
        LinearOperator(shape, multiply, dtype=float),
        residuals,
        M=LinearOperator(shape, precondition, dtype=float),
        rtol=_TOLERANCE,
        maxiter=_MOST_ITERATIONS,
        callback=lambda _: iterations.append(None),
    )
    if unfinished:
        raise FloatingPointError("The kriging did not converge.")
    return w, len(iterations)


class SiteReadings:
    """Readings of single cells at a few sites, by their places in the flattened field.

    Several may share a cell.
    """

    def __init__(self, smoother: Smoother, index: np.ndarray) -> None:
        time, cell = np.divmod(index, smoother.fourier.size)
        cells, site = np.unique(cell, return_inverse=True)
        self._smoother = smoother
        self._sites = ObservationOperator(smoother.fourier, cells)
        self._place = time * cells.size + site
        self._shape = (smoother.scans, cells.size)
        entries = (np.ones(index.size), (self._place, np.arange(index.size)))
        self._totals = sparse.csr_array(entries, (smoother.scans * cells.size, index.size))

    def approximate_inverse(self, gains: np.ndarray, variances: np.ndarray) -> Product:
        """(H C H' + V)⁻¹, if each scan depended on the last alone.

        The readings of one cell and scan are pooled into their mean, weighted by precision. How
        they differ from that mean is their own noise.
        """
        weights = (gains / variances)[:, None]
        precision = self._totals @ (weights * gains[:, None])
        seen = precision > 0
        noise = 1 / np.where(seen, precision, 1)
        by_scan = self._by_scan(seen.reshape(self._shape), noise.reshape(self._shape))

        def apply(values: np.ndarray) -> np.ndarray:
            totals = self._totals @ (weights * values)
            shared = noise * (by_scan(noise * totals) - totals)
            return values / variances[:, None] + weights * shared[self._place]

        return apply

    def _by_scan(self, seen: np.ndarray, noise: np.ndarray) -> Product:
        """The same inverse for the pooled readings (time, site), as a Markov chain's precision."""
        same, lagged = self._smoother.covariances(self._sites)
        same = same * (seen[:, :, None] & seen[:, None]) + noise[..., None] * np.eye(seen.shape[1])
        lagged = lagged[1:] * (seen[1:, :, None] & seen[:-1, None])
        regression = np.linalg.solve(same[:-1], lagged.mT).mT
        same[1:] -= regression @ lagged.mT
        precision = np.linalg.inv(same)

        def apply(values: np.ndarray) -> np.ndarray:
            tables = values.reshape(*seen.shape, values.shape[1])
            innovations = tables.copy()
            innovations[1:] -= regression @ tables[:-1]
            solved = precision @ innovations
            solved[:-1] -= regression.mT @ solved[1:]
            return solved.reshape(values.shape)

        return apply
