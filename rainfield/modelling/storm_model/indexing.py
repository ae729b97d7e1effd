"""The distribution of some elements of an array of independent variables.

It is of the same class as the whole, with its parameters indexed. So samplers recognise it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from rainfield.errors import RainfieldError

type Change = Callable[[TensorVariable, int], TensorVariable]
"""Gives a new parameter for an old one, whose last so many axes belong to each element, as a
mixture's weights do."""


def elements_of(distribution: TensorVariable, index: tuple[np.ndarray, ...]) -> TensorVariable:
    """A vector of the elements at `index`, of the array that `distribution` broadcasts to."""
    # PyTensor is slow to index by plain arrays.
    positions = [pt.as_tensor(along) for along in index]

    @cache
    def picked(parameter: TensorVariable, core: int) -> TensorVariable:
        batch = parameter.ndim - core
        varying = [axis for axis in range(batch) if not parameter.broadcastable[axis]]
        node = parameter.owner
        if varying and not core and node and isinstance(node.op, Elemwise) and node.nout == 1:
            # Arithmetic comes after indexing, or a covariate that is NaN where a reading is
            # missing would spoil the gradient.
            return node.op(*(picked(part, 0) for part in node.inputs))
        squeezed = without_axes(parameter, [axis for axis in range(batch) if axis not in varying])
        return squeezed[*(positions[axis - batch] for axis in varying)] if varying else squeezed

    return with_parameters(distribution, picked, (index[0].size,))


def with_parameters(
    distribution: TensorVariable, change: Change, size: tuple[int, ...]
) -> TensorVariable:
    """A new distribution of the same class and of this size, with each parameter changed."""
    node = distribution.owner
    op: Any = node.op
    if isinstance(op, CensoredRV):
        inner, lower, upper = node.inputs
        inner = with_parameters(inner, change, size)
        return op.rv_op(inner, change(lower, 0), change(upper, 0), size=size)
    if isinstance(op, TruncatedRV):
        *inputs, lower, upper = node.inputs
        inner = with_parameters(op.base_rv_op.make_node(*inputs).default_output(), change, size)
        limits = change(lower, 0), change(upper, 0)
        return pm.Truncated.rv_op(inner, *limits, op.max_n_steps, size=size)
    if isinstance(op, _BaseMixtureRV):
        _, weights, *components = node.inputs
        if len(components) == 1:
            raise RainfieldError("observe needs a mixture's components as a list. List them.")
        components = [with_parameters(component, change, size) for component in components]
        return op.rv_op(change(weights, 1), *components, size=size)
    if isinstance(op, RandomVariable):
        parameters = map(change, op.dist_params(node), op.ndims_params)
        rng = pt.random.shared_rng(seed=None)
        return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]
    if hasattr(op, "rv_op") and op.extended_signature:
        return op.rebuild_rv(*map(change, op.dist_params(node), op.ndims_params), size=size)
    raise RainfieldError(
        f"observe cannot leave the missing readings out of this {type(op).__name__}. Write it as "
        "a pm.CustomDist with logp, logcdf and random, and without dist."
    )


def without_axes(parameter: TensorVariable, axes: list[int]) -> TensorVariable:
    """Less these axes of length one. If PyTensor added them to a variable, it is that variable."""
    node = parameter.owner
    if not axes:
        return parameter
    if node and isinstance(node.op, DimShuffle):
        kept = [old for axis, old in enumerate(node.op.new_order) if axis not in axes]
        if kept == list(range(node.inputs[0].ndim)):
            return node.inputs[0]
    return parameter.squeeze(tuple(axes))
