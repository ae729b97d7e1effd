"""The folded part of a report: a fit's model, parameters, chains, priors and residuals."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.checking.priors import sensitivity
from rainfield.evaluation.checking.residuals import residuals_of
from rainfield.inference.configuration import cores_of
from rainfield.inference.convergence import Diagnosis, diagnose
from rainfield.inference.pieces.again import AnyFit, same_recipe
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import AHEAD, GAUGES
from rainfield.io.geometry.map_lines import Outlines
from rainfield.modelling.fitted import Fitted
from rainfield.report import cells, chains, findings, maps, predictive, priors, residuals
from rainfield.report.description import model_summary, parameter_rows
from rainfield.report.pictures import Exhibit, exhibit

_NO_MOTION = "The pieces that are fitted to the gauges do not estimate how the rain moves."


class Examined(NamedTuple):
    """The whole fit whose diagnostics are shown: the user's, or one piece of it."""

    fit: Fitted
    diagnosis: Diagnosis
    piece: xr.Dataset | None = None
    """What the user's fit keeps of it, if it is a piece."""


def examined(fit: AnyFit) -> Examined | None:
    """Of a fit in pieces, its largest piece is fitted again. None if there is none to fit."""
    if isinstance(fit, Fitted):
        return Examined(fit, diagnose(fit.tree))
    kind = GAUGES if fit.known[GAUGES] else AHEAD
    planned = fit.planned(kind)
    if not planned or len(planned) != len(fit.known[kind]):
        return None
    largest = max(range(len(planned)), key=lambda number: planned[number].cost)
    piece = fit.known[kind][largest]
    try:
        again = same_recipe(fit.attrs, fit.storm)
    except RainfieldError:
        return None
    with warnings.catch_warnings(action="ignore"):  # the piece has said it all before
        tree = again.whole_piece(kind, planned[largest], cores_of(None))()
    # A piece of the gauges hardly fits the radar's parameters, and does not keep them.
    prior = tree["prior"].to_dataset()
    tree["prior"] = prior[[name for name in prior if name in piece]]
    return Examined(Fitted(tree), diagnose(tree), piece)


def piece_rows(fit: PiecedFit) -> list[dict[str, str]]:
    """Where each piece is, what it was fitted to, and whether its chains have converged."""
    return [
        {"place": piece.attrs["place"], "kind": kind, "convergence": piece.attrs["convergence"]}
        for kind, pieces in fit.known.items()
        for piece in pieces
    ]


def details_of(one: Examined, outlines: Outlines | None) -> dict[str, Any]:
    """What the template of the diagnostics shows."""
    fit, diagnosis, piece = one
    motion = exhibit(partial(maps.plot_motion, outlines=outlines), fit.tree)
    parameters = parameter_rows(fit, diagnosis)
    if piece is not None:
        parameters = [row for row in parameters if row["name"] in piece]
        motion = Exhibit(absent=_NO_MOTION) if "station" in piece.dims else motion
    return {
        "piece": "" if piece is None else piece.attrs["place"],
        "diagnosis": diagnosis,
        "next_step": findings.next_step(fit, diagnosis),
        "model": model_summary(fit),
        "parameters": parameters,
        "traces": exhibit(chains.plot_traces, fit.tree),
        "priors": _with_words(
            lambda: fit, lambda of: priors.plot_priors(of.tree), priors.on_learning
        ),
        "sensitivity": _with_words(
            lambda: sensitivity(fit), priors.sensitivity_bars, priors.on_sensitivity
        ),
        "predictive": exhibit(predictive.plot_predictive, fit.tree),
        "residuals": _with_words(lambda: residuals_of(fit), residuals.plot, residuals.sentences),
        "motion": motion,
        "cells": exhibit(partial(cells.plot_cells, outlines=outlines), fit.tree),
        "drift": "" if motion.absent or piece is not None else findings.drift(maps.motion_of(fit)),
    }


def _with_words[T](
    find: Callable[[], T], plot: Callable[[T], Figure], say: Callable[[T], str | list[str]]
) -> dict[str, Any]:
    """A check's picture, and its sentences on what that shows."""
    try:
        found = find()
        said = say(found)
    except RainfieldError as error:
        return {"plot": Exhibit(absent=str(error)), "sentences": []}
    return {"plot": exhibit(plot, found), "sentences": [said] if isinstance(said, str) else said}
