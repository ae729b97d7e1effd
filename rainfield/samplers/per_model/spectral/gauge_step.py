"""A chain of the gauges' part of `spectral` as a PyMC step method."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from rainfield.numerics.values import Values
from rainfield.samplers.shared.metropolis import AdaptiveProposal, DirectionsState
from rainfield.samplers.shared.transforms import Point, Transforms


class GaugeChain(Protocol):
    """One chain on the parameters' own scales. All that it learns is in its two proposals."""

    line: AdaptiveProposal
    spread: AdaptiveProposal

    def start(self, fixed: Values, rng: np.random.Generator) -> Values:
        """Where to begin, given the model's constants."""

    def draw(self, values: Values, tuning: bool, rng: np.random.Generator) -> tuple[Values, float]:
        """The next draw, and the share of steps that were accepted."""


@dataclass_state
class GroundGibbsState(StepMethodState):
    """What a chain has learnt while tuning. Checkpoints name this class, so its name stays."""

    tune: bool
    line: DirectionsState
    spread: DirectionsState


class GaugeStep(BlockedStep):
    """`new_chain` makes the chain, given the number of tuning draws."""

    name = "gauge_step"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (float, [])}
    _state_class = GroundGibbsState

    def __init__(
        self, vars: Any, *, new_chain: Callable[[int], GaugeChain], fixed: Values, model: pm.Model
    ) -> None:
        self.vars = [model.rvs_to_values.get(variable, variable) for variable in vars]
        self.transforms = Transforms(model, [model.values_to_rvs[value] for value in self.vars])
        self.new_chain = new_chain
        self.fixed = fixed
        self.setup_chain(np.random.default_rng(), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the chain before."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.chain = self.new_chain(tune)
        # PyMC saves a step's state from its attributes.
        self.line = self.chain.line
        self.spread = self.chain.spread

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """The next draw."""
        given = self.fixed | self.transforms.own(point)
        values = {name: np.array(a) if a.ndim else float(a) for name, a in given.items()}
        values, rate = self.chain.draw(values, self.tune, self.rng)
        return {**point, **self.transforms.point(values)}, [{"acceptance_rate": rate}]
