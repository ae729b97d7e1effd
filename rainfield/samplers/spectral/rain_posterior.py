"""The posterior of the gauges' part of `spectral`, as a function of its parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from rainfield.numerics.spectral import latent_rain
from rainfield.numerics.spectral.faults import works
from rainfield.numerics.spectral.footprint import in_space, in_time
from rainfield.numerics.spectral.latent_rain import Errors
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.spectral.two_memories import Innovations, extend, innovations, solve
from rainfield.numerics.values import Values

LINE = ("lag", "shift_east", "shift_north", "blur", "lag_spread", "slope", "intercept")
COVARIANCE = (
    "bias_range",
    "own_sd",
    "bias_sd",
    "bias_duration",
    "slow_hours",
    "slow_ratio",
    "gauge_sd",
)
_REMEMBERED = 12


class RainPosterior:
    """The mean, scale and errors of Z for any parameters, given the gauges' `unreliability`.

    A Metropolis step changes few parameters, so the parts that depend on others are remembered.
    """

    def __init__(self, data: ScaledData, unreliability: np.ndarray) -> None:
        self.data, self.sd = data, np.sqrt(unreliability)
        self.distance, self.scans = cdist(data.locations, data.locations), data.radar.shape[2]
        self._memory: dict[str, dict[Any, Any]] = {}

    def reweigh(self, unreliability: np.ndarray) -> None:
        """Take other unreliabilities."""
        sd = np.sqrt(unreliability)
        if not np.array_equal(sd, self.sd):
            self.sd, self._memory["eigen"], self._memory["errors"] = sd, {}, {}

    def errors(self, values: Values) -> Errors:
        """Their joint distribution."""

        def factorise() -> Errors:
            spectrum, vectors = self._eigen(values)
            form = self._form(values, spectrum, values["gauge_sd"] ** 2)
            return latent_rain.errors_of(form, vectors, self.sd)

        return self._remembered("errors", tuple(values[name] for name in COVARIANCE), factorise)

    def noise(self, values: Values, error: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the errors' white part: a free draw, corrected by what its sum has wrong."""
        errors, sd = self.errors(values), values["gauge_sd"]
        bias, noise = rng.standard_normal((2, *error.shape))
        bias = extend(self._form(values, np.ones(1), 0.0), bias[:0], bias)
        wrong = error @ errors.forward - np.sqrt(self._eigen(values)[0]) * bias - sd * noise
        return (sd * noise + sd**2 * solve(errors.form, wrong)) @ errors.back

    def mean_and_scale(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Of Z, (time, gauge)."""
        data, window = self.data, self.data.footprint(values)

        def shifted() -> np.ndarray:
            rows, columns = data.locations.T
            return in_space(data.radar, rows - window.down, columns - window.across, window.blur)

        def nearby() -> np.ndarray:
            return in_time(data.around, *data.nearby(values)[:2])

        def parts() -> tuple[np.ndarray, np.ndarray]:
            above = in_time(self._remembered("shifted", window[2:], shifted), *window[:2])
            unit = values | {"slope": 1, "intercept": 0}
            return data.mean_and_scale(unit, above, self._remembered("nearby", window.lag, nearby))

        radar, scale = self._remembered("parts", (window, values["echo_floor"]), parts)
        return values["slope"] * radar + values["intercept"] * scale, scale

    def _eigen(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Of the bias's covariance in space, once each gauge is divided by its sd."""

        def decompose() -> tuple[np.ndarray, np.ndarray]:
            covariance = values["bias_sd"] ** 2 * np.exp(self.distance / -values["bias_range"])
            covariance.flat[:: self.sd.size + 1] += values["own_sd"] ** 2
            spectrum, vectors, _ = lapack.dsyevd(covariance / self.sd / self.sd[:, None])
            return np.maximum(spectrum, 0), np.ascontiguousarray(vectors)

        return self._remembered("eigen", tuple(values[n] for n in COVARIANCE[:3]), decompose)

    def _form(self, values: Values, quick: np.ndarray, noise: float) -> Innovations:
        """Series with the bias's memory, these variances of its quick part, and white noise."""
        durations = self.data.durations(values)
        return innovations(quick, values["slow_ratio"], durations, noise, self.scans)

    def _remembered[T](self, kind: str, key: Any, compute: Callable[[], T]) -> T:
        memory = self._memory.setdefault(kind, {})
        memory[key] = found = memory.pop(key) if key in memory else compute()
        if len(memory) > _REMEMBERED:
            del memory[next(iter(memory))]
        return found


class Levels:
    """The likelihood of parameters and faults, with Z held at fixed levels in its intervals."""

    def __init__(
        self, posterior: RainPosterior, fault: np.ndarray, fill: np.ndarray, levels: np.ndarray
    ) -> None:
        self.posterior, self.fill, self.levels = posterior, fill, levels
        self.lower, self.upper = limits_of(posterior.data, fault, fill)

    def likelihood(self, values: Values, z: np.ndarray | None = None, find: bool = False) -> float:
        """Also writes Z into `z`; or, to `find` them, takes the levels from `z`."""
        try:
            errors = self.posterior.errors(values)
        except np.linalg.LinAlgError:
            return -math.inf
        z = np.empty(self.levels.shape) if z is None else z
        parts = (*self.posterior.mean_and_scale(values), self.lower, self.upper, self.levels)
        total = latent_rain.sequential(errors, *parts, z, find)
        return total if math.isfinite(total) else -math.inf


def limits_of(data: ScaledData, fault: np.ndarray, fill: np.ndarray | None = None) -> np.ndarray:
    """The lower and upper limits of Z under these faults: for one `fill`, or for all."""
    limits = data.limits
    if fault.any():
        limits, blocked = limits.copy(), ~works(fault, limits.shape[1])
        limits[0, blocked], limits[1, blocked] = -np.inf, np.inf
    if fill is None:
        return limits
    at = fill.ravel() + limits.shape[-1] * np.arange(fill.size)
    return limits.reshape(2, -1).take(at, axis=1).reshape(2, *fill.shape)
