"""The field as a function of white noise, given pseudo-observations of all its cells.

The function is the simulation smoother of `fourier.surrogate`. A Hamiltonian move calls it
thousands of times with a new stencil, so each block of wavenumbers is composed, filtered and
differentiated in one go, and no system is stored.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.advection_diffusion.stencil import (
    _H,
    _SIN_X,
    _SIN_Y,
    Stencil,
    StencilParameters,
    _after,
    _before,
    _compose,
    _g,
    _laplacian,
)
from rainfield.numerics.fourier import kalman, simd, surrogate
from rainfield.numerics.fourier.basis import FourierBasis
from rainfield.numerics.fourier.kalman import Q1, QC, A, B, System
from rainfield.numerics.fourier.simd import WIDTH, complex_at, conj, dot, pair, put, real_at


class Slopes(NamedTuple):
    """A gradient with respect to y, the first three of `StencilParameters`, and log(scale)."""

    y: np.ndarray
    persistence: float
    diffusion: float
    velocity: np.ndarray
    log_scale: float


class WhitenedField:
    """The zero-mean field x, given y = x + errors whose variance is a scan's nugget × a scale.

    Fields are Fourier coefficients, and noise and its momentum are three such side by side.
    """

    def __init__(self, stencil: Stencil, fourier: FourierBasis, nuggets: np.ndarray) -> None:
        self.stencil = stencil
        self.fourier = fourier
        self._unscaled = nuggets
        self._size = nuggets.size * fourier.size
        self._x, self._d_y = (simd.zeros(fourier.blocks, nuggets.size, 2) for _ in range(2))
        self._laplacian = _laplacian(fourier)

    def set(self, p: StencilParameters, y: np.ndarray, scale: float = 1.0) -> "WhitenedField":
        """Move to these parameters, pseudo-observations and scale."""
        self._p = p
        self._scale = scale
        nuggets = scale * self._unscaled
        self._nuggets = np.column_stack([nuggets, np.sqrt(nuggets)])
        arguments = self.stencil._arguments(self.fourier, p)
        self._problem = (arguments, self.fourier.parts, self._nuggets, y)
        return self

    def noise_of(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """White noise, given that its draw is x."""
        noise = self.fourier.white(x.shape[1], 3, rng)
        _match(self._problem, x, noise)
        return noise

    def draw(
        self, noise: np.ndarray, momentum: np.ndarray, angle: float, evidence: bool
    ) -> tuple[np.ndarray, float]:
        """Turn the noise and its momentum by `angle`, in place. Returns x, until the next call.

        Also log p(y) − log p(y | x) but for a constant, if `evidence` is asked for.
        """
        logp = _draw(self._problem, noise, momentum, angle, evidence, self._x)
        if evidence:
            errors = self._problem[-1] - self._x
            logp += np.einsum("ktpl,ktpl->t", errors, errors) @ (0.5 / self._nuggets[:, 0])
            logp += 0.5 * self._size * np.log(self._scale)
        return self._x, logp

    def kick(self, noise: np.ndarray, momentum: np.ndarray, w: np.ndarray, size: float) -> Slopes:
        """After `draw`, differentiate log p(y) − log p(y | x) + w · x. That overwrites w.

        The momentum gains `size` times the noise's gradient.
        """
        p = self._p
        by_wave = simd.zeros(self.fourier.blocks, 1)
        by_step = simd.zeros(*p.velocity.T.shape)
        d_scale = simd.zeros(self.fourier.blocks)
        out = (momentum, size, self._d_y, by_wave, by_step, d_scale)
        _kick(self._problem, noise, self._x, w, out)
        d_g = by_wave[:, 0]
        d_drift = 2 * self.stencil.on_grid(by_step.sum(-1).T)
        d_spread = np.vdot(d_g, self._laplacian)
        return Slopes(
            y=self._d_y,
            persistence=d_g.sum() + p.diffusion * d_spread + np.vdot(d_drift, p.velocity),
            diffusion=p.persistence * d_spread,
            velocity=p.persistence * d_drift,
            log_scale=d_scale.sum() + 0.5 * self._size,
        )


@njit(cache=simd.CACHE)
def _room(length: int, places: int) -> np.ndarray:
    """Zeros (1, length, places, lane), aligned as those of `simd.zeros` are."""
    size = length * places * WIDTH
    memory = np.zeros(size + 8)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 8
    return memory[skip : skip + size].reshape(1, length, places, WIDTH)


@njit(cache=simd.CACHE)
def _scratch(scans: int) -> tuple[System, np.ndarray, np.ndarray, np.ndarray]:
    """Room for one block's system, gains, filters and weights."""
    system = System(_room(scans, 5), _room(scans, 4))
    return system, _room(scans, 4), _room(scans, surrogate.SCRATCH)[0], _room(scans, 2)[0]


@njit(cache=simd.CACHE)
def _draw(problem: Any, noise: Any, momentum: Any, angle: float, evidence: bool, x: Any) -> float:
    (each, drift, variances, steps), parts, r, y = problem
    system, gains, work, zeros = _scratch(len(r))
    cosine = np.cos(angle)
    sine = np.sin(angle)
    w = zeros[: len(r) * evidence]
    logp = 0.0
    for k in range(len(y)):
        for t in range(len(r)):
            for place in range(0, 6, 2):
                z = complex_at(noise, (k, t, place))
                speed = complex_at(momentum, (k, t, place))
                put(noise, (k, t, place), cosine * z + sine * speed)
                put(momentum, (k, t, place), cosine * speed - sine * z)
        _compose(each[k : k + 1], drift, variances, steps, system)
        surrogate.filter_block(system, r, y[k], noise[k], w, gains, work)
        surrogate.draw_block(system.transition, gains, r, y[k], noise[k], work, x[k])
        if evidence:
            logp += surrogate.evidence_block(gains, parts[k], work)
    return logp


