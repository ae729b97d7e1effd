"""Missing readings. PyMC makes a free variable of the NaNs in an observed one."""

import numpy as np
import pymc as pm
from pymc.pytensorf import collect_default_updates, reseed_rngs

from rainfield.samplers.shared.expressions import parents
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.transforms import QUICK, Point


class Missing:
    """They say nothing, so the smoother leaves them out, and they are drawn given its states."""

    def __init__(self, graph: FieldGraph) -> None:
        model = graph.model
        self.names = [model.rvs_to_values[variable].name for variable in graph.missing]
        if not self.names:
            return
        needed = set().union(*(parents(model, variable) for variable in graph.missing))
        given = [variable for variable in model.basic_RVs if variable in needed]
        drawn = [
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
            for variable in graph.missing
            for transform in [model.rvs_to_transforms[variable]]
        ]
        self._values = [value.name for value in model.value_vars]
        self._given = pm.compile(model.value_vars, model.replace_rvs_by_values(given), **QUICK)
        self._draw = pm.compile(given, drawn, **QUICK)
        self._generators = list(collect_default_updates(drawn, inputs=given))

    def draw(self, point: Point, rng: np.random.Generator) -> Point:
        """A point with new ones."""
        if not self.names:
            return point
        reseed_rngs(self._generators, int(rng.integers(2**62)))
        drawn = self._draw(*self._given(*(point[name] for name in self._values)))
        return point | dict(zip(self.names, drawn, strict=True))
