"""How each variable that runs along time goes on after the last scan: by its own prior.

A model's graph has a fixed number of scans. So it is evaluated in a *window* of that many, which
slides on by one scan at a time. What it gives for the window's last scan is the next value.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.type import RandomType

from rainfield.distributions.field_parts import Evolving, TimeAxis
from rainfield.errors import RainfieldError


class Timeline:
    """One draw's variables, with so many further `scans` of those that have been carried on."""

    def __init__(self, known: dict[Any, np.ndarray], scans: int, rng: np.random.Generator) -> None:
        self.known = known
        self.scans = scans
        self.rng = rng
        self._longer: dict[Any, tuple[np.ndarray, TimeAxis]] = {}

    def extend(self, variable: TensorVariable, time: TimeAxis, later: np.ndarray) -> None:
        """Append a variable's further elements."""
        whole = np.concatenate([self.known[variable], later], time.axis)
        self._longer[variable] = whole.astype(variable.dtype), time

    def window(self, variable: TensorVariable, lead: int) -> np.ndarray:
        """A variable, in its own shape, in the window that ends `lead` scans after the last."""
        known = self.known[variable]
        if variable not in self._longer:
            return known
        whole, time = self._longer[variable]
        return whole.take(lead * time.per_scan + np.arange(known.shape[time.axis]), time.axis)


class Formula:
    """Some expressions, as a function of those of the `given` variables that they are made from."""

    def __init__(self, outputs: Sequence[Any], given: Collection[TensorVariable]) -> None:
        self.inputs = [v for v in ancestors(outputs, blockers=given) if v in given]
        self._function = pm.compile(self.inputs, list(outputs), mode="FAST_COMPILE")
        self._generators = list(collect_default_updates(list(outputs), inputs=self.inputs))

    def at(self, timeline: Timeline, lead: int = 0) -> list[np.ndarray]:
        """Their values in a window. Those that are distributions are drawn afresh."""
        if self._generators:
            reseed_rngs(self._generators, int(timeline.rng.integers(2**62)))
        with np.errstate(all="ignore"):
            return self._function(*(timeline.window(v, lead) for v in self.inputs))

    def ahead(self, timeline: Timeline, times: Sequence[TimeAxis]) -> list[np.ndarray]:
        """Each expression's elements for the further scans."""
        parts: list[list[np.ndarray]] = [[] for _ in times]
        for lead in range(1, timeline.scans + 1):
            for found, value, time in zip(parts, self.at(timeline, lead), times, strict=True):
                found.append(value.take(np.arange(-time.per_scan, 0), time.axis))
        return [np.concatenate(found, time.axis) for found, time in zip(parts, times, strict=True)]


class Series(NamedTuple):
    """A variable that runs along time."""

    time: TimeAxis
    later: Callable[[Timeline], np.ndarray]
    """Draws its further elements, once those of the variables that it needs are there."""
    needs: list[tuple[Any, int]]
    """The expressions that it reads at the further scans, each with its time axis."""


def series_of(variable: TensorVariable, time: TimeAxis, given: Collection[Any]) -> Series:
    """The rule for a variable with this time axis. Its parents are among the `given`."""
    op = variable.owner.op
    parents = set(given) - {variable}
    if isinstance(op, CumOp):
        return _walk(variable, time, variable.owner.inputs[0], time.axis, parents)
    own_axis = variable.ndim - op.ndim_supp
    if time.axis < own_axis:
        return _independent(variable, time, parents)
    if time.axis == own_axis and isinstance(op, RandomWalkRV):
        return _walk(variable, time, variable.owner.inputs[1], 0, parents)
    if time.axis == own_axis and isinstance(op, AutoRegressiveRV):
        return _autoregression(variable, time, parents)
    if time.axis == own_axis == 0 and isinstance(op, Evolving):
        return _field(variable, time, parents)
    raise RainfieldError(
        f"A forecast cannot carry {variable.name!r} on, because its distribution says nothing of "
        "later scans. Make it independent from scan to scan, a pm.AR or a random walk."
    )


