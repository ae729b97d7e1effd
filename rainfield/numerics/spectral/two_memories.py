"""Series that are the sum of a quick AR(1) process, a slow one and white noise.

The Kalman filter puts each column y of an array (time, series) into innovations form:

    y[t] = a[t].sum() + innovation[t],    a[t + 1] = ρ a[t] + gain[t] innovation[t]

where a holds the predictions of the two processes, and the innovations are independent. The
backward recursions are those of Durbin and Koopman (2012), section 4.5.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit


class Innovations(NamedTuple):
    """What the filter knows before it sees any data."""

    correlation: np.ndarray
    """ρ of the quick process and of the slow one."""
    gain: np.ndarray
    """(time, process, series)."""
    variance: np.ndarray
    """Of the innovations, (time, series)."""


@njit(cache=True, error_model="numpy")
def innovations(
    quick: np.ndarray, slow_ratio: float, durations: tuple[float, float], noise: float, scans: int
) -> Innovations:
    """For the variances `quick`, a slow sd of `slow_ratio` times theirs, and a `noise` variance."""
    r = math.exp(-1 / durations[0])
    s = math.exp(-1 / durations[1])
    gain = np.empty((scans, 2, quick.size))
    variance = np.empty((scans, quick.size))
    first = quick.copy()
    cross = np.zeros(quick.size)
    second = quick * slow_ratio**2
    for t in range(scans):
        for i in range(quick.size):
            p = first[i] + cross[i]
            q = cross[i] + second[i]
            variance[t, i] = total = p + q + noise
            gain[t, 0, i] = r * p / total
            gain[t, 1, i] = s * q / total
            first[i] = r * r * (first[i] - p * p / total) + (1 - r * r) * quick[i]
            cross[i] = r * s * (cross[i] - p * q / total)
            fresh = (1 - s * s) * quick[i] * slow_ratio**2
            second[i] = s * s * (second[i] - q * q / total) + fresh
    return Innovations(np.array([r, s]), gain, variance)


@njit(cache=True, inline="always")
def advance(form: Innovations, t: int, state: np.ndarray, innovation: np.ndarray) -> None:
    """Carry the predictions `state` (process, series) past scan `t`, in place."""
    for k in range(2):
        for i in range(innovation.size):
            state[k, i] = form.correlation[k] * state[k, i] + form.gain[t, k, i] * innovation[i]


@njit(cache=True, error_model="numpy")
def extend(form: Innovations, known: np.ndarray, white: np.ndarray) -> np.ndarray:
    """A draw of what follows the scans `known`, from standard normal `white` (time, series).

    All series have the distribution of the first in `form`.
    """
    drawn = np.empty_like(white)
    r, s = form.correlation
    quick = np.zeros(white.shape[1])
    slow = np.zeros(white.shape[1])
    for t in range(len(known) + len(white)):
        first = form.gain[t, 0, 0]
        second = form.gain[t, 1, 0]
        sd = math.sqrt(form.variance[t, 0])
        ahead = t - len(known)
        for i in range(quick.size):
            if ahead < 0:
                innovation = known[t, i] - quick[i] - slow[i]
            else:
                innovation = sd * white[ahead, i]
                drawn[ahead, i] = quick[i] + slow[i] + innovation
            quick[i] = r * quick[i] + first * innovation
            slow[i] = s * slow[i] + second * innovation
    return drawn


@njit(cache=True, error_model="numpy")
def solve(form: Innovations, data: np.ndarray) -> np.ndarray:
    """Each series times the inverse of its covariance."""
    solved = data.copy()
    state = np.zeros((2, data.shape[1]))
    for t in range(len(data)):
        for i in range(data.shape[1]):
            solved[t, i] -= state[0, i] + state[1, i]
        advance(form, t, state, solved[t])
    state[:] = 0
    for t in range(len(data) - 1, -1, -1):
        for i in range(data.shape[1]):
            later = form.gain[t, 0, i] * state[0, i] + form.gain[t, 1, i] * state[1, i]
            solved[t, i] = solved[t, i] / form.variance[t, i] - later
            for k in range(2):
                state[k, i] = solved[t, i] + form.correlation[k] * state[k, i]
    return solved


@njit(cache=True, error_model="numpy")
def precisions(form: Innovations) -> tuple[np.ndarray, np.ndarray]:
    """The inverse covariance's diagonal (time, series), and its pull (time, process, series).

    The pull at t is how `solve` at t changes with the predictions a[t + 1].
    """
    scans, count = form.variance.shape
    r, s = form.correlation
    diagonal = np.empty((scans, count))
    pull = np.empty((scans, 2, count))
    for i in range(count):
        first = cross = second = 0.0
        for t in range(scans - 1, -1, -1):
            g = form.gain[t, 0, i]
            h = form.gain[t, 1, i]
            p = first * g + cross * h
            q = cross * g + second * h
            diagonal[t, i] = total = 1 / form.variance[t, i] + g * p + h * q
            pull[t, 0, i] = p
            pull[t, 1, i] = q
            first = total - 2 * r * p + r * r * first
            cross = total - r * p - s * q + r * s * cross
            second = total - 2 * s * q + s * s * second
    return diagonal, pull