@njit(cache=simd.CACHE)
def _kick(problem: Any, noise: np.ndarray, x: np.ndarray, w: np.ndarray, out: Any) -> None:
    (each, drift, variances, steps), parts, r, y = problem
    momentum, size, d_y, by_wave, by_step, d_scale = out
    system, gains, work, pulls = _scratch(len(r))
    d_system = _scratch(len(r))[0]
    tape = _room(steps, 9)[0]
    for k in range(len(y)):
        _compose(each[k : k + 1], drift, variances, steps, system)
        for t in range(len(r)):  # the slope of − log p(y | x) in x, and minus that in y
            pull = (1 / r[t, 0]) * (complex_at(x, (k, t, 0)) - complex_at(y, (k, t, 0)))
            put(pulls, (t, 0), pull)
            put(w, (k, t, 0), complex_at(w, (k, t, 0)) + pull)
        surrogate.filter_block(system, r, y[k], noise[k], w[k], gains, work)
        found = (d_system, d_y[k], momentum[k], size)
        total = surrogate.gradient_block(system, gains, r, parts[k:], noise[k], w[k], work, found)
        for t in range(len(r)):
            pull = complex_at(pulls, (t, 0))
            put(d_y, (k, t, 0), complex_at(d_y, (k, t, 0)) - pull)
            total -= 0.5 * r[t, 0] * dot(pull, pull)
        put(d_scale, (k,), total)
        _pull_back(each[k : k + 1], drift, variances, d_system, tape, by_wave[k], by_step)


@njit(cache=simd.CACHE)
def _pull_back(
    each: Any, drift: Any, variances: Any, gradient: System, tape: Any, by_wave: Any, by_step: Any
) -> None:
    """`_compose` of one block in reverse, for Re g and the drift alone."""
    d_transition, d_innovation = gradient
    h = real_at(each, (0, _H))
    along_x = real_at(each, (0, _SIN_X))
    along_y = real_at(each, (0, _SIN_Y))
    d_real_g = pair(0.0, 0.0).real
    for t in range(d_transition.shape[1]):
        state, first, stop = _before(variances, t, len(tape))
        for i in range(stop - first):
            g = _g(each, drift, 0, first + i)
            put(tape, (i, 0), state[0])
            put(tape, (i, 2), state[1])
            put(tape, (i, 4), state[3])
            put(tape, (i, 5), state[4])
            put(tape, (i, 7), g)
            state = _after(state, g, h, variances[0], variances[1])
        d_a = complex_at(d_transition, (0, t, A))
        d_b = complex_at(d_transition, (0, t, B))
        twice_d_q1 = 2.0 * real_at(d_innovation, (0, t, Q1))
        d_qc = complex_at(d_innovation, (0, t, QC))
        for i in range(stop - first - 1, -1, -1):
            g = complex_at(tape, (i, 7))
            d_carried = h * d_qc + twice_d_q1
            d_g = conj(complex_at(tape, (i, 0))) * d_a + conj(complex_at(tape, (i, 2))) * d_b
            d_g += conj(complex_at(tape, (i, 5))) * d_carried
            d_g += real_at(tape, (i, 4)) * twice_d_q1 * g
            d_real_g += d_g.real
            put(by_step, (first + i, 0), real_at(by_step, (first + i, 0)) - along_x * d_g.imag)
            put(by_step, (first + i, 1), real_at(by_step, (first + i, 1)) - along_y * d_g.imag)
            d_a = conj(g) * d_a
            d_b = conj(g) * d_b
            d_qc = conj(g) * d_carried
            twice_d_q1 *= dot(g, g)
    put(by_wave, (0,), d_real_g)


@njit(cache=simd.CACHE)
def _match(problem: Any, x: np.ndarray, noise: np.ndarray) -> None:
    """Kriging: add to the noise its gradient of w · draw, for w = Cov(draw)^-1 (x - draw)."""
    (each, drift, variances, steps), parts, r, y = problem
    system, gains, work, w = _scratch(len(r))
    d_system, exact_gains, unused, solved = _scratch(len(r))
    for k in range(len(y)):
        _compose(each[k : k + 1], drift, variances, steps, system)
        surrogate.filter_block(system, r, y[k], noise[k], w[:0], gains, work)
        surrogate.draw_block(system.transition, gains, r, y[k], noise[k], work, w)
        for t in range(len(r)):
            put(w, (t, 0), complex_at(x, (k, t, 0)) - complex_at(w, (t, 0)))
            put(solved, (t, 0), complex_at(w, (t, 0)))
        # The draw's precision is the prior's plus that of the pseudo-observations.
        kalman.filter_gains(system, 0.0, parts[k:], exact_gains)
        kalman.smooth_block(system.transition, exact_gains, 0.0, 0, solved, np.bool_(False))
        for t in range(len(r)):
            put(w, (t, 0), complex_at(solved, (t, 0)) + (1 / r[t, 0]) * complex_at(w, (t, 0)))
        surrogate.filter_block(system, r, y[k], noise[k], w, gains, work)
        found = (d_system, unused, noise[k], 1.0)
        surrogate.gradient_block(system, gains, r, parts[k:], noise[k], w, work, found)
