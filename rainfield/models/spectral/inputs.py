"""The gauges of the `spectral` model, and the radar above them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.spatial.distance import cdist
from scipy.special import boxcox

from rainfield import checks
from rainfield.data.resolution import gauge_resolution, hours
from rainfield.data.storm import Storm
from rainfield.distributions.box_cox import PowerScale
from rainfield.distributions.censored import CensoredReadings, Scale
from rainfield.distributions.fourier_field import signs
from rainfield.distributions.tipping import ShiftedPowerScale, TippingReadings, tipping_limits
from rainfield.numerics.gaps import filled
from rainfield.numerics.spectral.faults import stray, stuck, works
from rainfield.numerics.spectral.footprint import Footprint, GaugeData, RadarAtGauges, in_time
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values

UNRELIABILITY = (3.0, 2.0)
"""The shape and scale of the inverse gamma prior of a gauge's unreliability, whose mean is one."""
# The window of the echo nearby. It looks back, since rain lingers after its echo has gone.
_NEARBY_BEFORE_HOURS = 1 / 6
_NEARBY_SD_HOURS = 1 / 5
_NEARBY_SD_METRES = 4000.0
_STRAY_HOURS = 0.5
_BRIEF_HOURS = 1 / 6
_FAINTEST = 1e-3

type Average = Callable[[Footprint], np.ndarray]
"""The radar's averages in a window, at some locations and scans."""


def is_local(settings: Mapping[str, Any]) -> bool:
    """Whether the dynamics vary from place to place. Older fits have no such setting."""
    dynamics = settings.get("dynamics", "uniform")
    return checks.choice("dynamics", dynamics, "auto", "local", "uniform") != "uniform"


def power_scale(name: str, power: float, dry_threshold: float) -> PowerScale:
    """The scale of a setting, checked."""
    dry_threshold = checks.positive("dry_threshold", dry_threshold)
    return PowerScale(checks.number(name, power, 0, 1), dry_threshold)


def gauge_inputs(storm: Storm, settings: Mapping[str, Any]) -> "ScaledInputs | AdditiveInputs":
    """A storm's gauges under these settings. Fits of format 1 lack `ground`, and are additive."""
    ground = checks.choice("ground", settings.get("ground", "additive"), "scaled", "additive")
    scale = power_scale("gauge_power", settings["gauge_power"], settings["dry_threshold"])
    if ground == "additive":
        return AdditiveInputs(storm, scale)
    return ScaledInputs(storm, ShiftedPowerScale(scale.power, scale.dry_threshold))


class GaugeInputs[S: Scale](ABC):
    """A storm's gauges. Locations are rows and columns."""

    data: RadarAtGauges

    def __init__(self, storm: Storm, scale: S) -> None:
        self.storm = storm
        self.scale = scale
        gauge = storm.gauge
        self.rates = np.where(gauge.values <= scale.dry_threshold, 0, gauge.values.astype(float))
        self.any = bool(np.isfinite(self.rates).any())
        self.locations = self.locations_at(gauge["station_x"].values, gauge["station_y"].values)
        self.distance = cdist(self.locations, self.locations)
        timed = "interval_seconds" in storm.dataset.attrs
        self.hours = hours(storm) if timed else 1.0
        self.step = np.zeros(gauge.shape[1])
        """In mm/h; zero where a gauge is not known to have one."""
        if self.any and timed:
            self.step = np.nan_to_num(gauge_resolution(storm) / self.hours)

    @property
    def seen(self) -> tuple[np.ndarray, ...]:
        """The scans and stations of the readings that count."""
        return np.nonzero(np.isfinite(self.rates))

    @property
    def coords(self) -> dict[str, Any]:
        """The gauges' dimensions in a model."""
        stations = self.storm.gauge["station"].values
        readings = range(self.seen[0].size)
        return {"gauge_reading": readings, "station": stations} if self.any else {}

    @abstractmethod
    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """Radar rates as the windows average them."""

    @abstractmethod
    def mean_and_scale(self, values: Values, average: Average) -> tuple[np.ndarray, Any]:
        """On the gauges' scale, the rain is mean + scale × bias."""

    @abstractmethod
    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> CensoredReadings:
        """The distribution of the readings of working gauges."""

    def readings(self, values: Values) -> CensoredReadings:
        """The distribution of the gauges' readings."""
        mean, scale = self.at(values, self.locations)
        sd = scale * values["gauge_sd"] * np.sqrt(values["unreliability"])
        return self.readings_about(mean + scale * values["bias"], sd, self.step)

    def at(self, values: Values, locations: np.ndarray) -> tuple[np.ndarray, Any]:
        """`mean_and_scale` at some locations, (time, location)."""
        return self.mean_and_scale(
            values, lambda window: window.at_locations(self.data.radar, *locations.T)
        )

    def locations_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Locations in metres as (location, 2)."""
        first = self.storm.y[0], self.storm.x[0]
        return (np.column_stack([y, x]) - first) / self.storm.spacing

    def gaps(self) -> TensorVariable:
        """Between the scans, in scans."""
        scans = pt.arange(self.storm.shape[0], dtype="float64")
        return pt.abs(scans[:, None] - scans)

    def footprint(self, lag: Any, spread: Any, east: Any, north: Any, blur: Any) -> TensorVariable:
        """The radar's average (time, station) in a Gaussian window before and beside each gauge."""
        data = self.data
        scans, rows, columns = self.storm.shape
        by_row = _window(self.locations[:, 0] - data.north * north, blur, rows)
        by_column = _window(self.locations[:, 1] - data.east * east, blur, columns)
        in_rows = pt.dot(by_row, data.radar.reshape(rows, -1)).reshape((-1, columns, scans))
        in_space = (by_column[:, :, None] * in_rows).sum(1)
        return _window(np.arange(scans) - lag, spread, scans) @ in_space.T

    def _radar_at_gauges(self) -> tuple[np.ndarray, np.ndarray, int, int]:
        """A missing radar reading is replaced by the nearest in space and time."""
        radar = filled(self.covariate(self.storm.radar.values))
        series = np.ascontiguousarray(radar.transpose(1, 2, 0), float)
        return series, self.locations, *signs(self.storm.spacing)


