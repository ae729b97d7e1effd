"""From a PyMC model to the smoother of `numerics.ensemble`: its settings, and each step's readings.

An instrument reads the states in one of three ways:

- *directly*, each reading a multiple of one cell plus an offset. The smoother then needs no
  ensemble for the step's own noise;
- through an *operator*, each reading any function of the state at one time;
- *spanning* several times, which only a Gibbs sampler can take.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rainfield import checks
from rainfield.errors import RainfieldError, some
from rainfield.numerics.ensemble.localisation import Localisation
from rainfield.numerics.ensemble.system import Overflow, Readings, Scheme
from rainfield.samplers.enks.footprints import times_of
from rainfield.samplers.enks.operators import Operator, Read
from rainfield.samplers.enks.processes import Process
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.transforms import Point

MEMBERS = 100
"""The ensemble's size in Johnson et al. (2021)."""
PERTURBED = "perturbed"
SQUARE_ROOT = "square-root"
ADAPTIVE = "adaptive"

type Schedule = defaultdict[int, list[Readings]]
"""The readings of each step that has some."""


class Settings(NamedTuple):
    """As the user gave them."""

    members: int
    lag: int | None
    analysis: str
    taper: float | None
    inflation: float | str


class Reading(NamedTuple):
    """What an instrument with an operator reads at one time."""

    instrument: int
    time: int
    numbers: np.ndarray
    """Of the readings, among the instrument's."""
    cells: np.ndarray
    operator: Read


class Ensemble:
    """A model's states and instruments, with the smoother's settings. Instruments go by number."""

    def __init__(self, graph: FieldGraph, kind: type[Process], settings: Settings) -> None:
        self.graph = graph
        self.process = kind(graph)
        self.scheme = _scheme(self.process, settings)
        self.direct: list[int] = []
        self.operators: dict[int, Operator] = {}
        self.spanning: list[int] = []
        refused = [term.name for term in graph.general_terms]
        for number, instrument in enumerate(graph.instruments):
            if instrument.index is not None:
                self.direct.append(number)
            elif (times := times_of(graph, self.process, instrument)) is not None:
                self.operators[number] = Operator(graph, self.process, instrument, times)
            elif instrument.affine:
                self.spanning.append(number)
            else:
                refused.append(instrument.variable.name)
        if refused:
            names = some(map(repr, dict.fromkeys(refused)))
            raise RainfieldError(
                f"{graph.step} does not support {names}: whatever depends on {graph.field.name!r} "
                "must be observed, with independent normal or Student's errors, which may be "
                "censored, rounded or zero-inflated. Only their location may depend on it, and if "
                "that is nonlinear, on one time alone. Sample with Exact, which takes an "
                "AdvectionDiffusion field, or with NUTS."
            )

    def through_operators(self, point: Point, mean: Any) -> Iterator[Reading]:
        """All that the operators read, under the parameters of a point."""
        means = self.process.by_time(mean) if self.operators else np.empty(0)
        for number, operator in self.operators.items():
            for time, read in operator.at(point).items():
                numbers = operator.readings[time]
                # Without localisation it does not matter where a reading lies.
                local = self.scheme.localisation.taper is not None
                cells = operator.cells[numbers] if local else np.zeros_like(numbers)
                name = operator.instrument.variable.name
                whole = partial(_of_state, read, means[time, :, None], Overflow(time, name))
                yield Reading(number, time, numbers, cells, whole)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn an overflow into an error for the user."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Overflow as overflow:
            reason = self.process.overflowed(overflow.step)
            if overflow.instrument:
                reason = (
                    f"makes the location of {overflow.instrument!r} infinite or not a number at "
                    f"step {overflow.step}. A member may take any value, so define the location "
                    "for all, as with pt.softplus or pt.clip before a logarithm."
                )
            raise RainfieldError(
                f"In {self.graph.step}, the ensemble of {self.graph.field.name!r} {reason}"
            ) from None


def _of_state(read: Read, mean: np.ndarray, fault: Overflow, ensemble: np.ndarray) -> np.ndarray:
    """An operator's readings, given an ensemble of whole states."""
    predicted = read(ensemble[: len(mean)] + mean).astype(ensemble.dtype)
    if not np.isfinite(predicted).all() and np.isfinite(ensemble).all():
        raise fault
    return predicted


def _scheme(process: Process, settings: Settings) -> Scheme:
    members = checks.whole("members", settings.members, 2)
    lag = process.usual_lag(members) if settings.lag is None else checks.whole("lag", settings.lag)
    analysis = checks.choice("analysis", settings.analysis, PERTURBED, SQUARE_ROOT)
    inflation: Any = settings.inflation
    if isinstance(inflation, str):
        checks.choice("inflation", inflation, ADAPTIVE)
    else:
        inflation = checks.number("inflation", inflation, 1, 2)
    localisation = Localisation()
    if settings.taper is not None:
        places = process.places()
        on_grid = np.isfinite(places.periods).all()
        taper = checks.number("taper", settings.taper, 1) if on_grid else settings.taper
        localisation = Localisation(places, checks.positive("taper", taper))
    return Scheme(members, lag, localisation, analysis == SQUARE_ROOT, inflation)
