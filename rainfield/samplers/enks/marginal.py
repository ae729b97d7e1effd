"""Ensemble MCMC (Drovandi, Everitt, Golightly and Prangle, 2022): parameters, and then states.

The filter gives each reading's density given the earlier ones. Their product estimates p(y | θ),
with the states integrated out, as a function L(θ, u) of the filter's standard normals u. One sweep

1. proposes θ', and u' = ρ u + √(1 - ρ²) × noise;
2. accepts both on L(θ', u') p(θ') / (L(θ, u) p(θ));
3. draws the states given θ, by the smoother with new normals.

L is noisy, but with ρ near 1 the noise all but cancels in the ratio: the correlated pseudo-marginal
method (Deligiannidis, Doucet and Pitt, 2018). No parameter is ever conditioned on a drawn state,
so the errors of step 3 do not feed back.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import StepMethodState

from rainfield.errors import ConvergenceWarning, RainfieldError, some
from rainfield.numerics.ensemble.enks import smooth_one
from rainfield.numerics.ensemble.innovations import Innovations, together
from rainfield.numerics.ensemble.laplace import laplace
from rainfield.numerics.ensemble.noise import BalancedNoise, PlainNoise
from rainfield.numerics.ensemble.proposal import Proposal
from rainfield.numerics.ensemble.system import Overflow
from rainfield.samplers.enks import ensemble_step
from rainfield.samplers.enks.ensemble import MEMBERS, SQUARE_ROOT, Settings
from rainfield.samplers.enks.ensemble_step import EnsembleStep
from rainfield.samplers.enks.filtering import Filtering, ImpossibleError, by_step
from rainfield.samplers.enks.one_step import add_log_likelihood
from rainfield.samplers.shared.fourier_graph import parameter_function
from rainfield.samplers.shared.fourier_step import Parameters
from rainfield.samplers.shared.transforms import Point

MOST_NOISE = 5.0
"""An sd of the log-likelihood above which u must change so slowly that chains do not forget it."""
NOISY = (
    "The filter's log-likelihood has a Monte Carlo sd of {:.1f}, so each chain's draws depend on "
    "its own random numbers. Use more members or a taper, and compare several chains."
)
_MOST_PARAMETERS = 200
_JITTER = 0.7
"""The sd of the log acceptance ratio that is due to u alone. Tuning sets ρ for it."""
_TRIALS = 8
"""Runs of the filter by which an sd is measured."""
_REFITTED_AT = (0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
"""Shares of the tuning."""


@dataclass(kw_only=True)
class MarginalState(StepMethodState):
    """The filter's normals, the estimate that they gave, and what tuning has learnt."""

    tune: bool
    tuning_steps: int
    normals: np.ndarray
    """u."""
    renewal: float
    """√(1 - ρ²)."""
    estimate: float
    """log L(θ, u), at the parameters `estimated_at`."""
    estimated_at: np.ndarray
    proposal: tuple[Any, ...]
    history: np.ndarray
    """Of θ, while tuning."""
    fresh: float
    """The log-likelihood that the last draw of the states gave, if θ has stayed since."""
    squares: float
    pairs: int
    """The sum of halved squared differences between independent estimates, and their number."""


