"""The equations of the surface rainfall at one draw's values, in the model's two forms.

A form knows nothing of a storm's gauges or of the extent of its grid, so it serves any piece of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import boxcox

from rainfield.distributions.box_cox import PowerScale
from rainfield.distributions.censored import CensoredReadings, Scale
from rainfield.distributions.tipping import ShiftedPowerScale, TippingReadings
from rainfield.numerics.spectral import surface_equations as equations
from rainfield.numerics.spectral import two_memories
from rainfield.numerics.spectral.footprint import Footprint
from rainfield.numerics.values import Values

_NO_ECHO = 0.02
"""The share of the dry threshold under which the echo, without its floor, counts as none."""
_FAINTEST = 1e-3
"""The rate in mm/h that stands for a dry radar in the additive form, whose log would be -inf."""


@dataclass(frozen=True)
class Surface[S: Scale](ABC):
    """How the rain at the ground follows from the radar. `averages` are those in its `windows`."""

    scale: S
    hours: float
    """Between scans."""
    signs: tuple[int, int]
    """+1 or -1 for whether the columns run east, and for whether the rows run north."""
    errors_are_rain: ClassVar[bool]
    """Whether what a site does not share with others is rain, or else an error of its gauge."""

    @abstractmethod
    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """Radar rates as the windows average them."""

    def windows(self, values: Values) -> tuple[Footprint, ...]:
        """The radar's footprint, and then any window whose shape in space is not learnt."""
        return (Footprint.of(values, self.signs),)

    @abstractmethod
    def mean_and_scale(self, values: Values, *averages: np.ndarray) -> tuple[np.ndarray, Any]:
        """On the gauges' scale, the rain is mean + scale × (bias + error)."""

    def at(self, values: Values, series: np.ndarray, locations: np.ndarray) -> tuple[Any, Any]:
        """`mean_and_scale` (time, location), given the `covariate` (row, column, time)."""
        averages = (window.at_locations(series, *locations.T) for window in self.windows(values))
        return self.mean_and_scale(values, *averages)

    def may_rain(self, *averages: np.ndarray) -> np.ndarray:
        """Where a cell without a gauge can be wet."""
        return np.ones(averages[0].shape, bool)

    @abstractmethod
    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> CensoredReadings:
        """The distribution of the readings of working gauges."""

    def local_weights(self, unreliability: np.ndarray) -> np.ndarray:
        """Each site's factor on the variance of its local bias."""
        return np.ones(unreliability.size) if self.errors_are_rain else unreliability

    def local_variance(self, values: Values, unreliability: np.ndarray) -> np.ndarray:
        """Of the bias that sites do not share."""
        return equations.local_variance(values["own_sd"], self.local_weights(unreliability))

    def covariance_in_space(self, values: Values, distance: np.ndarray) -> np.ndarray:
        """Of the bias at the gauges, (station, station)."""
        weights = self.local_weights(values["unreliability"])
        return equations.covariance_in_space(
            distance, values["bias_sd"], values["bias_range"], values["own_sd"], weights
        )

    def covariance_in_time(self, values: Values, gaps: np.ndarray) -> np.ndarray:
        """Of the bias, between scans so many apart."""
        return equations.covariance_in_time(gaps, *_in_time(values), self.hours)

    def series(
        self, values: Values, white: np.ndarray, known: np.ndarray | None = None
    ) -> np.ndarray:
        """White noise (time, series) given `covariance_in_time`, after any `known` scans.

        It is a recursion, so that its cost is linear in the scans.
        """
        known = white[:0] if known is None else known
        duration, slow_ratio, slow_hours = _in_time(values)
        durations = (duration, slow_hours / self.hours)
        scans = len(known) + len(white)
        form = two_memories.innovations(np.ones(1), slow_ratio, durations, 0.0, scans)
        return two_memories.extend(form, known, white)


@dataclass(frozen=True)
class ScaledSurface(Surface[ShiftedPowerScale]):
    """Errors that scale with the radar's echo, and gauges that tip."""

    neighbourhood: Footprint
    """The wide window that finds the echo nearby, before the footprint's lag is added."""
    errors_are_rain = True

    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """In mm/h, so that an average keeps the volume."""
        return np.asarray(radar, np.float32)

    def windows(self, values: Values) -> tuple[Footprint, ...]:
        lag = self.neighbourhood.lag + float(values["lag"])
        return (*super().windows(values), self.neighbourhood._replace(lag=lag))

    def mean_and_scale(self, values: Values, *averages: np.ndarray) -> tuple[np.ndarray, Any]:
        footprint, neighbourhood = averages
        # Plain floats leave a grid in single precision.
        floor = float(values["echo_floor"])
        slope = float(values["slope"])
        intercept = float(values["intercept"])
        scale = equations.error_scale(floor, footprint, neighbourhood, self.scale.dry_threshold)
        radar = self.scale.transform(footprint)
        return equations.regression_mean(slope, radar, scale, intercept), scale

    def may_rain(self, *averages: np.ndarray) -> np.ndarray:
        """What gauges catch without any echo, such as dew or a late drip, is not spread further."""
        footprint, neighbourhood = averages
        dry = self.scale.dry_threshold
        return equations.echo(0.0, footprint, neighbourhood, dry) >= _NO_ECHO * dry

    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> TippingReadings:
        return TippingReadings(signal, sd, self.scale, step)


@dataclass(frozen=True)
class AdditiveSurface(Surface[PowerScale]):
    """Errors of one size everywhere, and gauges that round."""

    errors_are_rain = False

    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """On the gauges' scale. Rates are not censored, so zero is well under dry."""
        return boxcox(np.maximum(radar, _FAINTEST), self.scale.power, dtype=float)

    def mean_and_scale(self, values: Values, *averages: np.ndarray) -> tuple[np.ndarray, Any]:
        (footprint,) = averages
        return equations.regression_mean(values["slope"], footprint, 1, values["intercept"]), 1.0

    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> CensoredReadings:
        return CensoredReadings(signal, sd, self.scale, step)


def _in_time(values: Values) -> tuple[float, float, float]:
    """`bias_duration`, `slow_ratio` and `slow_hours`. The additive form's bias has no slow part."""
    slow_ratio = values.get("slow_ratio", 0)
    slow_hours = values.get("slow_hours", 1)
    return float(values["bias_duration"]), float(slow_ratio), float(slow_hours)
