"""Gradients through the smoother of `kalman`, with respect to F, Q, r and y.

The gradient with respect to a complex z is ∂/∂Re z + i ∂/∂Im z. Everything follows from one fact:
if smoothing y and y' gives (u, λ, x) and (u', λ', x'), then

    u^H dΣ u' = sum over t of  λ^H dQ λ' + λ^H dF x'[t-1] + λ'^H dF x[t-1]   (real parts).
"""

from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.kalman import (
    LAMBDA1,
    LAMBDA2,
    P22,
    Q1,
    Q2,
    QC,
    SCRATCH,
    X1,
    X2,
    Z1,
    Z2,
    A,
    B,
    D,
    E,
    System,
    U,
    carried_back,
    factor_at,
    gain_at,
    load_block,
    load_difference,
    simulate_block,
    smooth_block,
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


@njit(cache=simd.CACHE)
def log_likelihood_block(
    system: System, gains: Any, r: float, parts: Any, y: Any, k: int, work: Any, out: Any
) -> None:
    """One block's gradient of log N(y; 0, Σ + r I), and its terms of the sums."""
    transition = system.transition
    (d_transition, d_innovation), d_y, sums = out
    load_block(y, 1.0, k, work)
    smooth_block(transition, gains, r, k, work, np.bool_(True))
    weight = real_at(parts, (k,))
    zero = pair(0.0, 0.0)
    quadratic = d_r = zero.real
    m = (zero.real, zero, zero.real)
    for t in range(len(work) - 1, -1, -1):
        n, of_u = variances_at(m, gains, r, k, t)
        u = complex_at(work, (t, U))
        quadratic += dot(u, complex_at(y, (k, t, 0)))
        d_r += 0.5 * (dot(u, u) - weight * of_u)
        put(d_y, (k, t, 0), zero - u)

        first = complex_at(work, (t, LAMBDA1))
        second = complex_at(work, (t, LAMBDA2))
        put(d_innovation, (k, t, Q1), 0.5 * (dot(first, first) - weight * n[0]))
        put(d_innovation, (k, t, QC), first * conj(second) - weight * n[1])
        put(d_innovation, (k, t, Q2), 0.5 * (dot(second, second) - weight * n[2]))
        d_a = zero
        d_b = zero
        d_d = zero.real
        if t > 0:
            (g11, g12, g21, g22), m = carried_back(n, transition, k, t)
            _, k1, k2 = gain_at(gains, r, k, t - 1)
            p11 = r * k1
            p21 = r * k2
            p22 = real_at(gains, (k, t - 1, P22))
            x1 = complex_at(work, (t - 1, X1))
            x2 = complex_at(work, (t - 1, X2))
            d_a = first * conj(x1) - weight * (g11 * p11 + g12 * p21)
            d_b = first * conj(x2) - weight * (g11 * conj(p21) + g12 * p22)
            d_d = dot(second, x2) - weight * (dot(p21, g21) + g22 * p22)
        put(d_transition, (k, t, A), d_a)
        put(d_transition, (k, t, B), d_b)
        put(d_transition, (k, t, D), d_d)
    put(sums, (k, 0), quadratic)
    put(sums, (k, 1), d_r)


@njit(cache=simd.CACHE)
def add_draw_block(
    system: System, gains: Any, r: float, y: Any, noise: Any, w: Any, k: int, work: Any, out: Any
) -> None:
    """Add one block's gradient of w · draw(y, noise), the noise held fixed."""
    transition, innovation = system
    (d_transition, d_innovation), d_y, sums = out
    prior = work[0]
    rest = work[1]
    back = work[2]
    simulate_block(system, noise, k, prior)
    load_difference(r, y, noise, prior, k, rest)
    smooth_block(transition, gains, r, k, rest, np.bool_(True))
    load_block(w, r, k, back)
    smooth_block(transition, gains, r, k, back, np.bool_(True))
    d_r = real_at(sums, (k, 1))
    per_sd = 0.5 / np.sqrt(r)
    for t in range(len(back)):
        left = complex_at(w, (k, t, 0)) - complex_at(back, (t, U))
        put(d_y, (k, t, 0), complex_at(d_y, (k, t, 0)) + left)
        d_r -= dot(left, per_sd * complex_at(noise, (k, t, E)) + complex_at(rest, (t, U)))

        v1 = complex_at(back, (t, LAMBDA1))
        v2 = complex_at(back, (t, LAMBDA2))
        u1 = complex_at(rest, (t, LAMBDA1))
        u2 = complex_at(rest, (t, LAMBDA2))
        z1 = complex_at(noise, (k, t, Z1))
        z2 = complex_at(noise, (k, t, Z2))
        l1, lc, l2 = factor_at(innovation, k, t)
        both = inverse(l1 * l2)
        d_q1 = 0.5 * dot(z1, v1) * both * l2  # through the Cholesky factor
        d_qc = (conj(z2) * v1 - 2.0 * d_q1 * lc) * (both * l1)
        d_q2 = 0.5 * (dot(z2, v2) - dot(lc, d_qc)) * both * l1
        d_qc += v1 * conj(u2) + u1 * conj(v2)
        put(d_innovation, (k, t, Q1), real_at(d_innovation, (k, t, Q1)) + d_q1 + dot(v1, u1))
        put(d_innovation, (k, t, QC), complex_at(d_innovation, (k, t, QC)) + d_qc)
        put(d_innovation, (k, t, Q2), real_at(d_innovation, (k, t, Q2)) + d_q2 + dot(v2, u2))
        if t > 0:
            x1 = complex_at(prior, (t - 1, X1)) + complex_at(rest, (t - 1, X1))
            x2 = complex_at(prior, (t - 1, X2)) + complex_at(rest, (t - 1, X2))
            w1 = complex_at(back, (t - 1, X1))
            w2 = complex_at(back, (t - 1, X2))
            d_a, d_b, d_d = transition_at(d_transition, k, t)
            put(d_transition, (k, t, A), d_a + v1 * conj(x1) + u1 * conj(w1))
            put(d_transition, (k, t, B), d_b + v1 * conj(x2) + u1 * conj(w2))
            put(d_transition, (k, t, D), d_d + dot(v2, x2) + dot(u2, w2))
    put(sums, (k, 1), d_r)


@njit(cache=simd.CACHE)
def gradient(
    system: System, gains: Any, r: float, parts: Any, y: Any, noise: Any, w: Any, out: Any
) -> None:
    """The gradient of log N(y; 0, Σ + r I) + w · draw(y, noise); an empty w counts as zero.

    `out` takes the gradients for the system and for y, and terms (block, 2, lane) that add up to
    y · (Σ + r I)^-1 y and to the gradient for r.
    """
    work = np.empty((3, y.shape[1], SCRATCH, WIDTH))
    for k in range(len(y)):
        log_likelihood_block(system, gains, r, parts, y, k, work[0], out)
        if w.size:
            add_draw_block(system, gains, r, y, noise, w, k, work, out)
