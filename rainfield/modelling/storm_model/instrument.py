"""An instrument: its readings, the scale that it reads on, and its distribution there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.censored import CensoredRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable

from rainfield.distributions.observation import MOST_RAIN
from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError
from rainfield.modelling.storm_model.scales import ReadingScale

_DENSITY_AT_ZERO = (pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT, pm.Exponential)
"""Of the distributions of positive numbers, those under which a zero is possible."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """What `StormModel.observe` was given."""

    name: str
    distribution: TensorVariable
    """Of all the readings on `scale`, the missing ones too. It broadcasts to their shape."""
    scale: ReadingScale
    rates: np.ndarray
    """The readings in mm/h, with NaN for the missing ones."""
    dim: str
    """Of the observed variable, which holds the others."""

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The values on its scale at which it is censored; infinite where it is not."""
        node = self.distribution.owner
        if not isinstance(node.op, CensoredRV):
            return np.array(-np.inf), np.array(np.inf)
        _, lower, upper = node.inputs
        if rvs_in_graph([lower, upper]):
            raise RainfieldError(
                f"The limits at which {self.name} is censored are random, so it is not known which "
                "readings are dry. Give numbers."
            )
        return value_of(lower).astype(float), value_of(upper).astype(float)

    def values(self, rates: np.ndarray) -> np.ndarray:
        """Rates as its distribution takes them: on its scale, and within its limits."""
        lower, upper = self.limits
        values = np.clip(self.scale.of(rates), lower, upper)
        # Compared in the rates' own precision, where 0.1 in a file equals a limit of 0.1.
        dry = rates <= self.scale.rate(lower).astype(rates.dtype)
        return np.where(dry & (lower >= self.scale.of(np.zeros(()))), lower, values)

    def read(self, values: np.ndarray) -> np.ndarray:
        """Values of its distribution as rates in mm/h, with every dry one exactly zero."""
        rates = np.minimum(self.scale.rate(values), MOST_RAIN)
        return np.where(values <= self.limits[0], 0, rates)

    def check(self) -> None:
        """Refuse a distribution of the wrong shape, or one under which a reading is impossible."""
        self._check_shape()
        seen = np.isfinite(self.rates)
        values = self.values(self.rates)[seen]
        censored = np.broadcast_to(self.limits[0], seen.shape)[seen] == values
        steep = np.isinf(self.scale.log_slope(self.rates[seen])) & ~censored
        if dry := np.count_nonzero(steep | np.isinf(values)):
            raise RainfieldError(
                f"{self.name} has {dry} dry readings, which have no density on the scale "
                f'{self.scale.name}. Censor them by the limit of a Tobit, or use scale="log1p".'
            )
        if self.distribution.dtype.startswith("int"):
            raise RainfieldError(
                f"The distribution of {self.name} is of whole numbers, and rain is not. For a "
                "gauge that counts tips, use RoundedLogNormal."
            )
        if outside := np.count_nonzero(~_possible(self.distribution, values)):
            raise RainfieldError(
                f"{outside} readings of {self.name} are outside the support of its distribution. "
                "Choose one that can read zero and the heaviest rain, such as Tobit, "
                "ZeroInflatedLogNormal or RoundedLogNormal."
            )

    def _check_shape(self) -> None:
        wanted = self.rates.shape
        try:
            shape = shape_of(self.distribution)
        except (ValueError, AssertionError) as error:
            raise RainfieldError(
                f"The arguments of {self.name}'s distribution do not broadcast together. Give each "
                f"the readings' shape {wanted}, or one that broadcasts to it."
            ) from error
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        if len(shape) > len(wanted) or any(size not in (1, needed) for size, needed in pairs):
            hints = {
                "gauge": " The field in the gauges' cells is model.at_gauges(field).",
                "radar": " The field without its padding is model.on_grid(field).",
            }
            raise RainfieldError(
                f"The distribution of {self.name} has the shape {shape}, and its readings have "
                f"{wanted}. Give the distribution of all of them, the missing ones too."
                + hints.get(self.name, "")
            )


def shape_of(variable: TensorVariable) -> tuple[int, ...]:
    """A variable's shape, which is found without drawing it."""
    if None not in variable.type.shape:
        return variable.type.shape
    function = pytensor.function([], variable.shape, mode="FAST_COMPILE")
    return tuple(function().tolist())


def _possible(distribution: TensorVariable, values: np.ndarray) -> Any:
    """Which values are in the support, as far as that does not depend on the parameters."""
    op = distribution.owner.op
    transform = _default_transform(op, distribution) if hasattr(op, "rng_fn") else None
    if isinstance(transform, LogOddsTransform):
        return (values > 0) & (values < 1)
    if isinstance(transform, LogTransform):
        return values >= 0 if isinstance(op, _DENSITY_AT_ZERO) else values > 0
    return np.ones(values.shape, bool)
