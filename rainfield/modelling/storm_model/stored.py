"""From a fit of a StormModel back to its model. A fit holds no code, and reading one runs none.

A fit records what its model computed at one of its draws. By that record a process finds the models
that it has fitted, and checks a model that is passed again.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import ParameterValueError

from rainfield.errors import RainfieldError, some
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.storm_model import hiding
from rainfield.modelling.storm_model.instrument import shape_of
from rainfield.modelling.storm_model.model import StormModel
from rainfield.modelling.storm_model.probing import probed
from rainfield.modelling.storm_model.workflow import PYMC_SAMPLE, GraphWorkflow, stored_setting

ATTRIBUTE = "storm_model"
"""The fit's attribute that holds the record, as JSON."""
_TOLERANCE = 1e-7
"""Relative to a term. Another processor or version of PyTensor rounds far more closely."""

_KNOWN: dict[str, GraphWorkflow] = {}
"""The workflows of the fits that this process made or was given the model of, by their records."""


def write_record(fit: Fitted, model: StormModel) -> None:
    """Add the record to a new fit, and remember its workflow."""
    workflow = model.declaration.workflow
    record = {
        "name": workflow.name,
        "description": workflow.description,
        "instruments": {name: one.scale.name for name, one in model.instruments.items()},
        "variables": _variables(model),
        "terms": probed(model, _first_draw(fit)),
    }
    fit.tree.attrs[ATTRIBUTE] = json.dumps(record)
    _KNOWN[fit.tree.attrs[ATTRIBUTE]] = workflow


def workflow_recorded(attrs: Mapping[Any, Any]) -> GraphWorkflow:
    """With the model if this process has it, and otherwise for all that needs no graph."""
    return _KNOWN.get(attrs[ATTRIBUTE]) or _as_fitted(GraphWorkflow(), attrs)


def pass_again(fit: Fitted, workflow: GraphWorkflow) -> None:
    """Let a fit use this function or model from now on, if it is the one that was fitted."""
    attrs = fit.tree.attrs
    record = json.loads(attrs[ATTRIBUTE])
    if workflow.model is not None and not hiding.is_same(workflow.model.storm, fit.storm):
        raise _another(fit, "it is of another storm")
    # The defaults themselves are kept, since JSON cannot hold all that a default may be.
    chosen = {
        name: fit.settings[name]
        for name, usual in workflow.settings.items()
        if name in fit.settings and fit.settings[name] != stored_setting(usual)
    }
    workflow = replace(_as_fitted(workflow, attrs), settings={**workflow.settings, **chosen})
    model = workflow.model_of(fit.storm)

    variables = _variables(model)
    names = variables.keys() | record["variables"].keys()
    if differing := sorted(k for k in names if variables.get(k) != record["variables"].get(k)):
        raise _another(fit, f"they differ in the variables {some(differing)}")
    try:
        terms = probed(model, _first_draw(fit))
    except ParameterValueError as error:
        raise _another(fit, f"a draw of the fit is impossible under it ({error})") from error
    if differing := [k for k, v in record["terms"].items() if not _agree(terms.get(k), v)]:
        raise _another(fit, f"at a draw of the fit, they differ in {some(differing)}")
    _KNOWN[attrs[ATTRIBUTE]] = replace(model.declaration.workflow, name=attrs["model"])


def _as_fitted(workflow: GraphWorkflow, attrs: Mapping[Any, Any]) -> GraphWorkflow:
    record = json.loads(attrs[ATTRIBUTE])
    return replace(
        workflow,
        name=attrs["model"],
        description=record["description"],
        explains_radar="radar" in record["instruments"],
        from_trace=attrs["sampler"] == PYMC_SAMPLE,
    )


def _variables(model: pm.Model) -> dict[str, Any]:
    """The shapes of the free variables, and the names of all other terms of the log-density."""
    others = dict.fromkeys((v.name for v in (*model.observed_RVs, *model.potentials)), "term")
    return {variable.name: list(shape_of(variable)) for variable in model.free_RVs} | others


def _first_draw(fit: Fitted) -> dict[str, np.ndarray]:
    return each_draw(fit.kept.isel(sample=[0]))[0]


def _agree(found: float | None, recorded: float) -> bool:
    return found is not None and bool(np.isclose(found, recorded, _TOLERANCE, _TOLERANCE, True))


def _another(fit: Fitted, reason: str) -> RainfieldError:
    return RainfieldError(
        f"This is not the model of the fit {fit.name}: {reason}. Give the one that was fitted, "
        "or fit this one."
    )
