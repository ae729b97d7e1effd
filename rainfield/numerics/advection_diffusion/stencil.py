"""The advection-diffusion stencil of Johnson et al. (2021), mode by mode.

    θ' = G θ + S + noise,   S' = G* S + noise

A mode of θ is multiplied by g = α[1 - 4β + 2β(cos kx + cos ky) - 2i(νx sin kx + νy sin ky)], and
a mode of S by h, the same with α*, β* and no ν. The steps between two scans compose into one
transition, so the states in between are never needed. `evolution` has the stencil on the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import FourierBasis
from rainfield.numerics.fourier.kalman import Q1, Q2, QC, A, B, D, System, transition_at
from rainfield.numerics.fourier.simd import WIDTH, complex_at, conj, dot, pair, put, real_at

# Places in the array (block, place, lane) of what each mode needs.
_REAL_G, _H, _SIN_X, _SIN_Y = range(4)
_VARIANCES = 4  # of the noise of θ and S in one step, then of θ and S at the start
STABLE_DIFFUSION = 0.25
"""With more, the highest wavenumber grows at every step, unless the persistence damps it."""


class StencilParameters(NamedTuple):
    """The stencil's parameters. Precisions are for the noise of a whole scan interval."""

    persistence: Any
    diffusion: Any
    velocity: Any
    """East and north, (2, step). Element j carries the field from state j to state j + 1."""
    source_persistence: Any
    source_diffusion: Any
    field_precision: Any
    source_precision: Any
    initial_field_sd: Any
    initial_source_sd: Any


