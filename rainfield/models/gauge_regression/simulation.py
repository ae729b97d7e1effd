"""Storms drawn from the models that regress gauges on the radar."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from rainfield.data.resolution import hours, stated_resolution
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants, defaults
from rainfield.modelling.draws import Labelled
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.protocols.simulating import true_values
from rainfield.models.gauge_regression.inputs import (
    USUAL_STEP,
    Network,
    steps_for,
)
from rainfield.models.gauge_regression.prediction import Surface
from rainfield.numerics import kriging
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.gauge_regression.graph import COEFFICIENTS, COVARIANCE_PARAMETERS

PAPER = {
    "intercept": (-1.080, 0.088),
    "radar_slope": (0.044, 0.020),
    "noise_variance": (0.485, 0.059),
    "process_variance": (0.537, 0.093),
    "spatial_decay": (0.05, 0.0),
    "temporal_decay": (6.0, 0.0),
}
"""The means and sds of Table 3 in Sahu et al. (2005), and the decay rates chosen there."""
_VARIABLES = (*COEFFICIENTS, *COVARIANCE_PARAMETERS, "process", "weights", "walk_precision")


def simulated(
    build: Callable[..., pm.Model],
    template: Storm,
    rng: np.random.Generator,
    settings: Mapping[str, Any],
    further: Callable[[pm.Model], Values],
) -> tuple[Storm, Labelled]:
    """A storm from the model `build`, and its truth. `further` gives that model's own variables."""
    known = defaults(build)
    usual = {
        k: abs(rng.normal(*v)) if k in COVARIANCE_PARAMETERS else rng.normal(*v)
        for k, v in PAPER.items()
    }
    given = {k: v for k, v in usual.items() if k in known} | dict(settings)
    storm = _blank(template, known | given, rng)
    model = build(storm, **given)
    network = Network.of(storm, known | given)
    values = constants(model)
    for variable in (v for v in model.free_RVs if v.name in PAPER):
        if not (drawn := vector_of_draws(variable, 1, rng)).size:
            raise RainfieldError(f"{variable.name} has an improper prior. Simulate with a number.")
        values[variable.name] = drawn[0]
    values |= further(model)
    scans = np.arange(storm.shape[0])
    if "process" in model.named_vars:
        white = rng.standard_normal((scans.size, len(network.sites)))
        noise = kriging.correlated(network.sites, float(values["spatial_decay"]), white)
        decay = float(values.get("temporal_decay", np.inf)) * network.hours
        values["process"] = values["process_variance"] ** 0.5 * kriging.stationary(
            noise, scans, decay
        )
    gauge = network.readings(values).draw(rng)
    surface = Surface.of(network, values)
    rain = surface.field(surface.at_times(values, scans, rng), network.covariate, rng)
    shown = [name for name in _VARIABLES if name in values and name != "process"]
    truth = true_values(model, {name: values[name] for name in shown})
    return storm.with_readings(gauge=gauge), truth | {"rain_rate": (("time", "y", "x"), rain)}


def vector_of_draws(variable: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of a scalar's prior, made at once; none if that is improper."""
    many = change_dist_size(variable, (count,))
    return prior_draws([many], rng).get(many.name, np.empty(0))


def _blank(template: Storm, settings: Mapping[str, Any], rng: np.random.Generator) -> Storm:
    """The template with dry gauges of a stated resolution, and rain on its radar."""
    radar = template.radar.values
    if not (radar > 0).any():
        x = template.x / 1000
        y = template.y / 1000
        scans = np.arange(len(radar))
        noise = kriging.random_waves(x, y, np.empty((0, 2)), 0.08, len(scans), rng)
        showers = kriging.stationary(noise, scans, hours(template)).reshape(radar.shape)
        radar = np.maximum(2 * np.expm1(showers + 0.5), 0)
    storm = template.with_readings(radar=radar, gauge=np.zeros(template.gauge.shape))
    if not (settings["censored"] and settings["thresholds"] is None and storm.gauge.size):
        return storm
    steps = np.nan_to_num(stated_resolution(storm), nan=USUAL_STEP)
    if settings["resolution"] is not None:
        steps = steps_for(settings["resolution"], steps.size)
    return Storm(storm.dataset.assign_coords(gauge_resolution=("station", steps, {"units": "mm"})))
