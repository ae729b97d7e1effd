"""Whether a merged field holds as much rain as the gauges caught."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rainfield.data.resolution import gauge_resolution, hours
from rainfield.data.storm import Storm
from rainfield.io.remarks import count, warn

_MOST_RATIO = 1.25
"""Of the merged total to the gauges', without a warning."""
_LEAST_RATIO = 0.8
"""The same factor the other way."""
_ALL = slice(None)
_UNKNOWN_STEP = 0.1
"""The mm that a gauge may hold back, if its readings show no resolution."""


def check_volume(storm: Storm, at_gauges: np.ndarray, scans: slice = _ALL) -> dict[str, Any]:
    """The two totals as attributes, and a warning if they part.

    `at_gauges` (time, station) is the merged mean in the gauges' cells, at these `scans`. The
    totals are in mm, over all gauges and the scans at which both have a value, if there are any.
    """
    readings = storm.gauge.values[scans]
    both = ~np.isnan(readings) & ~np.isnan(at_gauges)
    if not both.any() or "interval_seconds" not in storm.dataset.attrs:
        return {}
    merged, caught = (
        float(rates[both].sum(dtype=float)) * hours(storm) for rates in (at_gauges, readings)
    )
    used = both.any(0)
    attrs = {"merged_total_mm": merged, "gauge_total_mm": caught, "gauges": int(used.sum())}
    if totals_disagree(merged, caught, storm, used):
        warn(
            f"The merged field has {'more' if merged > caught else 'less'} rain than the gauges "
            f"caught: {_totals(attrs)}. Check the gauges' units and clocks, and look for blocked "
            "ones. If they are sound, do not use this fit for volumes: try another model."
        )
    return attrs


def totals_disagree(estimated: float, caught: float, storm: Storm, used: np.ndarray) -> bool:
    """Whether two totals in mm, over the gauges that `used` marks, are too far apart."""
    if _LEAST_RATIO * caught <= estimated <= _MOST_RATIO * caught:
        return False
    # A bucket carries what it has not tipped over to the next scan, so a total is off by one step.
    steps = np.nan_to_num(gauge_resolution(storm), nan=_UNKNOWN_STEP)[used]
    return bool(abs(estimated - caught) > steps.sum())


def volume_sentence(attrs: Mapping[Any, Any]) -> str:
    """What the attributes of a merged field say of its volume; empty if nothing."""
    return f"Total rain: {_totals(attrs)}." if "gauge_total_mm" in attrs else ""


def _totals(attrs: Mapping[Any, Any]) -> str:
    merged = attrs["merged_total_mm"]
    caught = attrs["gauge_total_mm"]
    ratio = f" (ratio {merged / caught:.2f})" if caught else ""
    return (
        f"{merged:.1f} mm merged against {caught:.1f} mm measured, summed over "
        f"{count(attrs['gauges'], 'gauge')}{ratio}"
    )
