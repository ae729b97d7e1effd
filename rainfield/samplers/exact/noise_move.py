"""A Hamiltonian move of the field's white noise, for a likelihood that cannot be kriged.

The target is N(noise) × likelihood(θ(noise)). The first factor's dynamics are a rotation, which is
solved exactly (split HMC). So only the likelihood limits the step size, however large the grid.
"""

import math
from collections.abc import Callable

import numpy as np

from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.samplers.shared.hmc import DIVERGED, jitter

type Likelihood = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From the noise to the log-likelihood, and its gradient for the field's coefficients."""

_TURN = math.pi / 2
"""The length of a move, after which noise that the likelihood does not feel is entirely new."""
_MOST_STEPS = 32
"""Of one move, which bounds the cost of a sweep."""
_ACCEPTANCE = 0.85
"""What tuning aims for. The likelihood's stiffness may vary, so it is higher than usual."""
_USUAL_SIZES = (0.7, 1.1)
_SHORT_SIZES = (0.02, 0.7)
"""The ranges of the factor on the step size; see `jitter`."""
_MOST_HALVINGS = 20
"""In the search for a first step size."""
_SEARCH_DELAY = 4
"""Tuning changes the step size as if it had made so many changes already."""


def move_noise(
    noise: np.ndarray,
    likelihood: Likelihood,
    smoother: Smoother,
    log_sizes: list[float],
    tuning: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """The next noise, and whether the move diverged. `log_sizes` grows as the step is tuned."""

    def trajectory(size: float) -> tuple[np.ndarray, float]:
        momentum = smoother.fourier.white(smoother.scans, 3, rng)
        return _trajectory(simd.copy(noise), momentum, likelihood, smoother, size)

    if not log_sizes:  # so that even a chain without tuning has a step that moves it
        halvings = 0
        while halvings < _MOST_HALVINGS and not trajectory(0.5**halvings)[1] > -1:
            halvings += 1
        log_sizes.append(math.log(0.5 ** (halvings + 1)))

    log_size = log_sizes[-1] if tuning else np.mean(log_sizes[len(log_sizes) // 2 :])
    end, gain = trajectory(math.exp(log_size) * jitter(_USUAL_SIZES, _SHORT_SIZES, rng))
    acceptance = math.exp(min(gain, 0))
    if tuning:  # Robbins and Monro's search
        change = (acceptance - _ACCEPTANCE) / math.sqrt(_SEARCH_DELAY + len(log_sizes))
        log_sizes.append(min(log_sizes[-1] + change, 0))
    return (end if rng.random() < acceptance else noise), gain < -DIVERGED


def _trajectory(
    noise: np.ndarray, momentum: np.ndarray, likelihood: Likelihood, smoother: Smoother, size: float
) -> tuple[np.ndarray, float]:
    """Its end, and the log of the acceptance ratio. The arrays move in place."""

    def kick(length: float) -> float:
        logp, w = likelihood(noise)
        w *= length
        smoother.pull(momentum, w)
        return logp

    def energy() -> float:
        return 0.5 * float(np.vdot(noise, noise) + np.vdot(momentum, momentum))

    steps = min(math.ceil(_TURN / size), _MOST_STEPS)
    start = -energy()
    logp = kick(size / 2)
    start += logp
    for step in range(1, steps + 1):
        if not math.isfinite(logp):
            return noise, -math.inf
        turned = math.cos(size) * noise + math.sin(size) * momentum
        momentum *= math.cos(size)
        momentum -= math.sin(size) * noise
        noise[:] = turned
        logp = kick(size if step < steps else size / 2)
    gain = logp - energy() - start
    return noise, gain if math.isfinite(gain) else -math.inf
