"""A correlation matrix of a grid's cells, as four independent blocks.

If the correlation depends only on how many rows and columns lie between two cells, mirroring the
grid along either axis leaves it unchanged. So a map's even and odd parts along each axis are
uncorrelated. Factorising their four matrices takes a sixteenth of the work of the whole one.

The methods take NumPy arrays or PyTensor variables.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np


class Parity(NamedTuple):
    """The even or the odd functions along one axis."""

    basis: np.ndarray
    """Orthonormal, (function, cell)."""
    by_lag: np.ndarray
    """What each lag's correlation adds to each pair of functions: (function × function, lag)."""


class MirrorBlock(NamedTuple):
    """The maps that have one parity along the rows, and one along the columns."""

    rows: Parity
    columns: Parity

    def matrix(self, correlation: Any) -> Any:
        """The coefficients' correlation, from that of each cell (y, x) with the first."""
        down = len(self.rows.basis)
        across = len(self.columns.basis)
        pairs = self.rows.by_lag @ correlation @ self.columns.by_lag.T
        pairs = pairs.reshape((down, down, across, across)).transpose(0, 2, 1, 3)
        return pairs.reshape((down * across, down * across))

    def part(self, maps: Any) -> Any:
        """The coefficients (time, function) of maps (time, y, x)."""
        coefficients = self.rows.basis @ maps @ self.columns.basis.T
        return coefficients.reshape((-1, len(self.rows.basis) * len(self.columns.basis)))

    def spread(self, coefficients: Any) -> Any:
        """The maps that have these coefficients, and no part in another block."""
        tables = coefficients.reshape((-1, len(self.rows.basis), len(self.columns.basis)))
        return self.rows.basis.T @ tables @ self.columns.basis


class WholeBlock:
    """The one block of places without symmetry. Its correlation is (place, place)."""

    def matrix(self, correlation: Any) -> Any:
        """The correlation itself."""
        return correlation

    def part(self, maps: Any) -> Any:
        """The maps (time, place) themselves."""
        return maps

    def spread(self, coefficients: Any) -> Any:
        """The inverse of `part`."""
        return coefficients


type Block = MirrorBlock | WholeBlock


@lru_cache(4)
def mirror_blocks(rows: int, columns: int) -> tuple[MirrorBlock, ...]:
    """The blocks of a grid."""
    return tuple(MirrorBlock(a, b) for a in _parities(rows) for b in _parities(columns))


def _parities(size: int) -> list[Parity]:
    cells = np.eye(size)
    even = (cells + cells[::-1])[: (size + 1) // 2]
    odd = (cells - cells[::-1])[: size // 2]
    lags = np.abs(np.arange(size)[:, None] - np.arange(size))
    found = []
    for functions in filter(len, (even, odd)):
        basis = functions / np.linalg.norm(functions, axis=1, keepdims=True)
        by_lag = [(basis @ (lags == lag) @ basis.T).ravel() for lag in range(size)]
        found.append(Parity(basis, np.stack(by_lag, 1)))
    return found
