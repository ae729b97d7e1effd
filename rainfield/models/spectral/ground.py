"""The rain at the ground that a draw of the `spectral` model implies."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rainfield.data.resolution import by_frequency
from rainfield.distributions.censored import CensoredReadings
from rainfield.models.spectral.inputs import UNRELIABILITY, GaugeInputs
from rainfield.numerics import kriging
from rainfield.numerics.values import Values


class GroundRain:
    """The radar, corrected by the bias that is kriged from the gauges."""

    def __init__(self, gauges: GaugeInputs) -> None:
        self.gauges = gauges

    def new_gauges(
        self, values: Values, locations: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What gauges would have read, (time, location). At a gauge's site, it is that gauge."""
        data = self.gauges.data
        footprint = data.footprint(values).at_locations(data.radar, *locations.T)
        mean, loadings = self._kriged(values, values["bias"], locations)
        unreliability = UNRELIABILITY[1] / rng.gamma(UNRELIABILITY[0], size=len(locations))
        left = values["bias_sd"] ** 2 * np.exp(-cdist(locations, locations) / values["bias_range"])
        left += np.diag(values["own_sd"] ** 2 * unreliability) - loadings.T @ loadings
        bias = mean + self._lasting(
            values, rng.standard_normal(mean.shape) @ kriging.square_root(left).T
        )

        step = np.full(len(locations), next(iter(by_frequency(self.gauges.step)), 0.0))
        same = cdist(locations, self.gauges.locations) == 0
        known, which = same.any(1), same.argmax(1)[same.any(1)]
        bias[:, known], step[known] = values["bias"][:, which], self.gauges.step[which]
        unreliability[known] = values["unreliability"][which]
        signal = values["intercept"] + values["slope"] * footprint + bias
        sd = values["gauge_sd"] * np.sqrt(unreliability)
        return CensoredReadings(signal, sd, self.gauges.scale, step).draw(rng)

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
        rows, columns = (np.arange(float(size)) for size in self.gauges.storm.shape[1:])
        sites, decay = self.gauges.locations[:, ::-1], 1 / values["bias_range"]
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
        return np.indices(self.gauges.storm.shape[1:]).reshape(2, -1).T

    def _rain(self, values: Values, radar: np.ndarray, scans: slice, bias: Any) -> np.ndarray:
        line = values["slope"] * self.gauges.data.footprint(values).on_grid(radar, scans)
        return self.gauges.scale.rate(values["intercept"] + line + bias.reshape(line.shape))

    def _kriged(self, values: Values, bias: np.ndarray, locations: np.ndarray) -> tuple[Any, Any]:
        """The shared bias at locations given the gauges', and loadings of what that explains."""
        nugget = (values["own_sd"] / values["bias_sd"]) ** 2 * values["unreliability"]
        towards = cdist(locations, self.gauges.locations)
        shared = kriging.Kriging(self.gauges.distance, towards, 1 / values["bias_range"], nugget)
        return shared.mean(bias), values["bias_sd"] * shared.loadings

    @staticmethod
    def _lasting(values: Values, noise: np.ndarray) -> np.ndarray:
        return kriging.stationary(noise, np.arange(len(noise)), 1 / values["bias_duration"])
