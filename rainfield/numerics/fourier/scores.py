"""The slopes of censored readings' log-likelihoods, quickly: from a table, in single precision.

With z = (bound − location) / sd, the slope in the location is, over the sd,

    (ν + 1) z / (ν + z²)    for a reading that is exactly `bound`,
    − f(z) / F(z)           for one below it, and the mirror image of that for one above.

Normal noise has an infinite ν. Any force that is a function of the position leaves a Hamiltonian
move exact, so these need only be near.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.latent_readings import LatentReadings

_LOWEST = -24.0
"""Below this z the hazard f / F goes on as a straight line."""
_HIGHEST = 8.0
"""Above this it stays as it is, which for normal noise is zero to fourteen places."""
_PER_UNIT = 64
"""Entries to one unit of z. Between them it is interpolated, which is good to 10^-5."""


class TabulatedScores:
    """For readings that are exact, or censored on one side."""

    def __init__(self, readings: LatentReadings) -> None:
        below = np.isinf(readings.lower)
        self._bound = np.where(below, readings.upper, readings.lower).astype(np.float32)
        self._side = below.astype(np.float32) - np.isinf(readings.upper)

    @classmethod
    def of(cls, readings: LatentReadings) -> "TabulatedScores | None":
        """None for readings of another kind."""
        width = readings.upper - readings.lower
        rounded = (np.isfinite(width) & (width > 0)).any()
        return None if rounded or readings.noise == "logistic" else cls(readings)

    def __call__(self, location: np.ndarray, sd: Any, nu: float) -> np.ndarray:
        """Each reading's slope."""
        per_sd = np.asarray(1 / sd, np.float32)
        z = self._bound - location.astype(np.float32, copy=False)
        z *= per_sd
        _pull(z, self._side, np.float32(1 / nu), _hazards(nu))
        z *= per_sd
        return z


@lru_cache(4)
def _hazards(nu: float) -> np.ndarray:
    z = np.arange(_LOWEST, _HIGHEST + 2 / _PER_UNIT, 1 / _PER_UNIT)
    below = LatentReadings("normal" if np.isinf(nu) else "student", np.full(z.size, -np.inf), z)
    return -below.log_likelihood(np.zeros(z.size), 1.0, nu).location.astype(np.float32)


@njit(cache=True, error_model="numpy")
def _pull(z: np.ndarray, side: np.ndarray, per_nu: float, hazards: np.ndarray) -> None:
    """Replace each z by its slope. `side` is 1 for a reading below its bound, and -1 above."""
    one = np.float32(1)
    lowest = np.float32(_LOWEST)
    highest = np.float32(_HIGHEST)
    steepness = np.float32(per_nu == 0)  # in the far tail, where Student's hazard is nearly flat
    # Without branches, so that the loop compiles to vector instructions.
    for i in range(z.size):
        below = side[i] * z[i]
        within = below if below > lowest else lowest
        place = ((within if within < highest else highest) - lowest) * np.float32(_PER_UNIT)
        entry = np.int32(place)
        low = hazards[np.uint32(entry)]
        high = hazards[np.uint32(entry + 1)]
        hazard = low + (place - np.float32(entry)) * (high - low) + steepness * (within - below)
        exact = z[i] * (one + per_nu) / (one + per_nu * z[i] * z[i])
        z[i] = exact if side[i] == 0 else -side[i] * hazard


@njit(cache=True)
def add_at(total: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """`np.add.at`, several times faster."""
    for i in range(index.size):
        total[np.uint64(index[i])] += values[i]
