"""One two-state Kalman smoother for each wavenumber (Sigrist, Künsch and Stahel, 2015).

At each wavenumber a complex state x = (x1, x2) follows

    x[t] = F[t] x[t-1] + L[t] z[t],   F = [[a, b], [0, d]],   L L^H = Q = [[q1, qc], [qc*, q2]],

from x[-1] = 0, and y[t] = x1[t] + sqrt(r) e[t] is observed. The `noise` (z1, z2, e) is white, and
Σ is the covariance of x1 over time. The recursions are those of Durbin and Koopman (2012, ch. 4).
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import read_block, spread_block
from rainfield.numerics.fourier.simd import (
    WIDTH,
    complex_at,
    conj,
    dot,
    inverse,
    pair,
    put,
    real_at,
    root,
)

# Places on the third axis of the arrays (block, time, place, lane). A complex number takes two.

# In a transition: a, b and d of F.
A = 0
B = 2
D = 4

# In an innovation: q1, qc and q2 of Q.
Q1 = 0
QC = 1
Q2 = 3

# In the gains.
INVERSE_F = 0  # 1 / var(y | past)
K2 = 1  # the gain of x2
P22 = 3  # the filtered variance of x2

# In the noise: z1, z2 and e.
Z1 = 0
Z2 = 2
E = 4

# In the scratch array (time, place, lane) of one block; see `smooth_block`.
U = 0
LAMBDA1 = 2
LAMBDA2 = 4
X1 = 6
X2 = 8
SCRATCH = 10  # its number of places

_SCANS_PER_LOG = 8
"""A logarithm is dear, so it is taken of the product of so many variances, too few to overflow."""


class System(NamedTuple):
    """F and Q for every wavenumber and scan; or the gradient of something with respect to them."""

    transition: np.ndarray
    innovation: np.ndarray

    @classmethod
    def zeros(cls, blocks: int, scans: int) -> "System":
        """Room for a system."""
        return cls(simd.zeros(blocks, scans, 5), simd.zeros(blocks, scans, 4))


@njit(cache=simd.CACHE, inline="always")
def transition_at(transition: np.ndarray, k: int, t: int) -> tuple[Any, Any, Any]:
    """a, b and d."""
    a = complex_at(transition, (k, t, A))
    b = complex_at(transition, (k, t, B))
    return a, b, real_at(transition, (k, t, D))


@njit(cache=simd.CACHE, inline="always")
def factor_at(innovation: np.ndarray, k: int, t: int) -> tuple[Any, Any, Any]:
    """L = [[l1, lc], [0, l2]]."""
    l2 = root(real_at(innovation, (k, t, Q2)))
    lc = complex_at(innovation, (k, t, QC)) * inverse(l2)
    return root(real_at(innovation, (k, t, Q1)) - dot(lc, lc)), lc, l2


@njit(cache=simd.CACHE, inline="always")
def gain_at(gains: np.ndarray, r: float, k: int, t: int) -> tuple[Any, Any, Any]:
    """1 / f and the gain (k1, k2). The filtered covariance's first column is r times the gain."""
    inverse_f = real_at(gains, (k, t, INVERSE_F))
    return inverse_f, 1.0 - r * inverse_f, complex_at(gains, (k, t, K2))


@njit(cache=simd.CACHE, inline="always")
def variances_at(m: Any, gains: np.ndarray, r: float, k: int, t: int) -> tuple[Any, Any]:
    """The variance N of λ[t], and that of u[t], from M = F[t+1]^H N[t+1] F[t+1].

    M and N are Hermitian, and given by their elements 11, 12 and 22.
    """
    m11, m12, m22 = m
    inverse_f, k1, k2 = gain_at(gains, r, k, t)
    j = r * inverse_f
    cross = dot(conj(m12), k2)
    rest = dot(k2, k2) * m22 + inverse_f
    n = (j * (j * m11 - 2.0 * cross) + rest, j * m12 - conj(k2) * m22, m22)
    return n, k1 * (k1 * m11 + 2.0 * cross) + rest


@njit(cache=simd.CACHE, inline="always")
def carried_back(n: Any, transition: np.ndarray, k: int, t: int) -> tuple[Any, Any]:
    """G = N F, row by row, and M = F^H G."""
    n11, n12, n22 = n
    a, b, d = transition_at(transition, k, t)
    g11 = n11 * a
    g12 = n11 * b + n12 * d
    g21 = conj(n12) * a
    g22 = dot(n12, b) + n22 * d
    return (g11, g12, g21, g22), (dot(a, g11), conj(a) * g12, dot(b, g12) + d * g22)


