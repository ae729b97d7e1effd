"""An ensemble's standard normals: fresh, or held so that two runs of a filter can share them."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numba import njit
from scipy.linalg import lapack

CHUNK = 2**15
"""Random numbers are made and used in pieces that stay in the processor's cache. A seed's draws
depend on it."""
_RIDGE = 1e-10
"""Relative to each value's variance. It lets a factor be found if some values move together."""


class Noise(ABC):
    """Where a filter gets its random numbers."""

    @abstractmethod
    def normals(self, rows: int, members: int) -> np.ndarray:
        """The next ones, (row, member)."""

    def add(self, ensemble: np.ndarray, sd: np.ndarray) -> None:
        """Add independent noise with the sds (state, 1) to an ensemble, in place."""
        if np.count_nonzero(sd):
            ensemble += sd * self.beside(ensemble)

    def beside(self, ensemble: np.ndarray) -> np.ndarray:
        """Normals of an ensemble's shape, which are independent of it."""
        return self.normals(*ensemble.shape)


class PlainNoise(Noise):
    """Independent normals. With them each member is a draw, which is what a Gibbs sampler needs."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.bits = fast_bits(rng)

    def normals(self, rows: int, members: int) -> np.ndarray:
        """The next ones, (row, member)."""
        return normals(self.bits, rows * members).reshape(rows, members)


class BalancedNoise(Noise):
    """Normals that add as little sampling error as they can to an ensemble's mean and covariance.

    The `source` is a generator of new ones, or an array (row, member) to be read from its start.
    """

    def __init__(self, source: np.random.Generator | np.ndarray) -> None:
        self._source = source if isinstance(source, np.ndarray) else PlainNoise(source)
        self.rows = 0
        """How many it has given."""

    def normals(self, rows: int, members: int) -> np.ndarray:
        """The next ones, each row with a mean of zero."""
        if isinstance(self._source, np.ndarray):
            drawn = self._source[self.rows : self.rows + rows]
        else:
            drawn = self._source.normals(rows, members)
        self.rows += rows
        return _centred(drawn)

    def beside(self, ensemble: np.ndarray) -> np.ndarray:
        """If there are members enough, their sample covariances are exactly the true ones.

        That is second-order exact sampling (Pham, 2001). Gram and Schmidt's process makes the rows
        orthogonal to the ensemble's and to each other, which takes over two members a value.
        """
        size, members = ensemble.shape
        drawn = self.normals(size, members)
        if members <= 2 * size + 1:
            return drawn
        rows = np.vstack(
            [_centred(ensemble.astype(float, copy=False)), _centred(drawn.astype(float))]
        )
        gram = rows @ rows.T
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + _RIDGE) + 1e-200
        factor, failed = lapack.dpotrf(gram, lower=True)
        if failed:  # the ensemble has overflowed, which its filter will find
            return drawn
        inverse, _ = lapack.dtrtri(factor, lower=True)
        return math.sqrt(members - 1) * inverse[size:] @ rows


def _centred(rows: np.ndarray) -> np.ndarray:
    """Less their means. A product finds those sooner than `mean` does."""
    members = rows.shape[1]
    return rows - (rows @ np.full(members, 1 / members, rows.dtype))[:, None]


def fast_bits(rng: np.random.Generator) -> np.random.BitGenerator:
    """NumPy's quickest source of random bits, seeded from `rng`."""
    return np.random.SFC64(rng.integers(2**63, size=4))


def polar(bits: np.random.BitGenerator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log u, cos and sin, for Box and Muller's pairs of normals.

    For uniform u and a uniform angle, √(-2 log u) times the cosine, and times the sine, are two
    independent normals. NumPy's vectorised functions make these four times faster than its own
    normals.
    """
    uniform, angle = _uniforms(bits.random_raw(count).view(np.uint32))
    return np.log(uniform, out=uniform), np.cos(angle), np.sin(angle, out=angle)


def normals(bits: np.random.BitGenerator, count: int) -> np.ndarray:
    """So many standard normals, in single precision."""
    pairs = math.ceil(count / 2)
    drawn = np.empty((math.ceil(pairs / CHUNK), 2, min(CHUNK, pairs)), np.float32)
    for piece in drawn:
        log, piece[0], piece[1] = polar(bits, piece.shape[1])
        piece *= np.sqrt(-2 * log)
    return drawn.ravel()[:count]


@njit(cache=True)
def _uniforms(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From 32 bits each: u, which is never 0, of the first half, and an angle of the second."""
    count = bits.size // 2
    uniform = np.empty(count, np.float32)
    angle = np.empty(count, np.float32)
    for i in range(count):
        uniform[i] = (np.float32(bits[i]) + np.float32(0.5)) * np.float32(2.0**-32)
    rest = bits[count:]
    for i in range(count):
        angle[i] = np.float32(rest[i]) * np.float32(2 * np.pi * 2.0**-32)
    return uniform, angle
