"""Prediction at any place and time, by the models that are continuous in both."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield import checks
from rainfield.data.storm import Storm, utc
from rainfield.errors import RainfieldError
from rainfield.inference.fitting import seed_or_fresh
from rainfield.inference.record import THRESHOLDS
from rainfield.models.fitted import Fitted
from rainfield.models.gauge_regression.inputs import Network, filled_log, kilometres
from rainfield.models.gauge_regression.workflow import GaugeWorkflow
from rainfield.models.registry import workflow_named
from rainfield.prediction.summary import (
    QUANTILES,
    checked_levels,
    future_radar,
    generator,
    one_thread,
)

_LONGEST_MINUTES = 24 * 60
_MOST_VALUES = 2e8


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
    """What gauges at the places (`x`, `y`), in metres, would read at each `time`, in mm/h.

    `fit` is of `rounded-gauge` or `kriged-kalman`. Times default to the scans and may fall between
    them. After the last scan `radar` must be a radar nowcast, as for `nowcast`. It may instead
    give the radar's rates (time, site) themselves, and then any place and time will do.

    The result has the variables of `merge` along (time, site): `rain_rate_sd` is the standard
    error of prediction.
    """
    levels, limits = checked_levels(quantiles, thresholds)
    fitted = Fitted(fit)
    workflow, storm = workflow_named(fitted.name), fitted.storm
    if not isinstance(workflow, GaugeWorkflow):
        raise RainfieldError(
            f"{fitted.name} predicts on its grid only. Use merge or nowcast, or fit rounded-gauge."
        )
    east, north = _locations(x, y)
    time = storm.time if time is None else utc(np.atleast_1d(time))
    if not time.size:
        raise RainfieldError("Give at least one time, or leave time out to have the scans.")
    seed = int(fit.attrs["seed"]) if random_seed is None else seed_or_fresh(random_seed)
    rng, (surface, draws) = generator(seed), workflow.surface(fitted)

    asked = (time - storm.time[0]) / storm.interval.to_timedelta64()
    scans, first, order = np.unique(asked, return_index=True, return_inverse=True)
    if radar is None or isinstance(radar, Storm | xr.Dataset) or "x" in getattr(radar, "dims", ()):
        log_radar = _from_grid(surface.network, radar, east, north, scans, len(draws))
    else:
        rates = _rates(radar, time.size, east.size)
        if (rates[first][order] != rates).any():
            raise RainfieldError("A time is given twice, with different radar rates. Give it once.")
        log_radar = filled_log(rates[first], surface.network.radar_floor)[None]

    mean, sd = np.empty((2, scans.size, east.size), np.float32)
    quantile, above = (np.empty((len(a), *mean.shape), np.float32) for a in (levels, limits))
    timed_draws = [surface.at_times(values, scans, rng) for values in draws]
    for part, rain in surface.chunks(timed_draws, kilometres(east, north), log_radar, rng):
        mean[:, part], sd[:, part] = rain.mean(0), rain.std(0, ddof=min(1, len(rain) - 1))
        quantile[..., part] = np.quantile(rain, levels, axis=0, method="median_unbiased")
        above[..., part] = [(rain > limit).mean(0) for limit in limits]

    dims, rate, metres = ("time", "site"), {"units": "mm h-1"}, {"units": "m"}
    variables = {
        "rain_rate_mean": (dims, mean, rate),
        "rain_rate_sd": (dims, sd, rate),
        "rain_rate_quantile": (("quantile", *dims), quantile, rate),
        "exceedance_probability": (("threshold", *dims), above, {"units": "1"}),
    }
    coords = {"x": ("site", east, metres), "y": ("site", north, metres), "time": time[first]}
    coords |= {"quantile": levels, "threshold": ("threshold", limits, rate)}
    attrs = {key: fit.attrs[key] for key in ("model", "sampler", "converged", "verdict")}
    return xr.Dataset(variables, coords, attrs | {"seed": seed, "draws": len(draws)}).isel(
        time=order
    )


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


def _from_grid(
    network: Network, nowcast: Any, x: np.ndarray, y: np.ndarray, scans: np.ndarray, draws: int
) -> np.ndarray:
    """The log radar (member, time, site), linear in time between the scans."""
    storm = network.storm
    cells = storm.cells(x, y)
    series, steps = network.log_radar[None, :, *cells], int(np.ceil(scans[-1])) + 1 - storm.shape[0]
    if scans[0] < 0:
        raise RainfieldError(
            "A time is before the first scan, and the radar is this model's covariate. Give its "
            "rates at the sites as radar=..., or choose later times."
        )
    if steps > 0:
        if nowcast is None:
            raise RainfieldError(
                "A time is after the last scan, and the radar is this model's covariate. Give a "
                "radar nowcast, such as that of advection-diffusion, as radar=..."
            )
        members = min(draws, getattr(nowcast, "sizes", {}).get("member", 1))
        time = storm.time[-1] + np.arange(1, steps + 1) * storm.interval.to_timedelta64()
        future = future_radar(nowcast, storm, time, members)
        ahead = [filled_log(member, network.radar_floor)[:, *cells] for member in future]
        series = np.concatenate([series.repeat(members, 0), ahead], axis=1)
    before, after = (series[:, near(scans).astype(int)] for near in (np.floor, np.ceil))
    return before + (scans % 1)[:, None] * (after - before)


def forecast_at(
    fit: xr.DataTree,
    x: ArrayLike,
    y: ArrayLike,
    minutes: ArrayLike,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = THRESHOLDS,
    members: int = 2000,
    random_seed: int | None = None,
) -> xr.Dataset:
    """The rain at places (x, y) in metres, so many `minutes` after the last scan, in mm/h.

    Places need not be pixel centres, nor leads whole scans; a lead of zero is the last scan. The
    result has `rain_rate_mean`, `rain_rate_sd`, `rain_rate_quantile` and `exceedance_probability`
    along `lead` and `place`. Without `random_seed`, the fit's own seed is used.
    """
    fitted = Fitted(fit)
    workflow, storm = workflow_named(fitted.name), fitted.storm
    if not hasattr(workflow, "forecast_at"):
        raise RainfieldError(
            f"{fitted.name} forecasts whole pixels and scans only. Use nowcast, and select from it."
        )
    levels, limits = checked_levels(quantiles, thresholds)
    east, north = _numbers("x", x), _numbers("y", y)
    if east.size != north.size:
        raise RainfieldError(f"There are {east.size} x and {north.size} y. Give one pair a place.")
    storm.cells(east, north)
    leads = _numbers("A lead in minutes", minutes, 0, _LONGEST_MINUTES)
    if checks.whole("members", members, 2) * leads.size * east.size > _MOST_VALUES:
        raise RainfieldError("That is too much at once. Ask for fewer places, leads or members.")
    seed = int(fit.attrs["seed"]) if random_seed is None else seed_or_fresh(random_seed)
    rain = workflow.forecast_at(fitted, east, north, leads / 60, members, seed)

    dims, rate = ("lead", "place"), {"units": "mm h-1"}
    above = [(rain > limit).mean(0) for limit in limits]
    return xr.Dataset(
        {
            "rain_rate_mean": (dims, rain.mean(0), rate),
            "rain_rate_sd": (dims, rain.std(0, ddof=1), rate),
            "rain_rate_quantile": (("quantile", *dims), np.quantile(rain, levels, axis=0), rate),
            "exceedance_probability": (("threshold", *dims), above, {"units": "1"}),
        },
        {
            "lead": ("lead", leads, {"units": "min"}),
            "time": ("lead", storm.time[-1] + pd.to_timedelta(leads, "min").to_numpy()),
            "x": ("place", east, {"units": "m"}),
            "y": ("place", north, {"units": "m"}),
            "quantile": levels,
            "threshold": ("threshold", limits, rate),
        },
        {key: fit.attrs[key] for key in ("model", "sampler", "approximation")}
        | {"members": members, "seed": seed},
    )


def _numbers(name: str, values: ArrayLike, *limits: float) -> np.ndarray:
    flat = np.ravel(values)
    if not flat.size or flat.dtype.kind in "mM":
        raise RainfieldError(f"{name} must be one plain number or more, not {values!r}.")
    return np.array([checks.number(name, value, *limits) for value in flat.tolist()])
