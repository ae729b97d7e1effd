"""The arguments of the field and of its instruments, as the model's graph gives them.

Predictions are made from a stored fit, which has no graph. As the model is declared, each argument
is the variable of its own name. If the declaration is changed to make one an expression, such as
`persistence=0.5 * alpha`, the fit keeps that expression's draws too, as `declared_persistence`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import get_tau_sigma
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.numerics.advection_diffusion.evolution import PARAMETERS
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_values, disagreement
from rainfield.samplers.shared.expressions import (
    autoregression_of,
    constant,
    given,
    sources,
    uniform,
)

PREFIX = "declared_"
USER = "The workflow of advection-diffusion"
"""Who refuses a declaration that predictions would not follow."""


def as_declared(draws: Mapping[Any, Any]) -> dict[str, Any]:
    """One draw's variables, or many draws', with each argument under its own name."""
    derived = {name.removeprefix(PREFIX): draws[name] for name in derived_names(draws)}
    return {**draws, "gauge_bias": 0.0, **derived}


def derived_names(draws: Mapping[Any, Any]) -> list[str]:
    """The names under which arguments that are expressions were kept."""
    return [name for name in draws if name.startswith(PREFIX)]


def derived_arguments(model: pm.Model) -> Callable[[Values], Values]:
    """A function from a draw to the arguments that are not the variables of their names."""
    derived = {
        PREFIX + name: expression
        for name, expression in _arguments(model).items()
        if name == "gauge_bias" or expression is not model.named_vars.get(name)
    }
    return declared_values(model, derived)


class TobitArguments(NamedTuple):
    """reading = max(limit, θ + bias + sd × noise)."""

    bias: TensorVariable
    sd: TensorVariable
    limit: float


def instrument_of(model: pm.Model, name: str) -> TobitArguments:
    """The arguments of the likelihood of "radar" or "gauge", if predictions can follow them.

    That the rest of the location is the field itself is left to the comparison of log-densities.
    """
    variable = model.named_vars.get(name)
    if variable not in model.observed_RVs or not isinstance(variable.owner.op, CensoredRV):
        raise disagreement(USER, [name])
    normal, *limits = variable.owner.inputs
    if not isinstance(normal.owner.op, pm.Normal):
        raise disagreement(USER, [name])
    field = model["field"]
    location, spread = normal.owner.op.dist_params(normal.owner)
    bias = uniform(given(model, location, field, pt.zeros(field.owner.op.grid)))
    sd = uniform(spread)
    lower, upper = (constant(model, limit) for limit in limits)
    if bias is None or sd is None or lower is None or upper is None:
        raise disagreement(USER, [name])
    if lower.size > 1 or (upper < np.inf).any() or field in sources(model, sd):
        raise disagreement(USER, [name])
    return TobitArguments(bias, sd, lower.item())


def _arguments(model: pm.Model) -> dict[str, TensorVariable]:
    """All that the graph holds. A term of another form than predictions assume is refused."""
    arguments = _of_field(model) | _of_velocity(model)
    radar = instrument_of(model, "radar")
    arguments["radar_bias"] = radar.bias
    arguments["radar_precision"] = _precision(model, "radar_precision", radar.sd)
    if "gauge" in model.named_vars:
        gauge = instrument_of(model, "gauge")
        arguments["gauge_precision"] = _precision(model, "gauge_precision", gauge.sd)
        if constant(model, gauge.bias) != 0:
            arguments["gauge_bias"] = gauge.bias
    return arguments


def _of_field(model: pm.Model) -> dict[str, TensorVariable]:
    field = model.named_vars.get("field")
    op = field.owner.op if field in model.free_RVs else None
    if not isinstance(op, SpectralFieldRV) or not isinstance(op.dynamics, Stencil):
        raise disagreement(USER, ["field"])
    arguments = dict(zip(("mean", *PARAMETERS), op.dist_params(field.owner), strict=False))
    if arguments["mean"].ndim:
        raise disagreement(USER, ["field"])
    # A forecast carries the velocity on by its prior, and could not carry on an expression of it.
    if arguments["velocity"] is not model.named_vars.get("velocity"):
        raise disagreement(USER, ["velocity"])
    return arguments


def _of_velocity(model: pm.Model) -> dict[str, TensorVariable]:
    if model["velocity"] not in model.basic_RVs:
        return {}
    series = autoregression_of(model["velocity"])
    if series is None:
        raise disagreement(USER, ["velocity"])
    return {
        "velocity_persistence": series.coefficient,
        "velocity_precision": _precision(model, "velocity_precision", series.sd),
    }


def _precision(model: pm.Model, name: str, sd: TensorVariable) -> TensorVariable:
    """The precision that goes with an sd. PyMC's graph holds only the latter."""
    if name in model.named_vars:
        _, usual = get_tau_sigma(tau=model[name])
        if equal_computations([sd], [usual]):
            return model[name]
    return pt.cast(sd, "float64") ** -2
