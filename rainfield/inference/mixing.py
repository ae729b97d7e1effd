"""R-hat and effective sample sizes, element by element, with no case left undefined.

They are the rank-normalised split R-hat and the bulk and tail ESS of Vehtari et al. (2021), as
ArviZ computes them. Draws are (chain, draw, element).
"""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

_AXES = {"chain_axis": 0, "draw_axis": 1}
_TAILS = (0.05, 0.95)


def varying(variable: xr.DataArray) -> np.ndarray:
    """The draws of a variable's elements, less those that have one value in all draws."""
    values = variable.values.astype(float).reshape(*variable.shape[:2], -1)
    first = values[:1, :1]
    same = (values == first) | (np.isnan(values) & np.isnan(first))
    return values[..., ~same.all((0, 1))]


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Of two chains or more. It is infinite where it cannot be computed, so that it fails."""
    with np.errstate(all="ignore"):
        found = np.asarray(array_stats.rhat(draws, **_AXES))
    # Splitting drops the middle one of an odd number of draws, which may be the only one to differ.
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    found = np.where((halves == halves[:1, :1]).all((0, 1)), 1.0, found)
    # Chains stuck at different values have no variance within, up to rounding.
    return np.where((found < 1e6) & np.isfinite(draws).all((0, 1)), found, np.inf)


def ess(draws: np.ndarray, method: str) -> np.ndarray:
    """The "bulk" ESS, or the "tail" ESS at 5 % and 95 %. Zero where it cannot be computed."""
    with np.errstate(all="ignore"):
        tails = _TAILS if method == "tail" else None
        found = array_stats.ess(draws, method=method, prob=tails, **_AXES)
    return np.where(np.isfinite(found) & np.isfinite(draws).all((0, 1)), found, 0.0)
