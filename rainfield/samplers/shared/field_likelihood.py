"""The log-likelihood of a field, and its gradient: the instruments' terms and the general ones."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from rainfield.errors import some
from rainfield.numerics.fourier.scores import TabulatedScores, add_at
from rainfield.samplers.shared.fourier_graph import FieldGraph, Inputs
from rainfield.samplers.shared.instruments import Arguments
from rainfield.samplers.shared.transforms import reproducible


class Function:
    """Part of the model's graph as a function of the field and of `Inputs.values`.

    The expression is one of value variables. It is compiled when it is first called. Without a
    `gradient`, it has only its value.
    """

    def __init__(
        self,
        graph: FieldGraph,
        expression: TensorVariable,
        name: str,
        options: dict[str, Any],
        gradient: bool = True,
    ) -> None:
        self._grid = graph.probe.grid
        self._options = {"on_unused_input": "ignore", **options}
        self._inputs = [graph.model.rvs_to_values[graph.field], *graph.inputs.values]
        self._output = rewrite_pregrad(expression)
        if not gradient:
            return
        self._weights = pt.tensor(shape=(None,) * expression.ndim)
        total = (self._weights * self._output).sum()
        continuous = [value for value in self._inputs if value.dtype.startswith("float")]
        try:
            found = pt.grad(total, continuous, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            raise graph.refusal(f"needs the gradient of {name}, which has none") from error
        gradients = dict(zip(continuous, found, strict=True))
        self._gradients = [gradients.get(value, pt.zeros(())) for value in self._inputs]

    def __call__(self, field: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Its value."""
        return self._forward(*self._arguments(field, inputs))

    def pull_back(self, field: np.ndarray, inputs: Inputs, weights: Any) -> list[np.ndarray]:
        """Its value, and the gradient of a weighted sum of it for the field and for each value."""
        return self._reverse(*self._arguments(field, inputs), np.asarray(weights, float))

    def _arguments(self, field: np.ndarray, inputs: Inputs) -> list[np.ndarray]:
        return [np.asarray(field, float).reshape(self._grid), *inputs.values]

    @cached_property
    def _forward(self) -> Callable[..., Any]:
        with reproducible():
            return pm.compile(self._inputs, self._output, **self._options)

    @cached_property
    def _reverse(self) -> Callable[..., Any]:
        outputs = [self._output, *self._gradients]
        with reproducible():
            return pm.compile([*self._inputs, self._weights], outputs, **self._options)


