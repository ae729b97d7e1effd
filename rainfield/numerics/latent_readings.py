"""Readings that tell in which interval a latent value lies: value = location + sd × noise.

An exact reading has an interval of no width, a censored one a half line, and a rounded one the
values that round to it. Each kind of noise is a mixture of normals. So given the location one can
draw *pseudo-readings* and their precisions, given which the likelihood of the location is Gaussian:

    normal      the value, from a truncated normal (Tanner and Wong, 1987);
    student     the value, and then its gamma weight (Geweke, 1993);
    logistic    a Pólya-Gamma precision ω, with the reading ±1 / (2ω) (Polson et al., 2013).

Student's intervals are points or half lines. The logistic's are the half lines above and below
zero, and its sd is 1.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from polyagamma import random_polyagamma
from scipy.special import expit, log_expit

from rainfield.numerics import student
from rainfield.numerics.normal import (
    FAR_TAIL,
    LOG_ROOT_TWO_PI,
    censored_logp,
    draw_below,
    draw_within,
    tail_hazard,
)

_CERTAIN_LOG_ODDS = 150.0
"""Beyond 175, the Pólya-Gamma sampler for moderate log-odds loses to rounding."""


class LogLikelihood(NamedTuple):
    """Each reading's log-likelihood, and the slopes of their sum in the arguments' own shapes."""

    logp: np.ndarray
    location: np.ndarray
    sd: np.ndarray
    nu: np.ndarray | None


@dataclass(frozen=True, eq=False)
class LatentReadings:
    """The arguments of its methods broadcast against `lower`. Only Student's noise has a `nu`."""

    noise: Literal["normal", "student", "logistic"]
    lower: np.ndarray
    upper: np.ndarray
    """Equal to `lower` for an exact reading. Both are infinite for one that says nothing."""

    @property
    def informative(self) -> np.ndarray:
        """Which readings say something."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def pseudo_readings(
        self, location: ArrayLike, sd: ArrayLike, nu: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw of them and of their precisions, which are zero where a reading says nothing."""
        lower, upper, centre, scale = self._flat(location, sd)
        if self.noise == "normal":
            values = impute(lower, upper, centre, scale, rng)
            precisions = scale**-2.0
        elif self.noise == "student":
            degrees = _flat(nu, self.lower.shape)
            values, precisions = _student_readings(lower, upper, centre, scale, degrees, rng)
        else:
            precisions = _polya_gamma(centre, rng)
            values = _side(lower, upper) / (2 * precisions)
        shape = self.lower.shape
        return values.reshape(shape), precisions.reshape(shape) * self.informative

    def log_likelihood(self, location: ArrayLike, sd: ArrayLike, nu: Any = None) -> LogLikelihood:
        """The log density of each exact value, and the log probability of each interval."""
        shape = self.lower.shape
        lower, upper, centre, scale = self._flat(location, sd)
        d_nu = None
        if self.noise == "normal":
            logp, d_location, d_sd = _normal_likelihood(lower, upper, centre, scale)
        elif self.noise == "student":
            degrees = _flat(nu, shape) if np.size(nu) > 1 else np.asarray(nu, float).reshape(())
            logp, d_location, d_sd, d_nu = _student_likelihood(lower, upper, centre, scale, degrees)
            d_nu = _summed(d_nu.reshape(shape), nu)
        else:
            side = _side(lower, upper)
            logp = np.abs(side) * log_expit(side * centre)
            d_location = side * expit(-side * centre)
            d_sd = np.zeros(logp.size)
        d_location = _summed(d_location.reshape(shape), location)
        d_sd = _summed(d_sd.reshape(shape), sd)
        return LogLikelihood(logp.reshape(shape), d_location, d_sd, d_nu)

    def _flat(self, *arguments: ArrayLike) -> list[np.ndarray]:
        return [_flat(a, self.lower.shape) for a in (self.lower, self.upper, *arguments)]


def impute(
    lower: np.ndarray,
    upper: np.ndarray,
    location: ArrayLike,
    sd: ArrayLike,
    rng: np.random.Generator,
    previous: np.ndarray | None = None,
    correlation: float = 0.0,
) -> np.ndarray:
    """Normal values about `location`, each drawn within its interval.

    With a `correlation`, those that their interval hardly bounds have that correlation with the
    `previous` ones, and stay put if they would leave it: a Metropolis move that overrelaxes when
    the correlation is negative.
    """
    arguments = (lower, upper, location, sd, location if previous is None else previous)
    flat = (_flat(argument, lower.shape) for argument in arguments)
    return _impute(*flat, float(correlation), rng).reshape(lower.shape)


