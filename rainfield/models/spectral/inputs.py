"""The gauges of the `spectral` model, and the radar above them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.spatial.distance import cdist

from rainfield import checks
from rainfield.data.resolution import gauge_resolution, hours
from rainfield.data.storm import Storm
from rainfield.distributions.box_cox import PowerScale
from rainfield.distributions.censored import CensoredReadings, Scale
from rainfield.distributions.orientation import signs
from rainfield.distributions.tipping import ShiftedPowerScale, TippingReadings, tipping_limits
from rainfield.models.spectral.surface import AdditiveSurface, ScaledSurface, Surface
from rainfield.numerics.gaps import filled
from rainfield.numerics.spectral.faults import stray, stuck, works
from rainfield.numerics.spectral.footprint import Footprint, GaugeData, RadarAtGauges, in_time
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.spectral.surface_equations import error_sd
from rainfield.numerics.values import Values

UNRELIABILITY = (3.0, 2.0)
"""The shape and scale of the inverse gamma prior of a gauge's unreliability, whose mean is one."""
_NEARBY_BEFORE_HOURS = 1 / 6
"""How far the radar's neighbourhood looks back, since rain lingers after its echo has gone."""
_NEARBY_SD_HOURS = 1 / 5
"""The sd of the neighbourhood in time."""
_NEARBY_SD_METRES = 4000.0
"""The sd of the neighbourhood in space."""
_STRAY_HOURS = 0.5
"""A wet reading is stray if neither its gauge nor the radar shows rain for so long either side."""
_BRIEF_HOURS = 1 / 6
"""The shortest shower that counts as the radar's rain, where the scans are further apart."""
_JUST_OVER = 1.01
"""So that a step equal to the dry threshold is not taken to exceed it by rounding."""


