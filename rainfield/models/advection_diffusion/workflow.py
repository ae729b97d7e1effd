"""How the advection-diffusion model is sampled, and how it predicts."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.fourier_field import stencil_of
from rainfield.distributions.tobit import Log1pScale
from rainfield.distributions.varying_wind import check_densities
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.meanings import Meaning
from rainfield.modelling.periodic_grid import field_coords
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.sampler_kinds import Mcmc, nuts
from rainfield.modelling.workflow import Draw, Fields, Labelled, Workflow, motion_dataset
from rainfield.models.advection_diffusion import between_scans
from rainfield.models.advection_diffusion.ensemble import ENKS, ITERATED, ensemble_cautions
from rainfield.models.advection_diffusion.exact import EXACT
from rainfield.models.advection_diffusion.holdout import AdvectionDiffusionHoldout
from rainfield.models.advection_diffusion.meanings import MEANINGS, VELOCITY
from rainfield.models.advection_diffusion.model import _LOCAL, _WIND, advection_diffusion
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import GaugeSlots
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother, Readings
from rainfield.numerics.advection_diffusion.stencil import (
    STABLE_DIFFUSION,
    Stencil,
    StencilParameters,
)
from rainfield.numerics.advection_diffusion.wind import wind_basis
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.values import Values

_BYTES_PER_CELL = 550


def checked_nuts(model: pm.Model, *, target_accept: float = 0.8) -> list[Any]:
    """NUTS, unless a wind that varies makes the field's density too large to evaluate."""
    check_densities(model)
    return nuts(model, target_accept=target_accept)


