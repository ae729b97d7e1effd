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
"""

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
    tolerance: float = 0.3
    iterations: int = 100

    def draw(self, evolution: Evolution, readings: Readings, rng: np.random.Generator) -> Smoothed:
        """The states at every step, and the constants, given the readings."""
        noise = (readings.radar_sd, readings.gauge_sd)
        passes = FourierFilter(evolution, self.slots, *noise, self.members, rng)
        sd = evolution.noise_sd()
        error_sd = self.slots.join(*noise, passes.cells)
        shape = (len(sd), 2, *evolution.shape)
        count = len(readings.loadings)
        design = np.zeros((count, *error_sd.shape))
        effects, weighed_effects = np.zeros((2, count, error_sd.size))
        for i, loadings in enumerate(readings.loadings):
            design[i] = self.slots.join(loadings[0], loadings[1], passes.cells)
            effect = passes.forward(np.zeros(shape), design[i])
            effects[i] = effect.ravel()
            weighed_effects[i] = passes.weigh(effect).ravel()
        # The ensemble knows nothing of the constants, so Woodbury's identity adds their variance.
        pooled = np.linalg.solve(np.eye(count) + effects @ weighed_effects.T, weighed_effects)

        states = sd * rng.standard_normal(shape)
        constants = rng.standard_normal(count)
        perturbed = self.slots.join(readings.radar, readings.gauges, passes.cells)
        perturbed -= error_sd * rng.standard_normal(error_sd.shape) + (design.T @ constants).T
        left = passes.forward(states, perturbed)

        change = np.empty(shape)
        direction = np.zeros_like(left)
        size = 1.0
        done = 0
        while True:
            weighed = passes.weigh(left)
            misfit = float(np.sqrt(abs(np.vdot(left, weighed))))
            if done == self.iterations or not misfit > self.tolerance:
                return Smoothed(states, constants, done, misfit)
            weighed -= ((weighed_effects @ left.ravel()) @ pooled).reshape(left.shape)
            before = size
            size = float(np.vdot(left, weighed))
            direction = weighed + size / before * direction
            errors = error_sd**2 * passes.backward(direction, change)
            change *= sd**2
            shift = effects @ direction.ravel()
            explained = passes.forward(change, errors + (design.T @ shift).T)
            length = size / np.vdot(direction, explained)
            change *= length
            states -= change
            constants += length * shift
            left -= length * explained
            done += 1