@njit(cache=simd.CACHE, nogil=True)
def filter_gains(system: System, r: float, parts: np.ndarray, gains: np.ndarray) -> float:
    """Fill `gains`, which do not depend on the data, and return log det(Σ + r I)."""
    transition, innovation = system
    blocks, scans = gains.shape[:2]
    products = np.empty((1, WIDTH))
    log_det = 0.0
    for k in range(blocks):
        p21 = pair(0.0, 0.0)
        p11 = p22 = p21.real
        product = p11 + 1.0
        for t in range(scans):
            a, b, d = transition_at(transition, k, t)
            c1 = a * p11 + b * p21
            c2 = a * conj(p21) + b * p22  # the first row of F P
            ahead11 = dot(a, c1) + dot(b, c2) + real_at(innovation, (k, t, Q1))
            ahead12 = c2 * d + complex_at(innovation, (k, t, QC))
            inverse_f = inverse(ahead11 + r)
            k2 = conj(ahead12) * inverse_f
            p22 = d * d * p22 + real_at(innovation, (k, t, Q2)) - dot(ahead12, ahead12) * inverse_f
            p11 = r * ahead11 * inverse_f
            p21 = r * k2
            put(gains, (k, t, INVERSE_F), inverse_f)
            put(gains, (k, t, K2), k2)
            put(gains, (k, t, P22), p22)
            product *= ahead11 + r
            if (scans - 1 - t) % _SCANS_PER_LOG == 0:
                put(products, (0,), product)
                product = pair(1.0, 0.0).real
                for lane in range(WIDTH):
                    log_det += parts[k, lane] * np.log(products[0, lane])
    return log_det


@njit(cache=simd.CACHE)
def smooth_block(
    transition: np.ndarray, gains: np.ndarray, r: float, k: int, work: np.ndarray, states: bool
) -> None:
    """Turn y, in `work` at U, into u = (Σ + r I)^-1 y.

    With `states`, also store E(x | y) and the λ for which E(x[t] - F x[t-1] | y) = Q λ[t].
    """
    m1 = m2 = pair(0.0, 0.0)
    for t in range(len(work)):
        a, b, d = transition_at(transition, k, t)
        _, k1, k2 = gain_at(gains, r, k, t)
        m1 = a * m1 + b * m2
        m2 = d * m2
        surprise = complex_at(work, (t, U)) - m1
        m1 = m1 + k1 * surprise
        m2 = m2 + k2 * surprise
        put(work, (t, U), surprise)
        if states:
            put(work, (t, X1), m1)
            put(work, (t, X2), m2)
    s1 = s2 = pair(0.0, 0.0)  # F[t+1]^H λ[t+1]
    for t in range(len(work) - 1, -1, -1):
        a, b, d = transition_at(transition, k, t)
        inverse_f, k1, k2 = gain_at(gains, r, k, t)
        from_later = k1 * s1 + conj(k2) * s2
        u = complex_at(work, (t, U)) * inverse_f - from_later
        put(work, (t, U), u)
        if states:
            p22 = real_at(gains, (k, t, P22))
            put(work, (t, X1), complex_at(work, (t, X1)) + r * from_later)
            put(work, (t, X2), complex_at(work, (t, X2)) + r * k2 * s1 + p22 * s2)
            put(work, (t, LAMBDA1), s1 + u)
            put(work, (t, LAMBDA2), s2)
        s1, s2 = conj(a) * (s1 + u), conj(b) * (s1 + u) + d * s2


@njit(cache=simd.CACHE)
def load_block(y: np.ndarray, scale: float, k: int, work: np.ndarray) -> None:
    """Put `scale` times one block of y into `work`."""
    for t in range(len(work)):
        put(work, (t, U), scale * complex_at(y, (k, t, 0)))


@njit(cache=simd.CACHE)
def simulate_block(system: System, noise: np.ndarray, k: int, work: np.ndarray) -> None:
    """The states that `noise` drives."""
    transition, innovation = system
    x1 = x2 = pair(0.0, 0.0)
    for t in range(len(work)):
        a, b, d = transition_at(transition, k, t)
        l1, lc, l2 = factor_at(innovation, k, t)
        z1 = complex_at(noise, (k, t, Z1))
        z2 = complex_at(noise, (k, t, Z2))
        x1 = a * x1 + b * x2 + l1 * z1 + lc * z2
        x2 = d * x2 + l2 * z2
        put(work, (t, X1), x1)
        put(work, (t, X2), x2)


@njit(cache=simd.CACHE)
def load_difference(
    r: float, y: np.ndarray, noise: np.ndarray, prior: np.ndarray, k: int, work: np.ndarray
) -> None:
    """Put y, less the observations of the simulated states `prior`, into `work`."""
    sd = np.sqrt(r)
    for t in range(len(work)):
        simulated = complex_at(prior, (t, X1)) + sd * complex_at(noise, (k, t, E))
        put(work, (t, U), complex_at(y, (k, t, 0)) - simulated)


@njit(cache=simd.CACHE, nogil=True)
def simulate(system: System, noise: np.ndarray, out: np.ndarray, last: np.ndarray) -> None:
    """The x1 that `noise` drives, and both states at the last scan as in `last_states`."""
    work = np.empty((out.shape[1], SCRATCH, WIDTH))
    for k in range(len(out)):
        simulate_block(system, noise, k, work)
        for t in range(len(work)):
            put(out, (k, t, 0), complex_at(work, (t, X1)))
        put(last, (k, 0, 0), complex_at(work, (len(work) - 1, X1)))
        put(last, (k, 1, 0), complex_at(work, (len(work) - 1, X2)))