def is_sum(variable: TensorVariable) -> bool:
    """Whether it is a cumulative sum, as is a random walk that is written by its steps."""
    op = variable.owner and variable.owner.op
    return isinstance(op, CumOp) and op.mode == "add"


def parameters_of(drawn: Any, axis: int, given: Collection[Any]) -> list[tuple[Any, int]]:
    """The arguments of an expression that reach to its time `axis`, each with that axis."""
    lacking = ((part, max(0, drawn.ndim - part.ndim)) for part in _arguments(drawn, given))
    return [(part, axis - axes) for part, axes in lacking if axes <= axis]


def _arguments(expression: Any, given: Collection[Any]) -> Iterator[TensorVariable]:
    """An expression itself; or if it is random even so, the parameters that it is drawn with."""
    if not isinstance(expression, TensorVariable):
        return
    made_from = ancestors([expression], blockers=given)
    if not any(isinstance(v.type, RandomType) for v in made_from):
        yield expression
        return
    node = expression.owner
    for part in node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs:
        yield from _arguments(part, given)


def _independent(variable: TensorVariable, time: TimeAxis, parents: Collection[Any]) -> Series:
    """A variable that is new at every scan, given its parents."""
    draw = Formula([variable], parents)

    def later(timeline: Timeline) -> np.ndarray:
        try:
            return draw.ahead(timeline, [time])[0]
        except NotImplementedError as error:
            raise RainfieldError(
                f"A forecast draws {variable.name!r} from its prior at the later scans, but that "
                "prior is improper. Give it a proper one."
            ) from error

    return Series(time, later, parameters_of(variable, time.axis, parents))


def _walk(
    variable: TensorVariable, time: TimeAxis, steps: Any, axis: int, parents: Collection[Any]
) -> Series:
    """The running sum of `steps`, which have time along `axis`."""
    draw = Formula([steps], parents)

    def later(timeline: Timeline) -> np.ndarray:
        (drawn,) = draw.ahead(timeline, [time._replace(axis=axis)])
        last = timeline.known[variable].take([-1], time.axis)
        return last + np.moveaxis(drawn.cumsum(axis), axis, time.axis)

    return Series(time, later, parameters_of(steps, axis, parents))


def _autoregression(variable: TensorVariable, time: TimeAxis, parents: Collection[Any]) -> Series:
    """`pm.AR`, of any order. Time is its last axis."""
    op = variable.owner.op
    parameters = Formula(variable.owner.inputs[:2], parents)

    def later(timeline: Timeline) -> np.ndarray:
        rho, sd = parameters.at(timeline)
        constant = rho[..., 0] if op.constant_term else 0.0
        by_age = rho[..., int(op.constant_term) :]
        series = timeline.known[variable]
        count = timeline.scans * time.per_scan
        for _ in range(count):
            newest_first = series[..., ::-1][..., : op.ar_order]
            drawn = timeline.rng.normal(constant + (by_age * newest_first).sum(-1), sd)
            series = np.concatenate([series, np.expand_dims(drawn, -1)], -1)
        return series[..., -count:]

    return Series(time, later, [])


def _field(variable: TensorVariable, time: TimeAxis, parents: Collection[Any]) -> Series:
    """A field, by its own transition."""
    op = variable.owner.op
    parameters = op.dist_params(variable.owner)
    changing = {i: t for i, t in op.time_axes.items() if parameters[i].ndim >= -t.axis}
    all_of_them = Formula(parameters, parents)
    those_changing = Formula([parameters[i] for i in changing], parents)

    def later(timeline: Timeline) -> np.ndarray:
        past = all_of_them.at(timeline)
        coming = those_changing.ahead(timeline, list(changing.values()))
        ahead = dict(enumerate(past)) | dict(zip(changing, coming, strict=True))
        field = timeline.known[variable]
        return op.later(field, past, list(ahead.values()), timeline.scans, timeline.rng)

    return Series(time, later, [(parameters[i], t.axis) for i, t in changing.items()])
