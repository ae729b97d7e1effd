"""How the radar sets the mean and the spread of the rain at the ground, on the gauges' scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba.extending import register_jitable

from rainfield.numerics.spectral.footprint import Footprint, RadarAtGauges, in_space


@register_jitable
def echo(floor: Any, above: Any, nearby: Any, dry: Any) -> Any:
    """The radar rain in mm/h whose cube root scales the errors, for NumPy, numba and PyTensor.

    Echo `nearby` fades out under the `dry` threshold, or drizzle would reach far from every shower.
    """
    return floor + (above + nearby * nearby / (nearby + dry)) / 2


@dataclass(frozen=True)
class ScaledData(RadarAtGauges):
    """The radar in mm/h, and what the readings say of the rain on the scale of `transform`."""

    transform: Callable[[np.ndarray], np.ndarray]
    power: float
    dry_threshold: float
    surroundings: Footprint
    """The wide window that finds the echo nearby, before the footprint's lag is added."""
    hours: float
    """Between scans."""
    limits: np.ndarray
    """Of working gauges: (lower or upper, time, gauge, fill)."""

    @cached_property
    def around(self) -> np.ndarray:
        """The radar's average in the gauges' surroundings in space, (time, gauge)."""
        return in_space(self.radar, *self.locations.T, self.surroundings.blur)

    @property
    def dry_from(self) -> np.ndarray:
        """For each gauge, the scan after its last wet reading."""
        wet = np.isfinite(self.limits[0, ..., 0])
        return np.max(wet * np.arange(1, len(wet) + 1)[:, None], 0)

    def nearby(self, values: Mapping[str, Any]) -> Footprint:
        """The window of the surroundings."""
        return self.surroundings._replace(lag=self.surroundings.lag + float(values["lag"]))

    def mean_and_scale(
        self, values: Mapping[str, Any], above: np.ndarray, nearby: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the rain, given the radar's averages in the footprint and in the surroundings."""
        return mean_and_scale(values, above, nearby, self.transform, self.dry_threshold)


def mean_and_scale(
    values: Mapping[str, Any], above: np.ndarray, nearby: np.ndarray, transform: Any, dry: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the rain on the scale of `transform`, given the radar's averages in the two windows."""
    scale = np.cbrt(echo(float(values["echo_floor"]), above, nearby, dry))
    return float(values["slope"]) * transform(above) + float(values["intercept"]) * scale, scale
