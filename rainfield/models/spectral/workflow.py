"""How the `spectral` model predicts."""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from loky import cpu_count

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted, derived
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.protocols.describing import motion_dataset
from rainfield.modelling.protocols.simulating import true_values
from rainfield.modelling.sampler_kinds import Approximation, Mcmc, nuts
from rainfield.modelling.workflow import Workflow
from rainfield.models.spectral import kernel_check, sampling
from rainfield.models.spectral.cautions import cautions
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.models.spectral.holdout import SpectralHoldout
from rainfield.models.spectral.inputs import gauge_inputs
from rainfield.models.spectral.latent import latent_variables
from rainfield.models.spectral.local import LATENT, SHAPING
from rainfield.models.spectral.meanings import MEANINGS
from rainfield.models.spectral.model import spectral
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.pieces import SpectralPieces
from rainfield.models.spectral.radar import RECENT, PaddedGrid, RadarDraws
from rainfield.models.spectral.whole_storm import later_rain, past_rain
from rainfield.numerics.gaps import filled
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import rain_gibbs

_MERGED_PAIRS = 200
"""The antithetic pairs of draws from which a merge takes its means, sds and quantiles."""
_IMPUTATIONS = 24
"""The draws of any missing radar readings, which the draws of the rain take in turn."""
_CHUNK_VALUES = 4e7
"""A merge draws as many scans at a time as fit in so many values: 160 MB."""
_OF_THE_FIELD = (*LATENT, "field", "noise_scale")
"""The variables that have the size of the storm."""
_MOST_THREADS = 4
"""For a nowcast's members. Each needs its own memory."""
_BYTES_PER_CELL = 700
"""Of the padded field: some ninety arrays in double precision."""
_BYTES_PER_DRAWN = 12
"""For each value of a chunk: three arrays in single precision."""
_BYTES_PER_PAIR = 300
"""For each pair of gauges."""
# The priors allow floods and droughts, so a simulation has these values unless it is given others.
_SHOWERS: Values = {
    "mean": -0.3,
    "radar_sd": 0.1,
    "cell_sd": 0.4,
    "cell_range": 4.0,
    "cell_smoothness": 2.0,
    "cell_decay": 0.05,
    "cell_diffusion": 0.3,
    "envelope_sd": 0.15,
    "envelope_range": 10.0,
    "envelope_smoothness": 2.0,
    "envelope_decay": 0.02,
    "envelope_diffusion": 0.1,
    "decay_power": 1.5,
    "level_sd": 0.03,
    "speed_sd": 1.5,
    "fault_chance": 0.0,
}


