"""Reading an observed variable as instruments: conditionally Gaussian views of the field.

    latent value = location + sd × noise,    location = A θ + offset

The distribution says what the noise is, and in which interval each latent value lies. What the
location is made of does not matter: it is evaluated at a few fields, to see whether it is affine,
and whether each reading reads a single cell. Then A θ is `gain × θ[index]`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield.distributions.latent_normal import LatentNormal, latent_normals
from rainfield.numerics.latent_readings import LatentReadings
from rainfield.samplers.shared.expressions import constant, given, sources, uniform
from rainfield.samplers.shared.probing import WIDE, Evaluate, Probe, close
from rainfield.samplers.shared.transforms import Point

_DIGITS = 13
"""Of a constant gain that is found as a difference. The further ones are rounding."""


class Arguments(NamedTuple):
    """An instrument's parameters, as expressions, values or a gradient.

    Each is a scalar if it is the same for all readings, and otherwise has one value a reading.
    """

    gain: Any
    """1 for an instrument without an `index`."""
    offset: Any
    sd: Any
    nu: Any
    """Infinite unless the noise is Student's."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """Those of a variable's readings that say something, in one flat list."""

    variable: TensorVariable
    readings: LatentReadings
    location: TensorVariable
    arguments: Arguments
    index: np.ndarray | None
    """Each reading's place in the flattened field; None if some read several cells."""
    affine: bool = True
    """If not, the location is any function of the field, and its gain and offset mean nothing."""
    log_jacobian: Any = 0.0
    """What each reading's log-likelihood gains on the scale of the observed variable."""

    @property
    def size(self) -> int:
        """The number of readings."""
        return self.readings.lower.size


def instruments_of(
    probe: Probe, variable: TensorVariable, any_location: bool = False
) -> list[Instrument] | None:
    """What an observed variable's likelihood is the product of; None if it is of another kind."""
    model = probe.model
    observed = constant(model, model.rvs_to_values[variable])
    if observed is None:
        return None
    parts = latent_normals(variable, observed)
    if parts is None:
        return None
    found = []
    for part in parts:
        if part.informative.any():
            instrument = _instrument(probe, variable, part)
            if instrument is None or not (instrument.affine or any_location):
                return None
            found.append(instrument)
    return found


def _instrument(probe: Probe, variable: TensorVariable, part: LatentNormal) -> Instrument | None:
    """None unless the field enters the location alone."""
    model = probe.model
    names = [probe.field_name]
    keep = part.informative

    def flat(expression: TensorVariable) -> TensorVariable:
        expression = expression.astype("float64")
        if keep.ndim != 1 or expression.type.broadcastable != (False,):
            expression = pt.broadcast_to(expression, keep.shape).ravel()
        return expression if keep.all() else expression[pt.as_tensor(np.flatnonzero(keep))]

    def at_level(expression: TensorVariable, level: float) -> TensorVariable:
        """The expression under a field that is the same in all cells."""
        filled = given(model, expression, probe.field, pt.full(probe.grid, np.float64(level)))
        scalar = uniform(filled)
        return flat(filled) if scalar is None else scalar.astype("float64")

    location = flat(part.location)
    evaluate = probe.function([location])
    nu = pt.constant(np.inf, dtype="float64") if part.nu is None else part.nu
    affine = probe.is_affine(lambda point: evaluate(point)[0], names)
    for spread in (part.sd, nu):
        # It may take only its shape from the field.
        if probe.field in sources(model, spread):
            of = probe.function([spread])
            if not probe.ignores(lambda point, of=of: of(point)[0], names):  # type: ignore[misc]
                return None

    offset = at_level(part.location, 0) if affine else pt.constant(0.0, dtype="float64")
    gain = pt.constant(1.0, dtype="float64")
    # A discrete parameter might choose other cells, or switch a gain, at values that no probe has.
    continuous = all(v.dtype.startswith("float") for v in sources(model, location))
    index, gains = _cells(probe, evaluate) if affine and continuous else (None, [])
    if index is not None:
        gain = _gain(gains, at_level(part.location, 1) - offset)
    readings = LatentReadings(part.noise, part.lower[keep], part.upper[keep])
    arguments = Arguments(gain, offset, at_level(part.sd, 0), at_level(nu, 0))
    exact = readings.lower == readings.upper
    jacobian = np.where(exact, np.broadcast_to(part.log_slope, keep.shape)[keep], 0)
    return Instrument(variable, readings, location, arguments, index, affine, jacobian)


def _cells(probe: Probe, evaluate: Evaluate) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The cell that each reading reads, if it is only one; and the gains at each probe."""
    size = int(np.prod(probe.grid))

    def linear(point: Point, field: np.ndarray) -> np.ndarray:
        read = evaluate(point | {probe.field_name: field.reshape(probe.grid)})[0]
        return read - evaluate(point)[0]

    gains = [linear(point, np.full(size, WIDE)) / WIDE for point in probe.points]
    # A field that holds its cells' numbers tells which are picked. A random one then tells whether
    # picking them is all that happens.
    numbers = linear(probe.points[0], np.arange(float(size))) / np.where(gains[0], gains[0], 1)
    index = np.clip(np.rint(numbers), 0, size - 1).astype(int)
    for point, gain in zip(probe.points, gains, strict=True):
        field = probe.rng.normal(0, WIDE, size)
        if not close(linear(point, field), gain * field[index]):
            return None, []
    return index, gains


def _gain(probed: list[np.ndarray], expression: TensorVariable) -> TensorVariable:
    """The simplest expression that has these values at the probes."""
    fixed = all(close(gains, probed[0]) for gains in probed)
    same = all(close(gains, gains[:1]) for gains in probed)
    if fixed and same:
        return pt.constant(float(f"{probed[0][0]:.{_DIGITS}g}"), dtype="float64")
    if fixed:
        return pt.constant(probed[0])
    return expression[0] if same and expression.ndim else expression
