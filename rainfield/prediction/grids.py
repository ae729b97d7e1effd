"""The rain on the grid: over the fitted period, and after it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.inference import memory
from rainfield.inference.record import THRESHOLDS
from rainfield.io.files import stamp
from rainfield.models.fitted import Fitted
from rainfield.models.registry import workflow_named
from rainfield.models.workflow import Workflow
from rainfield.prediction.summary import (
    GRID,
    QUANTILES,
    Summary,
    checked_levels,
    future_radar,
    generator,
    one_thread,
    provenance,
    seed_for,
)

_RATE = {"units": "mm h-1", "standard_name": "rainfall_rate"}
_MEANINGS = {
    "rain_rate_mean": "posterior mean rain rate",
    "rain_rate_sd": "posterior sd of the rain rate",
    "rain_rate_quantile": "posterior quantile of the rain rate",
    "exceedance_probability": "probability of rain above the threshold",
}


@one_thread
def merge(
    fit: xr.DataTree,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = THRESHOLDS,
    random_seed: int | None = None,
) -> xr.Dataset:
    """The rain at the ground in every cell and fitted scan, given radar and gauges, in mm/h.

    The result has `rain_rate_mean`, `rain_rate_sd`, `rain_rate_quantile` and
    `exceedance_probability`. The attribute `draws` of each says how many draws it rests on: all,
    where the fit has running sums for it, and otherwise the whole draws that the fit kept.
    """
    levels, limits = checked_levels(quantiles, thresholds)
    fitted = Fitted(fit)
    seed = seed_for(fitted, random_seed)
    summary = Summary(fitted.storm.shape, levels, limits)
    for scan, fields in enumerate(workflow_named(fitted.name).hindcast(fitted, generator(seed))):
        summary.fill((scan,), fields.rain)

    rain = summary.dataset(GRID)
    rain["rain_rate_mean"].attrs |= _RATE
    for name, meaning in _MEANINGS.items():
        rain[name].attrs |= {"draws": summary.draws, "long_name": meaning}
    _prefer_running_sums(rain, fitted)
    return on_grid(rain, fitted, fitted.storm.time, "merged field", seed)


@one_thread
def nowcast(
    fit: xr.DataTree,
    steps: int = 6,
    members: int = 24,
    *,
    radar: xr.Dataset | xr.DataArray | Storm | None = None,
    random_seed: int | None = None,
) -> xr.Dataset:
    """An ensemble forecast of the `steps` scans after the last fitted one, in mm/h.

    `rain_rate(member, time, y, x)` is the rain at the ground, and `radar` is what the radar would
    read. A model that uses the radar as a covariate needs a forecast of it as `radar`: the nowcast
    of another model will do. Without `random_seed`, the fit's own seed is used.
    """
    steps, members = checks.whole("steps", steps, 1), checks.whole("members", members, 1)
    fitted = Fitted(fit)
    workflow, storm = workflow_named(fitted.name), fitted.storm
    memory.check_nowcast(steps, members, storm)
    seed = seed_for(fitted, random_seed)
    leads = pd.to_timedelta(np.arange(1, steps + 1) * storm.interval).to_numpy()
    time = storm.time[-1] + leads
    check_future_radar(workflow, radar is not None)
    future = None if radar is None else future_radar(radar, storm, time, members)
    fields = workflow.forecast(fitted, steps, members, generator(seed), future)

    dims = ("member", *GRID)
    forecast = xr.Dataset(coords={"member": np.arange(members, dtype=np.int32)})
    for name, values, meaning in (
        ("rain_rate", fields.rain, "rain rate at the ground"),
        ("radar", future if fields.radar is None else fields.radar, "rain rate read by the radar"),
    ):
        forecast[name] = (dims, np.asarray(values, np.float32), _RATE | {"long_name": meaning})
    forecast["member"].attrs["standard_name"] = "realization"
    issued = ((), storm.time[-1], {"standard_name": "forecast_reference_time"})
    period = {"standard_name": "forecast_period", "units": "min"}
    forecast = forecast.assign_coords(
        forecast_reference_time=issued, lead=("time", leads / np.timedelta64(1, "m"), period)
    )
    return on_grid(forecast, fitted, time, "nowcast", seed)


def check_future_radar(workflow: Workflow, given: bool) -> None:
    """A radar nowcast must be given to the models that need one, and to no others."""
    if workflow.needs_future_radar and not given:
        raise RainfieldError(
            f"{workflow.name} takes the radar as a covariate, so it needs a radar nowcast to "
            "forecast. Make one with a model of the radar, such as advection-diffusion, and give "
            "it as --radar FILE (radar=...)."
        )
    if given and not workflow.needs_future_radar:
        raise RainfieldError(f"{workflow.name} forecasts the radar itself. Leave out --radar.")


def on_grid(result: xr.Dataset, fit: Fitted, time: np.ndarray, kind: str, seed: int) -> xr.Dataset:
    """`result` with the storm's grid, projection and credit, and a note of where it came from."""
    storm = fit.storm.dataset
    result = result.assign_coords(time=("time", time, {"standard_name": "time"}))
    on_map = {
        k: c.variable for k, c in storm.coords.items() if c.dims and set(c.dims) <= {"y", "x"}
    }
    result = result.assign_coords(on_map)
    mapping = storm["radar"].attrs.get("grid_mapping")
    if mapping in storm.variables:
        for variable in result.data_vars.values():
            variable.attrs["grid_mapping"] = mapping
        result[mapping] = storm[mapping].variable
    attrs: dict[str, Any] = {
        key: storm.attrs[key] for key in ("source", "license", "proj_string") if key in storm.attrs
    }
    attrs |= provenance(fit, seed)
    return result.assign_attrs(stamp(kind) | {"Conventions": "CF-1.10"} | attrs)


def _prefer_running_sums(rain: xr.Dataset, fit: Fitted) -> None:
    summary, sizes = fit.group("summary"), fit.group("posterior").sizes
    if "exceedance_probability" not in summary:
        return
    running = {name: summary[name] for name in ("rain_rate_mean", "rain_rate_sd")}
    # Counts from two sets of draws could rise with the threshold, so they are not mixed.
    if np.isin(rain["threshold"], summary["threshold"]).all():
        running["exceedance_probability"] = summary["exceedance_probability"].sel(
            threshold=rain["threshold"].values
        )
    for name, variable in running.items():
        rain[name].values = variable.values.copy()
        rain[name].attrs["draws"] = sizes["chain"] * sizes["draw"]
