"""The innovations, which are the readings less their forecast, tell whether a filter is on track.

The *innovation ratio* is the mean of the squared innovations, each over its predicted variance. It
is near 1 if the ensemble's spread is honest, and far above once the filter has lost the truth. A
reading counts in that mean by its Kalman gain, so that those which say nothing do not dilute it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

DIVERGED = 3.0
"""A ratio that chance all but never gives to so many readings."""
_ENOUGH = 100
"""The readings of a run of steps that is judged together."""
_FEWEST = 20


class Innovations(NamedTuple):
    """Of one analysis, or of several."""

    squares: float
    """The weighted sum of the squared standardised innovations."""
    weights: float
    squared_weights: float
    log_density: np.ndarray
    """Of the readings, each given all earlier ones. Empty if that was not asked for."""

    @property
    def ratio(self) -> float:
        """NaN if no reading said anything."""
        return self.squares / self.weights if self.weights > 0 else np.nan


_NONE = Innovations(0.0, 0.0, 0.0, np.empty(0))


def innovations_of(
    misfit: np.ndarray,
    anomalies: np.ndarray,
    q: np.ndarray,
    precision: np.ndarray,
    log_density: np.ndarray | None,
) -> Innovations:
    """From the columns y - mean Y, q and 1 / r, and the members' Y - mean Y."""
    spread = np.vecdot(anomalies, anomalies)[:, None] / (anomalies.shape[1] - 1) + q
    inverse = (precision / (1 + spread * precision)).astype(float)
    gain = spread * inverse
    return Innovations(
        float(np.vdot(gain * inverse, misfit**2)),
        float(gain.sum()),
        float(np.vdot(gain, gain)),
        np.empty(0) if log_density is None else log_density,
    )


def together(parts: Sequence[Innovations]) -> Innovations:
    """As one."""
    if len(parts) < 2:
        return parts[0] if parts else _NONE
    return Innovations(
        sum(part.squares for part in parts),
        sum(part.weights for part in parts),
        sum(part.squared_weights for part in parts),
        np.concatenate([part.log_density for part in parts]),
    )


def mean_ratio(by_step: Sequence[Innovations]) -> float:
    """The mean of the steps' ratios; NaN if none has readings."""
    ratios = [one.ratio for one in by_step if one.weights > 0]
    return sum(ratios) / len(ratios) if ratios else np.nan


def first_divergence(by_step: Sequence[Innovations]) -> tuple[int, float] | None:
    """The first step of the first run whose ratio is above `DIVERGED`, and that ratio.

    A run's steps count alike. Otherwise the first readings, whose gains are near 1 under a vague
    start, would hide a later ensemble that has collapsed.
    """
    read = [step for step, one in enumerate(by_step) if one.squared_weights > 0]
    if not read:
        return None
    ratios = np.array([by_step[step].ratio for step in read])
    # The effective number of readings, under their unequal weights.
    counts = np.array([by_step[step].weights ** 2 / by_step[step].squared_weights for step in read])
    totals = np.concatenate([[0], counts.cumsum()])
    sums = np.concatenate([[0], (counts * ratios).cumsum()])
    if totals[-1] < _FEWEST:
        return None
    ends = np.searchsorted(totals, totals[:-1] + min(_ENOUGH, totals[-1]))
    starts = np.flatnonzero(ends < totals.size)
    means = (sums[ends[starts]] - sums[starts]) / (totals[ends[starts]] - totals[starts])
    lost = np.flatnonzero(means > DIVERGED)
    return (read[lost[0]], float(means[lost[0]])) if lost.size else None