@njit(cache=simd.CACHE, nogil=True)
def solve(transition: np.ndarray, gains: np.ndarray, r: float, y: np.ndarray, out: Any) -> None:
    """(Σ + r I)^-1 y, for as many blocks as y has. `out` may be y."""
    work = np.empty((y.shape[1], 2, WIDTH))
    for k in range(len(y)):
        load_block(y, 1.0, k, work)
        smooth_block(transition, gains, r, k, work, np.bool_(False))
        for t in range(len(work)):
            put(out, (k, t, 0), complex_at(work, (t, U)))


@njit(cache=simd.CACHE)
def solve_at_sites(
    transition: np.ndarray, gains: np.ndarray, r: float, basis: Any, values: Any, sums: Any
) -> None:
    """`solve` from sites to sites, in one pass that keeps each block in the cache."""
    work = np.empty((len(values), 2, WIDTH))
    for k in range(len(basis)):
        spread_block(basis[k], values, work)
        smooth_block(transition, gains, r, k, work, np.bool_(False))
        read_block(basis[k], work, sums)


@njit(cache=simd.CACHE)
def covariances(transition: np.ndarray, gains: Any, r: float, same: Any, lagged: Any) -> None:
    """Var(x1[t] | y), and Cov(x1[t], x1[t-1] | y), which is zero at the first scan."""
    zero = pair(0.0, 0.0)
    for k in range(len(gains)):
        m = (zero.real, zero, zero.real)
        put(lagged, (k, 0, 0), zero)
        for t in range(gains.shape[1] - 1, -1, -1):
            n, of_u = variances_at(m, gains, r, k, t)
            put(same, (k, t, 0), pair(r - r * r * of_u, 0.0))
            if t > 0:
                _, k1, k2 = gain_at(gains, r, k, t)
                h1 = of_u - m[0] * k1 - m[1] * k2
                h2 = zero - conj(m[1]) * k1 - m[2] * k2
                a, b, d = transition_at(transition, k, t)
                _, k1, k2 = gain_at(gains, r, k, t - 1)
                put(lagged, (k, t, 0), r * r * (conj(h1) * (a * k1 + b * k2) + conj(h2) * d * k2))
                m = carried_back(n, transition, k, t)[1]


@njit(cache=simd.CACHE, nogil=True)
def last_states(transition: np.ndarray, gains: np.ndarray, r: float, y: Any, out: Any) -> None:
    """E(x | y) at the last scan, with x1 and x2 along the time axis of `out`."""
    work = np.empty((y.shape[1], SCRATCH, WIDTH))
    for k in range(len(y)):
        load_block(y, 1.0, k, work)
        smooth_block(transition, gains, r, k, work, np.bool_(True))
        put(out, (k, 0, 0), complex_at(work, (len(work) - 1, X1)))
        put(out, (k, 1, 0), complex_at(work, (len(work) - 1, X2)))


@njit(cache=simd.CACHE)
def draw(system: System, gains: np.ndarray, r: float, y: Any, noise: Any, out: Any) -> None:
    """x1 given y: simulate from `noise`, then smooth what that leaves of y."""
    sd = np.sqrt(r)
    work = np.empty((y.shape[1], SCRATCH, WIDTH))
    for k in range(len(y)):
        simulate_block(system, noise, k, work)
        load_difference(r, y, noise, work, k, work)
        smooth_block(system.transition, gains, r, k, work, np.bool_(False))
        for t in range(len(work)):
            error = sd * complex_at(noise, (k, t, E)) + r * complex_at(work, (t, U))
            put(out, (k, t, 0), complex_at(y, (k, t, 0)) - error)


@njit(cache=simd.CACHE)
def pull(system: System, gains: np.ndarray, r: float, w: np.ndarray, noise: np.ndarray) -> None:
    """Make the least change to `noise` that adds Cov(x1 | y) w to what `draw` gives."""
    transition, innovation = system
    sd = np.sqrt(r)
    work = np.empty((w.shape[1], SCRATCH, WIDTH))
    for k in range(len(w)):
        load_block(w, r, k, work)
        smooth_block(transition, gains, r, k, work, np.bool_(True))
        for t in range(len(work)):
            l1, lc, l2 = factor_at(innovation, k, t)
            first = complex_at(work, (t, LAMBDA1))
            second = complex_at(work, (t, LAMBDA2))
            left = complex_at(w, (k, t, 0)) - complex_at(work, (t, U))
            put(noise, (k, t, Z1), complex_at(noise, (k, t, Z1)) + l1 * first)
            put(noise, (k, t, Z2), complex_at(noise, (k, t, Z2)) + conj(lc) * first + l2 * second)
            put(noise, (k, t, E), complex_at(noise, (k, t, E)) - sd * left)
