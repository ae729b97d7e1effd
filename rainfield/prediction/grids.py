"""The rain on the grid, over the fitted period and after it, with its depths and series."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm, has_radar
from rainfield.errors import RainfieldError
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.starting import say_if_idle
from rainfield.io.files import result_format, save
from rainfield.io.geometry.points import Points
from rainfield.io.writing.atomic import PathLike, check_output
from rainfield.io.writing.outputs import CSV, GEOTIFF, series_beside
from rainfield.modelling.fitted import Fitted, is_in_pieces
from rainfield.modelling.registry import workflow_named
from rainfield.modelling.workflow import Workflow
from rainfield.prediction.catchments import Catchments, member_averages
from rainfield.prediction.ensemble import PastDraws, from_draws
from rainfield.prediction.labels import RADAR, on_grid, with_leads
from rainfield.prediction.marginals import marginal_summaries
from rainfield.prediction.periods import Accumulation
from rainfield.prediction.pieces.running import Running, from_pieces
from rainfield.prediction.request import LEAST_DRAWS, Request, requested
from rainfield.prediction.summary import (
    GRID,
    QUANTILES,
    future_radar,
    generator,
    one_thread,
    provenance,
    seed_for,
)
from rainfield.prediction.volume import check_volume


def merge(
    fit: xr.DataTree,
    *,
    members: int | None = None,
    accumulate: Accumulation | None = None,
    catchment: Catchments | None = None,
    points: Points | None = None,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] | None = None,
    random_seed: int | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    cores: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Estimate the rain at the ground in every grid cell and fitted scan, from radar and gauges.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    members : int, optional
        How many joint draws in space and time to add, as `rain_rate(member, time, y, x)`.
    accumulate : str or timedelta, optional
        A duration such as "1h", or "all" for the event total. The result then has `rain_depth*` in
        mm in place of `rain_rate*`. Periods are counted back from the last scan, so the first may
        be shorter. `time` is their end, and `time_bounds` has their start too.
    catchment : path, GeoJSON or array, optional
        Polygons, as GeoJSON or in a GeoPackage or a shapefile; or a mask (y, x) or (catchment, y,
        x) of true and false, or of each grid cell's share from 0 to 1. It adds the same variables
        for each catchment's average, as `catchment_*`.
    points : path, DataFrame or dict, optional
        Names with x and y in metres, or with longitude and latitude. It adds the same variables for
        each point's grid cell, as `point_*`.
    quantiles : sequence of float
        The probabilities of the quantiles.
    thresholds : sequence of float, optional
        For the exceedance probabilities: by default 0.1, 1, 5 and 10 mm/h. With `accumulate` they
        are in mm, and the default adds 25 and 50.
    random_seed : int, optional
        By default the fit's own seed.
    output : path, optional
        A file to write as well. From a fit in pieces it is written a block at a time, and the
        returned dataset lacks the maps. Such a job goes on after an interruption if it is called
        again.
    resume : bool
        Whether it is an error if the job saved beside `output` is a different one.
    cores, scheduler : optional
        The number of processes, or a Dask scheduler, for a fit in pieces.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        `rain_rate_mean`, `rain_rate_sd` and `rain_rate_quantile` in mm/h, and
        `exceedance_probability`, along (time, y, x). The attributes `merged_total_mm` and
        `gauge_total_mm` compare the rain in the gauges' grid cells with what the gauges caught.

    Warns
    -----
    DataWarning
        If those two totals disagree.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.merge(fit)["rain_rate_mean"].shape
    (6, 48, 37)
    >>> rf.merge(fit, accumulate="all")["rain_depth_mean"].units
    'mm'
    """
    asked: dict[str, Any]
    asked = {"members": members, "accumulate": accumulate, "catchment": catchment, "points": points}
    asked |= {"quantiles": quantiles, "thresholds": thresholds, "progressbar": progressbar}
    return from_fit(fit, asked, None, random_seed, Running(output, resume, cores, scheduler))[0]


@one_thread
def merged(fit: Fitted, request: Request, random_seed: int | None) -> xr.Dataset:
    """`merge`, for a request that has been checked."""
    seed = seed_for(fit, random_seed)
    storm = fit.storm
    draws = PastDraws(fit, seed, request.members)
    if request.members >= LEAST_DRAWS:
        rain = from_draws(draws, draws.count, request, request.supports)
        at_gauges = draws.at_gauges
    else:
        cellwise = [s for s in (request.grid, request.points) if s and not request.periods]
        joint = [support for support in request.supports if support not in cellwise]
        rain = from_draws(draws, draws.count, request, joint) if request.joint else xr.Dataset()
        summaries, mean = marginal_summaries(fit, seed, request, cellwise)
        rain = summaries.merge(rain, compat="equals")
        at_gauges = mean[:, *storm.gauge_cells]
        # A mean is linear, so it is taken from the field's: then every product adds up exactly.
        for support in joint:
            name = f"{support.prefix}rain_{'depth' if request.periods else 'rate'}_mean"
            rain[name].values = support.take(request.values(mean)).astype(np.float32)
            del rain[name].attrs["draws"]
    if request.joint:
        rain.attrs["distinct_draws"] = len(draws.checksums)
    about = provenance(fit, seed) | check_volume(storm, at_gauges)
    return on_grid(rain, storm, request, "merged field", about)


