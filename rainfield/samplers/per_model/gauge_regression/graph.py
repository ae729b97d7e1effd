"""Reading a regression of gauges on the radar, with its priors, out of a PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import stats

from rainfield.distributions.rounded import RoundedBoxCoxRV, RoundedLogNormalRV
from rainfield.errors import RainfieldError, some
from rainfield.numerics.gauge_regression import rounding
from rainfield.numerics.gauge_regression.random_walk import WalkPrior
from rainfield.numerics.gauge_regression.scale import DepthScale
from rainfield.numerics.gauge_regression.sweep import Problem, State
from rainfield.samplers.shared.transforms import QUICK, Point, Transforms

COEFFICIENTS = ("intercept", "radar_slope")
COVARIANCE_PARAMETERS = {
    "spatial_decay": 1.0,
    "process_variance": 0.0,
    "temporal_decay": np.inf,
    "noise_variance": 1.0,
}
"""In the sweep's order, each with the value that stands for it in a model that has none."""
_ARRAYS = ("process", "weights", "walk_precision")
_LOG_RANGE = 25.0
_TOLERANCE = 1e-6


class RegressionGraph:
    """A model with the variables of `rounded_gauge` or `kriged_kalman`, found by their names.

    Whatever else the model holds is refused by name, and so is a model in which those names have
    other meanings: its density is compared with the one that the sweeps assume.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.free = [variable.name for variable in model.free_RVs]
        for variable in (*model.basic_RVs, *model.potentials):
            known = variable in model.free_RVs and variable.name in (
                *COEFFICIENTS,
                *COVARIANCE_PARAMETERS,
                *_ARRAYS,
            )
            if not known and not (variable.name == "gauge" and variable in model.observed_RVs):
                raise _refusal(f"does not support {variable.name!r}")
        self.site_of = self._data("site_of").astype(int)
        self._gauge_of = np.unique(self.site_of, return_index=True)[1]
        self._coefficients = [name for name in COEFFICIENTS if name in model.named_vars]
        self._fixed = {
            name: self._data(name)
            for name in (*COEFFICIENTS, *COVARIANCE_PARAMETERS, "walk_precision")
            if name in model.named_vars and name not in self.free
        }
        if "walk_precision" in self._fixed:
            raise _refusal("needs a Wishart prior for 'walk_precision'")
        self._thresholds, self._scale = self._rounding()
        self.problem = self._problem()

        self._transforms = Transforms(model, model.free_RVs)
        self._check_density()

    def state(self, point: Point) -> State:
        """The sweep's unknowns at a point."""
        return self._state(list(self._transforms.own(point).values()))

    def point(self, state: State) -> Point:
        """The model's value variables in a state."""
        values = dict(zip(self._coefficients, state.coefficients, strict=True))
        values |= dict(zip(COVARIANCE_PARAMETERS, np.exp(state.log_covariance), strict=True))
        values |= {"process": state.process[:, self._gauge_of], "weights": state.weights}
        values["walk_precision"] = state.precision
        return self._transforms.point(values)

    def dry_draws(self) -> Callable[[np.random.Generator], State | None]:
        """A function that draws from the prior, and gives the draw if it leaves all gauges dry."""
        outputs = [self.model["gauge"], *self.model.free_RVs]
        draw = pm.compile([], outputs, mode="FAST_COMPILE")
        generators = list(collect_default_updates(outputs))

        def attempt(rng: np.random.Generator) -> State | None:
            reseed_rngs(generators, int(rng.integers(2**62)))
            with np.errstate(all="ignore"):
                readings, *arrays = draw()
            return None if readings.any() else self._state(arrays)

        return attempt

    def _state(self, arrays: list[np.ndarray]) -> State:
        values = COVARIANCE_PARAMETERS | self._fixed | dict(zip(self.free, arrays, strict=True))
        scans = len(self.problem.lower)
        process = np.asarray(values.get("process", np.zeros((scans, self._gauge_of.size))))
        with np.errstate(divide="ignore"):
            log_covariance = np.log([float(values[name]) for name in COVARIANCE_PARAMETERS])
        return State(
            np.array([values[name] for name in self._coefficients], float),
            log_covariance,
            process.take(self.site_of, axis=1),
            np.array(values.get("weights", np.zeros((scans, 0))), order="C"),
            np.array(values.get("walk_precision", np.zeros((0, 0))), order="C"),
        )

    def _rounding(self) -> tuple[np.ndarray, DepthScale]:
        node = self._variable("gauge").owner
        if not isinstance(node.op, RoundedLogNormalRV | RoundedBoxCoxRV):
            return np.empty(0), DepthScale()
        *scale, thresholds = (self._constant(p, "gauge") for p in node.op.dist_params(node)[2:])
        return thresholds, DepthScale(*(value.item() for value in scale))

    def _problem(self) -> Problem:
        log_radar = self._data("log_radar")
        seen = self._data("seen").astype(bool)
        lower, upper = np.full(seen.shape, -np.inf), np.full(seen.shape, np.inf)
        readings = self._constant(self.model.rvs_to_values[self.model["gauge"]], "gauge")
        lower[seen], upper[seen] = rounding.limits(readings, self._thresholds, self._scale)

        columns = {"intercept": np.ones(seen.shape), "radar_slope": log_radar}
        mean, sd = np.array([self._normal(name) for name in self._coefficients]).T.copy()
        tables = [
            self._table(name) if name in self.free else np.empty((2, 0))
            for name in COVARIANCE_PARAMETERS
        ]
        knots, log_prior = np.concatenate(tables, axis=1)
        basis = np.empty((self.site_of.size, 0))
        walk = WalkPrior(0.0, 0.0, np.empty((0, 0)))
        if "weights" in self.free:
            basis = self._data("kriging_functions")[self.site_of]
            walk = self._walk()
        return Problem(
            lower,
            upper,
            np.array([columns[name] for name in self._coefficients], order="C"),
            np.ascontiguousarray(basis),
            np.ascontiguousarray(self._data("distance")[np.ix_(self.site_of, self.site_of)]),
            float(self._data("interval")),
            mean,
            sd,
            walk,
            knots,
            log_prior,
            np.cumsum([0, *(table.shape[1] for table in tables)]),
        )

    def _normal(self, name: str) -> tuple[float, float]:
        if name in self._fixed:
            return float(self._fixed[name]), 0.0
        variable = self.model[name]
        if not isinstance(variable.owner.op, pm.Normal) or self.model.rvs_to_transforms[variable]:
            raise _refusal(f"needs a number or a Normal prior for {name!r}")
        mean, sd = (self._constant(p, name) for p in variable.owner.op.dist_params(variable.owner))
        return float(mean), float(sd)

    def _walk(self) -> WalkPrior:
        node = self._variable("walk_precision").owner
        if not isinstance(node.op, pm.Wishart.rv_type) or "temporal_decay" in self.model.named_vars:
            raise _refusal("needs a Wishart prior for 'walk_precision', and no 'temporal_decay'")
        degrees, root = (self._constant(p, "walk_precision") for p in node.op.dist_params(node))
        rate = np.ascontiguousarray(np.linalg.inv(root @ root.T))
        return WalkPrior(float(self._data("first_weight_sd")) ** -2, float(degrees), rate)

    def _table(self, name: str) -> np.ndarray:
        variable = self.model[name]
        if set(self.model.basic_RVs).intersection(ancestors(variable.owner.inputs)):
            raise _refusal(f"does not support the prior of {name!r}, which has random arguments")
        logs = pt.dvector()
        density = pm.compile([logs], pm.logp(variable, pt.exp(logs)) + logs, **QUICK)
        table = tabulated(density)
        if not np.isfinite(table[1]).any():
            raise _refusal(
                f"cannot find where the prior of {name!r} has its mass: it is too narrow"
            )
        return table

    def _check_density(self) -> None:
        model = self.model
        problem = self.problem
        rng = np.random.default_rng(0)
        scans = len(problem.lower)
        count = problem.basis.shape[1]
        log_covariance = np.zeros(4)
        for i, (start, stop) in enumerate(zip(problem.starts, problem.starts[1:], strict=False)):
            if stop > start:
                logs = problem.knots[start:stop]
                density = problem.log_prior[start:stop]
                log_covariance[i] = np.median(logs[density > density.max() - 1])
        probe = State(
            rng.normal(size=len(problem.design)),
            log_covariance,
            rng.normal(size=problem.lower.shape),
            rng.normal(size=(scans, count)),
            np.eye(count) + 0.5,
        )
        point = self.point(probe)
        expected = _log_densities(
            problem, self.state(point), self._gauge_of, self.free, self._scale
        )
        terms = model.logp([model[name] for name in expected], sum=False)
        found = pm.compile(model.value_vars, terms, **QUICK)(**point)
        if wrong := [
            name
            for (name, value), term in zip(expected.items(), found, strict=True)
            if not np.isclose(term.sum(), value, rtol=1e-3, atol=0)
        ]:
            raise _refusal(f"does not support the distribution of {some(map(repr, wrong))}")

    def _variable(self, name: str) -> TensorVariable:
        if name not in self.model.named_vars:
            raise _refusal(f"needs a variable {name!r}, as in rounded_gauge and kriged_kalman")
        return self.model[name]

    def _data(self, name: str) -> np.ndarray:
        return self._constant(self._variable(name), name)

    def _constant(self, expression: TensorVariable, owner: str) -> np.ndarray:
        if random := set(self.model.basic_RVs).intersection(ancestors([expression])):
            raise _refusal(f"does not support {owner!r}, which depends on {some(random)}")
        return np.asarray(expression.eval(mode="FAST_COMPILE"), float)


