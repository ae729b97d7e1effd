"""The simulation smoother of `kalman` and its gradient, for a nugget that differs between scans.

The data y are pseudo-observations: a Gaussian surrogate for a likelihood that is not Gaussian.
These kernels work on one block of wavenumbers, whose system the caller has just made, so that all
their scratch stays in the processor's cache. `r` holds each scan's nugget and its square root.
"""

from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.kalman import (
    INVERSE_F,
    K2,
    P22,
    Q1,
    Q2,
    QC,
    Z1,
    Z2,
    A,
    B,
    E,
    System,
    carried_back,
    factor_at,
    gain_at,
    transition_at,
    variances_at,
)
from rainfield.numerics.fourier.simd import (
    WIDTH,
    complex_at,
    conj,
    dot,
    inverse,
    pair,
    put,
    real_at,
)

# The scratch array (time, place, lane) holds a surprise and two filtered means for three filters:
# of y with the noise, which gives the draw; of y alone; and of the nugget times the weights w.
_DRAWN = 0
_DATA = 6
_BACK = 12
SCRATCH = 18

_SCANS_PER_LOG = 8
"""A logarithm is dear, so it is taken of the product of so many variances, as in `kalman`."""


@njit(cache=simd.CACHE, inline="always")
def _updated(work: Any, t: int, place: int, ahead: Any, datum: Any, gain: Any) -> Any:
    """The filtered means from the predicted ones, stored with the surprise."""
    surprise = datum - ahead[0]
    m1 = ahead[0] + gain[0] * surprise
    m2 = ahead[1] + gain[1] * surprise
    put(work, (t, place), surprise)
    put(work, (t, place + 2), m1)
    put(work, (t, place + 4), m2)
    return m1, m2


@njit(cache=simd.CACHE, inline="always")
def _smoothed(work: Any, t: int, place: int, later: Any, gain: Any, transition: Any) -> Any:
    """u[t], λ[t] and F[t]^H λ[t], from `later`, which is F[t+1]^H λ[t+1]."""
    s1, s2 = later
    inverse_f, k1, k2 = gain
    a, b, d = transition
    u = complex_at(work, (t, place)) * inverse_f - (k1 * s1 + conj(k2) * s2)
    return u, (s1 + u, s2), (conj(a) * (s1 + u), conj(b) * (s1 + u) + d * s2)


@njit(cache=simd.CACHE, inline="always")
def _state(work: Any, t: int, place: int, later: Any, variance: Any) -> Any:
    """The smoothed x[t], from the filtered one and its variance."""
    s1, s2 = later
    p11, p21, p22 = variance
    x1 = complex_at(work, (t, place + 2)) + p11 * s1 + conj(p21) * s2
    return x1, complex_at(work, (t, place + 4)) + p21 * s1 + p22 * s2


@njit(cache=simd.CACHE)
def filter_block(system: System, r: Any, y: Any, noise: Any, w: Any, gains: Any, work: Any) -> None:
    """Fill `gains` and run the draw's filter; with weights `w`, also those for the gradient."""
    transition, innovation = system
    zero = pair(0.0, 0.0)
    p11 = zero.real
    p21 = zero
    p22 = zero.real
    drawn = data = back = (zero, zero)
    for t in range(len(work)):
        a, b, d = transition_at(transition, 0, t)
        c1 = a * p11 + b * p21
        c2 = a * conj(p21) + b * p22
        ahead11 = dot(a, c1) + dot(b, c2) + real_at(innovation, (0, t, Q1))
        ahead12 = c2 * d + complex_at(innovation, (0, t, QC))
        inverse_f = inverse(ahead11 + r[t, 0])
        gain = (ahead11 * inverse_f, conj(ahead12) * inverse_f)
        p22 = d * d * p22 + real_at(innovation, (0, t, Q2)) - dot(ahead12, ahead12) * inverse_f
        p11 = r[t, 0] * gain[0]
        p21 = r[t, 0] * gain[1]
        put(gains, (0, t, INVERSE_F), inverse_f)
        put(gains, (0, t, K2), gain[1])
        put(gains, (0, t, P22), p22)

        l1, lc, l2 = factor_at(innovation, 0, t)
        z1 = complex_at(noise, (t, Z1))
        z2 = complex_at(noise, (t, Z2))
        seen = complex_at(y, (t, 0))
        ahead = (l1 * z1 + lc * z2 + a * drawn[0] + b * drawn[1], l2 * z2 + d * drawn[1])
        datum = seen - r[t, 1] * complex_at(noise, (t, E))
        drawn = _updated(work, t, _DRAWN, ahead, datum, gain)
        if len(w):
            ahead = (a * data[0] + b * data[1], d * data[1])
            data = _updated(work, t, _DATA, ahead, seen, gain)
            ahead = (a * back[0] + b * back[1], d * back[1])
            back = _updated(work, t, _BACK, ahead, r[t, 0] * complex_at(w, (t, 0)), gain)


