"""What the step methods for a Fourier field share, and the way from a point to their inputs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorVariable

from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.transforms import QUICK, Point, reproducible


class FieldStep(BlockedStep):
    """A step for a model's field, and perhaps for some of its parameters."""

    name: str

    def __init__(self, vars: Any, model: pm.Model | None, rng: Any) -> None:
        model = pm.modelcontext(model)
        asked = None if vars is None else list(np.atleast_1d(np.array(vars, object)))
        self.graph = FieldGraph(model, type(self).__name__)
        self.field_name: str = model.rvs_to_values[self.graph.field].name
        self.asked: list[TensorVariable] = [
            v
            for v in model.free_RVs
            if v is not self.graph.field
            and (asked is None or v in asked or model.rvs_to_values[v] in asked)
        ]
        """The parameters among `vars`; without `vars`, all."""
        self.rng = np.random.default_rng(rng)
        self.tune = True

    def assign(self, parameters: list[TensorVariable]) -> None:
        """Tell PyMC that this step samples the field and these parameters."""
        values = self.graph.model.rvs_to_values
        self.vars = [values[variable] for variable in (self.graph.field, *parameters)]

    def normal_prior(self, variable: TensorVariable) -> tuple[float, ...] | None:
        """Mean, sd, lower and upper limit, if a scalar's prior is a fixed (truncated) normal."""
        node = variable.owner
        model = self.graph.model
        if variable.ndim or not isinstance(node.op, pm.Normal | pm.TruncatedNormal):
            return None
        values = [self.graph.constant(p) for p in node.op.dist_params(node)]
        if any(value is None for value in values):
            return None
        if len(values) == 2 and model.rvs_to_transforms[variable] is not None:
            return None
        return (*map(float, np.array(values)), -np.inf, np.inf)[:4]


class Inputs(NamedTuple):
    """What the field and its instruments depend on; or a gradient with respect to that."""

    mean: Any
    radar_bias: Any
    radar_sd: Any
    gauge_bias: Any
    gauge_sd: Any
    dynamics: Sequence[Any]

    def flat(self) -> list[Any]:
        """All in one list."""
        return [*self[:-1], *self.dynamics]

    @classmethod
    def of(cls, graph: FieldGraph) -> "Inputs":
        """As expressions of the model."""
        radar = graph.radar
        gauges = graph.gauges
        return cls(graph.mean, radar.bias, radar.sd, gauges.bias, gauges.sd, graph.dynamics)


class Parameters:
    """The model's own graph, compiled: the inputs at a point, and the prior with its gradient.

    The `moving` variables form one vector, on PyMC's unconstrained scales.
    """

    def __init__(
        self, graph: FieldGraph, moving: list[TensorVariable], compile_kwargs: dict[str, Any]
    ) -> None:
        self._model = model = graph.model
        values = [model.rvs_to_values[v] for v in model.free_RVs if v is not graph.field]
        self._values = values
        self._names = [value.name for value in values]
        self.moving = [model.rvs_to_values[variable] for variable in moving]
        self._inputs = self.function(Inputs.of(graph).flat())
        if not moving:
            return
        inputs = model.replace_rvs_by_values(Inputs.of(graph).flat())
        options = {"on_unused_input": "ignore", **compile_kwargs}
        terms = [t for t in graph.other_terms if {t, *graph.parents(t)} & set(moving)]
        log_prior = rewrite_pregrad(model.logp(terms))
        weights = [pt.tensor(shape=(None,) * expression.ndim) for expression in inputs]
        total = log_prior + sum((w * x).sum() for w, x in zip(weights, inputs, strict=True))
        gradients = pt.grad(total, self.moving, disconnected_inputs="ignore")
        gradient = pt.concatenate([g.ravel() for g in gradients])
        with reproducible():
            self._gradient = pm.compile([*values, *weights], [log_prior, gradient], **options)

    def function(self, expressions: list[TensorVariable]) -> Callable[[Point], list[np.ndarray]]:
        """Small expressions of the parameters, as a function of a point."""
        outputs = self._model.replace_rvs_by_values(expressions)
        compiled = pm.compile(self._values, outputs, **QUICK)
        return lambda point: compiled(*(point[name] for name in self._names))

    def inputs(self, point: Point) -> Inputs:
        """The inputs at a point."""
        values = self._inputs(point)
        scalars = len(Inputs._fields) - 1
        return Inputs._make([*map(float, values[:scalars]), values[scalars:]])

    def with_prior(self, point: Point, gradient: Inputs) -> tuple[float, np.ndarray]:
        """The log prior, and its gradient plus a likelihood's, given that for the inputs."""
        weights = (np.asarray(weight, float) for weight in gradient.flat())
        log_prior, total = self._gradient(*(point[name] for name in self._names), *weights)
        return float(log_prior), total

    def vector(self, point: Point) -> np.ndarray:
        """The moving variables of a point."""
        return np.concatenate([np.ravel(point[value.name]) for value in self.moving])

    def at(self, point: Point, vector: np.ndarray) -> Point:
        """A new point with the moving variables from `vector`."""
        moved = dict(point)
        start = 0
        for value in self.moving:
            old = np.asarray(point[value.name])
            moved[value.name] = vector[start : start + old.size].reshape(old.shape).copy()
            start += old.size
        return moved