def _flat(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One value a reading, always as the same type of array, so that a kernel is compiled once."""
    values = np.asarray(values, float)
    if values.shape == shape and values.flags.carray:
        return values.ravel()
    return np.broadcast_to(values, shape).flatten()


def _summed(slopes: np.ndarray, argument: ArrayLike) -> np.ndarray:
    """The readings' slopes, summed over the axes along which the argument was broadcast."""
    shape = np.shape(argument)
    padded = (1,) * (slopes.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length != slopes.shape[axis])
    return np.reshape(slopes.sum(axes), shape) if axes else slopes.reshape(shape)


def _side(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """1 for a half line upwards, -1 for one downwards, and otherwise 0."""
    return np.isfinite(lower).astype(float) - np.isfinite(upper)


def _polya_gamma(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """PG(1, log-odds) draws. The library's loops would never end on NaN."""
    size = np.abs(log_odds)
    draws = np.full(size.shape, np.nan)
    moderate = size <= _CERTAIN_LOG_ODDS
    draws[moderate] = random_polyagamma(1, size[moderate], method="devroye", random_state=rng)
    # Further out, all but the first term of the density's series vanish: an inverse Gaussian.
    far = np.isfinite(size) & ~moderate
    draws[far] = rng.wald(0.5 / size[far], 0.25)
    return draws


@njit(cache=True, error_model="numpy")
def _impute(
    lower: Any, upper: Any, location: Any, sd: Any, previous: Any, correlation: float, rng: Any
) -> np.ndarray:
    values = np.empty(lower.size)
    fresh = np.sqrt(1 - correlation * correlation)
    for i in range(lower.size):
        low = lower[i]
        high = upper[i]
        mean = location[i]
        unbounded = low == -np.inf and high == np.inf
        if low == high:
            values[i] = low
        elif unbounded or (correlation != 0 and low + sd[i] < mean < high - sd[i]):
            kept = correlation * (previous[i] - mean)
            moved = mean + kept + sd[i] * fresh * rng.standard_normal()
            values[i] = previous[i] if moved < low or moved > high else moved
        elif low == -np.inf:
            values[i] = mean + sd[i] * draw_below((high - mean) / sd[i], rng)
        else:
            values[i] = mean + sd[i] * draw_within((low - mean) / sd[i], (high - mean) / sd[i], rng)
    return values


@njit(cache=True, error_model="numpy")
def _normal_likelihood(lower: Any, upper: Any, location: Any, sd: Any) -> tuple[Any, Any, Any]:
    """Each reading's log-likelihood, and its slopes in the location and in the sd."""
    logp = np.zeros(lower.size)
    d_location = np.zeros(lower.size)
    d_sd = np.zeros(lower.size)
    last_sd = 1.0
    log_sd = 0.0
    for i in range(lower.size):
        per_sd = 1 / sd[i]
        low = (lower[i] - location[i]) * per_sd
        high = (upper[i] - location[i]) * per_sd
        if lower[i] == upper[i]:
            if sd[i] != last_sd:  # a logarithm is dear, and most instruments have one sd
                last_sd = sd[i]
                log_sd = math.log(last_sd)
            logp[i] = -0.5 * high * high - log_sd - LOG_ROOT_TWO_PI
            d_location[i] = high * per_sd
            d_sd[i] = (high * high - 1) * per_sd
        elif lower[i] > -np.inf or upper[i] < np.inf:
            logp[i], pull, stretch = normal_interval(low, high)
            d_location[i] = pull * per_sd
            d_sd[i] = stretch * per_sd
    return logp, d_location, d_sd


@njit(cache=True, error_model="numpy", inline="always")
def normal_interval(low: float, high: float) -> tuple[float, float, float]:
    """log P(low < z < high) for a standard normal z, and its slopes in z's mean and in its sd."""
    # Far to the right, Φ rounds to 1 at both ends. Such an interval is mirrored.
    side = -1.0 if low > -high else 1.0
    near, far = (-low, -high) if side < 0 else (high, low)
    logp, pull = _log_cdf_and_hazard(near)
    stretch = pull * near
    if far > -np.inf:
        log_far, far_pull = _log_cdf_and_hazard(far)
        inside = -math.expm1(log_far - logp)  # the interval's share of Φ(near)
        logp += math.log(inside)
        pull = (pull - (1 - inside) * far_pull) / inside
        stretch = (stretch - (1 - inside) * far_pull * far) / inside
    return logp, -side * pull, -stretch


@njit(cache=True, inline="always")
def _log_cdf_and_hazard(z: float) -> tuple[float, float]:
    """log Φ(z), and its slope φ(z) / Φ(z)."""
    log_cdf = censored_logp(z, 0.0, 1.0, z)
    hazard = tail_hazard(z) if z <= FAR_TAIL else math.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - log_cdf)
    return log_cdf, hazard


@njit(cache=True, error_model="numpy")
def _student_readings(
    lower: Any, upper: Any, location: Any, sd: Any, nu: Any, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each value with its weight integrated out, and then the weight: together an exact draw."""
    values = location.copy()
    precisions = np.zeros(lower.size)
    for i in range(lower.size):
        if lower[i] == upper[i]:
            z = (lower[i] - location[i]) / sd[i]
        elif upper[i] < np.inf:
            z = student.draw_below((upper[i] - location[i]) / sd[i], nu[i], rng)
        elif lower[i] > -np.inf:
            z = -student.draw_below((location[i] - lower[i]) / sd[i], nu[i], rng)
        else:
            continue
        if not math.isinf(z):  # with ν near zero, a draw can overflow; it then has no weight
            values[i] += sd[i] * z
            weight = 2 * rng.standard_gamma((nu[i] + 1) / 2) / (nu[i] + z * z)
            precisions[i] = weight / sd[i] ** 2
    return values, precisions


def _student_likelihood(
    lower: np.ndarray, upper: np.ndarray, location: np.ndarray, sd: np.ndarray, nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each reading's log-likelihood, and its slopes in the location, the sd and ν."""
    exact = lower == upper
    side = _side(lower, upper)
    end = np.where(np.isfinite(upper), upper, np.where(side > 0, lower, location))
    z = (end - location) / sd
    density, d_nu = student.log_density(z, nu)
    logp = exact * (density - np.log(sd))
    pull = exact * (nu + 1) * z / (nu + z * z)
    d_nu *= exact

    censored = np.flatnonzero(side)
    below = -side[censored] * z[censored]  # by symmetry, every half line is one downwards
    logp[censored], d_nu[censored] = student.log_cdf(below, nu[censored] if nu.ndim else nu)
    pull[censored] = side[censored] * np.exp(density[censored] - logp[censored])
    return logp, pull / sd, (pull * z - exact) / sd, d_nu
