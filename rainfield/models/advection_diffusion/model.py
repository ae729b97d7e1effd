"""The advection-diffusion model of Johnson et al. (2021), arXiv:2105.03269.

Numbers in brackets are the paper's equations, and Greek names are its symbols.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from rainfield import checks
from rainfield.data.storm import Storm, require_radar
from rainfield.distributions.fourier_field import AdvectionDiffusion, stencil_of
from rainfield.distributions.tobit import Tobit
from rainfield.distributions.varying_wind import VaryingAdvectionDiffusion, wind_functions
from rainfield.errors import RainfieldError, some
from rainfield.modelling.declaration import declares
from rainfield.modelling.periodic_grid import padded_shape
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model

VELOCITY_DIMS = ("component", "step")
LOCAL_DIMS = ("component", "wind_function")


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
    wind_modes: int = 0,
    wind_sd: Prior = 0.05,
    wind_amplitudes: ArrayLike | None = None,
) -> pm.Model:
    """Rain as a latent field that is advected, diffuses and decays, with a slowly changing source.

    The field θ is log(1 + rain in mm/h), on a periodic grid. Radar and gauges have Gaussian
    likelihoods around it, censored where they read dry. The model and its default priors are those
    of Johnson et al. (2021).

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    imputed_steps : int
        Unobserved time steps between two scans, t̃.
    padding : int
        Unobserved grid cells between opposite edges.
    dry_threshold : float
        Rates up to this, in mm/h, are censored.
    mean, radar_bias : float or prior
        The field's mean μ and the radar's bias μ_r. Here and below, a number fixes a parameter, and
        text such as "Normal(0, 1)" is its prior.
    persistence, diffusion, field_precision : float or prior
        α, β and φ_θ, of the field's evolution.
    source_persistence, source_diffusion, source_precision : float or prior
        α*, β* and φ_s, the same for the source.
    velocity_persistence, velocity_precision : float or prior
        α_ν and φ_ν, of the AR(1) velocity ν. Rain moves 2ν grid cells in a time step.
    radar_precision, gauge_precision : float or prior
        φ_r and φ_g, of the instruments' errors.
    initial_field_sd, initial_source_sd, initial_velocity_sd : float or prior
        Standard deviations of the initial state.
    velocity : (float, float), optional
        Fixes ν, east and north, at all steps.
    wind_modes : int
        Above 0, a steady local wind is added to ν: a sum of sines and cosines with up to so many
        cycles across the grid. It needs the sampler `enks-iterated`.
    wind_sd : float or prior
        The local wind's prior sd in each grid cell, in the units of ν.
    wind_amplitudes : array, optional
        Fixes the local wind: the eastward amplitudes, and then the northward ones.

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> model = rf.models.advection_diffusion(storm, radar_precision="Gamma(4, 2)")
    >>> [variable.name for variable in model.observed_RVs]
    ['radar', 'gauge']
    """
    states = stencil_of(imputed_steps, storm.spacing).states(storm.shape[0])
    functions = wind_functions(wind_modes, padded_shape(storm, checks.whole("padding", padding)))
    coords = {"component": ["east", "north"], "step": range(states)}
    coords |= {"wind_function": functions} if functions else {}
    fixed = None if wind_amplitudes is None else _amplitudes(wind_amplitudes, functions)
    dry = np.log1p(checks.number("dry_threshold", dry_threshold, 0))
    require_radar(storm)

    with StormModel(storm, padding=padding, coords=coords, model=enclosing_model()) as model:
        # The velocity is the same in every cell, and changes slowly: the last line of (8).
        if velocity is None:
            alpha_nu = parameter("velocity_persistence", velocity_persistence, low=-1, high=1)
            phi_nu = positive_parameter("velocity_precision", velocity_precision)
            first_sd = positive_parameter("initial_velocity_sd", initial_velocity_sd)
            first = pm.Normal.dist(0, first_sd)
            nu = pm.AR("velocity", [alpha_nu], tau=phi_nu, init_dist=first, dims=VELOCITY_DIMS)
        else:
            nu = pm.Data("velocity", _steady(velocity, states), dims=VELOCITY_DIMS)

        # A local wind, which the paper does not have, is smooth in space and steady.
        dynamics: Any = AdvectionDiffusion
        if wind_modes:
            if fixed is None:
                local_sd = positive_parameter("wind_sd", wind_sd)
                local = pm.Normal("wind_amplitudes", 0, local_sd, dims=LOCAL_DIMS)
            else:
                local = pm.Data("wind_amplitudes", fixed, dims=LOCAL_DIMS)
            dynamics = partial(
                VaryingAdvectionDiffusion, wind_modes=wind_modes, wind_amplitudes=local
            )

        # The priors of the field and of its source: section 4.1.
        mu = parameter("mean", mean)
        alpha = parameter("persistence", persistence, low=0, high=1)
        beta = parameter("diffusion", diffusion)
        phi_theta = positive_parameter("field_precision", field_precision)
        alpha_star = parameter("source_persistence", source_persistence, low=0, high=1)
        beta_star = parameter("source_diffusion", source_diffusion)
        phi_s = positive_parameter("source_precision", source_precision)
        first_field_sd = positive_parameter("initial_field_sd", initial_field_sd)
        first_source_sd = positive_parameter("initial_source_sd", initial_source_sd)

        # The latent field (8), with its source and the steps between scans integrated out:
        #   θ' - μ = G(α, β, ν) (θ - μ) + S + noise,   S' = G*(α*, β*) S + noise.
        theta = dynamics(
            "field",
            mean=mu,
            persistence=alpha,
            diffusion=beta,
            velocity=nu,
            field_precision=phi_theta,
            source_persistence=alpha_star,
            source_diffusion=beta_star,
            source_precision=phi_s,
            initial_field_sd=first_field_sd,
            initial_source_sd=first_source_sd,
            imputed_steps=imputed_steps,
            dims=("time", "row", "column"),
        )
        # The field is too large to store, so this shows whether it has converged.
        pm.Deterministic("field_level", theta.mean((1, 2)), dims="time")

        # The priors of the instruments.
        mu_r = parameter("radar_bias", radar_bias)
        phi_r = positive_parameter("radar_precision", radar_precision)
        phi_g = positive_parameter("gauge_precision", gauge_precision)

        # Both read the field, and read zero where it is dry. The radar (10) is biased; the gauges
        # (9) are not, which is what ties θ to the rain at the ground.
        radar = Tobit.dist(model.on_grid(theta) + mu_r, phi_r, limit=dry)
        gauge = Tobit.dist(model.at_gauges(theta), phi_g, limit=dry)
        model.observe("radar", radar, scale="log1p")
        model.observe("gauge", gauge, scale="log1p")
    return model


def _steady(velocity: Any, states: int) -> np.ndarray:
    """The setting `velocity` at every step, (2, step)."""
    if not isinstance(velocity, tuple | list | np.ndarray) or len(velocity) != 2:
        raise RainfieldError(f"velocity must be a pair such as (0.1, -0.05), not {velocity!r}.")
    return np.repeat([[checks.number("velocity", part)] for part in velocity], states, axis=1)


def _amplitudes(given: Any, functions: list[str]) -> np.ndarray:
    """The setting `wind_amplitudes`, (2, function)."""
    if not functions:
        raise RainfieldError(
            "wind_amplitudes needs a wind that varies. Set wind_modes to 1 or more."
        )
    values = np.ravel(np.array(given, object))
    if values.size != 2 * len(functions):
        raise RainfieldError(
            f"wind_amplitudes must be {2 * len(functions)} numbers: the eastward amplitudes of "
            f"{some(functions)}, and then the northward ones."
        )
    return np.reshape([checks.number("wind_amplitudes", value) for value in values], (2, -1))
