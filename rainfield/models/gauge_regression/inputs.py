"""A storm as the models that regress gauges on the radar see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.spatial.distance import cdist

from rainfield import checks
from rainfield.data import resolution
from rainfield.data.storm import Storm, has_radar
from rainfield.distributions.rounded import (
    RoundedBoxCox,
    RoundedLogNormal,
    RoundedReadings,
    as_depth,
)
from rainfield.errors import RainfieldError, some
from rainfield.modelling.storm_model.scales import ReadingScale
from rainfield.models.gauge_regression.equations import regression_mean
from rainfield.numerics.gauge_regression.scale import DepthScale

type Depths = float | Sequence[float] | None

USUAL_STEP = 0.1
"""In mm. It is assumed where nothing shows a step, as in a storm without rain."""


@dataclass(frozen=True)
class _Depths(ReadingScale):
    """Depths in mm, with `dry_depth` in the place of zero."""

    dry_depth: float = 0.0

    def of(self, rate: np.ndarray) -> np.ndarray:
        depth = super().of(rate)
        return np.where(depth == 0, self.dry_depth, depth)


class NetworkData(NamedTuple):
    """The network as data of a PyMC model."""

    covariate: TensorVariable
    """The transformed radar, (time, used_station). Its name is `log_radar` at every power."""
    distance: TensorVariable
    """Between the sites, in km."""
    interval: TensorVariable
    """Between the scans, in hours."""
    site_of: TensorVariable
    """The site of each used station."""


class Network:
    """The gauges that have readings, their thresholds, and the radar above them.

    Gauges at one location share a *site*. Locations are in km and depths in mm per interval.
    """

    def __init__(
        self,
        storm: Storm,
        censored: bool,
        resolution_mm: Depths,
        rounded_steps: int,
        thresholds: Depths,
        dry_depth: float,
        radar_floor: float,
        power: float,
    ) -> None:
        self.storm = storm
        self.hours = resolution.hours(storm)
        self.scale = DepthScale(checks.number("power", power, 0, 1), self.hours)
        self.censored = checks.flag("censored", censored)
        self.dry_depth = checks.positive("dry_depth", dry_depth)
        self.radar_floor = checks.positive("radar_floor", radar_floor)
        self.names = storm.gauge["station"].values
        self.depth = as_depth(storm.gauge.values, self.hours)
        self.used = np.isfinite(self.depth).any(0)
        if not self.used.any():
            raise RainfieldError(
                "This model's likelihood is of gauge readings, and the storm has none. Add "
                "gauges, or choose a model of the radar, such as advection-diffusion."
            )
        self.locations = kilometres(
            storm.gauge["station_x"].values, storm.gauge["station_y"].values
        )
        self.sites, self.site_of = np.unique(self.locations[self.used], axis=0, return_inverse=True)
        self.distance = cdist(self.sites, self.sites)
        self.has_radar = has_radar(storm)
        self.covariate = self.transformed(storm.radar.values)
        """On the whole grid."""

        if (resolution_mm is not None) + (thresholds is not None) + (not censored) > 1:
            raise RainfieldError("Give only one of resolution, thresholds and censored=false.")
        multiples = np.arange(checks.whole("rounded_steps", rounded_steps) + 1) + 0.5
        self.steps = self.detected = np.empty(0)
        if thresholds is not None or not censored:
            self.usual = _ascending(thresholds) if censored else np.empty(0)
            """The thresholds of a location without a gauge."""
            self.thresholds = np.tile(self.usual, (self.names.size, 1))
        else:
            self.steps, self.detected = self._steps(resolution_mm)
            steps = np.append(self.steps, [*resolution.by_frequency(self.steps), np.nan][0])
            # A gauge without a step still reads zero for whatever is too little to measure.
            least = np.where(self.depth > 0, self.depth, np.inf).min()
            table = np.where(np.isnan(steps)[:, None], least / 2, np.outer(steps, multiples))
            self.thresholds = table[:-1].round(9)
            self.usual = table[-1].round(9)

    @classmethod
    def of(cls, storm: Storm, settings: Mapping[str, Any]) -> "Network":
        """From the settings of a model. Those of older fits have no `power`."""
        names = (
            "censored",
            "resolution",
            "rounded_steps",
            "thresholds",
            "dry_depth",
            "radar_floor",
            "power",
        )
        given: dict[str, Any] = {"power": 0.0, **settings}
        return cls(storm, *(given[name] for name in names))

    @property
    def coords(self) -> dict[str, Any]:
        """The dimensions of a model. A site is named after its first gauge."""
        names = self.names[self.used]
        sites = names[np.unique(self.site_of, return_index=True)[1]]
        return {"used_station": names, "site": sites, "other_site": sites}

    def transformed(self, radar: np.ndarray) -> np.ndarray:
        """Radar rates (time, ...) in mm/h as the covariate: floored, filled in and transformed."""
        if not self.has_radar:
            return np.zeros_like(radar)
        return self.scale.covariate(filled_log(radar, self.radar_floor))

    def covariate_at_gauges(self) -> np.ndarray:
        """(time, used_station)."""
        return self.covariate[:, *self.storm.gauge_cells].astype(float)[:, self.used]

    def observed(self) -> Storm:
        """The storm with only the gauges that have readings."""
        return self.storm if self.used.all() else Storm(self.storm.dataset.isel(station=self.used))

    @property
    def in_mm(self) -> ReadingScale:
        """The readings as the likelihood takes them. Uncensored, a zero counts as `dry_depth`."""
        return _Depths("mm", self.hours, 0.0 if self.censored else self.dry_depth)

    def data(self) -> NetworkData:
        """Put the network into the current model. `GaugeGibbs` finds it there by these names."""
        by_gauge = ("time", "used_station")
        data = NetworkData(
            pm.Data("log_radar", self.covariate_at_gauges(), dims=by_gauge),
            pm.Data("distance", self.distance, dims=("site", "other_site")),
            pm.Data("interval", self.hours),
            pm.Data("site_of", self.site_of, dims="used_station"),
        )
        pm.Data("seen", np.isfinite(self.depth[:, self.used]).astype(np.int8), dims=by_gauge)
        return data

    def rounded(self, mean: TensorVariable, sd: TensorVariable) -> TensorVariable:
        """The distribution of the readings in mm, whose latent values are Normal(mean, sd)."""
        # A power gives zero a probability. Uncensored, a threshold under every reading holds that.
        thresholds = self.thresholds[self.used] if self.censored else [1e-9 * self.dry_depth]
        if self.scale.power:
            return RoundedBoxCox.dist(mean, sd, self.scale, thresholds)
        if self.censored:
            return RoundedLogNormal.dist(mean, sd, thresholds)
        return pm.LogNormal.dist(mean, sd)

    def readings(self, values: Mapping[str, np.ndarray]) -> RoundedReadings:
        """The distribution of all stations' readings, given a draw's variables and constants."""
        mean = radar_regression(values)
        if "process" in values:
            mean = mean + values["process"][:, values["site_of"]]
        if "weights" in values:
            mean = mean + values["weights"] @ values["kriging_functions"][values["site_of"]].T
        return self.readings_about(mean, np.sqrt(values["noise_variance"]))

    def readings_about(self, mean: np.ndarray, sd: np.ndarray) -> RoundedReadings:
        """The same, for latent values with this mean (time, used_station) and this sd."""
        location = np.zeros(self.depth.shape)
        location[:, self.used] = mean
        return RoundedReadings(
            location, sd, self.thresholds, self.hours, self.dry_depth, self.scale.power
        )

    def log_likelihood(self, readings: RoundedReadings) -> float:
        """Of all that the gauges read."""
        return float(readings.logp(self.storm.gauge.values)[np.isfinite(self.depth)].sum())

    def notes(self) -> list[str]:
        """What was detected or filled in, as sentences for the user."""
        notes = []
        if (detected := (self.detected > 0) & self.used[: self.detected.size]).any():
            steps = self.steps[detected]
            names = self.names[detected]
            found = [
                f"{s:.3g} mm at {some(names[steps == s])}" for s in resolution.by_frequency(steps)
            ]
            if np.isnan(steps).any():
                found.append(f"none at {some(names[np.isnan(steps)])}, so only zeros are censored")
            verb = "detected from the readings" if (self.depth > 0).any() else "assumed"
            notes.append(
                f"Gauge resolution {verb}: {'; '.join(found)}. If that is wrong, give it in mm "
                "as the setting resolution."
            )
        if not (self.depth > 0).any():
            notes.append(
                "No gauge read any rain, so the fit cannot say how much falls where the radar "
                "sees some: predictions there come from the priors."
            )
        if not self.used.all():
            notes.append(f"Gauges without readings were left out: {some(self.names[~self.used])}.")
        if not self.has_radar:
            notes.append("The storm has no radar, so this rests on the gauges alone.")
        elif (gaps := np.isnan(self.storm.radar.values)).any():
            count = (gaps[:, *self.storm.gauge_cells] & np.isfinite(self.depth)).sum()
            notes.append(
                f"The radar is missing for {count} gauge readings and {gaps.mean():.1%} of the "
                "grid. It was filled in, and standard errors do not allow for that."
            )
        return notes

    def _steps(self, given: Depths) -> tuple[np.ndarray, np.ndarray]:
        """Each station's step, and whether it was detected."""
        if given is not None:
            return steps_for(given, self.names.size), np.zeros(self.names.size, bool)
        steps = resolution.gauge_resolution(self.storm)
        if not (self.depth > 0).any():
            steps = np.nan_to_num(steps, nan=USUAL_STEP)
        return steps, np.isnan(resolution.stated_resolution(self.storm))


