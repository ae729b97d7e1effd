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
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import FourierFilter, GaugeSlots


class Readings(NamedTuple):
    """Readings of θ - μ plus some constants with normal priors, less those priors' means."""

    radar: np.ndarray
    """Of every cell, (time, cell)."""
    radar_sd: float
    gauges: np.ndarray = np.empty(0)
    gauge_sd: float = 1.0
    loadings: np.ndarray = np.empty((0, 2))
    """What one prior sd of each constant adds to the radar, and to the gauges."""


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
        errors = (readings.radar_sd, readings.gauge_sd)
        passes = FourierFilter(evolution, self.slots, *errors, self.members, rng)
        noise_sd = evolution.noise_sd()
        error_sd = self.slots.join(*errors, passes.cells)
        shape = (len(noise_sd), 2, *evolution.shape)
        regression = _Regression(passes, self.slots, readings.loadings, shape)

        # One member from the prior, filtered. The filter turns its noise into states, in place.
        states = noise_sd * rng.standard_normal(shape)
        constants = rng.standard_normal(len(readings.loadings))
        perturbed = self.slots.join(readings.radar, readings.gauges, passes.cells)
        perturbed -= error_sd * rng.standard_normal(error_sd.shape) + regression.added(constants)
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
            constant_change = regression.effects @ direction.ravel()

            # Forwards: what that explains of the innovations, and does to the filtered states.
            explained = passes.forward(change, error_change + regression.added(constant_change))
            length = size / np.vdot(direction, explained)
            change *= length
            states -= change  # the backward pass gave the noise's change with the opposite sign
            constants += length * constant_change
            innovations -= length * explained
            previous_size = size
            done += 1


class _Regression:
    """How the constants, such as the mean and the radar's bias, enter the innovations."""

    def __init__(
        self, passes: FourierFilter, slots: GaugeSlots, loadings: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        count = len(loadings)
        self.design = np.zeros((count, *slots.join(0.0, 0.0, passes.cells).shape))
        """What one prior sd of each adds to the readings."""
        self.effects = np.zeros((count, math.prod(self.design.shape[1:])))
        """U: what it adds to the innovations, flattened."""
        self._weighed = np.zeros_like(self.effects)
        for i, (on_radar, on_gauges) in enumerate(loadings):
            self.design[i] = slots.join(on_radar, on_gauges, passes.cells)
            effect = passes.forward(np.zeros(shape), self.design[i])
            self.effects[i] = effect.ravel()
            self._weighed[i] = passes.weigh(effect).ravel()
        gram = np.eye(count) + self.effects @ self._weighed.T
        self._solved = np.linalg.solve(gram, self._weighed)

    def added(self, constants: np.ndarray) -> np.ndarray:
        """What these constants add to the readings."""
        return (self.design.T @ constants).T

    def correction(self, innovations: np.ndarray) -> np.ndarray:
        """What the constants' variance takes from the weighed innovations.

        The ensemble's covariance C knows nothing of them. By Woodbury's identity,
        (C + U'U)⁻¹ = C⁻¹ - C⁻¹ U' (I + U C⁻¹ U')⁻¹ U C⁻¹.
        """
        return ((self._weighed @ innovations.ravel()) @ self._solved).reshape(innovations.shape)
