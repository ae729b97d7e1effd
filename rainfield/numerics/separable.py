"""A separable exponential space-time process seen through white noise.

Turned onto the eigenvectors of the spatial correlation, the process falls into independent modes,
each an AR(1) series with correlation ρ. Given data r (time, mode), a mode's precision is
proportional to the tridiagonal M = R + κI, where R is (1 - ρ²) times the inverse of the temporal
correlation and κ is (1 - ρ²) times the mode's variance over the noise's. So all that follows takes
time in proportion to the data, and a mode may have no variance at all.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit


class Modes(NamedTuple):
    """The factorisation M = L D L' of every mode."""

    inverse_pivots: np.ndarray
    """1 / D, (time, mode)."""
    kappa: np.ndarray
    correlation: float
    noise: float
    log_det: float
    """Of the covariance of the data."""


@njit(cache=True, error_model="numpy")
def factorise(
    spectrum: np.ndarray, variance: float, decay: float, noise: float, scans: int
) -> Modes:
    """For the eigenvalues `spectrum` of the spatial correlation, and `decay` per scan."""
    count = spectrum.size
    rho = math.exp(-decay)
    fresh = -math.expm1(-2 * decay)
    kappa = np.empty(count)
    product = np.ones(count)
    inverse = np.zeros((scans, count))
    for a in range(count):
        kappa[a] = spectrum[a] * variance * fresh / noise
    log_det = count * (scans * math.log(noise) - math.log(fresh))
    for t in range(scans):
        diagonal = 1 + rho * rho * (1 - (t == 0) - (t == scans - 1))
        before = inverse[t - 1]
        now = inverse[t]  # zeros before the first scan
        for a in range(count):
            pivot = diagonal + kappa[a] - rho * rho * before[a]
            now[a] = 1 / pivot
            product[a] *= pivot
        if t % 8 == 7 or t == scans - 1:  # logarithms are dear, but a long product overflows
            for a in range(count):
                log_det += math.log(product[a])
                product[a] = 1
    return Modes(inverse, kappa, rho, noise, log_det)


@njit(cache=True)
def _forward(modes: Modes, data: np.ndarray) -> np.ndarray:
    """L⁻¹ data."""
    solved = data.copy()
    for t in range(1, len(data)):
        inverse = modes.inverse_pivots[t - 1]
        before = solved[t - 1]
        now = solved[t]
        for a in range(now.size):
            now[a] += modes.correlation * inverse[a] * before[a]
    return solved


@njit(cache=True)
def _backward(modes: Modes, solved: np.ndarray) -> np.ndarray:
    """(D L')⁻¹ solved, in place."""
    after = np.zeros(solved.shape[1])
    for t in range(len(solved) - 1, -1, -1):
        inverse = modes.inverse_pivots[t]
        now = solved[t]
        for a in range(now.size):
            after[a] = now[a] = inverse[a] * (now[a] + modes.correlation * after[a])
    return solved


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def log_likelihood(modes: Modes, data: np.ndarray) -> float:
    """The log density of the data with the process integrated out."""
    solved = _forward(modes, data)
    squares = 0.0
    for t in range(len(data)):
        for a in range(data.shape[1]):
            squares += (
                data[t, a] ** 2 - modes.kappa[a] * modes.inverse_pivots[t, a] * solved[t, a] ** 2
            )
    return -0.5 * (squares / modes.noise + modes.log_det + data.size * math.log(2 * math.pi))


@njit(cache=True)
def mean(modes: Modes, data: np.ndarray) -> np.ndarray:
    """The mean of the process given the data."""
    solved = _backward(modes, _forward(modes, data))
    for t in range(len(data)):
        for a in range(data.shape[1]):
            solved[t, a] *= modes.kappa[a]
    return solved


@njit(cache=True, error_model="numpy")
def draw(modes: Modes, data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw of the process given the data."""
    solved = _forward(modes, data)
    for t in range(len(data)):
        for a in range(data.shape[1]):
            sd = math.sqrt(modes.kappa[a] * modes.noise / modes.inverse_pivots[t, a])
            solved[t, a] = modes.kappa[a] * solved[t, a] + sd * rng.standard_normal()
    return _backward(modes, solved)


class Eigenbasis(NamedTuple):
    """The eigenvalues and eigenvectors of the spatial correlation."""

    spectrum: np.ndarray
    forward: np.ndarray
    """(gauge, mode): data @ forward has independent columns."""
    back: np.ndarray
    """(mode, gauge): its inverse."""


@njit(cache=True)
def eigenbasis(distance: np.ndarray, log_decay: float) -> Eigenbasis:
    spectrum, vectors = np.linalg.eigh(np.exp(-math.exp(log_decay) * distance))
    for a in range(spectrum.size):
        spectrum[a] = spectrum[a] if spectrum[a] > 1e-14 * spectrum[-1] else 0.0
    return Eigenbasis(spectrum, vectors.copy(), vectors.T.copy())
