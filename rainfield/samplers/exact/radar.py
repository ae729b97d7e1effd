"""Completing the radar to what the Kalman filters need: every cell, read with one variance.

    completed = gain × θ + offset + noise,    nugget = var(noise) / gain²

If the radar is *even*, with normal noise and one gain and sd, these are its own readings, of which
the censored, the rounded and the missing ones are imputed. Otherwise each reading first gets a
pseudo-reading and a precision. Its noise is then split in two: a part that is as small as the most
precise reading's, and the rest. The completed reading has only the first.

A model without a radar has one whose readings are all missing, and so noisy that they say nothing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.centring import Centred
from rainfield.numerics.latent_readings import impute
from rainfield.samplers.shared.coefficients import Design
from rainfield.samplers.shared.fourier_graph import FieldGraph, Inputs
from rainfield.samplers.shared.instruments import Arguments

_ABSENT = Arguments(gain=1.0, offset=0.0, sd=1e3, nu=np.inf)
"""Any sd is exact. A smaller one would hold the field back, and a larger one lose to rounding."""
_NEARLY_ZERO = 1e-4
"""In place of a gain of exactly zero, at which a chain may start and which cannot be divided by."""


class Radar:
    """The graph's radar on the whole grid. Arrays are (time, row, column)."""

    def __init__(self, graph: FieldGraph) -> None:
        self.instrument = radar = graph.radar
        self.grid = graph.op.grid
        self.index = np.empty(0, int) if radar is None or radar.index is None else radar.index
        self._scans = self.index // (self.grid[1] * self.grid[2])
        self._counts = np.maximum(np.bincount(self._scans, minlength=self.grid[0]), 1)
        self._whole = np.array_equal(self.index, np.arange(np.prod(self.grid)))
        self._lower = np.full(self.grid, -np.inf)
        self._upper = np.full(self.grid, np.inf)
        self.even = True
        self._gain_moves = False
        if radar is not None:
            self._lower.flat[self.index] = radar.readings.lower
            self._upper.flat[self.index] = radar.readings.upper
            gain, _, sd, _ = radar.arguments
            self.even = radar.readings.noise == "normal" and not gain.ndim and not sd.ndim
            self._gain_moves = not isinstance(gain, Constant)
        self._nugget = np.nan
        """Of an uneven radar's latest completion."""

    def arguments(self, inputs: Inputs) -> Arguments:
        """The radar's among the inputs."""
        if self.instrument is None:
            return _ABSENT
        own = inputs.instruments[0]
        return own._replace(gain=own.gain + _NEARLY_ZERO * (own.gain == 0))

    def gain(self, inputs: Inputs) -> float:
        """The gain of the completed readings."""
        gain = self.arguments(inputs).gain
        return 1.0 if np.ndim(gain) else gain

    def line(self, inputs: Inputs) -> tuple[float, Any]:
        """The gain and the offset of the completed readings."""
        gain, offset, _, _ = self.arguments(inputs)
        return self.gain(inputs), self.on_grid(offset, gain)

    def nugget(self, inputs: Inputs) -> float:
        """The variance of the completed readings, in the field's units."""
        gain, _, sd, _ = self.arguments(inputs)
        return float(np.square(np.divide(sd, gain))) if self.even else self._nugget

    def centred(self, readings: np.ndarray) -> Centred:
        """Readings of every cell in the units of the completed ones, as a view of the field."""
        return Centred(fourier_basis(*self.grid[1:]), readings.reshape(self.grid), self._gain_moves)

    def on_grid(self, offset: Any, gain: Any) -> Any:
        """The readings' offset as that of the completed ones. A missing cell has its scan's mean.

        Readings that differ in their gain are divided by it.
        """
        offset = offset / gain if np.ndim(gain) else offset
        if not np.ndim(offset):
            return offset
        if self._whole:
            return offset.reshape(self.grid)
        means = np.bincount(self._scans, offset, self.grid[0]) / self._counts
        filled = np.repeat(means, self.grid[1] * self.grid[2])
        filled[self.index] = offset
        return filled.reshape(self.grid)

    def columns(self, design: Design, inputs: Inputs) -> Iterator[np.ndarray]:
        """What each coefficient adds to the completed readings, in the field's units."""
        gain = self.arguments(inputs).gain
        for column, in_mean in enumerate(design.mean.T):
            added = in_mean.reshape(self.grid if in_mean.size > 1 else ())
            if self.instrument is not None:
                in_offset = design.offsets[0][:, column].squeeze()
                added = added + self.on_grid(in_offset, gain) / (1 if np.ndim(gain) else gain)
            yield added

    def pull_back(self, inputs: Inputs, d_gain: float, d_offset: Any, d_sd: float = 0.0) -> Inputs:
        """A gradient for the `line` and the sd, as one for the inputs."""
        gradient = inputs.zeros()
        if self.instrument is None:
            return gradient
        gain, offset, _, _ = self.arguments(inputs)
        if np.ndim(d_offset):
            by_scan = d_offset.sum((1, 2), dtype=float)
            d_offset = d_offset.ravel()
            if not self._whole:
                d_offset = d_offset[self.index]
                missing = by_scan - np.bincount(self._scans, d_offset, self.grid[0])
                d_offset = d_offset + (missing / self._counts)[self._scans]
        if np.ndim(gain):
            d_gain = -d_offset * offset / gain**2
            d_offset = d_offset / gain if np.ndim(offset) else np.sum(d_offset / gain)
        own = Arguments(d_gain, d_offset, d_sd, 0.0)
        return gradient._replace(instruments=[own, *gradient.instruments[1:]])

    def complete(
        self,
        field: np.ndarray,
        inputs: Inputs,
        previous: np.ndarray | None,
        correlation: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A draw given the field. Only an even radar's can be correlated with the previous one."""
        gain, offset = self.line(inputs)
        signal = gain * field + offset
        own = self.arguments(inputs)
        if self.even or self.instrument is None:
            return impute(self._lower, self._upper, signal, own.sd, rng, previous, correlation)

        units = own.gain / gain  # of a reading, to those of a completed one
        read = signal.ravel()[self.index]
        readings = self.instrument.readings
        values, precisions = readings.pseudo_readings(units * read, own.sd, own.nu, rng)
        precisions *= np.square(units)
        variance = 1 / precisions.max()
        self._nugget = variance / gain**2
        # The first part's share of a reading's noise is also its slope on the reading.
        share = precisions / precisions.max()
        noise = np.sqrt(variance) * rng.standard_normal(signal.size)
        noise[self.index] = share * (values / units - read) + np.sqrt(1 - share) * noise[self.index]
        return signal + noise.reshape(self.grid)