class SpectralWorkflow(Workflow):
    """`spectral` with its samplers and predictions."""

    name = "spectral"
    build = staticmethod(spectral)
    meanings = MEANINGS
    samplers = {  # noqa: RUF012
        "fast": Approximation(
            sampling.fast,
            chained=rain_gibbs.NAMES,
            draws=500,
            tune=260,
            approximation="the parameters of the radar's field come from a Gaussian "
            "approximation around an expectation-maximisation (EM) estimate from the last few "
            "scans. Its likelihood down-weights high wavenumbers and ignores local noise and "
            "growth. The motion comes from optical flow and cross-correlation, and dry grid "
            "cells are imputed approximately. The samplers exact and nuts do none of that. The "
            "radar's correction by the gauges is sampled exactly by MCMC, and an update carries "
            "it on as particles.",
        ),
        "exact": Mcmc(sampling.exact, draws=2000, tune=500, auto={"dynamics": "uniform"}),
        "nuts": Mcmc(nuts, draws=1000, tune=1000),
    }
    unstored = (*_OF_THE_FIELD, "bias")
    holdout = SpectralHoldout()
    fixable_arrays = ("fault", "unreliability")
    former_defaults = {  # noqa: RUF012
        "ground": "additive",
        "gauge_power": 0.5,
        "dynamics": "uniform",
        "cell_decay": "LogNormal(-4, 1)",
    }

    def check_kernels(self, model: pm.Model) -> None:
        """The samplers and the predictions restate parts of the declaration, for speed."""
        kernel_check.check_kernels(model)

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """A draw of the fast approximation."""
        return sampling.start(model, rng)

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The readings' distributions. The radar has one only if the draw has the field."""
        padded = sampling.padded_grid_in(model)

        def observe(values: Values) -> Draw:
            def keep(rng: np.random.Generator) -> Labelled:
                kept: Labelled = {}
                if "bias" in values:
                    kept["bias"] = (("time", "station"), values["bias"])
                for name in (name for name in _OF_THE_FIELD if name in values):
                    kept[name] = (model.named_vars_to_dims[name], values[name].astype(np.float32))
                if "field" in values and not padded.local:
                    envelope = padded.last_envelope(values, rng).astype(np.float32)
                    kept["last_envelope"] = (("row", "column"), envelope)
                return kept

            radar = padded.radar_readings(values) if "field" in values else None
            gauge = padded.gauges.readings(values) if padded.gauges.any else None
            return Draw(radar=radar, gauge=gauge, keep=keep)

        return observe

    def complete(self, fit: Fitted, values: Values, rng: np.random.Generator) -> Values:
        """The field, which the fast sampler does not keep."""
        if "field" in values:
            return {}
        # All of a fit's draws share one grid, and so its estimates of the flow.
        return latent_variables(derived(fit, _padded_grid_of), values, rng)

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The radar's readings, imputed where they are missing, and corrected by the gauges.

        Draws come in antithetic pairs, which leaves less Monte Carlo noise in the mean.
        """
        padded = _padded_grid_of(fit)
        radars = _radar_draws(fit, padded, rng)
        gauges = padded.gauges
        scans = fit.storm.shape[0]
        if not gauges.any:
            yield from (Fields(radar, radar) for radar in map(radars.at, range(scans)))
            return
        draws = fit.draws(_MERGED_PAIRS, rng)
        given = GivenGauges(gauges)
        size = max(1, int(_CHUNK_VALUES / (2 * len(draws) * fit.storm.radar[0].size)))
        for first in range(0, scans, size):
            chunk = range(first, min(first + size, scans))
            rain = np.empty((len(draws), 2, len(chunk), *fit.storm.shape[1:]), np.float32)
            for number, radar in enumerate(radars):
                turn = slice(number, None, len(radars))  # the draws take the radars in turn
                pairs = past_rain(given, draws[turn], radar, chunk, rng, signs=(1, -1))
                for row, pair in zip(rain[turn], pairs, strict=True):
                    row[:] = pair
            for scan in chunk:
                yield Fields(np.concatenate(rain[:, :, scan - first]), radars.at(scan))

    def hindcast_members(
        self, fit: Fitted, members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Each has its own draw of the parameters, as far as those last, and its own noise."""
        padded = _padded_grid_of(fit)
        radars = _radar_draws(fit, padded, rng, members)
        gauges = padded.gauges
        given = GivenGauges(gauges)
        for member, values in enumerate(fit.draws(members, rng)):
            rain = radars[member % len(radars)]
            if gauges.any:
                rain = next(past_rain(given, [values], rain, range(len(rain)), rng))[0]
            yield np.asarray(rain, np.float32)

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """With a gauge's errors and rounding; if the fit had no gauges, the radar's readings."""
        padded = _padded_grid_of(fit)
        cells = fit.storm.cells(x, y)
        if not padded.gauges.any:
            return np.stack([radar[:, *cells] for radar in _radar_draws(fit, padded, rng)])
        locations = padded.gauges.locations_at(x, y)
        draws = fit.draws(fit.kept.sizes["sample"], rng)
        given = GivenGauges(padded.gauges)
        return np.array([given.new_gauges(values, locations, rng) for values in draws])

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one draw on, with noise of its own, so threads can share them out."""
        padded = _padded_grid_of(fit)
        gauges = padded.gauges
        draws = fit.draws(members, rng)
        nowcaster = Nowcaster(padded, draws, steps)
        rain, read = np.empty((2, members, steps, *fit.storm.shape[1:]), np.float32)
        given = GivenGauges(gauges)
        if gauges.any:
            past = filled(fit.storm.radar.values)

        def carry(member: int, values: Values, stream: np.random.Generator) -> None:
            rain[member] = read[member] = nowcaster.member(values, stream)
            if gauges.any:
                whole = np.concatenate([past, read[member]], dtype=np.float32)
                rain[member] = later_rain(given, values, whole, steps, stream)

        with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS)) as pool:
            list(pool.map(carry, range(members), draws, rng.spawn(members)))
        return Fields(rain, read)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """The radar from its prior, and then the gauges given the radar.

        The dynamics are uniform, unless local ones or one of their settings are asked for.
        """
        dynamics = "local" if {*SHAPING, "flow_range"} & set(settings) else "uniform"
        settings = _SHOWERS | {"dynamics": dynamics} | settings
        dry = np.zeros(template.gauge.shape)
        storm = template.with_readings(radar=np.zeros(template.shape), gauge=dry)
        model = self.build(storm, **settings)
        values = constants(model) | prior_draws(
            [*model.free_RVs, *model.deterministics], rng, required=True
        )
        padded = sampling.padded_grid_in(model)
        rain = padded.read(values["field"], values, rng)
        storm = storm.with_readings(radar=rain)
        if padded.gauges.any:
            settings = declaration(model).settings
            readings = gauge_inputs(storm, settings).readings(values).draw(rng)
            storm = storm.with_readings(gauge=readings)
            # The rain at the gauges' sites follows their readings.
            given = GivenGauges(gauge_inputs(storm, settings))
            rain = next(past_rain(given, [values], rain, range(len(rain)), rng))[0]
        return storm, true_values(model, values) | {"rain_rate": (("time", "y", "x"), rain)}

    def piecewise(self, sampler: str, settings: Mapping[str, Any]) -> SpectralPieces | None:
        """The fast sampler's fits, with the scaled ground, hold nothing that is tied to a grid."""
        able = sampler == "fast" and settings["ground"] == "scaled"
        return SpectralPieces(settings) if able else None

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The cells' velocity."""
        storm = fit.storm
        velocity = fit.kept["cell_velocity"].values
        dy, dx = np.abs(storm.spacing) * 3.6 / storm.interval.total_seconds()
        return motion_dataset(dx * velocity[:, 0], dy * velocity[:, 1], time=storm.time)

    def cautions(self, fit: Fitted) -> list[str]:
        """Gauges that look faulty, among other things."""
        return list(cautions(fit))

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """Some ninety arrays of the field's size; for the fast sampler, of its window's."""
        scans, rows, columns = storm.shape
        if sampler == "fast":
            scans = min(scans, checks.whole("window", settings["window"], 1))
        padding = checks.whole("padding", settings["padding"])
        layers = _BYTES_PER_CELL * scans * (rows + padding) * (columns + padding)
        return layers + super().memory(storm, sampler, settings) + _of_gauges(storm)

    def prediction_memory(self, storm: Storm, ahead: bool) -> float:
        """Kriging from every gauge to every cell, and the draws of a few scans, in each thread."""
        cells = math.prod(storm.shape[1:])
        gauges = storm.gauge.shape[1]
        drawn = max(_CHUNK_VALUES, 2 * _MERGED_PAIRS * cells) * bool(gauges)
        drawing = _BYTES_PER_CELL * RECENT * cells if ahead else _BYTES_PER_DRAWN * drawn
        threads = min(cpu_count(), _MOST_THREADS) if ahead else 1
        return threads * (drawing + super().prediction_memory(storm, ahead) + _of_gauges(storm))


def _of_gauges(storm: Storm) -> float:
    return _BYTES_PER_PAIR * storm.gauge.shape[1] ** 2


def _padded_grid_of(fit: Fitted) -> PaddedGrid:
    return PaddedGrid(fit.storm, fit.settings)


def _radar_draws(
    fit: Fitted, padded: PaddedGrid, rng: np.random.Generator, most: int = _IMPUTATIONS
) -> RadarDraws:
    missing = np.isnan(fit.storm.radar.values).any()
    return RadarDraws(padded, fit.draws(min(most, _IMPUTATIONS), rng) if missing else [], rng)


WORKFLOW = SpectralWorkflow()
