"""A model's readings as the ensemble smoothers need them: Gaussian, and linear in the field.

Every sweep draws the pseudo-readings afresh. Other step methods see only the model's own density,
in which they are integrated out, so any that were kept would no longer fit the parameters.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rainfield.numerics.diagonal_readings import complete_to_diagonal
from rainfield.samplers.shared.field_likelihood import FieldLikelihood, summed
from rainfield.samplers.shared.fourier_graph import Inputs


class Completed(NamedTuple):
    """An instrument's pseudo-readings, and the location about which they were drawn."""

    values: np.ndarray
    precisions: np.ndarray
    location: np.ndarray


class GaussianReadings:
    """All instruments, by their number in the graph. Fields are of the whole grid, in any shape."""

    def __init__(self, likelihood: FieldLikelihood) -> None:
        self.graph = likelihood.graph
        self.likelihood = likelihood
        scans, *rest = self.graph.probe.grid
        self.shape = (scans, math.prod(rest))
        self.size = math.prod(self.shape)
        self._everywhere = self.likelihood.shape == self.shape

    def complete(
        self, field: np.ndarray, inputs: Inputs, rng: np.random.Generator
    ) -> list[Completed]:
        """Draw each instrument's pseudo-readings given the field."""
        seen = self._seen(field)
        completed = []
        for number, instrument in enumerate(self.graph.instruments):
            _, _, sd, nu = inputs.instruments[number]
            location = self.likelihood.location(number, seen, inputs)
            values, precisions = instrument.readings.pseudo_readings(location, sd, nu, rng)
            completed.append(Completed(values, precisions, location))
        return completed

    def read(self, number: int, inputs: Inputs, field: np.ndarray) -> np.ndarray:
        """A θ: an instrument's location less its offset."""
        return self.likelihood.linear(number, self._seen(field), inputs)

    def spread(self, number: int, inputs: Inputs, weights: np.ndarray) -> np.ndarray:
        """A' times one weight a reading, as a field (time, cell)."""
        seen = np.zeros(self.likelihood.shape)
        self.likelihood.spread(number, weights, inputs, seen)
        return self._whole(seen)

    def gradient(self, field: np.ndarray, inputs: Inputs) -> tuple[float, np.ndarray, Inputs]:
        """The log-likelihood, with the pseudo-readings integrated out, and its gradient.

        That for the inputs takes the field to follow its mean.
        """
        logp, d_seen, gradient = self.likelihood.gradient(self._seen(field), inputs)
        d_field = self._whole(d_seen).reshape(field.shape)
        return logp, d_field, gradient._replace(mean=summed(d_field, inputs.mean))

    def pool(
        self,
        completed: Mapping[int, Completed],
        field: np.ndarray,
        inputs: Inputs,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One reading of θ - μ for each cell and scan, and its precision, both flattened.

        Several readings of one cell say as much as their mean, weighted by precision. That keeps
        the smoother's matrices diagonal, however many instruments there are.
        """
        pull = np.zeros(self.size)
        precision = np.zeros(self.size)
        for number, (values, precisions, location) in completed.items():
            pull += self.spread(number, inputs, precisions * (values - location)).ravel()
            index = self.graph.instruments[number].index
            if index is None:
                diagonal, noise = self._apart(number, inputs, precisions, rng)
                precision += diagonal
                pull += noise
            else:
                gain = inputs.instruments[number].gain
                precision += np.bincount(index, precisions * gain**2, self.size)
        y = (field - inputs.mean).ravel() + pull / np.where(precision > 0, precision, 1)
        return y, precision

    def _apart(
        self, number: int, inputs: Inputs, precisions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """For an instrument that averages, what turns its readings into those of single cells."""

        def information(field: np.ndarray) -> np.ndarray:
            weights = precisions * self.read(number, inputs, field)
            return self.spread(number, inputs, weights).ravel()

        return complete_to_diagonal(information, self.size, rng)

    def _seen(self, field: np.ndarray) -> np.ndarray:
        """The cells that any instrument reads."""
        field = field.reshape(self.shape)
        return field if self._everywhere else field[:, self.likelihood.cells]

    def _whole(self, seen: np.ndarray) -> np.ndarray:
        if self._everywhere:
            return seen
        field = np.zeros(self.shape)
        field[:, self.likelihood.cells] = seen
        return field
