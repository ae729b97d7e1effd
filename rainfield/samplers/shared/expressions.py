"""What the expressions of a PyMC model are made from, and what form they have."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, clone_get_equiv
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from rainfield.distributions.tensors import value_of

REPEATING = (AdvancedSubtensor, Alloc, DimShuffle, Reshape, SpecifyShape, Subtensor, ViewOp)
"""Operations whose result holds only numbers of their first input."""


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
    return None if sources(model, expression) else value_of(expression).astype(float)


def given(
    model: pm.Model, expression: TensorVariable, variable: TensorVariable, value: TensorVariable
) -> TensorVariable:
    """An expression with `value` in place of a variable. The model's other variables stay."""
    named = sources(model, expression)
    if variable not in named:
        return expression
    # `graph_replace` would put a copy in the place of a variable that is made from this one.
    new = {other: other for other in named} | {variable: variable.type.filter_variable(value)}
    copies = clone_get_equiv(list(named), [expression], False, False, memo=new)
    return copies[expression]


def uniform(expression: TensorVariable) -> TensorVariable | None:
    """The scalar that an array repeats, whatever the parameters; None if it may hold several."""
    node = expression.owner
    found = None
    if not expression.ndim:
        found = expression
    elif isinstance(expression, Constant):
        values = np.ravel(expression.data)
        found = pt.constant(values[0]) if values.size and (values == values[0]).all() else None
    elif node is None:
        pass
    elif isinstance(node.op, REPEATING):
        found = uniform(node.inputs[0])
    elif isinstance(node.op, MakeVector) and len(node.inputs) == 1:
        found = node.inputs[0]
    elif isinstance(node.op, Elemwise) and node.nout == 1:
        found = _of_scalars(node.op, [uniform(term) for term in node.inputs])
    if found is None and all(expression.type.broadcastable):
        return expression.squeeze()
    return found


def _of_scalars(op: Elemwise, scalars: list[TensorVariable | None]) -> TensorVariable | None:
    if isinstance(op.scalar_op, Second):  # the first input gives only the shape
        return scalars[1]
    known = [scalar for scalar in scalars if scalar is not None]
    if len(known) < len(scalars):
        return None
    if isinstance(op.scalar_op, Add):  # so that 0 + bias is the variable itself
        terms = [term for term in known if not (isinstance(term, Constant) and term.data == 0)]
        if len(terms) == 1:
            return terms[0]
    return op(*known)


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
    coefficients, sds, first, *_ = variable.owner.inputs
    coefficient = uniform(coefficients)
    sd = uniform(sds)
    return None if coefficient is None or sd is None else Autoregression(coefficient, sd, first)