def tabulated(log_density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Knots and values between which a log density is linear to a part in a million.

    This lets compiled sweeps use any prior. Knots crowd in on a limit of the support.
    """

    def at(places: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(places), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    knots = np.linspace(-_LOG_RANGE, _LOG_RANGE, 10_001)
    values = at(knots)
    table = [np.array([knots, values])]
    ends = np.array([knots[:-1], knots[1:], values[:-1], values[1:]])
    for _ in range(24):
        middle = (ends[0] + ends[1]) / 2
        value = at(middle)
        top = max(values.max(), value.max(initial=-np.inf))
        with np.errstate(invalid="ignore"):
            error = np.abs(value - (ends[2] + ends[3]) / 2)
            rough = error > _TOLERANCE * (1 + np.abs(top - value))
        rough |= np.isfinite(ends[2]) != np.isfinite(ends[3])
        ends = ends[:, rough]
        middle = middle[rough]
        value = value[rough]
        if not middle.size:
            break
        table.append(np.array([middle, value]))
        ends = np.hstack([[ends[0], middle, ends[2], value], [middle, ends[1], value, ends[3]]])
    joined = np.hstack(table)
    return np.ascontiguousarray(joined[:, joined[0].argsort()])


def _log_densities(
    problem: Problem, state: State, gauge_of: np.ndarray, free: list[str], scale: DepthScale
) -> dict[str, Any]:
    """The terms of the log-density that the sweeps assume, the parameters' priors apart."""
    spatial, variance, temporal, noise = np.exp(state.log_covariance)
    mean = np.tensordot(state.coefficients, problem.design, 1) + state.process
    mean += state.weights @ problem.basis.T
    readings = rounding.log_likelihood(problem.lower, problem.upper, mean, noise**0.5, scale)
    terms = {"gauge": readings.sum()}
    if "process" in free:
        scans = np.arange(len(mean))
        lags = np.abs(scans[:, None] - scans)
        in_space = variance * np.exp(-spatial * problem.distance[np.ix_(gauge_of, gauge_of)])
        white = state.process[:, gauge_of]
        terms["process"] = 0.0
        for covariance in (np.exp(-temporal * problem.interval) ** lags, in_space):
            try:
                root = np.linalg.cholesky(covariance)
            except np.linalg.LinAlgError as error:
                raise RainfieldError(
                    "A decay rate is too slow to tell the gauges or the scans apart. Raise "
                    "spatial_decay (per km) or temporal_decay (per hour)."
                ) from error
            white = np.linalg.solve(root, white).T
            terms["process"] -= len(white) * np.log(root.diagonal()).sum()
        terms["process"] += stats.norm.logpdf(white).sum()
    if "weights" in free:
        step = stats.multivariate_normal(cov=np.linalg.inv(state.precision))
        first = stats.norm.logpdf(state.weights[0], scale=problem.walk.first_precision**-0.5)
        terms["weights"] = np.sum(step.logpdf(np.diff(state.weights, axis=0))) + first.sum()
    return terms


def _refusal(reason: str) -> RainfieldError:
    return RainfieldError(f"GaugeGibbs {reason}. Change that, or use the sampler nuts.")
