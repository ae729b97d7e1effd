"""The instruments, arranged for the iterated smoother: a radar of every cell, gauges, and others.

Gains by wavenumber suit a radar that reads all cells equally well. So where the radar is missing,
or less precise than usual, a further reading is drawn given the field. That changes no posterior.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rainfield.numerics.advection_diffusion.iterated import Averages, Readings
from rainfield.samplers.enks.readings import Completed, GaussianReadings
from rainfield.samplers.shared.coefficients import Design
from rainfield.samplers.shared.fourier_graph import Inputs

_MOST_KRIGED = 500
"""Readings of one instrument in a scan. Each costs a pass over the grid in every iteration."""
_LEAST_PRECISION = 1e-3
"""Of the stand-in for a radar: too little to hold the field back, but it bounds the gains."""


class _Centred(NamedTuple):
    """values = A (θ - μ) + loadings × constants + noise, where the constants are N(0, 1)."""

    values: np.ndarray
    precisions: np.ndarray
    loadings: np.ndarray
    """(reading, constant), or one row for all readings."""

    def per_gain(self, gain: Any) -> "_Centred":
        """As readings of the cells themselves."""
        loadings = self.loadings / np.reshape(gain, (-1, 1))
        return _Centred(self.values / gain, self.precisions * gain**2, loadings)


class Arrangement:
    """One sweep's pseudo-readings.

    The coefficients now have the values `constants`, in prior sds from their prior means. One prior
    sd of each adds a column of `design` to the mean and to the offsets.
    """

    def __init__(
        self,
        source: GaussianReadings,
        inputs: Inputs,
        completed: list[Completed],
        design: Design,
        constants: np.ndarray,
    ) -> None:
        self.source = source
        self.inputs = inputs
        self.constants = constants
        graph = source.graph
        self.radar: _Centred | None = None
        self.gauges: list[_Centred] = []
        self.others: dict[int, _Centred] = {}
        indices: list[Any] = [np.empty(0, int)]
        for number, instrument in enumerate(graph.instruments):
            centred = self._centred(number, completed[number], design)
            gain = inputs.instruments[number].gain
            direct = instrument.index is not None and np.all(gain)
            if direct and instrument is graph.radar:
                self.radar = centred.per_gain(gain)
            elif direct and instrument.size <= _MOST_KRIGED * source.shape[0]:
                self.gauges.append(centred.per_gain(gain))
                indices.append(instrument.index)
            else:
                self.others[number] = centred
        self.gauge_index = np.concatenate(indices)
        """The gauge readings' places in the flattened field."""

    def readings(self, field: np.ndarray, rng: np.random.Generator) -> Readings:
        """What the smoother takes, given the present `field`."""
        radar = self._whole_radar((field - self.inputs.mean).ravel(), rng)
        gauges = _joined(self.gauges, self.constants.size)
        others = _joined(list(self.others.values()), self.constants.size)
        averages = [
            Averages(
                centred.values,
                centred.precisions**-0.5,
                read=partial(self.source.read, number, self.inputs),
                spread=partial(self.source.spread, number, self.inputs),
            )
            for number, centred in self.others.items()
        ]
        shape = self.source.shape
        on_radar = [c.reshape(shape) if c.size > 1 else c for c in radar.loadings.T]
        return Readings(
            radar=radar.values.reshape(shape),
            radar_sd=radar.precisions.reshape(shape) ** -0.5,
            gauges=gauges.values,
            gauge_sd=gauges.precisions**-0.5,
            loadings=list(zip(on_radar, gauges.loadings.T, others.loadings.T, strict=True)),
            averages=averages,
        )

    def _centred(self, number: int, completed: Completed, design: Design) -> _Centred:
        loadings = self._read(number, design.mean) + design.offsets[number]
        mean = self._read(number, np.reshape(self.inputs.mean, (-1, 1)))[:, 0]
        level = mean + self.inputs.instruments[number].offset - loadings @ self.constants
        return _Centred(completed.values - level, completed.precisions, loadings)

    def _read(self, number: int, columns: np.ndarray) -> np.ndarray:
        """A times flattened fields, (cell, column). One row stands for fields that are level."""
        instrument = self.source.graph.instruments[number]
        if instrument.index is not None:
            gain = np.reshape(self.inputs.instruments[number].gain, (-1, 1))
            return gain * (columns if len(columns) == 1 else columns[instrument.index])
        read = np.zeros((instrument.size, columns.shape[1]))
        for k in np.flatnonzero(columns.any(0)):
            field = np.full(self.source.size, columns[:, k])
            read[:, k] = self.source.read(number, self.inputs, field)
        return read

    def _whole_radar(self, centred_field: np.ndarray, rng: np.random.Generator) -> _Centred:
        """A reading of every cell, with the usual precision at least."""
        size = self.source.size
        values = np.zeros(size)
        precisions = np.zeros(size)
        if self.radar is None:
            usual, loadings = self._stand_in()
        else:
            index = self.source.graph.instruments[0].index
            values[index] = self.radar.values
            precisions[index] = self.radar.precisions
            usual = float(np.median(self.radar.precisions))
            loadings = self._on_grid(self.radar.loadings, index)

        short = np.flatnonzero(precisions < usual)
        lacking = usual - precisions[short]
        location = (centred_field + loadings @ self.constants)[short]
        further = location + rng.standard_normal(short.size) / np.sqrt(lacking)
        values[short] += lacking / usual * (further - values[short])
        precisions[short] = usual
        return _Centred(values, precisions, loadings)

    def _on_grid(self, loadings: np.ndarray, index: Any) -> np.ndarray:
        """The radar's loadings in every cell. A missing cell gets the mean of its scan's."""
        if len(loadings) == 1:
            return loadings
        scans, cells = self.source.shape
        grid = np.zeros((scans, cells, loadings.shape[1]))
        flat = grid.reshape(scans * cells, loadings.shape[1])
        flat[index] = loadings
        if index.size < self.source.size:
            counts = np.maximum(np.bincount(index // cells, minlength=scans), 1)
            grid[:] = grid.sum(1, keepdims=True) / counts[:, None, None]
            flat[index] = loadings
        return flat

    def _stand_in(self) -> tuple[float, np.ndarray]:
        """Without a radar: the precision and loadings of one that says as much as the averages."""
        information = _LEAST_PRECISION * self.source.size
        weighted = np.zeros(self.constants.size)
        for number, centred in self.others.items():
            gains = self._read(number, np.ones((1, 1)))
            weights = centred.precisions[:, None] * gains
            information += float((weights * gains).sum())
            weighted += (weights * centred.loadings).sum(0)
        return information / self.source.size, weighted[None] / information


def _joined(parts: list[_Centred], constants: int) -> _Centred:
    """Several instruments' readings in one list."""
    loadings = [np.broadcast_to(part.loadings, (part.values.size, constants)) for part in parts]
    return _Centred(
        np.concatenate([[], *(part.values for part in parts)]),
        np.concatenate([[], *(part.precisions for part in parts)]),
        np.concatenate([np.empty((0, constants)), *loadings]),
    )
