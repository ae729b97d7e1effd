"""Gauge readings whose depths are normal on a log or Box-Cox scale, and then rounded."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from rainfield import checks
from rainfield.distributions.observation import Measure
from rainfield.errors import RainfieldError
from rainfield.numerics.gauge_regression import rounding
from rainfield.numerics.gauge_regression.scale import DepthScale
from rainfield.numerics.normal import log_between

_SINGLE_PRECISION = 1 + 1e-6
"""A reading from a file may fall short of the level that it stands for by this factor."""


class RoundedLogNormalRV(SymbolicRandomVariable):
    """The operation behind `RoundedLogNormal`."""

    name = "rounded_log_normal"
    extended_signature = "[rng],[size],(),(),(k),()->[rng],()"
    _print_name = ("RoundedLogNormal", "\\operatorname{RoundedLogNormal}")

    @classmethod
    def rv_op(
        cls,
        mu: Any,
        sigma: Any,
        thresholds: Any,
        shift: Any = 0.0,
        *,
        size: Any = None,
        rng: Any = None,
    ) -> Any:
        return _reading(cls, _shifted_reading, [mu, sigma, thresholds, shift], size, rng)


class RoundedLogNormal(Distribution):
    """The reading of a gauge that rounds a log-normal depth (Sahu et al., 2005).

    A depth under c_1 reads zero, one from c_i up to c_(i+1) reads their midpoint, and one of c_k or
    more reads itself. An observation under c_k has the probability of its interval, and any other
    has the log-normal density.

    Parameters
    ----------
    mu, sigma : float or array
        The mean and the sd of the log of the depth in mm.
    thresholds : array
        Ascending depths c_1 to c_k in mm, above zero, along the last axis.
    shift : float
        With it, `mu` and `sigma` are those of log(shift + depth). So for a field of log(1 + rain),
        `shift=1` gives rounded readings of the rain itself.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from rainfield.distributions import RoundedLogNormal
    >>> gauge = RoundedLogNormal.dist(np.log(0.1), 1.0, [0.1, 0.3, 0.5])
    >>> round(float(np.exp(pm.logp(gauge, 0.0).eval())), 3)
    0.5
    """

    rv_type = RoundedLogNormalRV
    rv_op = RoundedLogNormalRV.rv_op

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, thresholds: Any, shift: float = 0.0, **kwargs: Any
    ) -> TensorVariable:
        parameters = (mu, sigma, _checked(thresholds), np.float64(checks.number("shift", shift, 0)))
        return super().dist([pt.as_tensor(p) for p in parameters], **kwargs)

    def support_point(
        rv: Any, size: Any, mu: Any, sigma: Any, thresholds: Any, shift: Any = 0.0
    ) -> TensorVariable:
        return _shifted_reading(pt.full_like(rv, mu), thresholds, shift)

    def logp(value: Any, mu: Any, sigma: Any, thresholds: Any, shift: Any = 0.0) -> TensorVariable:
        def score(depth: Any) -> TensorVariable:
            return (pt.log(shift + depth) - mu) / sigma

        def density(depth: Any) -> TensorVariable:
            return pm.logp(pm.LogNormal.dist(mu, sigma), shift + depth)

        logp = _logp(value, thresholds, score, density)
        return check_parameters(logp, sigma > 0, msg="sigma > 0")

    def logcdf(
        value: Any, mu: Any, sigma: Any, thresholds: Any, shift: Any = 0.0
    ) -> TensorVariable:
        latent = pt.log(shift + _depth_reading_above(value, thresholds))
        return _logcdf(value, latent, mu, sigma)


class RoundedBoxCoxRV(SymbolicRandomVariable):
    """The operation behind `RoundedBoxCox`."""

    name = "rounded_box_cox"
    extended_signature = "[rng],[size],(),(),(),(),(k)->[rng],()"
    _print_name = ("RoundedBoxCox", "\\operatorname{RoundedBoxCox}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        return _reading(cls, _box_cox_reading, list(parameters), size, rng)


class RoundedBoxCox(Distribution):
    """As `RoundedLogNormal`, with the depth Normal(mu, sigma) on a `DepthScale` of power above 0.

    Values below the range of that scale are depths of zero, and so read zero.
    """

    rv_type = RoundedBoxCoxRV
    rv_op = RoundedBoxCoxRV.rv_op

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, scale: DepthScale, thresholds: Any, **kwargs: Any
    ) -> TensorVariable:
        power, hours = (np.float64(checks.positive(k, v)) for k, v in vars(scale).items())
        parameters = (mu, sigma, power, hours, _checked(thresholds))
        return super().dist([pt.as_tensor(p) for p in parameters], **kwargs)

    def support_point(
        rv: Any, size: Any, mu: Any, sigma: Any, power: Any, hours: Any, thresholds: Any
    ) -> TensorVariable:
        return _box_cox_reading(pt.full_like(rv, mu), power, hours, thresholds)

    def logp(
        value: Any, mu: Any, sigma: Any, power: Any, hours: Any, thresholds: Any
    ) -> TensorVariable:
        def score(depth: Any) -> TensorVariable:
            return (_box_cox_latent(depth, power, hours) - mu) / sigma

        def density(depth: Any) -> TensorVariable:
            # log d(score)/d(depth)
            jacobian = power * pt.log(depth / hours) - pt.log(depth * sigma)
            return pm.logp(pm.Normal.dist(), score(depth)) + jacobian

        logp = _logp(value, thresholds, score, density)
        return check_parameters(logp, sigma > 0, msg="sigma > 0")

    def logcdf(
        value: Any, mu: Any, sigma: Any, power: Any, hours: Any, thresholds: Any
    ) -> TensorVariable:
        latent = _box_cox_latent(_depth_reading_above(value, thresholds), power, hours)
        return _logcdf(value, latent, mu, sigma)


def _shifted_reading(latent: Any, thresholds: Any, shift: Any) -> TensorVariable:
    """The reading at a value of log(shift + depth)."""
    return _rounded(pt.exp(latent) - shift, thresholds)


def _box_cox_latent(depth: Any, power: Any, hours: Any) -> TensorVariable:
    """The value of the scale at a depth in mm."""
    return pt.log(hours) + pt.expm1(power * pt.log(depth / hours)) / power


def _box_cox_reading(latent: Any, power: Any, hours: Any, thresholds: Any) -> TensorVariable:
    """The reading at a value of the scale, and zero below its range."""
    depth = hours * pt.maximum(1 + power * (latent - pt.log(hours)), 0) ** (1 / power)
    return _rounded(depth, thresholds)


def _checked(thresholds: Any) -> Any:
    if not isinstance(thresholds, TensorVariable):
        thresholds = np.atleast_1d(np.asarray(thresholds, float))
        ordered = (thresholds > 0).all() and (np.diff(thresholds) >= 0).all()
        if not (thresholds.size and ordered and np.isfinite(thresholds).all()):
            raise RainfieldError("thresholds must be one or more ascending depths above zero.")
    return thresholds


def _reading(op: Any, read: Callable[..., Any], given: list[Any], size: Any, rng: Any) -> Any:
    """A random reading. `given` holds mu, sigma, and the further arguments of `read`."""
    parameters = [pt.as_tensor(p) for p in given]
    mu, sigma, *further = parameters
    rng = normalize_rng_param(rng)
    size = normalize_size_param(size)
    if rv_size_is_none(size):
        size = implicit_size_from_params(*parameters, ndims_params=op.ndims_params)
    next_rng, latent = pt.random.normal(mu, sigma, size=size, rng=rng, return_next_rng=True)
    inputs = [rng, size, *parameters]
    reading = read(latent, *further)
    return op(inputs=inputs, outputs=[next_rng, reading])(*inputs)


def _logp(
    value: Any, thresholds: Any, score: Callable[[Any], Any], density: Callable[[Any], Any]
) -> TensorVariable:
    """The log-likelihood of readings, from a depth's standard normal score and its log density.

    With z the score, a reading has one of three terms:

        dry, under c_1              log Φ(z(c_1))
        rounded, c_i to c_(i+1)     log(Φ(z(c_(i+1))) − Φ(z(c_i)))
        exact, c_k or more          the log density
    """
    lower, upper = _interval(value, thresholds)
    dry = value < thresholds[..., 0]
    exact = value >= thresholds[..., -1]
    # A switch computes both its cases. Those not taken get harmless numbers in place of 0 and ∞,
    # or their gradients would bring in NaN.
    upper = pt.switch(exact, 2 * lower, upper)
    lower = pt.switch(dry, upper / 2, lower)
    log_probability = log_normal_between(score(lower), score(upper), dry)
    log_density = density(pt.switch(exact, value, upper))
    logp = pt.switch(exact, log_density, log_probability)
    return pt.switch(value < 0, -np.inf, logp)


def _logcdf(value: Any, latent: Any, mu: Any, sigma: Any) -> TensorVariable:
    """log P(reading <= value), given the `latent` value above which the gauge reads more."""
    logcdf = pt.switch(value < 0, -np.inf, _log_cdf((latent - mu) / sigma))
    return check_parameters(logcdf, sigma > 0, msg="sigma > 0")


def _depth_reading_above(reading: Any, thresholds: Any) -> TensorVariable:
    """The least depth for which a gauge reads more than `reading`."""
    middles = (thresholds[..., 1:] + thresholds[..., :-1]) / 2
    levels = pt.concatenate([pt.zeros_like(thresholds[..., :1]), middles], axis=-1)
    reached = levels <= reading[..., None] * _SINGLE_PRECISION
    least = pt.switch(reached, thresholds, 0).max(-1)
    return pt.switch(reached.all(-1), pt.maximum(least, reading), least)


def _interval(depth: Any, thresholds: Any) -> tuple[TensorVariable, TensorVariable]:
    """The last threshold that a depth has reached, or 0; and the next one, or ∞."""
    passed = depth[..., None] >= thresholds
    lower = pt.switch(passed, thresholds, 0).max(-1)
    upper = pt.switch(passed, np.inf, thresholds).min(-1)
    return lower, upper


def _rounded(depth: Any, thresholds: Any) -> TensorVariable:
    """What a gauge reads: zero, the middle of the depth's interval, or the depth itself."""
    lower, upper = _interval(depth, thresholds)
    level = pt.switch(depth < thresholds[..., 0], 0, (lower + upper) / 2)
    return pt.switch(depth < thresholds[..., -1], level, depth)