def radar_regression(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A draw's regression mean at the gauges. The Kriged-Kalman model has no fixed intercept."""
    return regression_mean(values.get("intercept", 0), values["radar_slope"], values["log_radar"])


def steps_for(given: Depths, count: int) -> np.ndarray:
    """The setting `resolution` as one step for each gauge."""
    steps = _depths("resolution", given)
    if steps.size not in (1, count):
        raise RainfieldError(
            f"resolution has {steps.size} values for {count} gauges. Give one for all, or one each."
        )
    return np.resize(steps, count)


def kilometres(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Locations in metres as rows (x, y) in km, to the centimetre."""
    return np.column_stack([x, y]).astype(float).round(2) / 1000


def filled_log(radar: np.ndarray, floor: float) -> np.ndarray:
    """The log of rates (time, ...) that are raised to `floor`, with the missing ones filled in.

    A gap is interpolated in time. A cell that the radar never sees gets the mean of each scan.
    """
    logs = np.log(np.maximum(radar, floor)).reshape(len(radar), -1)
    gaps = np.isnan(logs)
    scans = np.arange(len(radar))
    unseen = gaps.all(0)
    if unseen.all():
        raise RainfieldError(
            "The radar is this model's covariate, but all of it is missing. Give scans with values."
        )
    broken = gaps.any(0) & ~unseen
    values = logs[:, broken]
    gaps = gaps[:, broken]
    at = scans[:, None]
    before = np.maximum.accumulate(np.where(gaps, -1, at))
    after = np.minimum.accumulate(np.where(gaps, scans.size, at)[::-1])[::-1]
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == scans.size, before, after),
    )
    first, last = (np.take_along_axis(values, index, 0) for index in (before, after))
    logs[:, broken] = first + (last - first) * (at - before) / np.maximum(after - before, 1)
    logs[:, unseen] = logs[:, ~unseen].mean(1, keepdims=True)
    return logs.reshape(radar.shape)


def _depths(name: str, given: Depths) -> np.ndarray:
    values = np.array(given, object).ravel().tolist()
    return np.array([checks.positive(name, value) for value in values])


def _ascending(given: Depths) -> np.ndarray:
    thresholds = _depths("thresholds", given)
    if not thresholds.size or (np.diff(thresholds) <= 0).any():
        raise RainfieldError(
            f"thresholds must be ascending depths in mm, such as 0.05,0.15,0.25, not {given!r}."
        )
    return thresholds
