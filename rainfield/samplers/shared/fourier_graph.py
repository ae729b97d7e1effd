"""Finding a spectral field and its instruments in a PyMC model's graph."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Sub
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.random.basic import NormalRV

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.errors import RainfieldError, some

_PROBE_SD = 1e3
"""Far beyond any field of rain, so that a clipped field is not taken for the field itself."""


@dataclass(frozen=True)
class Instrument:
    """Gaussian observations of cells of the field plus a bias, which may be censored."""

    variable: TensorVariable | None
    index: np.ndarray
    """Each reading's place in the flattened field."""
    observed: np.ndarray
    limit: float
    bias: TensorVariable
    sd: TensorVariable

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """The readings in the field's shape, with NaN where there is none."""
        grid = np.full(shape, np.nan)
        grid.flat[self.index] = self.observed
        return grid


class FieldGraph:
    """A model read as: parameters, one field, a radar that sees most cells, and gauges.

    Whatever does not fit that reading is refused by name, so no part of a model is ignored.
    """

    def __init__(self, model: pm.Model, step: str) -> None:
        self.model = model
        self.step = step
        self.field = self._only_field()
        self.op: SpectralFieldRV = self.field.owner.op
        self.mean, *self.dynamics = self.op.dist_params(self.field.owner)
        self.radar, self.gauges = self._instruments()

    @property
    def other_terms(self) -> list[TensorVariable]:
        """Every term of the log-density but the field's and its instruments'."""
        ours = (self.field, self.radar.variable, self.gauges.variable)
        return [v for v in (*self.model.basic_RVs, *self.model.potentials) if v not in ours]

    def sources(self, expressions: list[TensorVariable]) -> set[TensorVariable]:
        """The random variables that these expressions are, or are made from."""
        return set().union(*(sources(self.model, expression) for expression in expressions))

    def used_only_as(self, variable: TensorVariable, roles: list[TensorVariable]) -> bool:
        """Whether `variable` is one of `roles` itself, and enters the model in no other way."""
        radar = self.radar
        gauges = self.gauges
        inputs = [self.mean, *self.dynamics, radar.bias, radar.sd, gauges.bias, gauges.sd]
        if inputs.count(variable) != roles.count(variable) or variable not in roles:
            return False
        others = [v for v in (*inputs, *self.other_terms) if v is not variable]
        return all(variable not in parents(self.model, v) for v in others)

    def refusal(self, reason: str) -> RainfieldError:
        """The error for a model that this step cannot sample."""
        return RainfieldError(f"{self.step} {reason}. Change that, or sample with NUTS.")

    def _only_field(self) -> TensorVariable:
        """The field, on which nothing but observed variables may depend."""
        model = self.model
        fields = [v for v in model.free_RVs if isinstance(v.owner.op, SpectralFieldRV)]
        if len(fields) != 1:
            raise self.refusal(
                f"needs one field, such as AdvectionDiffusion, but found {len(fields)}"
            )
        field = fields[0]
        if model.rvs_to_transforms[field] is not None:
            raise self.refusal(f"does not support a transform of {field.name!r}")
        for potential in set(model.potentials) & set(model.basic_RVs):
            raise self.refusal(f"cannot tell the potential {potential.name!r} from a variable")
        for other in (*model.free_RVs, *model.potentials):
            if field in parents(model, other):
                raise self.refusal(f"does not support {other.name!r}, which depends on the field")
        return field

    def _instruments(self) -> tuple[Instrument, Instrument]:
        """The radar, which is the one so named or else the larger; and the gauges."""
        model = self.model
        found = [self._instrument(v) for v in model.observed_RVs if self.field in parents(model, v)]
        found.sort(key=lambda i: (getattr(i.variable, "name", "") != "radar", -i.index.size))
        if not 1 <= len(found) <= 2 or np.unique(found[0].index).size < found[0].index.size:
            raise self.refusal(
                "needs one observed variable that reads no cell twice (the radar) and at most one "
                f"more (the gauges), but found: {some(i.variable for i in found) or 'none'}"
            )
        no_gauges = Instrument(None, np.empty(0, int), np.empty(0), 0.0, pt.zeros(()), pt.ones(()))
        return found[0], found[1] if len(found) == 2 else no_gauges

    def _instrument(self, variable: TensorVariable) -> Instrument:
        likelihood = tobit_of(self.model, self.field, variable)
        index = None if likelihood is None else self._cells(likelihood.signal)
        observed = constant(self.model, self.model.rvs_to_values[variable])
        if likelihood is None or index is None or observed is None:
            raise self.refusal(
                f"does not support {variable.name!r}: readings of the field must be Normal or "
                "Tobit, about some of its cells plus one bias, with one precision and one limit"
            )
        index, observed = (a.ravel() for a in np.broadcast_arrays(index, observed))
        return Instrument(
            variable, index, observed, likelihood.limit, likelihood.bias, likelihood.sd
        )

    def _cells(self, signal: TensorVariable) -> np.ndarray | None:
        """The cells that `signal` picks from the field; None if it does anything else."""

        def applied(values: np.ndarray) -> np.ndarray:
            stand_in = pt.as_tensor(values.reshape(self.op.grid))
            return graph_replace(signal, {self.field: stand_in}).eval(mode="FAST_COMPILE")

        # A field that holds its cells' numbers tells which are picked. A random one then tells
        # whether picking them is all that happens.
        size = int(np.prod(self.op.grid))
        probe = np.random.default_rng(0).normal(0, _PROBE_SD, size)
        with np.errstate(all="ignore"):
            index = np.clip(applied(np.arange(float(size))).astype(int), 0, size - 1)
            return index if np.array_equal(applied(probe), probe[index]) else None


