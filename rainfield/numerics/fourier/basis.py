"""Fields on a periodic grid as coefficients of independent Fourier modes.

The map is orthogonal: it keeps each wavenumber once, without its mirror image, and scales it so
that white noise stays white in the real and in the imaginary part. Coefficients have the shape
(block, time, 2, lane), for the kernels of `simd`. Wavenumber zero is the first of all.
"""

import copy
from functools import lru_cache

import numpy as np
from numba import njit
from scipy import fft

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.simd import WIDTH, complex_at, dot, pair, put, real_at

_MOST_SITES_WITHOUT_FFT = 100
"""Reading a site costs a pass over the coefficients. With more, one FFT serves them all."""
_DRAWN_TOGETHER = 8
"""Wavenumbers take their noise in groups of this size, so a seed serves any `WIDTH`."""


class FourierBasis:
    """The wavenumbers of a grid of `rows` by `columns` cells."""

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        half = columns // 2 + 1
        row, column = np.divmod(np.arange(rows * half), half)
        # In the first column of a real FFT, and in Nyquist's, row -i mirrors row i.
        mirror = np.where(2 * column % columns == 0, -row % rows * half + column, -1)
        index = np.flatnonzero((mirror < 0) | (mirror >= np.arange(rows * half)))
        self._index = index
        self._mirror = mirror[index]
        self.blocks = -(-index.size // WIDTH)
        self.parts = self._blocked(np.where(self._mirror == index, 1.0, 2.0))
        """The real numbers in each coefficient: 2, 1 for a mode that is its own mirror, or 0."""
        self.ky = self._blocked(2 * np.pi * fft.fftfreq(rows)[row[index]])
        self.kx = self._blocked(2 * np.pi * fft.rfftfreq(columns)[column[index]])
        self.cosines = np.cos([self.kx, self.ky])
        self.sines = np.sin([self.kx, self.ky]) * (self.parts == 2)
        self.size = rows * columns
        self.share = self.parts / self.size
        """Each wavenumber's weight in a mean over the spectrum."""

    def sample(self, chances: np.ndarray) -> "FourierBasis":
        """A systematic sample of the wavenumbers, with these chances of inclusion.

        The chance of wavenumber zero must be one. A sample can `transform` but gives no `field`.
        """
        order = np.argsort(np.hypot(self.kx, self.ky).ravel()[: self._index.size], kind="stable")
        counts = np.floor(0.5 + chances.ravel()[order].cumsum())
        chosen = order[np.diff(counts, prepend=0) > 0]
        part = copy.copy(self)
        part.blocks = -(-chosen.size // WIDTH)
        part._index = self._index[chosen]
        part.parts, part.kx, part.ky, part.share = (
            part._blocked(values.ravel()[chosen])
            for values in (self.parts, self.kx, self.ky, self.share / chances)
        )
        return part

    def _blocked(self, values: np.ndarray) -> np.ndarray:
        blocked = simd.zeros(self.blocks)
        blocked.ravel()[: values.size] = values
        return blocked

    def transform(self, field: np.ndarray, precision: type = np.float64) -> np.ndarray:
        """The coefficients of `field[time, row, column]`, by an FFT in this precision."""
        spectrum = fft.rfft2(np.asarray(field, precision), norm="ortho")
        spectrum = spectrum.reshape(len(field), spectrum.shape[1] * spectrum.shape[2])
        coefficients = simd.zeros(self.blocks, len(field), 2)
        _gather(spectrum, self._index, np.sqrt(self.parts), coefficients)
        return coefficients

    def field(self, coefficients: np.ndarray, precision: type = np.float64) -> np.ndarray:
        """The field (time, row, column) that has these coefficients."""
        rows, columns = self.shape
        scans = coefficients.shape[1]
        spectrum = np.empty((scans, rows * (columns // 2 + 1)), np.result_type(precision, 1j))
        _scatter(coefficients, self._index, self._mirror, spectrum)
        # In two steps, because irfft2 would copy the spectrum instead of overwriting it.
        halfway = fft.ifft(
            spectrum.reshape(scans, rows, -1), axis=1, norm="ortho", overwrite_x=True
        )
        return fft.irfft(halfway, columns, norm="ortho")

    def white(self, scans: int, fields: int, rng: np.random.Generator) -> np.ndarray:
        """The coefficients of so many fields of white noise, side by side."""
        noise = simd.zeros(self.blocks, scans, 2 * fields)
        self.refresh(noise, 0.0, rng)
        return noise

    def refresh(self, noise: np.ndarray, correlation: float, rng: np.random.Generator) -> None:
        """Replace white `noise` by new noise whose correlation with it is `correlation`."""
        _refresh(noise, self.parts, correlation, rng)


@lru_cache(16)
def fourier_basis(rows: int, columns: int) -> FourierBasis:
    """The `FourierBasis` of a grid. Only a few are kept, since pieces come in many sizes."""
    return FourierBasis(rows, columns)


class ObservationOperator:
    """A few cells, read straight from the coefficients."""

    def __init__(self, fourier: FourierBasis, cells: np.ndarray) -> None:
        self.fourier = fourier
        self.cells = cells
        self.rows, self.columns = np.unravel_index(cells, fourier.shape)
        self.basis = None
        """The coefficients of an impulse at each site, unless an FFT is the quicker way."""
        if cells.size <= _MOST_SITES_WITHOUT_FFT:
            impulses = np.zeros((cells.size, *fourier.shape))
            impulses[np.arange(cells.size), self.rows, self.columns] = 1
            self.basis = fourier.transform(impulses)

    def read(self, coefficients: np.ndarray) -> np.ndarray:
        """The field at the sites, (time, site)."""
        if self.basis is None:
            return self.fourier.field(coefficients)[:, self.rows, self.columns]
        sums = simd.zeros(coefficients.shape[1], self.cells.size)
        _read(self.basis, coefficients, sums)
        return sums.sum(-1)

    def spread(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The coefficients of a field that has `values` at the sites and is zero elsewhere."""
        if self.basis is None:
            field = np.zeros((len(values), *self.fourier.shape))
            field[:, self.rows, self.columns] = values
            return self.fourier.transform(field)
        _spread(self.basis, np.ascontiguousarray(values), out)
        return out

    def covariance(self, spectra: np.ndarray) -> np.ndarray:
        """Covariances (time, site, site), from those of the modes, which are overwritten."""
        spectra *= np.sqrt(self.fourier.parts / self.fourier.size)[:, None, None]
        rows, columns = self.rows[:, None] - self.rows, self.columns[:, None] - self.columns
        return self.fourier.field(spectra)[:, rows, columns]


@njit(cache=simd.CACHE, nogil=True)
def _gather(spectrum: np.ndarray, index: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(spectrum)):
        for k in range(index.size):
            block = k // WIDTH
            lane = k % WIDTH
            value = spectrum[t, index[k]]
            out[block, t, 0, lane] = value.real * scale[block, lane]
            out[block, t, 1, lane] = value.imag * scale[block, lane] * (scale[block, lane] > 1)


@njit(cache=simd.CACHE, nogil=True)
def _scatter(given: np.ndarray, index: np.ndarray, mirror: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(out)):
        for k in range(index.size):
            block = k // WIDTH
            lane = k % WIDTH
            scale = 1.0 if mirror[k] == index[k] else np.sqrt(0.5)
            value = complex(given[block, t, 0, lane] * scale, given[block, t, 1, lane] * scale)
            out[t, index[k]] = value
            if mirror[k] > index[k]:
                out[t, mirror[k]] = value.conjugate()


@njit(cache=simd.CACHE, nogil=True)
def _refresh(
    noise: np.ndarray, parts: np.ndarray, correlation: float, rng: np.random.Generator
) -> None:
    fresh = np.sqrt(1 - correlation * correlation)
    blocks, scans, channels, _ = noise.shape
    for first in range(0, blocks * WIDTH, _DRAWN_TOGETHER):
        for t in range(scans):
            for c in range(channels):
                for k in range(first, min(first + _DRAWN_TOGETHER, blocks * WIDTH)):
                    b = k // WIDTH
                    lane = k % WIDTH
                    if c % 2 < parts[b, lane]:
                        old = noise[b, t, c, lane]
                        noise[b, t, c, lane] = correlation * old + fresh * rng.standard_normal()


@njit(cache=simd.CACHE)
def read_block(basis: np.ndarray, coefficients: np.ndarray, sums: np.ndarray) -> None:
    """Add one block's modes at the sites to `sums` (time, site, lane)."""
    for t in range(len(sums)):
        value = complex_at(coefficients, (t, 0))
        for s in range(len(basis)):
            put(sums, (t, s), real_at(sums, (t, s)) + dot(complex_at(basis, (s, 0)), value))


@njit(cache=simd.CACHE)
def spread_block(basis: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """One block of the coefficients of `values` (time, site)."""
    for t in range(len(values)):
        total = pair(0.0, 0.0)
        for s in range(len(basis)):
            total += values[t, s] * complex_at(basis, (s, 0))
        put(out, (t, 0), total)


@njit(cache=simd.CACHE)
def _read(basis: np.ndarray, coefficients: np.ndarray, sums: np.ndarray) -> None:
    for block in range(len(basis)):
        read_block(basis[block], coefficients[block], sums)


@njit(cache=simd.CACHE)
def _spread(basis: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(basis)):
        spread_block(basis[block], values, out[block])
