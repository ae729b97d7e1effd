"""An ensemble Kalman smoother of full lag, iterated until its gains' errors no longer matter.

As in any stochastic ensemble filter, a member has its own noise in every step and its own errors
of the readings. The forward pass filters it with the ensemble's gains. The backward pass, that of
the disturbance smoother (Koopman, 1993), changes its noise and errors so that they explain its
innovations. With the true gains the member is then a draw from the posterior, and a second forward
pass finds no innovations.

With an ensemble's gains some are left, so the two passes are repeated, with the step lengths of
conjugate gradients. The limit is the least change of the noise that leaves no innovations, which
is an exact draw whatever the gains (Durbin and Koopman, 2002): they only set how soon it comes.
The passes go through the filter and not the free dynamics, so a stencil may amplify.

In symbols, let z be all of a member's noise, errors and constants, with the prior covariance Σ. The
forward pass is linear, and gives the innovations e = b - B z. The backward pass multiplies by B'.
The least change that leaves e = 0 is

    z += Σ B' λ,    where (B Σ B') λ = e.

B Σ B' is the innovations' covariance. With the true gains, different scans' innovations are
independent. The ensemble's estimate for each scan is the conjugate gradients' preconditioner.

Readings of averages get no gain. Their innovations are what the filtered states leave of them, and
the iteration alone takes them in.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import FourierFilter, GaugeSlots


class Averages(NamedTuple):
    """An instrument that reads any linear function A of θ - μ."""

    values: np.ndarray
    sd: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    """A times a field."""
    spread: Callable[[np.ndarray], np.ndarray]
    """A' times one weight a reading."""


class Readings(NamedTuple):
    """Readings of θ - μ plus some constants with normal priors, less those priors' means.

    An sd or a loading is a number, or has one value a reading.
    """

    radar: np.ndarray
    """Of every cell, (time, cell)."""
    radar_sd: Any
    gauges: np.ndarray = np.empty(0)
    gauge_sd: Any = 1.0
    loadings: Sequence[Sequence[Any]] = ()
    """What one prior sd of each constant adds to the radar, the gauges, and any averages."""
    averages: Sequence[Averages] = ()


class Smoothed(NamedTuple):
    """A draw, and how it was reached."""

    states: np.ndarray
    """(step, θ or S, row, column)."""
    constants: np.ndarray
    """In prior sds from their prior means."""
    iterations: int
    misfit: float
    """The root sum of squares of the standardised innovations that are left."""


@dataclass(frozen=True)
class IteratedSmoother:
    """It stops when the misfit is under `tolerance`, or after so many `iterations`."""

    slots: GaugeSlots
    members: int = 16
    """Enough for two numbers a wavenumber. More would only save iterations."""
    tolerance: float = 0.3
    """docs/samplers.md has the bias that this leaves on simulated storms."""
    iterations: int = 100

    def draw(self, evolution: Evolution, readings: Readings, rng: np.random.Generator) -> Smoothed:
        """The states at every step, and the constants, given the readings."""
        passes = _Passes(evolution, self.slots, readings, self.members, rng)
        noise_sd = evolution.noise_sd()
        error_sd = passes.error_sd
        shape = (len(noise_sd), 2, *evolution.shape)
        regression = _Regression(passes, readings.loadings, shape)

        # One member from the prior, filtered. The filter turns its noise into states, in place.
        states = noise_sd * rng.standard_normal(shape)
        constants = rng.standard_normal(len(readings.loadings))
        errors = error_sd * rng.standard_normal(error_sd.shape)
        perturbed = passes.values - (errors + regression.added(constants))
        innovations = passes.forward(states, perturbed)

        # Conjugate gradients. They move the member itself, so λ is never formed.
        change = np.empty(shape)
        direction = np.zeros_like(innovations)
        previous_size = 1.0
        done = 0
        while True:
            weighed = passes.weigh(innovations)
            misfit = float(np.sqrt(abs(np.vdot(innovations, weighed))))
            # A misfit that is not a number stops it too, and the caller reports that.
            if done == self.iterations or not misfit > self.tolerance:
                return Smoothed(states, constants, done, misfit)
            weighed -= regression.correction(innovations)
            size = float(np.vdot(innovations, weighed))
            direction = weighed + size / previous_size * direction

            # Backwards: Σ B' direction, for the errors, the noise and the constants.
            error_change = error_sd**2 * passes.backward(direction, change)
            change *= noise_sd**2
            constant_change = regression.effects @ direction

            # Forwards: what that explains of the innovations, and does to the filtered states.
            explained = passes.forward(change, error_change + regression.added(constant_change))
            length = size / np.vdot(direction, explained)
            change *= length
            states -= change  # the backward pass gave the noise's change with the opposite sign
            constants += length * constant_change
            innovations -= length * explained
            previous_size = size
            done += 1


