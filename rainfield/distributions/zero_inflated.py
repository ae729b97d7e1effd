"""Readings that are zero with some chance, and otherwise log-normal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import expit, log_expit

from rainfield.distributions.observation import Measure
from rainfield.numerics import normal


@dataclass(frozen=True)
class ZeroInflatedReadings:
    """The distribution of `ZeroInflatedLogNormal` for arrays of rates in mm/h."""

    logit_zero: np.ndarray
    mu: np.ndarray
    sigma: np.ndarray | float
    ignored: np.ndarray | bool = False
    """Readings that the likelihood leaves out."""

    measure = Measure(dry_up_to=0.0)
    focus = ("logit_zero", "mu", "sigma")

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-probability of each zero, and the log density of each other reading."""
        wet = observed > 0
        logs = np.log(np.where(wet, observed, 1), dtype=float)
        density = -(((logs - self.mu) / self.sigma) ** 2) / 2 - np.log(self.sigma) - logs
        logp = log_expit(np.where(wet, -1, 1) * self.logit_zero)
        return np.where(self.ignored, np.nan, logp + wet * (density - normal.LOG_ROOT_TWO_PI))

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""
        with np.errstate(divide="ignore"):
            ends = [(np.log(np.maximum(end, 0)) - self.mu) / self.sigma for end in (lower, upper)]
        dry = np.where((lower < 0) & (upper >= 0), log_expit(self.logit_zero), -np.inf)
        return np.logaddexp(dry, log_expit(-self.logit_zero) + normal.log_between(*ends))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A replicate of every reading."""
        shape = np.broadcast(self.logit_zero, self.mu, self.sigma).shape
        wet = rng.random(shape) >= expit(self.logit_zero)
        return np.where(wet, rng.lognormal(self.mu, self.sigma, shape), 0.0)


class _ZeroInflatedLogNormalRV(RandomVariable):
    name = "zero_inflated_lognormal"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("ZeroInflatedLogNormal", r"\operatorname{ZeroInflatedLogNormal}")

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, logit_zero: Any, mu: Any, sigma: Any, size: Any
    ) -> np.ndarray:
        mu = mu if size is None else np.broadcast_to(mu, size)
        return ZeroInflatedReadings(logit_zero, mu, sigma).draw(rng)


class ZeroInflatedLogNormal(pm.distributions.Continuous):
    """A likelihood that is zero with some probability, and otherwise log-normal.

    Unlike `pm.HurdleLogNormal` it takes log-odds, so it stays exact where a zero is almost certain.

    Parameters
    ----------
    logit_zero : float or array
        The log-odds of a zero.
    mu, sigma : float or array
        The mean and the sd of the log of a value above zero.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from rainfield.distributions import ZeroInflatedLogNormal
    >>> gauge = ZeroInflatedLogNormal.dist(logit_zero=0.0, mu=1.0, sigma=0.5)
    >>> round(float(np.exp(pm.logp(gauge, 0.0).eval())), 3)
    0.5
    """

    rv_op = _ZeroInflatedLogNormalRV()

    @classmethod
    def dist(cls, logit_zero: Any, mu: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(v) for v in (logit_zero, mu, sigma)], **kwargs)

    def support_point(rv: Any, size: Any, logit_zero: Any, mu: Any, sigma: Any) -> TensorVariable:
        return pt.zeros_like(rv) + pt.exp(mu)

    def logp(value: Any, logit_zero: Any, mu: Any, sigma: Any) -> TensorVariable:
        # The logarithm of a zero would spoil the gradient, even in the branch that is not taken.
        logs = pt.log(pt.where(value > 0, value, 1.0))
        density = -(((logs - mu) / sigma) ** 2) / 2 - pt.log(sigma) - logs - normal.LOG_ROOT_TWO_PI
        log_wet = density - pt.softplus(logit_zero)
        log_dry = -pt.softplus(-logit_zero)
        logp = pt.where(value > 0, log_wet, log_dry)
        return check_parameters(pt.where(value < 0, -np.inf, logp), sigma > 0, msg="sigma > 0")

    def logcdf(value: Any, logit_zero: Any, mu: Any, sigma: Any) -> TensorVariable:
        amount = pm.logcdf(pm.LogNormal.dist(mu, sigma), pt.where(value > 0, value, 1.0))
        log_wet = amount - pt.softplus(logit_zero)
        log_dry = -pt.softplus(-logit_zero)
        logcdf = pt.where(value > 0, pt.logaddexp(log_dry, log_wet), log_dry)
        return pt.where(value < 0, -np.inf, logcdf)
