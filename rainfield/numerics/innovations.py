"""Gaussian fields (time, y, x) whose innovations are independent from scan to scan.

    e = L field − K level,    e ~ Normal(0, B⁻¹)

`level` is the field's mean, or its forcing. L takes away from each scan what the one before carries
into it. B is diagonal in an orthonormal basis of maps, the *modes*. So the field's precision matrix
is L' B L, and no matrix of all cells and scans is ever formed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.lattice import path_degrees
from rainfield.numerics.symmetry import MirrorBlock, mirror_blocks

_LEAST_EIGENVALUE = 1e-14
"""Of a correlation matrix, relative to its greatest. Any less is rounding."""


class Innovations(ABC):
    """L, K and B of one field, at given parameters."""

    spectrum: np.ndarray
    """The diagonal of B, in the shape of the modes' coefficients."""
    persistence: float = 0.0
    """The share of a scan that is carried into the next."""

    @abstractmethod
    def to_modes(self, maps: np.ndarray) -> np.ndarray:
        """The coefficients of each map."""

    @abstractmethod
    def from_modes(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `to_modes`."""

    def of(self, field: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        """The innovations e."""
        return field - level

    def back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `of`: the gradient of weights · e for the field, and for the level."""
        return weights, -weights


class LatticeInnovations(Innovations):
    """An independent CAR map at each scan. Each parameter is a number, or one for each scan."""

    def __init__(self, shape: tuple[int, ...], precision: np.ndarray, dependence: np.ndarray):
        scans, rows, columns = shape
        distinct, which = np.unique(np.broadcast_to(dependence, scans), return_inverse=True)
        # D − ρW is the Kronecker sum of the matrices of one column and of one row.
        down, left = np.linalg.eigh(_paths(rows, distinct))
        across, right = np.linalg.eigh(_paths(columns, distinct))
        self._left = left[which]
        self._right = right[which]
        sums = down[which, :, None] + across[which, None, :]
        self.spectrum = np.reshape(precision, (-1, 1, 1)) * sums

    def to_modes(self, maps: np.ndarray) -> np.ndarray:
        return self._left.mT @ maps @ self._right

    def from_modes(self, coefficients: np.ndarray) -> np.ndarray:
        return self._left @ coefficients @ self._right.mT


class ShiftedInnovations(LatticeInnovations):
    """CAR maps that are added to the last scan, shifted and damped. The level is the forcing.

    `precision` and `dependence` are pairs: for the first scan, and for the later ones.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        persistence: float,
        shift: np.ndarray,
        precision: np.ndarray,
        dependence: np.ndarray,
    ) -> None:
        stage = np.arange(shape[0]).clip(max=1)
        super().__init__(shape, precision[stage], dependence[stage])
        self.persistence = persistence
        self._shift = shift

    def of(self, field: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        return shifts.inputs_of(field, self.persistence, self._shift) - level

    def back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for_field = weights.copy()
        for_field[:-1] -= self.persistence * shifts.carry_back(weights[1:], self._shift)
        return for_field, -weights


class SpatialModes(NamedTuple):
    """The eigenvectors of a grid's correlation matrix block by block, and all its eigenvalues."""

    blocks: Sequence[MirrorBlock]
    vectors: list[np.ndarray]
    values: np.ndarray


def spatial_modes(correlation: np.ndarray) -> SpatialModes:
    """From the correlation (y, x) of each cell with the first."""
    return _spatial_modes(np.asarray(correlation, float).tobytes(), *correlation.shape)


@lru_cache(1)  # for a spatial decay that is fixed
def _spatial_modes(table: bytes, rows: int, columns: int) -> SpatialModes:
    blocks = mirror_blocks(rows, columns)
    correlation = np.frombuffer(table).reshape(rows, columns)
    found = [np.linalg.eigh(block.matrix(correlation)) for block in blocks]
    values = np.concatenate([values for values, _ in found])
    values = values.clip(_LEAST_EIGENVALUE * values.max())
    return SpatialModes(blocks, [vectors for _, vectors in found], values)


class SeparableInnovations(Innovations):
    """A stationary AR(1) series of correlated maps about a mean, with a `decay` per scan."""

    def __init__(self, scans: int, decay: float, variance: float, modes: SpatialModes) -> None:
        self.persistence = np.exp(-decay)
        self._modes = modes
        renewed = np.where(np.arange(scans) == 0, 1.0, -np.expm1(-2 * decay))
        self.spectrum = 1 / (variance * np.outer(renewed, modes.values))

    def to_modes(self, maps: np.ndarray) -> np.ndarray:
        parts = zip(self._modes.blocks, self._modes.vectors, strict=True)
        return np.hstack([block.part(maps) @ vectors for block, vectors in parts])

    def from_modes(self, coefficients: np.ndarray) -> np.ndarray:
        ends = np.cumsum([len(vectors) for vectors in self._modes.vectors])
        by_block = np.hsplit(coefficients, ends[:-1])
        parts = zip(self._modes.blocks, self._modes.vectors, by_block, strict=True)
        return np.sum([block.spread(own @ vectors.T) for block, vectors, own in parts], axis=0)

    def of(self, field: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        innovations = field - level
        innovations[1:] -= self.persistence * innovations[:-1]
        return innovations

    def back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for_field = weights.copy()
        for_field[:-1] -= self.persistence * weights[1:]
        return for_field, -for_field


def _paths(size: int, dependence: np.ndarray) -> np.ndarray:
    """D − ρW of a single line of cells, for each ρ."""
    adjacency = np.eye(size, k=1) + np.eye(size, k=-1)
    return np.diag(path_degrees(size)) - dependence[:, None, None] * adjacency
