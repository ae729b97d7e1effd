"""How the models that regress gauges on the radar start, predict and simulate."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.rounded import RoundedReadings
from rainfield.errors import DataWarning, RainfieldError
from rainfield.modelling.declaration import declaration
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted, derived, each_draw
from rainfield.modelling.sampler_kinds import Mcmc, nuts
from rainfield.modelling.workflow import Workflow
from rainfield.models.gauge_regression import kernel_check
from rainfield.models.gauge_regression.holdout import (
    KrigedKalmanHoldout,
    RegressionHoldout,
)
from rainfield.models.gauge_regression.inputs import (
    Network,
    kilometres,
)
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.meanings import MEANINGS
from rainfield.models.gauge_regression.prediction import Surface, covariate_at
from rainfield.models.gauge_regression.replicates import ReadingsWithResidual
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.gauge_regression.simulation import PAPER, simulated, vector_of_draws
from rainfield.models.gauge_regression.tail import tail_cautions
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.gauge_regression.gibbs import GaugeGibbs
from rainfield.samplers.per_model.gauge_regression.graph import COEFFICIENTS, COVARIANCE_PARAMETERS

_MERGE_BYTES = 600e6
"""The memory for the draws of a merge."""
_MERGE_LEAST_DRAWS = 100
"""If the memory holds fewer of all scans, a merge takes a few scans at a time."""


def gibbs(model: pm.Model, *, sweeps: int | None = None) -> list[Any]:
    """`GaugeGibbs`. By default a draw takes more `sweeps` the more readings are dry or missing."""
    if not model.free_RVs:
        raise RainfieldError(
            "Every parameter is fixed, so there is nothing to fit. Give one a prior."
        )
    return [GaugeGibbs(model=model, sweeps=sweeps)]


class GaugeWorkflow(Workflow):
    """A regression of transformed gauge depths on the transformed radar, plus Gaussian fields."""

    samplers: Mapping[str, Mcmc] = {
        "gibbs": Mcmc(gibbs, draws=1000, tune=200, most_draws=3000),
        "nuts": Mcmc(nuts, draws=1000, tune=1000),
    }
    unstored = ("process",)
    meanings = MEANINGS
    holdout = RegressionHoldout()
    simulation_size = (27, 52, 52, 44)
    needs_future_radar = True
    former_defaults = MappingProxyType({"power": 0.0})

    def check_kernels(self, model: pm.Model) -> None:
        """Refuse a declaration that the predictions or the scores would not follow.

        `GaugeGibbs` checks its own sweeps, so that it is as safe under `pm.sample`.
        """
        kernel_check.check_kernels(model)

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Near the paper's values, as far as the priors allow."""
        start = {}
        for variable in model.free_RVs:
            if variable.name in PAPER:
                usual = PAPER[variable.name][0]
                shift = rng.normal(0, 0.5)
                aim = usual + shift if variable.name in COEFFICIENTS else usual * np.exp(shift)
                possible = vector_of_draws(variable, 2000, rng)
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
            return Draw(gauge=self.readings(network, values), keep=lambda rng: kept)

        return observe

    def readings(self, network: Network, values: Values) -> RoundedReadings:
        """The likelihood and the replicates of one draw."""
        return network.readings(values)

    def surface(self, fit: Fitted) -> tuple[Surface, list[Values]]:
        """What predicts from a fit, and the draws that it can predict from."""
        fixed = {str(name): variable.values for name, variable in fit.constants.items()}
        return Surface.of(Network.of(fit.storm, fit.settings), fixed), each_draw(fit.kept)

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """Kriged draws of each cell. A large grid gets fewer draws, and a few scans at a time."""
        surface, draws = self.surface(fit)
        derived(fit, self._warn_of_tail)
        scans, *shape = fit.storm.shape
        cells = surface.cells
        room = int(_MERGE_BYTES / 4 / len(cells))
        count = min(len(draws), max(_MERGE_LEAST_DRAWS, room // scans))
        draws = [draws[i] for i in np.arange(count) * len(draws) // count]
        for block in np.array_split(
            np.arange(scans), min(scans, -(-scans * count // max(room, 1)))
        ):
            timed_draws = [surface.at_times(values, block, rng) for values in draws]
            covariate = surface.network.covariate[block].reshape(block.size, -1)
            rain = np.empty((count, *covariate.shape), np.float32)
            for part, drawn in surface.chunks(timed_draws, cells, covariate[None], rng):
                rain[..., part] = drawn
            for scan in range(block.size):
                yield Fields(rain[:, scan].reshape(count, *shape).copy(), None)

    def hindcast_members(
        self, fit: Fitted, members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Each member simulates the process on the grid, given one draw of it at the gauges."""
        surface, draws = self.surface(fit)
        derived(fit, self._warn_of_tail)
        scans = np.arange(fit.storm.shape[0])
        for draw in fit.choose(members, rng):
            at_times = surface.at_times(draws[draw], scans, rng)
            yield surface.field(at_times, surface.network.covariate, rng).astype(np.float32)

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Joint draws at the locations themselves, under the radar of their cells."""
        surface, draws = self.surface(fit)
        timed_draws = [
            surface.at_times(values, np.arange(fit.storm.shape[0]), rng) for values in draws
        ]
        covariate = surface.network.covariate[None, :, *fit.storm.cells(x, y)]
        return next(surface.chunks(timed_draws, kilometres(x, y), covariate, rng, joint=True))[1]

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
            covariate = covariate_at(surface.network, x, y, scans, future)
        else:
            covariate = surface.network.transformed(rates)[None]
        timed_draws = [surface.at_times(values, scans, rng) for values in draws]
        return surface.chunks(timed_draws, kilometres(x, y), covariate, rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one draw forward under its own member of the radar nowcast."""
        if radar is None:  # the storm has none
            radar = np.zeros((members, steps, *fit.storm.shape[1:]), np.float32)
        surface, draws = self.surface(fit)
        times = fit.storm.shape[0] + np.arange(steps)
        rain = np.empty(radar.shape, np.float32)
        for member, draw in enumerate(fit.choose(members, rng)):
            covariate = surface.network.transformed(radar[member])
            rain[member] = surface.field(surface.at_times(draws[draw], times, rng), covariate, rng)
        return Fields(rain, None)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """Gauges under the template's radar, or under made-up showers if it shows no rain.

        The priors are too vague to simulate from, so a parameter that is not given is drawn from
        the paper's posterior.
        """
        return simulated(self.build, template, rng, settings, lambda model: {})

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """A few matrices over the gauges, over the scans, and over both."""
        scans, gauges = storm.gauge.shape
        return 8 * (20 * gauges**2 + 10 * scans**2 + 100 * scans * gauges + 4 * storm.radar.size)

    def cautions(self, fit: Fitted) -> list[str]:
        """The detected resolutions, any gaps in the data, and a tail that rules the means."""
        surface, draws = self.surface(fit)
        return surface.network.notes() + tail_cautions(surface, draws)

    def _warn_of_tail(self, fit: Fitted) -> None:
        """Through `derived`, it warns once, however many passes a merge makes over the draws."""
        for caution in tail_cautions(*self.surface(fit)):
            warnings.warn(caution, DataWarning, stacklevel=2)


class KrigedKalmanWorkflow(GaugeWorkflow):
    """`kriged_kalman` with its samplers and predictions."""

    name = "kriged-kalman"
    build = staticmethod(kriged_kalman)
    holdout = KrigedKalmanHoldout()

    def readings(self, network: Network, values: Values) -> RoundedReadings:
        """The likelihood is given the residual γ, which a replicate draws afresh."""
        given = vars(network.readings(values))
        return ReadingsWithResidual(**given, network=network, values=values)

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

        return simulated(self.build, template, rng, settings, walk)


KRIGED_KALMAN = KrigedKalmanWorkflow()


class RoundedGaugeWorkflow(GaugeWorkflow):
    """`rounded_gauge` with its samplers and predictions."""

    name = "rounded-gauge"
    build = staticmethod(rounded_gauge)


ROUNDED_GAUGE = RoundedGaugeWorkflow()
