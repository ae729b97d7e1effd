"""What the step methods for a Fourier field share, and the way from a point to their inputs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from rainfield.numerics.hessian import EVERY_SCAN
from rainfield.samplers.shared.expressions import constant
from rainfield.samplers.shared.field_likelihood import FieldLikelihood
from rainfield.samplers.shared.fourier_graph import (
    FOURIER,
    FieldGraph,
    FieldKind,
    Inputs,
    parameter_function,
)
from rainfield.samplers.shared.hmc import Hamiltonian
from rainfield.samplers.shared.instruments import Arguments
from rainfield.samplers.shared.transforms import Point, reproducible

_MOST_SHARED = 5000
"""Coordinates of a Hamiltonian move that act on all scans. Each costs a gradient in its metric."""


class NormalPrior(NamedTuple):
    """A normal distribution, which may be truncated."""

    mean: float
    sd: float
    lower: float = -np.inf
    upper: float = np.inf


class FieldStep(BlockedStep):
    """A step for a model's field, and perhaps for some of its parameters."""

    name: str
    kind = FOURIER

    def __init__(self, vars: Any, model: pm.Model | None, rng: Any) -> None:
        model = pm.modelcontext(model)
        named = None if vars is None else list(np.atleast_1d(np.array(vars, object)))
        asked = [
            v
            for v in model.free_RVs
            if named is None or v in named or model.rvs_to_values[v] in named
        ]
        kind = self.kind_among(asked, model)
        self.graph = graph = FieldGraph(model, type(self).__name__, asked, kind)
        self.field_name = graph.probe.field_name
        ours = [graph.field, *graph.integrated]
        self.asked: list[TensorVariable] = [v for v in asked if v not in ours]
        """The parameters among `vars`; without `vars`, all. Gamma weights are not among them."""
        self._weights_priors = [parameter_function(graph, w.prior) for w in graph.weights]
        self.rng = np.random.default_rng(rng)
        self.tune = True

    def kind_among(self, asked: list[TensorVariable], model: pm.Model) -> FieldKind:
        """What it takes for its field."""
        return self.kind

    def assign(self, parameters: list[TensorVariable]) -> None:
        """Tell PyMC that it samples the field, these parameters, and what it integrates out."""
        graph = self.graph
        variables = [graph.field, *parameters, *graph.integrated]
        self.vars = [graph.model.rvs_to_values[variable] for variable in variables]

    def draw_weights(self, point: Point, inputs: Inputs, likelihood: FieldLikelihood) -> Point:
        """New gamma weights. All other moves integrate them out, so this must end every step."""
        graph = self.graph
        field = point[self.field_name]
        for weights, prior in zip(graph.weights, self._weights_priors, strict=True):
            number = graph.instruments.index(weights.instrument)
            read = field.reshape(len(field), -1)[:, likelihood.cells]
            location = likelihood.location(number, read, inputs)
            drawn = weights.draw(location, inputs.instruments[number], prior(point), self.rng)
            point = point | {graph.model.rvs_to_values[weights.variable].name: drawn}
        return point

    def normal_prior(self, variable: TensorVariable) -> NormalPrior | None:
        """A scalar's prior, if that is a fixed (truncated) normal."""
        node = variable.owner
        model = self.graph.model
        if variable.ndim or not isinstance(node.op, pm.Normal | pm.TruncatedNormal):
            return None
        values = [constant(model, p) for p in node.op.dist_params(node)]
        if any(value is None for value in values):
            return None
        if isinstance(node.op, pm.Normal) and model.rvs_to_transforms[variable] is not None:
            return None
        return NormalPrior(*map(float, np.array(values)))


