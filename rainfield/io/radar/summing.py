"""Radar summed to a longer interval."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.radar.source import Scans
from rainfield.io.remarks import count, moment, span, warn

_ENOUGH = 0.75


def summed(
    scans: Scans,
    interval: pd.Timedelta,
    phase: int,
    notes: list[str],
    starts: np.ndarray | None = None,
) -> Scans:
    """Mean rates over the intervals that end `phase` seconds after a multiple of their length.

    A cell needs scans for three quarters of an interval, and is otherwise missing. Scans of
    uneven length come with their `starts`.
    """
    assert scans.interval is not None
    length = round(interval.total_seconds())
    time = scans.times.astype("M8[s]").astype(np.int64)
    begun = scans.times - scans.interval.to_timedelta64() if starts is None else starts
    own = time - begun.astype("M8[s]").astype(np.int64)
    ends = (
        np.arange((time[0] - own[0] - phase) // length + 1, (time[-1] - phase) // length + 2)
        * length
        + phase
    )

    def shares(time: np.ndarray) -> np.ndarray:
        overlap = np.minimum(time, ends[:, None]) - np.maximum(time - own, ends[:, None] - length)
        return np.maximum(overlap, 0) / length

    weights = shares(time)
    cover = weights.sum(1).round(9)
    kept = np.flatnonzero(cover >= _ENOUGH)
    if not kept.size:
        raise RainfieldError(
            f"The scans, which end from {moment(scans.times[0])} to {moment(scans.times[-1])} UTC, "
            f"fill no interval of {span(interval)}. Give more scans, or finer gauges."
        )
    times = ends[kept].astype("M8[s]").astype("M8[ns]")
    used = count(int(weights[kept].any(0).sum()), "scan")
    how = f"summed from {span(scans.interval)} to" if starts is None else "averaged over every"
    notes.append(
        f"The radar was {how} {span(interval)}: "
        f"{used} of {time.size} make {count(kept.size, 'interval')}."
    )
    if (short := cover[kept] < 1).any():
        fills = (shares(time + own).sum(1).round(9)[kept] == 1).all()
        hint = " They would fill it if their times are starts: set --radar-label start." * bool(
            fills
        )
        warn(
            f"The scans cover only {cover[kept][short][0]:.0%} of the {span(interval)} that ends "
            f"at {moment(times[short][0])}, and their mean rate stands for all of it.{hint}"
        )

    def means(values: np.ndarray) -> np.ndarray:
        result = np.empty((kept.size, *values.shape[1:]), values.dtype)
        for row, weight in zip(result, weights[kept], strict=True):
            part = values[weight > 0]
            weight = weight[weight > 0]
            seen = np.tensordot(weight, np.isfinite(part), 1)
            total = np.tensordot(weight, np.nan_to_num(part), 1)
            row[:] = np.where(seen > _ENOUGH - 1e-9, total / np.maximum(seen, 1e-9), np.nan)
        return result

    covariates = {k: means(v) if v.ndim == 3 else v for k, v in scans.covariates.items()}
    return replace(
        scans, rates=means(scans.rates), times=times, interval=interval, covariates=covariates
    )
