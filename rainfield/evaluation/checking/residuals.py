"""The residuals' dependence in space and time, against that of replicates.

Given one posterior draw, a reading's residual is its randomised quantile residual (Dunn and Smyth,
1996): the normal score of its place in its own distribution. A replicate's residuals are then
independent standard normals, whatever the censoring and rounding. Each draw gives one curve of the
readings, which is a realised discrepancy (Gelman, Meng and Stern, 1996).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from rainfield.data.storm import Storm
from rainfield.distributions.observation import ObservationModel
from rainfield.errors import RainfieldError
from rainfield.inference.intervals import intervals
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.rebuilding import rebuilt

_VALUES = 1e7
_DRAWS = (10, 100)
"""As many draws are taken as make so many values of the radar, within these limits."""
_LEAST_PAIRS = 10
"""A distance or a lag with fewer pairs of readings is not shown."""
_CLASSES = 5
"""Of the distances between gauges, with equally many pairs in each."""
_CELLS_APART = (1, 2, 3, 4, 6, 8, 12)
_MOST_LAG = 8
_FURTHEST = 1e-6
"""No reading counts as further out in a tail than this, which is 4.75 sds."""

type Statistic = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From residuals to some places along an axis, and the values there."""


class Curves(NamedTuple):
    """A statistic at some distances in km, or lags in minutes."""

    at: np.ndarray
    readings: np.ndarray
    """(draw, place)"""
    replicates: np.ndarray
    """(draw, place)"""


class Residuals(NamedTuple):
    """Of one instrument."""

    variance: Curves
    """The mean square, at one place."""
    variogram: Curves
    autocorrelation: Curves


def residuals_of(fit: Fitted) -> dict[str, Residuals]:
    """For each instrument whose readings the kept draws explain."""
    storm = fit.storm
    workflow = workflow_of(fit)
    generate = workflow.generated_quantities(rebuilt(workflow, fit, same_density=False))
    rng = np.random.default_rng(0)
    count = int(np.clip(_VALUES / storm.radar.size, *_DRAWS))
    statistics: dict[str, tuple[Statistic, ...]] = {
        name: (_mean_square, partial(in_space, storm), partial(autocorrelation, storm))
        for name, in_space in (("gauge", gauge_variogram), ("radar", grid_variogram))
    }
    limits = {name: intervals(storm, name) for name in statistics}
    curves: dict[str, list[list[tuple[np.ndarray, np.ndarray]]]] = {}
    for values in fit.draws(count, rng):
        draw = generate(values)
        for name, each in statistics.items():
            if (given := getattr(draw, name)) is None:
                continue
            found = quantile_residuals(getattr(storm, name).values, limits[name], given, rng)
            if np.isfinite(found).any():
                replicate = rng.standard_normal(found.shape) + 0 * found
                rows = [statistic(one) for statistic in each for one in (found, replicate)]
                curves.setdefault(name, []).append(rows)
    if not curves:
        raise RainfieldError(
            "This fit has no residuals: its draws give no reading a distribution function."
        )
    return {name: _gathered(rows) for name, rows in curves.items()}


def _gathered(draws: list[list[tuple[np.ndarray, np.ndarray]]]) -> Residuals:
    """A draw's list has each statistic of the readings, and then of a replicate."""
    columns = [np.array([values for _, values in column]) for column in zip(*draws, strict=True)]
    places = [at for at, _ in draws[0][::2]]
    return Residuals(*map(Curves, places, columns[::2], columns[1::2]))


def quantile_residuals(
    rates: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    given: ObservationModel,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each reading lies at a random place within the probability of its interval, `limits`."""
    lower, upper = limits
    if (dry := given.measure.dry_up_to) is not None:
        lower = np.where(rates <= dry, -np.inf, lower)
        upper = np.where(rates <= dry, np.maximum(upper, dry), upper)
    with np.errstate(all="ignore"):
        below = np.exp(given.log_between(np.full(rates.shape, -np.inf), lower.clip(0)))
        below = np.where(lower < 0, 0, below)
        within = np.exp(given.log_between(lower, upper))
    if not within.any():  # a likelihood without a distribution function
        return np.full(rates.shape, np.nan)
    place = np.nan_to_num(below) + rng.random(rates.shape) * np.nan_to_num(within)
    return np.where(np.isnan(rates), np.nan, ndtri(place.clip(_FURTHEST, 1 - _FURTHEST)))


def gauge_variogram(storm: Storm, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half the mean square difference of two gauges in one scan, by classes of distance."""
    seen = np.isfinite(residuals).astype(float)
    values = np.nan_to_num(residuals)
    pairs = np.triu_indices(seen.shape[1], 1)
    squares = (values**2).T @ seen
    halves = ((squares + squares.T) / 2 - values.T @ values)[pairs]
    counts = (seen.T @ seen)[pairs]
    km = pdist(np.column_stack([storm.gauge["station_x"], storm.gauge["station_y"]])) / 1000
    nearest_first = np.flatnonzero(counts)[np.argsort(km[counts > 0], kind="stable")]
    classes = np.array_split(nearest_first, int(np.clip(counts.sum() // _LEAST_PAIRS, 1, _CLASSES)))
    classes = [some for some in classes if counts[some].sum() >= _LEAST_PAIRS]
    return (
        np.array([km[some].mean() for some in classes]),
        np.array([halves[some].sum() / counts[some].sum() for some in classes]),
    )


def grid_variogram(storm: Storm, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same of two cells in one row or one column."""
    found: dict[float, float] = {}
    for cells in _CELLS_APART:
        down = residuals[:, cells:] - residuals[:, :-cells]
        across = residuals[..., cells:] - residuals[..., :-cells]
        found[cells * np.abs(storm.spacing).mean() / 1000] = _mean(down**2 / 2, across**2 / 2)
    return _known(found)


def autocorrelation(storm: Storm, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of one place's residuals. They are not centred, so a lasting bias shows too."""
    variance = np.nanmean(residuals**2)
    minutes = (storm.time - storm.time[0]) / np.timedelta64(1, "m")
    lags = range(1, min(_MOST_LAG, len(residuals) // 2) + 1)
    return _known({minutes[k]: _mean(residuals[k:] * residuals[:-k]) / variance for k in lags})


def _mean_square(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(1), np.nanmean(residuals**2)[None]


def _mean(*terms: np.ndarray) -> float:
    count = sum(np.isfinite(some).sum() for some in terms)
    return sum(map(np.nansum, terms)) / count if count >= _LEAST_PAIRS else np.nan


def _known(values: dict[float, float]) -> tuple[np.ndarray, np.ndarray]:
    known = {at: value for at, value in values.items() if np.isfinite(value)}
    return np.array(list(known)), np.array(list(known.values()))
