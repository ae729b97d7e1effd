"""The fast step method of the rounded-gauge and Kriged-Kalman models."""

from typing import Any, ClassVar, NamedTuple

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
from rainfield.samplers.per_model.gauge_regression.kernel_check import check_sweeps
from rainfield.samplers.shared.metropolis import AdaptiveProposal, DirectionsState
from rainfield.samplers.shared.transforms import Point


class _Effort(NamedTuple):
    """What a draw takes if every reading is dry or missing. With fewer such, it takes less."""

    more_sweeps: int
    reflections: int


_LEAST_SWEEPS = 6
"""In a draw, if every reading is wet."""
_WITHOUT_WALK = _Effort(more_sweeps=25, reflections=10)
"""For `rounded_gauge`."""
_WITH_WALK = _Effort(more_sweeps=110, reflections=3)
"""A walk's precision mixes more slowly still, and gains more from sweeps than from reflections."""


@dataclass_state
class GaugeGibbsState(StepMethodState):
    """What a chain has learnt while tuning."""

    tune: bool
    directions: DirectionsState


class GaugeGibbs(BlockedStep):
    """A collapsed Gibbs sampler for all variables of `rounded_gauge` or `kriged_kalman`.

    Given the latent values behind the rounded readings, the model is linear and Gaussian. So each
    sweep draws:

    1. those latent values, each within its reading's interval;
    2. the regression coefficients, and any weights and their precision;
    3. the variances and decay rates, by Metropolis steps;
    4. the process.

    Steps 2 and 3 integrate the process out. Given it, the intercept and the variances could hardly
    move. Variances and decay rates may have any prior; the coefficients need normal ones. A model
    that differs in any other way from what the sweeps assume is refused by name.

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
        check_sweeps(graph)
        scans, gauges = graph.problem.lower.shape

        # Latent values without a lower limit are what slows the chain, and what reflection helps.
        unbounded = np.mean(graph.problem.lower == -np.inf)
        effort = _WITH_WALK if "weights" in graph.free else _WITHOUT_WALK
        usual = round(_LEAST_SWEEPS + effort.more_sweeps * unbounded**2)
        self.sweeps = usual if sweeps is None else checks.whole("sweeps", sweeps, 1)
        self.reflections = round(effort.reflections * unbounded)

        # A move of the spatial decay takes an eigendecomposition, which costs about as much as this
        # many sweeps.
        self.spatial_every = max(1, min(gauges // scans, self.sweeps // 2))

        # With no rain at all the posterior is a part of the prior, and as wide. A draw of the prior
        # that leaves every gauge dry is then an exact draw, far from the last.
        all_dry = unbounded == 1 and np.isfinite(graph.problem.upper).any()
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
        if state is None:
            state = self.graph.state(point)
        state, accepted = sweep.sweeps(
            self.graph.problem,
            state,
            self.directions.steps,
            self.sweeps,
            self.spatial_every,
            self.reflections,
            self.rng,
        )
        if self.tune:  # adapting later would change the distribution that the chain keeps
            self.directions.adapt(state.log_covariance, accepted)
        rate = accepted[self.moving].mean() if self.moving.any() else 1.0
        return {**point, **self.graph.point(state)}, [{"acceptance_rate": rate}]