def log_normal_between(low: Any, high: Any, unbounded: Any) -> TensorVariable:
    """log P(low < Z < high) for a standard normal Z. Where `unbounded`, `low` is ignored."""
    # Far to the right, Φ rounds to 1 at both ends. Such an interval is mirrored to the left.
    mirrored = ~unbounded & (low > -high)
    near = _log_cdf(pt.switch(mirrored, -low, high))
    far = _log_cdf(pt.minimum(low, -high))
    # log(a − b) = log a + log(1 − b / a)
    log_ratio = pt.switch(unbounded, -1, far - near)
    return near + pt.switch(unbounded, 0, pt.log1mexp(log_ratio))


def _log_cdf(z: Any) -> TensorVariable:
    """log Φ(z), whose gradient too is finite in both tails."""
    left = pt.switch(z < 0, z, 0) / np.sqrt(2)
    right = pt.switch(z >= 0, z, 0) / np.sqrt(2)
    # erfcx(x) = exp(x²) erfc(x) does not underflow, as erfc does.
    left_tail = pt.log(pt.erfcx(-left) / 2) - left**2
    right_tail = pt.log1p(-pt.erfc(right) / 2)
    return pt.switch(z < 0, left_tail, right_tail)


def as_depth(rate: np.ndarray, hours: float) -> np.ndarray:
    """Rates as depths in mm, without the noise that could put one on the wrong side of a limit."""
    return np.round(np.asarray(rate, float) * hours, 6)


