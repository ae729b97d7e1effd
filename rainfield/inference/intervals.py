"""Intervals around the readings, on which models that treat zeros or rounding differently meet.

A probability and a density cannot be compared, but every model gives a probability to an interval.
These intervals depend on the storm alone, so all fits of one storm share them.
"""

import numpy as np

from rainfield.data.resolution import gauge_resolution, hours
from rainfield.data.storm import Storm

DRY = 0.1
"""Rates up to this many mm/h are one outcome."""
PER_DECADE = 20
"""Intervals for each factor of ten in the rate, where readings are not rounded."""
_SINGLE = 1 + 1e-7
"""Single precision may hold a rate on an edge, such as 0.1, as this much more."""


def intervals(storm: Storm, instrument: str) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper end, in mm/h, of each reading's interval. Missing ones get the lowest."""
    rates = np.nan_to_num(getattr(storm, instrument).values.astype(float))
    lower, upper = _on_ladder(rates)
    if instrument == "gauge" and "interval_seconds" in storm.dataset.attrs:
        step = gauge_resolution(storm) / hours(storm)
        rounded = step > 0
        lower[:, rounded], upper[:, rounded] = _on_steps(rates[:, rounded], step[rounded])
    return lower, upper


def _on_ladder(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rung = np.ceil(PER_DECADE * np.log10(np.maximum(rates / (DRY * _SINGLE), 1)))
    lower, upper = (DRY * 10 ** (k / PER_DECADE) for k in (rung - 1, rung))
    return np.where(rung == 0, -np.inf, lower), upper


def _on_steps(rates: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dry = np.floor(DRY / step + 0.5)
    count = np.maximum(np.round(rates / step), dry)
    return np.where(count == dry, -np.inf, (count - 0.5) * step), (count + 0.5) * step
