"""Correcting a draw of the field for a few readings at single cells."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import FourierBasis, ObservationOperator
from rainfield.numerics.fourier.smoother import Smoother

_TOLERANCE = 1e-6
"""Of the residual, relative to the start: far below any Monte Carlo error."""
_MOST_ITERATIONS = 1000
"""A solve that takes more has lost to rounding, and is an error."""


class SiteReadings:
    """Where and when some readings were taken. Several may share a cell."""

    def __init__(self, fourier: FourierBasis, scans: int, index: np.ndarray) -> None:
        time, cell = np.divmod(index, fourier.size)
        cells, site = np.unique(cell, return_inverse=True)
        self.sites = ObservationOperator(fourier, cells)
        self._place = time * cells.size + site
        self._shape = (scans, cells.size)
        self.counts = self.totals(np.ones(index.size))
        self._buffer = simd.zeros(fourier.blocks, scans, 2)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of the readings' `values` for each (time, site)."""
        return np.bincount(self._place, values, np.prod(self._shape)).reshape(self._shape)

    def each(self, table: np.ndarray) -> np.ndarray:
        """The entry of a table (time, site) for each reading."""
        return table.ravel()[self._place]

    def spread(self, table: np.ndarray) -> np.ndarray:
        """The coefficients of a field that has `table` at the sites, until the next call."""
        return self.sites.spread(table, self._buffer)

    def weights(
        self, smoother: Smoother, variance: float, residuals: np.ndarray, loadings: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Solve (C + L L' + V) w = residuals by conjugate gradients; also count the iterations.

        C is the field's covariance between the sites given the radar, L are the `loadings`
        (time, column) of regression coefficients with unit variance, and V is the readings' noise.
        The residuals are averaged within each (time, site), and w is a table of those.
        """
        seen = self.counts > 0
        noise = variance / np.maximum(self.counts, 1)

        def multiply(w: np.ndarray) -> np.ndarray:
            w = w.reshape(self._shape)
            field = smoother.covariance_times(self.sites, w)
            coefficients = loadings @ (w.sum(1) @ loadings)
            return (seen * (field + coefficients[:, None] + noise * w)).ravel()

        iterations: list[None] = []
        size = (seen.size, seen.size)
        w, unfinished = cg(
            LinearOperator(size, multiply, dtype=float),
            (self.totals(residuals) / np.maximum(self.counts, 1)).ravel(),
            M=self._preconditioner(smoother, noise, loadings),
            rtol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
            callback=lambda _: iterations.append(None),
        )
        if unfinished:
            raise FloatingPointError("The kriging of the gauges did not converge.")
        return w.reshape(self._shape), len(iterations)

    def _preconditioner(
        self, smoother: Smoother, noise: np.ndarray, loadings: np.ndarray
    ) -> LinearOperator:
        """The inverse of the same matrix, if each scan depended on the last alone."""
        seen = self.counts > 0
        same, lagged = smoother.covariances(self.sites)
        same = same * (seen[:, :, None] & seen[:, None]) + noise[..., None] * np.eye(seen.shape[1])
        lagged = lagged[1:] * (seen[1:, :, None] & seen[:-1, None])
        regression = np.linalg.solve(same[:-1], lagged.mT).mT
        same[1:] -= regression @ lagged.mT
        precision = np.linalg.inv(same)

        def by_scan(tables: np.ndarray) -> np.ndarray:
            innovations = tables.copy()
            innovations[1:] -= regression @ tables[:-1]
            solved = precision @ innovations
            solved[:-1] -= regression.mT @ solved[1:]
            return solved.reshape(seen.size, tables.shape[-1])

        # Woodbury's identity takes in the loadings.
        columns = seen[..., None] * loadings[:, None]
        solved = by_scan(columns)
        core = np.eye(loadings.shape[1]) + columns.reshape(solved.shape).T @ solved
        correction = solved @ np.linalg.inv(core)

        def apply(values: np.ndarray) -> np.ndarray:
            return by_scan(values.reshape(*seen.shape, 1))[:, 0] - correction @ (values @ solved)

        return LinearOperator((seen.size, seen.size), apply, dtype=float)
