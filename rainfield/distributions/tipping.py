"""Tipping-bucket gauges, which count whole tips and are right on average.

    reading = step × floor(rain / step + fill)

`fill` is how full the bucket was beforehand. So drizzle under one step tips the bucket now and
then, where rounding would lose all of it. The rain is normal on a transformed scale. A gauge whose
step is zero reads the rain itself, and one that does not work reads zero.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield.distributions.censored import CensoredReadings, Scale
from rainfield.distributions.observation import MOST_RAIN
from rainfield.distributions.rounded import log_normal_between
from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.quantiles import log_mean_mass

FILLS = (np.arange(8) + 0.5) / 8
"""The equally likely values of the fill: the midpoint rule for a uniform one."""
_ROUNDING = 1e-9
"""In tips. A rate that rounding left just under a whole number of them counts as that number."""


@dataclass(frozen=True)
class ShiftedPowerScale(Scale):
    """The Box-Cox transform of rate + `dry_threshold`, moved so that no rain is zero."""

    power: float
    dry_threshold: float

    def transform(self, rate: Any, xp: Any = np) -> Any:
        """Rates on this scale, dry ones too. `xp` is NumPy or `pytensor.tensor`."""
        power = self.power
        shift = self.dry_threshold
        if xp is not np:  # PyTensor would round a plain float to single precision
            power = np.float64(power)
            shift = np.float64(shift)
        return ((rate + shift) ** power - shift**power) / power if power else xp.log1p(rate / shift)

    @property
    def limit(self) -> float:
        return float(self.transform(self.dry_threshold))

    def latent(self, rate: np.ndarray) -> np.ndarray:
        return self.transform(self.floored(rate))

    def rate(self, latent: np.ndarray) -> np.ndarray:
        power = self.power
        shift = self.dry_threshold
        wet = np.clip(latent, self.limit, float(self.transform(MOST_RAIN)))
        raised = (power * wet + shift**power) ** (1 / power) if power else shift * np.exp(wet)
        return (raised - shift) * (latent > self.limit)

    def log_slope(self, rate: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(self.floored(rate) + self.dry_threshold)


def tipping_limits(
    scale: Scale, rate: np.ndarray, step: Any, working: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """Between which values on `scale` the rain gives these readings: (..., fill). NaN has none."""
    rate, step, working = np.broadcast_arrays(rate, step, working)
    limits = _working_limits(scale, *(np.asarray(a, float).tobytes() for a in (rate, step)))
    lower, upper = limits.reshape(2, *rate.shape, FILLS.size).copy()
    blocked = ~working.astype(bool)
    # A blocked gauge's zero allows any rain, and its other readings allow none.
    lower[blocked] = np.where(lower[blocked] > -np.inf, np.inf, -np.inf)
    upper[blocked] = np.inf
    return lower, upper


@lru_cache(4)
def _working_limits(scale: Scale, rates: bytes, steps: bytes) -> np.ndarray:
    """(lower or upper, reading, fill). Every draw of a fit asks for those of the same readings."""
    rate, step = (np.frombuffer(values)[:, None] for values in (rates, steps))
    unit = np.where(step > 0, step, 1.0)
    read = np.where(step > 0, unit * np.round(rate / unit), rate)
    lower, upper = (scale.latent(read + step * (end - FILLS)) for end in (0, 1))
    return np.array([np.where(read > 0, lower, -np.inf), np.where(np.isnan(rate), np.inf, upper)])


def tipped(rain: np.ndarray, step: Any, rng: np.random.Generator) -> np.ndarray:
    """What working gauges read of this rain."""
    tips = np.floor(rain / np.where(step > 0, step, 1) + rng.choice(FILLS, np.shape(rain)))
    return np.where(step > 0, step * tips, rain)


def tipping_gauge(
    mu: Any, sigma: Any, scale: ShiftedPowerScale, step: np.ndarray, working: Any
) -> TensorVariable:
    """The distribution of readings in mm/h, of rain that is Normal(mu, sigma) on `scale`.

    A reading has the probability of the rain that gives it, or if it is exact, a density.
    """
    dry = np.float64(scale.dry_threshold)

    def logp(value: Any, mu: Any, sigma: Any, step: Any, working: Any) -> TensorVariable:
        value, mu, sigma, step = (pt.as_tensor(a)[..., None] for a in (value, mu, sigma, step))
        # The last axis is the fill's. A reading is taken to the nearest whole number of tips.
        unit = pt.switch(step > 0, step, 1)
        read = pt.switch(step > 0, unit * pt.round(value / unit), value)
        zero = pt.eq(read, 0)
        exact = pt.eq(step, 0) & (read > 0)

        def score(rate: Any) -> TensorVariable:
            return (scale.transform(pt.maximum(rate, dry), pt) - mu) / sigma

        # Given the fill, the rain lies from read - step × fill to one step more.
        # The cases not taken get harmless numbers, or their gradients would bring in NaN.
        high = score(read + step * (1 - FILLS))
        low = pt.switch(zero | exact, high - 1, score(read - step * FILLS))
        jacobian = (scale.power - 1) * pt.log(read + dry)
        density = jacobian - high**2 / 2 - pt.log(sigma) - LOG_ROOT_TWO_PI
        given_fill = pt.switch(exact, density, log_normal_between(low, high, zero))

        # The fill is unknown, so it is averaged over. A blocked gauge can only read zero.
        mixed = pt.logsumexp(given_fill, axis=-1) - np.log(FILLS.size)
        return pt.switch(working, mixed, pt.switch(zero[..., 0], 0, -np.inf))

    def random(
        mu: Any, sigma: Any, step: Any, working: Any, rng: Any = None, size: Any = None
    ) -> np.ndarray:
        return working * tipped(scale.rate(rng.normal(mu, sigma, size)), step, rng)

    arguments = mu, sigma, step, working
    return pm.CustomDist.dist(*arguments, logp=logp, random=random, class_name="TippingGauge")


@dataclass(frozen=True)
class TippingReadings(CensoredReadings):
    """Readings in mm/h of rain that is Gaussian around `location` on `scale`."""

    working: Any = True

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of rates in mm/h."""
        observed = np.where(observed <= self.scale.dry_threshold, 0, observed.astype(float))
        logp = self._log_mass(*tipping_limits(self.scale, observed, self.step, self.working))
        exact = (observed > 0) & (self.step == 0) & self.working
        return np.where(exact, super().logp(observed), logp) if exact.any() else logp

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""

        def highest(rate: np.ndarray) -> np.ndarray:
            rate = np.asarray(rate, float)
            unit = np.where(self.step > 0, self.step, 1)
            read = np.maximum(rate, 0)
            read = np.where(self.step > 0, unit * np.floor(read / unit + _ROUNDING), read)
            latent = tipping_limits(self.scale, read, self.step, self.working)[1]
            return np.where(rate[..., None] < 0, -np.inf, latent)

        return self._log_mass(highest(lower), highest(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h."""
        rain = self.scale.rate(rng.normal(self.location, self.sd))
        return self.working * tipped(rain, self.step, rng)

    def _log_mass(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        location = np.asarray(self.location)[..., None]
        sd = np.asarray(self.sd)[..., None]
        low, high = np.broadcast_arrays((lower - location) / sd, (upper - location) / sd)
        rows = (np.ascontiguousarray(a, float).reshape(-1, FILLS.size) for a in (low, high))
        return log_mean_mass(*rows).reshape(low.shape[:-1])
