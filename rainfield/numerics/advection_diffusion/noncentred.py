"""The states as a function of the parameters, with the noise of every step held.

    θ[j+1] = a[j] (G θ + S)[j] + σ z[j+1],    S[j+1] = G* S[j] + σ* z*[j+1]

With a = 1 this is the non-centred parametrisation (Papaspiliopoulos, Roberts and Sköld, 2007), in
which the noise z is independent of the parameters. Where G amplifies, a change of the parameters
would grow without bound; a `damping` a < 1 stops that, and the density of z then depends on them:

    log p(z) = -|z - (1 - a) (G θ + S) / σ|² / 2 + constant.
"""

from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.advection_diffusion.evolution import Evolution, carry, carry_back, wrap


class HeldNoise:
    """The noise that gives these `states`, whose array is overwritten by later calls."""

    def __init__(self, evolution: Evolution, states: np.ndarray, damping: np.ndarray) -> None:
        self.states = states
        self.damping = damping
        self.noise = np.zeros_like(states)
        _carry_all(states, self.noise, damping, *_arguments(evolution))
        np.subtract(states, self.noise, out=self.noise)
        self.noise /= evolution.noise_sd()

    def field(self, evolution: Evolution) -> np.ndarray:
        """θ - μ at the scans, under other parameters."""
        np.multiply(self.noise, evolution.noise_sd(), out=self.states)
        _carry_all(self.states, self.states, self.damping, *_arguments(evolution))
        return evolution.stencil.at_scans(self.states).copy()

    def gradient(self, evolution: Evolution, slope: np.ndarray) -> tuple[float, list[Any]]:
        """log p(z), and the gradient of log p(z) + `slope` · field, after a call of `field`."""
        held = (self.states, self.noise, self.damping, evolution.sd[0], evolution.stencil.steps)
        logp, *sums = _adjoint(*held, slope, *_arguments(evolution))
        return logp, evolution.pull_back(*sums)


def _arguments(evolution: Evolution) -> tuple[np.ndarray, ...]:
    return evolution.rates, evolution.velocity, evolution.local


@njit(cache=True)
def _carry_all(states: Any, out: Any, damping: Any, rates: Any, velocity: Any, local: Any) -> None:
    """Add to each state of `out` the damped step from the one before in `states`."""
    wide = np.empty((2, states.shape[2] + 2, states.shape[3] + 2))
    for j in range(len(states) - 1):
        wrap(states[j], wide)
        carry(wide, out[j + 1], rates, velocity[j], local, damping[j])


@njit(cache=True, error_model="numpy")
def _adjoint(
    states: Any,
    noise: Any,
    damping: Any,
    sd: float,
    steps: int,
    slope: Any,
    rates: Any,
    velocity: Any,
    local: Any,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """log p(z), and the three sums that `Evolution.pull_back` takes."""
    count, _, rows, columns = states.shape
    adjoint = np.zeros((2, rows, columns))
    by_cell = np.zeros((2, rows, columns))
    by_step = np.zeros((count, 6))
    by_sd = np.zeros(4)
    logp = 0.0
    wide = np.empty((2, rows + 2, columns + 2))
    wind = np.empty((2, rows + 2, columns + 2))
    wrap(local, wind)
    for j in range(count - 2, -1, -1):
        a = damping[j]
        seen = j % steps == 0
        d_field_sd = 0.0
        d_source_sd = 0.0
        loss = (1 - a) / a
        inverse = 1 / sd
        for r in range(rows):
            for c in range(columns):
                z = noise[j + 1, 0, r, c]
                pull = adjoint[0, r, c] + (slope[j // steps, r, c] if seen else 0.0)
                lost = loss * (states[j + 1, 0, r, c] * inverse - z)
                logp += lost * (z - 0.5 * lost)
                d_field_sd += pull * z - (z - lost) * lost * inverse
                d_source_sd += adjoint[1, r, c] * noise[j + 1, 1, r, c]
                adjoint[0, r, c] = a * pull + (1 - a) * (z - lost) * inverse
        by_sd[0] += d_field_sd
        by_sd[1] += d_source_sd
        wrap(states[j], wide)
        _add_terms(wide, adjoint, by_step[j], by_cell)
        wrap(adjoint, wide)
        carry_back(wide, adjoint, rates, velocity[j], wind)
    for k in range(2):
        for r in range(rows):
            for c in range(columns):
                by_sd[2 + k] += adjoint[k, r, c] * noise[0, k, r, c]
    return logp, by_step, by_cell, by_sd


@njit(cache=True)
def _add_terms(x: Any, adjoint: Any, sums: Any, by_cell: Any) -> None:
    """The adjoint times each term of the stencil of the wrapped state x."""
    _, rows, columns = adjoint.shape
    own = around = across = along = source = source_around = 0.0
    for r in range(rows):
        for c in range(columns):
            weight = adjoint[0, r, c]
            left, right = x[0, r + 1, c], x[0, r + 1, c + 2]
            up = x[0, r, c + 1]
            down = x[0, r + 2, c + 1]
            own += weight * x[0, r + 1, c + 1]
            around += weight * (left + right + up + down)
            across += weight * (left - right)
            along += weight * (up - down)
            by_cell[0, r, c] += weight * (left - right)
            by_cell[1, r, c] += weight * (up - down)
            ring = x[1, r + 1, c] + x[1, r + 1, c + 2] + x[1, r, c + 1] + x[1, r + 2, c + 1]
            source += adjoint[1, r, c] * x[1, r + 1, c + 1]
            source_around += adjoint[1, r, c] * ring
    sums[0] = own
    sums[1] = around - 4 * own
    sums[2] = across
    sums[3] = along
    sums[4] = source
    sums[5] = source_around - 4 * source
