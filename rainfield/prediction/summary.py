"""What all predictions share: their arguments, their random numbers and their summaries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError

QUANTILES = (0.05, 0.5, 0.95)
GRID = ("time", "y", "x")


def one_thread[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run with one BLAS thread. On many small matrices, more threads take several times as long."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with threadpool_limits(1):
            return function(*args, **kwargs)

    return limited


def checked_levels(
    quantiles: Sequence[float], thresholds: Sequence[float]
) -> tuple[list[float], list[float]]:
    """The quantiles and thresholds of a merge, in order."""
    levels = {checks.number("A quantile", q, 0, 1) for q in np.ravel(quantiles).tolist()}
    limits = {checks.number("A threshold", t, 0) for t in np.ravel(thresholds).tolist()}
    if not levels or not limits:
        raise RainfieldError("Give at least one quantile and one threshold, or leave them out.")
    return sorted(levels), sorted(limits)


def generator(seed: int) -> np.random.Generator:
    """A stream that no chain of a fit with the same seed has used."""
    return np.random.default_rng([seed, 2**31])


def future_radar(radar: Any, storm: Storm, time: np.ndarray, members: int) -> np.ndarray:
    """A radar forecast as (member, time, y, x), its members repeated if there are too few."""
    if isinstance(radar, Storm | xr.Dataset):
        radar = getattr(radar, "radar", None)
    if not isinstance(radar, xr.DataArray) or set(radar.dims) - {"member"} != set(GRID):
        raise RainfieldError("The radar nowcast must have a variable radar([member,] time, y, x).")
    try:
        near = abs(storm.spacing[1]) / 100
        radar = radar.sel(time=time).sel(y=storm.y, x=storm.x, method="nearest", tolerance=near)
    except KeyError as error:
        first, last = (pd.Timestamp(t) for t in time[[0, -1]])
        raise RainfieldError(
            f"The radar nowcast must cover the storm's grid and every scan from {first} to "
            f"{last}. Make it from the same storm, with as many steps."
        ) from error
    radar = radar if "member" in radar.dims else radar.expand_dims("member")
    radar = radar.transpose("member", *GRID)
    # A storm's checks of units and values hold for a forecast too.
    checked = [Storm(member.to_dataset(name="radar")).radar.values for member in radar[:members]]
    return np.stack([checked[member % len(checked)] for member in range(members)])
