"""How the advection-diffusion model is sampled, and how it predicts."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import stencil_of
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.meanings import Meaning
from rainfield.modelling.periodic_grid import padded_shape
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.protocols.simulating import true_values
from rainfield.modelling.steps import ADVECTION_SAMPLERS, ensemble_cautions
from rainfield.modelling.storm_model.draws import drawer
from rainfield.modelling.storm_model.model import as_storm_model
from rainfield.modelling.workflow import Workflow
from rainfield.models.advection_diffusion import between_scans, kernel_check, motion
from rainfield.models.advection_diffusion.arguments import as_declared
from rainfield.models.advection_diffusion.holdout import AdvectionDiffusionHoldout
from rainfield.models.advection_diffusion.meanings import MEANINGS, VELOCITY
from rainfield.models.advection_diffusion.model import advection_diffusion
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics.advection_diffusion.stencil import (
    STABLE_DIFFUSION,
)
from rainfield.numerics.values import Values

_DEEPEST_START = 2.0
"""How far below the dry limit a chain's field may start: the paper's sd of the initial field."""
_START_SD = 0.5
"""Between the dry cells of a chain's first field."""
_MOST_AMPLIFYING = 0.05
"""The share of the steps in which the stencil may be unstable without a caution."""

_BYTES_PER_CELL = 550.0
"""For each cell of each scan: the Kalman filters' arrays, the noise, and the summaries."""
_BYTES_PER_STEP = 60e3
"""The velocity's metric and draws."""
_BYTES_PER_PAIR_OF_MEMBERS = 64
"""The matrices by which the paper's smoother updates earlier states."""
_WORKING_ENSEMBLES = 8
"""Temporary arrays of an ensemble's size, in an analysis."""
_ITERATED_COPIES = 3
"""Arrays of the states at all steps that the iterated smoother holds at once."""


