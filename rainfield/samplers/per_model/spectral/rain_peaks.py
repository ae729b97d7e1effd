"""Finding the peaks of the gauges' posterior in `spectral`.

Any shower upwind or downwind may match the gauges by chance, so lag and shift have many peaks, and
a chain does not leave a bad one by small steps. The same rain is also found a scan earlier and
further upwind, so the peaks often lie on a long ridge.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rainfield.numerics.spectral.footprint import in_space, in_time
from rainfield.numerics.spectral.latent_rain import impute
from rainfield.numerics.spectral.rain_posterior import (
    SCALARS,
    Problem,
    likelihood,
    log_prior,
    parts_of,
    updated,
)
from rainfield.numerics.spectral.rain_sweep import limits_at, opened
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.coordinates import moved, vector
from rainfield.samplers.shared.priors import FixedPriors

_PLACE = SCALARS[:3]

# The search for matches.
_MOST_LAG = 15
"""In scans, either way."""
_LEAST_REACH = 6
"""Of the shifts, in cells either way."""
_SHIFTS = 17
"""Tried along each axis."""
_CANDIDATES = 10
"""The best matches, which are climbed."""

# The peaks.
_ITERATIONS = 20
"""Of a climb."""
_LOWER_BY = 14.0
"""A peak so far under the highest in log density has a millionth of its density, and is dropped."""
_APART = 0.6
"""Peaks closer than this in the lag and both shifts are the same."""

# The lattice.
_SPACING = 0.5
"""In scans and cells."""
_DEEPEST = 28.0
"""How far under the top it reaches in log density: further than peaks, as its heights are rough."""
_FLATTER = 2.5
"""The temperature at which heights become the chances of a jump."""
_EVENLY = 0.25
"""The share of the mean chance that every point gets besides."""


class Peak(NamedTuple):
    """A local maximum, and its log density."""

    height: float
    values: Values


def without_bias(values: Values) -> Values:
    """For other parameters, which that bias does not suit."""
    return {name: value for name, value in values.items() if name != "bias"}


def best_matches(data: ScaledData, priors: FixedPriors, values: Values) -> list[Values]:
    """Whole lags and shifts at which the radar correlates best with the readings."""
    lower, upper = data.limits.mean(-1)
    seen = np.isfinite(upper)
    wet = np.isfinite(lower)
    scans = len(lower)

    def whitened(table: np.ndarray) -> np.ndarray:
        """Roughly: half of what all gauges share, and of what lasts, is taken out."""
        table = seen * (table - np.mean(table, (-2, -1), keepdims=True, where=seen))
        table = table - 0.5 * table.mean(-1, keepdims=True)
        table[..., 1:, :] -= 0.5 * table[..., :-1, :]
        return table

    reach = min(max(_LEAST_REACH, 1.5 * data.surroundings.blur), max(data.radar.shape[:2]) / 2)
    shift = np.unique(np.linspace(-reach, reach, _SHIFTS).round())
    lag = np.arange(-min(_MOST_LAG, scans), min(_MOST_LAG, scans) + 1.0)
    lags, *shifts = (
        grid if name in priors.free else np.array([values[name]])
        for name, grid in zip(_PLACE, (lag, shift, shift), strict=True)
    )
    earlier = np.clip(np.arange(scans) - np.rint(lags).astype(int)[:, None], 0, scans - 1)
    readings = whitened(np.where(wet, upper, 0))
    tried = []
    for east, north in itertools.product(*shifts):
        window = data.footprint(values | {"shift_east": east, "shift_north": north})
        rows, columns = (data.locations - [window.down, window.across]).T
        above = in_time(in_space(data.radar, rows, columns, window.blur), 0.0, window.spread)
        radar = whitened(data.transform(above)[earlier])
        squares = (radar**2).sum((1, 2)) * (readings**2).sum() + 1e-9
        explained = np.maximum(np.tensordot(radar, readings, 2), 0) ** 2 / squares
        for lag, gain in zip(lags, -wet.sum() / 3 * np.log1p(-0.999 * explained), strict=True):
            at = dict(zip(_PLACE, map(float, (lag, east, north)), strict=True))
            tried.append((gain + priors.logp(at, _PLACE), at))
    best: list[Values] = []
    for merit, at in sorted(tried, key=lambda one: -one[0])[: 30 * _CANDIDATES]:
        if merit > -np.inf and all(sum(abs(at[n] - b[n]) for n in _PLACE) > 2 for b in best):
            best.append(at)
    return best[:_CANDIDATES] or [{}]


class Landscape:
    """The parameters' density, given the faults and unreliabilities in `values`.

    Z has fills and levels that are drawn once, so the density is smooth. They are drawn given the
    bias, if `values` has one, and otherwise from their prior.
    """

    def __init__(
        self, problem: Problem, limits: np.ndarray, values: Values, rng: np.random.Generator
    ) -> None:
        fill = rng.integers(limits.shape[-1], size=limits.shape[1:3])
        self.problem = problem
        self.limits = limits_at(limits, values["fault"], fill)
        self.levels = rng.uniform(0.02, 0.98, fill.shape)
        self.z = np.zeros(fill.shape)
        self.sd = np.sqrt(values["unreliability"])
        self.parts = parts_of(problem, self.sd, vector(values, SCALARS))
        if "bias" in values:
            signal = self.parts.mean + self.parts.scale * values["bias"]
            sd = self.parts.scale * self.sd * values["gauge_sd"]
            self.z, fill = impute(signal, sd, *opened(limits, values["fault"]), rng)
            self.limits = limits_at(limits, values["fault"], fill)
            likelihood(self.parts, self.limits, self.levels, self.z, True)

    def height(self, at: np.ndarray) -> float:
        """The log density of these coordinates."""
        if (prior := log_prior(self.problem, at)) == -np.inf:
            return prior
        self.parts = updated(self.problem, self.sd, self.parts, at, False)
        return prior + likelihood(self.parts, self.limits, self.levels, self.z, False)

    def climbed(self, values: Values, moving: np.ndarray) -> Peak:
        """The peak that the `moving` parameters lead to from `values`."""
        start = vector(values, SCALARS)
        along = np.eye(moving.size)[moving]

        def cost(step: np.ndarray) -> float:
            return min(1e9, -self.height(start + step @ along))

        step = np.zeros(len(along))
        options = {"maxiter": _ITERATIONS, "ftol": 1e-5, "eps": 1e-5}
        if step.size:
            bounds = [(-3, 3)] * step.size
            step = minimize(cost, step, method="L-BFGS-B", bounds=bounds, options=options).x
        return Peak(-cost(step), moved(without_bias(values), SCALARS, (step @ along).tolist()))

    def with_bias(self, values: Values) -> Values:
        """The parameters, and a bias that suits them and the readings."""
        self.height(vector(values, SCALARS))
        return values | {"bias": (self.z - self.parts.mean) / self.parts.scale}


def distinct(found: list[Peak]) -> list[Peak]:
    """Those worth a visit, highest first, each once."""
    kept: list[Peak] = []
    for peak in sorted(found, key=lambda peak: -peak.height):
        at = vector(peak.values, _PLACE)
        apart = all(abs(at - vector(other.values, _PLACE)).max() > _APART for other in kept)
        if not kept or (apart and peak.height > kept[0].height - _LOWER_BY):
            kept.append(peak)
    return kept


def explored(
    landscapes: list[Landscape], peaks: list[Peak], free: np.ndarray, most: int
) -> list[Peak]:
    """Up to so many points of a lattice in lag and shift, filled outward from the peaks.

    The highest are spread from first, so the lattice follows a ridge. The other parameters are
    those of the first peak.
    """
    values = peaks[0].values
    moving = np.eye(len(_PLACE), dtype=int)[free[: len(_PLACE)]]
    origin = vector(values, SCALARS)
    heights = {}
    queue: list[tuple[float, tuple[int, ...]]] = []

    def visit(index: np.ndarray) -> None:
        if (key := tuple(index.tolist())) not in heights:
            at = origin + np.pad(_SPACING * index, (0, origin.size - index.size))
            heights[key] = float(np.mean([landscape.height(at) for landscape in landscapes]))
            heapq.heappush(queue, (-heights[key], key))

    for peak in peaks:
        visit(np.rint((vector(peak.values, _PLACE) - origin[: len(_PLACE)]) / _SPACING).astype(int))
    top = -np.inf
    while queue and len(heights) < most and -queue[0][0] > top - _DEEPEST:
        depth, key = heapq.heappop(queue)
        top = max(top, -depth)
        for step in (*moving, *-moving):
            visit(key + step)
    return [
        Peak(height, moved(values, _PLACE, [_SPACING * i for i in key]))
        for key, height in heights.items()
        if height >= top - _DEEPEST
    ]


def as_table(points: list[Peak]) -> np.ndarray:
    """Each point's coordinates, and last how often to jump to it.

    The heights are rough, and too low far from the first peak, whose other parameters they have.
    So lower points get more than their share, or a chain would be slow to leave them.
    """
    heights = np.nan_to_num([point.height for point in points], neginf=-1e9)
    weights = np.exp((heights - heights.max()) / _FLATTER)
    weights += _EVENLY * weights.mean()
    return np.column_stack([[vector(point.values, SCALARS) for point in points], weights])
