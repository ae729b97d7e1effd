"""What a model records about the storm and the settings that it was built from."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from rainfield.data.storm import Storm
from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError, unknown
from rainfield.modelling.missing_draws import object_to_missing_draws
from rainfield.numerics.values import Values


@dataclass(frozen=True, eq=False)
class Declaration:
    """Where a `pm.Model` came from, and what it held then."""

    name: str
    build: Callable[..., pm.Model]
    """The model's function."""
    storm: Storm
    settings: dict[str, Any]
    """Every argument of the model's function, defaults included."""
    roles: dict[str, str]
    """What each variable was, as in `roles_of`."""
    values: Values
    """Of the data and the observed variables."""
    parameters: frozenset[str]
    """The data that are fixed parameters, as opposed to inputs derived from the storm."""
    workflow: Any = None
    """That of a StormModel. Any other model's is registered under its `name`."""


def declares[F: Callable[..., pm.Model]](name: str) -> Callable[[F], F]:
    """Make a decorator for the function that builds a model.

    That function takes a Storm and keyword-only settings with defaults, and returns a `pm.Model`.
    The model then has `model.declaration.storm` and `model.declaration.settings`.

    Parameters
    ----------
    name : str
        The model's name, as `--model` takes it.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> @rf.models.declares("constant-rain")
    ... def constant_rain(storm, *, sd=1.0):
    ...     with pm.Model() as model:
    ...         pm.Normal("gauge", pm.HalfNormal("rate", 5), sd, observed=storm.gauge.values)
    ...     return model
    >>> constant_rain(rf.load_example(), sd=2.0).declaration.settings["sd"]
    2.0
    """
    if not isinstance(name, str) or not name.strip():
        raise RainfieldError('declares needs the name of the model, as in @declares("my-model").')
    name = name.replace("_", "-")

    def decorate(function: Any) -> Any:
        for setting in list(inspect.signature(function).parameters.values())[1:]:
            if setting.kind is not setting.KEYWORD_ONLY or setting.default is setting.empty:
                raise RainfieldError(
                    f"The setting {setting.name} of {name} must be keyword-only and have a "
                    f"default, as in (storm, *, {setting.name}=1.0)."
                )

        @functools.wraps(function)
        def build(storm: Storm, **settings: Any) -> pm.Model:
            if not isinstance(storm, Storm):
                raise RainfieldError(
                    f"A model needs a Storm, not {type(storm).__name__}. Read one with "
                    "open_storm, or wrap a dataset in Storm."
                )
            settings = with_defaults(defaults(function), settings, f"setting of {name}")
            model = function(storm, **settings)
            if not isinstance(model, pm.Model):
                raise RainfieldError(
                    f"The function of {name} must return its pm.Model, not {type(model).__name__}."
                )
            model.declaration = Declaration(
                name=name,
                build=build,
                storm=storm,
                settings=settings,
                roles=roles_of(model),
                values=given(model),
                parameters=_parameters(model, settings),
            )
            # pm.do, pm.observe and copy keep the variables' tags, but not the model's attributes.
            for variable in model.named_vars.values():
                variable.tag.declaration = model.declaration
            object_to_missing_draws(model)
            return model

        build.model_name = name  # type: ignore[attr-defined]
        return build

    return decorate


def declaration(model: pm.Model) -> Declaration:
    """The storm and the settings that `model`, or the one that it was copied from, was built of."""
    if hasattr(model, "declaration"):
        return model.declaration
    variables = model.named_vars.values() if isinstance(model, pm.Model) else ()
    found = {v.tag.declaration for v in variables if hasattr(v.tag, "declaration")}
    if len(found) != 1:
        raise RainfieldError(
            "This is not a model from rainfield.models, so rainfield does not know how it "
            "predicts. Write a model of your own in `with rainfield.StormModel(storm)`, or give it "
            "rainfield.models.declares and register, or sample it with pm.sample and "
            "rainfield.samplers."
        )
    return found.pop()


def roles_of(model: pm.Model) -> dict[str, str]:
    """Whether each variable is "free", "observed", "data", "deterministic" or a "potential"."""
    groups = {
        "free": model.free_RVs,
        "observed": model.observed_RVs,
        "data": model.data_vars,
        "deterministic": model.deterministics,
        "potential": model.potentials,
    }
    return {variable.name: role for role, variables in groups.items() for variable in variables}


def dims_of(model: pm.Model, name: str, ndim: int) -> tuple[str, ...]:
    """A variable's dimensions, named as ArviZ would where the model names none."""
    dims = model.named_vars_to_dims.get(name) or [None] * ndim
    return tuple(dim or f"{name}_dim_{i}" for i, dim in enumerate(dims))


def given(model: pm.Model) -> Values:
    """The values of the model's data and of its observed variables."""
    observed = {v.name: value_of(model.rvs_to_values[v]) for v in model.observed_RVs}
    return {variable.name: value_of(variable) for variable in model.data_vars} | observed


def constants(model: pm.Model) -> Values:
    """The model's fixed parameters and other `pm.Data`, and the parameters that were observed."""
    declared = getattr(model, "declaration", None)
    roles = declared.roles if declared else {}
    observed = [v for v in model.observed_RVs if roles.get(v.name) == "free"]
    values = {variable.name: value_of(variable) for variable in model.data_vars}
    return values | {v.name: value_of(model.rvs_to_values[v]) for v in observed}


def _parameters(model: pm.Model, settings: Mapping[str, Any]) -> frozenset[str]:
    """The scalars made by `parameter`, and the settings that act through the model's graph."""
    used = set(ancestors([*model.basic_RVs, *model.potentials]))
    return frozenset(
        v.name
        for v in model.data_vars
        if hasattr(v.tag, "is_parameter") or (not v.ndim and v.name in settings and v in used)
    )


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's keyword-only arguments and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def with_defaults(known: Mapping[str, Any], given: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """The `known` defaults with those `given` in their place, or an error for an unknown one."""
    for key in given:
        if key not in known:
            raise unknown(kind, key, known or ["(it has none)"])
    return {**known, **given}
