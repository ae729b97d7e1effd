"""Completing censored and missing readings (Tanner and Wong, 1987)."""

import numpy as np
from numba import njit

from rainfield.numerics.normal import draw_below


@njit(cache=True)
def complete(
    values: np.ndarray,
    observed: np.ndarray,
    mean: np.ndarray,
    sd: float,
    limit: float,
    keep: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """New complete values: `observed` where that is above the limit, else drawn about the mean.

    A dry reading is drawn below the limit and a missing one (NaN) anywhere. With `keep` at zero
    the draws are independent of the old `values`. Otherwise those that the limit hardly bounds
    have that correlation with the old ones, and stay put if they would cross it: a Metropolis
    move that overrelaxes when `keep` is negative.
    """
    new, fresh = np.empty(values.size), sd * np.sqrt(1 - keep * keep)
    for i in range(values.size):
        if observed[i] > limit:
            new[i] = observed[i]
        elif np.isnan(observed[i]) or (keep != 0 and mean[i] < limit - sd):
            moved = mean[i] + keep * (values[i] - mean[i]) + fresh * rng.standard_normal()
            new[i] = moved if moved <= limit or np.isnan(observed[i]) else values[i]
        else:
            new[i] = mean[i] + sd * draw_below((limit - mean[i]) / sd, rng)
    return new