def layout_of(graph: FieldGraph, moving: list[TensorVariable]) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate of a Hamiltonian move: its scan, and whether it is transformed."""
    dynamics = graph.dynamics
    scans = [np.empty(0, int)]
    transformed = [np.empty(0, bool)]
    for variable in moving:
        transform = graph.model.rvs_to_transforms[variable]
        size = graph.probe.size(variable)
        own = None
        if variable in dynamics and transform is None:
            own = graph.op.dynamics.scans_of(dynamics.index(variable), graph.probe.shapes[variable])
        if own is None and size > _MOST_SHARED:
            raise graph.refusal(
                f"cannot move the {size} values of {variable.name!r} beside the field. Leave it "
                "out of `vars`, and PyMC gives it another step"
            )
        scans.append(np.full(size, EVERY_SCAN) if own is None else np.ravel(own))
        transformed.append(np.full(size, transform is not None))
    return np.concatenate(scans), np.concatenate(transformed)


class Parameters:
    """The model's own graph, compiled: the inputs at a point, and the prior with its gradient.

    The `moving` variables form one vector, on PyMC's unconstrained scales.
    """

    def __init__(
        self, graph: FieldGraph, moving: list[TensorVariable], compile_kwargs: dict[str, Any]
    ) -> None:
        self._graph = graph
        self._moving = set(moving)
        self._options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        self.moving = [graph.model.rvs_to_values[variable] for variable in moving]
        self._expressions = graph.inputs
        flat = self._expressions.flat()
        # Most inputs are plain numbers, which need not pass through the graph again and again.
        self._known = {i: e.data for i, e in enumerate(flat) if isinstance(e, Constant)}
        self._computed = [i for i in range(len(flat) - len(graph.direct)) if i not in self._known]
        self._inputs = self.function([flat[i] for i in self._computed])
        probed = self._flat(graph.probe.points[0])
        self._shapes = {
            i: np.shape(probed[i]) for i, e in enumerate(flat) if graph.sources([e]) & self._moving
        }
        """Of the inputs that move, by their place in the flat list."""

    def function(self, expressions: list[TensorVariable]) -> Callable[[Point], list[np.ndarray]]:
        """Small expressions of the parameters, as a function of a point."""
        return parameter_function(self._graph, expressions)

    def inputs(self, point: Point) -> Inputs:
        """The inputs at a point."""
        inputs = self._expressions.like(self._flat(point))
        instruments = [Arguments._make(map(_plain, arguments)) for arguments in inputs.instruments]
        return inputs._replace(mean=_plain(inputs.mean), instruments=instruments)

    def _flat(self, point: Point) -> list[np.ndarray]:
        found = self._known | dict(zip(self._computed, self._inputs(point), strict=True))
        values = [point[value.name] for value in self._expressions.values]
        return [*(found[i] for i in range(len(found))), *values]

    def with_prior(self, point: Point, gradient: Inputs) -> tuple[float, np.ndarray]:
        """The log prior, and its gradient plus a likelihood's, given that for the inputs."""
        flat = gradient.flat()
        weights = (
            np.asarray(flat[i], float)
            if np.shape(flat[i]) == shape
            else np.full(shape, flat[i], float)
            for i, shape in self._shapes.items()
        )
        log_prior, total = self._gradient(*self._graph.arrays(point), *weights)
        return float(log_prior), total

    def prior(self, point: Point) -> tuple[float, np.ndarray]:
        """The log prior, and its gradient."""
        return self.with_prior(point, self._expressions.zeros())

    @cached_property
    def _gradient(self) -> Callable[..., Any]:
        graph = self._graph
        model = graph.model
        terms = [t for t in graph.other_terms if graph.involved(t) & self._moving]
        log_prior = rewrite_pregrad(model.logp(terms)) if terms else pt.zeros(())
        # The kernels give the likelihood's gradient for the inputs. With those as the weights of a
        # sum, PyTensor's chain rule carries it back through whatever made the inputs.
        flat = self._expressions.flat()
        inputs = model.replace_rvs_by_values([flat[i] for i in self._shapes])
        weights = [pt.tensor(shape=shape) for shape in self._shapes.values()]
        total = log_prior + sum((w * x).sum() for w, x in zip(weights, inputs, strict=True))
        gradients = pt.grad(total, self.moving, disconnected_inputs="ignore")
        gradient = pt.concatenate([g.ravel() for g in gradients])
        with reproducible():
            return pm.compile([*graph.values, *weights], [log_prior, gradient], **self._options)

    def move(
        self,
        point: Point,
        hamiltonian: Hamiltonian,
        likelihood: Callable[[Inputs], tuple[float, Inputs]],
        rng: np.random.Generator,
    ) -> tuple[Point, dict[str, Any]]:
        """A Hamiltonian move of the moving variables, given a log-likelihood with its gradient."""

        def posterior(vector: np.ndarray) -> tuple[float, np.ndarray]:
            at = self.at(point, vector)
            log_likelihood, gradient = likelihood(self.inputs(at))
            log_prior, total = self.with_prior(at, gradient)
            return log_likelihood + log_prior, total

        def prior(vector: np.ndarray) -> tuple[float, np.ndarray]:
            return self.prior(self.at(point, vector))

        vector, stats = hamiltonian.move(self.vector(point), posterior, prior, rng)
        return self.at(point, vector), stats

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


def _plain(value: np.ndarray) -> Any:
    """A scalar as a float, which leaves an array of single precision as it is."""
    return value if value.ndim else float(value)
