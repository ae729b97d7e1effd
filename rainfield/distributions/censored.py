"""Readings that are normal on a transformed scale, zero where it is dry, and perhaps rounded."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rainfield.distributions.observation import Measure
from rainfield.numerics.normal import LOG_ROOT_TWO_PI, censored_logp, log_between


class Scale(ABC):
    """An increasing transform of rates in mm/h. Up to `dry_threshold` they all count as dry."""

    dry_threshold: float

    @property
    @abstractmethod
    def limit(self) -> float:
        """The dry threshold on this scale."""

    @abstractmethod
    def latent(self, rate: np.ndarray) -> np.ndarray:
        """Rates on this scale, every dry one exactly at the limit."""

    @abstractmethod
    def rate(self, latent: np.ndarray) -> np.ndarray:
        """Values on this scale as rates, every dry one exactly zero."""

    @abstractmethod
    def log_slope(self, rate: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """The log Jacobian at wet rates, which are given on both scales."""

    def floored(self, rate: np.ndarray) -> np.ndarray:
        """Rates in double precision, every dry one exactly at the threshold."""
        # Compared in the rates' own precision, where 0.1 in a file equals a threshold of 0.1.
        return np.where(rate <= self.dry_threshold, np.float64(self.dry_threshold), rate)

    def read(self, latent: np.ndarray, step: Any) -> np.ndarray:
        """What an instrument reads that rounds to multiples of `step` in mm/h, unless that is 0."""
        return _rounded(self.rate(latent), step) if np.any(step) else self.rate(latent)

    def limits(self, rate: np.ndarray, step: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values between which such an instrument gives these readings. NaN has no limits."""
        rounded = _rounded(rate, step)
        dry = np.where(step > 0, rounded + step / 2, rate) <= self.dry_threshold
        dry |= (rounded == 0) | ((step == 0) & (rate <= self.dry_threshold))
        lower = np.where(dry, -np.inf, self.latent(np.maximum(rounded - step / 2, 0)))
        upper = self.latent(np.where(dry, step / 2, rounded + step / 2))
        missing = np.isnan(rate)
        return np.where(missing, -np.inf, lower), np.where(missing, np.inf, upper)


def _rounded(rate: np.ndarray, step: Any) -> np.ndarray:
    return np.where(step > 0, step * np.round(rate / np.where(step > 0, step, 1)), rate)


@dataclass(frozen=True)
class CensoredReadings:
    """The Tobit likelihood of rain rates: Gaussian on a transformed scale, and censored when dry.

    Parameters
    ----------
    location, sd : array or float
        The mean and the standard deviation on that scale.
    scale : Log1pScale
        The transform of the rate in mm/h, with its dry threshold.
    step : array or float
        The resolution of the readings in mm/h; 0 if they are exact.

    Examples
    --------
    >>> import numpy as np
    >>> from rainfield.models import CensoredReadings, Log1pScale
    >>> gauge = CensoredReadings(np.zeros(1), 1.0, Log1pScale(dry_threshold=0.0))
    >>> np.exp(gauge.logp(np.zeros(1))).round(3)  # the probability of a dry reading
    array([0.5])
    """

    location: np.ndarray
    sd: np.ndarray
    scale: Scale
    step: Any = 0.0
    focus = ("location", "sd")

    @property
    def measure(self) -> Measure:
        """Probabilities for dry and for rounded readings, and a density otherwise."""
        if not np.any(self.step):
            return Measure(self.scale.dry_threshold)
        dry = max(self.scale.dry_threshold, float(np.max(self.step)) / 2)
        return Measure(dry, f"gauge steps ({zlib.crc32(np.asarray(self.step).tobytes()):08x})")

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of rates in mm/h.

        Parameters
        ----------
        observed : numpy.ndarray
            The readings.

        Returns
        -------
        numpy.ndarray
            A log probability where a reading is dry or rounded, and else a log density per mm/h.
        """
        if not np.any(self.step):  # a whole radar has this case, in every draw
            latent = self.scale.latent(observed)
            limit = self.scale.limit
            logp = np.asarray(censored_logp(latent, self.location, self.sd, limit))
            jacobian = self.scale.log_slope(observed, latent)
            return np.add(logp, jacobian, out=logp, where=latent > limit)
        lower, upper = self.scale.limits(observed, self.step)
        low = (lower - self.location) / self.sd
        high = (upper - self.location) / self.sd
        jacobian = self.scale.log_slope(observed, upper)
        # An exact reading has an interval of no width, and gets a density instead.
        density = jacobian - high**2 / 2 - np.log(self.sd) - LOG_ROOT_TWO_PI
        return np.where(lower == upper, density, log_between(low, high))

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper).

        Parameters
        ----------
        lower, upper : numpy.ndarray
            Rates in mm/h. Dry readings count as 0.

        Returns
        -------
        numpy.ndarray
            The log probability of each interval, after censoring and rounding.
        """

        def score(rate: np.ndarray) -> np.ndarray:
            """The normal score below which the instrument reads `rate` at most."""
            step = self.step
            rate = np.asarray(rate, float)
            highest = rate
            if np.any(step):
                steps = np.floor(np.maximum(rate, 0) / np.where(step > 0, step, 1) + 1e-9)
                highest = np.where(step > 0, step * (steps + 0.5), rate)
            latent = self.scale.latent(highest)
            return np.where(rate < 0, -np.inf, (latent - self.location) / self.sd)

        return log_between(score(lower), score(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw Gaussian values, and then censor and round them.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        numpy.ndarray
            Readings in mm/h, with dry ones at 0.
        """
        return self.scale.read(rng.normal(self.location, self.sd), self.step)
