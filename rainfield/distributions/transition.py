"""A user's PyTensor function of one state, traced once, and then applied to many states at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape
from pytensor.tensor.subtensor import Subtensor

from rainfield.distributions.field_parts import shape_of
from rainfield.errors import RainfieldError

_INDEX_ARITHMETIC = (DimShuffle, Elemwise, MakeVector, ScalarFromTensor, Subtensor)
_COMPILED = 16
"""Transitions whose compiled functions are kept, for refits and for models that share one."""


@dataclass(frozen=True, repr=False)
class Transition:
    """f(state, *inputs, *parameters). Two are equal if they compute the same."""

    graph: FrozenFunctionGraph
    inputs: int
    """How many of its arguments vary in time."""

    def __call__(self, states: TensorVariable, arguments: Sequence[Any]) -> TensorVariable:
        """f of states along a first axis. An argument may have that axis too."""
        own = [variable.type() for variable in self.graph.inputs]
        (following,) = self.graph.bind(own)
        batched = vectorize_graph(following, dict(zip(own, [states, *arguments], strict=True)))
        # A function that ignores the state still has to give one result for each.
        return batched if batched.ndim == states.ndim else pt.broadcast_to(batched, states.shape)

    def compiled(self) -> Callable[..., np.ndarray]:
        """The same for arrays, of which only the states have that axis. No type is checked."""
        return _compiled(self)


@lru_cache(_COMPILED)
def _compiled(transition: Transition) -> Callable[..., np.ndarray]:
    state, *rest = transition.graph.inputs
    states = pt.tensor(shape=(None, *state.type.shape), dtype="float64")
    arguments = [variable.type() for variable in rest]
    # With fastmath, a seed's draws would depend on whether the compiler's cache was used.
    with pytensor.config.change_flags(numba__fastmath=False):
        return pytensor.function(
            [states, *arguments],
            transition(states, arguments),
            "NUMBA",
            on_unused_input="ignore",
            trust_input=True,
        )


def traced(
    function: Callable[..., Any],
    shape: tuple[int, ...],
    parameters: Sequence[Any],
    inputs: Sequence[TensorVariable],
) -> tuple[Transition, list[TensorVariable]]:
    """The transition of states of this shape, and the model's expressions that are its parameters.

    Those are the tensors among `parameters`, and any that the function takes from around it.
    """
    if not callable(function):
        raise RainfieldError(
            "transition must be a function from one state, and any parameters, to the next state, "
            f"not a {type(function).__name__}."
        )
    state = pt.tensor("state", shape=shape, dtype="float64")
    now = [pt.tensor(shape=shape_of(series)[1:], dtype=series.dtype) for series in inputs]
    given = [p for p in parameters if isinstance(p, Variable)]
    stand_ins = {p: pt.tensor(shape=shape_of(p), dtype=p.dtype) for p in given}
    arguments = [stand_ins[p] if isinstance(p, Variable) else p for p in parameters]
    following = _called(function, state, [*arguments, *now])

    own = [state, *now, *stand_ins.values()]
    following, captured = _simplified(following, own)
    graph = FrozenFunctionGraph.from_io([*own, *captured.values()], [following])
    transition = Transition(graph, len(inputs))
    _check_shape(transition, shape, len(parameters) + len(inputs))
    return transition, [*stand_ins, *captured]


def _called(function: Callable[..., Any], state: TensorVariable, rest: list[Any]) -> TensorVariable:
    try:
        return pt.as_tensor(function(state, *rest)).astype("float64")
    except (AttributeError, TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise _failure(state.type.shape, len(rest), error) from error


def _failure(shape: tuple[int, ...], further: int, error: Exception) -> RainfieldError:
    reason = str(error).strip().split("\n")[0]
    return RainfieldError(
        f"The transition fails at step 1, given a state of the shape {shape} and {further} further "
        f"arguments ({type(error).__name__}: {reason}). It must take one state, without the time "
        "axis, then the parameters and then the inputs, and return the next state by PyTensor's "
        "operations, such as pt.roll and pt.switch."
    )


def _simplified(
    output: TensorVariable, own: list[TensorVariable]
) -> tuple[TensorVariable, dict[TensorVariable, TensorVariable]]:
    """The graph with its index arithmetic done, and with stand-ins for what it takes from outside.

    That arithmetic, as in `pt.roll`, would hide the arrays' shapes, and slow the compiler down.
    """
    inside = set(own)
    outside = {v for v in graph_inputs([output]) if v not in inside and not isinstance(v, Constant)}
    for node in toposort([output]):
        if inside.intersection(node.inputs):
            inside.update(node.outputs)
        elif outside.intersection(node.inputs):
            outside.update(node.outputs)
    cut = {variable for variable in outside if isinstance(variable, TensorVariable)}

    new: dict[Variable, Variable] = {variable: variable for variable in own}
    captured: dict[TensorVariable, TensorVariable] = {}
    for variable in ancestors([output], blockers=cut):
        if variable in cut:
            _refuse_noise(variable)
            stand_in = pt.tensor(shape=shape_of(variable), dtype=variable.dtype)
            new[variable] = captured[variable] = stand_in
        elif variable in outside and variable.owner is None:  # a generator of random numbers
            raise _random()
    for node in toposort([output], blockers=cut):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        new.update(zip(node.outputs, _rebuilt(node, inputs), strict=True))
    return new.get(output, output), captured


def _rebuilt(node: Any, inputs: list[Variable]) -> list[Variable]:
    """A node's outputs for new inputs; as constants, if they are whole numbers that are known."""
    if isinstance(node.op, Shape) and None not in inputs[0].type.shape:
        return [pt.constant(np.array(inputs[0].type.shape, "int64"))]
    whole = all(getattr(output.type, "dtype", "").startswith("int") for output in node.outputs)
    known = all(isinstance(variable, Constant) for variable in inputs)
    if whole and known and isinstance(node.op, _INDEX_ARITHMETIC):
        found: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, [variable.data for variable in inputs], found)
        return [old.type.make_constant(v) for old, (v,) in zip(node.outputs, found, strict=True)]
    return node.op.make_node(*inputs).outputs


def _refuse_noise(variable: TensorVariable) -> None:
    """A random variable without a name is not the model's, so it was made in the function."""
    named = [v for v in ancestors([variable]) if v.name and v.owner]
    for source in ancestors([variable], blockers=named):
        op = source.owner and source.owner.op
        if source not in named and isinstance(op, RandomVariable | SymbolicRandomVariable):
            raise _random()


def _random() -> RainfieldError:
    return RainfieldError(
        "The transition must not draw random numbers: its noise is innovation_sd. Declare any "
        "other random variable in the model, and pass it in `parameters` or `inputs`."
    )


def _check_shape(transition: Transition, shape: tuple[int, ...], further: int) -> None:
    """By evaluating it once, if PyTensor cannot tell the shape."""
    found = transition.graph.outputs[0].type.shape
    if None in found:
        own = [variable.type() for variable in transition.graph.inputs]
        function = pytensor.function(
            own, transition.graph.bind(own), Mode("py", None), on_unused_input="ignore"
        )
        try:
            with np.errstate(all="ignore"):
                found = function(*(np.ones(v.type.shape, v.dtype) for v in own))[0].shape
        except (ValueError, IndexError, AssertionError) as error:
            raise _failure(shape, further, error) from error
    if found != shape:
        raise RainfieldError(
            f"The transition returns the shape {found} at step 1, for a state of the shape {shape}."
            " It must return the next state, in the same shape and without the time axis."
        )
