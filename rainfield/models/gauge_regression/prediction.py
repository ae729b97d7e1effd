"""Rain away from the gauges and between the scans, from draws of a regression on the radar."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from rainfield.distributions.observation import MOST_RAIN
from rainfield.distributions.rounded import as_rate
from rainfield.errors import RainfieldError
from rainfield.models.gauge_regression.equations import correlation, regression_mean
from rainfield.models.gauge_regression.inputs import Network, kilometres
from rainfield.numerics import kriging
from rainfield.numerics.kriging import Kriging

_CHUNK_VALUES = 2e7
"""The draws that are held at once, which take 80 MB."""
_CHUNK_LOCATIONS = 4096
"""The locations that are kriged at once."""


@dataclass(frozen=True)
class DrawAtTimes:
    """One draw of the model at some times, which are counted in scans from the first."""

    times: np.ndarray
    intercept: float
    radar_slope: float
    noise_variance: float
    process_variance: float
    spatial_decay: float
    temporal_decay: float
    """Per scan."""
    process: np.ndarray
    """(time, site)."""
    weights: np.ndarray
    """(time, basis)."""


class Surface:
    """Predictions on a network. `functions` (site, basis) are the fitted kriging functions."""

    def __init__(
        self, network: Network, functions: np.ndarray | None = None, basis_decay: float = 1.0
    ) -> None:
        self.network = network
        self.basis_decay = basis_decay
        self.functions = np.empty((len(network.sites), 0)) if functions is None else functions

    @classmethod
    def of(cls, network: Network, values: Mapping[str, np.ndarray]) -> "Surface":
        """From the constants of a model."""
        return cls(network, values.get("kriging_functions"), float(values.get("basis_decay", 1)))

    def at_times(
        self, values: Mapping[str, np.ndarray], times: np.ndarray, rng: np.random.Generator
    ) -> DrawAtTimes:
        """A draw's variables at strictly ascending times, drawn anew where those are no scans."""
        network = self.network
        variance = float(values.get("process_variance", 0))
        decay = float(values.get("spatial_decay", 1))
        temporal = float(values.get("temporal_decay", np.inf)) * network.hours
        process = values.get("process", np.zeros((len(network.depth), len(network.sites))))
        weights = values.get("weights", np.zeros((len(network.depth), 0)))
        if np.isin(times, np.arange(len(process))).all():
            process = process[times.astype(int)]
            weights = weights[times.astype(int)]
        else:
            white, steps = (
                rng.standard_normal((times.size, a.shape[1])) for a in (process, weights)
            )
            noise = variance**0.5 * kriging.correlated(network.sites, decay, white)
            process = kriging.at_times(process, times, kriging.autoregression(temporal), noise)
            if weights.size:
                steps = steps @ _step_root(values).T
            weights = kriging.at_times(weights, times, kriging.random_walk, steps)
        intercept = float(values.get("intercept", 0))
        slope = float(values["radar_slope"])
        nugget = float(values["noise_variance"])
        return DrawAtTimes(
            times, intercept, slope, nugget, variance, decay, temporal, process, weights
        )

    def chunks(
        self,
        timed_draws: Sequence[DrawAtTimes],
        locations: np.ndarray,
        covariate: np.ndarray,
        rng: np.random.Generator,
        joint: bool = False,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """A few of the locations at a time, with readings (sample, time, location) there in mm/h.

        `covariate` is (member, time, location), and the draws take its members in turn.
        Each reading has its exact distribution. Only with `joint` are they also dependent as they
        should be, and then they come as one chunk.
        """
        size = int(
            np.clip(_CHUNK_VALUES / (len(timed_draws) * covariate.shape[1]), 16, _CHUNK_LOCATIONS)
        )
        size = len(locations) if joint else size
        for start in range(0, len(locations), size):
            part = slice(start, start + size)
            target = _Target(self, locations[part])
            rain = np.empty((len(timed_draws), *covariate[0, :, part].shape), np.float32)
            for sample, at_times in enumerate(timed_draws):
                mean = target.mean(at_times, covariate[sample % len(covariate), :, part])
                variance = at_times.noise_variance
                if joint:
                    mean += target.residual(at_times, rng)
                elif at_times.process_variance:
                    variance += at_times.process_variance * target.kriging(at_times).variance
                rain[sample] = target.read(
                    mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
                )
            yield part, rain

    @property
    def cells(self) -> np.ndarray:
        """The places of the grid's cells, row by row."""
        x, y = np.meshgrid(self.network.storm.x, self.network.storm.y)
        return kilometres(x.ravel(), y.ravel())

    def field(
        self, at_times: DrawAtTimes, covariate: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One draw of the rain (time, y, x) in mm/h that hangs together in space and time."""
        network = self.network
        cells = self.cells
        free = np.zeros((at_times.times.size, len(cells) + len(network.sites)))
        if at_times.process_variance:
            x = network.storm.x / 1000
            y = network.storm.y / 1000
            free = kriging.random_waves(x, y, network.sites, at_times.spatial_decay, len(free), rng)
            free = kriging.stationary(free, at_times.times, at_times.temporal_decay)
        # A free draw, less its own kriged values, has the distribution of the kriging errors.
        free, at_sites = np.split(at_times.process_variance**0.5 * free, [len(cells)], axis=1)
        steered = replace(at_times, process=at_times.process - at_sites)
        by_cell = covariate.reshape(free.shape)
        for start in range(0, len(cells), _CHUNK_LOCATIONS):
            part = slice(start, start + _CHUNK_LOCATIONS)
            target = _Target(self, cells[part])
            mean = target.mean(steered, by_cell[:, part]) + free[:, part]
            free[:, part] = target.read(rng.normal(mean, at_times.noise_variance**0.5))
        return free.reshape(covariate.shape)

    def log_densities(self, values: Mapping[str, np.ndarray]) -> dict[str, float]:
        """What these predictions take the model to be at its own gauges and scans.

        Each term may lack a constant that depends on the covariance parameters.
        """
        network = self.network
        draw = self.at_times(values, np.arange(len(network.depth)), np.random.default_rng(0))
        target = _Target(self, network.locations[network.used])
        mean = target.mean(draw, network.covariate_at_gauges())
        readings = network.readings_about(mean, np.sqrt(draw.noise_variance))
        terms = {"gauge": network.log_likelihood(readings)}
        if draw.process_variance:
            factor, variance = kriging.autoregression(draw.temporal_decay)(1)
            later = (draw.process[1:] - factor * draw.process[:-1]) / np.sqrt(variance)
            innovations = np.vstack([draw.process[:1], later])
            squares = np.sum(innovations * target.kriging(draw).weights(innovations))
            terms["process"] = -squares / (2 * draw.process_variance)
        if draw.weights.size:
            factor, variance = kriging.random_walk(1)
            steps = (draw.weights[1:] - factor * draw.weights[:-1]) / np.sqrt(variance)
            white = np.linalg.solve(_step_root(values), steps.T)
            first = draw.weights[0] / values["first_weight_sd"]
            terms["weights"] = -(np.sum(white**2) + first @ first) / 2
        return terms


def _step_root(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A square root of the covariance of the weights' steps."""
    return kriging.square_root(np.linalg.inv(values["walk_precision"]))


class _Target:
    """Some locations, with what all draws share there."""

    def __init__(self, surface: Surface, locations: np.ndarray) -> None:
        self.network = network = surface.network
        self.locations = locations
        self.towards = cdist(locations, network.sites)
        self.functions = np.ones((surface.functions.shape[1], len(locations)))
        if len(self.functions) > 1:
            basis = Kriging(network.distance, self.towards, surface.basis_decay)
            self.functions[1:] = basis.mean(surface.functions.T[1:])
        same = cdist(locations, network.locations) == 0
        self.at_gauge = same.any(1)
        self.thresholds = network.thresholds[same[self.at_gauge].argmax(1)]
        self._kriging: Kriging | None = None

    def kriging(self, at_times: DrawAtTimes) -> Kriging:
        if self._kriging is None or self._kriging.decay != at_times.spatial_decay:
            self._kriging = Kriging(self.network.distance, self.towards, at_times.spatial_decay)
        return self._kriging

    def mean(self, at_times: DrawAtTimes, covariate: np.ndarray) -> np.ndarray:
        """The mean of the latent values (time, location), given the draw at the sites."""
        intercept = at_times.weights @ self.functions + at_times.intercept
        mean = regression_mean(intercept, at_times.radar_slope, covariate)
        if not at_times.process_variance:
            return mean
        return mean + self.kriging(at_times).mean(at_times.process)

    def residual(self, at_times: DrawAtTimes, rng: np.random.Generator) -> np.ndarray:
        """A joint draw of the kriging errors, (time, location)."""
        loadings = self.kriging(at_times).loadings
        distance = cdist(self.locations, self.locations)
        left = correlation(at_times.spatial_decay, distance) - loadings.T @ loadings
        white = rng.standard_normal((at_times.times.size, len(left)))
        noise = white @ kriging.square_root(at_times.process_variance * left).T
        return kriging.stationary(noise, at_times.times, at_times.temporal_decay)

    def read(self, latent: np.ndarray) -> np.ndarray:
        """Latent values as rates, rounded by the gauge at the location or else by the usual one."""
        rain = as_rate(latent, self.network.usual, self.network.scale)
        if self.at_gauge.any():
            rain[:, self.at_gauge] = as_rate(
                latent[:, self.at_gauge], self.thresholds, self.network.scale
            )
        return np.minimum(rain, MOST_RAIN)


def covariate_at(
    network: Network, x: np.ndarray, y: np.ndarray, scans: np.ndarray, future: np.ndarray | None
) -> np.ndarray:
    """The covariate (member, time, site), linear in time between the scans and `future` ones."""
    if not network.has_radar:
        return np.zeros((1, scans.size, np.size(x)))
    cells = network.storm.cells(x, y)
    series = network.covariate[None, :, *cells]
    if scans[0] < 0:
        raise RainfieldError(
            "A time is before the first scan, and the radar is this model's covariate. Give its "
            "rates at the sites as radar=..., or choose later times."
        )
    if scans[-1] > network.storm.shape[0] - 1:
        if future is None:
            raise RainfieldError(
                "A time is after the last scan, and the radar is this model's covariate. Give a "
                "radar nowcast, such as that of advection-diffusion, as radar=..."
            )
        ahead = [network.transformed(member)[:, *cells] for member in future]
        series = np.concatenate([series.repeat(len(future), 0), ahead], axis=1)
    before, after = (series[:, near(scans).astype(int)] for near in (np.floor, np.ceil))
    return before + (scans % 1)[:, None] * (after - before)