class TobitArguments(NamedTuple):
    """reading = max(limit, signal + bias + sd × noise)."""

    signal: TensorVariable
    """Made from the field, and from no other random variable."""
    bias: TensorVariable
    sd: TensorVariable
    limit: float
    """Minus infinity if the readings are not censored."""


def tobit_of(
    model: pm.Model, field: TensorVariable, variable: TensorVariable
) -> TobitArguments | None:
    """An observed variable's arguments; None unless it has that form, with scalars but `signal`."""
    normal = variable
    limits = [pt.constant(-np.inf), pt.constant(np.inf)]
    if isinstance(variable.owner.op, CensoredRV):
        normal, *limits = variable.owner.inputs
    lower, upper = (constant(model, limit) for limit in limits)
    if not isinstance(normal.owner.op, NormalRV) or lower is None or upper is None:
        return None
    if lower.size > 1 or (upper < np.inf).any():
        return None

    location, spread = normal.owner.op.dist_params(normal.owner)
    terms = _summands(location)
    signals = [term for term in terms if field in sources(model, term)]
    if len(signals) != 1 or sources(model, signals[0]) != {field}:
        return None
    biases = [_scalar(term) for term in terms if term is not signals[0]]
    sd = _scalar(spread)
    if None in (sd, *biases) or field in sources(model, spread):
        return None
    bias = biases[0] if len(biases) == 1 else sum(biases, pt.zeros(()))
    return TobitArguments(signals[0], bias, sd, lower.item())


class Autoregression(NamedTuple):
    """x[j + 1] = coefficient × x[j] + sd × noise, where x[0] has the distribution `first`."""

    coefficient: TensorVariable
    sd: TensorVariable
    first: TensorVariable


def autoregression_of(variable: TensorVariable) -> Autoregression | None:
    """A variable's arguments; None unless it is such a series, with scalar coefficient and sd."""
    op = variable.owner.op
    if not isinstance(op, pm.AR) or op.ar_order != 1 or op.constant_term:
        return None
    coefficient, sd, first, *_ = variable.owner.inputs
    found = Autoregression(_scalar(coefficient), _scalar(sd), first)
    return None if None in found else found


def parents(model: pm.Model, expression: TensorVariable) -> set[TensorVariable]:
    """The random variables that an expression, or a variable's distribution, is made from."""
    named = set(model.basic_RVs)
    start = expression.owner.inputs if expression in named else [expression]
    return named.intersection(ancestors(start, blockers=named))


def sources(model: pm.Model, expression: TensorVariable) -> set[TensorVariable]:
    """A variable of the model itself, or else the expression's parents."""
    return {expression} if expression in model.basic_RVs else parents(model, expression)


def constant(model: pm.Model, expression: TensorVariable) -> np.ndarray | None:
    """The value of an expression that no random variable enters; otherwise None."""
    if sources(model, expression):
        return None
    return np.asarray(expression.eval(mode="FAST_COMPILE"), float)


def _summands(expression: Any) -> list[Any]:
    """The terms of a sum or a difference; or else the expression alone."""
    node = expression.owner
    operation = None if node is None else getattr(node.op, "scalar_op", None)
    if isinstance(operation, Add):
        return [term for part in node.inputs for term in _summands(part)]
    if isinstance(operation, Sub):
        first, second = node.inputs
        return [*_summands(first), -second]
    return [expression]


def _scalar(expression: Any) -> Any:
    """The scalar that `expression` broadcasts, or None if it is more than one number."""
    if not all(expression.type.broadcastable):
        return None
    if not expression.ndim:
        return expression
    node = expression.owner
    if node is not None and isinstance(node.op, pt.elemwise.DimShuffle | MakeVector):
        return _scalar(node.inputs[0])
    return expression.squeeze()
