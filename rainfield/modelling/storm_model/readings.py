"""What an instrument reads given one draw, from the distribution that `observe` was given.

The distribution's parameters are computed from the draw. Its log-density, its distribution function
and its draws are PyMC's own, compiled once as functions of those parameters.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import collect_default_updates, reseed_rngs, rvs_in_graph
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.observation import Measure, ObservationModel
from rainfield.distributions.rounded import RoundedBoxCoxRV, RoundedLogNormalRV, steps_in_words
from rainfield.distributions.tensors import value_of
from rainfield.distributions.tobit import Log1pScale
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal
from rainfield.errors import RainfieldError
from rainfield.modelling.storm_model.indexing import with_parameters, without_axes
from rainfield.modelling.storm_model.instrument import Instrument
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_values
from rainfield.samplers.shared.transforms import reproducible

_WORTH_COMPILING = 5000
"""Fewer readings than this take less time in NumPy, over a whole fit, than numba takes to start."""


def observation_model(
    model: pm.Model, instrument: Instrument
) -> Callable[[Values], ObservationModel]:
    """A function from a draw's free variables to the distribution of all these readings."""
    return _tobit(model, instrument) or Likelihood(model, instrument).given


def _tobit(model: pm.Model, instrument: Instrument) -> Callable[[Values], ObservationModel] | None:
    """A Tobit of log(1 + rate) has a kernel, which is several times quicker on a whole radar."""
    node = instrument.distribution.owner
    lower, upper = instrument.limits
    if instrument.scale.name != "log1p" or lower.min() < 0 or np.ptp(lower) or upper.min() < np.inf:
        return None
    normal = node.inputs[0].owner
    if not isinstance(normal.op, pm.Normal):
        return None
    location, sd = normal.op.dist_params(normal)
    if all(sd.broadcastable):
        sd = without_axes(sd, list(range(sd.ndim)))
    evaluate = declared_values(model, {"location": location, "sd": sd})
    scale = Log1pScale(_tidy(np.expm1(lower.min())))

    def given(values: Values) -> CensoredReadings:
        found = evaluate(values)
        everywhere = np.broadcast_to(found["location"], instrument.rates.shape)
        return CensoredReadings(everywhere, found["sd"].astype(float), scale)

    return given


