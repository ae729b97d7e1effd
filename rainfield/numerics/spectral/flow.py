"""A smooth motion field, and its estimate from a few scans by optical flow.

Velocities are in rows and columns a scan. Maps are (time, row, column), and NaN where unseen.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from rainfield.numerics.gaps import filled
from rainfield.numerics.spectral.tracking import blurred, track
from rainfield.numerics.spectral.warp import cubic, inside, linear

_MOST_COSINES = 24
"""Along each axis. The estimate solves a dense system in all the weights, which this bounds."""
_BLURS = (4.0, 4.0, 2.0, 2.0)
"""Of the maps in each Gauss-Newton step, in cells."""
_WORTH = 0.03
"""What a square of one blur's side counts for, as a share of one independent reading."""
_FORGETTING = 0.75
"""What a pair of scans counts for, beside the pair after it."""
_DEGREES_OF_FREEDOM = 6
"""Of the Student's t of the matching errors, which rain that grows or dies makes heavy-tailed."""


def departure_sd(relative_sd: Any, speed_squared: Any) -> Any:
    """The sd of a departure from the rain's velocity, in cells a scan, in NumPy or PyTensor.

    It is in proportion to the speed, but slow rain counts as moving about one cell a scan.
    """
    return relative_sd * (1 + speed_squared) ** 0.5


class FlowBasis:
    """Cosines on a grid, for a field of unit variance that is smooth over `length` cells.

    With standard normal weights (..., *shape) its covariance is near exp(-d² / 2 length²).
    """

    def __init__(self, cells: tuple[int, ...], length: float) -> None:
        self.rows, self.columns = (self._cosines(count, length) for count in cells)
        self.shape = (self.rows.shape[1], self.columns.shape[1])
        self.size = math.prod(self.shape)

    @staticmethod
    def _cosines(count: int, length: float) -> np.ndarray:
        modes = min(1 + math.ceil(count / length), _MOST_COSINES, count)
        k = np.pi * np.arange(modes) / count
        variance = np.exp(-((k * length) ** 2) / 2) * np.where(k > 0, 2, 1)
        cosines = np.cos(np.outer(np.arange(count) + 0.5, k)) * np.sqrt(variance)
        return cosines / np.sqrt((cosines**2).sum(1).mean())

    def on(self, grid: tuple[int, ...]) -> list[np.ndarray]:
        """The cosines of each axis on a periodic grid, whose padding blends edge into edge."""
        axes = zip((self.rows, self.columns), grid, strict=True)
        return [np.vstack([b, np.linspace(b[-1], b[0], n - len(b) + 2)[1:-1]]) for b, n in axes]

    def field(self, weights: np.ndarray) -> np.ndarray:
        """On the grid without padding."""
        return self.rows @ weights @ self.columns.T

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """The sum over cells of `weight` times the product of each two basis functions."""
        down, across = (
            (b[:, :, None] * b[:, None]).reshape(len(b), -1) for b in (self.rows, self.columns)
        )
        sums = (down.T @ weight @ across).reshape(np.repeat(self.shape, 2))
        return sums.transpose(0, 2, 1, 3).reshape(self.size, -1)


class Flow(NamedTuple):
    """An estimate of the motion, as the rain's mean velocity and each cell's departure from it."""

    velocity: np.ndarray
    weights: np.ndarray
    """Of the basis, (2, *shape), in cells a scan."""
    departure: np.ndarray

    def aligned(self, maps: np.ndarray) -> np.ndarray:
        """The maps as they would be, had all their rain moved at `velocity` up to the last.

        They must be zero where dry, and stay so.
        """
        out = maps.copy()
        shape = maps.shape[1:]
        motion = self.velocity[:, None, None] + self.departure
        for back in range(1, len(maps) * bool(self.weights.any())):
            at = np.indices(shape) + back * self.velocity[:, None, None]
            for _ in range(back):
                at -= linear(motion, *at)
            scan = maps[-1 - back]
            wet, seen = linear(np.array([scan > 0, np.isfinite(scan)], float), *at)
            edged = np.pad(np.nan_to_num(filled(scan)), 2, "edge")[None]
            moved = np.where(wet > seen / 2, cubic(edged, *at + 2)[0].clip(1e-3), 0)
            out[-1 - back] = np.where(seen * inside(at, shape) > 0.5, moved, np.nan)
        return out


