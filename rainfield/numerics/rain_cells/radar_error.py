"""Radar errors that grow with the rain, and the misfit of a field to one scan."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.normal import FAR_TAIL, LOG_ROOT_TWO_PI, tail_hazard

_LEAST_RELATIVE_SD = 1e-12


@dataclass(frozen=True)
class RadarError:
    """Normal errors on a scale where a rate r has an sd of about sd + relative_sd * r.

    Readings up to `dry` are censored: they say only that the noisy rate was no higher.
    """

    sd: Any
    relative_sd: Any
    dry: Any
    xp: Any = np

    def standardised(self, rate: Any) -> Any:
        """The rate on the scale where errors are standard normal."""
        bend = self.relative_sd + _LEAST_RELATIVE_SD
        return self.xp.log1p(bend * rate / self.sd) / bend

    def local_sd(self, rate: Any) -> Any:
        """The mm/h in one unit of that scale, at this rate."""
        return self.sd + self.relative_sd * rate

    def log_wet(self, reading: Any, rain: Any) -> Any:
        """The log density of a wet reading, per mm/h."""
        error = self.standardised(reading) - self.standardised(rain)
        return -(error**2) / 2 - LOG_ROOT_TWO_PI - self.xp.log(self.local_sd(reading))

    def draw(self, rain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What the radar reads of this rain; zero where it reads dry."""
        bend = self.relative_sd + _LEAST_RELATIVE_SD
        noisy = self.standardised(rain) + rng.standard_normal(rain.shape)
        reading = np.expm1(bend * noisy) * self.sd / bend
        return np.where(reading > self.dry, reading, 0.0)


def widened(readings: np.ndarray, dry: float) -> np.ndarray:
    """Readings in double precision, where a single-precision 0.1 still equals a `dry` of 0.1."""
    return np.ascontiguousarray(np.where(readings == float(dry), np.float64(dry), readings))


class Misfit(NamedTuple):
    """Minus the log-likelihood of a field, up to a constant, and its derivatives by each pixel."""

    cost: float
    slope: np.ndarray
    weight: np.ndarray
    """The second derivative, without the term that the bend of the scale adds."""


class Scan:
    """One radar image, with NaN where it is missing."""

    def __init__(self, readings: np.ndarray, error: RadarError) -> None:
        self.readings = widened(readings, error.dry)
        self.error = error
        self.seen = np.isfinite(self.readings)
        self.wet = self.readings > error.dry
        target = error.standardised(np.maximum(self.readings, error.dry))
        scale = float(error.sd), float(error.relative_sd) + _LEAST_RELATIVE_SD
        self.arguments = target, self.wet, float(error.standardised(error.dry)), *scale
        """What the compiled misfit takes beside a field."""

    def misfit(self, field: np.ndarray) -> Misfit:
        """How badly `field` explains the readings."""
        return Misfit(*_misfit(field, *self.arguments))


@njit(cache=True, error_model="numpy")
def _censored(gap: float) -> tuple[float, float, float]:
    """-log Phi(gap), and its first two derivatives by -gap."""
    if gap > FAR_TAIL:
        chance = math.erfc(-gap / math.sqrt(2)) / 2
        hazard = math.exp(-gap * gap / 2 - LOG_ROOT_TWO_PI) / chance
        return -math.log(chance), hazard, hazard * (hazard + gap)
    hazard = tail_hazard(gap)
    return gap * gap / 2 + LOG_ROOT_TWO_PI + math.log(hazard), hazard, 1.0


@njit(cache=True, error_model="numpy")
def _misfit(
    field: np.ndarray, target: np.ndarray, wet: np.ndarray, dry: float, sd: float, bend: float
) -> tuple[float, np.ndarray, np.ndarray]:
    total = 0.0
    slope = np.zeros(field.shape)
    weight = np.zeros(field.shape)
    rainless = _censored(dry)
    for i in range(field.shape[0]):
        for j in range(field.shape[1]):
            if math.isnan(target[i, j]):
                continue
            rain = field[i, j]
            if rain < 1e-12 and not wet[i, j]:
                cost, first, second = rainless
            else:
                gap = target[i, j] - math.log1p(bend * rain / sd) / bend
                cost, first, second = (gap * gap / 2, -gap, 1.0) if wet[i, j] else _censored(gap)
            unit = 1 / (sd + bend * rain)
            total += cost
            slope[i, j] = first * unit
            weight[i, j] = second * unit * unit
    return total, slope, weight
