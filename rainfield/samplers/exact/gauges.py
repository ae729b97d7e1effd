"""All that reads the field beside the radar, and kriging a draw into line with it.

These are the gauges of the usual model, but they may be any instruments and any general terms.
Only instruments can be kriged. Their readings stand side by side in one vector.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rainfield.errors import RainfieldError
from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import ObservationOperator
from rainfield.numerics.fourier.conditioning import Product, SiteReadings, kriging_weights
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.normal_scores import from_scores, to_scores
from rainfield.samplers.shared.field_likelihood import FieldLikelihood, summed
from rainfield.samplers.shared.fourier_graph import FieldGraph, Inputs

_MOST_SITES = 400
"""Whose covariance the preconditioner factorises in each scan. With more, that does not pay."""
_LEAST_PRECISION = 1e-12
"""Of a pseudo-reading, whose own may underflow."""


class Gauges:
    """The field comes as its coefficients less its mean, or as a table (time, site) with it."""

    def __init__(
        self, graph: FieldGraph, smoother: Smoother, compile_kwargs: dict[str, Any]
    ) -> None:
        self.graph = graph
        self.smoother = smoother
        numbers = [n for n, i in enumerate(graph.instruments) if i is not graph.radar]
        self.likelihood = FieldLikelihood(graph, numbers, compile_kwargs)
        self.sites = ObservationOperator(smoother.fourier, self.likelihood.cells)
        ends = np.cumsum([0, *(graph.instruments[number].size for number in numbers)])
        self.parts = {n: slice(*span) for n, span in zip(numbers, pairwise(ends), strict=True)}
        """Where each instrument's readings are in the vector."""
        self.size = int(ends[-1])
        self.any = bool(numbers or graph.general_terms)
        self._buffer = simd.zeros(smoother.fourier.blocks, smoother.scans, 2)

    def at_sites(self, values: Any) -> Any:
        """A whole field as a table. A scalar stays as it is."""
        if np.size(values) == 1:
            return values
        return values.reshape(self.smoother.scans, -1)[:, self.sites.cells]

    def gradient(self, x: np.ndarray, inputs: Inputs) -> tuple[float, np.ndarray, Inputs]:
        """The log-likelihood, and its gradient for the coefficients x and for the inputs."""
        table = self.sites.read(x) + self.at_sites(inputs.mean)
        logp, d_table, gradient = self.likelihood.gradient(table, inputs)
        d_mean = d_table
        if np.ndim(inputs.mean):
            d_mean = np.zeros((len(table), self.smoother.fourier.size))
            d_mean[:, self.sites.cells] = d_table
        w = self.sites.spread(d_table, self._buffer)
        return logp, w, gradient._replace(mean=summed(d_mean, inputs.mean))

    def locations(self, table: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Of all readings."""
        return self._each(lambda number: self.likelihood.location(number, table, inputs))

    def linear(self, table: np.ndarray, inputs: Inputs) -> np.ndarray:
        """H θ: the locations less their offsets."""
        return self._each(lambda number: self.likelihood.linear(number, table, inputs))

    def offsets(self, designs: list[np.ndarray]) -> np.ndarray:
        """The instruments' designs as one, (reading, coefficient)."""
        stacked = np.empty((self.size, designs[0].shape[1]))
        for number, part in self.parts.items():
            stacked[part] = designs[number]
        return stacked

    def coefficients(self, w: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Those of the field H' w, until the next call."""
        return self.sites.spread(self._spread(w, inputs), self._buffer)

    def pseudo_readings(
        self, locations: np.ndarray, inputs: Inputs, scores: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Them and their variances. Those with normal noise have these normal `scores`."""
        values, variances = np.empty((2, self.size))
        for number, part in self.parts.items():
            readings = self.graph.instruments[number].readings
            _, _, sd, nu = inputs.instruments[number]
            if readings.noise == "normal":
                limits = (readings.lower, readings.upper)
                values[part] = from_scores(scores[part], *limits, locations[part], sd)
                variances[part] = np.square(sd)
            else:
                values[part], precisions = readings.pseudo_readings(locations[part], sd, nu, rng)
                variances[part] = 1 / np.maximum(precisions, _LEAST_PRECISION)
        return values, variances

    def scores(self, values: np.ndarray, locations: np.ndarray, inputs: Inputs) -> np.ndarray:
        """The inverse: the scores of pseudo-readings about new locations."""
        scores = np.zeros(self.size)
        for number, part in self.parts.items():
            readings = self.graph.instruments[number].readings
            if readings.noise == "normal":
                limits = (readings.lower, readings.upper)
                sd = inputs.instruments[number].sd
                scores[part] = to_scores(values[part], *limits, locations[part], sd)
        return scores

    def weights(
        self, inputs: Inputs, variances: np.ndarray, loadings: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The kriging weights, at the smoother's present parameters; and the iterations."""

        def covariance(w: np.ndarray) -> np.ndarray:
            table = self.smoother.covariance_times(self.sites, self._spread(w, inputs))
            return self.linear(table, inputs)

        try:
            inverse = self._approximate_inverse(inputs, covariance, variances)
            return kriging_weights(covariance, inverse, variances, loadings, residuals)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise RainfieldError(
                "The gauges cannot be kriged: the precisions or the stencil are too extreme for "
                "double precision. Choose values nearer the defaults."
            ) from error

    def _approximate_inverse(
        self, inputs: Inputs, covariance: Product, variances: np.ndarray
    ) -> Product:
        """Readings at a few sites have a good one. The others are taken to be independent."""
        few, at_sites = self._few
        gains = self._each(lambda number: inputs.instruments[number].gain)
        of_few = at_sites.approximate_inverse(gains[few], variances[few])
        if few.all():
            return of_few
        # Random signs estimate the mean of the others' variances under the field.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size) * ~few
        diagonal = variances + abs(signs @ covariance(signs)) / (signs @ signs)

        def apply(values: np.ndarray) -> np.ndarray:
            solved = values / diagonal[:, None]
            solved[few] = of_few(values[few])
            return solved

        return apply

    @cached_property
    def _few(self) -> tuple[np.ndarray, SiteReadings]:
        """Which readings are of single cells at a few sites; and those readings."""
        few = np.zeros(self.size, bool)
        index = np.zeros(self.size, int)
        for number, part in self.parts.items():
            own = self.graph.instruments[number].index
            if own is not None:
                index[part] = own
                sites = np.unique(np.r_[index[few], own] % self.smoother.fourier.size)
                few[part] = sites.size <= _MOST_SITES
        return few, SiteReadings(self.smoother, index[few])

    def _spread(self, w: np.ndarray, inputs: Inputs) -> np.ndarray:
        table = np.zeros(self.likelihood.shape)
        for number, part in self.parts.items():
            self.likelihood.spread(number, w[part], inputs, table)
        return table

    def _each(self, of: Callable[[int], Any]) -> np.ndarray:
        values = np.empty(self.size)
        for number, part in self.parts.items():
            values[part] = of(number)
        return values
