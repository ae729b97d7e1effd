"""Prediction at any place and time: by the model itself, or else from its whole scans."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield import checks
from rainfield.data.storm import Storm, utc
from rainfield.errors import RainfieldError
from rainfield.inference.record import THRESHOLDS
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.workflow import Workflow, overrides
from rainfield.prediction import whole_scans
from rainfield.prediction.future_radar import check_future_radar, future_radar
from rainfield.prediction.summary import (
    QUANTILES,
    Summary,
    checked_levels,
    generator,
    one_thread,
    provenance,
    seed_for,
)

_LONGEST_MINUTES = 24 * 60
_MOST_VALUES = 2e8
"""Of all members at all places and leads: 1.6 GB in double precision."""
_METRES = {"units": "m"}


@one_thread
def predict_sites(
    fit: xr.DataTree,
    x: ArrayLike,
    y: ArrayLike,
    time: Any = None,
    *,
    radar: xr.Dataset | xr.DataArray | Storm | ArrayLike | None = None,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = THRESHOLDS,
    random_seed: int | None = None,
) -> xr.Dataset:
    """Predict what gauges at given places and times would read.

    `rounded-gauge` and `kriged-kalman` interpolate between scans. The other models give a time
    between two scans the rate of the later one, whose interval contains it. After the last scan
    they give the forecast rain in the place's grid cell, without a gauge's own error.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    x, y : float or array
        The places, in the storm's metres.
    time : time or array of times, optional
        In UTC; by default the scans.
    radar : optional
        Only for the two models above. After the last scan they need a radar nowcast, as for
        `nowcast`. Given the radar's rates (time, site) in mm/h instead, they predict at any place
        and time.
    quantiles : sequence of float
        The probabilities of the quantiles.
    thresholds : sequence of float
        Rates in mm/h, for the exceedance probabilities.
    random_seed : int, optional
        By default the fit's own seed.

    Returns
    -------
    xarray.Dataset
        The variables of `merge` along (time, site), in mm/h. `rain_rate_sd` is the standard error
        of prediction.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.predict_sites(fit, storm.x[[10, 12]], storm.y[[20, 20]])["rain_rate_mean"].shape
    (6, 2)
    """
    levels, limits = checked_levels(quantiles, thresholds)
    fitted = Fitted(fit)
    workflow = workflow_of(fitted)
    storm = fitted.storm
    east, north = _locations(x, y)
    time = storm.time if time is None else utc(np.atleast_1d(time))
    if not time.size:
        raise RainfieldError("Give at least one time, or leave time out to have the scans.")
    seed = seed_for(fitted, random_seed)

    asked = (time - storm.time[0]) / storm.interval.to_timedelta64()
    scans, first, order = np.unique(asked, return_index=True, return_inverse=True)
    rates = future = None
    continuous = overrides(workflow, Workflow.predict_sites)
    if not continuous and (radar is not None or scans[-1] > storm.shape[0] - 1):
        check_future_radar(workflow, radar is not None, storm)
    if isinstance(radar, Storm | xr.Dataset) or "x" in getattr(radar, "dims", ()):
        future = _future(fitted, radar, scans[-1])
    elif radar is not None:
        given = _rates(radar, time.size, east.size)
        rates = given[first]
        if (rates[order] != given).any():
            raise RainfieldError("A time is given twice, with different radar rates. Give it once.")

    summary = Summary((scans.size, east.size), levels, limits)
    parts: Iterable[whole_scans.Part]
    rng = generator(seed)
    attrs = provenance(fitted, seed)
    if continuous:
        sites = workflow.predict_sites(fitted, east, north, scans, rng, rates=rates, future=future)
        parts = (((slice(None), part), rain) for part, rain in sites)
    else:
        parts = whole_scans.gauges_at(fitted, east, north, scans, rng, future)
        attrs["comment"] = whole_scans.TREATMENT
    for index, rain in parts:
        summary.fill(index, rain)
    result = summary.dataset(("time", "site")).assign_coords(
        x=("site", east, _METRES), y=("site", north, _METRES), time=time[first]
    )
    return result.assign_attrs(attrs, draws=summary.draws).isel(time=order)


@one_thread
def forecast_at(
    fit: xr.DataTree,
    x: ArrayLike,
    y: ArrayLike,
    minutes: ArrayLike,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = THRESHOLDS,
    members: int | None = None,
    radar: xr.Dataset | xr.DataArray | Storm | None = None,
    random_seed: int | None = None,
) -> xr.Dataset:
    """Forecast the rain rate at given places and lead times.

    `rain-cells` forecasts the exact place and time. The other models forecast the place's grid
    cell: `advection-diffusion` at the first of its time steps that is no earlier than the lead, and
    the rest at the first such scan.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    x, y : float or array
        The places, in the storm's metres.
    minutes : float or array
        Lead times after the last scan, in minutes. Zero is the last scan.
    quantiles : sequence of float
        The probabilities of the quantiles.
    thresholds : sequence of float
        Rates in mm/h, for the exceedance probabilities.
    members : int, optional
        The ensemble's size; by default 2,000 for `rain-cells` and 200 otherwise.
    radar : optional
        A radar nowcast, as for `nowcast`.
    random_seed : int, optional
        By default the fit's own seed.

    Returns
    -------
    xarray.Dataset
        `rain_rate_mean`, `rain_rate_sd` and `rain_rate_quantile` in mm/h, and
        `exceedance_probability`, along `lead` and `place`.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rain = rf.forecast_at(fit, storm.x[20], storm.y[20], minutes=[5, 15], members=20)
    >>> rain["rain_rate_mean"].shape
    (2, 1)
    """
    fitted = Fitted(fit)
    workflow = workflow_of(fitted)
    storm = fitted.storm
    levels, limits = checked_levels(quantiles, thresholds)
    east = _numbers("x", x)
    north = _numbers("y", y)
    if east.size != north.size:
        raise RainfieldError(f"There are {east.size} x and {north.size} y. Give one pair a place.")
    storm.cells(east, north)
    leads = _numbers("A lead in minutes", minutes, 0, _LONGEST_MINUTES)
    continuous = overrides(workflow, Workflow.forecast_at)
    if members is None:
        members = workflow.point_members if continuous else whole_scans.MEMBERS
    if radar is not None or leads.any():
        check_future_radar(workflow, radar is not None, storm)
    if checks.whole("members", members, 2) * leads.size * east.size > _MOST_VALUES:
        raise RainfieldError("That is too much at once. Ask for fewer places, leads or members.")
    seed = seed_for(fitted, random_seed)
    summary = Summary((leads.size, east.size), levels, limits, np.float64)
    attrs = provenance(fitted, seed)
    if continuous:
        rain = workflow.forecast_at(fitted, east, north, leads / 60, members, seed)
        summary.fill((slice(None),), rain)
        if workflow.point_treatment:
            attrs["comment"] = workflow.point_treatment
    else:
        ahead = leads * 60 / storm.interval.total_seconds()
        until = storm.shape[0] - 1 + ahead.max()
        future = None if radar is None else _future(fitted, radar, until)
        rng = generator(seed)
        attrs["comment"] = whole_scans.TREATMENT
        for index, rain in whole_scans.rain_ahead(fitted, east, north, ahead, members, rng, future):
            summary.fill(index, rain)
    result = summary.dataset(("lead", "place")).assign_coords(
        lead=("lead", leads, {"units": "min"}),
        time=("lead", storm.time[-1] + pd.to_timedelta(leads, "min").to_numpy()),
        x=("place", east, _METRES),
        y=("place", north, _METRES),
    )
    return result.assign_attrs(attrs, members=members)


def _future(fit: Fitted, nowcast: Any, until: float) -> np.ndarray | None:
    """The radar nowcast up to so many scans from the first; None if the storm lasts so long."""
    storm = fit.storm
    steps = int(np.ceil(until)) + 1 - storm.shape[0]
    if steps <= 0:
        return None
    members = min(fit.kept.sizes["sample"], getattr(nowcast, "sizes", {}).get("member", 1))
    time = storm.time[-1] + np.arange(1, steps + 1) * storm.interval.to_timedelta64()
    return future_radar(nowcast, storm, time, members)


def _locations(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    try:
        locations = np.array([np.atleast_1d(x), np.atleast_1d(y)], float)
    except (TypeError, ValueError):
        locations = np.empty(0)
    if locations.ndim != 2 or not locations.size or not np.isfinite(locations).all():
        raise RainfieldError("x and y must be lists of finite numbers in metres, equally long.")
    return locations


def _rates(radar: Any, times: int, sites: int) -> np.ndarray:
    if set(getattr(radar, "dims", ())) == {"time", "site"}:
        radar = radar.transpose("time", "site")
    try:
        rates = np.broadcast_to(np.asarray(radar, float), (times, sites))
    except (TypeError, ValueError):
        rates = np.array(np.nan)
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise RainfieldError(
            f"radar must be a nowcast, or rates in mm/h for {times} times by {sites} sites, none "
            "missing or negative."
        )
    return rates


def _numbers(name: str, values: ArrayLike, *limits: float) -> np.ndarray:
    flat = np.ravel(values)
    if not flat.size or flat.dtype.kind in "mM":
        raise RainfieldError(f"{name} must be one plain number or more, not {values!r}.")
    return np.array([checks.number(name, value, *limits) for value in flat.tolist()])
