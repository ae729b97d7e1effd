"""The distribution of some elements of an array of independent variables.

It is of the same class as the whole, with its parameters indexed. So samplers recognise it.
"""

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


def elements_of(distribution: TensorVariable, index: tuple[np.ndarray, ...]) -> TensorVariable:
    """A vector of the elements at `index`, of the array that `distribution` broadcasts to."""
    size = (index[0].size,)
    # PyTensor is slow to index by plain arrays.
    positions = [pt.as_tensor(along) for along in index]

    @cache
    def picked(parameter: TensorVariable, core: int = 0) -> TensorVariable:
        """Its last `core` axes belong to each element, as a mixture's weights do."""
        batch = parameter.ndim - core
        varying = [axis for axis in range(batch) if not parameter.broadcastable[axis]]
        node = parameter.owner
        if varying and not core and node and isinstance(node.op, Elemwise) and node.nout == 1:
            # Arithmetic comes after indexing, or a covariate that is NaN where a reading is
            # missing would spoil the gradient.
            return node.op(*map(picked, node.inputs))
        squeezed = _without(parameter, [axis for axis in range(batch) if axis not in varying])
        return squeezed[*(positions[axis - batch] for axis in varying)] if varying else squeezed

    def rebuilt(whole: TensorVariable) -> TensorVariable:
        node = whole.owner
        op: Any = node.op
        if isinstance(op, CensoredRV):
            inner, lower, upper = node.inputs
            return op.rv_op(rebuilt(inner), picked(lower), picked(upper), size=size)
        if isinstance(op, TruncatedRV):
            *inputs, lower, upper = node.inputs
            inner = rebuilt(op.base_rv_op.make_node(*inputs).default_output())
            return pm.Truncated.rv_op(
                inner, picked(lower), picked(upper), op.max_n_steps, size=size
            )
        if isinstance(op, _BaseMixtureRV):
            _, weights, *components = node.inputs
            if len(components) == 1:
                raise RainfieldError("observe needs a mixture's components as a list. List them.")
            return op.rv_op(picked(weights, 1), *map(rebuilt, components), size=size)
        if isinstance(op, RandomVariable):
            parameters = map(picked, op.dist_params(node), op.ndims_params)
            rng = pt.random.shared_rng(seed=None)
            return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]
        if hasattr(op, "rv_op") and op.extended_signature:
            parameters = map(picked, op.dist_params(node), op.ndims_params)
            return op.rebuild_rv(*parameters, size=size)
        raise RainfieldError(
            f"observe cannot leave the missing readings out of this {type(op).__name__}. Write it "
            "as a pm.CustomDist with logp, logcdf and random, and without dist."
        )

    return rebuilt(distribution)


def _without(parameter: TensorVariable, axes: list[int]) -> TensorVariable:
    """Less these axes of length one. If PyTensor added them to a variable, it is that variable."""
    node = parameter.owner
    if not axes:
        return parameter
    if node and isinstance(node.op, DimShuffle):
        kept = [old for axis, old in enumerate(node.op.new_order) if axis not in axes]
        if kept == list(range(node.inputs[0].ndim)):
            return node.inputs[0]
    return parameter.squeeze(tuple(axes))
