"""Gauges and radar on one grid and one clock."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.io.covariates import COVARIATES
from rainfield.io.gauges.alone import on_gauges_clock
from rainfield.io.gauges.intervals import commonest, onto_intervals, spans
from rainfield.io.gauges.network import Network
from rainfield.io.gauges.places import placed
from rainfield.io.radar.source import Scans
from rainfield.io.radar.summing import summed
from rainfield.io.remarks import moment, span, warn
from rainfield.io.settings import Settings
from rainfield.io.units import check_plausible


@dataclass(frozen=True)
class Gauges:
    """The gauges' part of a storm."""

    dataset: xr.Dataset
    dropped: dict[str, list[str]]
    """The ids that were left out, by reason."""
    meaning: str
    credit: dict[str, str]


def join(
    scans: Scans, network: Network, settings: Settings, notes: list[str]
) -> tuple[Scans, Gauges]:
    """The gauges on the scans' intervals; if they are the coarser, the scans on theirs."""
    stations = network.stations.sort_index()
    places = placed(stations, scans.grid, notes)
    ids = stations.index[places["inside"]]
    dropped = {
        "without a position": stations.index[places["x"].isna()],
        "outside the grid": stations.index[places["x"].notna() & ~places["inside"]],
    }
    codes = ids.get_indexer(network.readings["station"])
    readings = network.readings.assign(station=pd.Categorical.from_codes(codes, ids))[codes >= 0]
    if readings["rain"].isna().all():
        raise RainfieldError(
            f"The gauges on the grid ({some(ids)}) have no readings near the radar's period. Check "
            "the column of rain, or leave out --gauges."
        )
    readings = spans(readings, settings, notes)
    steps = readings[readings["rain"].notna()].groupby("station", observed=True)["step"].first()
    usual = commonest(steps.to_numpy())
    scans = _on_common_clock(scans, readings[readings["step"] == usual], usual, settings, notes)
    assert scans.interval is not None
    length = round(scans.interval.total_seconds())
    coarse = steps.index[steps > length].astype(object)
    if coarse.size:
        longest = span(pd.Timedelta(seconds=int(steps.max())))
        warn(
            f"{some(coarse)} report less often than every {span(scans.interval)}, and were "
            f"dropped. To keep them, sum everything with --interval {longest}."
        )
    times = pd.date_range(scans.times[0], scans.times[-1], freq=scans.interval, unit="ns")
    first = int(times[0].timestamp()) - length
    fine = readings[readings["step"] <= length]
    series, split = onto_intervals(fine, ids.size, first, length, times.size)
    keep = np.isfinite(series["gauge"]).any(0)
    if not keep.any():
        begin, end = (
            np.datetime64(int(t), "s") for t in (readings["start"].min(), readings["end"].max())
        )
        raise RainfieldError(
            f"No gauge covers a whole interval of the radar. The gauges run from {moment(begin)} "
            f"to {moment(end)} UTC, and the scans end from {moment(times[0])} to "
            f"{moment(times[-1])}. Check --timezone, --gauge-interval and --interval."
        )
    if split:
        notes.append("Gauge readings that straddle two intervals were split in proportion to time.")
    check_plausible(
        series["gauge"],
        "given, the gauges",
        "--gauge-units",
        chosen=settings.gauge_units is not None,
    )
    dropped |= {
        "too coarse": coarse,
        "without a reading in the period": ids[~keep].difference(coarse),
    }
    dataset = _dataset(series, stations.loc[ids], places.loc[ids], times).isel(station=keep)
    every = f"every {span(pd.Timedelta(seconds=usual))}" if usual else "a row for each tip"
    meaning = f"{network.meaning}; {every}"
    if settings.shift_gauges:
        meaning += f"; moved by {span(settings.shift_gauges)}"
    reasons = {reason: list(names) for reason, names in dropped.items() if len(names)}
    return scans, Gauges(dataset, reasons, meaning, network.credit)


def _on_common_clock(
    scans: Scans, readings: pd.DataFrame, step: int, settings: Settings, notes: list[str]
) -> Scans:
    own = pd.Timedelta(seconds=step)
    phase = commonest(readings["end"].to_numpy() % step) if step else 0
    if not scans.times.size:
        return on_gauges_clock(scans, readings, step, phase, settings)
    if scans.interval is None:
        if not step:
            raise RainfieldError("One scan does not show how long it lasts. Set --interval.")
        scans.interval = own
    interval = settings.interval or max(own, scans.interval)
    if interval == scans.interval:
        return scans
    if settings.interval is None:
        notes.append(
            "The gauges are coarser than the scans, so both are compared at their interval."
        )
    return summed(scans, interval, phase, notes)


def _dataset(
    series: dict[str, np.ndarray],
    stations: pd.DataFrame,
    places: pd.DataFrame,
    times: pd.DatetimeIndex,
) -> xr.Dataset:
    coords = {f"station_{k}": ("station", places[k].to_numpy(float), {"units": "m"}) for k in "yx"}
    dataset = xr.Dataset(coords={"time": times, "station": stations.index.to_numpy(str), **coords})
    dataset["gauge"] = ("time", "station"), series["gauge"]
    for name, units in COVARIATES.items():
        if name in series and np.isfinite(series[name]).any():
            dataset[name] = ("time", "station"), series[name], {"units": units}
        elif name in stations and stations[name].notna().any():
            dataset[name] = "station", stations[name].to_numpy(float), {"units": units}
    if "resolution" in stations and (stations["resolution"] > 0).any():
        steps = stations["resolution"].where(stations["resolution"] > 0).to_numpy(float)
        dataset.coords["gauge_resolution"] = "station", steps, {"units": "mm"}
    return dataset
