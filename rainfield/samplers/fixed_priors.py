"""A model's variables on their own scales, for samplers that evaluate priors very many times."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from rainfield.errors import RainfieldError
from rainfield.samplers.scales import QUICK, Scales


class FixedPriors:
    """The priors of all free variables but `field`, which must not depend on each other."""

    def __init__(self, model: pm.Model, field: str, known: Collection[str], sampler: str) -> None:
        self._refusal = f"The {sampler} sampler cannot honour {{}}. Use the sampler nuts."
        for term in (*model.potentials, *model.basic_RVs):
            if term.name not in known:
                raise RainfieldError(self._refusal.format(f"the extra term {term.name!r}"))
        self._model = model
        self._variables = {v.name: v for v in model.free_RVs if v.name != field}
        self._arguments = {name: self._constants(v) for name, v in self._variables.items()}
        self._densities = {name: self._density(name) for name in self._variables}
        self.free = frozenset(self._variables)
        self._scales = Scales(model, model.free_RVs)

    def values(self, point: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The free variables at a point and the model's data, with scalars as floats."""
        arrays = {v.name: v.get_value() for v in self._model.data_vars} | self._scales.own(point)
        return {name: np.array(a, float) if np.ndim(a) else float(a) for name, a in arrays.items()}

    def point(self, old: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """A new point, in the order of `old`, that holds these values."""
        return {**old, **self._scales.point(values)}

    def logp(self, values: Mapping[str, Any], names: Iterable[str]) -> float:
        """The log prior of those of `names` that are free, but for a constant."""
        return sum(self._densities[name](values[name]) for name in names if name in self.free)

    def gaussian(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision matrix of a variable, flattened, whose prior must be normal."""
        kind = self._kind(name)
        if kind not in ("normal", "multivariate_normal"):
            raise RainfieldError(self._refusal.format(f"a prior on {name} that is not Normal"))
        mean, spread = self._arguments[name]
        if kind == "normal":
            return np.resize(mean, size), np.diag(np.resize(spread, size) ** -2.0)
        block = np.linalg.inv(spread.reshape(spread.shape[-2:]))
        return np.resize(mean, size), np.kron(np.eye(size // len(block)), block)

    def _kind(self, name: str) -> str:
        return getattr(self._variables[name].owner.op, "name", "")

    def _constants(self, variable: TensorVariable) -> list[np.ndarray]:
        if set(ancestors(variable.owner.inputs)) & set(self._model.basic_RVs):
            reason = f"a prior on {variable.name} that depends on other variables"
            raise RainfieldError(self._refusal.format(reason))
        arguments = variable.owner.op.dist_params(variable.owner)
        return [np.asarray(a, float) for a in pytensor.function([], list(arguments), **QUICK)()]

    def _density(self, name: str) -> Callable[[Any], float]:
        """The usual priors in plain Python, which is far quicker to call than a graph."""
        variable, kind, arguments = self._variables[name], self._kind(name), self._arguments[name]
        if kind == "normal" and variable.ndim:
            return lambda x: -float((((x - arguments[0]) / arguments[1]) ** 2).sum()) / 2
        if kind in ("normal", "gamma", "uniform") and not variable.ndim:
            a, b = map(float, arguments)
            return {
                "normal": lambda x: -(((x - a) / b) ** 2) / 2,
                "gamma": lambda x: (a - 1) * math.log(x) - x / b if x > 0 else -math.inf,
                "uniform": lambda x: 0.0 if a < x < b else -math.inf,
            }[kind]
        value = variable.type()
        function = pytensor.function([value], pm.logp(variable, value).sum(), **QUICK)
        return lambda x: float(function(x))
