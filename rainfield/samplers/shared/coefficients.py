"""Linear coefficients with normal priors: means, biases, and the slopes of covariates.

The readings are linear in them and the field together, as in a regression, so they can be drawn
with the field. Drawn apart, they and the field would each hold the other nearly still.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.samplers.shared.fourier_graph import FieldGraph, Inputs, parameter_function
from rainfield.samplers.shared.probing import close
from rainfield.samplers.shared.transforms import Point

_MOST_COEFFICIENTS = 500
"""Their covariance is factorised in every sweep."""
_MOST_ENTRIES = 3e7
"""Of the design: 240 MB."""


class Design(NamedTuple):
    """What a unit of each coefficient adds: (value, coefficient), with one row for a scalar."""

    mean: np.ndarray
    """To the field's mean, flattened."""
    offsets: list[np.ndarray]
    """To each instrument's offset."""


class Coefficients:
    """Those among `candidates`, as one vector. Their priors may depend on other parameters."""

    def __init__(self, graph: FieldGraph, candidates: list[TensorVariable]) -> None:
        self.graph = graph
        model = graph.model
        self.variables = _linear(graph, candidates)
        self.names = [model.rvs_to_values[variable].name for variable in self.variables]
        self._shapes = [graph.probe.shapes[variable] for variable in self.variables]
        self.size = sum(map(graph.probe.size, self.variables))
        priors = [p for v in self.variables for p in v.owner.op.dist_params(v.owner)]
        self._priors = parameter_function(graph, priors)
        self._levels = parameter_function(graph, _levels(graph.inputs))
        self._usual = self._design(graph.probe.points[0])
        self._direction = graph.probe.rng.uniform(1, 2, self.size)

    def of(self, point: Point) -> np.ndarray:
        """Their values at a point."""
        return np.concatenate([[], *(np.ravel(point[name]) for name in self.names)])

    def at(self, point: Point, values: np.ndarray) -> Point:
        """A new point at which they have these values."""
        moved = dict(point)
        start = 0
        for name, shape in zip(self.names, self._shapes, strict=True):
            stop = start + int(np.prod(shape))
            moved[name] = values[start:stop].reshape(shape).copy()
            start = stop
        return moved

    def prior(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Their prior means and sds."""
        arguments = self._priors(point)
        means, sds = (
            np.concatenate([[], *map(np.ravel, map(np.broadcast_to, part, self._shapes))])
            for part in (arguments[::2], arguments[1::2])
        )
        return means, sds

    def design(self, point: Point, inputs: Inputs) -> Design:
        """At a point, which has these inputs. It is the same object for as long as it holds."""
        moved = self._levels(self.at(point, self.of(point) + self._direction))
        matrices = [self._usual.mean, *self._usual.offsets]
        for before, after, matrix in zip(_levels(inputs), moved, matrices, strict=True):
            if not close(np.ravel(after), np.ravel(before) + matrix @ self._direction):
                return self._design(point)
        return self._usual

    def _design(self, point: Point) -> Design:
        origin = self._levels(self.at(point, np.zeros(self.size)))
        matrices = [np.empty((self.size, level.size)).T for level in origin]
        for column, unit in enumerate(np.eye(self.size)):
            levels = self._levels(self.at(point, unit))
            for matrix, level, zero in zip(matrices, levels, origin, strict=True):
                matrix[:, column] = np.ravel(level - zero)
        return Design(matrices[0], matrices[1:])


def _levels(inputs: Inputs) -> list:
    """The inputs that a coefficient may add to."""
    return [inputs.mean, *(arguments.offset for arguments in inputs.instruments)]


def _linear(graph: FieldGraph, candidates: list[TensorVariable]) -> list[TensorVariable]:
    """As many of them as the mean and the locations are affine in, together with the field."""
    model = graph.model
    probe = graph.probe
    affine = [graph.mean, *(instrument.location for instrument in graph.instruments)]
    spreads = [part for i in graph.instruments for part in (i.arguments.sd, i.arguments.nu)]
    eligible = graph.sources(affine) - graph.sources([*graph.dynamics, *spreads])
    evaluate = probe.function(affine)
    levels = probe.function(_levels(graph.inputs))(probe.points[0])
    most = min(_MOST_COEFFICIENTS, _MOST_ENTRIES / sum(level.size for level in levels))

    def together(point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in evaluate(point)])

    chosen: list[TensorVariable] = []
    for variable in candidates:
        normal = isinstance(variable.owner.op, pm.Normal) and variable in graph.other_terms
        plain = model.rvs_to_transforms[variable] is None
        trial = [*chosen, variable]
        names = [model.rvs_to_values[v].name for v in (graph.field, *trial)]
        if (
            normal
            and plain
            and variable in eligible
            and not graph.in_prior(variable)
            and sum(map(probe.size, trial)) <= most
            and probe.is_affine(together, names)
        ):
            chosen = trial
    return chosen
