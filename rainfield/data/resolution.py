"""The step in which each gauge reports its depths."""

from collections import Counter

import numpy as np
import pandas as pd

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some

# Calibration moves a bucket's readings off the exact multiples, and further with every tip. So a
# step has to fit only the first few multiples, and only to within a share of itself.
_MULTIPLES = 10
_SLACK = 0.15
_EXACT = 1e-3
_BY_CHANCE = 1e-5
_COARSER_BY_CHANCE = 0.01


def gauge_resolution(storm: Storm) -> np.ndarray:
    """Find each gauge's resolution: the depth of one tip, or one step of rounding.

    The storm's coordinate `gauge_resolution` is used wherever it is not NaN. The other resolutions
    are detected from the readings.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.

    Returns
    -------
    numpy.ndarray
        Depths in mm, one for each gauge; NaN for a gauge whose readings show no resolution.

    Examples
    --------
    >>> import rainfield as rf
    >>> float(rf.gauge_resolution(rf.load_example()).max())
    0.2
    """
    stated = stated_resolution(storm)
    return detect(depths(storm), stated) if np.isnan(stated).any() else stated


def stated_resolution(storm: Storm) -> np.ndarray:
    """The steps in mm that the storm itself states; NaN where it does not."""
    stations = storm.gauge["station"].values
    given = storm.dataset.get("gauge_resolution")
    if given is None:
        return np.full(stations.size, np.nan)
    if given.dtype.kind not in "iuf" or set(given.dims) - {"station"}:
        raise RainfieldError("gauge_resolution must hold one number for each station, in mm.")
    steps = np.broadcast_to(given.values, stations.shape).astype(float)
    if (bad := (steps <= 0) | np.isinf(steps)).any():
        raise RainfieldError(
            f"The gauge_resolution of {some(stations[bad])} is not a step above zero. Give it in "
            "mm, or NaN to have it detected."
        )
    return _tidy(steps)


def hours(storm: Storm) -> float:
    """The interval in hours: a rate in mm/h times this is a depth in mm."""
    return float(storm.interval / pd.Timedelta(hours=1))


def depths(storm: Storm) -> np.ndarray:
    """The gauge readings in mm per interval, (time, station)."""
    return storm.gauge.values.astype(float) * hours(storm)


def detect(depth: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The steps of the columns of `depth` whose `known` step is NaN.

    A gauge gets the coarsest step that its readings fit too well for chance. With too few wet
    readings to tell, it gets the commonest of the network's steps that they fit.
    """
    wet = [column[column > 0] for column in depth.T]
    own = np.array([k if k > 0 else _own_step(w) for k, w in zip(known, wet, strict=True)])
    usual = by_frequency(own)
    steps = own.copy()
    for gauge in np.flatnonzero(np.isnan(known)):
        for step in usual:
            if step == own[gauge]:
                break
            # A few readings of a fine gauge may all happen to be multiples of a coarser step.
            ratio = step / own[gauge]
            doubtful = np.isnan(ratio) or (
                ratio < 1 and ratio ** wet[gauge].size > _COARSER_BY_CHANCE
            )
            if doubtful and _fits(wet[gauge], step):
                steps[gauge] = step
                break
    return steps


def by_frequency(steps: np.ndarray) -> list[float]:
    """The distinct steps, commonest first; of two that are as common, the finer first."""
    return [step for step, _ in Counter(np.sort(steps[steps > 0]).tolist()).most_common()]


def _own_step(wet: np.ndarray) -> float:
    if wet.size < 2:
        return np.nan
    others = np.sort(wet)[1:]
    for step in wet.min() / np.arange(1, _MULTIPLES + 1):
        if (
            _fits(wet, step)
            and min(_chance(_low(others, step)), _chance(others / step)) < _BY_CHANCE
        ):
            return float(_tidy(step))
    return np.nan


def _low(wet: np.ndarray, step: float) -> np.ndarray:
    """The readings among the first multiples, in steps."""
    return wet[wet < (_MULTIPLES + 0.5) * step] / step


def _misfit(multiples: np.ndarray) -> float:
    return float(np.abs(multiples - np.maximum(1, multiples.round())).max(initial=0))


def _fits(wet: np.ndarray, step: float) -> bool:
    low = _low(wet, step)
    return _misfit(low if low.size else wet / step) <= _SLACK


def _chance(multiples: np.ndarray) -> float:
    """The probability that unrounded readings would all lie as close to whole numbers."""
    return max(2 * _misfit(multiples), _EXACT) ** multiples.size


def _tidy(steps: np.ndarray) -> np.ndarray:
    """Without the noise of single precision, so that equal steps compare equal."""
    return np.vectorize(lambda step: float(f"{step:.6g}"), otypes=[float])(steps)
