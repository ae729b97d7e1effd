"""Readings that are Gaussian on the scale log(1 + rain), and censored where it is dry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.distributions.censored import Scale


class Tobit:
    """A normal variable that reads `limit` whenever it is at or below it (Tobin, 1958).

    This is `pm.Censored` of `pm.Normal`, with observations under the limit raised to it.
    """

    def __new__(
        cls,
        name: str,
        mu: Any,
        precision: Any,
        *,
        limit: float = 0.0,
        observed: np.ndarray | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        observed = None if observed is None else np.maximum(np.asarray(observed, float), limit)
        normal = pm.Normal.dist(mu, tau=precision)
        return pm.Censored(name, normal, lower=np.float64(limit), observed=observed, **kwargs)


@dataclass(frozen=True)
class Log1pScale(Scale):
    """log(1 + rate) for rates in mm/h."""

    dry_threshold: float

    @property
    def limit(self) -> float:
        return float(np.log1p(self.dry_threshold))

    def latent(self, rate: np.ndarray) -> np.ndarray:
        return np.log1p(self.floored(rate))

    def rate(self, latent: np.ndarray) -> np.ndarray:
        rate = np.expm1(np.minimum(latent, 80))  # beyond that, single precision overflows
        return np.where(rate > self.dry_threshold, rate, 0)

    def log_slope(self, rate: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return -latent
