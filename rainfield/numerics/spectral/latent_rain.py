"""The rain at the gauges on its transformed scale, Z, which their readings confine to intervals.

    Z = mean + scale × error,    lower[fill] <= Z <= upper[fill],    all (time, gauge)

The errors times `forward` are the independent series of `two_memories`. The bucket's `fill` is
unknown too, and each of its values gives an interval. If that is a point, the reading is exact.

The gauges may come in independent blocks, all but the last of one size. A matrix between gauges is
then block diagonal, and is stored as its blocks one below the other: (gauge, place in the block).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.normal import LOG_ROOT_TWO_PI, draw_within
from rainfield.numerics.quantiles import level_of, log_mass, quantile
from rainfield.numerics.spectral.two_memories import Innovations, advance, precisions, solve

_REFACTORISE = 1.15
"""A scan reuses an earlier Cholesky factor until a variance has fallen by this factor. The factor
only maps levels to values, and the density allows for it, so the posterior stays exact."""


class Errors(NamedTuple):
    """The joint distribution of the errors."""

    form: Innovations
    forward: np.ndarray
    """(gauge, series)."""
    back: np.ndarray
    """Its inverse."""
    roots: np.ndarray
    """Cholesky factors, transposed, that are close to those of each scan's innovations."""
    root_at: np.ndarray
    """Which of them each scan takes."""
    log_det: float
    """Of the covariance."""