class _Passes:
    """The filter, with the averages after it. Readings and innovations are flat vectors."""

    def __init__(
        self,
        evolution: Evolution,
        slots: GaugeSlots,
        readings: Readings,
        members: int,
        rng: np.random.Generator,
    ) -> None:
        self.slots = slots
        self.stencil = evolution.stencil
        self.averages = averages = readings.averages
        typical_sd = float(np.sqrt(np.mean(np.square(readings.radar_sd))))
        self.filter = FourierFilter(evolution, slots, typical_sd, readings.gauge_sd, members, rng)
        self._filtered = len(slots.used) * self.filter.cells + slots.used.size
        self._ends = np.cumsum([self._filtered, *(each.values.size for each in averages)])

        values = np.concatenate([[], *(each.values for each in averages)])
        sds = np.concatenate([[], *(each.sd for each in averages)])
        self.values = self.join(readings.radar, readings.gauges, values)
        self.error_sd = self.join(readings.radar_sd, readings.gauge_sd, sds)
        self._variances = [
            each.sd**2 + np.mean(each.read(self.filter.typical_error(rng)) ** 2)
            for each in averages
        ]
        """Of the averages' innovations, roughly."""

    def join(self, radar: Any, gauges: Any, averages: Any = 0.0) -> np.ndarray:
        """Values for the three kinds of reading, as one vector."""
        joined = np.empty(self._ends[-1])
        joined[: self._filtered] = self.slots.join(radar, gauges, self.filter.cells).ravel()
        joined[self._filtered :] = averages
        return joined

    def forward(self, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Filter one member and return its innovations. `states` come in as its steps' noise."""
        scans, averaged = self._split(readings)
        innovations = self.filter.forward(states, scans)
        field = self.stencil.at_scans(states)
        left = [y - each.read(field) for y, each in zip(averaged, self.averages, strict=True)]
        return np.concatenate([innovations.ravel(), *left])

    def backward(self, weights: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        """The readings' gradient of `weights` · innovations. The noise's goes into `adjoints`."""
        scans, averaged = self._split(weights)
        pulls = np.zeros((len(scans), *self.filter.shape))
        for each, own in zip(self.averages, averaged, strict=True):
            pulls += each.spread(own).reshape(pulls.shape)
        return np.concatenate([self.filter.backward(scans, adjoints, pulls).ravel(), *averaged])

    def weigh(self, innovations: np.ndarray) -> np.ndarray:
        """Divide innovations by their estimated covariance."""
        scans, averaged = self._split(innovations)
        divided = map(np.divide, averaged, self._variances)
        return np.concatenate([self.filter.weigh(scans).ravel(), *divided])

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The filter's part, (time, cell + gauge), and each averaging instrument's."""
        filtered, *averaged = np.split(vector, self._ends[:-1])
        return filtered.reshape(len(self.slots.used), -1), averaged


class _Regression:
    """How the constants, such as the mean and the radar's bias, enter the innovations."""

    def __init__(
        self, passes: _Passes, loadings: Sequence[Sequence[Any]], shape: tuple[int, ...]
    ) -> None:
        count = len(loadings)
        self.design = np.zeros((count, passes.values.size))
        """What one prior sd of each adds to the readings."""
        self.effects = np.zeros_like(self.design)
        """U: what it adds to the innovations."""
        self._weighed = np.zeros_like(self.design)
        for i, loading in enumerate(loadings):
            self.design[i] = passes.join(*loading)
            self.effects[i] = passes.forward(np.zeros(shape), self.design[i])
            self._weighed[i] = passes.weigh(self.effects[i])
        gram = np.eye(count) + self.effects @ self._weighed.T
        self._inverse = np.linalg.inv(gram)

    def added(self, constants: np.ndarray) -> np.ndarray:
        """What these constants add to the readings."""
        return constants @ self.design

    def correction(self, innovations: np.ndarray) -> np.ndarray:
        """What the constants' variance takes from the weighed innovations.

        The ensemble's covariance C knows nothing of them. By Woodbury's identity,
        (C + U'U)⁻¹ = C⁻¹ - C⁻¹ U' (I + U C⁻¹ U')⁻¹ U C⁻¹.
        """
        return self._inverse @ (self._weighed @ innovations) @ self._weighed
