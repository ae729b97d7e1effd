"""What `pm.do`, `pm.observe` and `pm.set_data` did to a model since it was declared.

Predictions are made from the storm, the settings and the values of the variables, not from the
model's graph. So they follow a parameter that was given a value, and every other change is refused.
"""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from rainfield.errors import RainfieldError, some
from rainfield.modelling.declaration import Declaration, declaration, given, roles_of
from rainfield.modelling.protocols.declared import Declared
from rainfield.numerics.values import Values


@dataclass(frozen=True)
class Changes:
    """How a model differs from what its function returned."""

    fixed: Values = field(default_factory=dict)
    """The parameters that were given a value, or another one."""
    observed: tuple[str, ...] = ()
    """Those of them whose priors still count, because they depend on other parameters."""
    added: tuple[str, ...] = ()
    """Random variables and potentials that the function does not make."""


def accepted(model: pm.Model, workflow: Declared) -> tuple[pm.Model, Changes]:
    """The model with its fixed parameters as `pm.Data`, and its changes; or an error for one."""
    declared = declaration(model)
    roles = roles_of(model)
    values = given(model)
    if lost := [name for name in declared.roles if name not in roles]:
        raise RainfieldError(
            f"This copy of {declared.name} has lost {some(lost)}, which a fit needs. Keep every "
            "variable: leave out prune_vars."
        )
    ours = [model[name] for name in declared.roles]
    used = set(ancestors([part for v in ours if v.owner for part in v.owner.inputs]))
    added = [name for name in roles if name not in declared.roles]
    if inserted := [name for name in added if name.startswith("do_") and model[name] in used]:
        raise _not_a_number(inserted[0].removeprefix("do_"), declared)

    fixed = {}
    for name, role in declared.roles.items():
        if roles[name] != role or not _same(values.get(name), declared.values.get(name)):
            _check(model, name, roles[name], workflow)
            fixed[name] = values[name]
    _check_values(fixed, declared, workflow)

    seen = [name for name in fixed if roles[name] == "observed"]
    observed = tuple(name for name in seen if rvs_in_graph(model[name].owner.inputs))
    frozen = [v.name for v in model.data_vars if not isinstance(v, SharedVariable)]
    # Samplers read fixed parameters from shared data. Observing one of constant prior fixes it.
    if plain := {name: values[name] for name in (*seen, *frozen) if name not in observed}:
        model = pm.do(model, plain)
    model.declaration = declared
    terms = tuple(name for name in added if roles[name] in ("free", "observed", "potential"))
    return model, Changes(fixed, observed, terms)


def applied(model: pm.Model, changes: Changes, workflow: Declared) -> pm.Model:
    """A newly built model with the same parameters fixed and observed."""
    fixed = {name: value for name, value in changes.fixed.items() if name in model.named_vars}
    for name, value in fixed.items():
        if (
            value.ndim
            and (shape := tuple(model[name].shape.eval(mode="FAST_COMPILE"))) != value.shape
        ):
            raise RainfieldError(
                f"{name} was fixed with the shape {value.shape}, and these data need "
                f"{tuple(map(int, shape))}. Build the model of them, fix {name} and fit afresh."
            )
    data = {variable.name for variable in model.data_vars}
    pm.set_data({name: value for name, value in fixed.items() if name in data}, model=model)
    if observed := {name: value for name, value in fixed.items() if name in changes.observed}:
        model = pm.observe(model, observed)
    if rest := {k: value for k, value in fixed.items() if k not in data and k not in observed}:
        model = pm.do(model, rest)
    return accepted(model, workflow)[0]


def _same(now: np.ndarray | None, before: np.ndarray | None) -> bool:
    if now is None or before is None:
        return now is before
    return np.array_equal(now, before, equal_nan=before.dtype.kind == "f")


def _check(model: pm.Model, name: str, role: str, workflow: Declared) -> None:
    """Refuse a change to `name` unless it gave a parameter a value."""
    declared = declaration(model)
    before = declared.roles[name]
    what = f"{name} of {declared.name}"
    if before == "observed":
        raise RainfieldError(
            f"The readings {what} were changed in the model, but predictions and scores use the "
            "storm's. Build the model of storm.with_readings(...) instead."
        )
    if before in ("deterministic", "potential"):
        raise RainfieldError(
            f"{what} is computed from other variables, and predictions cannot follow a change to "
            "it. Fix those variables instead."
        )
    if role not in ("data", "observed"):
        raise _not_a_number(name, declared)
    if name in workflow.fixable_arrays:
        return
    if before == "free" and model[name].ndim:
        raise RainfieldError(
            f"The array {what} cannot be fixed or observed, because its samplers and predictions "
            "would not follow. Fix scalar parameters"
            + "".join(f", or {array}" for array in workflow.fixable_arrays)
            + "."
        )
    if before == "data" and name not in declared.parameters:
        raise RainfieldError(
            f"{what} is an input, and predictions would not follow the change to it. Build the "
            "model of another storm (storm.with_readings) or with other settings instead."
        )


def _check_values(fixed: Values, declared: Declaration, workflow: Declared) -> None:
    """Values must be those that the model's function would take."""
    for name, value in fixed.items():
        if not np.isfinite(value).all():
            raise RainfieldError(f"{name} was fixed at a value that is not finite. Give numbers.")
        if name in declared.values and value.shape != declared.values[name].shape:
            raise RainfieldError(
                f"{name} must keep the shape {declared.values[name].shape}, not {value.shape}."
            )
    numbers = {k: v.item() for k, v in fixed.items() if k in declared.settings and not v.ndim}
    if numbers:
        workflow.build(declared.storm, **declared.settings | numbers)


def _not_a_number(name: str, declared: Declaration) -> RainfieldError:
    return RainfieldError(
        f"{name} of {declared.name} was replaced by an expression, which its samplers and "
        "predictions would not follow. Give it a number, or give it a prior as a setting."
    )
