"""Student's t distribution: its log-density, its tails, and their slopes in ν."""

import math

import numpy as np
from numba import njit
from scipy.interpolate import CubicSpline
from scipy.special import betaln, digamma, stdtr

_NU_STEP = 1e-4
"""Of the central difference in ν, as a share of ν. Its error is about the square of that."""
_KNOTS_PER_UNIT = 64
"""Of asinh(z), in the table of log F. The spline is then good to about 10⁻⁸."""
_WORTH_A_TABLE = 2000
"""So many values take as long to compute one by one as from a table."""
_TAIL = -0.5
"""Below this limit, `draw_below` proposes from the tail alone. Either way it accepts a third."""


def log_density(z: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log f(z), and its slope in ν."""
    spread = np.log1p(z * z / nu)
    logp = -betaln(nu / 2, 0.5) - np.log(nu) / 2 - (nu + 1) / 2 * spread
    slope = digamma((nu + 1) / 2) - digamma(nu / 2) - spread + (z * z - 1) / (nu + z * z)
    return logp, slope / 2


def log_cdf(z: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log F(z) for a flat array, and its slope in ν.

    The incomplete beta function is dear, so a whole radar with one ν is read from a table.
    """
    if nu.ndim or z.size < _WORTH_A_TABLE or not np.isfinite(z).all():
        return _log_cdf_and_slope(z, nu)
    place = np.arcsinh(z)  # in which both tails of log F are nearly straight
    first = math.floor(place.min() * _KNOTS_PER_UNIT) - 2
    last = math.ceil(place.max() * _KNOTS_PER_UNIT) + 2
    knots = np.arange(first, last + 1) / _KNOTS_PER_UNIT
    table = np.column_stack(_log_cdf_and_slope(np.sinh(knots), nu))
    if not np.isfinite(table).all():
        return _log_cdf_and_slope(z, nu)
    logp, slope = CubicSpline(knots, table)(place).T
    return logp, slope


def _log_cdf_and_slope(z: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    step = _NU_STEP * nu
    return _log_cdf(z, nu), (_log_cdf(z, nu + step) - _log_cdf(z, nu - step)) / (2 * step)


def _log_cdf(z: np.ndarray, nu: np.ndarray) -> np.ndarray:
    tail = stdtr(nu, -np.abs(z))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Where the tail underflows, it is the density times Mills's ratio, (ν + z²) / (ν |z|).
        far = log_density(z, nu)[0] + np.log((nu + z * z) / (nu * np.abs(z)))
        lower = np.where(tail > np.finfo(float).tiny, np.log(tail), far)
    return np.where(z > 0, np.log1p(-tail), lower)


@njit(cache=True, error_model="numpy")
def draw_below(limit: float, nu: float, rng: np.random.Generator) -> float:
    """One draw below `limit`, by rejection.

    In the tail, the proposal is the radius x of a bivariate t beyond the limit, which can be drawn
    by inversion. The density over the proposal's is proportional to √(1 + ν / x²).
    """
    while limit > _TAIL:
        draw = rng.standard_t(nu)
        if not draw > limit:  # so that NaN ends the loop
            return draw
    least = limit * limit
    while True:
        square = least + (nu + least) * math.expm1(2 * rng.standard_exponential() / nu)
        if not rng.random() ** 2 * (1 + nu / least) > 1 + nu / square:
            return -math.sqrt(square)
