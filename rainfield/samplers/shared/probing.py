"""Learning what an expression of a model does, by evaluating it at a few arbitrary points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import shape_of
from rainfield.samplers.shared.transforms import Point

WIDE = 1e3
"""The sd of a probe. It is far beyond any rain, so a clipped field is not taken for the field."""
_POINTS = 3
_PARAMETERS = (0.2, 0.9)
"""A range that nearly every parameter allows, even without a transform."""
_ROUNDING = 1e-10
"""Relative to the largest value compared."""

type Evaluate = Callable[[Point], list[np.ndarray]]


class Probe:
    """A model's points, at which the field is zero. They are the same for every fit."""

    def __init__(self, model: pm.Model, field: TensorVariable) -> None:
        self.model = model
        self.field = field
        self.field_name: str = model.rvs_to_values[field].name
        self.grid: Any = shape_of(field)
        self.rng = np.random.default_rng(0)
        shapes = model.eval_rv_shapes()
        self.shapes = {v: tuple(map(int, shapes[v.name])) for v in model.free_RVs}
        """Of the free variables, on their own scales."""
        zeros = np.zeros(self.grid)
        self.points: list[Point] = [
            {
                value.name: self.rng.uniform(*_PARAMETERS, shapes[value.name]).astype(value.dtype)
                for value in model.value_vars
                if value.name != self.field_name
            }
            | {self.field_name: zeros}
            for _ in range(_POINTS)
        ]

    def size(self, variable: TensorVariable) -> int:
        """How many numbers a point holds for a free variable."""
        return self.points[0][self.model.rvs_to_values[variable].name].size

    def function(self, expressions: Sequence[TensorVariable]) -> Evaluate:
        """Expressions as a function of a point. Rewriting them would take longer than a probe."""
        values = self.model.value_vars
        outputs = self.model.replace_rvs_by_values(list(expressions))
        compiled = pytensor.function(values, outputs, Mode("py", None), on_unused_input="ignore")

        def evaluate(point: Point) -> list[np.ndarray]:
            with np.errstate(all="ignore"):
                found = compiled(*(point[value.name] for value in values))
            return [np.array(array, float) for array in found]

        return evaluate

    def wide(self, names: Sequence[str]) -> Point:
        """New values for these variables, of either sign and very large."""
        return {name: self.rng.normal(0, WIDE, self.points[0][name].shape) for name in names}

    def is_affine(self, function: Callable[[Point], np.ndarray], names: Sequence[str]) -> bool:
        """Whether a function is linear in these variables together, but for a constant."""
        for point in self.points:
            first = self.wide(names)
            second = self.wide(names)
            both = {name: np.asarray(first[name] + second[name]) for name in names}
            zero = {name: np.zeros_like(first[name]) for name in names}
            a, b, c, d = (function(point | values) for values in (first, second, both, zero))
            if not close(a + b, c + d):
                return False
        return True

    def ignores(self, function: Callable[[Point], np.ndarray], names: Sequence[str]) -> bool:
        """Whether a function's value is the same whatever these variables are."""
        return all(close(function(at), function(at | self.wide(names))) for at in self.points)


def close(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two finite arrays differ by rounding at most."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(first - second).max(initial=0)
    return bool(np.isfinite(gap) and gap <= _ROUNDING * np.abs(first).max(initial=0))