class MarginalEnKS(EnsembleStep):
    """Sample a state-space model's parameters by the ensemble filter's likelihood, then its states.

    It takes the same models as `EnKS`, but for readings that span several times. With linear
    dynamics and normal readings it tends to the exact posterior as the members grow. Otherwise it
    keeps the filter's approximation that each forecast is normal. It needs no gradient, and suits
    up to about a dozen parameters.

    Parameters
    ----------
    vars : list, optional
        The variables to sample; by default the states and all continuous parameters.
    members, lag, analysis, taper, inflation : optional
        As for `EnKS`. Inflation adds spread that the model does not have, so it lowers the estimate
        of the innovations' sd.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with pm.Model():
    ...     sd = pm.HalfNormal("sd")
    ...     level = pm.GaussianRandomWalk("level", 0, sd, init_dist=pm.Normal.dist(), shape=5)
    ...     y = pm.Normal("y", level, 0.5, observed=[0.1, 0.5, 0.2, 1.1, 1.4])
    ...     trace = pm.sample(step=rf.samplers.MarginalEnKS(members=50), progressbar=False)
    """

    name = "marginal_enks"
    _state_class = MarginalState
    default_tune_steps = 500
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **ensemble_step.STATISTICS,
        "acceptance_rate": (np.float64, []),
        "filter_log_likelihood": (np.float64, []),
        "log_likelihood_noise": (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        members: int = MEMBERS,
        lag: int | None = None,
        analysis: str = SQUARE_ROOT,
        taper: float | None = None,
        inflation: float | str = 1.0,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        settings = Settings(members, lag, analysis, taper, inflation)
        super().__init__(vars, settings, model, compile_kwargs, rng)
        graph = self.graph
        self.filtering = Filtering(self.ensemble)
        moving = [variable for variable in self.asked if variable.dtype.startswith("float")]
        if sum(map(graph.probe.size, moving)) > _MOST_PARAMETERS:
            largest = sorted(moving, key=graph.probe.size, reverse=True)
            raise RainfieldError(
                f"MarginalEnKS cannot move over {_MOST_PARAMETERS} parameters, and "
                f"{some(repr(v.name) for v in largest)} have more. Make the largest part of the "
                "state, or leave it out of `vars`, and PyMC gives it another step."
            )
        self.assign(moving)
        self.parameters = Parameters(graph, moving, self.compile_kwargs)
        prior = [graph.model.logp(graph.other_terms)] if moving else []
        self._prior = parameter_function(graph, prior)
        unused = {value.name for value in self.vars} - {v.name for v in self.parameters.moving}
        self._given = [value.name for value in graph.values if value.name not in unused]
        """The parameters that the likelihood may depend on, whichever step moves them."""
        self._alone = len(self.vars) == len(graph.model.value_vars)
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tuning_steps = tune
        self.normals = np.empty((0, 0), np.float32)
        self.renewal = 1.0
        self.estimate = math.nan
        self.estimated_at = np.empty(0)
        self.proposal: tuple[Any, ...] = ()
        self.history = np.empty(0)
        self.fresh = math.nan
        self.squares = 0.0
        self.pairs = 0

    def stop_tuning(self) -> None:
        """Warn if the likelihood is too noisy."""
        if self.tune and self.noise > MOST_NOISE:
            warnings.warn(NOISY.format(self.noise), ConvergenceWarning, stacklevel=2)
        super().stop_tuning()

    @property
    def noise(self) -> float:
        """The sd of log L over u."""
        return math.sqrt(self.squares / self.pairs) if self.pairs else math.nan

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        acceptance = 1.0
        with self.ensemble.explained():
            if self.parameters.moving:
                if not self.proposal:
                    point = self._started(point)
                point, acceptance = self._move(point)
            stats = dict.fromkeys(self.stats_dtypes_shapes, math.nan) | {"filter_diverged": False}
            # While tuning, nothing needs the states unless another step is conditioned on them.
            tuning = self.tune and self.proposal and len(self.history) < self.tuning_steps
            if not (tuning and self._alone):
                point, stats = self._draw_states(point)
        return point, [stats | {"acceptance_rate": acceptance, "log_likelihood_noise": self.noise}]

    def compute_log_likelihood(self, trace: xr.DataTree, *, random_seed: int = 0) -> xr.DataTree:
        """Add the one-step predictive densities to a trace, as its `log_likelihood` group.

        They are log p(readings at a time | earlier readings, parameters), with the states
        integrated out. `az.loo`, `az.compare` and `rainfield.evaluation.waic` and `dic` take the
        result. All draws share the filter's random numbers, or its noise would count as parameters.

        Parameters
        ----------
        trace : xarray.DataTree
            What `pm.sample` returned for this model, by any step methods. It is changed in place.
        random_seed : int
            Of the filter.

        Returns
        -------
        xarray.DataTree
            The trace. The variable `one_step_ahead` has an element for each time with readings.
        """
        return add_log_likelihood(trace, self.filtering, random_seed)

    def _move(self, point: Point) -> tuple[Point, float]:
        """Steps 1 and 2. Returns the chance of acceptance too."""
        if not np.array_equal(self._key(point), self.estimated_at):  # another step has moved some
            self._keep(point, self.normals, self._log_likelihood(point, self.normals))
        proposal = Proposal(*self.proposal)
        vector, log_ratio = proposal.draw(self.parameters.vector(point), self.rng)
        proposed = self.parameters.at(point, vector)
        log_ratio += self._log_prior(proposed) - self._log_prior(point)
        acceptance = 0.0
        if log_ratio > -np.inf:
            normals = self._renewed(self.renewal)
            estimate = self._log_likelihood(proposed, normals)
            log_ratio += estimate - self.estimate
            acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
            if self.rng.random() < acceptance:
                point = proposed
                self._keep(point, normals, estimate)
        if self.tune and len(self.history) < self.tuning_steps:
            self._adapt(point, proposal, acceptance)
        return point, acceptance

    def _draw_states(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """Step 3."""
        try:
            field, innovations = self._smoothed(point, BalancedNoise(self.rng))
        except Overflow:  # a rare member may run away where those of the accepted normals did not
            if not self.normals.size:
                raise
            field, innovations = self._smoothed(point, BalancedNoise(self.normals))
        estimate = float(together(innovations).log_density.sum())
        if math.isfinite(estimate - self.fresh):  # two estimates at one θ show the noise
            self.squares += (estimate - self.fresh) ** 2 / 2
            self.pairs += 1
        self.fresh = estimate
        point = self.completed(point | {self.field_name: field})
        stats = self.judged([innovations[step] for step in self.process.steps])
        return point, stats | {"filter_log_likelihood": estimate}

    def _smoothed(self, point: Point, noise: BalancedNoise) -> tuple[np.ndarray, list[Innovations]]:
        run = self.filtering.at(point)
        path = np.empty((run.dynamics.steps, run.dynamics.size))
        innovations = by_step(
            smooth_one(path, self.filtering.steps(run, noise), self.ensemble.scheme)
        )
        return self.process.of_path(path, run.mean), innovations

    def _started(self, point: Point) -> Point:
        """Climb to the mode under one set of normals, and shape the proposal there."""
        # This run counts the normals, and an overflow in it is an error. It is beside the start,
        # where an sd might be zero, and so need none.
        beside = self.parameters.at(point, self.parameters.vector(point) + 1e-6)
        counting = BalancedNoise(self.rng)
        by_step(self.filtering.steps(self.filtering.at(beside), counting))
        self.normals = PlainNoise(self.rng).normals(counting.rows, self.ensemble.scheme.members)
        centre, factor = laplace(
            self.parameters.vector(point),
            lambda vector: self._terms(self.parameters.at(point, vector), self.normals),
            lambda vector: self._log_prior(self.parameters.at(point, vector)),
        )
        self.proposal = Proposal(centre, factor)
        self.history = np.empty((0, centre.size))
        point = self.parameters.at(point, centre)
        self._keep(point, self.normals, self._log_likelihood(point, self.normals))
        self._calibrate(point)
        return point

    def _adapt(self, point: Point, proposal: Proposal, acceptance: float) -> None:
        self.history = np.vstack([self.history, self.parameters.vector(point)])
        count = len(self.history)
        proposal = proposal.tuned(acceptance, count)
        if count > 3 and count in [round(share * self.tuning_steps) for share in _REFITTED_AT]:
            proposal = proposal.refitted(self.history[count // 3 :])
        if count == self.tuning_steps // 2:
            self._calibrate(point)
        self.proposal = proposal

    def _calibrate(self, point: Point) -> None:
        """Measure the noise, and choose ρ. The ratio's jitter is in proportion to the renewal."""

        def estimates(renewal: float) -> np.ndarray:
            found = [self._log_likelihood(point, self._renewed(renewal)) for _ in range(_TRIALS)]
            return np.array([estimate for estimate in found if math.isfinite(estimate)])

        independent = estimates(1.0)
        if independent.size < 2:
            return
        self.pairs = independent.size - 1
        self.squares = float(independent.var() * independent.size)
        self.renewal = _JITTER / max(_JITTER, math.sqrt(2) * self.noise)
        if self.renewal < 1 and (near := estimates(self.renewal)).size > 1:
            self.renewal = min(1.0, self.renewal * _JITTER / max(near.std(ddof=1), _JITTER / 2))

    def _renewed(self, renewal: float) -> np.ndarray:
        """u'."""
        normals = PlainNoise(self.rng).normals(*self.normals.shape)
        normals *= renewal
        normals += math.sqrt(1 - renewal**2) * self.normals
        return normals

    def _terms(self, point: Point, normals: np.ndarray) -> np.ndarray | None:
        """Each reading's log predictive density; None where the filter cannot follow the model."""
        try:
            steps = self.filtering.steps(self.filtering.at(point), BalancedNoise(normals))
            terms = together(by_step(steps)).log_density
        except (Overflow, ImpossibleError):
            return None
        return terms if np.isfinite(terms).all() else None

    def _log_likelihood(self, point: Point, normals: np.ndarray) -> float:
        terms = self._terms(point, normals)
        return -math.inf if terms is None else float(terms.sum())

    def _log_prior(self, point: Point) -> float:
        return float(self._prior(point)[0])

    def _keep(self, point: Point, normals: np.ndarray, estimate: float) -> None:
        self.normals = normals
        self.estimate = estimate
        self.estimated_at = self._key(point)
        self.fresh = math.nan

    def _key(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self._given], dtype=float)
