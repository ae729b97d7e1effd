"""What the ensemble Kalman smoother is given: the dynamics, the readings, and its settings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rainfield.numerics.ensemble.localisation import Localisation, Tiles
from rainfield.numerics.ensemble.noise import Noise


class Overflow(ArithmeticError):
    """Some member is no longer finite; or what it predicts for an `instrument` is not."""

    def __init__(self, step: int, instrument: str = "") -> None:
        super().__init__(step, instrument)
        self.step = step
        self.instrument = instrument


class Scheme(NamedTuple):
    """The smoother's settings."""

    members: int
    lag: int
    """How many later steps with readings update a state."""
    localisation: Localisation
    square_root: bool = False
    inflation: float | Literal["adaptive"] = 1.0


class Dynamics(ABC):
    """x[t] = f(x[t - 1]) + noise, for a flat state. At the first step, f is the initial mean."""

    steps: int
    size: int

    @abstractmethod
    def forecast(self, ensemble: np.ndarray, step: int) -> np.ndarray:
        """f of each member, as a new array (state, member). Before step 0 there are no rows."""

    @abstractmethod
    def noise_sd(self, step: int) -> np.ndarray:
        """(state, 1)."""

    def advance(self, ensemble: np.ndarray, step: int, noise: Noise) -> np.ndarray:
        """The forecast with its noise."""
        ensemble = self.forecast(ensemble, step)
        noise.add(ensemble, self.noise_sd(step))
        if not math.isfinite(ensemble.sum()):
            raise Overflow(step)
        return ensemble


class Gaussian(NamedTuple):
    """Normal readings, each (reading, 1). A precision of zero says nothing."""

    values: np.ndarray
    precisions: np.ndarray
    log_density: np.ndarray | None = None
    """Of the true readings that each stands for, given all earlier ones, if that is known."""


@dataclass(frozen=True, eq=False)
class Readings(ABC):
    """Some readings of one step."""

    cells: np.ndarray
    """The state's values that they read, in rising order; or with an `operator`, lie near."""
    operator: Callable[[np.ndarray], np.ndarray] | None
    """h, from an ensemble to (reading, member)."""

    @property
    def index(self) -> np.ndarray | slice:
        """`cells`; as a slice if they are the state's first values, which saves copying them."""
        first = self.operator is None and self.cells[-1] == self.cells.size - 1
        return slice(self.cells.size) if first else self.cells

    def predicted(self, ensemble: np.ndarray) -> np.ndarray:
        """What each member would read without errors."""
        return ensemble[self.index] if self.operator is None else self.operator(ensemble)

    @abstractmethod
    def gaussian(
        self, centre: np.ndarray, anomalies: np.ndarray, q: np.ndarray, tiling: Sequence[Tiles]
    ) -> Gaussian:
        """Normal readings to take their place, given the forecast and its further variance `q`."""


@dataclass(frozen=True, eq=False)
class NormalReadings(Readings):
    """Readings that are normal already."""

    values: np.ndarray
    precisions: np.ndarray

    def gaussian(
        self, centre: np.ndarray, anomalies: np.ndarray, q: np.ndarray, tiling: Sequence[Tiles]
    ) -> Gaussian:
        """Themselves, in the ensemble's precision."""
        return Gaussian(
            self.values.astype(centre.dtype)[:, None], self.precisions.astype(centre.dtype)[:, None]
        )