def nowcast(
    fit: xr.DataTree,
    steps: int = 6,
    members: int = 24,
    *,
    radar: xr.Dataset | xr.DataArray | Storm | None = None,
    accumulate: Accumulation | None = None,
    catchment: Catchments | None = None,
    points: Points | None = None,
    quantiles: Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    random_seed: int | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    cores: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Make an ensemble forecast of the scans after the last fitted one.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    steps : int
        How many scans to forecast.
    members : int
        The ensemble's size.
    radar : xarray.Dataset, xarray.DataArray or Storm, optional
        A forecast of the radar in mm/h, for a model that uses the radar as a covariate. The nowcast
        of another model will do.
    accumulate, catchment, points : optional
        As for `merge`, with summaries of the members. Periods are counted on from the issue time,
        so the last may be shorter.
    quantiles, thresholds : sequence of float, optional
        As for `merge`. Rates on the grid get summaries only if either is given.
    random_seed : int, optional
        By default the fit's own seed.
    output, resume, cores, scheduler, progressbar : optional
        As for `merge`.

    Returns
    -------
    xarray.Dataset
        `rain_rate(member, time, y, x)`, the rain at the ground, and `radar`, what the radar would
        read, both in mm/h. The coordinate `lead` is in minutes.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.nowcast(fit, steps=3, members=10)["rain_rate"].shape
    (10, 3, 48, 37)
    """
    asked: dict[str, Any]
    asked = {"members": members, "accumulate": accumulate, "catchment": catchment, "points": points}
    asked |= {"quantiles": quantiles, "thresholds": thresholds, "progressbar": progressbar}
    asked |= {"steps": checks.whole("steps", steps, 1)}
    return from_fit(fit, asked, radar, random_seed, Running(output, resume, cores, scheduler))[0]


def from_fit(
    fit: xr.DataTree, asked: dict[str, Any], radar: Any, seed: int | None, running: Running
) -> tuple[xr.Dataset, Request]:
    """The result from a fit of either kind, and the request. `asked` is for `requested`."""
    if (output := running.output) is not None:
        asked = for_output(asked, output)
    if is_in_pieces(fit):
        pieced = PiecedFit.stored(fit)
        check_future_radar(workflow_named(fit.attrs["model"]), radar is not None)
        request = requested(pieced.storm, **asked, pieces=True, streamed=output is not None)
        return from_pieces(pieced, request, seed, running), request
    fitted = Fitted(fit)
    request = requested(fitted.storm, **asked)
    say_if_idle(running.scheduler)
    result = from_whole(fitted, request, radar, seed)
    if output is not None:
        save(result, output)
    return result, request


def for_output(asked: dict[str, Any], output: PathLike, *inputs: PathLike) -> dict[str, Any]:
    """What is `asked`, as far as the output's format holds it. It must be none of the inputs."""
    places = [asked[name] for name in ("catchment", "points") if asked[name] is not None]
    files = [*inputs, *(place for place in places if isinstance(place, str | os.PathLike))]
    check_output(output, files)
    kind = result_format(output, bool(places))
    if kind == GEOTIFF and places:
        check_output(series_beside(output), files)
    return asked | {"grid": kind != CSV, "bands": kind == GEOTIFF}


def from_whole(fit: Fitted, request: Request, radar: Any, seed: int | None) -> xr.Dataset:
    """A merge or a nowcast, as the request says, if there is the memory."""
    request.check_memory(workflow_named(fit.name), fit.storm)
    if request.steps is None:
        return merged(fit, request, seed)
    return forecast(fit, request, radar, seed)


@one_thread
def forecast(fit: Fitted, request: Request, radar: Any, random_seed: int | None) -> xr.Dataset:
    """`nowcast`, for a request that has been checked."""
    workflow = workflow_named(fit.name)
    storm = fit.storm
    members = request.members
    seed = seed_for(fit, random_seed)
    check_future_radar(workflow, radar is not None, storm)
    future = None if radar is None else future_radar(radar, storm, request.scans, members)
    fields = workflow.forecast(fit, request.scans.size, members, generator(seed), future)

    whole_grid = request.periods or request.levels_given
    summarised = [s for s in request.supports if whole_grid or s is not request.grid]
    rain = from_draws(np.asarray(fields.rain, np.float32), members, request, summarised)
    rain = with_leads(rain, storm, request)
    if request.grid and not request.periods:
        if (read := future if fields.radar is None else fields.radar) is not None:
            attrs = rain["rain_rate"].attrs | RADAR
            rain["radar"] = ("member", *GRID), np.asarray(read, np.float32), attrs
        if request.catchments:
            rain = rain.assign(member_averages(rain, request.catchments).data_vars)
    return on_grid(rain, storm, request, "nowcast", provenance(fit, seed))


def needs_radar_nowcast(workflow: Workflow, storm: Storm | None = None) -> bool:
    """Whether a forecast must be given a radar nowcast. One of gauges alone needs none."""
    return workflow.needs_future_radar and (storm is None or has_radar(storm))


def check_future_radar(workflow: Workflow, given: bool, storm: Storm | None = None) -> None:
    """A radar nowcast must be given to the models that need one, and to no others."""
    if given == needs_radar_nowcast(workflow, storm):
        return
    if not given:
        raise RainfieldError(
            f"{workflow.name} takes the radar as a covariate, so it needs a radar nowcast to "
            "forecast. Make one with a model of the radar, such as spectral, and give it as "
            "--radar FILE (radar=...)."
        )
    if workflow.needs_future_radar:
        raise RainfieldError("The storm has no radar, so neither has its fit. Drop --radar.")
    raise RainfieldError(f"{workflow.name} forecasts the radar itself. Leave out --radar.")
