"""Held-out predictions of a fit in pieces. They are the draws that `merge` and `nowcast` make."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from rainfield.data.boxes import Box
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.evaluation.holdout.refits import TURNED_OFF, Effort
from rainfield.inference.pieces.again import same_recipe
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import GAUGES
from rainfield.jobs.tasks import Failure
from rainfield.modelling.holdout import Origin
from rainfield.modelling.registry import workflow_named
from rainfield.prediction.blocks import repeated
from rainfield.prediction.request import requested
from rainfield.prediction.running import drawn


def without_gauges(
    fit: PiecedFit, groups: Mapping[Any, GaugesOut], refit: bool, effort: Effort
) -> dict[Any, np.ndarray | Failure]:
    """For each group, draws (member, time, gauge) of the rain in its cells, given the others.

    The gauges' parameters are the fit's, unless they are `refit` too.
    """
    kept = {kind: found for kind, found in fit.known.items() if kind != GAUGES or not refit}
    predict = partial(_in_cells, fit.attrs, fit.storm, kept, effort.seed)
    tasks = {key: partial(predict, group) for key, group in groups.items()}
    return effort.run(tasks, "some gauges" if refit else "")


def without_future(
    fit: PiecedFit, origins: Sequence[Origin], members: int, effort: Effort
) -> Iterator[np.ndarray]:
    """For each origin, forecasts (member, lead, y, x) of the radar, by a fit to its past."""
    if not effort.refit:
        raise RainfieldError(TURNED_OFF)
    for origin in origins:
        past = same_recipe(fit.attrs, origin.past_radar(fit.storm))
        request = requested(past.storm, origin.steps, members=members, pieces=True)
        with drawn(past, request, effort.seed, effort.cores) as source:
            forecast = np.empty((members, *source.box.shape), np.float32)
            for block in source.blocks:
                # Without gauges, the rain at the ground is what the radar reads.
                forecast[:, *block.inside(source.box)] = repeated(source.rain_in(block), members)
        yield forecast


def _in_cells(
    attrs: dict[str, Any], storm: Storm, kept: dict[str, Any], seed: int, group: GaugesOut
) -> np.ndarray:
    others = group.training(storm, workflow_named(attrs["model"]))
    fit = PiecedFit(others, attrs) if GAUGES in kept else same_recipe(attrs, others)
    fit.known = kept
    rows, columns = (index[list(group.stations)] for index in storm.gauge_cells)
    with drawn(fit, requested(fit.storm, grid=False, pieces=True), seed, cores=1) as source:
        rain = np.empty((source.count, storm.shape[0], rows.size), np.float32)
        for scans in {block.scans for block in source.blocks}:
            for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
                cell = Box(scans, range(row, row + 1), range(column, column + 1))
                rain[:, scans, place] = repeated(source.rain_in(cell), source.count)[..., 0, 0]
    return rain
