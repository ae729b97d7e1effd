"""Readings that are Gaussian on the scale log(1 + rain), and censored where it is dry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.distributions.observation import Measure
from rainfield.numerics.normal import censored_logp, log_between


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


def to_latent(rate: np.ndarray, dry_threshold: float) -> np.ndarray:
    """Rates in mm/h on the model's scale, every dry one exactly at the limit."""
    # Compared in the rates' own precision, where 0.1 in a file equals a threshold of 0.1.
    return np.log1p(np.where(rate <= dry_threshold, np.float64(dry_threshold), rate))


def to_rate(latent: np.ndarray, dry_threshold: float) -> np.ndarray:
    """Values on the model's scale as rates in mm/h, every dry one exactly zero."""
    rate = np.expm1(np.minimum(latent, 80))  # beyond that, single precision overflows
    return np.where(rate > dry_threshold, rate, 0)


@dataclass(frozen=True)
class TobitReadings:
    """Rates whose log1p is normal about `location`, and which read zero up to the threshold."""

    location: np.ndarray
    sd: np.ndarray
    dry_threshold: float
    focus = ("location", "sd")

    @property
    def measure(self) -> Measure:
        """A probability for dry, and a density otherwise."""
        return Measure(self.dry_threshold)

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of rates in mm/h."""
        latent, limit = to_latent(observed, self.dry_threshold), np.log1p(self.dry_threshold)
        logp = censored_logp(latent, self.location, self.sd, limit)
        return np.subtract(logp, latent, out=logp, where=latent > limit)  # the Jacobian

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""

        def score(rate: np.ndarray) -> np.ndarray:
            latent = np.log1p(np.maximum(np.asarray(rate, float), self.dry_threshold))
            return np.where(rate < 0, -np.inf, (latent - self.location) / self.sd)

        return log_between(score(lower), score(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h."""
        return to_rate(rng.normal(self.location, self.sd), self.dry_threshold)
