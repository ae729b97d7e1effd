"""The variogram cloud of a gauge network, as in Sahu et al. (2005)."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from rainfield import checks
from rainfield.data.resolution import depths
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError

_CURVE_POINTS = 50


def variogram(
    storm: Storm,
    *,
    detrend: str = "difference",
    span: float = 0.75,
    dry_depth: float = 0.02,
    radar_floor: float = 0.1,
) -> xr.Dataset:
    """Compute the variogram cloud of the gauges' residuals from a regression on the radar.

    The regression is of log depths on the log radar rate.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    detrend : {"difference", "mean", "none"}
        How to remove the trend in time from the residuals: by differencing from scan to scan, by
        subtracting each gauge's mean, or not at all.
    span : float
        The share of the pairs in each local linear fit of the smooth curve.
    dry_depth : float
        The depth in mm that stands for a zero.
    radar_floor : float
        The rate in mm/h to which lower radar rates are raised.

    Returns
    -------
    xarray.Dataset
        `semivariance(pair)`, half the mean square difference of two gauges over the `scans` at
        which both have a residual, against their `distance` in km; and the curve
        `smooth(smooth_distance)`.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.variogram(rf.load_example()).sizes["pair"]
    55
    """
    if not isinstance(storm, Storm):
        raise RainfieldError(
            f"variogram needs a Storm, not {type(storm).__name__}. See open_storm."
        )
    checks.choice("detrend", detrend, "difference", "mean", "none")
    span = checks.number("span", checks.positive("span", span), 0, 1)
    depth = depths(storm)
    radar = storm.radar.values[:, *storm.gauge_cells].astype(float)
    residual = _residuals(
        np.log(np.where(depth == 0, checks.positive("dry_depth", dry_depth), depth)),
        np.log(np.maximum(radar, checks.positive("radar_floor", radar_floor))),
    )
    if detrend == "difference":
        residual = np.diff(residual, axis=0)
    seen = np.isfinite(residual)
    values = np.where(seen, residual, 0)
    seen = seen.astype(float)
    if detrend == "mean":
        values -= seen * values.sum(0) / np.maximum(seen.sum(0), 1)

    first, second = np.triu_indices(depth.shape[1], 1)
    squares = (values**2).T @ seen
    scans = (seen.T @ seen)[first, second]
    total = np.maximum(squares + squares.T - 2 * values.T @ values, 0)[first, second]
    if not (used := scans > 0).any():
        raise RainfieldError(
            "A variogram needs two gauges with readings and radar at the same scans (two in a "
            "row, to take differences), and this storm has none. Add gauges or scans."
        )
    places = np.column_stack([storm.gauge["station_x"], storm.gauge["station_y"]])
    distance = pdist(places)[used] / 1000
    cloud = total[used] / (2 * scans[used])
    curve = np.unique(np.linspace(distance.min(), distance.max(), _CURVE_POINTS))
    names = storm.gauge["station"].values
    km = {"units": "km"}
    return xr.Dataset(
        {
            "semivariance": ("pair", cloud),
            "scans": ("pair", scans[used].astype(int)),
            "smooth": ("smooth_distance", [_loess(distance - at, cloud, span) for at in curve]),
        },
        {
            "distance": ("pair", distance, km),
            "first": ("pair", names[first[used]]),
            "second": ("pair", names[second[used]]),
            "smooth_distance": ("smooth_distance", curve, km),
        },
    )


def _residuals(response: np.ndarray, covariate: np.ndarray) -> np.ndarray:
    seen = np.isfinite(response + covariate)
    intercept, slope = np.linalg.lstsq(np.vander(covariate[seen], 2, True), response[seen])[0]
    return response - intercept - slope * covariate


def _loess(offset: np.ndarray, values: np.ndarray, span: float) -> float:
    """At offset zero, the line through the nearest points, with Cleveland's tricube weights."""
    nearest = min(offset.size, max(3, int(span * offset.size))) - 1
    reach = np.partition(np.abs(offset), nearest)[nearest] * (1 + 1e-6) + 1e-12
    weights = np.maximum(1 - np.abs(offset / reach) ** 3, 0) ** 3
    centre, level = (np.average(a, weights=weights) for a in (offset, values))
    spread = np.average((offset - centre) ** 2, weights=weights)
    covariance = np.average((offset - centre) * values, weights=weights)
    slope = covariance / spread if spread > 1e-12 * reach**2 else 0
    return max(0.0, float(level - slope * centre))