@dataclass(frozen=True)
class Stencil:
    """The dynamics, with `steps` steps from one scan to the next and one before the first scan."""

    steps: int
    east: int = 1
    north: int = 1
    """+1 if the columns, and the rows, are numbered in that direction; else -1."""

    def states(self, scans: int) -> int:
        """The number of states from the initial one to the last scan's."""
        return self.steps * (scans - 1) + 2

    def at_scans(self, states: np.ndarray) -> np.ndarray:
        """θ at the scans, from the states (step, θ or S, ...)."""
        return states[1 :: self.steps, 0]

    def spans(self, scans: int) -> list[tuple[int, int]]:
        """For each scan, the numbers of the states between which its steps lead."""
        return [(max(0, 1 + (t - 1) * self.steps), 1 + t * self.steps) for t in range(scans)]

    def on_grid(self, velocity: np.ndarray) -> np.ndarray:
        """A velocity (2, step) along the columns and rows, from east and north, or back."""
        return velocity * np.array([[self.east], [self.north]])

    def variances(self, p: StencilParameters) -> np.ndarray:
        """Of θ's and S's noise in one step, and of θ and S at the start."""
        noise = (1 / (self.steps * p.field_precision), 1 / (self.steps * p.source_precision))
        return np.array([*noise, p.initial_field_sd**2, p.initial_source_sd**2])

    def fill(self, fourier: FourierBasis, parameters: Sequence[np.ndarray], system: System) -> None:
        """Write the system of these parameters into `system`."""
        _compose(*self._arguments(fourier, StencilParameters(*parameters)), system)

    def pull_back(
        self, fourier: FourierBasis, parameters: Sequence[np.ndarray], gradient: System
    ) -> list[np.ndarray]:
        """Turn a gradient with respect to the system into one for each parameter."""
        p = StencilParameters(*parameters)
        arguments = self._arguments(fourier, p)
        by_wave = simd.zeros(fourier.blocks, 2 + _VARIANCES)
        by_step = simd.zeros(*p.velocity.T.shape)
        _pull_back(*arguments, gradient, by_wave, by_step)
        d_g = by_wave[:, _REAL_G]
        d_h = by_wave[:, _H]
        laplacian = _laplacian(fourier)
        d_drift = 2 * self.on_grid(by_step.sum(-1).T)
        by_log_variance = by_wave[:, 2:].sum((0, 2)) * self.variances(p)
        return list(
            StencilParameters(
                persistence=np.vdot(d_g, 1 + p.diffusion * laplacian)
                + np.vdot(d_drift, p.velocity),
                diffusion=p.persistence * np.vdot(d_g, laplacian),
                velocity=p.persistence * d_drift,
                source_persistence=np.vdot(d_h, 1 + p.source_diffusion * laplacian),
                source_diffusion=p.source_persistence * np.vdot(d_h, laplacian),
                field_precision=-by_log_variance[0] / p.field_precision,
                source_precision=-by_log_variance[1] / p.source_precision,
                initial_field_sd=2 * by_log_variance[2] / p.initial_field_sd,
                initial_source_sd=2 * by_log_variance[3] / p.initial_source_sd,
            )
        )

    def scans_of(self, position: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """The scan that each element of a parameter leads up to; None if it acts on all."""
        if position != StencilParameters._fields.index("velocity"):
            return None
        return np.broadcast_to(-(-np.arange(shape[-1]) // self.steps), shape)

    def _arguments(self, fourier: FourierBasis, p: StencilParameters) -> tuple[Any, ...]:
        """For the kernels: what each mode needs, 2αν (step, 2), the variances, and the steps."""
        laplacian = _laplacian(fourier)
        each = simd.zeros(fourier.blocks, 4)
        each[:, _REAL_G] = p.persistence * (1 + p.diffusion * laplacian)
        each[:, _H] = p.source_persistence * (1 + p.source_diffusion * laplacian)
        each[:, _SIN_X], each[:, _SIN_Y] = fourier.sines
        drift = np.ascontiguousarray(2 * p.persistence * self.on_grid(p.velocity).T)
        return each, drift, self.variances(p), self.steps


def _laplacian(fourier: FourierBasis) -> np.ndarray:
    """What the four neighbours less four times the cell make of each mode."""
    return 2 * (fourier.cosines.sum(0) - 2)


@njit(cache=simd.CACHE, inline="always")
def _before(variances: np.ndarray, t: int, steps: int) -> tuple[Any, int, int]:
    """(a, b, d, q1, qc, q2) before the steps that lead to scan t, and the range of those steps."""
    later = 1.0 if t else 0.0
    zero = pair(0.0, 0.0)
    q1 = zero.real + (1 - later) * variances[2]
    q2 = zero.real + (1 - later) * variances[3]
    start = (zero + later, zero, zero.real + later, q1, zero, q2)
    return start, max(0, 1 + (t - 1) * steps), 1 + t * steps


@njit(cache=simd.CACHE, inline="always")
def _g(each: np.ndarray, drift: np.ndarray, k: int, step: int) -> Any:
    """The factor g on the modes of block k in this step."""
    along_x = real_at(each, (k, _SIN_X))
    along_y = real_at(each, (k, _SIN_Y))
    return pair(real_at(each, (k, _REAL_G)), -drift[step, 0] * along_x - drift[step, 1] * along_y)


@njit(cache=simd.CACHE, inline="always")
def _after(state: Any, g: Any, h: Any, field_noise: float, source_noise: float) -> Any:
    """F' = T F and Q' = T Q T^H + W, for T = [[g, 1], [0, h]]."""
    a, b, d, q1, qc, q2 = state
    carried = g * qc + q2
    q1 = dot(g, g) * q1 + 2.0 * carried.real - q2 + field_noise
    return g * a, g * b + d, h * d, q1, h * carried, h * h * q2 + source_noise


@njit(cache=simd.CACHE)
def _compose(each: Any, drift: Any, variances: Any, steps: int, system: System) -> None:
    """Write each mode's transition F and innovation covariance Q from scan to scan."""
    transition, innovation = system
    for k in range(len(each)):
        h = real_at(each, (k, _H))
        for t in range(transition.shape[1]):
            state, first, stop = _before(variances, t, steps)
            for step in range(first, stop):
                state = _after(state, _g(each, drift, k, step), h, variances[0], variances[1])
            a, b, d, q1, qc, q2 = state
            put(transition, (k, t, A), a)
            put(transition, (k, t, B), b)
            put(transition, (k, t, D), d)
            put(innovation, (k, t, Q1), q1)
            put(innovation, (k, t, QC), qc)
            put(innovation, (k, t, Q2), q2)


@njit(cache=simd.CACHE)
def _pull_back(
    each: Any, drift: Any, variances: Any, steps: int, gradient: System, by_wave: Any, by_step: Any
) -> None:
    """`_compose` in reverse: for Re g, h and the variances by mode, and for the drift by step."""
    d_transition, d_innovation = gradient
    tape = np.empty((steps, 9, WIDTH))
    for k in range(len(each)):
        h = real_at(each, (k, _H))
        d_real_g = d_h = d_field_noise = d_source_noise = pair(0.0, 0.0).real
        for t in range(d_transition.shape[1]):
            state, first, stop = _before(variances, t, steps)
            for step in range(first, stop):
                i = step - first
                put(tape, (i, 0), state[0])
                put(tape, (i, 2), state[1])
                put(tape, (i, 4), state[2])
                put(tape, (i, 5), state[3])
                put(tape, (i, 6), state[4])
                put(tape, (i, 8), state[5])
                state = _after(state, _g(each, drift, k, step), h, variances[0], variances[1])
            d_a, d_b, d_d = transition_at(d_transition, k, t)
            d_q1 = real_at(d_innovation, (k, t, Q1))
            d_q2 = real_at(d_innovation, (k, t, Q2))
            d_qc = complex_at(d_innovation, (k, t, QC))
            for step in range(stop - 1, first - 1, -1):
                i = step - first
                g = _g(each, drift, k, step)
                a = complex_at(tape, (i, 0))
                b = complex_at(tape, (i, 2))
                d = real_at(tape, (i, 4))
                q1 = real_at(tape, (i, 5))
                qc = complex_at(tape, (i, 6))
                q2 = real_at(tape, (i, 8))
                d_carried = h * d_qc + 2.0 * d_q1
                d_g = conj(a) * d_a + conj(b) * d_b + conj(qc) * d_carried + 2.0 * q1 * d_q1 * g
                d_h += d * d_d + dot(g * qc + q2, d_qc) + 2.0 * h * q2 * d_q2
                d_real_g += d_g.real
                d_field_noise += d_q1
                d_source_noise += d_q2
                for axis in range(2):
                    sine = real_at(each, (k, _SIN_X + axis))
                    put(by_step, (step, axis), real_at(by_step, (step, axis)) - sine * d_g.imag)
                d_a, d_b, d_d = conj(g) * d_a, conj(g) * d_b, d_b.real + h * d_d
                d_q2 = d_carried.real - d_q1 + h * h * d_q2
                d_q1 = dot(g, g) * d_q1
                d_qc = conj(g) * d_carried
            if t == 0:
                put(by_wave, (k, 4), d_q1)
                put(by_wave, (k, 5), d_q2)
        put(by_wave, (k, _REAL_G), d_real_g)
        put(by_wave, (k, _H), d_h)
        put(by_wave, (k, 2), d_field_noise)
        put(by_wave, (k, 3), d_source_noise)
