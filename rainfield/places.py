"""Forecasts at any place and lead, from models that are continuous in space and time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.inference.fitting import seed_or_fresh
from rainfield.inference.record import THRESHOLDS
from rainfield.models import family_named
from rainfield.models.fitted import Fitted
from rainfield.prediction import QUANTILES, checked_levels

_LONGEST_MINUTES = 24 * 60
_MOST_VALUES = 2e8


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
    family, storm = family_named(fitted.name), fitted.storm
    if not hasattr(family, "forecast_at"):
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
    rain = family.forecast_at(fitted, east, north, leads / 60, members, seed)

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
