"""The ensemble filter on a model's true readings, with their one-step predictive densities."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.numerics.ensemble.enks import Step, run_filter
from rainfield.numerics.ensemble.innovations import Innovations, together
from rainfield.numerics.ensemble.mixtures import NOISES
from rainfield.numerics.ensemble.noise import Noise
from rainfield.numerics.ensemble.predictive import COLUMNS, IntervalReadings
from rainfield.numerics.ensemble.system import Dynamics
from rainfield.samplers.enks.ensemble import Ensemble, Schedule
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import Parameters
from rainfield.samplers.shared.instruments import Instrument
from rainfield.samplers.shared.transforms import Point, Transforms

_GAIN, _OFFSET, _SD, _NU = map(COLUMNS.index, ("gain", "offset", "sd", "nu"))


class ImpossibleError(RainfieldError):
    """The model has no density at these parameters."""


class Run(NamedTuple):
    """A model at some parameters, as the filter takes it."""

    dynamics: Dynamics
    schedule: Schedule
    mean: np.ndarray
    """What the cells lack of the variable, (time, cell)."""


class Filtering:
    """Builds the filter's input for any point."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.graph = graph = ensemble.graph
        self.process = ensemble.process
        if ensemble.spanning:
            names = some(repr(graph.instruments[n].variable.name) for n in ensemble.spanning)
            raise RainfieldError(
                f"{graph.step} takes the readings one time after another, but some of {names} are "
                "of several times. Add their running total to the state, or sample with EnKS."
            )
        self.parameters = Parameters(graph, [], {})
        drawn = [graph.field, *graph.integrated]
        self._variables = [v for v in graph.model.free_RVs if v not in drawn]
        self.names = [variable.name for variable in self._variables]
        """Of the parameters."""

        # The direct readings are sorted by time, and then by cell, once and for all.
        index: list[Any] = [
            np.empty(0, int),
            *(graph.instruments[n].index for n in ensemble.direct),
        ]
        times, cells = self.process.locate(np.concatenate(index))
        self._order = np.lexsort((cells, times))
        self._times = times[self._order]
        self._cells = cells[self._order]
        read, firsts = np.unique(self._times, return_index=True)
        self._spans = {}
        for time, first, stop in zip(read, firsts, [*firsts[1:], times.size], strict=False):
            own, starts = np.unique(self._cells[first:stop], return_index=True)
            self._spans[int(self.process.steps[time])] = own, np.append(first + starts, stop)

    @cached_property
    def _transforms(self) -> Transforms:
        return Transforms(self.graph.model, self._variables)

    @cached_property
    def times_read(self) -> np.ndarray:
        """The numbers of the times that have readings."""
        times = [operator.times for operator in self.ensemble.operators.values()]
        return np.unique(np.concatenate([self._times, *times]))

    def axes(self) -> dict[str, Any]:
        """The names of the states' axes, with time first, and their labels."""
        model = self.graph.model
        name = self.graph.field.name
        dims = list(model.named_vars_to_dims.get(name) or [None] * len(self.process.shape))
        names = [dims.pop(self.process.time_axis) or "time"]
        names += [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims, 1)]
        sizes = (self.process.steps.size, *self.process.state)
        labels = [model.coords.get(dim) or () for dim in names]
        return {
            dim: pd.Index(own) if len(own) == size else np.arange(size)
            for dim, own, size in zip(names, labels, sizes, strict=True)
        }

    def point(self, values: Mapping[str, Any]) -> Point:
        """One at which the parameters have these values, on their own scales."""
        probe = self.graph.probe
        if not self.names:
            return probe.points[0]
        shaped = {}
        for variable in self._variables:
            shape = probe.shapes[variable]
            try:
                value = np.asarray(values[variable.name], variable.dtype)
                shaped[variable.name] = np.broadcast_to(value, shape)
            except (TypeError, ValueError) as error:
                raise RainfieldError(
                    f"The value of {variable.name!r} must be numbers of the shape {shape}."
                ) from error
        point = self._transforms.point(shaped)
        for name, own in zip(self.names, point.values(), strict=True):
            if np.isnan(own).any():
                raise RainfieldError(f"The value of {name!r} is outside its prior. Give another.")
        return probe.points[0] | point

    def at(self, point: Point) -> Run:
        """The dynamics and the readings under a point's parameters."""
        inputs = self.parameters.inputs(point)
        tables = [self._table(one, inputs, n) for n, one in enumerate(self.graph.instruments)]
        mean = self.process.by_time(inputs.mean)
        schedule: Schedule = defaultdict(list)

        direct = [np.empty((0, len(COLUMNS))), *(tables[n] for n in self.ensemble.direct)]
        table = np.concatenate(direct)[self._order]
        table[:, _OFFSET] += table[:, _GAIN] * mean[self._times, self._cells]
        for step, (cells, starts) in self._spans.items():
            schedule[step].append(IntervalReadings(cells, None, table, starts))

        for some_read in self.ensemble.through_operators(point, inputs.mean):
            rows = tables[some_read.instrument][some_read.numbers]
            rows[:, _OFFSET] = 0  # the operator's result includes it
            starts = np.arange(len(rows) + 1)
            readings = IntervalReadings(some_read.cells, some_read.operator, rows, starts)
            schedule[int(self.process.steps[some_read.time])].append(readings)

        if not self.process.is_possible(inputs.dynamics):
            raise self._impossible(self.graph.field.name)
        return Run(self.process.dynamics(inputs.dynamics), schedule, mean)

    def steps(self, run: Run, noise: Noise) -> Iterator[Step]:
        """The filter."""
        return run_filter(run.dynamics, run.schedule, self.ensemble.scheme, noise)

    def log_jacobians(self) -> np.ndarray:
        """For each time, what its readings' density gains on the observed variables' scales."""
        total = np.zeros(self.process.steps.size)
        for number, instrument in enumerate(self.graph.instruments):
            if instrument.index is None:
                times = self.ensemble.operators[number].times
            else:
                times = self.process.locate(instrument.index)[0]
            np.add.at(total, times, instrument.log_jacobian)
        return total

    def _table(self, instrument: Instrument, inputs: Inputs, number: int) -> np.ndarray:
        readings = instrument.readings
        columns: list[Any] = [NOISES[readings.noise], readings.lower, readings.upper]
        table = np.column_stack(np.broadcast_arrays(*columns, *inputs.instruments[number]))
        if not (table[:, [_SD, _NU]] > 0).all():
            raise self._impossible(instrument.variable.name)
        return table

    def _impossible(self, name: str) -> ImpossibleError:
        return ImpossibleError(
            f"{self.graph.step} found an sd or degrees of freedom of {name!r} out of range. Give "
            "them values above zero, or priors that have only such values."
        )


def by_step(steps: Iterable[Step]) -> list[Innovations]:
    """Run a filter or a smoother to its end, and keep each step's innovations."""
    return [together(step.innovations) for step in steps]
