"""The gauges of the `spectral` model, and the rain at the ground that a draw of it implies."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist
from scipy.special import boxcox

from rainfield import checks
from rainfield.data.resolution import by_frequency, gauge_resolution, hours
from rainfield.data.storm import Storm
from rainfield.distributions.box_cox import PowerReadings, PowerScale
from rainfield.distributions.fourier_field import signs
from rainfield.numerics import kriging
from rainfield.numerics.spectral.footprint import GaugeData
from rainfield.samplers.spectral.bias_gibbs import UNRELIABILITY

_FAINTEST = 1e-3

type Values = Mapping[str, Any]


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
            radar = radar[*ndimage.distance_transform_edt(np.isnan(radar), None, False, True)]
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

    def readings(self, values: Values) -> PowerReadings:
        """The distribution of the gauges' readings."""
        sd = values["gauge_sd"] * np.sqrt(values["unreliability"])
        return PowerReadings(self.data.line(values) + values["bias"], sd, self.scale, self.step)

    def new_gauges(
        self, values: Values, locations: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What gauges would have read, (time, location). At a gauge's site, it is that gauge."""
        footprint = self.data.footprint(values).at_locations(self.data.radar, *locations.T)
        mean, loadings = self._kriged(values, values["bias"], locations)
        unreliability = UNRELIABILITY[1] / rng.gamma(UNRELIABILITY[0], size=len(locations))
        left = values["bias_sd"] ** 2 * np.exp(-cdist(locations, locations) / values["bias_range"])
        left += np.diag(values["own_sd"] ** 2 * unreliability) - loadings.T @ loadings
        bias = mean + self._lasting(
            values, rng.standard_normal(mean.shape) @ kriging.square_root(left).T
        )

        step = np.full(len(locations), next(iter(by_frequency(self.step)), 0.0))
        same = cdist(locations, self.locations) == 0
        known, which = same.any(1), same.argmax(1)[same.any(1)]
        bias[:, known], step[known] = values["bias"][:, which], self.step[which]
        unreliability[known] = values["unreliability"][which]
        location = values["intercept"] + values["slope"] * footprint + bias
        sd = values["gauge_sd"] * np.sqrt(unreliability)
        return PowerReadings(location, sd, self.scale, step).draw(rng)

    def past(
        self, values: Values, radar: np.ndarray, scans: slice, rng: np.random.Generator
    ) -> np.ndarray:
        """The rain at some scans. Each cell has its exact distribution, but independent noise."""
        mean, loadings = self._kriged(values, values["bias"][scans], self._cells)
        left = np.maximum(values["bias_sd"] ** 2 - (loadings**2).sum(0), 0)
        return self._rain(values, radar, scans, mean + left**0.5 * rng.standard_normal(mean.shape))

    def future(
        self, values: Values, radar: np.ndarray, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The rain at the last `steps` scans of `radar`, which follow the storm's."""
        rows, columns = (np.arange(float(size)) for size in self.storm.shape[1:])
        sites, decay = self.locations[:, ::-1], 1 / values["bias_range"]
        free = kriging.random_waves(columns, rows, sites, decay, steps + 1, rng)
        free = self._lasting(values, values["bias_sd"] * free)
        free, at_sites = np.split(free, [len(self._cells)], axis=1)
        # A free draw, corrected by what it has wrong at the gauges in the last scan.
        own = rng.normal(0, values["own_sd"] * np.sqrt(values["unreliability"]))
        wrong = self._kriged(values, values["bias"][-1:] - at_sites[0] - own, self._cells)[0]
        fading = np.exp(-np.arange(1, steps + 1) / values["bias_duration"])
        return self._rain(values, radar, slice(-steps, None), free[1:] + fading[:, None] * wrong)

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.indices(self.storm.shape[1:]).reshape(2, -1).T

    def _rain(self, values: Values, radar: np.ndarray, scans: slice, bias: Any) -> np.ndarray:
        line = values["slope"] * self.data.footprint(values).on_grid(radar, scans)
        return self.scale.rate(values["intercept"] + line + bias.reshape(line.shape))

    def _kriged(self, values: Values, bias: np.ndarray, locations: np.ndarray) -> tuple[Any, Any]:
        """The shared bias at locations given the gauges', and loadings of what that explains."""
        variance, reach = values["bias_sd"] ** 2, values["bias_range"]
        own = np.diag(values["own_sd"] ** 2 * values["unreliability"])
        whiten = np.linalg.inv(np.linalg.cholesky(variance * np.exp(-self.distance / reach) + own))
        loadings = variance * whiten @ np.exp(cdist(self.locations, locations) / -reach)
        return bias @ whiten.T @ loadings, loadings

    @staticmethod
    def _lasting(values: Values, noise: np.ndarray) -> np.ndarray:
        return kriging.stationary(noise, np.arange(len(noise)), 1 / values["bias_duration"])
