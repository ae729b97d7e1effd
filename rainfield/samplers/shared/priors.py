"""A model's variables on their own scales, for samplers that evaluate priors very many times."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import support_point
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from rainfield.errors import RainfieldError
from rainfield.samplers.shared.transforms import QUICK, Transforms

_UNBOUNDED = ("normal", "lognormal", "t")


class FixedPriors:
    """The priors of the free variables but those in `apart`, which must be independent."""

    def __init__(
        self, model: pm.Model, apart: Collection[str], known: Collection[str], sampler: str
    ) -> None:
        self._refusal = f"The {sampler} sampler does not support {{}}. Use the sampler nuts."
        for term in (*model.potentials, *model.basic_RVs):
            if term.name not in known:
                raise RainfieldError(self._refusal.format(f"the extra term {term.name!r}"))
        for term in model.observed_RVs:
            if not term.ndim:
                raise RainfieldError(self._refusal.format(f"the observed parameter {term.name!r}"))
        self._model = model
        self._variables = {v.name: v for v in model.free_RVs if v.name not in apart}
        self._arguments = self._constants()
        self._densities = {name: self._density(name) for name in self._variables}
        self.free = frozenset(self._variables)

    @cached_property
    def _transforms(self) -> Transforms:
        return Transforms(self._model, self._model.free_RVs)

    def values(self, point: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The free variables at a point and the model's data, with scalars as floats."""
        arrays = {v.name: v.get_value() for v in self._model.data_vars} | self._transforms.own(
            point
        )
        return {name: np.array(a, float) if np.ndim(a) else float(a) for name, a in arrays.items()}

    def point(self, old: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """A new point, in the order of `old`, that holds these values."""
        return {**old, **self._transforms.point(values)}

    def logp(self, values: Mapping[str, Any], names: Iterable[str]) -> float:
        """The log prior of those of `names` that are free, but for a constant."""
        return sum(self._densities[name](values[name]) for name in names if name in self.free)

    def density(self, name: str) -> Callable[[Any], float]:
        """The log prior of one free variable, but for a constant."""
        return self._densities[name]

    def gaussian(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision matrix of a variable, flattened, whose prior must be normal."""
        kind = self._kind(name)
        if kind not in ("normal", "multivariate_normal"):
            raise RainfieldError(self._refusal.format(f"a prior on {name} that is not Normal"))
        mean, spread = self._arguments[name]
        shape = tuple(self._variables[name].shape.eval(mode="FAST_COMPILE"))
        mean = np.broadcast_to(mean, shape).flatten()
        if kind == "normal":
            return mean, np.diag(np.broadcast_to(spread, shape).ravel() ** -2.0)
        if spread.size != spread.shape[-1] ** 2:
            raise RainfieldError(
                self._refusal.format(f"several covariances in the prior on {name}")
            )
        block = np.linalg.inv(spread.reshape(spread.shape[-2:]))
        return mean, np.kron(np.eye(size // len(block)), block)

    def typical(self, name: str) -> Any:
        """The median of a variable's prior, or for an unusual one, a point in its support."""
        kind = self._kind(name)
        arguments = self._arguments[name]
        if kind in _UNBOUNDED:
            centre = arguments[-2].squeeze()
            return np.exp(centre) if kind == "lognormal" else centre
        return support_point(self._variables[name]).eval(mode="FAST_COMPILE")

    def bounded(self, names: Iterable[str]) -> list[str]:
        """Those of `names` whose prior may rule out values that their meaning allows."""
        return [name for name in names if name in self.free and self._kind(name) not in _UNBOUNDED]

    def _kind(self, name: str) -> str:
        return getattr(self._variables[name].owner.op, "name", "")

    def _constants(self) -> dict[str, list[np.ndarray]]:
        for name, variable in self._variables.items():
            if set(ancestors(variable.owner.inputs)) & set(self._model.basic_RVs):
                reason = f"a prior on {name} that depends on other variables"
                raise RainfieldError(self._refusal.format(reason))
        given = {name: v.owner.op.dist_params(v.owner) for name, v in self._variables.items()}
        flat = [argument for arguments in given.values() for argument in arguments]
        found = iter(pytensor.function([], flat, mode=Mode("py", None))())
        return {name: [np.asarray(next(found), float) for _ in a] for name, a in given.items()}

    def _density(self, name: str) -> Callable[[Any], float]:
        """The usual priors in plain Python, which is far quicker to call than a graph."""
        variable = self._variables[name]
        kind = self._kind(name)
        arguments = self._arguments[name]
        if kind == "normal" and variable.ndim:
            return lambda x: -float((((x - arguments[0]) / arguments[1]) ** 2).sum()) / 2
        if kind in (*_UNBOUNDED, "gamma", "uniform") and not variable.ndim:
            *nu, a, b = map(float, arguments)
            return {
                "normal": lambda x: -(((x - a) / b) ** 2) / 2,
                "lognormal": lambda x: (
                    -(((math.log(x) - a) / b) ** 2) / 2 - math.log(x) if x > 0 else -math.inf
                ),
                "t": lambda x: -(nu[0] + 1) / 2 * math.log1p(((x - a) / b) ** 2 / nu[0]),
                "gamma": lambda x: (a - 1) * math.log(x) - x / b if x > 0 else -math.inf,
                "uniform": lambda x: 0.0 if a < x < b else -math.inf,
            }[kind]
        value = variable.type()
        function = pytensor.function([value], pm.logp(variable, value).sum(), **QUICK)
        return lambda x: float(function(x))
