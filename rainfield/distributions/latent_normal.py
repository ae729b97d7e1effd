"""The likelihoods that are Gaussian in their location, given some auxiliary variables.

This is all that a sampler needs to know of a likelihood. Only the distribution is recognised here.
What its arguments are made from is left to the model's graph.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pymc.distributions.mixture import _HurdleRV
from pymc.pytensorf import constant_fold
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Sigmoid, Sub
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from rainfield.distributions.rounded import RoundedBoxCoxRV, RoundedLogNormalRV
from rainfield.distributions.tensors import value_of
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal
from rainfield.errors import RainfieldError
from rainfield.numerics.gauge_regression import rounding
from rainfield.numerics.gauge_regression.scale import DepthScale
from rainfield.numerics.latent_readings import LatentReadings

_REARRANGING = (
    AdvancedSubtensor,
    Alloc,
    DimShuffle,
    Join,
    MakeVector,
    Reshape,
    SpecifyShape,
    Subtensor,
    ViewOp,
)
"""Operations that pick or repeat numbers, and change none."""


@dataclass(frozen=True, eq=False)
class LatentNormal(LatentReadings):
    """Readings of `location + sd × noise`. The three expressions broadcast against `lower`."""

    location: TensorVariable
    sd: TensorVariable
    nu: TensorVariable | None = None
    log_slope: Any = 0.0
    """The log of the derivative of an exact reading's latent value by the reading."""


class _ImpossibleError(Exception):
    """Some readings have no probability, whatever the parameters."""


def latent_normals(variable: TensorVariable, observed: np.ndarray) -> list[LatentNormal] | None:
    """The ways in which a distribution reads a location; None if it is not conditionally Gaussian.

    Their log-likelihoods add up to the distribution's, but for the Jacobian of the readings. A
    zero-inflated distribution has two: the amounts, and then the zeros. NaN says nothing.
    """
    try:
        return _parts(variable, np.asarray(observed, float))
    except _ImpossibleError as error:
        raise RainfieldError(
            f"The likelihood of {variable.name or 'the readings'!r} is zero, since some are "
            f"{error}. Correct them, or choose a likelihood that allows them."
        ) from None


def _parts(variable: TensorVariable, observed: np.ndarray) -> list[LatentNormal] | None:
    node = variable.owner
    op = node.op
    _rule_out(np.isinf(observed), "infinite")
    if isinstance(op, PartialObservedRV):  # PyMC has split the missing readings off
        whole, mask = node.inputs
        readings = np.full(value_of(mask).shape, np.nan)
        readings[~value_of(mask)] = observed
        return _parts(whole, readings)
    if isinstance(op, CensoredRV):
        base, lower, upper = node.inputs
        return _censored(base, lower, upper, observed)
    if isinstance(op, _HurdleRV):
        _, weights, _, amount = node.inputs
        if not isinstance(amount.owner.op, pm.LogNormal):
            return None
        mu, sigma = amount.owner.op.dist_params(amount.owner)
        return _zero_inflated(_log_odds(weights)[..., 0], mu, sigma, observed)
    if isinstance(op, ZeroInflatedLogNormal):
        logit_zero, mu, sigma = op.dist_params(node)
        return _zero_inflated(logit_zero, mu, sigma, observed)
    if isinstance(op, RoundedLogNormalRV | RoundedBoxCoxRV):
        return _rounded(op, *op.dist_params(node), observed=observed)
    if isinstance(op, pm.Normal):
        return [LatentNormal("normal", *_points(observed), *op.dist_params(node))]
    if isinstance(op, pm.LogNormal):
        _rule_out(observed <= 0, "not above zero")
        return [_log_normal(observed, *op.dist_params(node))]
    if isinstance(op, pm.StudentT):
        nu, mu, sigma = op.dist_params(node)
        return [LatentNormal("student", *_points(observed), mu, sigma, nu)]
    if isinstance(op, pm.Bernoulli):
        _rule_out(np.abs(observed - 0.5) > 0.5, "neither 0 nor 1")
        return [_logistic(_log_odds(*op.dist_params(node)), observed == 1, observed == 0)]
    return None


