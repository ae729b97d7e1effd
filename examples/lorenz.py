"""Lorenz's chaotic systems of 1963 and 1996 as state-space models.

They are the standard tests of data assimilation. docs/state-space.md explains the interface.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rainfield.distributions import StateSpace


def runge_kutta(tendency, x, dt):
    """One step of the classical method of the fourth order."""
    first = tendency(x)
    second = tendency(x + dt / 2 * first)
    third = tendency(x + dt / 2 * second)
    fourth = tendency(x + dt * third)
    return x + dt / 6 * (first + 2 * second + 2 * third + fourth)


def lorenz63(state):
    """Convection in three variables, over a time of 0.01."""

    def tendency(state):
        x, y, z = state[0], state[1], state[2]
        return pt.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return runge_kutta(tendency, state, 0.01)


def lorenz96(state, forcing):
    """Waves on a ring of sites, over a time of 0.05, which stands for six hours of weather."""

    def tendency(x):
        return (pt.roll(x, -1) - pt.roll(x, 2)) * pt.roll(x, 1) - x + forcing

    return runge_kutta(tendency, state, 0.05)


def simulate_lorenz96(steps=60, sites=40, forcing=8.0, innovation_sd=0.1, random_seed=None):
    """A start on the attractor, the true states that follow from near it, and readings of them."""
    rng = np.random.default_rng(random_seed)

    spin_up = StateSpace.dist(lorenz96, [forcing], innovation_sd=0.0, shape=(200, sites))
    start = pm.draw(spin_up, random_seed=rng, mode="FAST_COMPILE")[-1]
    states = StateSpace.dist(
        lorenz96, [forcing], initial_mean=start, innovation_sd=innovation_sd, shape=(steps, sites)
    )
    truth = pm.draw(states, random_seed=rng, mode="FAST_COMPILE")
    return start, truth, rng.normal(truth, 1.0)


def stochastic_lorenz96(start, readings):
    """The forcing and the innovations' sd are unknown. Every site is read with errors of sd 1."""
    steps, sites = readings.shape
    with pm.Model(coords={"time": range(steps), "site": range(sites)}) as model:
        forcing = pm.Normal("forcing", 7, 2)
        noise = pm.HalfNormal("innovation_sd", 0.5)
        x = StateSpace(
            "x",
            lorenz96,
            [forcing],
            initial_mean=start,
            initial_sd=1.0,
            innovation_sd=noise,
            dims=("time", "site"),
        )
        pm.Normal("y", x, 1.0, observed=readings, dims=("time", "site"))
    return model
