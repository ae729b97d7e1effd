"""How the advection-diffusion model is sampled, and how it predicts."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import stencil_of
from rainfield.distributions.tobit import TobitReadings, to_latent, to_rate
from rainfield.errors import RainfieldError
from rainfield.models.advection_diffusion.model import _WIND, advection_diffusion
from rainfield.models.declaration import constants, declaration
from rainfield.models.fitted import Fitted
from rainfield.models.periodic_grid import field_coords
from rainfield.models.priors import prior_draw
from rainfield.models.workflow import Draw, Fields, Labelled, Mcmc, Workflow, nuts
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.values import Values
from rainfield.samplers.fourier.enks import EnKSGibbs
from rainfield.samplers.fourier.exact import OVERRELAXATION, Exact

_BYTES_PER_CELL = 550


def enks(
    model: pm.Model,
    *,
    members: int = 100,
    lag: int = 3,
    taper: float | None = None,
    inflation: float = 1.0,
) -> list[Any]:
    """The paper's Gibbs scheme, and NUTS for any parameter that has no conjugate update."""
    gibbs = EnKSGibbs(members=members, lag=lag, taper=taper, inflation=inflation, model=model)
    rest = [variable for variable in model.value_vars if variable not in gibbs.vars]
    return [gibbs, pm.NUTS(rest, model=model)] if rest else [gibbs]


def exact(model: pm.Model, *, overrelaxation: float = OVERRELAXATION) -> list[Any]:
    """The exact sampler, and Metropolis for any discrete variable that a user has added."""
    step = Exact(overrelaxation=overrelaxation, model=model)
    rest = [variable for variable in model.value_vars if variable not in step.vars]
    return [step, pm.Metropolis(rest, model=model)] if rest else [step]


