"""Readings that are normal on a Box-Cox scale, zero where it is dry, and perhaps rounded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import boxcox, inv_boxcox

from rainfield.distributions.censored import Scale
from rainfield.distributions.observation import MOST_RAIN
from rainfield.distributions.rounded import log_normal_between
from rainfield.numerics.normal import LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class PowerScale(Scale):
    """(rate^power - 1) / power for rates in mm/h."""

    power: float
    dry_threshold: float

    @property
    def limit(self) -> float:
        return float(boxcox(self.dry_threshold, self.power))

    def latent(self, rate: np.ndarray) -> np.ndarray:
        return boxcox(self.floored(rate), self.power)

    def rate(self, latent: np.ndarray) -> np.ndarray:
        wet = np.clip(latent, self.limit, float(boxcox(MOST_RAIN, self.power)))
        rate = (self.power * wet + 1) ** (1 / self.power) if self.power else inv_boxcox(wet, 0)
        return np.where(latent <= self.limit, 0, rate)

    def log_slope(self, rate: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(self.floored(rate))


def power_gauge(mu: Any, sigma: Any, scale: PowerScale, step: np.ndarray) -> TensorVariable:
    """The distribution of readings in mm/h, whose values on `scale` are Normal(mu, sigma).

    A reading has the probability of the values that give it, or if it is exact, their density.
    """
    power = scale.power
    dry = scale.dry_threshold

    def latent(rate: Any) -> TensorVariable:
        rate = pt.maximum(rate, np.float64(dry))
        return (rate**power - 1) / power if power else pt.log(rate)

    def logp(value: Any, mu: Any, sigma: Any, step: Any) -> TensorVariable:
        # A reading is dry, or exact, or stands for all rates that round to it.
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

    return pm.CustomDist.dist(mu, sigma, step, logp=logp, random=random, class_name="PowerGauge")