@njit(cache=simd.CACHE)
def draw_block(transition: Any, gains: Any, r: Any, y: Any, noise: Any, work: Any, x: Any) -> None:
    """The draw of x1, after `filter_block`."""
    later = (pair(0.0, 0.0), pair(0.0, 0.0))
    for t in range(len(work) - 1, -1, -1):
        gain = gain_at(gains, r[t, 0], 0, t)
        step = transition_at(transition, 0, t)
        u, _, later = _smoothed(work, t, _DRAWN, later, gain, step)
        error = r[t, 1] * complex_at(noise, (t, E)) + r[t, 0] * u
        put(x, (t, 0), complex_at(y, (t, 0)) - error)


@njit(cache=simd.CACHE)
def evidence_block(gains: np.ndarray, parts: np.ndarray, work: np.ndarray) -> float:
    """log p(y) but for a constant, after `filter_block` with weights."""
    total = 0.0
    for lane in range(WIDTH):
        product = 1.0
        for t in range(len(work)):
            inverse_f = gains[0, t, INVERSE_F, lane]
            total -= (work[t, _DATA, lane] ** 2 + work[t, _DATA + 1, lane] ** 2) * inverse_f
            product *= inverse_f
            if (len(work) - 1 - t) % _SCANS_PER_LOG == 0:
                total = total + parts[lane] * np.log(product)
                product = 1.0
    return 0.5 * total


@njit(cache=simd.CACHE)
def gradient_block(
    system: System, gains: Any, r: Any, parts: Any, noise: Any, w: Any, work: Any, out: Any
) -> Any:
    """The gradient of log p(y) + w · draw, after `filter_block`; see `adjoint` for the algebra.

    `out` takes the gradients for the system, but not for d and q2, and for y.
    Then come an array and a factor: the array gains that factor times the gradient for the noise.
    Returns each wavenumber's gradient for the logarithm of a factor on all nuggets.
    """
    transition, innovation = system
    (d_transition, d_innovation), d_y, pushed, size = out
    weight = real_at(parts, (0,))
    zero = pair(0.0, 0.0)
    drawn = data = back = (zero, zero)
    m = (zero.real, zero, zero.real)
    d_scale = zero.real
    for t in range(len(work) - 1, -1, -1):
        gain = gain_at(gains, r[t, 0], 0, t)
        step = transition_at(transition, 0, t)
        residual, (u1, u2), drawn = _smoothed(work, t, _DRAWN, drawn, gain, step)
        u, (y1, y2), data = _smoothed(work, t, _DATA, data, gain, step)
        solved, (v1, v2), back = _smoothed(work, t, _BACK, back, gain, step)
        n, variance_of_u = variances_at(m, gains, r[t, 0], 0, t)

        z1 = complex_at(noise, (t, Z1))
        z2 = complex_at(noise, (t, Z2))
        l1, lc, l2 = factor_at(innovation, 0, t)
        both = inverse(l1 * l2)
        d_q1 = 0.5 * dot(z1, v1) * both * l2  # through the Cholesky factor
        d_qc = (conj(z2) * v1 - 2.0 * d_q1 * lc) * (both * l1)
        d_qc += v1 * conj(u2) + u1 * conj(v2) + y1 * conj(y2) - weight * n[1]
        put(d_innovation, (0, t, Q1), d_q1 + dot(v1, u1) + 0.5 * (dot(y1, y1) - weight * n[0]))
        put(d_innovation, (0, t, QC), d_qc)

        left = complex_at(w, (t, 0)) - solved
        put(d_y, (t, 0), left - u)
        put(pushed, (t, Z1), complex_at(pushed, (t, Z1)) + size * l1 * v1)
        put(pushed, (t, Z2), complex_at(pushed, (t, Z2)) + size * (conj(lc) * v1 + l2 * v2))
        put(pushed, (t, E), complex_at(pushed, (t, E)) - size * r[t, 1] * left)
        d_scale += 0.5 * r[t, 0] * (dot(u, u) - weight * variance_of_u)  # of log p(y)
        d_scale -= dot(left, r[t, 0] * residual + 0.5 * r[t, 1] * complex_at(noise, (t, E)))

        d_a = d_b = zero
        if t > 0:
            (g11, g12, _, _), m = carried_back(n, transition, 0, t)
            _, k1, k2 = gain_at(gains, r[t - 1, 0], 0, t - 1)
            p11 = r[t - 1, 0] * k1
            p21 = r[t - 1, 0] * k2
            p22 = real_at(gains, (0, t - 1, P22))
            x1, x2 = _state(work, t - 1, _DRAWN, drawn, (p11, p21, p22))
            m1, m2 = _state(work, t - 1, _DATA, data, (p11, p21, p22))
            w1, w2 = _state(work, t - 1, _BACK, back, (p11, p21, p22))
            d_a = v1 * conj(x1) + u1 * conj(w1) + y1 * conj(m1) - weight * (g11 * p11 + g12 * p21)
            d_b = v1 * conj(x2) + u1 * conj(w2) + y1 * conj(m2)
            d_b -= weight * (g11 * conj(p21) + g12 * p22)
        put(d_transition, (0, t, A), d_a)
        put(d_transition, (0, t, B), d_b)
    return d_scale
