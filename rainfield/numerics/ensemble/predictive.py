"""The density of each reading given all earlier ones, for any conditionally Gaussian likelihood.

Under the forecast, the locations of a step's readings are normal: mean + B z, with z ~ N(0, P),
plus noise of the variance q. The readings are taken one at a time. Each one's location is then
N(μ, s²), and Z(μ) is the reading's probability or density with the location integrated out. Let

    slope = d log Z / dμ,    curvature = -d² log Z / dμ².

Given the reading, the location has the mean μ + s² slope and the variance s² - s⁴ curvature. A
normal reading of the value μ + slope / curvature, with the variance 1 / curvature - s², would do
just the same. So that takes its place, here and in the analysis: assumed density filtering (Opper,
1998). For normal readings all this is exact, and is the Kalman filter's likelihood.

Under localisation, a tile's readings are conditioned only on the earlier ones near it, as in
Vecchia's (1988) approximation. Either way the product is a proper density of all the readings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.ensemble.localisation import Tiles
from rainfield.numerics.ensemble.mixtures import NORMAL, integrated
from rainfield.numerics.ensemble.system import Gaussian, Readings

COLUMNS = ("noise", "lower", "upper", "gain", "offset", "sd", "nu")
"""Of a table of readings: gain × location + offset + sd × noise lies in an interval."""
_LEAST_CURVATURE = 1e-6
"""Relative to a normal reading's. An outlier's is negative, and no ensemble can take that."""
_LEAST_VARIANCE = 0.01
"""Of the reading that stands in, relative to sd². Only rounding takes it lower."""


@dataclass(frozen=True, eq=False)
class IntervalReadings(Readings):
    """Any number of readings of each location."""

    table: np.ndarray
    """(reading, column), in the order of the locations."""
    starts: np.ndarray
    """Each location's first row, and then the number of rows."""

    def gaussian(
        self, centre: np.ndarray, anomalies: np.ndarray, q: np.ndarray, tiling: Sequence[Tiles]
    ) -> Gaussian:
        """One normal reading for each location, with the log-density of its true ones."""
        count, members = anomalies.shape
        loadings = anomalies.astype(float) / math.sqrt(members - 1)  # B
        covariance = np.eye(min(count, members))  # P
        if count < members and tiling[0].own is None:  # fewer numbers then say the same
            covariance = loadings @ loadings.T
            loadings = np.eye(count)
        elif count < members:
            covariance = np.eye(members)
        forecast = np.hstack([centre, q], dtype=float)
        found = np.full((3, count), np.nan)
        found[1] = 0
        for tiles in tiling:
            if tiles.own is None:
                near = np.arange(count)[None], np.ones((1, count)), np.ones((1, count), bool)
            else:
                near = tiles.sources[0], tiles.weights[..., 0].astype(float), tiles.own
            _one_by_one(forecast, loadings, covariance, self.table, self.starts, *near, found)
        values = found[0, :, None].astype(centre.dtype)
        precisions = found[1, :, None].astype(centre.dtype)
        return Gaussian(values, precisions, found[2])


@njit(cache=True, error_model="numpy")
def _one_by_one(
    forecast: Any,
    loadings: Any,
    covariance: Any,
    table: Any,
    starts: Any,
    sources: Any,
    weights: Any,
    own: Any,
    found: Any,
) -> None:
    """Fill in `found`, (value, precision or log-density, location), for a batch of tiles.

    `forecast` has each location's mean and q.
    """
    size = len(covariance)
    z = np.empty(size)
    p = np.empty((size, size))
    shared = np.empty(size)  # P b: the covariance of z with one location
    for tile in range(len(sources)):
        for a in range(size):
            z[a] = 0
            for b in range(size):
                p[a, b] = covariance[a, b]
        # Earlier tiles' readings come first, and then exact ones, since they need no approximation.
        for turn in range(3):
            for k in range(sources.shape[1]):
                i = sources[tile, k]
                row = table[starts[i]]
                exact = row[0] == NORMAL and row[1] == row[2]
                its_turn = (1 if exact else 2) if own[tile, k] else 0
                if its_turn != turn or (turn == 0 and not weights[tile, k] * found[1, i] > 0):
                    continue
                mean, variance = _moments(loadings[i], z, p, shared)
                mean += forecast[i, 0]
                q = forecast[i, 1]
                if turn:
                    _stand_in(table[starts[i] : starts[i + 1]], mean, variance + q, found[:, i])
                inverse = weights[tile, k] * found[1, i] / (1 + q * found[1, i])
                gain = inverse / (1 + variance * inverse)
                for a in range(size):
                    factor = gain * shared[a]
                    z[a] += factor * (found[0, i] - mean)
                    for b in range(size):
                        p[a, b] -= factor * shared[b]


@njit(cache=True, inline="always")
def _moments(loading: Any, z: Any, p: Any, shared: Any) -> tuple[float, float]:
    """The mean and variance of b'z. P b goes into `shared`."""
    shared[:] = 0
    for a in range(loading.size):
        factor = loading[a]
        if factor != 0:
            for b in range(loading.size):
                shared[b] += factor * p[a, b]
    mean = 0.0
    variance = 0.0
    for a in range(loading.size):
        mean += loading[a] * z[a]
        variance += loading[a] * shared[a]
    return mean, max(variance, 0.0)


@njit(cache=True, error_model="numpy")
def _stand_in(rows: Any, mean: float, variance: float, found: Any) -> None:
    """The normal reading that does to N(mean, variance) what these readings of it do."""
    start = mean
    pull = 0.0
    precision = 0.0
    found[2] = 0
    for row in rows:
        gain = row[3]
        sd = row[5]
        spread = gain * gain * variance
        logp, slope, curvature = integrated(
            int(row[0]), row[1], row[2], gain * mean + row[4], spread, sd, row[6]
        )
        found[2] += logp
        curvature = max(curvature, _LEAST_CURVATURE / (spread + sd * sd))
        error = max(1 / curvature - spread, _LEAST_VARIANCE * sd * sd)
        precision += gain * gain / error
        pull += gain * (gain * (mean - start) + slope * (spread + error)) / error
        mean += variance * gain * slope
        variance *= error / (spread + error)
    found[0] = start + pull / precision if precision > 0 else start
    found[1] = precision
