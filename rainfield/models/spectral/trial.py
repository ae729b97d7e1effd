"""Reading parts of a model's graph at trial values, without the cost of its whole log-density."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import ViewOp
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import given
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import disagreement

_USER = "The workflow of spectral"
_TOLERANCE = 1e-5
"""Relative to an array's size. A nowcast's flow has single precision, which is good to 1e-7."""
_SAMPLE = 200
"""The readings of each kind whose likelihood is compared."""


def trial_scalars(names: Sequence[str], rng: np.random.Generator) -> Values:
    """Values that suit every parameter, all different, and not 0 or 1, which could hide a term."""
    return {name: np.float64(rng.uniform(0.55, 0.9)) for name in names}


def sample_of(kinds: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """The positions of some readings, and of some of each kind, which may be rare."""
    picks = [rng.choice(kinds[0].size, min(kinds[0].size, _SAMPLE), replace=False)]
    for group in map(np.flatnonzero, kinds):
        picks.append(rng.choice(group, min(group.size, _SAMPLE), replace=False))
    return np.unique(np.concatenate(picks))


def agree(first: Any, second: Any) -> bool:
    """Whether two arrays are equal but for rounding, which a small element inherits from others."""
    typical = max(1.0, np.median(np.abs(second))) if np.size(second) else 1.0
    return np.allclose(first, second, _TOLERANCE, _TOLERANCE * typical)


class Trial:
    """A model in which the variables named in `values` have these, whether free or fixed.

    Each method refuses, by its name, a variable that is not what is expected.
    """

    def __init__(self, model: pm.Model, values: Values) -> None:
        if absent := [name for name in values if name not in model.named_vars]:
            raise disagreement(_USER, absent)
        self.model = model
        self.values = values
        arrays = {model[name]: np.asarray(value) for name, value in values.items()}
        self._arrays = list(arrays.values())
        self._inputs = {
            variable: pt.tensor(dtype=array.dtype.name, shape=array.shape)
            for variable, array in arrays.items()
        }

    def require(self, name: str, holds: bool) -> None:
        """Refuse the variable of this name unless something holds of it."""
        if not holds:
            raise disagreement(_USER, [name])

    def compare(self, name: str, declared: Sequence[Any], restated: Sequence[Any]) -> None:
        """Parts of the graph of `name` must have these values. A number stands for all elements."""
        with self._reading(name):
            graphs = self._cut(declared)
            self.require(name, not rvs_in_graph(graphs))
            # To rewrite or compile the graphs would take longer than their one run.
            function = pytensor.function(
                list(self._inputs.values()), graphs, Mode("py", None), on_unused_input="ignore"
            )
            found = function(*self._arrays)
        for theirs, ours in zip(found, restated, strict=True):
            self.require(name, np.shape(ours) in ((), theirs.shape) and agree(theirs, ours))

    def arguments(
        self, name: str, family: type, variable: TensorVariable | None = None
    ) -> list[TensorVariable]:
        """Of a random variable, or of a `variable` within it, which must be of this family."""
        self.require(name, name in self.model.named_vars)
        node = (self.model[name] if variable is None else variable).owner
        self.require(name, node is not None and isinstance(node.op, family))
        return list(node.op.dist_params(node))

    def expression(self, name: str) -> TensorVariable:
        """What a deterministic variable was made of."""
        self.require(name, self.model[name] in self.model.deterministics)
        # pm.Deterministic names a view of it. In a copy of the model, it bears the name itself.
        node = self.model[name].owner
        return node.inputs[0] if isinstance(node.op, ViewOp) else node.clone().outputs[0]

    def log_likelihoods(self, name: str, count: int, picks: np.ndarray) -> TensorVariable:
        """Of some of an observed variable's readings, of which it must have so many."""
        readings = given(self.model).get(name)
        self.require(name, readings is not None and readings.shape == (count,))
        with self._reading(name):
            (few,) = self._cut([_elements(self.model[name], picks)])
            return pm.logp(few, np.asarray(readings)[picks], warn_rvs=False)

    def _cut(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """With inputs in the place of the trial's variables, and so without their ancestors."""
        return clone_replace(list(graphs), self._inputs, rebuild_strict=False)

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        """A graph that cannot be cut down or evaluated is not the one that the kernels restate."""
        try:
            with np.errstate(all="ignore"):
                yield
        except RainfieldError:
            raise
        except (ValueError, TypeError, IndexError, AssertionError, NotImplementedError) as error:
            raise disagreement(_USER, [name]) from error


def _elements(vector: TensorVariable, picks: np.ndarray) -> TensorVariable:
    """`vector[picks]`, as a graph that does not compute the other elements where it need not."""
    if all(vector.type.broadcastable):
        return vector
    if isinstance(vector, TensorConstant):
        return pt.constant(vector.data[picks])
    node = vector.owner
    op = node and node.op

    def picked(parts: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [_elements(part, picks) for part in parts]

    if isinstance(op, CensoredRV):
        return pm.Censored.dist(*picked(node.inputs))
    if isinstance(op, RandomVariable):
        return op.make_node(op.rng_param(node), None, *picked(op.dist_params(node))).outputs[1]
    if isinstance(op, Elemwise):
        return op(*picked(node.inputs))
    if isinstance(op, AdvancedSubtensor) and all(index.ndim == 1 for index in node.inputs[1:]):
        return op(node.inputs[0], *picked(node.inputs[1:]))
    return vector[picks]