class LatentField(Workflow):
    """A model with the variables `field`, `radar_bias`, `radar_precision` and `gauge_precision`."""

    unstored = ("field",)

    @abstractmethod
    def carry_on(
        self, fit: Fitted, draw: Values, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The field (time, row, column) at the next scans, given one of the kept draws."""

    def at_last_scan(self, model: pm.Model, values: Values, rng: np.random.Generator) -> Labelled:
        """What `carry_on` needs beside the field and the parameters."""
        return {}

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Parameters from their priors, and a field that such a radar might have read."""
        storm, dry = declaration(model).storm, declaration(model).settings["dry_threshold"]
        start = constants(model) | prior_draw(model, rng, skip="field")
        field = rng.normal(np.log1p(dry) - rng.uniform(0, 2), 0.5, model["field"].owner.op.grid)
        wet = np.nonzero(storm.radar.values > dry)
        field[wet] = to_latent(storm.radar.values[wet], dry)
        return start | {"field": field - start.get("radar_bias", 0)}

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The rain and the readings' distributions."""
        storm, dry = declaration(model).storm, declaration(model).settings["dry_threshold"]
        (_, rows, columns), gauged = storm.shape, storm.gauge_cells

        def observe(values: Values) -> Draw:
            field = values["field"][:, :rows, :columns]
            at_gauges = field[:, *gauged]

            def keep(rng: np.random.Generator) -> Labelled:
                whole = (("time", "row", "column"), values["field"].astype(np.float32))
                return {"field": whole} | self.at_last_scan(model, values, rng)

            gauge = TobitReadings(at_gauges, values["gauge_precision"] ** -0.5, dry)
            return Draw(
                radar=_radar(field, values, dry),
                gauge=gauge if at_gauges.size else None,
                rain=to_rate(field, dry),
                keep=keep,
            )

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept fields, scan by scan."""
        (scans, rows, columns), dry = fit.storm.shape, fit.settings["dry_threshold"]
        radar = {k: fit.kept[k].values[:, None, None] for k in ("radar_bias", "radar_precision")}
        for scan in range(scans):
            field = fit.kept["field"].values[:, scan, :rows, :columns]
            yield Fields(to_rate(field, dry), _radar(field, radar, dry).draw(rng))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The kept fields in these places' cells, with a gauge's noise."""
        field = fit.kept["field"].values[:, :, *fit.storm.cells(x, y)]
        sd = fit.kept["gauge_precision"].values[:, None, None] ** -0.5
        return TobitReadings(field, sd, fit.settings["dry_threshold"]).draw(rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one posterior draw on, with new noise."""
        (_, rows, columns), dry = fit.storm.shape, fit.settings["dry_threshold"]
        forecast = Fields(*np.empty((2, members, steps, rows, columns), np.float32))
        for member, draw in enumerate(fit.draws(members, rng)):
            field = self.carry_on(fit, draw, steps, rng)[:, :rows, :columns]
            forecast.rain[member] = to_rate(field, dry)
            forecast.radar[member] = _radar(field, draw, dry).draw(rng)  # type: ignore[index]
        return forecast

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """A draw from the model's prior, and readings of it."""
        model = self.build(template, **settings)
        values = constants(model) | prior_draw(model, rng)
        if "field" not in values:
            raise RainfieldError("An improper prior has no draws. Give a proper one, or a number.")
        draw = self.generated_quantities(model)(values)
        if draw.radar is None or draw.rain is None or not np.isfinite(values["field"]).all():
            raise RainfieldError("The field overflowed. Choose parameters that do not amplify it.")
        gauge = None if draw.gauge is None else draw.gauge.draw(rng)
        dims = model.named_vars_to_dims
        truth = {name: (tuple(dims.get(name, ())), value) for name, value in values.items()}
        storm = template.with_readings(radar=draw.radar.draw(rng), gauge=gauge)
        return storm, truth | {"rain_rate": (("time", "y", "x"), draw.rain)}

    def cautions(self, fit: Fitted) -> list[str]:
        """Only gauges can tell the radar's bias from the rain."""
        if np.isfinite(fit.storm.gauge.values).any() or "radar_bias" in fit.constants:
            return []
        return [
            "Without gauges the radar's bias is known from the priors alone, so the rain at the "
            "ground is far less certain than the radar. To trust the radar, set radar_bias=0."
        ]

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """Some seventy arrays of the field's size."""
        return _BYTES_PER_CELL * storm.shape[0] * self.cells(storm, settings)

    @staticmethod
    def cells(storm: Storm, settings: Mapping[str, Any]) -> int:
        """The cells of one scan, padding included."""
        coords = field_coords(storm, settings["padding"])
        return len(coords["row"]) * len(coords["column"])


class AdvectionDiffusionWorkflow(LatentField):
    """How the model is sampled, and how it forecasts."""

    name = "advection-diffusion"
    build = staticmethod(advection_diffusion)
    samplers = {  # noqa: RUF012
        "exact": Mcmc(exact, draws=3300, tune=700),
        "enks": Mcmc(
            enks,
            draws=1000,
            tune=1000,
            approximation="an ensemble Kalman smoother drew the field, which biases the "
            "parameters and understates their uncertainty. The exact sampler does neither.",
        ),
        "nuts": Mcmc(nuts, draws=1000, tune=1000),
    }

    def at_last_scan(self, model: pm.Model, values: Values, rng: np.random.Generator) -> Labelled:
        """The source, which the sampler integrates out but a forecast starts from."""
        field, declared = values["field"], declaration(model)
        grid = fourier_basis(*field.shape[1:])
        smoother = Smoother(_stencil(declared.storm, declared.settings), grid, len(field))
        smoother.set([values[name] for name in StencilParameters._fields], 0.0)
        source = smoother.last_second_state(grid.transform(field - values["mean"]), rng)
        return {"last_source": (("row", "column"), grid.field(source)[0].astype(np.float32))}

    def carry_on(
        self, fit: Fitted, draw: Values, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Run the model's recursions on from the last scan."""
        stencil = _stencil(fit.storm, fit.settings)
        parameters = StencilParameters(*(draw[name] for name in StencilParameters._fields))
        path = np.repeat(draw["velocity"][:, -1:], steps * stencil.steps, axis=1)
        if fit.settings["velocity"] is None:
            gusts = rng.normal(0, draw["velocity_precision"] ** -0.5, path.shape)
            for j in range(1, path.shape[1]):
                path[:, j] = draw["velocity_persistence"] * path[:, j - 1] + gusts[:, j]
        field, source, scans = draw["field"][-1] - draw["mean"], draw["last_source"], []
        for part in np.split(path, steps, axis=1):
            field, source = stencil.advance(field, source, parameters._replace(velocity=part), rng)
            scans.append(field + draw["mean"])
        return np.array(scans)

    def motion(self, fit: Fitted) -> xr.Dataset:
        """The mean velocity over the steps that lead to each scan."""
        storm, stencil = fit.storm, _stencil(fit.storm, fit.settings)
        velocity = fit.kept["velocity"].transpose("sample", *_WIND).values[..., :-1]
        firsts = np.maximum(0, 1 + stencil.steps * np.arange(-1, storm.shape[0] - 1))
        mean = np.add.reduceat(velocity, firsts, -1) / np.diff(firsts, append=velocity.shape[-1])
        km_an_hour = 2 * stencil.steps * 3.6 / storm.interval.total_seconds()
        dy, dx = np.abs(storm.spacing) * km_an_hour
        dims, units = ("sample", "time"), {"units": "km h-1"}
        speeds = {"eastward": dx * mean[:, 0], "northward": dy * mean[:, 1]}
        return xr.Dataset({k: (dims, v, units) for k, v in speeds.items()}, {"time": storm.time})

    def cautions(self, fit: Fitted) -> list[str]:
        """A stencil that makes waves grow is no longer a diffusion."""
        diffusion = fit.kept["diffusion"]
        share = float((2 * (fit.kept["velocity"] ** 2).sum("component") > diffusion).mean())
        cautions = super().cautions(fit)
        if share > 0.05:
            cautions.append(
                f"The stencil amplifies long waves in {share:.0%} of the steps (2|velocity|² > "
                "diffusion), so forecasts may grow without cause. Raise imputed_steps."
            )
        if not 0 <= float(diffusion.mean()) <= 0.25:
            cautions.append(
                f"The diffusion, {float(diffusion.mean()):.3f}, is outside 0 to 0.25, where the "
                "stencil amplifies the shortest waves. Raise imputed_steps."
            )
        return cautions

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """The field's arrays; for the EnKS, also the states of all steps and the ensembles."""
        needed = super().memory(storm, sampler, settings)
        steps = _stencil(storm, settings).steps
        scans, cells = storm.shape[0], self.cells(storm, settings)
        needed += 60e3 * steps * scans  # the velocity's metric and draws
        if sampler == "enks":
            members = checks.whole("members", settings["members"], 2)
            window = min(checks.whole("lag", settings["lag"]), scans) * steps + 8
            needed += cells * (16 * steps * scans + 8 * window * members) + 64 * members**2
        return needed


def _stencil(storm: Storm, settings: Mapping[str, Any]) -> Stencil:
    return stencil_of(settings["imputed_steps"], storm.spacing)


def _radar(field: np.ndarray, values: Values, dry: float) -> TobitReadings:
    return TobitReadings(field + values["radar_bias"], values["radar_precision"] ** -0.5, dry)


WORKFLOW = AdvectionDiffusionWorkflow()
