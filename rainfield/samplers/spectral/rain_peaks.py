"""Finding the peaks of the gauges' posterior in `spectral`, and jumping between them.

Any shower upwind or downwind may match the gauges by chance, so lag and shift have many peaks, and
a chain does not leave a bad one by small steps.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rainfield.numerics.spectral.footprint import in_space, in_time
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values
from rainfield.samplers.priors import FixedPriors
from rainfield.samplers.spectral.moves import log_prior, moved, vector
from rainfield.samplers.spectral.rain_posterior import LINE, Levels

_PLACE = LINE[:3]
_MOST_LAG, _LEAST_REACH, _SHIFTS = 15, 6, 17
_CANDIDATES, _ITERATIONS = 10, 20
_LOWER_BY, _APART = 14.0, 0.6


class Peak(NamedTuple):
    """A local maximum, and its log density."""

    height: float
    values: Values


def best_matches(data: ScaledData, priors: FixedPriors, values: Values) -> list[Values]:
    """Whole lags and shifts at which the radar correlates best with the readings."""
    lower, upper = data.limits.mean(-1)
    seen, wet, scans = np.isfinite(upper), np.isfinite(lower), len(lower)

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
    readings, tried = whitened(np.where(wet, upper, 0)), []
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


def climbed(levels: Levels, priors: FixedPriors, values: Values, names: Sequence[str]) -> Peak:
    """The peak that these parameters lead to from `values`."""
    free = [name for name in names if name in priors.free]

    def cost(step: np.ndarray) -> float:
        at = moved(values, free, step.tolist())
        prior = log_prior(priors, at, free)
        return min(1e9, -prior - levels.likelihood(at)) if prior > -np.inf else 1e9

    step, options = np.zeros(len(free)), {"maxiter": _ITERATIONS, "ftol": 1e-5, "eps": 1e-5}
    if free:
        bounds = [(-3, 3)] * step.size
        step = minimize(cost, step, method="L-BFGS-B", bounds=bounds, options=options).x
    return Peak(-cost(step), moved(values, free, step.tolist()))


def distinct(found: list[Peak]) -> list[Peak]:
    """Those worth a visit, highest first, each once."""
    kept: list[Peak] = []
    for peak in sorted(found, key=lambda peak: -peak.height):
        at = vector(peak.values, _PLACE)
        apart = all(abs(at - vector(other.values, _PLACE)).max() > _APART for other in kept)
        if not kept or (apart and peak.height > kept[0].height - _LOWER_BY):
            kept.append(peak)
    return kept


class Jumps:
    """Moves of `LINE` by the difference between the nearest peak and another."""

    def __init__(self, peaks: list[Peak]) -> None:
        self.at = np.array([vector(peak.values, LINE) for peak in peaks])
        heights = np.array([peak.height for peak in peaks])
        # The heights are rough, so lower peaks get more than their share.
        self.weights = np.exp((heights - heights.max()) / 4)

    def propose(self, values: Values, rng: np.random.Generator) -> tuple[Values, float]:
        """New values, and the log odds of proposing the way back."""
        here = vector(values, LINE)
        others = self.weights.copy()
        others[source := self._nearest(here)] = 0
        target = int(np.searchsorted(others.cumsum(), others.sum() * rng.random()))
        if target in (source, len(others)):
            return values, -np.inf
        step = self.at[target] - self.at[source]
        if self._nearest(here + step) != target:
            return values, -np.inf
        back = self.weights[source] / (self.weights.sum() - self.weights[target])
        return moved(values, LINE, step.tolist()), np.log(back * others.sum() / others[target])

    def _nearest(self, position: np.ndarray) -> int:
        return int(((self.at - position)[:, : len(_PLACE)] ** 2).sum(1).argmin())
