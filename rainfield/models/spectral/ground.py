"""The rain at the ground that a draw of the `spectral` model implies, jointly in space and time.

The bias is separable, so at each scan its shared part is kriged from the gauges at that scan. The
kriging errors are a free draw less its own kriged values (Matheron's rule).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from rainfield.data.resolution import by_frequency
from rainfield.distributions.tipping import tipping_limits
from rainfield.models.spectral.inputs import UNRELIABILITY, GaugeInputs, ScaledInputs
from rainfield.numerics.kriging import Kriging, square_root
from rainfield.numerics.spectral import latent_rain, two_memories
from rainfield.numerics.spectral.footprint import window
from rainfield.numerics.spectral.random_modes import RandomModes
from rainfield.numerics.values import Values

_LOCAL_BLUR = 0.7
NO_ECHO = 0.02
"""The share of the dry threshold under which the echo, without its floor, counts as none."""


class GroundRain:
    """The radar, corrected by the bias. `radar` is always the gauges' `covariate`, (time, y, x)."""

    def __init__(self, gauges: GaugeInputs) -> None:
        self.gauges = gauges
        self.local = isinstance(gauges, ScaledInputs)
        """Whether what a site does not share with others is rain, or an error of its gauge."""

    def new_gauges(
        self, values: Values, locations: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What working gauges would have read, (time, location). A gauge's site keeps its bias."""
        gauges = self.gauges
        scans, _ = values["bias"].shape
        shared = self.kriging(values, locations)
        weights = _unreliability(len(locations), rng)
        left = np.exp(-cdist(locations, locations) / values["bias_range"])
        left = values["bias_sd"] ** 2 * (left - shared.loadings.T @ shared.loadings)
        root = square_root(left + np.diag(self._own(values, weights)))
        bias = shared.mean(values["bias"]) + self._series(values, scans, len(root), rng) @ root.T

        step = np.full(len(locations), next(iter(by_frequency(gauges.step)), 0.0))
        same = cdist(locations, gauges.locations) == 0
        known = same.any(1)
        which = same.argmax(1)[same.any(1)]
        bias[:, known] = values["bias"][:, which]
        step[known] = gauges.step[which]
        weights[known] = values["unreliability"][which]
        mean, scale = gauges.at(values, locations)
        sd = scale * values["gauge_sd"] * np.sqrt(weights)
        return gauges.readings_about(mean + scale * bias, sd, step).draw(rng)

    def past(
        self,
        values: Values,
        radar: np.ndarray,
        scans: slice,
        rng: np.random.Generator,
        signs: tuple[int, ...] = (1,),
    ) -> np.ndarray:
        """The rain (sign, time, y, x) at some scans. The sign -1 gives the antithetic draw."""
        centre, error = self._on_grid(values, radar, scans, values["bias"][scans], rng)
        rain = np.stack([self.gauges.scale.rate(centre + sign * error) for sign in signs])
        if self.local:
            for one, z in zip(rain, self.past_at_sites(values, scans, rng), strict=False):
                self._put_at_gauges(one, z)
        return rain

    def past_at_sites(
        self, values: Values, scans: slice, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Any number of draws (time, station) of the scaled ground's rain, on the gauges' scale."""
        gauges = cast("ScaledInputs", self.gauges)
        readings = gauges.readings(values)
        working = readings.working[scans]
        limits = tipping_limits(gauges.scale, gauges.caught[scans], gauges.step, working)
        while True:
            yield latent_rain.impute(readings.location[scans], readings.sd[scans], *limits, rng)[0]

    def later_bias(self, values: Values, steps: int, rng: np.random.Generator) -> np.ndarray:
        """The bias at the gauges in the scans that follow the storm's."""
        gauges = self.gauges
        known = values["bias"]
        weights = values["unreliability"]
        covariance = values["bias_sd"] ** 2 * np.exp(-gauges.distance / values["bias_range"])
        root = square_root(covariance + np.diag(self._own(values, weights)))
        white = rng.standard_normal((steps, len(root))) @ root.T
        return two_memories.extend(memory(values, gauges.hours, len(known) + steps), known, white)

    def future(
        self, values: Values, radar: np.ndarray, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The rain at the last `steps` scans of `radar`, which follow the storm's."""
        gauges = self.gauges
        weights = values["unreliability"]
        bias = self.later_bias(values, steps, rng)
        centre, error = self._on_grid(values, radar, slice(-steps, None), bias, rng)
        rain = gauges.scale.rate(centre + error)
        if self.local:
            series = np.ascontiguousarray(radar.transpose(1, 2, 0), float)
            at = gauges.locations.T
            mean, scale = gauges.mean_and_scale(
                values, lambda window: window.at_locations(series, *at)[-steps:]
            )
            noisy = rng.normal(bias, values["gauge_sd"] * np.sqrt(weights))
            self._put_at_gauges(rain, mean + scale * noisy)
        return rain

    def _on_grid(
        self, values: Values, radar: np.ndarray, scans: slice, bias: np.ndarray, rng: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """On the gauges' scale: the mean given their `bias` at these scans, and an error of it."""
        gauges = self.gauges
        count = len(bias)
        mean, scale = gauges.mean_and_scale(values, lambda window: window.on_grid(radar, scans))
        modes = RandomModes(1 / values["bias_range"], rng)
        amplitudes = values["bias_sd"] * self._series(values, count, modes.size, rng)
        own = np.sqrt(self._own(values, values["unreliability"]))
        at_sites = modes.at(amplitudes, gauges.locations)
        at_sites += own * self._series(values, count, own.size, rng)
        kriged = self.kriging(values, self._cells).mean(np.vstack([bias, at_sites]))
        kriged = kriged.astype(np.float32).reshape(2, *mean.shape)
        error = modes.on_grid(amplitudes, mean.shape[1:]) - kriged[1]
        if self.local:
            own, white = rng.standard_normal((2, count, len(self._cells)), np.float32)
            own = remembering(values, gauges.hours, own)
            own, white = (self._continuous(noise.reshape(error.shape)) for noise in (own, white))
            white *= np.sqrt(_unreliability(len(self._cells), rng)).reshape(error.shape[1:])
            error += float(values["own_sd"]) * own + float(values["gauge_sd"]) * white
            # What gauges catch without any echo, such as dew or a late drip, is not spread further.
            silent = scale**3 - values["echo_floor"] < NO_ECHO * gauges.scale.dry_threshold
            mean[silent] = 0
            scale[silent] = 0
        return mean + scale * kriged[0], scale * error

    def _continuous(self, noise: np.ndarray) -> np.ndarray:
        by_row, by_column = self._blurs
        return by_row @ (noise.reshape(-1, len(by_column)) @ by_column.T).reshape(noise.shape)

    @cached_property
    def _blurs(self) -> list[np.ndarray]:
        return [smoothing(np.arange(size), size) for size in self.gauges.storm.shape[1:]]

    def _put_at_gauges(self, rain: np.ndarray, z: np.ndarray) -> None:
        """A cell with gauges gets the mean of the rain at their sites."""
        cells, means = self.gauged_cells
        rain[:, *cells] = (means @ self.gauges.scale.rate(z).T).T

    @cached_property
    def gauged_cells(self) -> tuple[np.ndarray, Any]:
        """Their rows and columns, and the matrix (cell, station) that averages their gauges."""
        cells, which, counts = np.unique(
            self.gauges.storm.gauge_cells, axis=1, return_inverse=True, return_counts=True
        )
        return cells, sparse.csr_array((1 / counts[which], (which, np.arange(which.size))))

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.indices(self.gauges.storm.shape[1:]).reshape(2, -1).T

    def _own(self, values: Values, unreliability: np.ndarray) -> np.ndarray:
        """The variance of the bias that sites do not share."""
        return values["own_sd"] ** 2 * (
            np.ones(unreliability.size) if self.local else unreliability
        )

    def kriging(self, values: Values, locations: np.ndarray) -> Kriging:
        """Of the shared bias, from the gauges to some locations."""
        nugget = self._own(values, values["unreliability"]) / values["bias_sd"] ** 2
        towards = cdist(locations, self.gauges.locations)
        return Kriging(self.gauges.distance, towards, 1 / values["bias_range"], nugget)

    def _series(self, values: Values, scans: int, count: int, rng: Any) -> np.ndarray:
        return remembering(values, self.gauges.hours, rng.standard_normal((scans, count)))


def memory(values: Values, hours: float, scans: int) -> two_memories.Innovations:
    """The bias in time, for scans so many `hours` apart. The additive ground's has no slow part."""
    slow = float(values.get("slow_hours", 1)) / hours
    durations = (float(values["bias_duration"]), slow)
    ratio = values.get("slow_ratio", 0)
    return two_memories.innovations(np.ones(1), float(ratio), durations, 0.0, scans)


def remembering(values: Values, hours: float, white: np.ndarray) -> np.ndarray:
    """White noise (time, series) given the bias's covariance in time."""
    return two_memories.extend(memory(values, hours, len(white)), white[:0], white)


def smoothing(centres: np.ndarray, size: int) -> np.ndarray:
    """The matrix that makes white noise alike in neighbouring cells, at the same variance.

    Gauges cannot show how far their local rain reaches, but it does not end at a cell's edge.
    """
    weights = window(centres.astype(float), _LOCAL_BLUR, size)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def _unreliability(count: int, rng: np.random.Generator) -> np.ndarray:
    return UNRELIABILITY[1] / rng.gamma(UNRELIABILITY[0], size=count)