class AdvectionDiffusionWorkflow(Workflow):
    """How the model is sampled, and how it forecasts."""

    name = "advection-diffusion"
    build = staticmethod(advection_diffusion)
    meanings = MEANINGS
    samplers = ADVECTION_SAMPLERS
    unstored = ("field",)
    holdout = AdvectionDiffusionHoldout()
    fixable_arrays = ("velocity", "wind_amplitudes")
    former_defaults = {"wind_modes": 0, "wind_sd": 0.05, "wind_amplitudes": None}  # noqa: RUF012
    joint_hindcast = True
    point_members = between_scans.MEMBERS
    point_treatment = between_scans.TREATMENT

    def check_kernels(self, model: pm.Model) -> None:
        """The predictions. Each step method checks for itself, as it is made."""
        kernel_check.check_kernels(model)

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Parameters from their priors, and a field that such a radar might have read."""
        storm = declaration(model).storm
        scale = Predictor(storm, declaration(model).settings).scale
        parameters = [variable for variable in model.free_RVs if variable.name != "field"]
        start = constants(model) | prior_draws(parameters, rng)
        # A dry reading does not say how far below the limit the field is, so chains differ in that.
        dry_level = scale.limit - rng.uniform(0, _DEEPEST_START)
        field = rng.normal(dry_level, _START_SD, model["field"].owner.op.grid)
        wet = np.nonzero(storm.radar.values > scale.dry_threshold)
        field[wet] = scale.latent(storm.radar.values[wet])
        return start | {"field": field - start.get("radar_bias", 0)}

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The readings' distributions from the graph; the rain; and what a forecast starts from."""
        storm = declaration(model).storm
        predictor = Predictor(storm, declaration(model).settings)
        from_graph = drawer(as_storm_model(model), ())
        _, rows, columns = storm.shape

        def observe(values: Values) -> Draw:
            field = values["field"]

            def keep(rng: np.random.Generator) -> Labelled:
                source = predictor.last_source(values, rng)
                return {
                    "field": (("time", "row", "column"), field.astype(np.float32)),
                    "last_source": (("row", "column"), source.astype(np.float32)),
                }

            rain = predictor.scale.rate(field[:, :rows, :columns])
            return replace(from_graph(values), rain=rain, keep=keep)

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept fields, scan by scan."""
        scans, rows, columns = fit.storm.shape
        predictor = Predictor(fit.storm, fit.settings)
        draws = _scalars(fit)
        for scan in range(scans):
            field = fit.kept["field"].values[:, scan, :rows, :columns]
            yield Fields(predictor.scale.rate(field), predictor.radar(field, draws).draw(rng))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The kept fields in these places' cells, with a gauge's noise."""
        field = fit.kept["field"].values[:, :, *fit.storm.cells(x, y)]
        return Predictor(fit.storm, fit.settings).gauge(field, _scalars(fit)).draw(rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one posterior draw on, with new noise."""
        _, rows, columns = fit.storm.shape
        predictor = Predictor(fit.storm, fit.settings)
        rain, readings = np.empty((2, members, steps, rows, columns), np.float32)
        for member, draw in enumerate(map(as_declared, fit.draws(members, rng))):
            field = predictor.next_scans(draw, steps, rng)[:, :rows, :columns]
            rain[member] = predictor.scale.rate(field)
            readings[member] = predictor.radar(field, draw).draw(rng)
        return Fields(rain, readings)

    def forecast_at(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, hours: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        """At the imputed steps, which are finer in time than the scans."""
        return between_scans.forecast_at(fit, x, y, hours, members, seed)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """A draw from the model's prior, and readings of it."""
        model = self.build(template, **settings)
        values = constants(model) | prior_draws(model.free_RVs, rng, required=True)
        draw = self.generated_quantities(model)(values)
        if draw.radar is None or draw.rain is None or not np.isfinite(values["field"]).all():
            raise RainfieldError("The field overflowed. Choose parameters that do not amplify it.")
        gauge = None if draw.gauge is None else draw.gauge.draw(rng)
        storm = template.with_readings(radar=draw.radar.draw(rng), gauge=gauge)
        return storm, true_values(model, values) | {"rain_rate": (("time", "y", "x"), draw.rain)}

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The mean velocity over the steps that lead to each scan; in each cell, if it varies."""
        return motion.in_km_per_hour(fit)

    def parameter_meanings(self, fit: Fitted) -> dict[str, Meaning]:
        """Rain moves 2ν grid cells in a step, so ν in km/h depends on the imputed steps."""
        found = super().parameter_meanings(fit)
        if "interval_seconds" not in fit.storm.dataset.attrs:
            return found
        speed = float(np.sqrt(np.prod(motion.speed_units(fit))))
        return {
            name: one._replace(unit="km/h", factor=speed) if one.unit == VELOCITY else one
            for name, one in found.items()
        }

    def cautions(self, fit: Fitted) -> list[str]:
        """Only gauges tell the radar's bias from the rain, and a stencil must not amplify."""
        diffusion = float(as_declared(fit.kept)["diffusion"].mean())
        share = motion.amplifying_share(fit)
        cautions = ensemble_cautions(fit)
        if not np.isfinite(fit.storm.gauge.values).any() and "radar_bias" not in fit.constants:
            cautions.append(
                "Without gauges the radar's bias is known from the priors alone, so the rain at "
                "the ground is far less certain than the radar. To trust the radar, set "
                "radar_bias=0."
            )
        if share > _MOST_AMPLIFYING:
            cautions.append(
                f"The stencil is unstable at low wavenumbers in {share:.0%} of the steps "
                "(2|velocity|² > diffusion), so forecasts may grow without cause. Raise "
                "imputed_steps."
            )
        if not 0 <= diffusion <= STABLE_DIFFUSION:
            cautions.append(
                f"The diffusion, {diffusion:.3f}, is outside 0 to 0.25, where the "
                "stencil is unstable at the highest wavenumbers. Raise imputed_steps."
            )
        return cautions

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """The field's arrays; for the EnKS, also the states of all steps and the ensembles."""
        cells = math.prod(padded_shape(storm, settings["padding"]))
        scans = storm.shape[0]
        per_scan = stencil_of(settings["imputed_steps"], storm.spacing).steps
        steps = per_scan * scans
        state = 16 * cells  # θ and S in double precision
        member = 8 * cells  # the same in single precision

        needed = _BYTES_PER_CELL * scans * cells + _BYTES_PER_STEP * steps
        if sampler == "enks":
            members = checks.whole("members", settings["members"], 2)
            lagged = min(checks.whole("lag", settings["lag"]), scans) * per_scan
            needed += state * steps + member * members * (lagged + _WORKING_ENSEMBLES)
            needed += _BYTES_PER_PAIR_OF_MEMBERS * members**2
        if sampler == "enks-iterated":
            members = checks.whole("members", settings["members"], 2)
            needed += member * members * _WORKING_ENSEMBLES
        # Under a wind that varies, the iterated smoother also draws the source at the last scan.
        if sampler == "enks-iterated" or settings.get("wind_modes"):
            needed += _ITERATED_COPIES * state * steps
        return needed


def _scalars(fit: Fitted) -> Values:
    """The scalar arguments of all kept draws, each (sample, 1, 1)."""
    kept = fit.kept.data_vars
    return as_declared({name: v.values[:, None, None] for name, v in kept.items() if v.ndim == 1})


WORKFLOW = AdvectionDiffusionWorkflow()