def as_rate(latent: np.ndarray, thresholds: np.ndarray, scale: DepthScale) -> np.ndarray:
    """What gauges read, in mm/h, for these values on `scale`."""
    return rounding.rounded(scale.depth(latent), thresholds) / scale.hours


def steps_in_words(thresholds: np.ndarray, unit: str) -> str:
    """Text that is equal for two likelihoods if they round alike. `thresholds` is (station, k)."""
    fingerprint = zlib.crc32(thresholds.tobytes())
    return f"gauge steps up to {thresholds.max():g} {unit} (thresholds {fingerprint:08x})"


@dataclass(frozen=True)
class RoundedReadings:
    """Rates (time, station) whose depths on `scale` are Gaussian at `location`, and rounded."""

    location: np.ndarray
    sd: np.ndarray
    thresholds: np.ndarray
    """(station, k) in mm. With k = 0 nothing is rounded, and a zero is taken for `dry_depth`."""
    hours: float
    dry_depth: float
    power: float = 0.0
    focus = ("location", "sd")

    @property
    def scale(self) -> DepthScale:
        """The scale of `location` and `sd`."""
        return DepthScale(self.power, self.hours)

    @property
    def measure(self) -> Measure:
        """Probabilities under the top threshold, and a density above."""
        if not self.thresholds.size:
            return Measure(None)
        dry = self.thresholds[:, 0]
        return Measure(float(dry.max() / self.hours), steps_in_words(self.thresholds, "mm"))

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of rates in mm/h."""
        depth = as_depth(observed, self.hours)
        if not self.thresholds.size:
            depth = np.where(depth == 0, self.dry_depth, depth)
        lower, upper = rounding.limits(depth, self.thresholds, self.scale)
        logp = rounding.log_likelihood(lower, upper, self.location, self.sd, self.scale)
        # An exact reading has a density, which is per mm and must be per mm/h.
        return logp + np.log(self.hours) * (lower == upper)

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""

        def score(rate: np.ndarray) -> np.ndarray:
            depth = rounding.depth_reading_above(np.asarray(rate) * self.hours, self.thresholds)
            latent = np.where(np.less(rate, 0), -np.inf, self.scale.latent(depth))
            return (latent - self.location) / self.sd

        return log_between(score(lower), score(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h."""
        return as_rate(rng.normal(self.location, self.sd), self.thresholds, self.scale)
