"""Finding a spectral field and its instruments in a PyMC model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.errors import RainfieldError, some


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
        fields = [v for v in model.free_RVs if isinstance(v.owner.op, SpectralFieldRV)]
        if len(fields) != 1:
            raise self.refusal(
                f"needs one field, such as AdvectionDiffusion, but found {len(fields)}"
            )
        self.field = fields[0]
        self.op: SpectralFieldRV = self.field.owner.op
        self.mean, *self.dynamics = self.op.dist_params(self.field.owner)
        for potential in set(model.potentials) & set(model.basic_RVs):
            raise self.refusal(f"cannot tell the potential {potential.name!r} from a variable")
        for other in (*model.free_RVs, *model.potentials):
            if self.field in self.parents(other):
                raise self.refusal(f"does not support {other.name!r}, which depends on the field")

        found = [self._instrument(v) for v in model.observed_RVs if self.field in self.parents(v)]
        found.sort(key=lambda i: (getattr(i.variable, "name", "") != "radar", -i.index.size))
        if not 1 <= len(found) <= 2 or np.unique(found[0].index).size < found[0].index.size:
            raise self.refusal(
                "needs one observed variable that reads no cell twice (the radar) and at most one "
                f"more (the gauges), but found: {some(i.variable for i in found) or 'none'}"
            )
        none = Instrument(None, np.empty(0, int), np.empty(0), 0.0, pt.zeros(()), pt.ones(()))
        self.radar, self.gauges = [*found, none][:2]

    @property
    def other_terms(self) -> list[TensorVariable]:
        """Every term of the log-density but the field's and its instruments'."""
        ours = (self.field, self.radar.variable, self.gauges.variable)
        return [v for v in (*self.model.basic_RVs, *self.model.potentials) if v not in ours]

    def parents(self, expression: TensorVariable) -> set[TensorVariable]:
        """The random variables that an expression, or a variable's distribution, is made from."""
        named = set(self.model.basic_RVs)
        start = expression.owner.inputs if expression in named else [expression]
        return named.intersection(ancestors(start, blockers=named))

    def sources(self, expression: TensorVariable) -> set[TensorVariable]:
        """A variable of the model itself, or else the expression's parents."""
        return {expression} if expression in self.model.basic_RVs else self.parents(expression)

    def used_only_as(self, variable: TensorVariable, roles: list[TensorVariable]) -> bool:
        """Whether `variable` is one of `roles` itself, and enters the model in no other way."""
        radar = self.radar
        gauges = self.gauges
        inputs = [self.mean, *self.dynamics, radar.bias, radar.sd, gauges.bias, gauges.sd]
        if inputs.count(variable) != roles.count(variable) or variable not in roles:
            return False
        others = [v for v in (*inputs, *self.other_terms) if v is not variable]
        return all(variable not in self.parents(v) for v in others)

    def constant(self, expression: TensorVariable) -> np.ndarray | None:
        """The value of an expression that no random variable enters; otherwise None."""
        if expression in self.model.basic_RVs or self.parents(expression):
            return None
        return np.asarray(expression.eval(mode="FAST_COMPILE"), float)

    def refusal(self, reason: str) -> RainfieldError:
        """The error for a model that this step cannot sample."""
        return RainfieldError(f"{self.step} {reason}. Change that, or sample with NUTS.")

    def _instrument(self, variable: TensorVariable) -> Instrument:
        refusal = self.refusal(
            f"does not support {variable.name!r}: readings of the field must be Normal or Tobit, "
            "about some of its cells plus one bias, with one precision and one limit"
        )
        normal = variable
        limits = [pt.constant(-np.inf), pt.constant(np.inf)]
        if isinstance(variable.owner.op, CensoredRV):
            normal, *limits = variable.owner.inputs
        lower, upper = map(self.constant, limits)
        if not isinstance(normal.owner.op, NormalRV) or lower is None or upper is None:
            raise refusal
        location, sd = normal.owner.op.dist_params(normal.owner)
        terms = _terms(location)
        cells = [term for term in terms if term is self.field or self.field in self.parents(term)]
        scalars = [_scalar(term) for term in (sd, *terms) if term not in cells]
        observed = self.constant(self.model.rvs_to_values[variable])
        if len(cells) != 1 or None in scalars or lower.size > 1 or (upper < np.inf).any():
            raise refusal
        index = self._cells(cells[0])
        if index is None or observed is None or self.field in self.parents(sd):
            raise refusal
        sd, *biases = scalars
        bias = biases[0] if len(biases) == 1 else sum(biases, pt.zeros(()))
        index, observed = (a.ravel() for a in np.broadcast_arrays(index, observed))
        return Instrument(variable, index, observed, lower.item(), bias, sd)

    def _cells(self, selection: TensorVariable) -> np.ndarray | None:
        """The cells that `selection` picks from the field; None if it does anything else."""
        if self.parents(selection) - {self.field} and selection is not self.field:
            return None

        def applied(values: np.ndarray) -> np.ndarray:
            stand_in = pt.as_tensor(values.reshape(self.op.grid))
            return graph_replace(selection, {self.field: stand_in}).eval(mode="FAST_COMPILE")

        size = int(np.prod(self.op.grid))
        probe = np.random.default_rng(0).normal(size=size)
        with np.errstate(all="ignore"):
            index = np.clip(applied(np.arange(float(size))).astype(int), 0, size - 1)
            return index if np.array_equal(applied(probe), probe[index]) else None


def _terms(expression: Any) -> list[Any]:
    node = expression.owner
    if node is not None and isinstance(getattr(node.op, "scalar_op", None), Add):
        return [term for part in node.inputs for term in _terms(part)]
    return [expression]


def _scalar(expression: Any) -> Any:
    """The scalar that `expression` broadcasts, or None if it is more than one number."""
    if not all(expression.type.broadcastable):
        return None
    node = expression.owner
    if expression.ndim and node is not None and isinstance(node.op, pt.elemwise.DimShuffle):
        return _scalar(node.inputs[0])
    return expression.squeeze() if expression.ndim else expression
