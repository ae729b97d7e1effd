"""The data of the gauges' sampler in `spectral`, whose errors scale with the radar's echo."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rainfield.numerics.spectral.footprint import Footprint, RadarAtGauges, in_space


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
