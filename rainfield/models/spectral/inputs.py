"""The gauges of the `spectral` model, and the radar above them."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import boxcox

from rainfield import checks
from rainfield.data.resolution import gauge_resolution, hours
from rainfield.data.storm import Storm
from rainfield.distributions.box_cox import PowerScale
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.fourier_field import signs
from rainfield.numerics.gaps import filled
from rainfield.numerics.spectral.footprint import GaugeData
from rainfield.numerics.values import Values

UNRELIABILITY = (3.0, 2.0)
"""The shape and scale of the inverse gamma prior of a gauge's unreliability, whose mean is one."""
_FAINTEST = 1e-3


def power_scale(name: str, power: float, dry_threshold: float) -> PowerScale:
    """The scale of a setting, checked."""
    dry_threshold = checks.positive("dry_threshold", dry_threshold)
    return PowerScale(checks.number(name, power, 0, 1), dry_threshold)


class GaugeInputs:
    """A storm's gauges. Locations are rows and columns, and the radar is on the gauges' scale."""

    def __init__(self, storm: Storm, power: float, dry_threshold: float) -> None:
        self.storm, self.scale = storm, power_scale("gauge_power", power, dry_threshold)
        gauge = storm.gauge
        self.rates = np.where(gauge.values <= dry_threshold, 0, gauge.values.astype(float))
        self.seen = np.nonzero(np.isfinite(self.rates))
        self.any = bool(self.seen[0].size)
        self.coords = {"station": gauge["station"].values} if self.any else {}
        self.locations = self.locations_at(gauge["station_x"].values, gauge["station_y"].values)
        self.distance = cdist(self.locations, self.locations)
        self.gaps = linalg.toeplitz(np.arange(float(storm.shape[0])))
        self.step = np.zeros(gauge.shape[1])
        """In mm/h; zero where a gauge is not known to round."""
        if self.any and "interval_seconds" in storm.dataset.attrs:
            self.step = np.nan_to_num(gauge_resolution(storm) / hours(storm))

    def locations_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Locations in metres as (location, 2)."""
        first = self.storm.y[0], self.storm.x[0]
        return (np.column_stack([y, x]) - first) / self.storm.spacing

    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """Radar rates on the gauges' scale. They are not censored, so zero is well under dry."""
        return boxcox(np.maximum(radar, _FAINTEST), self.scale.power, dtype=float)

    @cached_property
    def data(self) -> GaugeData:
        """For the sampler. A missing radar reading is replaced by the nearest in space and time."""
        radar = self.covariate(self.storm.radar.values)
        if np.isnan(radar).any():
            radar = filled(radar)
        series = np.ascontiguousarray(radar.transpose(1, 2, 0))
        limits = self.scale.limits(self.rates, self.step)
        return GaugeData(*limits, series, self.locations, *signs(self.storm.spacing))

    def footprint(self, lag: Any, spread: Any, east: Any, north: Any, blur: Any) -> TensorVariable:
        """The radar's average (time, station) in a Gaussian window before and beside each gauge."""

        def window(centres: Any, sd: Any, size: int) -> TensorVariable:
            return pt.special.softmax(
                -((np.arange(size) - centres[:, None]) ** 2) / (2 * sd**2), -1
            )

        data, (scans, rows, columns) = self.data, self.storm.shape
        by_row = window(self.locations[:, 0] - data.north * north, blur, rows)
        by_column = window(self.locations[:, 1] - data.east * east, blur, columns)
        in_rows = pt.dot(by_row, data.radar.reshape(rows, -1)).reshape((-1, columns, scans))
        in_space = (by_column[:, :, None] * in_rows).sum(1)
        return window(np.arange(scans) - lag, spread, scans) @ in_space.T

    def readings(self, values: Values) -> CensoredReadings:
        """The distribution of the gauges' readings."""
        sd = values["gauge_sd"] * np.sqrt(values["unreliability"])
        return CensoredReadings(self.data.line(values) + values["bias"], sd, self.scale, self.step)
