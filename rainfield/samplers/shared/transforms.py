"""Between variables' own scales and the unconstrained ones of a PyMC point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

type Point = dict[str, np.ndarray]

QUICK: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
"""For small graphs, which would take numba longer to compile than they ever run."""


def reproducible() -> Any:
    """A context in which PyTensor compiles without `fastmath`.

    With it, a graph rounds differently when it is loaded from the cache than when it is freshly
    compiled, so that a seed would not fix the draws.
    """
    return pytensor.config.change_flags(numba__fastmath=False)


class Transforms:
    """The transforms of some free variables, whose limits must be fixed."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable]) -> None:
        values = [model.rvs_to_values[variable] for variable in variables]
        self.names = [variable.name for variable in variables]
        self.value_names = [value.name for value in values]
        own = [variable.type() for variable in variables]
        transforms = (model.rvs_to_transforms[variable] for variable in variables)
        unconstrained = [
            x if transform is None else transform.forward(x, *variable.owner.inputs)
            for variable, x, transform in zip(variables, own, transforms, strict=True)
        ]
        self._to_own = pm.compile(values, model.replace_rvs_by_values(variables), **QUICK)
        self._to_point = pm.compile(own, unconstrained, **QUICK)

    def own(self, point: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The variables at a point, by name."""
        arrays = self._to_own(*(point[name] for name in self.value_names))
        return dict(zip(self.names, arrays, strict=True))

    def point(self, values: Mapping[str, Any]) -> Point:
        """The part of a point at which the variables have these values."""
        arrays = self._to_point(*(np.asarray(values[name]) for name in self.names))
        return dict(zip(self.value_names, arrays, strict=True))
