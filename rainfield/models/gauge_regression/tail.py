"""How much of the merged mean comes from draws that are heavier than any reading."""

from collections.abc import Sequence

import numpy as np

from rainfield.data.storm import Storm
from rainfield.models.gauge_regression.prediction import Surface
from rainfield.numerics.values import Values

_DRAWS = 100
"""The share is estimated from so many draws."""
_READINGS = 10_000
"""Each is of about so many grid cells times scans."""
_LEAST_CELLS = 32
"""However long the storm is."""
_TOLERATED_SHARE = 0.2
"""Real fits with volumes near the gauges' had up to 0.12, and inflated ones 0.25 or more."""


def largest_reading(storm: Storm) -> float:
    """In mm/h. The radar counts too, since the core of a shower may miss every gauge."""
    return float(np.nanmax(storm.radar.values, initial=np.nanmax(storm.gauge.values)))


def share_above(surface: Surface, draws: Sequence[Values], limit: float) -> float:
    """Σ E[R; R > limit] / Σ E[R] over the grid and the scans, for rates R in mm/h.

    The seed is fixed, so that a fit always reports one figure.
    """
    rng = np.random.default_rng(0)
    cells = surface.cells
    scans = np.arange(len(surface.network.depth))
    chosen = rng.permutation(len(cells))[: max(_LEAST_CELLS, _READINGS // scans.size)]
    covariate = surface.network.covariate.reshape(1, scans.size, -1)[..., chosen]
    spaced = [draws[i * len(draws) // _DRAWS] for i in range(_DRAWS)]
    timed_draws = [surface.at_times(values, scans, rng) for values in spaced]
    above = total = 0.0
    for _, rain in surface.chunks(timed_draws, cells[chosen], covariate, rng):
        # A rounded draw that equals the limit may pass it in single precision.
        above += rain[rain > limit * (1 + 1e-5)].sum(dtype=float)
        total += rain.sum(dtype=float)
    return above / total if total else 0.0


def tail_cautions(surface: Surface, draws: Sequence[Values]) -> list[str]:
    """A sentence if too much of the mean is extrapolated beyond the gauges and the radar."""
    storm = surface.network.storm
    power = surface.network.scale.power
    if not (surface.network.depth > 0).any():  # the network's notes say what that means
        return []
    largest = largest_reading(storm)
    if (share := share_above(surface, draws, largest)) <= _TOLERATED_SHARE:
        return []
    remedy = (
        "Refit with --set power=0.5 (power=0.5) for a lighter tail, or read"
        if power < 0.5
        else "Check the gauges against the radar, try a higher power, or read"
        if power < 1
        else "Check the gauges against the radar, or read"
    )
    return [
        f"{share:.0%} of the merged mean comes from draws above {largest:.3g} mm/h, the largest "
        f"reading of any gauge or the radar, so means and totals are probably too high. {remedy} "
        "the quantiles."
    ]
