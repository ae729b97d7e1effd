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
        bound = self._bound
        location = location.astype(np.float32, copy=False)
        per_sd = np.asarray(1 / sd, np.float32)
        noise = (np.float32(1 / nu), _hazards(nu))
        if per_sd.ndim:
            standard = np.float32(1)
            return per_sd * _slopes(per_sd * bound, self._side, per_sd * location, standard, *noise)
        return _slopes(bound, self._side, location, per_sd[()], *noise)


@lru_cache(4)
def _hazards(nu: float) -> np.ndarray:
    z = np.arange(_LOWEST, _HIGHEST + 2 / _PER_UNIT, 1 / _PER_UNIT)
    below = LatentReadings("normal" if np.isinf(nu) else "student", np.full(z.size, -np.inf), z)
    return -below.log_likelihood(np.zeros(z.size), 1.0, nu).location.astype(np.float32)


@njit(cache=True, error_model="numpy")
def _slopes(
    bound: Any, side: Any, location: Any, per_sd: float, per_nu: float, hazards: Any
) -> np.ndarray:
    """`side` is 1 for a reading below its bound, and -1 for one above."""
    one = np.float32(1)
    lowest = np.float32(_LOWEST)
    highest = np.float32(_HIGHEST)
    steepness = np.float32(per_nu == 0)  # in the far tail, where Student's hazard is nearly flat
    slopes = np.empty(bound.size, np.float32)
    places = np.empty(bound.size, np.float32)
    # Without branches or the table, this loop compiles to vector instructions.
    for i in range(bound.size):
        z = (bound[i] - location[i]) * per_sd
        below = side[i] * z
        within = below if below > lowest else lowest
        places[i] = ((within if within < highest else highest) - lowest) * np.float32(_PER_UNIT)
        exact = (one - abs(side[i])) * z * (one + per_nu) / (one + per_nu * z * z)
        slopes[i] = exact - side[i] * steepness * (within - below)
    for i in range(bound.size):
        entry = np.int32(places[i])
        low = hazards[np.uint32(entry)]
        high = hazards[np.uint32(entry + 1)]
        hazard = low + (places[i] - np.floor(places[i])) * (high - low)
        slopes[i] = (slopes[i] - side[i] * hazard) * per_sd
    return slopes


@njit(cache=True)
def add_at(total: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """`np.add.at`, several times faster."""
    for i in range(index.size):
        total[np.uint64(index[i])] += values[i]
