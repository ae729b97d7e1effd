"""The Box-Cox scale on which gauge depths are normal.

    X = log h + ((depth / h)^power - 1) / power

for depths in mm over intervals of h hours. At power 0 this is the log depth of Sahu et al. (2005).
The power acts on the rate in mm/h, as it does for the radar. So a radar that agrees with the gauges
has slope 1 and intercept log h at every power, and variances mean the same at every interval.
"""

import math
from dataclasses import dataclass

import numpy as np

_LARGEST_LOG = 60.0  # a depth beyond it would overflow as a rate in single precision


@dataclass(frozen=True)
class DepthScale:
    """X as a function of the depth in mm, and back."""

    power: float = 0.0
    hours: float = 1.0

    def covariate(self, log_rate: np.ndarray) -> np.ndarray:
        """The Box-Cox transform of rates in mm/h, from their logs."""
        if not self.power:
            return log_rate
        return np.expm1(self.power * log_rate.astype(float)).astype(log_rate.dtype) / self.power

    def latent(self, depth: np.ndarray) -> np.ndarray:
        """X. Under a power, a depth of zero has a finite X, and so has a probability."""
        with np.errstate(divide="ignore"):
            logs = np.log(depth)
        if not self.power:
            return logs
        return self.covariate(logs - math.log(self.hours)) + math.log(self.hours)

    def depth(self, latent: np.ndarray) -> np.ndarray:
        """The inverse of `latent`, and zero below its range."""
        return np.exp(np.minimum(self._log_depth(latent), _LARGEST_LOG))

    def log_slope(self, latent: np.ndarray) -> np.ndarray:
        """log dX/d(depth), the Jacobian of a density per mm."""
        varying = (self.power - 1) * self._log_depth(latent) if self.power < 1 else 0.0
        return np.asarray(varying - self.power * math.log(self.hours))

    def _log_depth(self, latent: np.ndarray) -> np.ndarray:
        if not self.power:
            return latent
        shift = math.log(self.hours)
        with np.errstate(divide="ignore"):
            return shift + np.log1p(np.maximum(self.power * (latent - shift), -1)) / self.power
