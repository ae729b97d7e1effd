"""A process with the correlation exp(-decay × distance), as a sum of random Fourier modes.

Each mode's wavenumber is drawn from its own band of the spectrum, a bivariate Cauchy distribution,
and the mode has that band's share of the variance. So every value is exactly normal and the
covariance over many draws is exact, on the grid and off it. The bands' shares fall towards high
wavenumbers, so that many modes make up the fine detail and a map shows no stripes.
"""

from collections.abc import Sequence

import numpy as np

_MODES = 192
"""More make finer maps, at a proportional cost. The covariance is right with any number."""
_GOLDEN_ANGLE = np.pi * (np.sqrt(5) - 1) / 2
"""Turning each mode by it spreads the directions of any run of modes evenly."""
_BLOCK_VALUES = 2e6
"""Scans are taken in blocks of so many intermediate values, to bound the memory."""


class RandomModes:
    """One draw of the modes. Their `size` amplitudes must be independent standard normals."""

    size = 2 * _MODES

    def __init__(self, decay: float, rng: np.random.Generator) -> None:
        edges = np.linspace(0, 1, _MODES + 1) ** 2
        shares = np.diff(edges)
        above = edges[1:] - shares * rng.random(_MODES)
        angle = rng.uniform(0, np.pi) + _GOLDEN_ANGLE * np.arange(_MODES)
        self.wavenumbers = decay * np.sqrt(above**-2 - 1) * [np.sin(angle), np.cos(angle)]
        self.sd = np.sqrt(shares)

    def at(self, amplitudes: np.ndarray, locations: np.ndarray) -> np.ndarray:
        """Values (time, location) from amplitudes (time, size), at rows and columns."""
        return (self._complex(amplitudes) @ np.exp(1j * locations @ self.wavenumbers).T).real

    def on_grid(
        self, amplitudes: np.ndarray, shape: tuple[int, ...], corner: Sequence[int] = (0, 0)
    ) -> np.ndarray:
        """Values (time, row, column) from the row and column `corner` on, in single precision."""
        by_row, by_column = (
            np.exp(1j * np.outer(first + np.arange(size), k)).astype(np.complex64)
            for first, size, k in zip(corner, shape, self.wavenumbers, strict=True)
        )
        # The real part of a complex product is a real product of twice the length.
        across = by_column.conj().view(np.float32).T
        weights = self._complex(amplitudes).astype(np.complex64)
        blocks = np.array_split(weights, 1 + int(len(weights) * by_row.size / _BLOCK_VALUES))
        rows = [(b[:, None] * by_row).reshape(-1, _MODES).view(np.float32) @ across for b in blocks]
        return np.concatenate(rows).reshape(len(weights), *shape)

    def _complex(self, amplitudes: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(amplitudes, float).view(complex) * self.sd
