"""Any prior of a positive parameter, as a table that compiled sweeps can interpolate."""

from collections.abc import Callable

import numpy as np

_LOG_RANGE = 25.0
"""The table holds the parameter from exp(−25) to exp(25)."""
_FIRST_KNOTS = 10_001
"""They are 0.005 apart. A prior whose support lies between two of them is missed."""
_HALVINGS = 24
"""The most times that an interval is halved, which places a limit of the support to 3e-10."""
_TOLERANCE = 1e-6
"""Of the log density near its peak. It grows with the depth below the peak."""


def tabulated(log_density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Knots and values between which a log density is linear to a part in a million.

    This lets compiled sweeps use any prior. Knots crowd in on a limit of the support.
    """

    def at(places: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(places), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    knots = np.linspace(-_LOG_RANGE, _LOG_RANGE, _FIRST_KNOTS)
    values = at(knots)
    table = [np.array([knots, values])]
    # A column for each interval that may still be too coarse: its two ends, and the values there.
    ends = np.array([knots[:-1], knots[1:], values[:-1], values[1:]])
    for _ in range(_HALVINGS):
        middle = (ends[0] + ends[1]) / 2
        value = at(middle)
        top = max(values.max(), value.max(initial=-np.inf))
        with np.errstate(invalid="ignore"):
            error = np.abs(value - (ends[2] + ends[3]) / 2)
            rough = error > _TOLERANCE * (1 + np.abs(top - value))
        rough |= np.isfinite(ends[2]) != np.isfinite(ends[3])
        ends = ends[:, rough]
        middle = middle[rough]
        value = value[rough]
        if not middle.size:
            break
        table.append(np.array([middle, value]))
        ends = np.hstack([[ends[0], middle, ends[2], value], [middle, ends[1], value, ends[3]]])
    joined = np.hstack(table)
    return np.ascontiguousarray(joined[:, joined[0].argsort()])