def fresh_unreliability(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from its prior, for sites of which nothing is known."""
    shape, scale = UNRELIABILITY
    return scale / rng.gamma(shape, size=count)


def is_local(settings: Mapping[str, Any]) -> bool:
    """Whether a model's dynamics vary from place to place. Older fits have no such setting."""
    return settings.get("dynamics", "uniform") != "uniform"


def power_scale(name: str, power: float, dry_threshold: float) -> PowerScale:
    """The scale of a setting, checked."""
    dry_threshold = checks.positive("dry_threshold", dry_threshold)
    return PowerScale(checks.number(name, power, 0, 1), dry_threshold)


def gauge_inputs(storm: Storm, settings: Mapping[str, Any]) -> "ScaledInputs | AdditiveInputs":
    """`gauges_of` with a model's settings. Fits of format 1 lack `ground`, and are additive."""
    ground = settings.get("ground", "additive")
    return gauges_of(storm, ground, settings["gauge_power"], settings["dry_threshold"])


def gauges_of(
    storm: Storm, ground: str, gauge_power: float, dry_threshold: float
) -> "ScaledInputs | AdditiveInputs":
    """A storm's gauges, for one of the two forms of the surface rainfall."""
    ground = checks.choice("ground", ground, "scaled", "additive")
    scale = power_scale("gauge_power", gauge_power, dry_threshold)
    if ground == "additive":
        return AdditiveInputs(storm, scale)
    return ScaledInputs(storm, ShiftedPowerScale(scale.power, scale.dry_threshold))


class GaugeInputs[S: Scale]:
    """A storm's gauges. Locations are rows and columns."""

    data: RadarAtGauges
    surface: Surface[S]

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

    def readings(self, values: Values) -> CensoredReadings:
        """The distribution of the gauges' readings."""
        mean, scale = self.at(values, self.locations)
        sd = error_sd(scale, values["gauge_sd"], values["unreliability"])
        return self.surface.readings_about(mean + scale * values["bias"], sd, self.step)

    def at(self, values: Values, locations: np.ndarray) -> tuple[np.ndarray, Any]:
        """The rain's mean and the scale of its errors at some locations, (time, location)."""
        return self.surface.at(values, self.data.radar, locations)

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
        scans, rows, columns = self.storm.shape
        window = Footprint.shifted(lag, spread, east, north, blur, self.surface.signs)
        by_row = _window(self.locations[:, 0] - window.down, window.blur, rows)
        by_column = _window(self.locations[:, 1] - window.across, window.blur, columns)
        by_scan = _window(np.arange(scans) - window.lag, window.spread, scans)
        # The window is a product, so the radar (row, column, time) is averaged an axis at a time.
        in_rows = pt.dot(by_row, self.data.radar.reshape(rows, -1)).reshape((-1, columns, scans))
        in_space = (by_column[:, :, None] * in_rows).sum(1)
        return by_scan @ in_space.T

    def _radar_at_gauges(self) -> tuple[np.ndarray, np.ndarray, int, int]:
        """A missing radar reading is replaced by the nearest in space and time."""
        radar = filled(self.surface.covariate(self.storm.radar.values))
        series = np.ascontiguousarray(radar.transpose(1, 2, 0), float)
        return series, self.locations, *self.surface.signs


class ScaledInputs(GaugeInputs[ShiftedPowerScale]):
    """For a ground whose errors scale with the radar's echo, and gauges that tip."""

    surface: ScaledSurface

    def __init__(self, storm: Storm, scale: ShiftedPowerScale) -> None:
        super().__init__(storm, scale)
        self.surface = ScaledSurface(scale, self.hours, signs(storm.spacing), self._wide_window())
        # A single tip of so fine a gauge counts as dry.
        self.step = np.where(self.step > _JUST_OVER * scale.dry_threshold, self.step, 0)
        overhead = storm.radar.values[:, *storm.gauge_cells]
        self.stuck = stuck(self.rates, overhead <= scale.dry_threshold)
        self.caught = np.where(self.stuck, np.nan, self.rates)
        """The readings that count in the gauges' own cells."""
        # Over a long interval, a shower at the threshold leaves a mean that is far under it.
        unseen = overhead <= scale.dry_threshold * min(1, _BRIEF_HOURS / self.hours)
        self.stray = stray(self.rates, self.step, unseen, max(1, round(_STRAY_HOURS / self.hours)))
        self.rates[self.stuck | self.stray] = np.nan
        self.any = bool(np.isfinite(self.rates).any())

    def _wide_window(self) -> Footprint:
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
        wide = self.surface.neighbourhood
        return ScaledData(*self._radar_at_gauges(), *scale, wide, self.hours, limits)

    def neighbourhood(self, lag: Any) -> TensorVariable:
        """The radar's average (time, station) in a wide window round each gauge."""
        scans = self.storm.shape[0]
        wide = self.surface.neighbourhood
        return _window(np.arange(scans) - wide.lag - lag, wide.spread, scans) @ self.data.around

    def at(self, values: Values, locations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if locations is not self.locations:
            return super().at(values, locations)
        # At the gauges, the dear average of the neighbourhood in space is kept from draw to draw.
        footprint, wide = self.surface.windows(values)
        return self.surface.mean_and_scale(
            values,
            footprint.at_locations(self.data.radar, *locations.T),
            in_time(self.data.around, wide.lag, wide.spread),
        )

    def readings(self, values: Values) -> TippingReadings:
        """Those left out of the fit too, so that criteria are of the same readings as others'."""
        readings = super().readings(values)
        working = works(values["fault"], len(self.rates)) | self.stuck | self.stray
        return TippingReadings(readings.location, readings.sd, self.scale, self.step, working)


class AdditiveInputs(GaugeInputs[PowerScale]):
    """For a ground whose errors are of one size everywhere, and gauges that round."""

    def __init__(self, storm: Storm, scale: PowerScale) -> None:
        super().__init__(storm, scale)
        self.surface = AdditiveSurface(scale, self.hours, signs(storm.spacing))

    @cached_property
    def data(self) -> GaugeData:  # type: ignore[override]
        """For the sampler."""
        return GaugeData(*self._radar_at_gauges(), *self.scale.limits(self.rates, self.step))


def _window(centres: Any, sd: Any, size: int) -> TensorVariable:
    """For each centre, Gaussian weights on 0, 1, ..., size - 1 that add up to one."""
    return pt.special.softmax(-((np.arange(size) - centres[:, None]) ** 2) / (2 * sd**2), -1)
