"""Observation operators: an instrument's location as a function of one state.

A model states its readings for all steps at once, as in `x[::2, 3] ** 2`, and a filter needs those
of one step. Evaluating the whole expression for each would cost the square of the number of steps.
So the readings' indices are pushed down through its graph, as far as arithmetic and indexing go.
Any other operation is left to PyTensor's rewrites. The result is checked against the whole.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from rainfield.samplers.enks.footprints import nearest_cells
from rainfield.samplers.enks.processes import Process
from rainfield.samplers.shared.agreement import IN_NUMPY
from rainfield.samplers.shared.expressions import REPEATING, sources
from rainfield.samplers.shared.fourier_graph import FieldGraph, parameter_function
from rainfield.samplers.shared.instruments import Instrument
from rainfield.samplers.shared.transforms import Point

_CHECKED_TIMES = 8

type Read = Callable[[np.ndarray], np.ndarray]
"""From the cells of an ensemble to what each member would read, (reading, member)."""


class Operator:
    """An instrument each of whose readings is of the state at one of its `times`."""

    def __init__(
        self, graph: FieldGraph, process: Process, instrument: Instrument, times: np.ndarray
    ) -> None:
        self.graph = graph
        self.process = process
        self.instrument = instrument
        self.times = times
        order = np.argsort(times, kind="stable")
        read, starts = np.unique(times[order], return_index=True)
        self._spans = dict(zip(read.tolist(), map(slice, starts, [*starts[1:], None]), strict=True))
        self.readings = {time: order[span] for time, span in self._spans.items()}
        """The numbers of those at each time."""

        self._state = pt.tensor(shape=(process.cells,), dtype="float64")
        # What differs from step to step, for all readings in the order of time.
        self._indices: dict[TensorVariable, np.ndarray] = {}
        self._values: dict[TensorVariable, TensorVariable] = {}
        self._picked: dict[tuple[TensorVariable, bytes], TensorVariable] = {}
        location = rewrite_graph(self._pick(instrument.location, order), ("canonicalize",))
        states = pt.tensor(shape=(None, process.cells), dtype="float64")
        self._function = pm.compile(
            [states, *graph.values, *self._indices, *self._values],
            vectorize_graph(location, {self._state: states}),
            mode=IN_NUMPY,
            on_unused_input="ignore",
        )
        self._evaluate = parameter_function(graph, list(self._values.values()))
        self._check()

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell that is nearest to each reading."""
        return nearest_cells(self.graph, self.process, self.instrument)

    def at(self, point: Point) -> dict[int, Read]:
        """For each time, under the parameters of this point."""
        parameters = self.graph.arrays(point)
        arrays = [*self._indices.values(), *self._evaluate(point)]

        def of_span(span: slice) -> Read:
            own = [array[span] for array in arrays]
            return lambda cells: self._function(cells.T, *parameters, *own).T

        return {time: of_span(span) for time, span in self._spans.items()}

    def _pick(self, expression: TensorVariable, index: np.ndarray) -> TensorVariable:
        """The elements at `index` of the flattened expression, one for each reading."""
        key = expression, index.tobytes()
        if key not in self._picked:
            self._picked[key] = self._pushed_down(expression, index)
        return self._picked[key]

    def _pushed_down(self, expression: TensorVariable, index: np.ndarray) -> TensorVariable:
        field = self.graph.field
        model = self.graph.model
        if field not in sources(model, expression):
            values = pt.vector(dtype=expression.dtype)
            self._values[values] = expression.ravel()[pt.as_tensor(index)]
            return values
        if expression is field:
            return self._state[self._index(self.process.locate(index)[1])]
        node = expression.owner
        shape = self._probed(expression).shape
        if isinstance(node.op, Elemwise) and node.nout == 1:
            numbered = (np.broadcast_to(self._numbered(part), shape) for part in node.inputs)
            return node.op(*map(self._pick, node.inputs, (n.ravel()[index] for n in numbered)))
        fixed = all(sources(model, other) <= {field} for other in node.inputs[1:])
        if isinstance(node.op, REPEATING) and fixed:
            whole, *others = node.inputs
            moved = self._probed(node.op(pt.constant(self._numbered(whole)), *others))
            return self._pick(whole, moved.ravel()[index].astype(int))
        return self._of_repeated_state(expression, shape, index)

    def _of_repeated_state(
        self, expression: TensorVariable, shape: tuple[int, ...], index: np.ndarray
    ) -> TensorVariable:
        """Any expression, as if the state were the same at all times. No reading can tell."""
        process = self.process
        model = self.graph.model
        (part,) = model.replace_rvs_by_values([expression])
        # If each time reads one slice only, PyTensor can mostly leave the other slices out.
        places = list(np.unravel_index(index, shape or (1,)))
        for axis, along in enumerate(places if shape else ()):
            if shape[axis] > 1 and all(np.ptp(along[span]) == 0 for span in self._spans.values()):
                part = part[(slice(None),) * axis + (self._index(places.pop(axis))[0],)]
                rest = shape[:axis] + shape[axis + 1 :]
                index = np.ravel_multi_index(places, rest) if rest else 0 * index
                break
        state = pt.expand_dims(self._state.reshape(process.state), process.time_axis)
        repeated = {model.rvs_to_values[self.graph.field]: pt.broadcast_to(state, process.shape)}
        return graph_replace(part, repeated, strict=False).ravel()[self._index(index)]

    def _index(self, values: np.ndarray) -> TensorVariable:
        index = pt.vector(dtype="int64")
        self._indices[index] = values.astype("int64")
        return index

    def _numbered(self, expression: TensorVariable) -> np.ndarray:
        """An array of its shape that holds each element's number."""
        shape = self._probed(expression).shape
        return np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def _probed(self, expression: TensorVariable) -> np.ndarray:
        probe = self.graph.probe
        return probe.function([expression])(probe.points[0])[0]

    def _check(self) -> None:
        probe = self.graph.probe
        field = probe.rng.uniform(0.2, 0.9, self.process.shape)
        point: Any = probe.points[0] | {probe.field_name: field}
        (whole,) = probe.function([self.instrument.location])(point)
        by_time = self.process.by_time(field)
        reads = list(self.at(point).items())
        for time, read in reads[:: -(-len(reads) // _CHECKED_TIMES)]:
            with np.errstate(all="ignore"):
                found = read(by_time[time, :, None])[:, 0]
            if not np.allclose(found, whole[self.readings[time]], equal_nan=True):
                name = self.instrument.variable.name
                raise self.graph.refusal(f"cannot tell which state each reading of {name!r} is of")