class Likelihood:
    """An instrument's distribution, as functions of those parameters that change between draws."""

    def __init__(self, model: pm.Model, instrument: Instrument) -> None:
        self.instrument = instrument
        shape = instrument.rates.shape
        self._inputs: list[TensorVariable] = []
        varying: dict[str, TensorVariable] = {}

        def as_input(parameter: TensorVariable, core: int) -> TensorVariable:
            if not rvs_in_graph([parameter]):
                # PyTensor may make a scalar constant read-only, and SciPy then fails on its views.
                return pt.constant(np.array(value_of(parameter), ndmin=len(shape) + core))
            varying[str(len(varying))] = parameter
            self._inputs.append(parameter.type())
            return self._inputs[-1]

        self._distribution = with_parameters(instrument.distribution, as_input, shape)
        self._parameters = declared_values(model, varying)
        self._value = pt.tensor("value", shape=shape)
        self.measure = _measure(instrument)

    def given(self, values: Values) -> "Readings":
        """The distribution at one draw."""
        arrays = self._parameters(values).values()
        flat = np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])
        return Readings(self, flat, tuple(array.shape for array in arrays))

    @cached_property
    def logp(self) -> Callable[..., np.ndarray]:
        """Of values on the instrument's scale, and then the parameters."""
        return self._of_values(pm.logp(self._distribution, self._value))

    @cached_property
    def logcdf(self) -> Callable[..., np.ndarray] | None:
        """The same, or None if PyMC has none for this distribution."""
        try:
            return self._of_values(pm.logcdf(self._distribution, self._value))
        except NotImplementedError:
            return None

    def draw(self, parameters: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Values on the instrument's scale."""
        function, generators = self._drawing
        reseed_rngs(generators, int(rng.integers(2**62)))
        try:
            return function(*parameters)
        except NotImplementedError as error:
            raise RainfieldError(
                f"The distribution of {self.instrument.name} has no draws, which predictions and "
                "checks need. Give its CustomDist the argument random."
            ) from error

    def unpacked(self, flat: np.ndarray, shapes: tuple[tuple[int, ...], ...]) -> list[np.ndarray]:
        """The parameters, from the one vector in which `given` holds them."""
        parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
        named = zip(self._inputs, parts[:-1], shapes, strict=True)
        return [part.reshape(shape).astype(v.dtype, copy=False) for v, part, shape in named]

    @cached_property
    def _drawing(self) -> tuple[Callable[..., np.ndarray], list[Any]]:
        updates = collect_default_updates([self._distribution], inputs=self._inputs)
        return self._compiled(self._inputs, self._distribution), list(updates)

    def _of_values(self, output: TensorVariable) -> Callable[..., np.ndarray]:
        # Parameters may be NaN where readings are missing, which must not spoil the others.
        unchecked = out2in(local_remove_check_parameter)
        output = rewrite_graph(output, include=(), custom_rewrite=unchecked)
        return self._compiled([self._value, *self._inputs], output)

    def _compiled(self, inputs: list[Any], output: TensorVariable) -> Callable[..., np.ndarray]:
        mode = None if self.instrument.rates.size >= _WORTH_COMPILING else "FAST_COMPILE"
        with reproducible():
            return pytensor.function(inputs, output, mode, on_unused_input="ignore")


@dataclass(frozen=True)
class Readings:
    """The `ObservationModel` of any distribution. DIC plugs in the means of its parameters."""

    likelihood: Likelihood
    parameters: np.ndarray
    shapes: tuple[tuple[int, ...], ...]
    focus = ("parameters",)

    @property
    def measure(self) -> Measure:
        """Which readings get a probability, by the distribution's class."""
        return self.likelihood.measure

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of rates in mm/h."""
        instrument = self.likelihood.instrument
        values = instrument.values(observed)
        logp = self.likelihood.logp(values, *self._parameters)
        is_probability = has_mass(instrument.distribution, values)
        return logp + np.where(is_probability, 0, instrument.scale.log_slope(observed))

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper). Without a distribution function, all are ruled out."""
        instrument = self.likelihood.instrument
        shape = instrument.rates.shape
        logcdf = self.likelihood.logcdf
        if logcdf is None:
            return np.full(shape, -np.inf)

        def up_to(rate: np.ndarray) -> np.ndarray:
            rate = np.broadcast_to(np.asarray(rate, float), shape)
            found = logcdf(instrument.values(np.maximum(rate, 0)), *self._parameters)
            return np.where(rate < 0, -np.inf, found)

        with np.errstate(divide="ignore", invalid="ignore"):
            low = up_to(lower)
            high = up_to(upper)
            # log(a − b) = log a + log(1 − b / a)
            return np.where(low >= high, -np.inf, high + np.log(-np.expm1(low - high)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h."""
        return self.likelihood.instrument.read(self.likelihood.draw(self._parameters, rng))

    @property
    def _parameters(self) -> list[np.ndarray]:
        return self.likelihood.unpacked(self.parameters, self.shapes)


def has_mass(distribution: TensorVariable, values: np.ndarray) -> np.ndarray:
    """Where the distribution gives a value a probability, and not a density."""
    node = distribution.owner
    if isinstance(node.op, CensoredRV):
        inner, lower, upper = node.inputs
        at_limit = (values <= value_of(lower)) | (values >= value_of(upper))
        return at_limit | has_mass(inner, values)
    if isinstance(node.op, _BaseMixtureRV):
        return np.any([has_mass(component, values) for component in node.inputs[2:]], axis=0)
    if isinstance(node.op, (ZeroInflatedLogNormal, pm.DiracDelta)):
        return values == 0
    thresholds = _thresholds(distribution)
    return np.zeros(values.shape, bool) if thresholds is None else values < thresholds[..., -1]


def _thresholds(distribution: TensorVariable) -> np.ndarray | None:
    """Those of a rounded distribution."""
    node = distribution.owner
    if not isinstance(node.op, RoundedLogNormalRV | RoundedBoxCoxRV):
        return None
    thresholds = node.op.dist_params(node)[node.op.ndims_params.index(1)]
    if rvs_in_graph([thresholds]):
        raise RainfieldError("The thresholds of rounding are random. Give numbers.")
    return value_of(thresholds).astype(float)


def _measure(instrument: Instrument) -> Measure:
    distribution = instrument.distribution
    scale = instrument.scale
    lower, upper = instrument.limits
    words = []
    if (thresholds := _thresholds(distribution)) is not None:
        lower = thresholds[..., 0]
        if thresholds.size == thresholds.shape[-1]:
            thresholds = np.tile(thresholds.ravel(), (instrument.rates.shape[-1], 1))
        words.append(steps_in_words(thresholds, scale.name))
    elif np.ptp(np.maximum(lower, -np.finfo(float).max)):
        words.append(f"dry limits that differ ({zlib.crc32(lower.tobytes()):08x})")
    if upper.min() < np.inf:
        words.append(f"censored above {scale.rate(upper.min()):g} mm/h")
    if type(distribution.owner.op).__name__.startswith("CustomDist"):
        words.append("a CustomDist, whose treatment of zeros is not known")
    zeros = instrument.values(np.zeros(instrument.rates.shape))
    dry = _tidy(scale.rate(lower.max())) if has_mass(distribution, zeros).all() else None
    return Measure(dry, ", ".join(words))


def _tidy(rate: Any) -> float:
    """A threshold as it was written, before a transform and its inverse rounded it."""
    return float(f"{rate:.12g}")