class ScaledInputs(GaugeInputs[ShiftedPowerScale]):
    """For a ground whose errors scale with the radar's echo, and gauges that tip."""

    def __init__(self, storm: Storm, scale: ShiftedPowerScale) -> None:
        super().__init__(storm, scale)
        # A single tip of so fine a gauge counts as dry.
        self.step = np.where(self.step > 1.01 * scale.dry_threshold, self.step, 0)
        above = storm.radar.values[:, *storm.gauge_cells]
        self.stuck = stuck(self.rates, above <= scale.dry_threshold)
        self.caught = np.where(self.stuck, np.nan, self.rates)
        """The readings that count in the gauges' own cells."""
        # Over a long interval, a shower at the threshold leaves a mean that is far under it.
        unseen = above <= scale.dry_threshold * min(1, _BRIEF_HOURS / self.hours)
        self.stray = stray(self.rates, self.step, unseen, max(1, round(_STRAY_HOURS / self.hours)))
        self.rates[self.stuck | self.stray] = np.nan
        self.any = bool(np.isfinite(self.rates).any())

    @property
    def wide(self) -> Footprint:
        """The window of the echo nearby, before the footprint's lag is added."""
        blur = _NEARBY_SD_METRES / float(np.abs(self.storm.spacing).mean())
        before = _NEARBY_BEFORE_HOURS / self.hours
        spread = _NEARBY_SD_HOURS / self.hours
        return Footprint(before, spread, 0, 0, blur)

    @cached_property
    def data(self) -> ScaledData:  # type: ignore[override]
        """For the sampler."""
        limits = np.array(tipping_limits(self.scale, self.rates, self.step))
        scale = self.scale.transform, self.scale.power, self.scale.dry_threshold
        return ScaledData(*self._radar_at_gauges(), *scale, self.wide, self.hours, limits)

    def surroundings(self, lag: Any) -> TensorVariable:
        """The radar's average (time, station) in a wide window round each gauge."""
        scans = self.storm.shape[0]
        wide = self.data.surroundings
        return _window(np.arange(scans) - wide.lag - lag, wide.spread, scans) @ self.data.around

    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """In mm/h, so that an average keeps the volume."""
        return np.asarray(radar, np.float32)

    def mean_and_scale(self, values: Values, average: Average) -> tuple[np.ndarray, np.ndarray]:
        windows = self.data.footprint(values), self.data.nearby(values)
        return self.data.mean_and_scale(values, *map(average, windows))

    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> TippingReadings:
        return TippingReadings(signal, sd, self.scale, step)

    def at(self, values: Values, locations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self.data
        if locations is not self.locations:
            return super().at(values, locations)
        above = data.footprint(values).at_locations(data.radar, *locations.T)
        return data.mean_and_scale(values, above, in_time(data.around, *data.nearby(values)[:2]))

    def readings(self, values: Values) -> TippingReadings:
        """Those left out of the fit too, so that criteria are of the same readings as others'."""
        readings = super().readings(values)
        working = works(values["fault"], len(self.rates)) | self.stuck | self.stray
        return TippingReadings(readings.location, readings.sd, self.scale, self.step, working)


class AdditiveInputs(GaugeInputs[PowerScale]):
    """For a ground whose errors are of one size everywhere, and gauges that round."""

    @cached_property
    def data(self) -> GaugeData:  # type: ignore[override]
        """For the sampler."""
        return GaugeData(*self._radar_at_gauges(), *self.scale.limits(self.rates, self.step))

    def covariate(self, radar: np.ndarray) -> np.ndarray:
        """On the gauges' scale. Rates are not censored, so zero is well under dry."""
        return boxcox(np.maximum(radar, _FAINTEST), self.scale.power, dtype=float)

    def mean_and_scale(self, values: Values, average: Average) -> tuple[np.ndarray, float]:
        return values["intercept"] + values["slope"] * average(self.data.footprint(values)), 1.0

    def readings_about(self, signal: np.ndarray, sd: np.ndarray, step: Any) -> CensoredReadings:
        return CensoredReadings(signal, sd, self.scale, step)


def _window(centres: Any, sd: Any, size: int) -> TensorVariable:
    return pt.special.softmax(-((np.arange(size) - centres[:, None]) ** 2) / (2 * sd**2), -1)
