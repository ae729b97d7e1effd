"""Weights that follow a multivariate random walk whose steps have a Wishart precision Q.

The data enter as the log-likelihood Σ_t (b_t · α_t - α_t' G α_t / 2): `score` holds b (time,
weight) and `information` is G. The weights' precision is then a band matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit


class WalkPrior(NamedTuple):
    """α_1 ~ N(0, I / first_precision) and Q ~ Wishart(degrees, rate⁻¹)."""

    first_precision: float
    degrees: float
    rate: np.ndarray


@njit(cache=True, error_model="numpy")
def factorise(
    prior: WalkPrior, precision: np.ndarray, information: np.ndarray, scans: int
) -> np.ndarray:
    """The Cholesky factor L of the weights' precision, as band[i, k] = L[i, i - k]."""
    p = len(precision)
    band = np.zeros((scans * p, 2 * p))
    for i in range(scans * p):
        t, row = divmod(i, p)
        first = max(0, (t - 1) * p)
        for j in range(first, i + 1):
            if j < t * p:
                value = -precision[row, j - first]
            else:
                neighbours = int(t > 0) + int(t < scans - 1)
                value = information[row, j - t * p] + neighbours * precision[row, j - t * p]
                if i == j and t == 0:
                    value += prior.first_precision
            for k in range(first, j):
                value -= band[i, i - k] * band[j, j - k]
            band[i, i - j] = math.sqrt(value) if i == j else value / band[j, 0]
    return band


@njit(cache=True, error_model="numpy")
def solve(band: np.ndarray, score: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The weights given the data: their mean if `noise` is zero, a draw if it is white."""
    weights = score.copy()
    flat = weights.reshape(-1)
    white = noise.reshape(-1)
    for i in range(flat.size):
        value = flat[i]
        for k in range(1, min(i + 1, band.shape[1])):
            value -= band[i, k] * flat[i - k]
        flat[i] = value / band[i, 0]
    for i in range(flat.size - 1, -1, -1):
        value = flat[i] + white[i]
        for k in range(1, min(flat.size - i, band.shape[1])):
            value -= band[i + k, k] * flat[i + k]
        flat[i] = value / band[i, 0]
    return weights


@njit(cache=True)
def white(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws."""
    noise = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            noise[i, j] = rng.standard_normal()
    return noise


@njit(cache=True)
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A product of small matrices, of any layout and perhaps empty."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
    return out


@njit(cache=True)
def draw_precision(prior: WalkPrior, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Q given the weights, by Bartlett's decomposition."""
    scans, p = weights.shape
    rate = prior.rate.copy()
    bartlett = np.zeros((p, p))
    for i in range(p):
        for j in range(p):
            for t in range(1, scans):
                rate[i, j] += (weights[t, i] - weights[t - 1, i]) * (
                    weights[t, j] - weights[t - 1, j]
                )
        for j in range(i):
            bartlett[i, j] = rng.standard_normal()
        bartlett[i, i] = math.sqrt(rng.chisquare(prior.degrees + scans - 1 - i))
    root = product(_inverse_lower(np.linalg.cholesky(rate)).T, bartlett)
    return product(root, root.T)


@njit(cache=True, error_model="numpy")
def _inverse_lower(lower: np.ndarray) -> np.ndarray:
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j] * inverse[i, i]
    return inverse


@njit(cache=True, error_model="numpy")
def interweave(
    prior: WalkPrior,
    precision: np.ndarray,
    weights: np.ndarray,
    information: np.ndarray,
    score: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move the weights, in place, together with Q, which is returned.

    Where the data say little about the steps, Q and the weights pin each other down. So write
    α_t = mean + L z_t with L L' = Q⁻¹, and move L with z held still (the interweaving of Yu and
    Meng, 2011). Adding a multiple of a later column of L to an earlier one has a normal
    conditional; stretching a column is a Metropolis move.
    """
    scans, p = weights.shape
    root = np.linalg.cholesky(np.linalg.inv(precision))
    inverse = _inverse_lower(root)
    centred = weights.copy()
    for i in range(p):
        middle = weights[:, i].sum() / scans
        for t in range(scans):
            centred[t, i] -= middle
    z = product(centred, inverse.T)
    gram = product(z.T, z)
    # The gradient of the log-likelihood with respect to L, kept up to date.
    gradient = product((score - product(weights, information)).T, z)
    pulled = np.empty(p)
    for j in range(p):
        for i in range(j, p):
            # The move adds c × column i to column j, which adds c × slope - c² × curvature / 2.
            slope = curvature = cross = own = 0.0
            for k in range(p):
                pulled[k] = 0.0
                for m in range(p):
                    pulled[k] += information[k, m] * root[m, i]
                    cross += inverse[i, k] * prior.rate[k, m] * inverse[j, m]
                    own += inverse[j, k] * prior.rate[k, m] * inverse[j, m]
                first = root[k, i] * z[0, j]
                slope += root[k, i] * gradient[k, j] - prior.first_precision * first * weights[0, k]
                curvature += root[k, i] * pulled[k] * gram[j, j] + prior.first_precision * first**2
            if i > j:
                c = (slope + cross) / (curvature + own)
                c += rng.standard_normal() / math.sqrt(curvature + own)
                shrink = c
            else:
                log_stretch = rng.standard_normal() * 0.15 * 8 ** rng.random()
                c = math.expm1(log_stretch)
                shrink = c / (1 + c)
                change = c * slope - 0.5 * (c * c * curvature + own * math.expm1(-2 * log_stretch))
                change += (p - 2 * j - prior.degrees - 1) * log_stretch
                if not change > -rng.standard_exponential():
                    continue
            for k in range(p):
                for t in range(scans):
                    weights[t, k] += c * root[k, i] * z[t, j]
                for m in range(p):
                    gradient[k, m] -= c * pulled[k] * gram[j, m]
                root[k, j] += c * root[k, i]
                inverse[i, k] -= shrink * inverse[j, k]
    return product(inverse.T, inverse)
