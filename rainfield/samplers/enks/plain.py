"""What the ensemble smoothers take: a radar and gauges, each with one bias and one sd."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rainfield.numerics.normal import augment
from rainfield.samplers.shared import fourier_graph, fourier_step, instruments
from rainfield.samplers.shared.coefficients import Coefficients
from rainfield.samplers.shared.expressions import constant
from rainfield.samplers.shared.transforms import Point


def impute(
    observed: np.ndarray, mean: np.ndarray, sd: float, limit: float, rng: np.random.Generator
) -> np.ndarray:
    """Flat readings, with each dry one drawn below the limit, and each missing one anywhere."""
    return augment(mean, observed, mean, sd, limit, 0.0, rng)


@dataclass(frozen=True)
class Instrument:
    """Gaussian observations of cells of the field plus a bias, which may be censored."""

    index: np.ndarray
    observed: np.ndarray
    limit: float
    bias: Any

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """The readings in the field's shape, with NaN where there is none."""
        grid = np.full(shape, np.nan)
        grid.flat[self.index] = self.observed
        return grid


class PlainCoefficients(Coefficients):
    """With their fixed priors, and what each adds to the radar and to the gauges."""

    def __init__(self, graph: Any, candidates: list[Any]) -> None:
        roles = [graph.mean, graph.radar.bias, graph.gauges.bias]
        super().__init__(graph, [v for v in candidates if graph.used_only_as(v, roles)])
        self.prior_mean, self.prior_sd = self.prior(graph.probe.points[0])
        plays = np.array([[v is role for v in self.variables] for role in roles], float)
        self.design = plays[0] + plays[1:]  # type: ignore[method-assign]


class FieldStep(fourier_step.FieldStep):
    """Its graph has a `radar` and `gauges` of the plain kind."""

    graph: Any

    def __init__(self, vars: Any, model: pm.Model | None, rng: Any) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        for term in (*graph.general_terms, *(i.variable for i in graph.instruments[2:])):
            raise graph.refusal(f"does not support {term.name!r}, which depends on the field")
        if graph.radar is None or graph.mean.ndim:
            raise graph.refusal("needs a radar, and a field with one mean")
        none = Instrument(np.empty(0, int), np.empty(0), 0.0, pt.zeros(()))
        graph.radar, graph.gauges, *_ = (*map(self._plain, graph.instruments), none)

    def _plain(self, instrument: instruments.Instrument) -> Instrument:
        gain, offset, sd, _ = instrument.arguments
        lower = instrument.readings.lower
        upper = instrument.readings.upper
        limit = upper[lower < upper].max(initial=-np.inf)
        tobit = np.array_equal(lower, np.where(upper > limit, upper, -np.inf))
        if (
            instrument.index is None
            or instrument.readings.noise != "normal"
            or max(gain.ndim, offset.ndim, sd.ndim)
            or constant(self.graph.model, gain) != 1
            or not (tobit and (upper >= limit).all())
        ):
            raise self.graph.refusal(
                f"does not support {instrument.variable.name!r}: readings of the field must be "
                "Normal or Tobit, about some of its cells plus one bias, with one precision"
            )
        return Instrument(instrument.index, upper, limit, offset)

    def _coefficients(self, parameters: list[Any]) -> Any:
        return PlainCoefficients(self.graph, [v for v in parameters if self.normal_prior(v)])

    def _layout(self, moving: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        return fourier_step.layout_of(self.graph, moving)


class Inputs(NamedTuple):
    """What the field and its instruments depend on; or a gradient with respect to that."""

    mean: Any
    radar_bias: Any
    radar_sd: Any
    gauge_bias: Any
    gauge_sd: Any
    dynamics: Sequence[Any]

    def instruments(self, graph: Any) -> list[tuple[Instrument, Any, Any]]:
        """The radar and the gauges, each with its bias and its sd."""
        return [
            (graph.radar, self.radar_bias, self.radar_sd),
            (graph.gauges, self.gauge_bias, self.gauge_sd),
        ]


class Parameters(fourier_step.Parameters):
    """With inputs of the plain kind."""

    def inputs(self, point: Point) -> Any:
        """The inputs at a point."""
        found = super().inputs(point)
        radar, gauges, *_ = (*found.instruments, instruments.Arguments(1.0, 0.0, 1.0, np.inf))
        return Inputs(found.mean, radar.offset, radar.sd, gauges.offset, gauges.sd, found.dynamics)

    def with_prior(self, point: Point, gradient: Any) -> tuple[float, np.ndarray]:
        """The log prior, and its gradient plus a likelihood's, given that for the inputs."""
        if isinstance(gradient, Inputs):
            both = [
                instruments.Arguments(0.0, gradient.radar_bias, gradient.radar_sd, 0.0),
                instruments.Arguments(0.0, gradient.gauge_bias, gradient.gauge_sd, 0.0),
            ]
            gradient = fourier_graph.Inputs(gradient.mean, gradient.dynamics, both, [])
        return super().with_prior(point, gradient)
