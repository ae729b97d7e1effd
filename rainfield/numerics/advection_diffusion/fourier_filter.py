"""An ensemble Kalman filter that is localised in Fourier space, and its transpose.

Covariances between different wavenumbers are set to zero (Kasanický, Mandel and Vejmelka, 2015).
That leaves two numbers to estimate for each, which a few members can do on a grid of any size. It
is exact for a uniform wind and a complete radar, and an approximation near gauges and in shear.

For each wavenumber, with a mean over the members and the radar's variance r, the gain is

    K = mean(x θ̄) / (mean(|θ|²) + r),    for x = θ and for x = S.

A scan's gauges come after its radar, by kriging. Their covariances are those that the radar left,
which are the same all over the grid: the inverse transform of r K.

Readings and innovations are (time, cell + gauge): a scan's radar cells, and then its gauges.
"""

from typing import Any

import numpy as np
from numba import njit
from scipy import fft

from rainfield.numerics.advection_diffusion.ensemble import forecast
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.ensemble.noise import fast_bits, normals


class GaugeSlots:
    """Gauge readings at the places `index` of a flattened field, laid out as (time, gauge)."""

    def __init__(self, index: np.ndarray, grid: tuple[int, int, int]) -> None:
        scan, row, column = np.unravel_index(index, grid)
        order = np.argsort(scan, kind="stable")
        slot = np.empty_like(scan)
        slot[order] = np.arange(scan.size) - np.searchsorted(scan[order], scan[order])
        self.at = (scan, slot)
        self.used = np.zeros((grid[0], slot.max(initial=-1) + 1), bool)
        self.used[self.at] = True
        self.places = np.full((*self.used.shape, 2), -1)
        """Rows and columns; -1 where a scan has fewer readings than the most."""
        self.places[self.at] = np.column_stack([row, column])

    def join(self, radar: Any, gauges: Any, cells: int) -> np.ndarray:
        """Values for the radar (time, cell) and for the gauges, as readings."""
        readings = np.zeros((len(self.used), cells + self.used.shape[1]))
        readings[:, :cells] = radar
        readings[:, cells:][self.at] = gauges
        return readings


