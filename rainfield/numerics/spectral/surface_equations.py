"""The equations of the surface rainfall in the `spectral` model, each stated once.

On the gauges' scale T, the rain r at a site and a scan is

    T(r) = slope × T(R) + S × (intercept + bias + error)

R is the radar in the site's footprint, and S is the scale of the errors. The functions take NumPy
arrays, or with `xp=pytensor.tensor` a model's variables, so the declaration and the predictions
share them. Those marked `register_jitable` serve numba's kernels too.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable


@register_jitable
def echo(floor: Any, footprint: Any, neighbourhood: Any, dry: Any) -> Any:
    """The radar's rain in mm/h at a site and around it: f + R / 2 + N² / (2 (N + c)).

    The neighbourhood N fades out under the `dry` threshold c, or drizzle would reach far from every
    shower.
    """
    return floor + (footprint + neighbourhood * neighbourhood / (neighbourhood + dry)) / 2


def error_scale(floor: Any, footprint: Any, neighbourhood: Any, dry: float, xp: Any = np) -> Any:
    """S, the cube root of the `echo`: errors grow with the rain, and almost vanish without it."""
    if xp is np:
        return np.cbrt(echo(floor, footprint, neighbourhood, dry))
    # PyTensor has no cube root, and would round a plain float to single precision.
    return echo(floor, footprint, neighbourhood, np.float64(dry)) ** np.float64(1 / 3)


@register_jitable
def regression_mean(slope: Any, radar: Any, scale: Any, offset: Any) -> Any:
    """The mean of T(r), given the `radar` T(R). The `offset` is the intercept, and any bias."""
    return slope * radar + scale * offset


def error_sd(scale: Any, gauge_sd: Any, unreliability: Any, xp: Any = np) -> Any:
    """The sd of T(r) about its mean. A site's `unreliability` multiplies its variance."""
    return scale * gauge_sd * xp.sqrt(unreliability)


def exponential_correlation(separation: Any, length: Any, xp: Any = np) -> Any:
    """Between two places, or two times, so far apart."""
    return xp.exp(-separation / length)


def local_variance(own_sd: Any, weights: Any) -> Any:
    """Of the part of the bias that a site shares with no other: the nugget."""
    return own_sd**2 * weights


def covariance_in_space(
    distance: np.ndarray, bias_sd: Any, bias_range: Any, own_sd: Any, weights: Any = 1, xp: Any = np
) -> Any:
    """Of the bias, (site, site): a part that near sites share, and a local part.

    The local part's `weights` are one for all sites, or one each.
    """
    shared = exponential_correlation(distance, bias_range, xp) * bias_sd**2
    local = local_variance(own_sd, weights)
    return shared + (xp.diag(local) if np.ndim(local) else local * xp.eye(len(distance)))


def covariance_in_time(
    gaps: Any, bias_duration: Any, slow_ratio: Any, slow_hours: Any, hours: float, xp: Any = np
) -> Any:
    """Of the bias, (scan, scan): a quick part and a slow one. The scans are `hours` apart."""
    quick = exponential_correlation(gaps, bias_duration, xp)
    slow = exponential_correlation(gaps * hours, slow_hours, xp)
    return quick + slow * slow_ratio**2
