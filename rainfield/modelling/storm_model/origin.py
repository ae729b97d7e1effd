"""What `pm.do` and `pm.observe` would lose of a StormModel, in a form that survives them."""

from dataclasses import dataclass, field, replace
from typing import Any

import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.modelling.periodic_grid import Padding
from rainfield.modelling.storm_model.instrument import Instrument


@dataclass(eq=False)
class Origin:
    """What a copy needs to be a StormModel again. PyMC's copies keep only the variables' tags."""

    storm: Storm
    label: str | None
    padding: Padding
    instruments: dict[str, Instrument] = field(default_factory=dict)
    """With a placeholder of the same name for each of the model's variables."""


def origin_of(model: object) -> Origin | None:
    """Of a StormModel or a copy of one; None for anything else."""
    if isinstance(own := getattr(model, "origin", None), Origin):
        return own
    variables = model.named_vars.values() if isinstance(model, pm.Model) else ()
    found = [v.tag.storm_model for v in variables if hasattr(v.tag, "storm_model")]
    # If a copy has observed more since, its newer variables know of all the instruments.
    return max(found, key=lambda origin: len(origin.instruments), default=None)


def detached(instrument: Instrument, model: pm.Model) -> Instrument:
    """With a placeholder for each of the model's variables."""
    named = set(model.named_vars.values())
    used = named.intersection(ancestors([instrument.distribution], blockers=named))
    placeholders = {variable: variable.type(name=variable.name) for variable in used}
    for placeholder in placeholders.values():
        placeholder.tag.is_placeholder = True
    return replace(instrument, distribution=_replaced(instrument.distribution, placeholders))


def attached(instrument: Instrument, model: pm.Model) -> Instrument:
    """With the model's variable of the same name for each placeholder."""
    variables = ancestors([instrument.distribution])
    placeholders = [v for v in variables if hasattr(v.tag, "is_placeholder")]
    # `pm.do` gives this name to an expression of the variable that it replaces.
    named = dict(model.named_vars)
    named |= {k.removeprefix("do_"): v for k, v in model.named_vars.items() if k.startswith("do_")}
    if lost := [v.name for v in placeholders if v.name not in named]:
        raise RainfieldError(
            f"This copy of the model has lost {some(lost)}, on which {instrument.name} depends. "
            "Keep every variable: leave out prune_vars."
        )
    own = {placeholder: named[placeholder.name] for placeholder in placeholders}
    return replace(instrument, distribution=_replaced(instrument.distribution, own))


def _replaced(graph: TensorVariable, replacements: dict[Any, Any]) -> TensorVariable:
    return graph_replace(graph, replacements) if replacements else graph
