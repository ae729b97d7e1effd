"""Ordinary kriging, and kriging with external drift (KED), of each scan to one place.

The correlation is (1 − nugget) exp(−distance / range). All scans share the range and the nugget,
which are chosen by restricted maximum likelihood (REML). Each scan has its own mean, slope and
variance. With a nugget of one, ordinary kriging gives the mean of the values.
"""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

_RANGES = (0.3, 1.0, 3.0, 10.0)
"""Those that are tried, in units of the median distance from the sites to the place."""
_NUGGETS = (0.02, 0.2, 0.5)
_MOST_SLOPE = 10.0
"""On the drift. A few sites with nearly the same drift could give any slope, so it is bounded."""
_TINY = 1e-12


def kriged(
    sites: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
    drift: np.ndarray | None = None,
) -> np.ndarray:
    """The estimates (time,) at a place (x, y), from `values` (time, site) that may be NaN.

    `drift` (time, site) is the covariate at each site, less that at the place.
    """
    drift = np.zeros(values.shape) if drift is None else drift
    known = np.isfinite(values + drift)
    values = np.where(known, values, 0)
    drift = np.where(known, drift, 0)
    estimates = np.where(known.any(1), 0.0, np.nan)
    wet = values.any(1)
    if not wet.any():
        return estimates

    points = np.vstack([sites, place])
    distance = cdist(points, points)
    unit = np.median(distance[-1, :-1]) or 1.0
    correlations = [np.zeros(distance.shape)] + [
        (1 - nugget) * np.exp(-distance / (unit * length))
        for length, nugget in itertools.product(_RANGES, _NUGGETS)
    ]
    fits = [_fitted(one, known[wet], values[wet], drift[wet]) for one in correlations]
    estimates[wet] = max(fits, key=lambda fit: fit[0])[1]
    return estimates


def _fitted(
    correlation: np.ndarray, known: np.ndarray, values: np.ndarray, drift: np.ndarray
) -> tuple[float, np.ndarray]:
    """The restricted log-likelihood and the estimates. The place is last in `correlation`."""
    # A missing value becomes an independent zero, which changes neither result.
    patterns, pattern_of = np.unique(known, axis=0, return_inverse=True)
    between = correlation[:-1, :-1] * (patterns[:, :, None] & patterns[:, None])
    sites = np.arange(known.shape[1])
    between[:, sites, sites] = 1
    roots = np.linalg.cholesky(between)
    whitening = np.linalg.inv(roots)[pattern_of]
    columns = np.array([values, known, drift, known * correlation[-1, :-1]])
    y, constant, x, towards = np.einsum("tij,ctj->cti", whitening, columns)

    # Generalised least squares: the constant is projected out, and then the slope.
    weight = np.vecdot(constant, constant)
    y_mean = np.vecdot(constant, y) / weight
    x_mean = np.vecdot(constant, x) / weight
    y = y - y_mean[:, None] * constant
    x = x - x_mean[:, None] * constant
    spread = np.vecdot(x, x)
    has_slope = (spread > _TINY) & (known.sum(1) > 2)
    spread = np.where(has_slope, spread, 1)
    slope = has_slope * np.clip(np.vecdot(x, y) / spread, 0, _MOST_SLOPE)
    residual = y - slope[:, None] * x
    estimates = y_mean - slope * x_mean + np.vecdot(towards, residual)

    squares = np.vecdot(residual, residual)
    freedom = known.sum(1) - 1 - has_slope
    log_determinant = 2 * np.log(roots[:, sites, sites]).sum(1)[pattern_of]
    terms = freedom * np.log(squares + _TINY) + log_determinant + np.log(weight * spread)
    return -terms[squares > _TINY].sum() / 2, estimates