class FieldLikelihood:
    """The general terms, and the instruments that have these `numbers` in the graph's list.

    A field goes in and out as an array (time, cell) of the `cells` alone. They are those that
    something reads, or `every_cell`. Gradients for the inputs leave out the mean and the dynamics.
    """

    def __init__(
        self,
        graph: FieldGraph,
        numbers: Sequence[int],
        compile_kwargs: dict[str, Any],
        every_cell: bool = False,
    ) -> None:
        self.graph = graph
        self.numbers = list(numbers)
        model = graph.model
        instruments = {number: graph.instruments[number] for number in numbers}
        self._functions: dict[int, Function] = {}
        indices = {}
        for number, instrument in instruments.items():
            if instrument.index is None:
                (location,) = model.replace_rvs_by_values([instrument.location])
                name = repr(instrument.variable.name)
                self._functions[number] = Function(
                    graph, location, name, compile_kwargs, gradient=instrument.affine
                )
            else:
                indices[number] = instrument.index
        self.general = None
        if graph.general_terms:
            names = some(repr(term.name) for term in graph.general_terms)
            self.general = Function(graph, model.logp(graph.general_terms), names, compile_kwargs)

        scans, *rest = graph.probe.grid
        size = math.prod(rest)
        self.cells = np.arange(size)
        if not (every_cell or self.general or self._functions):
            read = np.concatenate([np.empty(0, int), *indices.values()])
            self.cells = np.flatnonzero(np.bincount(read % size, minlength=size))
        self.shape = (scans, self.cells.size)
        self._places: dict[int, Any] = {}
        for number, index in indices.items():
            places = index // size * self.cells.size + np.searchsorted(self.cells, index % size)
            everywhere = np.array_equal(places, np.arange(scans * self.cells.size))
            self._places[number] = slice(None) if everywhere else places

    def location(self, number: int, field: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Of an instrument's readings."""
        if number in self._functions:
            return self._functions[number](field, inputs)
        return self.linear(number, field, inputs) + inputs.instruments[number].offset

    def linear(self, number: int, field: np.ndarray, inputs: Inputs) -> np.ndarray:
        """A θ: the location less its offset."""
        arguments = inputs.instruments[number]
        if number in self._functions:
            # The offset is added and taken away again, which would drown a field of small numbers.
            scale = np.abs(field).max() or 1.0
            return scale * (self._functions[number](field / scale, inputs) - arguments.offset)
        return _times(arguments.gain, field.ravel()[self._places[number]])

    def spread(self, number: int, weights: np.ndarray, inputs: Inputs, out: np.ndarray) -> None:
        """Add A' times the weights to the field `out`."""
        if number in self._functions:
            out += self._functions[number].pull_back(out, inputs, weights)[1].reshape(out.shape)
            return
        places = self._places[number]
        weights = _times(inputs.instruments[number].gain, weights)
        if isinstance(places, slice):
            out += weights.reshape(out.shape)
        else:
            add_at(out.reshape(-1), places, weights.astype(out.dtype, copy=False))

    def logp(self, field: np.ndarray, inputs: Inputs) -> float:
        """The log-likelihood, but for a constant."""
        total = 0.0 if self.general is None else float(self.general(field, inputs))
        for number in self.numbers:
            _, _, sd, nu = inputs.instruments[number]
            location = self.location(number, field, inputs)
            readings = self.graph.instruments[number].readings
            total += readings.log_likelihood(location, sd, nu).logp.sum()
        return total

    def gradient(
        self, field: np.ndarray, inputs: Inputs, quick: bool = False
    ) -> tuple[float, np.ndarray, Inputs]:
        """The log-likelihood, and its gradient for the field and for the inputs.

        If `quick`, the slopes may come from tables, in the field's own precision. Then the
        log-likelihood means nothing, and neither do the slopes in the sds and in ν.
        """
        total = 0.0
        d_field = np.zeros(field.shape, field.dtype)
        d_instruments = [Arguments(0.0, 0.0, 0.0, 0.0)] * len(inputs.instruments)
        d_values: list[Any] = [0.0] * len(inputs.values)

        def through(function: Function, weights: Any) -> np.ndarray:
            value, to_field, *to_values = function.pull_back(field, inputs, weights)
            d_field[:] += to_field.reshape(field.shape)
            d_values[:] = [old + new for old, new in zip(d_values, to_values, strict=True)]
            return value

        if self.general is not None:
            total += float(through(self.general, 1.0))
        for number in self.numbers:
            instrument = self.graph.instruments[number]
            gain, offset, sd, nu = inputs.instruments[number]
            location = self.location(number, field, inputs)
            d_gain, d_offset, d_sd, d_nu = d_instruments[number]
            if quick and (table := self._tables[number]) is not None:
                scores = table(location, sd, nu)
            else:
                found = instrument.readings.log_likelihood(location, sd, nu)
                total += found.logp.sum()
                scores, d_sd = found.location, found.sd
                d_nu = 0.0 if found.nu is None else found.nu
            if number in self._functions:
                through(self._functions[number], scores)
            else:
                self.spread(number, scores, inputs, d_field)
                d_offset = summed(scores, offset)
                if not isinstance(instrument.arguments.gain, Constant):
                    d_gain = summed(scores * field.ravel()[self._places[number]], gain)
            d_instruments[number] = Arguments(d_gain, d_offset, d_sd, d_nu)
        return total, d_field, Inputs(0.0, [0.0] * len(inputs.dynamics), d_instruments, d_values)

    @cached_property
    def _tables(self) -> dict[int, TabulatedScores | None]:
        instruments = {number: self.graph.instruments[number] for number in self.numbers}
        return {
            number: None if i.arguments.nu.ndim else TabulatedScores.of(i.readings)
            for number, i in instruments.items()
        }


def _times(gain: Any, values: np.ndarray) -> np.ndarray:
    """Most gains are one, and then a pass over the whole field is saved."""
    return values if isinstance(gain, float) and gain == 1 else gain * values


def summed(slopes: np.ndarray, argument: Any) -> Any:
    """The gradient for an argument that is a scalar, or else has one value for each slope."""
    return slopes.reshape(np.shape(argument)) if np.ndim(argument) else float(slopes.sum())