class AdvectionDiffusionWorkflow(Workflow):
    """How the model is sampled, and how it forecasts."""

    name = "advection-diffusion"
    build = staticmethod(advection_diffusion)
    meanings = MEANINGS
    samplers = {  # noqa: RUF012
        "exact": EXACT,
        "enks": ENKS,
        "enks-iterated": ITERATED,
        "nuts": Mcmc(checked_nuts, draws=1000, tune=1000),
    }
    unstored = ("field",)
    holdout = AdvectionDiffusionHoldout()
    fixable_arrays = ("velocity", "wind_amplitudes")
    former_defaults = {"wind_modes": 0, "wind_sd": 0.05, "wind_amplitudes": None}  # noqa: RUF012
    joint_hindcast = True
    point_members = between_scans.MEMBERS
    point_treatment = between_scans.TREATMENT

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Parameters from their priors, and a field that such a radar might have read."""
        storm = declaration(model).storm
        scale = _scale(declaration(model).settings)
        parameters = [variable for variable in model.free_RVs if variable.name != "field"]
        start = constants(model) | prior_draws(parameters, rng)
        field = rng.normal(scale.limit - rng.uniform(0, 2), 0.5, model["field"].owner.op.grid)
        wet = np.nonzero(storm.radar.values > scale.dry_threshold)
        field[wet] = scale.latent(storm.radar.values[wet])
        return start | {"field": field - start.get("radar_bias", 0)}

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The rain and the readings' distributions."""
        storm = declaration(model).storm
        scale = _scale(declaration(model).settings)
        _, rows, columns = storm.shape
        gauged = storm.gauge_cells

        def observe(values: Values) -> Draw:
            field = values["field"][:, :rows, :columns]
            at_gauges = field[:, *gauged]

            def keep(rng: np.random.Generator) -> Labelled:
                whole = (("time", "row", "column"), values["field"].astype(np.float32))
                return {"field": whole} | self._last_source(model, values, rng)

            gauge = CensoredReadings(at_gauges, values["gauge_precision"] ** -0.5, scale)
            return Draw(
                radar=_radar(field, values, scale),
                gauge=gauge if at_gauges.size else None,
                rain=scale.rate(field),
                keep=keep,
            )

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept fields, scan by scan."""
        scans, rows, columns = fit.storm.shape
        scale = _scale(fit.settings)
        radar = {k: fit.kept[k].values[:, None, None] for k in ("radar_bias", "radar_precision")}
        for scan in range(scans):
            field = fit.kept["field"].values[:, scan, :rows, :columns]
            yield Fields(scale.rate(field), _radar(field, radar, scale).draw(rng))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The kept fields in these places' cells, with a gauge's noise."""
        field = fit.kept["field"].values[:, :, *fit.storm.cells(x, y)]
        sd = fit.kept["gauge_precision"].values[:, None, None] ** -0.5
        return CensoredReadings(field, sd, _scale(fit.settings)).draw(rng)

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
        scale = _scale(fit.settings)
        forecast = Fields(*np.empty((2, members, steps, rows, columns), np.float32))
        for member, draw in enumerate(fit.draws(members, rng)):
            field = self._carry_on(fit, draw, steps, rng)[:, :rows, :columns]
            forecast.rain[member] = scale.rate(field)
            forecast.radar[member] = _radar(field, draw, scale).draw(rng)  # type: ignore[index]
        return forecast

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
        dims = model.named_vars_to_dims
        truth = {name: (tuple(dims.get(name, ())), value) for name, value in values.items()}
        storm = template.with_readings(radar=draw.radar.draw(rng), gauge=gauge)
        return storm, truth | {"rain_rate": (("time", "y", "x"), draw.rain)}

    def _last_source(self, model: pm.Model, values: Values, rng: np.random.Generator) -> Labelled:
        """The source, which the sampler integrates out but a forecast starts from."""
        field = values["field"]
        declared = declaration(model)
        evolution = _evolution(declared.storm, declared.settings, values)
        centred = field - values["mean"]
        if evolution.modes:  # the field counts as a radar without noise
            ensemble = IteratedSmoother(GaugeSlots(np.empty(0, int), field.shape))
            readings = Readings(centred.reshape(len(field), -1), 0.0)
            source = ensemble.draw(evolution, readings, rng).states[-1, 1]
        else:
            grid = fourier_basis(*field.shape[1:])
            smoother = Smoother(evolution.stencil, grid, len(field)).set(evolution.p, 0.0)
            source = grid.field(smoother.last_second_state(grid.transform(centred), rng))[0]
        return {"last_source": (("row", "column"), source.astype(np.float32))}

    def _carry_on(
        self, fit: Fitted, draw: Values, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Run the model's recursions on from the last scan."""
        evolution = _evolution(fit.storm, fit.settings, draw)
        stencil = evolution.stencil
        path = np.repeat(draw["velocity"][:, -1:], steps * stencil.steps, axis=1)
        if fit.settings["velocity"] is None:
            gusts = rng.normal(0, draw["velocity_precision"] ** -0.5, path.shape)
            for j in range(1, path.shape[1]):
                path[:, j] = draw["velocity_persistence"] * path[:, j - 1] + gusts[:, j]
        field = draw["field"][-1] - draw["mean"]
        source = draw["last_source"]
        scans = []
        for part in np.split(path, steps, axis=1):
            parameters = evolution.p._replace(velocity=part)
            field, source = stencil.advance(field, source, parameters, rng, evolution.local)
            scans.append(field + draw["mean"])
        return np.array(scans)

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The mean velocity over the steps that lead to each scan; in each cell, if it varies."""
        storm = fit.storm
        stencil = _stencil(fit.storm, fit.settings)
        velocity = fit.kept["velocity"].transpose("sample", *_WIND).values[..., :-1]
        firsts = np.maximum(0, 1 + stencil.steps * np.arange(-1, storm.shape[0] - 1))
        mean = np.add.reduceat(velocity, firsts, -1) / np.diff(firsts, append=velocity.shape[-1])
        dy, dx = _speed_units(fit)
        if not fit.settings.get("wind_modes"):
            return motion_dataset(dx * mean[:, 0], dy * mean[:, 1], time=storm.time)
        local = _local_wind(fit)[..., : storm.shape[1], : storm.shape[2]]
        east, north = (
            (unit * mean[:, i, :, None, None]).astype("f4")
            + (unit * local[:, i, None]).astype("f4")
            for i, unit in enumerate((dx, dy))
        )
        return motion_dataset(east, north, time=storm.time, y=storm.y, x=storm.x)

    def parameter_meanings(self, fit: Fitted) -> dict[str, Meaning]:
        """Rain moves 2ν grid cells in a step, so ν in km/h depends on the imputed steps."""
        found = super().parameter_meanings(fit)
        if "interval_seconds" not in fit.storm.dataset.attrs:
            return found
        speed = float(np.sqrt(np.prod(_speed_units(fit))))
        return {
            name: one._replace(unit="km/h", factor=speed) if one.unit == VELOCITY else one
            for name, one in found.items()
        }

    def cautions(self, fit: Fitted) -> list[str]:
        """Only gauges tell the radar's bias from the rain, and a stencil must not amplify."""
        diffusion = fit.kept["diffusion"]
        share = _amplifying_share(fit)
        cautions = ensemble_cautions(fit)
        if not np.isfinite(fit.storm.gauge.values).any() and "radar_bias" not in fit.constants:
            cautions.append(
                "Without gauges the radar's bias is known from the priors alone, so the rain at "
                "the ground is far less certain than the radar. To trust the radar, set "
                "radar_bias=0."
            )
        if share > 0.05:
            cautions.append(
                f"The stencil is unstable at low wavenumbers in {share:.0%} of the steps "
                "(2|velocity|² > diffusion), so forecasts may grow without cause. Raise "
                "imputed_steps."
            )
        if not 0 <= float(diffusion.mean()) <= STABLE_DIFFUSION:
            cautions.append(
                f"The diffusion, {float(diffusion.mean()):.3f}, is outside 0 to 0.25, where the "
                "stencil is unstable at the highest wavenumbers. Raise imputed_steps."
            )
        return cautions

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """The field's arrays; for the EnKS, also the states of all steps and the ensembles."""
        coords = field_coords(storm, settings["padding"])
        steps = _stencil(storm, settings).steps
        scans = storm.shape[0]
        cells = len(coords["row"]) * len(coords["column"])
        needed: float = _BYTES_PER_CELL * scans * cells
        needed += 60e3 * steps * scans  # the velocity's metric and draws
        if sampler == "enks":
            members = checks.whole("members", settings["members"], 2)
            window = min(checks.whole("lag", settings["lag"]), scans) * steps + 8
            needed += cells * (16 * steps * scans + 8 * window * members) + 64 * members**2
        if sampler == "enks-iterated":
            members = checks.whole("members", settings["members"], 2)
            needed += cells * (48 * steps * scans + 64 * members)
        elif settings.get("wind_modes"):  # for the source at the last scan
            needed += cells * 48 * steps * scans
        return needed


def _scale(settings: Mapping[str, Any]) -> Log1pScale:
    return Log1pScale(settings["dry_threshold"])


def _stencil(storm: Storm, settings: Mapping[str, Any]) -> Stencil:
    return stencil_of(settings["imputed_steps"], storm.spacing)


def _evolution(storm: Storm, settings: Mapping[str, Any], values: Values) -> Evolution:
    modes = settings.get("wind_modes", 0)
    names = [*StencilParameters._fields, *["wind_amplitudes"] * bool(modes)]
    shape = values["field"].shape[1:]
    return Evolution(_stencil(storm, settings), shape, modes, [values[name] for name in names])


def _speed_units(fit: Fitted) -> np.ndarray:
    """The km/h, northward and eastward, of a velocity ν of one."""
    storm = fit.storm
    steps = _stencil(fit.storm, fit.settings).steps
    return np.abs(storm.spacing) * (2 * steps * 3.6 / storm.interval.total_seconds())


def _local_wind(fit: Fitted) -> np.ndarray:
    """(sample, east or north, row, column); one cell of zeros if the wind is uniform."""
    if not (modes := fit.settings.get("wind_modes")):
        return np.zeros((fit.kept.sizes["sample"], 2, 1, 1))
    basis = wind_basis(_stencil(fit.storm, fit.settings), fit.kept["field"].shape[2:], modes)
    return np.tensordot(fit.kept["wind_amplitudes"].transpose("sample", *_LOCAL).values, basis, 1)


def _amplifying_share(fit: Fitted) -> float:
    """Of the draws, steps and cells, the share in which 2|wind|² exceeds the diffusion."""
    velocities = fit.kept["velocity"].transpose("sample", *_WIND).values
    draws = zip(velocities, _local_wind(fit), fit.kept["diffusion"].values, strict=True)
    shares = []
    for velocity, local, diffusion in draws:
        cells = local.reshape(2, -1)
        squared = (velocity**2).sum(0)[:, None] + 2 * velocity.T @ cells + (cells**2).sum(0)
        shares.append(np.mean(2 * squared > diffusion))
    return float(np.mean(shares))


def _radar(field: np.ndarray, values: Values, scale: Log1pScale) -> CensoredReadings:
    return CensoredReadings(field + values["radar_bias"], values["radar_precision"] ** -0.5, scale)


WORKFLOW = AdvectionDiffusionWorkflow()
