"""Readings that are normal on a Box-Cox scale, zero where it is dry, and perhaps rounded."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import boxcox, inv_boxcox

from rainfield.distributions.observation import MOST_RAIN, Measure
from rainfield.distributions.rounded import log_normal_between
from rainfield.numerics.normal import LOG_ROOT_TWO_PI, log_between


@dataclass(frozen=True)
class PowerScale:
    """(rate^power - 1) / power for rates in mm/h. Up to `dry_threshold` they all count as dry."""

    power: float
    dry_threshold: float

    @property
    def limit(self) -> float:
        """The dry threshold on this scale."""
        return float(boxcox(self.dry_threshold, self.power))

    def latent(self, rate: np.ndarray) -> np.ndarray:
        """Rates on this scale, every dry one exactly at the limit."""
        # Compared in the rates' own precision, where 0.1 in a file equals a threshold of 0.1.
        rate = np.where(rate <= self.dry_threshold, np.float64(self.dry_threshold), rate)
        return boxcox(rate, self.power)

    def rate(self, latent: np.ndarray) -> np.ndarray:
        """Values on this scale as rates, every dry one exactly zero."""
        wet = np.clip(latent, self.limit, float(boxcox(MOST_RAIN, self.power)))
        rate = (self.power * wet + 1) ** (1 / self.power) if self.power else inv_boxcox(wet, 0)
        return np.where(latent <= self.limit, 0, rate)

    def read(self, latent: np.ndarray, step: Any) -> np.ndarray:
        """What an instrument reads that rounds to multiples of `step` in mm/h, unless that is 0."""
        return _rounded(self.rate(latent), step)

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


def power_gauge(
    name: str, mu: Any, sigma: Any, scale: PowerScale, step: np.ndarray, **kwargs: Any
) -> TensorVariable:
    """Add readings in mm/h to the current model, whose values on `scale` are Normal(mu, sigma).

    A reading has the probability of the values that give it, or if it is exact, their density.
    """
    power, dry = scale.power, scale.dry_threshold

    def latent(rate: Any) -> TensorVariable:
        rate = pt.maximum(rate, np.float64(dry))
        return (rate**power - 1) / power if power else pt.log(rate)

    def logp(value: Any, mu: Any, sigma: Any, step: Any) -> TensorVariable:
        unit = pt.switch(step > 0, step, 1)
        rounded = pt.switch(step > 0, unit * pt.round(value / unit), value)
        is_dry = pt.eq(rounded, 0) | (rounded + step / 2 <= np.float64(dry))
        exact = pt.eq(step, 0) & ~is_dry
        # The cases not taken get harmless numbers, or their gradients would bring in NaN.
        high = (latent(pt.switch(is_dry, 0, rounded) + step / 2) - mu) / sigma
        low = pt.switch(is_dry | exact, high - 1, (latent(rounded - step / 2) - mu) / sigma)
        jacobian = (power - 1) * pt.log(pt.switch(exact, value, 1))
        density = jacobian - high**2 / 2 - pt.log(sigma) - LOG_ROOT_TWO_PI
        return pt.switch(exact, density, log_normal_between(low, high, is_dry))

    def random(mu: Any, sigma: Any, step: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        return scale.read(rng.normal(mu, sigma, size), step)

    return pm.CustomDist(
        name, mu, sigma, step, logp=logp, random=random, class_name="PowerGauge", **kwargs
    )


@dataclass(frozen=True)
class PowerReadings:
    """Rates whose values on `scale` are normal about `location`. `step` is as in `read`."""

    location: np.ndarray
    sd: np.ndarray
    scale: PowerScale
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
        """The log-likelihood of rates in mm/h."""
        lower, upper = self.scale.limits(observed, self.step)
        low, high = (lower - self.location) / self.sd, (upper - self.location) / self.sd
        jacobian = (self.scale.power - 1) * np.log(np.where(lower == upper, observed, 1.0))
        density = jacobian - high**2 / 2 - np.log(self.sd) - LOG_ROOT_TWO_PI
        return np.where(lower == upper, density, log_between(low, high))

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""

        def score(rate: np.ndarray) -> np.ndarray:
            step, rate = self.step, np.asarray(rate, float)
            steps = np.floor(np.maximum(rate, 0) / np.where(step > 0, step, 1) + 1e-9)
            latent = self.scale.latent(np.where(step > 0, step * (steps + 0.5), rate))
            return np.where(rate < 0, -np.inf, (latent - self.location) / self.sd)

        return log_between(score(lower), score(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h."""
        return self.scale.read(rng.normal(self.location, self.sd), self.step)