class FourierFilter:
    """The gains of one run of an ensemble through the scans."""

    def __init__(
        self,
        evolution: Evolution,
        slots: GaugeSlots,
        radar_sd: float,
        gauge_sd: Any,
        members: int,
        rng: np.random.Generator,
    ) -> None:
        self.evolution = evolution
        self.places = slots.places
        self.shape = evolution.shape
        self.cells = self.shape[0] * self.shape[1]
        self.spans = evolution.stencil.spans(len(slots.used))
        self.gains, self.variances = self._run_ensemble(radar_sd, members, rng)
        self.radar_sd = radar_sd
        self.covariances = radar_sd**2 * fft.irfft2(self.gains, self.shape)
        """Of θ and S with θ in the first cell, after each scan's radar: (time, 2, row, column)."""

        # For each scan, the inverse of the covariance of its gauges' innovations.
        apart = (self.places[:, :, None] - self.places[:, None]) % self.shape
        scans = np.arange(len(apart))[:, None, None]
        both = slots.used[..., None] & slots.used[:, None]
        between = both * self.covariances[scans, 0, apart[..., 0], apart[..., 1]]
        variances = np.ones(slots.used.shape)
        variances[slots.at] = np.square(gauge_sd)
        errors = variances[..., None] * np.eye(both.shape[1])
        self.gauge_precisions = both * np.linalg.inv(between + errors)

    def forward(self, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Filter one member and return its innovations. `states` come in as its steps' noise."""
        innovations = readings.copy()
        n = self.cells
        for t, (first, last) in enumerate(self.spans):
            self.evolution.forward(states, first, last)
            state = states[last]
            radar = innovations[t, :n].reshape(self.shape)
            radar -= state[0]
            state += fft.irfft2(self.gains[t] * fft.rfft2(radar), self.shape)
            _update_by_gauges(state, innovations[t, n:], *self._gauges(t))
        return innovations

    def backward(self, weights: np.ndarray, adjoints: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """The readings' gradient of `weights` · innovations - `pulls` · the filtered θ.

        The noise's gradient goes into `adjoints`.
        """
        gradient = weights.copy()
        n = self.cells
        adjoints[-1] = 0
        for t, (first, last) in reversed(list(enumerate(self.spans))):
            adjoint = adjoints[last]
            adjoint[0] -= pulls[t]
            radar = gradient[t, :n].reshape(self.shape)
            _back_through_gauges(adjoint, gradient[t, n:], *self._gauges(t))
            pulled = self.gains[t].conj() * fft.rfft2(adjoint)
            radar += fft.irfft2(pulled[0] + pulled[1], self.shape)
            adjoint[0] -= radar
            self.evolution.backward(adjoints, first, last)
        return gradient

    def weigh(self, innovations: np.ndarray) -> np.ndarray:
        """Divide innovations by their covariance, as the ensemble estimates it."""
        weighed = np.empty_like(innovations)
        n = self.cells
        spectrum = fft.rfft2(innovations[:, :n].reshape(-1, *self.shape)) / self.variances
        weighed[:, :n] = fft.irfft2(spectrum, self.shape).reshape(-1, n)
        weighed[:, n:] = (self.gauge_precisions @ innovations[:, n:, None])[..., 0]
        return weighed

    def typical_error(self, rng: np.random.Generator) -> np.ndarray:
        """A random field with each scan's covariance after its radar."""
        white = fft.rfft2(rng.standard_normal((len(self.spans), *self.shape)))
        return self.radar_sd * fft.irfft2(np.sqrt(self.gains[:, 0].real) * white, self.shape)

    def _gauges(self, t: int) -> tuple[np.ndarray, ...]:
        return self.places[t], self.covariances[t], self.gauge_precisions[t]

    def _run_ensemble(
        self, radar_sd: float, members: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gains (time, θ or S, wavenumber) for the radar, and its innovations' variances.

        The model is linear, so the members are departures from a mean that is never needed.
        """
        evolution = self.evolution
        shape = (*self.shape, members)
        bits = fast_bits(rng)
        ensemble = normals(bits, 2 * self.cells * members).reshape(2, *shape)
        ensemble *= evolution.sd[2:, None, None, None].astype("f4")
        spare = np.empty_like(ensemble)
        gains = np.empty((len(self.spans), 2, shape[0], shape[1] // 2 + 1), complex)
        variances = np.empty(gains[:, 0].shape)
        for t, (first, last) in enumerate(self.spans):
            for step in range(first, last):
                forecast(ensemble, spare, evolution, step, bits)
                ensemble, spare = spare, ensemble

            spectra = fft.rfft2(ensemble, axes=(1, 2), norm="ortho")
            covariance = np.vecdot(spectra[0], spectra) / members
            variances[t] = covariance[0].real + radar_sd**2
            gains[t] = covariance / variances[t]

            # A member's departure has no reading to move towards, only its own error.
            errors = normals(bits, self.cells * members).reshape(shape) * np.float32(radar_sd)
            perturbed = spectra[0] + fft.rfft2(errors, axes=(0, 1), norm="ortho")
            spectra -= gains[t, ..., None].astype("c8") * perturbed
            ensemble = fft.irfft2(spectra, self.shape, axes=(1, 2), norm="ortho")
        return gains, variances


@njit(cache=True)
def _update_by_gauges(
    state: Any, readings: Any, places: Any, covariance: Any, inverse: Any
) -> None:
    """Turn `readings` into innovations, and add their gain to the state."""
    _, rows, columns = state.shape
    for g, (row, column) in enumerate(places):
        readings[g] = readings[g] - state[0, row, column] if row >= 0 else 0.0
    for g, (row, column) in enumerate(places):
        if row >= 0:
            weight = 0.0
            for other in range(len(places)):
                weight += inverse[g, other] * readings[other]
            for k in range(2):
                for r in range(rows):
                    for c in range(columns):
                        state[k, r, c] += weight * covariance[k, r - row, c - column]


@njit(cache=True)
def _back_through_gauges(
    adjoint: Any, gradient: Any, places: Any, covariance: Any, inverse: Any
) -> None:
    """The transpose of `_update_by_gauges`."""
    _, rows, columns = adjoint.shape
    for g, (row, column) in enumerate(places):
        if row >= 0:
            pull = 0.0
            for k in range(2):
                for r in range(rows):
                    for c in range(columns):
                        pull += adjoint[k, r, c] * covariance[k, r - row, c - column]
            for other in range(len(places)):
                gradient[other] += inverse[g, other] * pull
    for g, (row, column) in enumerate(places):
        if row >= 0:
            adjoint[0, row, column] -= gradient[g]
