"""The fast step method of the rounded-gauge and Kriged-Kalman models."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.numerics.gauge_regression import sweep
from rainfield.samplers.per_model.gauge_regression.graph import (
    COVARIANCE_PARAMETERS,
    RegressionGraph,
)
from rainfield.samplers.shared.metropolis import AdaptiveProposal, DirectionsState
from rainfield.samplers.shared.transforms import Point


@dataclass_state
class GaugeGibbsState(StepMethodState):
    """What a chain has learnt while tuning."""

    tune: bool
    directions: DirectionsState


class GaugeGibbs(BlockedStep):
    """A collapsed Gibbs sampler for all variables of `rounded_gauge` or `kriged_kalman`.

    It imputes the latent values behind the readings, and draws the parameters given those, with the
    process integrated out. Variances and decay rates may have any prior; the regression
    coefficients need normal ones.

    Parameters
    ----------
    vars : None
        It always samples all variables.
    sweeps : int, optional
        Gibbs sweeps in one draw; by default more as more readings are dry.
    model, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with rf.models.rounded_gauge(rf.load_example()):
    ...     trace = pm.sample(step=rf.samplers.GaugeGibbs(), progressbar=False)
    """

    name = "gauge_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (float, [])}
    _state_class = GaugeGibbsState

    def __init__(
        self,
        vars: Any = None,
        *,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        **ignored: Any,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = model.value_vars
        if vars is not None and {model.rvs_to_values.get(v, v) for v in vars} != set(self.vars):
            raise RainfieldError("GaugeGibbs samples all of a model's variables. Leave out vars.")
        self.graph = graph = RegressionGraph(model)
        lower, upper = graph.problem.lower, graph.problem.upper
        scans, gauges = lower.shape
        # Latent values without a lower limit are what slows the chain, and what reflection helps.
        unbounded = np.mean(lower == -np.inf)
        # A walk's precision is slower still, and gains more from sweeps than from reflections.
        more_sweeps, reflections = (110, 3) if "weights" in graph.free else (25, 10)
        usual = round(6 + more_sweeps * unbounded**2)
        self.sweeps = usual if sweeps is None else checks.whole("sweeps", sweeps, 1)
        self.reflections = round(reflections * unbounded)
        # An eigendecomposition costs about as much as this many sweeps.
        self.spatial_every = max(1, min(gauges // scans, self.sweeps // 2))
        # With no rain at all the posterior is a part of the prior, and as wide.
        all_dry = unbounded == 1 and np.isfinite(upper).any()
        self._dry_draw = graph.dry_draws() if all_dry else None
        self.moving = np.array([name in graph.free for name in COVARIANCE_PARAMETERS])
        self.setup_chain(np.random.default_rng(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the chain before."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.directions = AdaptiveProposal(self.moving, tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """The next draw."""
        state = self._dry_draw(self.rng) if self._dry_draw else None
        state, accepted = sweep.sweeps(
            self.graph.problem,
            state or self.graph.state(point),
            self.directions.steps,
            self.sweeps,
            self.spatial_every,
            self.reflections,
            self.rng,
        )
        if self.tune:
            self.directions.adapt(state.log_covariance, accepted)
        rate = accepted[self.moving].mean() if self.moving.any() else 1.0
        return {**point, **self.graph.point(state)}, [{"acceptance_rate": rate}]