def optical_flow(maps: np.ndarray, basis: FlowBasis, sd: float) -> Flow:
    """The steady motion that best carries each blurred map into the next (Lucas and Kanade, 1981).

    `sd` is the departures' prior sd, relative to the speed.
    """
    shape = maps.shape[1:]
    weights = np.zeros((2, *basis.shape))
    tracked = track(maps)
    start = tracked.typical
    if len(maps) < 2 or min(shape) < 3 or not sd or not (maps[-1] > 0).any():
        return Flow(start, weights, np.zeros((2, *shape)))
    seen = np.isfinite(maps).astype(np.float32)
    known = np.nan_to_num([filled(scan) for scan in maps]).astype(np.float32)
    # The first basis function is a constant, and has no prior to speak of.
    level = basis.rows[0, 0] * basis.columns[0, 0]
    prior = np.ones(weights.shape)
    prior /= departure_sd(sd, start @ start) ** 2
    prior[:, 0, 0] *= 1e-4
    rain = blurred(known[-1], _BLURS[0]) + 0.01
    if tracked.cluttered.mean() > 0.5:  # changes move with the rain, and lack what stays
        known = np.diff(known, axis=0)
        seen = seen[1:] * seen[:-1]
    smooth = {blur: _with_gradients(known, seen, blur) for blur in set(_BLURS)}
    for blur in _BLURS:
        motion = start[:, None, None] + basis.field(weights)
        yy, yx, xx, *pull = _normal_equations(smooth[blur], motion) * (_WORTH / blur**2)
        cross = basis.gram(yx)
        curvature = np.block([[basis.gram(yy), cross], [cross, basis.gram(xx)]])
        slope = basis.rows.T @ np.array(pull) @ basis.columns - prior * weights
        step = linalg.cho_solve(
            linalg.cho_factor(curvature + np.diag(prior.ravel())), slope.ravel()
        )
        weights += step.reshape(weights.shape)
    mean = (basis.field(weights) * rain).sum((1, 2)) / rain.sum()
    weights[:, 0, 0] -= mean / level
    return Flow(start + mean, weights, basis.field(weights))


def _with_gradients(maps: np.ndarray, seen: np.ndarray, blur: float) -> np.ndarray:
    smooth = blurred(maps, blur)
    return np.stack([smooth, *np.gradient(smooth, axis=(1, 2)), seen], 1)


def _normal_equations(maps: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Each cell's part of the curvature (three) and the slope (two) of the log-likelihood."""
    origin = np.indices(motion.shape[1:]) - motion
    on_grid = inside(origin, motion.shape[1:])
    total = np.zeros((5, *motion.shape[1:]))
    for age, scan in enumerate(range(len(maps) - 1, 0, -1)):
        new = maps[scan]
        old = linear(maps[scan - 1], *origin)
        error = new[0] - old[0]
        down, across = (new[1:3] + old[1:3]) / 2
        weight = on_grid * new[3] * old[3]
        # A feature that is matched better by standing still is not carried by the wind.
        standing = np.abs(new[:3] - maps[scan - 1, :3]).sum(0)
        moving = np.abs(new[:3] - old[:3]).sum(0)
        weight *= np.minimum(1, (standing + 1e-6) / (moving + 1e-6)) ** 2
        edges = weight * (down**2 + across**2)
        variance = np.vdot(edges, error**2) / (edges.sum() + 1e-9) + 1e-4
        weight *= (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM * variance + error**2)
        terms = [down * down, down * across, across * across, -down * error, -across * error]
        total += _FORGETTING**age * weight * np.array(terms)
    return total
