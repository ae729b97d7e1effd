"""The values of `simd` as plain numbers, which need only numba's public interface."""

import numpy as np
from numba import njit

WIDTH = 1


@njit
def real_at(array: np.ndarray, index: tuple[int, ...]) -> float:
    """The real value at `array[index]`."""
    return array[index][0]


@njit
def complex_at(array: np.ndarray, index: tuple[int, ...]) -> complex:
    """The complex value that begins at `array[index]`."""
    parts = array[index[:-1]]
    return complex(parts[index[-1], 0], parts[index[-1] + 1, 0])


@njit
def put(array: np.ndarray, index: tuple[int, ...], value: float | complex) -> None:
    """Store a value at `array[index]`."""
    array[index][0] = value.real
    if isinstance(value, complex):
        array[index[:-1]][index[-1] + 1, 0] = value.imag


@njit
def pair(real: float, imag: float) -> complex:
    """The complex value with these parts."""
    return complex(real, imag)


@njit
def conj(value: complex) -> complex:
    """The complex conjugate."""
    return value.conjugate()


@njit
def dot(a: complex, b: complex) -> float:
    """Re(conj(a) b), of two complex values."""
    return a.real * b.real + a.imag * b.imag


@njit(error_model="numpy")
def inverse(value: float) -> float:
    """One over a real value."""
    return 1 / value


@njit
def root(value: float) -> float:
    """The square root of a real value."""
    return np.sqrt(value)
