"""The workflow of a fit, of a model, or of whatever a user gives in place of a model's name."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.modelling.changes import Changes, accepted
from rainfield.modelling.declaration import Declaration, declaration, given, roles_of
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.missing_draws import object_to_missing_draws
from rainfield.modelling.model_file import function_in, names_a_file
from rainfield.modelling.registry import is_known, workflow_named
from rainfield.modelling.storm_model import stored
from rainfield.modelling.storm_model.model import as_storm_model, copy_of
from rainfield.modelling.storm_model.origin import origin_of
from rainfield.modelling.storm_model.workflow import (
    UNNAMED,
    GraphWorkflow,
    ModelFunction,
    of_function,
)
from rainfield.modelling.workflow import Workflow

type Model = str | ModelFunction | pm.Model | GraphWorkflow
"""A model's name, "FILE.py:FUNCTION", a function from a storm to a StormModel, or a StormModel."""


class Described(Protocol):
    """A fit in any form."""

    @property
    def attrs(self) -> dict[Any, Any]:
        """How it was made."""


def workflow_of(fit: Described) -> Workflow:
    """That of a fit. Whatever the fit says, no file of the user's is run."""
    if is_of_storm_model(fit):
        return stored.workflow_recorded(fit.attrs)
    return workflow_named(fit.attrs["model"])


def is_of_storm_model(fit: Described) -> bool:
    """Whether a fit's model is the user's StormModel, and so not known by its name."""
    return stored.ATTRIBUTE in fit.attrs


def workflow_for(model: Model) -> Workflow:
    """That of a model which the user has named or given."""
    if isinstance(model, GraphWorkflow):
        return model
    if isinstance(model, str):
        return workflow_for(function_in(model)) if names_a_file(model) else workflow_named(model)
    if isinstance(model, pm.Model) and has_own_graph(model):
        return _of_storm_model(model)
    if isinstance(model, pm.Model) or not callable(model):
        raise RainfieldError(
            'model takes a model\'s name, such as "spectral"; or a StormModel or its function. '
            "Give any other model that you have built to rainfield.fit."
        )
    name = getattr(model, "model_name", None)
    return workflow_named(name) if name and is_known(name) else of_function(model)


def portable(workflow: Workflow) -> str | GraphWorkflow:
    """What `workflow_for` takes in any process, to give this workflow."""
    return workflow if isinstance(workflow, GraphWorkflow) else workflow.name


def has_own_graph(model: pm.Model) -> bool:
    """Whether it is a StormModel, or a copy of one, that has no registered workflow."""
    declared = _declaration(model)
    is_registered = declared and not declared.workflow and is_known(declared.name)
    return origin_of(model) is not None and not is_registered


def prepared(model: pm.Model) -> tuple[pm.Model, Workflow, Changes]:
    """A model as it is to be fitted, with its workflow and the changes that this must follow."""
    if not has_own_graph(model):
        workflow = workflow_named(declaration(model).name)
        model, changes = accepted(model, workflow)
        return model, workflow, changes
    object_to_missing_draws(model)
    model = _of_storm_model(model).declared(as_storm_model(model))
    return model, model.declaration.workflow, Changes()


def pass_again(fits: Iterable[xr.DataTree], model: Model) -> None:
    """Give a model to those of the fits that are of it. It is an error if none is."""
    workflow = workflow_for(model)
    refusals = []
    matched = False
    for fit in fits:
        try:
            if isinstance(workflow, GraphWorkflow) and is_of_storm_model(fit):
                stored.pass_again(Fitted(fit), workflow)
            elif is_of_storm_model(fit) or portable(workflow) != fit.attrs["model"]:
                raise RainfieldError(
                    f"This is not the model of the fit {fit.attrs['model']}. Give that one, or "
                    "leave the model out."
                )
            matched = True
        except RainfieldError as error:
            refusals.append(str(error))
    if not matched:
        raise RainfieldError(" ".join(dict.fromkeys(refusals)))


def _of_storm_model(model: pm.Model) -> GraphWorkflow:
    """With the function that built the model, if that is known and would build the same again."""
    declared = _declaration(model)
    if declared and _is_as_declared(model, declared):
        if declared.workflow:
            return declared.workflow
        return replace(of_function(declared.build), settings=declared.settings)
    copy = copy_of(as_storm_model(model))
    name = copy.origin.label or (declared.name if declared else UNNAMED)
    return GraphWorkflow(name, model=copy)


def _declaration(model: Any) -> Declaration | None:
    with suppress(RainfieldError):
        return declaration(model)
    return None


def _is_as_declared(model: pm.Model, declared: Declaration) -> bool:
    values = given(model)
    return roles_of(model) == declared.roles and all(
        np.array_equal(values[name], value, equal_nan=value.dtype.kind == "f")
        for name, value in declared.values.items()
    )
