"""Generalised least squares for data that are a Fourier field, plus noise, plus a regression.

y = x + F β + noise,    information = F' Cov(y)⁻¹ F,    score = F' Cov(y)⁻¹ y
"""

from collections.abc import Iterable, Iterator

import numpy as np

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import FourierBasis, ObservationOperator
from rainfield.numerics.fourier.smoother import Smoother

_ROUNDING = 1e-12
"""A column that varies by less than this share within each scan has no pattern in space."""


class Regression:
    """The columns of F are scalars, or arrays (time, row, column).

    Each is split into its level in each scan and a pattern. Most have only the level, which acts
    on wavenumber zero alone and so costs next to nothing.
    """

    def __init__(self, fourier: FourierBasis, scans: int, columns: Iterable[np.ndarray]) -> None:
        self.fourier = fourier
        levels = []
        self._patterns: dict[int, np.ndarray] = {}
        for number, column in enumerate(columns):
            level = column.mean((1, 2)) if np.ndim(column) else np.full(scans, column)
            levels.append(level)
            if np.ndim(column) and np.ptp(column, (1, 2)).max() > _ROUNDING * abs(level).max():
                self._patterns[number] = fourier.transform(column - level[:, None, None])
        self._levels = np.reshape(levels, (-1, scans))

    def solve(self, smoother: Smoother, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information and the score."""
        self._nugget = smoother.nugget
        self._solved_levels = np.zeros_like(self._levels)
        for number in np.flatnonzero(self._levels.any(1)).tolist():
            self._solved_levels[number] = smoother.solve_level(self._levels[number])
        information = self.fourier.size * self._solved_levels @ self._levels.T
        score = np.sqrt(self.fourier.size) * self._solved_levels @ y[0, :, 0, 0]

        self._solved_patterns = {}
        for number, pattern in self._patterns.items():
            solved = self._solved_patterns[number] = smoother.solve(simd.copy(pattern))
            score[number] += np.vdot(solved, y)
            for other, values in self._patterns.items():
                information[number, other] += np.vdot(solved, values)
        return information, score

    def smoothed(self, sites: ObservationOperator) -> Iterator[np.ndarray]:
        """After `solve`: how much of each column the smoother takes for x, (time, site or 1)."""
        for number, level in enumerate(self._levels - self._nugget * self._solved_levels):
            taken = level[:, None]
            if number in self._patterns:
                left = self._nugget * sites.read(self._solved_patterns[number])
                taken = taken + sites.read(self._patterns[number]) - left
            yield taken
