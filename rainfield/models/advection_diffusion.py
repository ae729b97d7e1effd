"""The advection-diffusion model of Johnson et al. (2021), arXiv:2105.03269."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.distributions.spectral_field import AdvectionDiffusion, stencil_of
from rainfield.distributions.tobit import Tobit, to_latent
from rainfield.errors import RainfieldError
from rainfield.models.family import Labelled, Mcmc, Values, declaration, declares, nuts
from rainfield.models.fitted import Fitted
from rainfield.models.latent_field import LatentField, exact, field_coords, readings_of
from rainfield.models.priors import Prior, parameter, positive_parameter
from rainfield.numerics.fourier import waves
from rainfield.numerics.smoother import Smoother
from rainfield.numerics.stencil import Stencil, StencilParameters
from rainfield.samplers.enks import EnKSGibbs
from rainfield.storm import Storm


@declares("advection-diffusion")
def advection_diffusion(
    storm: Storm,
    *,
    imputed_steps: int = 3,
    padding: int = 0,
    dry_threshold: float = 0.0,
    mean: Prior = "Normal(0, 1)",
    radar_bias: Prior = "Normal(0, 1)",
    persistence: Prior = "TruncatedNormal(0.8, tau=250, lower=0, upper=1)",
    diffusion: Prior = "Normal(0.1, tau=500)",
    field_precision: Prior = 40.0,
    source_persistence: Prior = 0.85,
    source_diffusion: Prior = 0.15,
    source_precision: Prior = 20.0,
    velocity_persistence: Prior = 0.95,
    velocity_precision: Prior = 2000.0,
    radar_precision: Prior = 2.0,
    gauge_precision: Prior = 100.0,
    initial_field_sd: Prior = 2.0,
    initial_source_sd: Prior = 0.5,
    initial_velocity_sd: Prior = 0.1,
    velocity: tuple[float, float] | None = None,
) -> pm.Model:
    """Rain as a field that drifts, spreads and decays, fed by a slowly changing source.

    The field θ is log(1 + rain in mm/h) where the rain is above `dry_threshold`, and dry
    elsewhere. It takes `imputed_steps` further steps between scans, and moves 2ν cells in each.
    The grid is periodic: `padding` puts so many unseen cells between its opposite edges.

    Every parameter takes a number, which fixes it, or a prior; the defaults are the paper's.
    Its symbols are `mean` μ, `radar_bias` μ_r, `persistence` α, `diffusion` β, `field_precision`
    φ_θ, `source_persistence` α*, `source_diffusion` β*, `source_precision` φ_s,
    `velocity_persistence` α_ν, `velocity_precision` φ_ν, `radar_precision` φ_r and
    `gauge_precision` φ_g. A pair (east, north) as `velocity` fixes ν for all steps.
    """
    states = stencil_of(imputed_steps, storm.spacing).states(storm.shape[0])
    coords = field_coords(storm, padding) | {"component": ["east", "north"], "step": range(states)}
    dry_threshold = checks.number("dry_threshold", dry_threshold, 0)
    radar, gauge = readings_of(storm)

    with pm.Model(coords=coords | radar.coords | gauge.coords) as model:
        # The wind is the same in every cell, and changes slowly.
        if velocity is None:
            memory = parameter("velocity_persistence", velocity_persistence, low=-1, high=1)
            gusts = positive_parameter("velocity_precision", velocity_precision)
            first = pm.Normal.dist(
                0, positive_parameter("initial_velocity_sd", initial_velocity_sd)
            )
            wind = pm.AR("velocity", [memory], tau=gusts, init_dist=first, dims=_WIND)
        else:
            wind = pm.Data("velocity", _steady(velocity, states), dims=_WIND)

        # The latent field, with its source and the steps between scans integrated out.
        field = AdvectionDiffusion(
            "field",
            mean=parameter("mean", mean),
            persistence=parameter("persistence", persistence, low=0, high=1),
            diffusion=parameter("diffusion", diffusion),
            velocity=wind,
            field_precision=positive_parameter("field_precision", field_precision),
            source_persistence=parameter("source_persistence", source_persistence, low=0, high=1),
            source_diffusion=parameter("source_diffusion", source_diffusion),
            source_precision=positive_parameter("source_precision", source_precision),
            initial_field_sd=positive_parameter("initial_field_sd", initial_field_sd),
            initial_source_sd=positive_parameter("initial_source_sd", initial_source_sd),
            imputed_steps=imputed_steps,
            spacing=storm.spacing,
            dims=("time", "row", "column"),
        )
        pm.Deterministic("field_level", field.mean((1, 2)), dims="time")

        # Both instruments read the field, and read zero when it is dry. The radar is biased.
        Tobit(
            "radar",
            field[radar.cells] + parameter("radar_bias", radar_bias),
            positive_parameter("radar_precision", radar_precision),
            limit=np.log1p(dry_threshold),
            observed=to_latent(radar.rates, dry_threshold),
            dims="radar_reading",
        )
        gauge_noise = positive_parameter("gauge_precision", gauge_precision)
        if gauge.rates.size:
            Tobit(
                "gauge",
                field[gauge.cells],
                gauge_noise,
                limit=np.log1p(dry_threshold),
                observed=to_latent(gauge.rates, dry_threshold),
                dims="gauge_reading",
            )
    return model


_WIND = ("component", "step")


def _steady(velocity: Any, states: int) -> np.ndarray:
    if not isinstance(velocity, tuple | list | np.ndarray) or len(velocity) != 2:
        raise RainfieldError(f"velocity must be a pair such as (0.1, -0.05), not {velocity!r}.")
    return np.repeat([[checks.number("velocity", part)] for part in velocity], states, axis=1)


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


class AdvectionDiffusionFamily(LatentField):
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
        grid = waves(*field.shape[1:])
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


FAMILY = AdvectionDiffusionFamily()