def _censored(
    base: TensorVariable, lower: TensorVariable, upper: TensorVariable, observed: np.ndarray
) -> list[LatentNormal] | None:
    """A reading at a limit stands for all values beyond it."""
    least = _fixed(lower)
    most = _fixed(upper)
    continuous = isinstance(base.owner.op, pm.Normal | pm.LogNormal | pm.StudentT | CensoredRV)
    parts = _parts(base, observed) if continuous else None
    if parts is None or least is None or most is None:
        return None
    _rule_out((observed < least) | (observed > most), "beyond the limits of its censoring")
    (part,) = parts
    low = np.where(observed == least, -np.inf, part.lower)
    high = np.where(observed == most, np.inf, part.upper)
    return [replace(part, lower=low, upper=high)]


def _log_normal(observed: np.ndarray, mu: TensorVariable, sigma: TensorVariable) -> LatentNormal:
    logs = np.log(observed)
    return LatentNormal("normal", *_points(logs), mu, sigma, log_slope=-logs)


def _zero_inflated(
    logit_zero: TensorVariable, mu: TensorVariable, sigma: TensorVariable, observed: np.ndarray
) -> list[LatentNormal]:
    """A zero says nothing of the amount."""
    _rule_out(observed < 0, "below zero")
    wet = observed > 0
    amounts = _log_normal(np.where(wet, observed, np.nan), mu, sigma)
    return [amounts, _logistic(logit_zero, observed == 0, wet)]


def _rounded(
    op: Any, mu: TensorVariable, sigma: TensorVariable, *rest: TensorVariable, observed: np.ndarray
) -> list[LatentNormal] | None:
    """A reading stands for all values that round to it."""
    known = [value for value in map(_fixed, rest) if value is not None]
    if len(known) < len(rest):
        return None
    _rule_out(observed < 0, "below zero")
    if isinstance(op, RoundedBoxCoxRV):
        *settings, thresholds = known
        scale = DepthScale(*(float(setting.flat[0]) for setting in settings))
        limits = rounding.limits(observed, thresholds, scale)
    else:
        thresholds, shift = known
        scale = DepthScale()
        limits = rounding.limits(observed + shift, thresholds + shift[..., None], scale)
    return [LatentNormal("normal", *limits, mu, sigma, log_slope=scale.log_slope(limits[1]))]


def _logistic(log_odds: TensorVariable, yes: np.ndarray, no: np.ndarray) -> LatentNormal:
    """An event happens if its log-odds plus logistic noise are above zero."""
    lower = np.where(yes, 0, -np.inf)
    upper = np.where(no, 0, np.inf)
    return LatentNormal("logistic", lower, upper, log_odds, pt.constant(1.0, dtype="float64"))


def _points(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals of no width; for NaN, the whole line."""
    missing = np.isnan(values)
    return np.where(missing, -np.inf, values), np.where(missing, np.inf, values)


def _log_odds(probability: TensorVariable) -> TensorVariable:
    """The logit, with any sigmoid undone in the graph. In numbers, the pair would overflow."""
    node = probability.owner
    operation = None if node is None else getattr(node.op, "scalar_op", node.op)
    if isinstance(operation, Sigmoid):
        return node.inputs[0]
    if isinstance(operation, Sub) and _is_one(node.inputs[0]):
        return -_log_odds(node.inputs[1])
    if isinstance(operation, _REARRANGING):
        inputs = [_log_odds(x) if _holds_numbers(x) else x for x in node.inputs]
        if isinstance(operation, MakeVector):
            return pt.stack(inputs)
        if any(map(_holds_numbers, node.inputs)):
            return operation(*inputs)
    probability = probability.astype("float64")
    return pt.log(probability) - pt.log1p(-probability)


def _holds_numbers(variable: Any) -> bool:
    """As against an index or a shape."""
    return getattr(variable.type, "dtype", "").startswith("float")


def _is_one(expression: TensorVariable) -> bool:
    while expression.owner is not None and isinstance(expression.owner.op, DimShuffle):
        expression = expression.owner.inputs[0]
    return isinstance(expression, Constant) and bool(np.all(expression.data == 1))


def _fixed(expression: TensorVariable) -> np.ndarray | None:
    """The value of an expression in which no random variable has a part, but for its shape."""
    if _is_random(expression):
        expression = pt.as_tensor(constant_fold([expression], raise_not_constant=False)[0])
    return None if _is_random(expression) else value_of(expression).astype(float)


def _is_random(expression: TensorVariable) -> bool:
    operations = (v.owner.op for v in ancestors([expression]) if v.owner is not None)
    return any(isinstance(op, RandomVariable | SymbolicRandomVariable) for op in operations)


def _rule_out(impossible: np.ndarray, reason: str) -> None:
    if impossible.any():
        raise _ImpossibleError(reason)
