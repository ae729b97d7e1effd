"""Readings that are Gaussian on the scale log(1 + rain), and censored where it is dry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.distributions.censored import Scale

_HIGHEST = 80
"""The cap on log(1 + rate). Single precision overflows at e to the power 88.7."""


class Tobit:
    """A normal variable that is censored from below (Tobin, 1958).

    This is `pm.Censored` of `pm.Normal`, with observations under the limit raised to it. So a
    reading y above the limit has the normal density, and one at the limit has the probability
    Φ((limit - mu) √precision) that the normal variable is no higher.

    Parameters
    ----------
    mu, precision : float or array
        The mean and the precision before censoring.
    limit : float
        The value that it reads whenever it is at or below it.
    **kwargs
        As for any PyMC distribution, such as `observed`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from rainfield.distributions import Tobit
    >>> with pm.Model() as model:
    ...     gauge = Tobit("gauge", 0.0, 1.0, observed=[0.0])
    >>> round(float(np.exp(model.logp().eval())), 3)
    0.5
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

    @classmethod
    def dist(cls, mu: Any, precision: Any, limit: float = 0.0, **kwargs: Any) -> TensorVariable:
        """Make the distribution without adding it to a model.

        Parameters
        ----------
        mu, precision, limit : float or array
            As for the class.
        **kwargs
            As for any PyMC distribution.

        Returns
        -------
        TensorVariable
            A random variable without a name.
        """
        normal = pm.Normal.dist(mu, tau=precision)
        return pm.Censored.dist(normal, lower=np.float64(limit), **kwargs)


@dataclass(frozen=True)
class Log1pScale(Scale):
    """The transform log(1 + rate), for rates in mm/h.

    Parameters
    ----------
    dry_threshold : float
        Rates up to this, in mm/h, count as dry.

    Examples
    --------
    >>> import numpy as np
    >>> from rainfield.models import Log1pScale
    >>> Log1pScale(dry_threshold=0.1).rate(np.log1p([0.05, 2.0])).round(3)
    array([0., 2.])
    """

    dry_threshold: float

    @property
    def limit(self) -> float:
        return float(np.log1p(self.dry_threshold))

    def latent(self, rate: np.ndarray) -> np.ndarray:
        """Transform rates to this scale.

        Parameters
        ----------
        rate : numpy.ndarray
            Rates in mm/h.

        Returns
        -------
        numpy.ndarray
            log(1 + rate), with every dry rate exactly at `limit`.
        """
        return np.log1p(self.floored(rate))

    def rate(self, latent: np.ndarray) -> np.ndarray:
        """Transform values on this scale back to rates.

        Parameters
        ----------
        latent : numpy.ndarray
            Values of log(1 + rate).

        Returns
        -------
        numpy.ndarray
            Rates in mm/h, with every dry one exactly 0.
        """
        rate = np.expm1(np.minimum(latent, _HIGHEST))
        return np.where(rate > self.dry_threshold, rate, 0)

    def log_slope(self, rate: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Compute the log Jacobian of the transform at wet rates.

        Parameters
        ----------
        rate : numpy.ndarray
            Rates in mm/h.
        latent : numpy.ndarray
            The same rates on this scale.

        Returns
        -------
        numpy.ndarray
            The log of the derivative of `latent` by `rate`.
        """
        return -latent
