"""The exact sampler as a step method: which of its two moves makes each draw.

The Gibbs sweep of `sweep` serves any field with independent Fourier modes. It is not enough for the
velocities of an advection-diffusion field. So early in tuning the move of `joint`, which imputes
nothing, takes over, and the sweep comes only between its trajectories.
"""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState

from rainfield import checks
from rainfield.distributions.local_layers import LocalLayersRV
from rainfield.samplers.exact.joint import JointMove, Memory
from rainfield.samplers.exact.sweep import Sweep
from rainfield.samplers.shared import hmc
from rainfield.samplers.shared.hmc import HamiltonianState
from rainfield.samplers.shared.transforms import Point

OVERRELAXATION = 0.92
"""The default. Nearer to 1 the field's level moves faster, and its spread more slowly."""
_MOST_OVERRELAXATION = 0.99
"""At 1 a draw would be the last one's mirror image, with no new randomness."""


@dataclass(kw_only=True)
class ExactState(StepMethodState):
    """The auxiliary variables, which belong to the point `last`."""

    tune: bool
    last: Point
    completed: np.ndarray
    noise: np.ndarray
    gauge_scores: np.ndarray
    hamiltonian: HamiltonianState
    memory: Memory | None = None
    """The joint move's. A chain that was saved before there was such a move goes on without."""
    noise_sizes: tuple[float, ...] = ()
    radar_hamiltonian: HamiltonianState | None = None


class Exact(Sweep):
    """An exact step method for a field with independent Fourier modes, and its parameters.

    The model may have any differentiable priors, potentials and likelihoods. It is fastest where
    readings are normal, censored, rounded, zero-inflated or Student-t about an affine function of
    the field. For `spectral` with local dynamics, which no Kalman filter can follow, it gives NUTS
    instead.

    Parameters
    ----------
    vars : list, optional
        The variables to sample; by default the field and all continuous parameters.
    overrelaxation : float
        From 0 to 0.99. It changes how fast the chain mixes, and not what it samples. At 0, each
        draw of the field is independent of the last, given the imputed readings. It is 0 if another
        step method moves a parameter of the field or of its instruments, if the radar's noise is
        not normal with one sd, or if a likelihood is of none of the kinds above.
    joint : bool
        Whether, given at least 150 tuning iterations, an advection-diffusion field moves together
        with its velocity, persistence, diffusion, mean, biases and slopes, by Hamiltonian Monte
        Carlo. That replaces overrelaxation, and mixes far better where it is dry.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.Exact(), progressbar=False)
    """

    name = "exact"
    _state_class = ExactState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **hmc.STATISTICS,
        "kriging_iterations": (np.int64, []),
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        model = pm.modelcontext(kwargs.get("model"))
        if not any(isinstance(v.owner.op, LocalLayersRV) for v in model.free_RVs):
            return super().__new__(cls, *args, **kwargs)
        warnings.warn(
            "These layers have local dynamics, so NUTS takes the place of Exact, and is far "
            'slower. For Exact itself, build the model with dynamics="uniform".',
            stacklevel=2,
        )
        asked = args[0] if args else kwargs.get("vars")
        return pm.NUTS(asked, model=model, rng=kwargs.get("rng"))

    def __init__(
        self,
        vars: Any = None,
        *,
        overrelaxation: float = OVERRELAXATION,
        joint: bool = True,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        self.overrelaxation = checks.number(
            "overrelaxation", overrelaxation, 0, _MOST_OVERRELAXATION
        )
        joint = checks.flag("joint", joint)
        super().__init__(vars, model, compile_kwargs or {}, rng)
        graph = self.graph
        # A step that moves what the field depends on would leave the auxiliary variables behind,
        # and to overrelax only when it did not would bias the chain.
        shared = graph.sources(graph.inputs.flat()).intersection(graph.model.free_RVs)
        if shared - set(self.continuous) or graph.general_terms or not self.radar.even:
            self.overrelaxation = 0.0
        moved = self.continuous if joint else []
        self.joint = JointMove(self.likelihood, self.radar, moved, compile_kwargs or {})
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.last: Point = {}
        self.memory = self.joint.start(tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One draw."""
        # The auxiliary variables go with the last point, and not with a start.
        ours = bool(self.last) and all(np.array_equal(point[k], v) for k, v in self.last.items())
        with np.errstate(all="ignore"):
            if self.memory is None:
                self.hamiltonian.tune = self.planned_tune
                correlation = -self.overrelaxation if ours else 0.0
                point, stats = self._sweep(point, correlation, move_parameters=True)
            else:
                point, stats = self._with_joint_move(point, self.memory, ours)
        if self.graph.weights:
            point = self.draw_weights(point, self.parameters.inputs(point), self.likelihood)
        # A copy, since with several cores PyMC reuses the memory of the arrays it passes in.
        self.last = {variable.name: np.array(point[variable.name]) for variable in self.vars}
        return point, [stats]

    def _with_joint_move(
        self, point: Point, memory: Memory, ours: bool
    ) -> tuple[Point, dict[str, Any]]:
        """A sweep, unless a trajectory is under way; and then the joint move's turn."""
        if not ours:
            memory["left"] = 0
        stats: dict[str, Any] = {"diverging": False, "kriging_iterations": 0}
        if not memory["left"]:
            # If the joint move may take over from the sweep's step 3, that must be tuned by then.
            self.hamiltonian.tune = memory["first"] if self.joint.alone else self.planned_tune
            # Once it has joined in, it leaves the sweep's auxiliary variables behind.
            joined = memory["sweeps"] >= memory["first"]
            correlation = -self.overrelaxation if ours and not joined else 0.0
            point, stats = self._sweep(point, correlation, move_parameters=not memory["suffices"])
        point, found = self.joint.step(memory, point, self.rng)
        diverging = stats["diverging"] or found.get("diverging", False)
        return point, stats | found | {"diverging": diverging}
