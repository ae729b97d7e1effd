"""The rain on the grid, over the fitted period and after it, with its depths and series."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.inference.configuration import Sampling
from rainfield.inference.planning import Fitting, Running
from rainfield.io.geometry.points import Points
from rainfield.io.writing.atomic import PathLike
from rainfield.modelling.lookup import Model
from rainfield.prediction.catchments import Catchments
from rainfield.prediction.mixture import Weights
from rainfield.prediction.periods import Accumulation
from rainfield.prediction.plan import Fits, Plan, Products, StormOrFit
from rainfield.prediction.summary import QUANTILES


def merge(
    fit: StormOrFit | Fits,
    *,
    members: int | None = None,
    accumulate: Accumulation | None = None,
    catchment: Catchments | None = None,
    points: Points | None = None,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] | None = None,
    weights: Weights | None = None,
    model: Model | None = None,
    settings: Mapping[str, Any] | None = None,
    sampler: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    until_converged: str | timedelta | None = None,
    chains: int | None = None,
    pieces: bool | None = None,
    until: Any = None,
    last: int | None = None,
    random_seed: int | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    cores: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
    log: Callable[[str], None] | None = None,
) -> xr.Dataset:
    """Estimate the rain at the ground in every grid cell and fitted scan, from radar and gauges.

    It does what `rainfield merge` does, and gives the same result for the same seed. The keywords
    from `model` to `last` say how to fit a storm, and are refused with a fit.

    Parameters
    ----------
    fit : xarray.DataTree, Storm, path, list or dict
        A result of `fit` or `open_fit`; a storm, which is fitted first; or the file of either.
        Several fits of one storm, as a list or as a dict by name, are mixed by their `weights`.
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
    weights : list or dict, optional
        One for each of several fits, such as the stacking `weights` of their `compare`; by default
        equal ones. Each member comes from one fit, in these proportions.
    model : str, callable or StormModel, optional
        The model's name, by default "spectral"; or a function from a storm to its `StormModel`.
        With the stored fit of a `StormModel`, it is that model again, as for `open_fit`.
    settings : dict, optional
        Settings of the model and its sampler.
    sampler, draws, tune, until_converged, chains : optional
        As for `fit`.
    pieces : bool, optional
        Whether to take the storm in overlapping tiles and time windows, each with its own
        parameters. By default a large storm is, if the model can.
    until, last : optional
        Which scans to take, as for `Storm.select`.
    random_seed : int, optional
        For a fit, by default its own seed. For a storm it seeds the fit too, and by default a fresh
        one is chosen and recorded in the result.
    output : path, optional
        A file to write as well. From pieces it is written a block at a time, and the returned
        dataset lacks the maps. Chains and pieces are saved beside it as they are made, so that the
        job goes on after an interruption if it is called again.
    resume : bool
        Whether it is an error if the job saved beside `output` is a different one.
    cores, scheduler : optional
        The number of processes, or a Dask scheduler for the pieces.
    progressbar : bool
        Whether to show progress.
    log : callable, optional
        It takes the text that the command prints of the fit: give `print` to see it.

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
    ConvergenceWarning
        If it fitted a storm, and the chains have not converged.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.merge(fit)["rain_rate_mean"].shape
    (6, 48, 37)
    >>> rf.merge(fit, accumulate="all")["rain_depth_mean"].units
    'mm'

    The same in one step:

    >>> rain = rf.merge(rf.load_example(), last=6, random_seed=1)
    >>> rain.equals(rf.merge(fit))
    True
    """
    products = Products(None, members, accumulate, catchment, points, quantiles, thresholds)
    sampling = Sampling(sampler, draws, tune, until_converged, chains, random_seed)
    fitting = Fitting(model, settings, sampling, pieces, until, last)
    running = Running(output, resume, cores, scheduler, progressbar, log)
    return Plan(products, fitting, running).carried_out(fit, weights)


def nowcast(
    fit: StormOrFit | Fits,
    steps: int = 6,
    members: int = 24,
    *,
    radar: xr.Dataset | xr.DataArray | Storm | PathLike | None = None,
    accumulate: Accumulation | None = None,
    catchment: Catchments | None = None,
    points: Points | None = None,
    quantiles: Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    weights: Weights | None = None,
    model: Model | None = None,
    settings: Mapping[str, Any] | None = None,
    sampler: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    until_converged: str | timedelta | None = None,
    chains: int | None = None,
    pieces: bool | None = None,
    until: Any = None,
    last: int | None = None,
    random_seed: int | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    cores: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
    log: Callable[[str], None] | None = None,
) -> xr.Dataset:
    """Make an ensemble forecast of the scans after the last fitted one.

    It does what `rainfield nowcast` does, and gives the same result for the same seed.

    Parameters
    ----------
    fit : xarray.DataTree, Storm, path, list or dict
        A result of `fit` or `open_fit`; a storm, which is fitted first; or the file of either.
        Several fits of one storm, as a list or as a dict by name, are mixed by their `weights`.
    steps : int
        How many scans to forecast.
    members : int
        The ensemble's size.
    radar : xarray.Dataset, xarray.DataArray, Storm or path, optional
        A forecast of the radar in mm/h, for a model that uses the radar as a covariate. The nowcast
        of another model will do.
    accumulate, catchment, points : optional
        As for `merge`, with summaries of the members. Periods are counted on from the issue time,
        so the last may be shorter.
    quantiles, thresholds : sequence of float, optional
        As for `merge`. Rates on the grid get summaries only if either is given.
    weights : list or dict, optional
        Of several fits, as for `merge`.
    model, settings, sampler, draws, tune, until_converged, chains, pieces, until, last : optional
        How to fit a storm, as for `merge`.
    random_seed, output, resume, cores, scheduler, progressbar, log : optional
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

    From the storm itself, as it stood at a time:

    >>> ahead = rf.nowcast(storm, steps=3, until=storm.time[3], random_seed=1)
    >>> bool(ahead["time"][0] == storm.time[4])
    True
    """
    steps = checks.whole("steps", steps, 1)
    products = Products(steps, members, accumulate, catchment, points, quantiles, thresholds)
    sampling = Sampling(sampler, draws, tune, until_converged, chains, random_seed)
    fitting = Fitting(model, settings, sampling, pieces, until, last)
    running = Running(output, resume, cores, scheduler, progressbar, log)
    return Plan(products, fitting, running, radar).carried_out(fit, weights)
