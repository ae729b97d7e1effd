"""How the models that regress gauges on the radar start, predict and simulate."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from rainfield import checks
from rainfield.data.resolution import hours, stated_resolution
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.models.declaration import constants, declaration, defaults
from rainfield.models.fitted import Fitted, each_draw
from rainfield.models.gauge_regression.inputs import (
    USUAL_STEP,
    Network,
    filled_log,
    kilometres,
    steps_for,
)
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.prediction import Surface, log_radar_at
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.priors import prior_draws
from rainfield.models.workflow import Draw, Fields, Labelled, Mcmc, Workflow, nuts
from rainfield.numerics import kriging
from rainfield.numerics.values import Values
from rainfield.samplers.gauge_regression.gibbs import GaugeGibbs
from rainfield.samplers.gauge_regression.graph import COEFFICIENTS, COVARIANCE_PARAMETERS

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
_MERGE_BYTES, _MERGE_LEAST_DRAWS = 600e6, 100
_WIDE_VARIANCE = 4.0  # a log-normal's mean is then over seven times its median


def gibbs(model: pm.Model, *, sweeps: int | None = None) -> list[Any]:
    """`GaugeGibbs`. By default a draw takes more `sweeps` the more readings are dry or missing."""
    if not model.free_RVs:
        raise RainfieldError(
            "Every parameter is fixed, so there is nothing to fit. Give one a prior."
        )
    return [GaugeGibbs(model=model, sweeps=sweeps)]


class GaugeWorkflow(Workflow):
    """A regression of log gauge depths on the log radar, plus Gaussian fields."""

    samplers: Mapping[str, Mcmc] = {
        "gibbs": Mcmc(gibbs, draws=1000, tune=200),
        "nuts": Mcmc(nuts, draws=1000, tune=1000),
    }
    unstored = ("process",)
    simulation_size = (27, 52, 52, 44)
    needs_future_radar = True

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Near the paper's values, as far as the priors allow."""
        start = {}
        for variable in model.free_RVs:
            if variable.name in PAPER:
                usual, shift = PAPER[variable.name][0], rng.normal(0, 0.5)
                aim = usual + shift if variable.name in COEFFICIENTS else usual * np.exp(shift)
                possible = _vector_of_draws(variable, 2000, rng)
                if variable.name in COVARIANCE_PARAMETERS:
                    possible = possible[possible > 1e-8]
                if possible.size:
                    start[variable.name] = possible[np.abs(possible - aim).argmin()]
        return start

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The gauges' distribution given the process, which is kept for prediction."""
        declared = declaration(model)
        network = Network.of(declared.storm, declared.settings)

        def observe(values: Values) -> Draw:
            kept: Labelled = (
                {"process": (("time", "site"), values["process"])} if "process" in values else {}
            )
            law = network.readings(_signal(values), np.sqrt(values["noise_variance"]))
            return Draw(gauge=law, keep=lambda rng: kept)

        return observe

    def surface(self, fit: Fitted) -> tuple[Surface, list[Values]]:
        """What predicts from a fit, and the draws that it can predict from."""
        fixed = {str(name): variable.values for name, variable in fit.constants.items()}
        return _surface(Network.of(fit.storm, fit.settings), fixed), each_draw(fit.kept)

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """Kriged draws of each cell. A large grid gets fewer draws, and a few scans at a time."""
        surface, draws = self.surface(fit)
        scans, *shape = fit.storm.shape
        cells = surface.cells
        room = int(_MERGE_BYTES / 4 / len(cells))
        count = min(len(draws), max(_MERGE_LEAST_DRAWS, room // scans))
        draws = [draws[i] for i in np.arange(count) * len(draws) // count]
        for block in np.array_split(
            np.arange(scans), min(scans, -(-scans * count // max(room, 1)))
        ):
            timed_draws = [surface.at_times(values, block, rng) for values in draws]
            log_radar = surface.network.log_radar[block].reshape(block.size, -1)
            rain = np.empty((count, *log_radar.shape), np.float32)
            for part, drawn in surface.chunks(timed_draws, cells, log_radar[None], rng):
                rain[..., part] = drawn
            for scan in range(block.size):
                yield Fields(rain[:, scan].reshape(count, *shape).copy(), None)

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Joint draws at the locations themselves, under the radar of their cells."""
        surface, draws = self.surface(fit)
        timed_draws = [
            surface.at_times(values, np.arange(fit.storm.shape[0]), rng) for values in draws
        ]
        log_radar = surface.network.log_radar[None, :, *fit.storm.cells(x, y)]
        return next(surface.chunks(timed_draws, kilometres(x, y), log_radar, rng, joint=True))[1]

    def predict_sites(
        self,
        fit: Fitted,
        x: np.ndarray,
        y: np.ndarray,
        scans: np.ndarray,
        rng: np.random.Generator,
        *,
        rates: np.ndarray | None = None,
        future: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Kriged in space, and bridged in time between the scans."""
        surface, draws = self.surface(fit)
        if rates is None:
            log_radar = log_radar_at(surface.network, x, y, scans, future)
        else:
            log_radar = filled_log(rates, surface.network.radar_floor)[None]
        timed_draws = [surface.at_times(values, scans, rng) for values in draws]
        return surface.chunks(timed_draws, kilometres(x, y), log_radar, rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one draw forward under its own member of the radar nowcast."""
        assert radar is not None
        surface, draws = self.surface(fit)
        times = fit.storm.shape[0] + np.arange(steps)
        rain = np.empty(radar.shape, np.float32)
        for member, draw in enumerate(fit.choose(members, rng)):
            log_radar = filled_log(radar[member], surface.network.radar_floor)
            rain[member] = surface.field(surface.at_times(draws[draw], times, rng), log_radar, rng)
        return Fields(rain, None)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """Gauges under the template's radar, or under made-up showers if it shows no rain.

        The priors are too vague to simulate from, so a parameter that is not given is drawn from
        the paper's posterior.
        """
        return self.simulate_with(template, rng, settings, lambda model: {})

    def simulate_with(
        self,
        template: Storm,
        rng: np.random.Generator,
        settings: Mapping[str, Any],
        further: Callable[[pm.Model], Values],
    ) -> tuple[Storm, Labelled]:
        """`simulate`, with `further` giving the variables that only this model has."""
        known = defaults(self.build)
        usual = {
            k: abs(rng.normal(*v)) if k in COVARIANCE_PARAMETERS else rng.normal(*v)
            for k, v in PAPER.items()
        }
        given = {k: v for k, v in usual.items() if k in known} | dict(settings)
        storm = _blank(template, known | given, rng)
        model = self.build(storm, **given)
        network = Network.of(storm, known | given)
        values = constants(model)
        for variable in (v for v in model.free_RVs if v.name in PAPER):
            if not (drawn := _vector_of_draws(variable, 1, rng)).size:
                raise RainfieldError(
                    f"{variable.name} has an improper prior. Simulate with a number."
                )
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
        gauge = network.readings(_signal(values), np.sqrt(values["noise_variance"])).draw(rng)
        surface = _surface(network, values)
        rain = surface.field(surface.at_times(values, scans, rng), network.log_radar, rng)
        truth: Labelled = {
            name: (tuple(model.named_vars_to_dims.get(name, ())), np.asarray(values[name]))
            for name in _VARIABLES
            if name in values and name != "process"
        }
        return storm.with_readings(gauge=gauge), truth | {"rain_rate": (("time", "y", "x"), rain)}

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """A few matrices over the gauges, over the scans, and over both."""
        scans, gauges = storm.gauge.shape
        return 8 * (20 * gauges**2 + 10 * scans**2 + 100 * scans * gauges + 4 * storm.radar.size)

    def cautions(self, fit: Fitted) -> list[str]:
        """The detected resolutions, any gaps in the data, and a tail that rules the means."""
        notes = Network.of(fit.storm, fit.settings).notes()
        names = [name for name in ("process_variance", "noise_variance") if name in fit.kept]
        if (variance := sum(float(fit.kept[name].median()) for name in names)) > _WIDE_VARIANCE:
            notes.append(
                f"Log depths have a variance of {variance:.1f}, so away from the gauges a few very "
                "wet draws rule the means and standard errors. Read the quantiles there."
            )
        return notes


def _signal(values: Values) -> np.ndarray:
    """The mean log depths, (time, used_station)."""
    signal = values.get("intercept", 0) + values["radar_slope"] * values["log_radar"]
    if "process" in values:
        signal = signal + values["process"][:, values["site_of"]]
    if "weights" in values:
        signal = signal + values["weights"] @ values["kriging_functions"][values["site_of"]].T
    return signal


def _surface(network: Network, values: Values) -> Surface:
    return Surface(network, values.get("kriging_functions"), float(values.get("basis_decay", 1)))


def _vector_of_draws(variable: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of a scalar's prior, made at once; none if that is improper."""
    many = change_dist_size(variable, (count,))
    return prior_draws([many], rng).get(many.name, np.empty(0))


def _blank(template: Storm, settings: Mapping[str, Any], rng: np.random.Generator) -> Storm:
    """The template with dry gauges of a stated resolution, and rain on its radar."""
    radar = template.radar.values
    if not (radar > 0).any():
        x, y, scans = template.x / 1000, template.y / 1000, np.arange(len(radar))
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


class KrigedKalmanWorkflow(GaugeWorkflow):
    """`kriged_kalman` with its samplers and predictions."""

    name = "kriged-kalman"
    build = staticmethod(kriged_kalman)

    def simulate(
        self, template: Storm, rng: np.random.Generator, *, walk_sd: float = 0.1, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """As for any `GaugeWorkflow`. The weights take independent steps of sd `walk_sd`.

        They start from a level map at the paper's intercept.
        """
        sd = checks.positive("walk_sd", walk_sd)

        def walk(model: pm.Model) -> Values:
            level = np.eye(len(model.coords["basis"]))
            steps = rng.normal(0, sd, (template.shape[0], len(level)))
            steps[0] = PAPER["intercept"][0] * level[0]
            return {"weights": steps.cumsum(0), "walk_precision": level / sd**2}

        return self.simulate_with(template, rng, settings, walk)


KRIGED_KALMAN = KrigedKalmanWorkflow()


class RoundedGaugeWorkflow(GaugeWorkflow):
    """`rounded_gauge` with its samplers and predictions."""

    name = "rounded-gauge"
    build = staticmethod(rounded_gauge)


ROUNDED_GAUGE = RoundedGaugeWorkflow()
