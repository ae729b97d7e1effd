"""What a model records about the storm and the settings that it was built from."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, unknown
from rainfield.numerics.values import Values


@dataclass(frozen=True)
class Declaration:
    """Where a `pm.Model` came from."""

    name: str
    storm: Storm
    settings: dict[str, Any]
    """Every argument of the model's function, defaults included."""


def declares[F: Callable[..., pm.Model]](name: str) -> Callable[[F], F]:
    """Make a function of a storm and keyword-only settings record them on the model it returns."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def build(storm: Storm, **settings: Any) -> pm.Model:
            if not isinstance(storm, Storm):
                raise RainfieldError(
                    f"A model needs a Storm, not {type(storm).__name__}. Read one with "
                    "open_storm, or wrap a dataset in Storm."
                )
            settings = with_defaults(function, settings, f"setting of {name}")
            model = function(storm, **settings)
            model.declaration = Declaration(name, storm, settings)
            return model

        return build

    return decorate


def declaration(model: pm.Model) -> Declaration:
    """The storm and the settings that `model` was built from."""
    if not hasattr(model, "declaration"):
        raise RainfieldError(
            "This is not a model from rainfield.models, so rainfield does not know how it "
            "predicts. Sample a model of your own with pm.sample and rainfield.samplers."
        )
    return model.declaration


def constants(model: pm.Model) -> Values:
    """The model's fixed parameters and other `pm.Data`."""
    return {variable.name: np.asarray(variable.get_value()) for variable in model.data_vars}


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's keyword-only arguments and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def with_defaults(
    function: Callable[..., Any], given: Mapping[str, Any], kind: str
) -> dict[str, Any]:
    """All of a function's keyword-only arguments, or an error for one that it does not have."""
    known = defaults(function)
    for key in given:
        if key not in known:
            raise unknown(kind, key, known or ["(it has none)"])
    return known | dict(given)
