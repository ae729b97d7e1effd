"""Whether to fit in pieces, setting that up, and the workers that there is the memory for."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm, require_radar
from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.inference import memory
from rainfield.inference.configuration import Configuration, described, seed_or_fresh
from rainfield.inference.convergence import NOT_CONVERGED
from rainfield.inference.extending import time_limit
from rainfield.inference.pieces.fits import PiecedFit, Recipe
from rainfield.inference.pieces.plan import is_large
from rainfield.inference.pieces.verdict import APPROXIMATION
from rainfield.io.remarks import span
from rainfield.io.writing.atomic import PathLike
from rainfield.jobs.tasks import Workers
from rainfield.jobs.work import working

_BYTES_A_READING = 8.0
"""Of the radar: single precision, and a copy while the fit is written."""


def wants_pieces(
    storm: Storm, of: Configuration, pieces: bool | None, only_to_predict: bool = False
) -> bool:
    """As the user says; or else if the model can, and the whole would not fit in memory.

    Pieces are quicker for any large storm, but serve no update or information criterion. So size
    alone decides only for a fit that is made `only_to_predict`.
    """
    if pieces is not None:
        return checks.flag("pieces", pieces)
    if not of.can_be_pieced:
        return False
    return (only_to_predict and is_large(storm)) or not of.fits_whole(storm)


def pieced(storm: Storm, of: Configuration, fit_storm: Callable[..., xr.DataTree]) -> PiecedFit:
    """The fit in pieces, not yet begun. `fit_storm` makes each whole."""
    name = of.workflow.name
    sampling = of.sampling
    if not of.can_be_pieced:
        raise RainfieldError(
            f"{name} cannot take a storm in pieces with the {of.sampler} sampler and these "
            "settings. Use spectral with its default sampler and ground, or leave out --pieces."
        )
    require_radar(storm)
    lengths: dict[str, Any] = {
        key: checks.whole(key, sampling.given[key], least)
        for key, least in (("draws", 1), ("tune", 0), ("chains", 1))
        if key in sampling.given
    }
    if sampling.until_converged is not None:
        lengths["until_converged"] = span(time_limit(sampling.until_converged))
    if of.chosen:  # a wrong setting must show even if no piece has rain
        of.workflow.build(specimen(), **of.settings)
    attrs = described(of.workflow, of.sampler, of.settings, of.options)
    attrs |= {"run": json.dumps(lengths), "seed": seed_or_fresh(sampling.random_seed)}
    attrs["approximation"] = f"{APPROXIMATION} Within a piece, {of.method.approximation}"
    fit_piece = partial(fit_storm, model=name, sampler=of.sampler, prior_checks=False, **lengths)
    recipe = Recipe(fit_piece, of.chosen)
    return PiecedFit(storm, attrs, recipe, seeded=sampling.random_seed is not None)


def workers_for(
    storm: Storm,
    cores: int | None,
    scheduler: Any,
    steps: int | None = None,
    members: int = 0,
    result: float = 0,
) -> Workers:
    """No more local ones than the memory limit allows, beside a `result` of so many bytes."""
    workers = Workers(cores, scheduler)
    main, each = memory.of_pieces(storm, steps, members)
    work = "Merging" if steps is None else f"Forecasting {steps} steps with {members} members"
    memory.check(main + result, f"{work}, even in pieces,", "Ask for fewer steps or members")
    workers.cores = max(1, min(workers.cores, memory.room_for(each, main + result)))
    return workers


def fit_all(
    fit: PiecedFit,
    checkpoint: PathLike | None,
    cores: int | None,
    scheduler: Any,
    resume: bool,
    progressbar: bool,
) -> xr.DataTree:
    """Every piece, in one tree. The arguments are those of `rainfield.fit`."""
    storm = fit.storm
    held = _BYTES_A_READING * storm.radar.size
    memory.check(
        held,
        "A fit holds its storm, which",
        "Give the storm itself to `rainfield merge` or `nowcast`, which read a part at a time",
    )
    with (
        workers_for(storm, cores, scheduler, result=held) as workers,
        working(checkpoint, workers, progressbar) as work,
    ):
        fit.join(work, resume)
        tree = fit.tree(work)
    warn_if_unconverged(fit)
    return tree


def warn_if_unconverged(fit: PiecedFit) -> None:
    """As a whole fit does, for the pieces that have been used."""
    if fit.verdict["convergence"] == NOT_CONVERGED:
        warnings.warn(fit.verdict["verdict"], ConvergenceWarning, stacklevel=4)


def say_if_idle(scheduler: Any) -> None:
    """Tell the user that a storm which is taken whole has no use for a cluster."""
    if scheduler is not None:
        warnings.warn(
            "--scheduler has no effect here: the storm is taken whole, on this machine. With "
            "spectral, --pieces cuts it up.",
            stacklevel=3,
        )


def specimen() -> Storm:
    """The smallest storm with a gauge, on which to try settings."""
    ones = np.ones((2, 2, 2))
    axis = [0.0, 1000.0]
    time = ["2000-01-01T00:00", "2000-01-01T00:05"]
    gauge: dict[str, Any] = {"gauge": ones[:, 0, :1], "station_x": [0.0], "station_y": [0.0]}
    return Storm.from_arrays(ones, time=time, y=axis, x=axis, **gauge)
