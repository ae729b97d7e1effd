"""The exact sampler for a short chain that starts inside nearly the right posterior."""

import math
from typing import Any

from rainfield.samplers.exact.step import Exact
from rainfield.samplers.shared.transforms import Point

_VALUES = 80_000
"""For each so many values of the field, a sweep goes without a move of the dynamics."""
_RAREST = 5


class Restarted(Exact):
    """Gibbs sweeps of the field and its coefficients, with rarer moves of the dynamics.

    A move costs four sweeps. In a large field the radar settles the dynamics, so after a gauge has
    been taken away they have little to forget. Any order of exact steps is exact.
    """

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """A model with further parameters, such as one for each gauge, moves them every time."""
        rarest = _RAREST if self.joint.alone else 1
        self._every = min(1 + math.prod(self.graph.op.grid) // _VALUES, rarest)
        self._sweeps = 0
        super().setup_chain(rng, tune // self._every, draws)

    def _sweep(
        self, point: Point, correlation: float, move_parameters: bool
    ) -> tuple[Point, dict[str, Any]]:
        self._sweeps += 1
        is_due = self._sweeps % self._every == 0
        return super()._sweep(point, correlation, move_parameters and is_due)
