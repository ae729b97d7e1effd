"""The advection-diffusion model of Johnson et al. (2021), arXiv:2105.03269."""

from typing import Any

import numpy as np
import pymc as pm

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import AdvectionDiffusion, stencil_of
from rainfield.distributions.tobit import Log1pScale, Tobit
from rainfield.errors import RainfieldError
from rainfield.models.declaration import declares
from rainfield.models.periodic_grid import field_coords, readings_of
from rainfield.models.priors import Prior, parameter, positive_parameter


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
    scale = Log1pScale(checks.number("dry_threshold", dry_threshold, 0))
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
            limit=scale.limit,
            observed=scale.latent(radar.rates),
            dims="radar_reading",
        )
        gauge_noise = positive_parameter("gauge_precision", gauge_precision)
        if gauge.rates.size:
            Tobit(
                "gauge",
                field[gauge.cells],
                gauge_noise,
                limit=scale.limit,
                observed=scale.latent(gauge.rates),
                dims="gauge_reading",
            )
    return model


_WIND = ("component", "step")


def _steady(velocity: Any, states: int) -> np.ndarray:
    if not isinstance(velocity, tuple | list | np.ndarray) or len(velocity) != 2:
        raise RainfieldError(f"velocity must be a pair such as (0.1, -0.05), not {velocity!r}.")
    return np.repeat([[checks.number("velocity", part)] for part in velocity], states, axis=1)