@njit(cache=True)
def times(rows: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """`rows` (time, gauge) times a block diagonal matrix."""
    count, width = blocks.shape
    if count == width:
        return rows @ blocks
    product = np.zeros(rows.shape)
    for t in range(len(rows)):
        for j in range(count):
            first = j - j % width
            out = product[t, first:]
            value = rows[t, j]
            row = blocks[j]
            for i in range(min(width, count - first)):
                out[i] += value * row[i]
    return product


@njit(cache=True)
def _transposed(blocks: np.ndarray) -> np.ndarray:
    count, width = blocks.shape
    turned = np.zeros(blocks.shape)
    for j in range(count):
        first = j - j % width
        for i in range(min(width, count - first)):
            turned[first + i, j - first] = blocks[j, i]
    return turned


@njit(cache=True, error_model="numpy")
def errors_of(form: Innovations, vectors: np.ndarray, sd: np.ndarray) -> Errors:
    """Errors that are the series of `form` once divided by `sd` and turned onto `vectors`."""
    scans, count = form.variance.shape
    width = vectors.shape[1]
    forward = vectors / sd.reshape(-1, 1)
    back = _transposed(vectors * sd.reshape(-1, 1))
    firsts = [0]
    root_at = np.zeros(scans, np.int64)
    log_det = 2 * scans * np.log(sd).sum()
    for t in range(scans):
        stale = False
        for i in range(count):
            stale |= form.variance[firsts[-1], i] > _REFACTORISE * form.variance[t, i]
            log_det += math.log(form.variance[t, i])
        if stale:
            firsts.append(t)
        root_at[t] = len(firsts) - 1
    roots = np.zeros((len(firsts), count, width))
    for index, t in enumerate(firsts):
        for first in range(0, count, width):
            stop = min(first + width, count)
            sds = np.sqrt(form.variance[t, first:stop]).reshape(-1, 1)
            weighted = back[first:stop, : stop - first] * sds
            lower = np.linalg.cholesky(weighted.T @ weighted)
            for j in range(stop - first):
                for i in range(j, stop - first):
                    roots[index, first + j, i] = lower[i, j]
    return Errors(form, np.ascontiguousarray(forward), back, roots, root_at, log_det)


@njit(cache=True, error_model="numpy")
def sequential(
    errors: Errors,
    mean: np.ndarray,
    scale: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    levels: np.ndarray,
    z: np.ndarray,
    find_levels: bool,
) -> float:
    """Write the Z that has these `levels` into `z`; or, if `find_levels`, the levels of `z`.

    A value's level is its quantile within its interval, given all values before it: the map of
    the GHK simulator (Geweke, 1989). The result is the log density of the readings and the levels,
    which are uniform whatever the parameters, and so say far less about them than Z does.
    """
    scans, count = mean.shape
    width = errors.forward.shape[1]
    state = np.zeros((2, count))
    total = -0.5 * errors.log_det - mean.size * LOG_ROOT_TWO_PI
    predicted = np.empty(width)
    shift = np.empty(width)
    innovation = np.empty(count)
    for t in range(scans):
        innovation[:] = 0
        root = errors.roots[errors.root_at[t]]
        jacobian = 1.0
        for first in range(0, count, width):
            size = min(width, count - first)
            series = innovation[first:]
            predicted[:] = 0
            shift[:] = 0
            for i in range(first, first + size):
                level = state[0, i] + state[1, i]
                for k in range(size):
                    predicted[k] += level * errors.back[i, k]
            for k in range(size):
                j = first + k
                centre = mean[t, j] + scale[t, j] * (predicted[k] + shift[k])
                sd = scale[t, j] * root[j, k]
                low = (lower[t, j] - centre) / sd
                high = (upper[t, j] - centre) / sd
                if lower[t, j] == upper[t, j]:
                    value = high
                    jacobian = jacobian / scale[t, j]
                else:
                    if find_levels:
                        levels[t, j] = level_of(low, high, (z[t, j] - centre) / sd)
                    value, density = quantile(low, high, levels[t, j])
                    total = total - density
                    jacobian = jacobian * root[j, k]
                z[t, j] = centre + sd * value
                for i in range(k, size):
                    shift[i] += value * root[j, i]
                for i in range(size):
                    series[i] += shift[k] * errors.forward[j, i]
                if j % 16 == 15 or j == count - 1:  # logarithms are dear, and products overflow
                    total = total + math.log(jacobian)
                    jacobian = 1.0
        for i in range(count):
            total -= 0.5 * innovation[i] ** 2 / errors.form.variance[t, i]
        advance(errors.form, t, state, innovation)
    return total


@njit(cache=True, error_model="numpy")
def gibbs(
    errors: Errors,
    mean: np.ndarray,
    scale: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    fill: np.ndarray,
    z: np.ndarray,
    passes: int,
    rng: np.random.Generator,
) -> None:
    """Update each value of `z`, with its `fill`, given all others. Limits are (time, gauge, fill).

    Every fourth pass draws afresh. The others mirror a value about its mean where its interval
    allows (overrelaxation), which carries a dry spell's level steadily across its range.
    """
    form = errors.form
    forward = errors.forward
    scans, count = z.shape
    diagonal, pull = precisions(form)
    precision = times(diagonal, _transposed(forward * forward))
    change = np.empty(count)
    width = forward.shape[1]
    for number in range(passes):
        solved = solve(form, times((z - mean) / scale, forward))
        moved = np.zeros((2, count))
        for t in range(scans):
            # What this pass has changed in the earlier scans.
            for i in range(count):
                change[i] = -moved[0, i] - moved[1, i]
            advance(form, t, moved, change)
            for i in range(count):
                later = pull[t, 0, i] * moved[0, i] + pull[t, 1, i] * moved[1, i]
                solved[t, i] += change[i] / form.variance[t, i] + later
            for j in range(count):
                k = fill[t, j]
                old = z[t, j]
                score = 0.0
                if lower[t, j, k] == upper[t, j, k]:
                    continue
                first = j - j % width
                size = min(width, count - first)
                for i in range(size):
                    score += forward[j, i] * solved[t, first + i]
                centre = old - scale[t, j] * score / precision[t, j]
                if number % 4:
                    if lower[t, j, k] < 2 * centre - old < upper[t, j, k]:
                        z[t, j] = 2 * centre - old
                else:
                    for _ in range(2):  # all fills whose intervals hold the value are as likely
                        other = int(rng.random() * lower.shape[2])
                        k = other if lower[t, j, other] < old < upper[t, j, other] else k
                    sd = scale[t, j] / math.sqrt(precision[t, j])
                    fill[t, j] = k
                    low = (lower[t, j, k] - centre) / sd
                    high = (upper[t, j, k] - centre) / sd
                    z[t, j] = centre + sd * draw_within(low, high, rng)
                step = (z[t, j] - old) / scale[t, j]
                for i in range(first, first + size):
                    pushed = forward[j, i - first] * step
                    solved[t, i] += diagonal[t, i] * pushed
                    moved[0, i] += form.gain[t, 0, i] * pushed
                    moved[1, i] += form.gain[t, 1, i] * pushed


@njit(cache=True, error_model="numpy")
def impute(
    location: np.ndarray,
    sd: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of Z and the fills, if the values are independent normals before their readings."""
    z = upper[:, :, 0].copy()
    fill = np.zeros(location.shape, np.int64)
    for t, j in np.ndindex(location.shape):
        centre = location[t, j]
        spread = sd[t, j]
        best = -np.inf
        chosen = 0
        if lower[t, j, 0] == upper[t, j, 0]:
            continue
        for k in range(lower.shape[2]):  # the largest after Gumbel noise is a categorical draw
            score = log_mass((lower[t, j, k] - centre) / spread, (upper[t, j, k] - centre) / spread)
            score -= math.log(rng.standard_exponential())
            if score > best:
                best = score
                chosen = k
        low = (lower[t, j, chosen] - centre) / spread
        high = (upper[t, j, chosen] - centre) / spread
        z[t, j] = centre + spread * draw_within(low, high, rng)
        fill[t, j] = chosen
    return z, fill
