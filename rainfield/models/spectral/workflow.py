"""How the `spectral` model predicts."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.distributions.censored import CensoredReadings
from rainfield.errors import some
from rainfield.models.declaration import constants, declaration
from rainfield.models.fitted import Fitted
from rainfield.models.priors import prior_draws
from rainfield.models.spectral import sampling
from rainfield.models.spectral.ground import GroundRain
from rainfield.models.spectral.model import spectral
from rainfield.models.spectral.radar import RECENT, PaddedGrid
from rainfield.models.workflow import (
    Approximation,
    Draw,
    Fields,
    Labelled,
    Mcmc,
    Workflow,
    motion_dataset,
    nuts,
)
from rainfield.numerics.values import Values
from rainfield.samplers.spectral import bias_gibbs

_MERGED_DRAWS, _IMPUTATIONS, _CHUNK_VALUES = 200, 24, 4e7
_BYTES_PER_CELL = 700
_FAULTY, _LONGEST_FALL = 8, 20
# The priors allow floods and droughts, so a simulation has these values unless it is given others.
_SHOWERS = {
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
}


class SpectralWorkflow(Workflow):
    """`spectral` with its samplers and predictions."""

    name = "spectral"
    build = staticmethod(spectral)
    samplers = {  # noqa: RUF012
        "fast": Approximation(
            sampling.fast,
            chained=bias_gibbs.NAMES,
            draws=500,
            tune=250,
            approximation="the layers' parameters are normal about estimates from the last few "
            "scans, in which short waves count less, and dry cells are completed roughly. The "
            "exact sampler does none of that. The gauges' parameters are sampled exactly.",
        ),
        "exact": Mcmc(sampling.exact, draws=2000, tune=500),
        "nuts": Mcmc(nuts, draws=1000, tune=1000),
    }
    unstored = ("field", "bias")
    max_rhat, min_ess = 1.05, 100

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
                if "field" in values:
                    envelope = padded.last_envelope(values, rng).astype(np.float32)
                    kept["field"] = (("time", "row", "column"), values["field"].astype(np.float32))
                    kept["last_envelope"] = (("row", "column"), envelope)
                return kept

            radar = _radar(padded, values) if "field" in values else None
            gauge = padded.gauges.readings(values) if padded.gauges.any else None
            return Draw(radar=radar, gauge=gauge, keep=keep)

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The radar's readings, imputed where they are missing, and corrected by the gauges."""
        padded = PaddedGrid(fit.storm, fit.settings)
        radars, gauges, scans = _imputations(fit, padded, rng), padded.gauges, fit.storm.shape[0]
        if not gauges.any:
            yield from (Fields(radar, radar) for radar in radars.swapaxes(0, 1))
            return
        draws = fit.draws(min(_MERGED_DRAWS, fit.kept.sizes["sample"]), rng)
        ground, latent = GroundRain(gauges), [gauges.covariate(radar) for radar in radars]
        size = max(1, int(_CHUNK_VALUES / (len(draws) * radars[0, 0].size)))
        for first in range(0, scans, size):
            chunk = slice(first, first + size)
            rain = np.empty((len(draws), *radars[0, chunk].shape), np.float32)
            for sample, values in enumerate(draws):
                rain[sample] = ground.past(values, latent[sample % len(latent)], chunk, rng)
            yield from map(Fields, rain.swapaxes(0, 1), radars[:, chunk].swapaxes(0, 1))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """With a gauge's errors and rounding; if the fit had no gauges, the radar's readings."""
        padded, cells = PaddedGrid(fit.storm, fit.settings), fit.storm.cells(x, y)
        if not padded.gauges.any:
            return _imputations(fit, padded, rng)[:, :, *cells]
        locations, draws = (
            padded.gauges.locations_at(x, y),
            fit.draws(fit.kept.sizes["sample"], rng),
        )
        ground = GroundRain(padded.gauges)
        return np.array([ground.new_gauges(values, locations, rng) for values in draws])

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one draw on, with new noise."""
        padded = PaddedGrid(fit.storm, fit.settings)
        layers = fit.kept["cell_velocity"].values[..., -1], fit.kept["envelope_velocity"].values
        gauges, velocity = padded.gauges, np.median(np.abs(layers), 1).max(0)
        recent = padded.readings(RECENT, padded.roomy_grid(velocity, steps))
        rain, read = np.empty((2, members, steps, *fit.storm.shape[1:]), np.float32)
        ground = GroundRain(gauges)
        for member, values in enumerate(fit.draws(members, rng)):
            if "field" in values:
                field = padded.carried_on(values, steps, rng)
            else:
                field = padded.from_readings(values, recent, steps, rng)
            rain[member] = read[member] = padded.read(field, values, rng)
            if gauges.any:
                whole = [gauges.data.radar.transpose(2, 0, 1), gauges.covariate(read[member])]
                rain[member] = ground.future(values, np.concatenate(whole), steps, rng)
        return Fields(rain, read)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """The radar from its prior, and then the gauges given the radar."""
        settings, dry = _SHOWERS | settings, np.zeros(template.gauge.shape)
        storm = template.with_readings(radar=np.zeros(template.shape), gauge=dry)
        model = self.build(storm, **settings)
        values = constants(model) | prior_draws(model.free_RVs, rng, required=True)
        padded = sampling.padded_grid_in(model)
        rain = padded.read(values["field"], values, rng)
        storm = storm.with_readings(radar=rain)
        if padded.gauges.any:
            gauges = PaddedGrid(storm, declaration(model).settings).gauges
            storm = storm.with_readings(gauge=gauges.readings(values).draw(rng))
            rain = GroundRain(gauges).past(values, gauges.covariate(rain), slice(None), rng)
        dims = model.named_vars_to_dims
        truth = {name: (tuple(dims.get(name, ())), value) for name, value in values.items()}
        return storm, truth | {"rain_rate": (("time", "y", "x"), rain)}

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The cells' velocity."""
        storm, velocity = fit.storm, fit.kept["cell_velocity"].values
        dy, dx = np.abs(storm.spacing) * 3.6 / storm.interval.total_seconds()
        return motion_dataset(dx * velocity[:, 0], dy * velocity[:, 1], time=storm.time)

    def cautions(self, fit: Fitted) -> list[str]:
        """The ground without gauges, gauges that look faulty, and a lag that looks like a clock."""
        if "unreliability" not in fit.kept:
            return [
                "Without gauges the rain at the ground is taken to be what the radar reads, so the "
                "radar's own errors are not in its spread."
            ]
        cautions, typical = [], fit.kept["unreliability"].median("sample")
        faulty = typical["station"].values[typical.values > _FAULTY * np.median(typical)]
        if faulty.size:
            cautions.append(
                f"These gauges disagree with the radar and the other gauges far more than the rest "
                f"do, and count for little: {some(faulty)}. Check them."
            )
        lag = float(fit.kept["lag"].median())
        if abs(lag) > 1 and abs(minutes := lag * 60 * hours(fit.storm)) > _LONGEST_FALL:
            cautions.append(
                f"The gauges {'trail' if lag > 0 else 'lead'} the radar by {abs(minutes):.0f} "
                "minutes, and the rain at the ground follows their clock. Check the time zones."
            )
        return cautions

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """Some ninety arrays of the field's size; for the fast sampler, of its window's."""
        scans, rows, columns = storm.shape
        if sampler == "fast":
            scans = min(scans, checks.whole("window", settings["window"], 1))
        padding = checks.whole("padding", settings["padding"])
        return _BYTES_PER_CELL * scans * (rows + padding) * (columns + padding)


def _radar(padded: PaddedGrid, values: Values) -> CensoredReadings:
    return CensoredReadings(padded.cropped(values["field"]), values["radar_sd"], padded.scale)


def _imputations(fit: Fitted, padded: PaddedGrid, rng: np.random.Generator) -> np.ndarray:
    """The radar's readings (draw, time, y, x) with the missing ones drawn; if none is, just one."""
    radar = fit.storm.radar.values
    if not np.isnan(radar).any():
        return radar[None]
    drawn = np.empty((_IMPUTATIONS, *radar.shape), np.float32)
    for whole, values in zip(drawn, fit.draws(_IMPUTATIONS, rng), strict=True):
        field = values["field"] if "field" in values else padded.impute(values, rng)
        whole[:] = np.where(np.isnan(radar), padded.read(field, values, rng), radar)
    return drawn


WORKFLOW = SpectralWorkflow()
