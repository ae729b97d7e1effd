"""What the step methods for a Fourier field share, and the way from a point to their inputs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorVariable

from rainfield.numerics.hessian import EVERY_SCAN
from rainfield.numerics.normal import augment
from rainfield.samplers.shared.fourier_graph import FieldGraph, Instrument, constant, parents
from rainfield.samplers.shared.hmc import Hamiltonian
from rainfield.samplers.shared.transforms import QUICK, Point, reproducible


def impute(
    observed: np.ndarray, mean: np.ndarray, sd: float, limit: float, rng: np.random.Generator
) -> np.ndarray:
    """Flat readings, with each dry one drawn below the limit, and each missing one anywhere."""
    return augment(mean, observed, mean, sd, limit, 0.0, rng)


class NormalPrior(NamedTuple):
    """A normal distribution, which may be truncated."""

    mean: float
    sd: float
    lower: float = -np.inf
    upper: float = np.inf


class Coefficients(NamedTuple):
    """The mean and the biases that have normal priors.

    The readings are linear in them, as in a regression, so they can be drawn with the field. Drawn
    apart, they and the field's level would each hold the other nearly still.
    """

    names: list[str]
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    design: np.ndarray
    """What each adds to the radar, and to the gauges: (2, coefficient)."""

    def of(self, point: Point) -> np.ndarray:
        """Their values at a point."""
        return np.array([point[name] for name in self.names])

    def at(self, point: Point, values: np.ndarray) -> Point:
        """A new point at which they have these values."""
        return point | dict(zip(self.names, map(np.array, values), strict=True))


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

    def _coefficients(self, parameters: list[TensorVariable]) -> Coefficients:
        """Those among these parameters."""
        graph = self.graph
        roles = [graph.mean, graph.radar.bias, graph.gauges.bias]
        priors = {
            v: prior
            for v in parameters
            if isinstance(v.owner.op, pm.Normal)
            and graph.used_only_as(v, roles)
            and (prior := self.normal_prior(v))
        }
        plays = np.array([[v is role for v in priors] for role in roles], float)
        return Coefficients(
            names=[variable.name for variable in priors],
            prior_mean=np.array([prior.mean for prior in priors.values()]),
            prior_sd=np.array([prior.sd for prior in priors.values()]),
            design=plays[0] + plays[1:],  # each instrument reads the mean, and its own bias
        )

    def _layout(self, moving: list[TensorVariable]) -> tuple[np.ndarray, np.ndarray]:
        """For each moving coordinate: the scan it acts on, and whether it is transformed."""
        dynamics = self.graph.dynamics
        scans = [np.empty(0, int)]
        transformed = [np.empty(0, bool)]
        for variable in moving:
            transform = self.graph.model.rvs_to_transforms[variable]
            value = transform.forward(variable, *variable.owner.inputs) if transform else variable
            shape = tuple(value.shape.eval(mode="FAST_COMPILE"))
            own = None
            if variable in dynamics and transform is None:
                own = self.graph.op.dynamics.scans_of(dynamics.index(variable), shape)
            scans.append(np.full(shape, EVERY_SCAN if own is None else own).ravel())
            transformed.append(np.full(scans[-1].size, transform is not None))
        return np.concatenate(scans), np.concatenate(transformed)


class Inputs(NamedTuple):
    """What the field and its instruments depend on; or a gradient with respect to that."""

    mean: Any
    radar_bias: Any
    radar_sd: Any
    gauge_bias: Any
    gauge_sd: Any
    dynamics: Sequence[Any]

    @property
    def radar_level(self) -> Any:
        """The mean of the radar's readings, before censoring."""
        return self.mean + self.radar_bias

    def instruments(self, graph: FieldGraph) -> list[tuple[Instrument, Any, Any]]:
        """The radar and the gauges, each with its bias and its sd."""
        return [
            (graph.radar, self.radar_bias, self.radar_sd),
            (graph.gauges, self.gauge_bias, self.gauge_sd),
        ]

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
        terms = [t for t in graph.other_terms if {t, *parents(model, t)} & set(moving)]
        log_prior = rewrite_pregrad(model.logp(terms))
        # The kernels give the likelihood's gradient for the inputs. With those as the weights of a
        # sum, PyTensor's chain rule carries it back through whatever made the inputs.
        inputs = model.replace_rvs_by_values(Inputs.of(graph).flat())
        weights = [pt.tensor(shape=(None,) * expression.ndim) for expression in inputs]
        total = log_prior + sum((w * x).sum() for w, x in zip(weights, inputs, strict=True))
        gradients = pt.grad(total, self.moving, disconnected_inputs="ignore")
        gradient = pt.concatenate([g.ravel() for g in gradients])
        options = {"on_unused_input": "ignore", **compile_kwargs}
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

    def prior(self, point: Point) -> tuple[float, np.ndarray]:
        """The log prior, and its gradient."""
        no_likelihood = Inputs(0, 0, 0, 0, 0, [0 * p for p in self.inputs(point).dynamics])
        return self.with_prior(point, no_likelihood)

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
