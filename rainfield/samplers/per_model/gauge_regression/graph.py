"""Reading a regression of gauges on the radar, with its priors, out of a PyMC model."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from rainfield.distributions.rounded import RoundedBoxCoxRV, RoundedLogNormalRV
from rainfield.errors import RainfieldError, some
from rainfield.numerics.gauge_regression import rounding
from rainfield.numerics.gauge_regression.random_walk import WalkPrior
from rainfield.numerics.gauge_regression.scale import DepthScale
from rainfield.numerics.gauge_regression.sweep import Problem, State
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.gauge_regression.prior_table import tabulated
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


class RegressionGraph:
    """A model with the variables of `rounded_gauge` or `kriged_kalman`, found by their names.

    Whatever else the model holds is refused by name. That those names mean what the sweeps take
    them to mean is for `check_sweeps` to find.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.free = [variable.name for variable in model.free_RVs]
        self._check_variables()
        self.site_of = self._data("site_of").astype(int)
        self.gauge_of = np.unique(self.site_of, return_index=True)[1]
        """The first gauge of each site. The sweeps hold the process by gauge."""
        self._coefficients = [name for name in COEFFICIENTS if name in model.named_vars]
        self._fixed = {
            name: self._data(name)
            for name in (*COEFFICIENTS, *COVARIANCE_PARAMETERS, "walk_precision")
            if name in model.named_vars and name not in self.free
        }
        if "walk_precision" in self._fixed:
            raise _refusal("needs a Wishart prior for 'walk_precision'")
        self._thresholds, self.scale = self._rounding()
        self.problem = self._problem()
        self._check_decays()
        self._transforms = Transforms(model, model.free_RVs)

    def state(self, point: Point) -> State:
        """The sweep's unknowns at a point."""
        return self.state_of(self._transforms.own(point))

    def point(self, state: State) -> Point:
        """The model's value variables in a state."""
        values = dict(zip(self._coefficients, state.coefficients, strict=True))
        values |= dict(zip(COVARIANCE_PARAMETERS, np.exp(state.log_covariance), strict=True))
        values |= {"process": state.process[:, self.gauge_of], "weights": state.weights}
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
            return (
                None if readings.any() else self.state_of(dict(zip(self.free, arrays, strict=True)))
            )

        return attempt

    def state_of(self, own: Values) -> State:
        """The sweep's unknowns, from variables on their own scales."""
        values = COVARIANCE_PARAMETERS | self._fixed | own
        scans = len(self.problem.lower)
        process = np.asarray(values.get("process", np.zeros((scans, self.gauge_of.size))))
        with np.errstate(divide="ignore"):
            log_covariance = np.log([float(values[name]) for name in COVARIANCE_PARAMETERS])
        return State(
            np.array([values[name] for name in self._coefficients], float),
            log_covariance,
            process.take(self.site_of, axis=1),
            np.array(values.get("weights", np.zeros((scans, 0))), order="C"),
            np.array(values.get("walk_precision", np.zeros((0, 0))), order="C"),
        )

    def _check_variables(self) -> None:
        model = self.model
        for variable in (*model.basic_RVs, *model.potentials):
            if variable in model.free_RVs:
                known = variable.name in (*COEFFICIENTS, *COVARIANCE_PARAMETERS, *_ARRAYS)
            else:
                known = variable.name == "gauge" and variable in model.observed_RVs
            if not known:
                raise _refusal(f"does not support {variable.name!r}")
        # Given the first of a pair, the sweeps draw the second, whether the model has it or not.
        for parameter, array in (("process_variance", "process"), ("walk_precision", "weights")):
            if parameter in model.named_vars and array not in self.free:
                raise _refusal(f"needs a free variable {array!r} for {parameter!r}")
        if "process" in self.free:
            self._variable("process_variance")

    def _rounding(self) -> tuple[np.ndarray, DepthScale]:
        node = self._variable("gauge").owner
        if not isinstance(node.op, RoundedLogNormalRV | RoundedBoxCoxRV):
            return np.empty(0), DepthScale()
        settings = [self._constant(p, "gauge") for p in node.op.dist_params(node)[2:]]
        if isinstance(node.op, RoundedLogNormalRV):
            return settings[0], DepthScale()  # the kernel check refuses a shift
        *scale, thresholds = settings
        return thresholds, DepthScale(*(value.item() for value in scale))

    def _problem(self) -> Problem:
        log_radar = self._data("log_radar")
        seen = self._data("seen").astype(bool)
        lower = np.full(seen.shape, -np.inf)
        upper = np.full(seen.shape, np.inf)
        readings = self._constant(self.model.rvs_to_values[self.model["gauge"]], "gauge")
        lower[seen], upper[seen] = rounding.limits(readings, self._thresholds, self.scale)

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

    def _check_decays(self) -> None:
        distance = self.problem.distance
        gaps = {"spatial_decay": distance[distance > 0].min(initial=np.inf)}
        gaps["temporal_decay"] = self.problem.interval if len(self.problem.lower) > 1 else np.inf
        if any(np.exp(-self._fixed.get(name, np.inf) * gap) == 1 for name, gap in gaps.items()):
            raise RainfieldError(
                "A decay rate is too slow to tell the gauges or the scans apart. Raise "
                "spatial_decay (per km) or temporal_decay (per hour)."
            )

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


def _refusal(reason: str) -> RainfieldError:
    return RainfieldError(f"GaugeGibbs {reason}. Change that, or use the sampler nuts.")
