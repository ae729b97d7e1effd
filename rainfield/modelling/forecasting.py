"""Later scans of any model: the field's own transition, and then the graph that reads the field.

The graph is evaluated in a window that slides on in time (see `series`). That is right only if the
graph treats all scans alike, so each forecast checks that two windows agree where they overlap.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import Evolving, TimeAxis, numbers, shape_of
from rainfield.distributions.fourier_field import StencilRV
from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError, some
from rainfield.modelling.series import Formula, Series, Timeline, is_sum, parameters_of, series_of
from rainfield.numerics.values import Values

_TIME_DIMS = ("time", "step")
_SPACE_DIMS = ("y", "x", "row", "column", "station")
_COMPONENTS = 2
"""Of a wind. An axis of this length is not taken for time."""
_REMEDY = (
    "Data that change in time are unknown ahead. Leave them out, or put in their place a variable "
    "with a prior, such as pm.AR or pm.GaussianRandomWalk"
)


class Forecaster:
    """Draws some expressions of a model, each with time as its first axis, at later scans.

    An expression may be a distribution, such as the radar's. It is then drawn from.
    """

    def __init__(self, model: pm.Model, expressions: Mapping[str, TensorVariable]) -> None:
        self.model = model
        self.names = list(expressions)
        outputs = list(expressions.values())
        clock = _Clock(model, outputs)
        self._per_scan = clock.per_scan
        self._times = clock.axes()
        self._given = {*model.basic_RVs, *self._times}
        self._sums = [variable for variable in self._times if is_sum(variable)]
        self._past_sums = Formula(self._sums, model.free_RVs)

        self._series: dict[TensorVariable, Series] = {}
        """Each after those that it needs."""
        self._checks: list[tuple[str, int, TensorVariable]] = []
        for name, output in expressions.items():
            self._require(name, parameters_of(output, 0, self._given))
        self._outputs = Formula(outputs, self._given)
        self._checked = Formula([part for *_, part in self._checks], self._given)

    def draw(self, values: Values, scans: int, rng: np.random.Generator) -> Values:
        """Each expression at so many later scans, given one draw of all free variables."""
        known = {v: np.asarray(values[v.name], v.dtype) for v in self.model.free_RVs}
        timeline = Timeline(known, scans, rng)
        known |= zip(self._sums, self._past_sums.at(timeline), strict=True)
        for variable, series in self._series.items():
            timeline.extend(variable, series.time, series.later(timeline))
        self._check_overlap(timeline)
        later = self._outputs.ahead(timeline, [TimeAxis(0)] * len(self.names))
        return dict(zip(self.names, later, strict=True))

    def _require(self, name: str, parts: list[tuple[Any, int]]) -> None:
        """Plan to carry on the series that these expressions, which make `name`, are made from."""
        for part, axis in parts:
            self._checks.append((name, axis, part))
            for source in ancestors([part], blockers=self._given):
                self._refuse_if_unknown(name, source)
                if source in self._times and source not in self._series:
                    series = series_of(source, self._times[source], self._given)
                    self._require(source.name or name, series.needs)
                    self._series[source] = series

    def _refuse_if_unknown(self, name: str, source: TensorVariable) -> None:
        """Readings, and data that are known to change along time."""
        dims = self.model.named_vars_to_dims.get(source.name) or ()
        changing = source in self.model.observed_RVs
        if source in self.model.data_vars and "time" in dims:
            by_scan = np.moveaxis(value_of(source), dims.index("time"), 0)
            changing = len(by_scan) == 1 or not _same(by_scan, by_scan[:1])
        if changing:
            raise RainfieldError(f"A forecast of {name!r} would need {source.name!r}. {_REMEDY}.")

    def _check_overlap(self, timeline: Timeline) -> None:
        """The early half is left out, since a first scan may well be treated apart."""
        windows = (self._checked.at(timeline, lead) for lead in (0, 1))
        for (name, axis, part), *pair in zip(self._checks, *windows, strict=True):
            before, after = (np.moveaxis(value, axis, 0) for value in pair)
            step = self._per_scan.get(len(before))
            if step is None:
                continue
            shared = np.arange(len(before) - step)
            shared = shared[len(shared) // 2 :]
            if not _same(before[shared + step], after[shared]):
                raise self._unlike(name, part)

    def _unlike(self, name: str, part: TensorVariable) -> RainfieldError:
        named = {*self.model.basic_RVs, *self.model.data_vars}
        arrays = [v.name for v in ancestors([part], blockers=named) if v in named and v.ndim]
        made_from = f" It is made from {some(sorted(arrays))}." if arrays else ""
        return RainfieldError(
            f"A forecast cannot carry {name!r} on, because the model does not treat all its scans "
            f"alike, as with a trend, a covariate or an average over the storm.{made_from} "
            f'{_REMEDY}. Give each variable its dims, with "time" for the scans.'
        )


class _Clock:
    """Tells which variables run along time. If it errs, the windows will not agree."""

    def __init__(self, model: pm.Model, outputs: list[TensorVariable]) -> None:
        self.model = model
        self.outputs = outputs
        shapes = [shape_of(output) for output in outputs]
        (scans,) = numbers([model.dim_lengths.get("time", shapes[0][0])])
        if any(shape[:1] != (scans,) for shape in shapes):
            raise RainfieldError(
                f"What is forecast must have the {scans} scans as its first axis, but the shapes "
                f"are {shapes}."
            )
        self.per_scan = {scans: 1, scans - 1: 1}
        """The lengths that a time axis may have, each with the elements that a scan adds."""
        for op in (variable.owner.op for variable in model.free_RVs):
            if isinstance(op, StencilRV):
                self.per_scan[op.dynamics.states(scans)] = op.dynamics.steps
        self.other_lengths = {1, _COMPONENTS, *(size for shape in shapes for size in shape[1:])}

    def axes(self) -> dict[TensorVariable, TimeAxis]:
        """Of the free variables that have time, and of the running sums of those."""
        graph = list(ancestors(self.outputs))
        found = {v: self._axis(v) for v in self.model.free_RVs if v in graph}
        times = {variable: time for variable, time in found.items() if time}
        for total in filter(is_sum, graph):
            axis = total.owner.op.axis
            length = shape_of(total)[axis]
            if length in self.per_scan and times.keys() & set(ancestors([total])):
                times[total] = TimeAxis(axis, self.per_scan[length])
        return times

    def _axis(self, variable: TensorVariable) -> TimeAxis | None:
        op = variable.owner.op
        shape = shape_of(variable)
        dims = self.model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
        named = [axis for axis, dim in enumerate(dims) if dim in _TIME_DIMS]
        # Failing a name, the axis along which the distribution itself runs.
        runs = isinstance(op, Evolving | AutoRegressiveRV | RandomWalkRV)
        first = len(shape) - op.ndim_supp
        own = [first] if runs and dims[first] not in _SPACE_DIMS else []
        # Failing that, one whose length is nothing else's, or the first of (time, y, x).
        unnamed = [
            axis
            for axis, size in enumerate(shape)
            if dims[axis] is None and (size not in self.other_lengths or len(shape) - axis == 3)
        ]
        for axis in named + own + unnamed:
            if shape[axis] in self.per_scan:
                return TimeAxis(axis, self.per_scan[shape[axis]])
        return None


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True)
