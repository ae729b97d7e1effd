"""Free gamma weights, one on the precision of each reading, which make its noise Student's.

    weight ~ Gamma(α, scale),  noise ~ Normal(0, sd / √weight)
    ⇒  noise ~ StudentT(2α, 0, sd / √(α scale))

So a sampler integrates the weights out, and then draws them from their full conditional.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from rainfield.samplers.shared.expressions import given, sources, uniform
from rainfield.samplers.shared.instruments import Arguments, Instrument
from rainfield.samplers.shared.probing import Probe, close


@dataclass(frozen=True, eq=False)
class GammaWeights:
    """A variable that has been integrated out of an instrument."""

    variable: TensorVariable
    instrument: Instrument
    """With Student's noise."""
    index: np.ndarray
    """Each reading's place in the flattened variable. A missing reading's weight is not there."""
    shape: tuple[int, ...]
    logarithmic: bool
    """Whether a point holds the weights' logarithms."""

    @property
    def prior(self) -> list[TensorVariable]:
        """α and the scale."""
        return list(self.variable.owner.op.dist_params(self.variable.owner))

    def draw(
        self,
        location: np.ndarray,
        arguments: Arguments,
        prior: list[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The weights given the readings' location, as a point holds them."""
        alpha, scale = (np.broadcast_to(value, self.shape).ravel() for value in prior)
        readings = self.instrument.readings
        precisions = readings.pseudo_readings(location, arguments.sd, arguments.nu, rng)[1]
        weights = np.empty(alpha.size)
        weights[self.index] = precisions * np.square(arguments.sd) * (alpha * scale)[self.index]
        unused = np.ones(alpha.size, bool)
        unused[self.index] = False
        weights[unused] = rng.gamma(alpha[unused], scale[unused])
        weights = np.maximum(weights, np.finfo(float).tiny).reshape(self.shape)
        return np.log(weights) if self.logarithmic else weights


def gamma_weights(
    probe: Probe, instrument: Instrument, variable: TensorVariable
) -> GammaWeights | None:
    """None unless a variable of the instrument's sd is such weights."""
    model = probe.model
    readings = instrument.readings
    transform = model.rvs_to_transforms[variable]
    bounded = np.isfinite(readings.lower) & np.isfinite(readings.upper)
    if (
        not isinstance(variable.owner.op, pm.Gamma)
        or probe.size(variable) < max(2, instrument.size)
        or not (transform is None or isinstance(transform, LogTransform))
        or readings.noise != "normal"
        or (bounded & (readings.lower < readings.upper)).any()  # Student's noise is not rounded
        or variable in sources(model, instrument.location)
    ):
        return None
    index = _weighted(probe, instrument, variable)
    if index is None:
        return None
    shape = probe.shapes[variable]

    def of_readings(parameter: TensorVariable) -> TensorVariable:
        scalar = uniform(parameter)
        picked = pt.broadcast_to(parameter, shape).ravel()[pt.as_tensor(index)]
        return (picked if scalar is None else scalar).astype("float64")

    alpha, scale = map(of_readings, variable.owner.op.dist_params(variable.owner))
    sd = given(model, instrument.arguments.sd, variable, pt.ones(shape))
    scalar = uniform(sd)
    sd = (sd if scalar is None else scalar) / pt.sqrt(alpha * scale)
    student = replace(
        instrument,
        readings=replace(readings, noise="student"),
        arguments=instrument.arguments._replace(sd=sd, nu=2 * alpha),
    )
    return GammaWeights(variable, student, index, shape, transform is not None)


def _weighted(probe: Probe, instrument: Instrument, variable: TensorVariable) -> np.ndarray | None:
    """Which element multiplies each reading's precision, if each has its own and that is all."""
    name = probe.model.rvs_to_values[variable].name
    logarithmic = probe.model.rvs_to_transforms[variable] is not None
    size = probe.size(variable)
    sd = probe.function([instrument.arguments.sd])

    def factors(point: dict[str, np.ndarray], weights: np.ndarray) -> np.ndarray:
        both = np.reshape([np.ones(size), weights], (2, *probe.shapes[variable]))
        plain, weighted = (sd(point | {name: np.log(w) if logarithmic else w})[0] for w in both)
        return np.broadcast_to((plain / weighted) ** 2, instrument.size)

    numbers = np.nan_to_num(factors(probe.points[0], np.arange(1.0, size + 1)))
    index = np.clip(np.rint(numbers) - 1, 0, size - 1).astype(int)
    weights = probe.rng.lognormal(0, 2, size)
    plain = all(close(factors(point, weights), weights[index]) for point in probe.points)
    return index if plain and np.unique(index).size == index.size else None
