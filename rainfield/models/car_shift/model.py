"""The CAR-plus-shift model of Fuentes, Reich and Lee (2008)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.car import ShiftedCAR
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import declares
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model
from rainfield.models.car_shift.inputs import CarSettings, design_for, pair
from rainfield.numerics.car_shift.design import CarDesign

_EXPONENT_SHAPE = 16
"""Of the Gamma prior of c₂, whose sd is then a quarter of its mean. With few wet gauges the paper's
Gamma(1, 1) allows exponents near zero, and so rain without bound."""


@declares("car-shift")
def car_shift(
    storm: Storm,
    *,
    shift: str = "spatial",
    bias: str | None = None,
    basis_functions: int = 9,
    interpolate: bool = True,
    smooth: bool = True,
    screen_gauges: bool = False,
    covariates: Sequence[str] | bool | None = None,
    zr: tuple[float, float] | None = None,
    motion: tuple[float, float] | None = None,
    mean: Prior = "Normal(0, 3)",
    persistence: Prior = "Uniform(0, 1)",
    initial_precision: Prior = "Gamma(0.5, 0.005)",
    initial_dependence: Prior = "Uniform(0, 1)",
    innovation_precision: Prior = "Gamma(0.5, 0.005)",
    innovation_dependence: Prior = "Uniform(0, 1)",
    radar_bias: Prior | None = None,
    radar_exponent: Prior | None = None,
    radar_noise: Prior = "Gamma(2, 4)",
    radar_zero_intercept: Prior = "Normal(0, 10)",
    radar_zero_slope: Prior = "Normal(0, 10)",
    gauge_noise: Prior = "Gamma(4, 8)",
    gauge_zero_intercept: Prior = "Normal(0, 10)",
    gauge_zero_slope: Prior = "Normal(0, 10)",
    wind_effect: Prior = "Normal(0, 1)",
    effect_sd: float = 1.0,
    bias_sd: float = 0.5,
    motion_sd: float = 50.0,
    motion_spread: float = 15.0,
) -> pm.Model:
    """Log rain as a conditional autoregressive (CAR) field that a shift carries from scan to scan.

    Radar reflectivity and gauges have zero-inflated log-normal likelihoods. If any gauge is wet,
    the model learns the Z-R relation and a map of its bias. It follows Fuentes, Reich and Lee
    (2008), whose Y is the variable `log_rain`, in log mm/h.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    shift, bias : {"spatial", "constant"}
        Whether the motion, and the radar's bias, vary over the grid. By default both do, but the
        bias is constant if no gauge is wet.
    basis_functions : int
        The number of splines in those surfaces, a square.
    interpolate : bool
        False rounds the shift to whole grid cells, as in the paper; chains then seldom agree.
    smooth : bool
        Whether the interpolation is a cubic B-spline average, or else bilinear.
    screen_gauges : bool
        Whether to drop a gauge's zero when 3 of the 9 nearest radar cells are wet.
    covariates : list of str or False, optional
        Among elevation, temperature, humidity, wind_u and wind_v; by default all that the storm
        has.
    zr : (float, float), optional
        The a and b that turn the radar's rates back into reflectivity, Z = a R^b.
    motion : (float, float), optional
        Fixes the motion, east and north, in km/h.
    mean, persistence : float or prior
        The field's mean μ and its autocorrelation ρ. Here and below, a number fixes a parameter,
        and text such as "Normal(0, 1)" is its prior.
    initial_precision, initial_dependence : float or prior
        τ²_Y and ρ_Y, of the first scan's CAR field.
    innovation_precision, innovation_dependence : float or prior
        τ²_ε and ρ_ε, of the later innovations.
    radar_bias, radar_exponent : float or prior, optional
        c₁ and c₂ in log Z = c₁ + c₂ Y. By default their priors are centred on `zr`.
    radar_noise, gauge_noise : float or prior
        The errors' sds, on the log scale.
    radar_zero_intercept, radar_zero_slope, gauge_zero_intercept, gauge_zero_slope : float or prior
        a_r, b_r, a_g and b_g, of the log-odds of a zero.
    wind_effect : float or prior
        The share of the measured wind in the motion, the paper's −α.
    effect_sd, bias_sd : float
        Prior sds of the covariates' effects and of the bias's spline weights.
    motion_sd, motion_spread : float
        Prior sds of the shared motion and of each spline's own part, in km/h.

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> model = rf.models.car_shift(storm, shift="constant", zr=(200, 1.6))
    >>> [variable.name for variable in model.observed_RVs]
    ['reflectivity', 'gauge']
    """
    settings = CarSettings(
        shift=shift,
        bias=bias,
        basis_functions=basis_functions,
        interpolate=interpolate,
        smooth=smooth,
        screen_gauges=screen_gauges,
        covariates=covariates,
        zr=zr,
        motion=motion,
    )
    design = design_for(storm, settings)
    effect_sd = checks.positive("effect_sd", effect_sd)
    bias_sd = checks.positive("bias_sd", bias_sd)

    # Only wet gauges can calibrate the radar. Without one, the stated Z = a R^b stands.
    a, b = design.law
    calibrated = design.wet_gauges[0].size > 0
    if radar_bias is None:
        radar_bias = f"Normal({math.log(a)}, 1)" if calibrated else math.log(a)
    if radar_exponent is None:
        radar_exponent = f"Gamma({_EXPONENT_SHAPE}, {_EXPONENT_SHAPE / b})" if calibrated else b

    screened = storm.with_readings(gauge=design.gauge) if screen_gauges else storm
    with StormModel(screened, coords=_coords(design), model=enclosing_model()) as model:
        # The latent field's priors (the paper's stage 2).
        rho = parameter("persistence", persistence, low=0, high=1)
        weights = _motion_weights(design, motion, motion_sd, motion_spread)
        if has_wind := design.motion.wind.any():
            alpha = parameter("wind_effect", wind_effect)
        mu = parameter("mean", mean)
        if design.covariate_names:
            beta_first = pm.Normal("initial_effects", 0, effect_sd, dims="covariate")
            beta_later = pm.Normal("change_effects", 0, effect_sd, dims="covariate")
        tau_first = positive_parameter("initial_precision", initial_precision)
        tau_later = positive_parameter("innovation_precision", innovation_precision)
        rho_first = _dependence("initial_dependence", initial_dependence)
        rho_later = _dependence("innovation_dependence", innovation_dependence)

        # The shift d: a spline surface and a share of the measured wind, from km/h to grid cells.
        velocity = pt.tensordot(weights, design.motion_basis, 1)[None]
        if has_wind:
            velocity += alpha * design.motion.wind
        displacement = velocity * abs(design.motion.cells)[:, None, None]
        if not interpolate:
            displacement = pt.round(displacement, "half_to_even")

        # Y(1) = μ + X β₁ + ε, and then Y(t) = ρ Y(t − 1) at i − d, + (1 − ρ) μ + X β₂ + ε.
        scans, rows, columns = storm.shape
        first = pt.full((1, rows, columns), mu)
        later = pt.full((scans - 1, rows, columns), (1 - rho) * mu)
        if design.covariate_names:
            first += pt.tensordot(beta_first, design.initial_covariates, 1)
            later += (beta_later[:, None, None, None] * design.change_covariates).sum(0)
        log_rain = ShiftedCAR(
            "log_rain",
            forcing=pt.concatenate([first, later]),
            persistence=rho,
            shift=displacement,
            precision=[tau_first, tau_later],
            dependence=[rho_first, rho_later],
            smooth=design.smooth,
            dims=("time", "y", "x"),
        )

        # The radar's priors (stage 1).
        c1 = parameter("radar_bias", radar_bias)
        bias_surface = np.zeros((rows, columns))
        if len(design.bias_basis):
            gamma = pm.Normal("bias_weights", 0, bias_sd, dims="bias_function")
            bias_surface = pt.tensordot(gamma, design.bias_basis, 1)
        a_radar = parameter("radar_zero_intercept", radar_zero_intercept)
        b_radar = parameter("radar_zero_slope", radar_zero_slope)
        c2 = positive_parameter("radar_exponent", radar_exponent)
        sigma_radar = positive_parameter("radar_noise", radar_noise)

        # It may read zero in any rain. Otherwise log Z = c₁ + c₂ Y + ε, which is the Z-R relation.
        radar = ZeroInflatedLogNormal.dist(
            logit_zero=a_radar + b_radar * log_rain,
            mu=c1 + bias_surface + c2 * log_rain,
            sigma=sigma_radar,
        )
        model.observe("reflectivity", radar, readings=design.reflectivity, dim="radar_reading")

        if np.isfinite(design.gauge).any():
            # The gauges' priors (stage 1).
            a_gauge = parameter("gauge_zero_intercept", gauge_zero_intercept)
            b_gauge = parameter("gauge_zero_slope", gauge_zero_slope)
            sigma_gauge = positive_parameter("gauge_noise", gauge_noise)

            # A wet gauge has no bias, which is what gives Y its level and its scale.
            at_gauges = model.at_gauges(log_rain)
            gauge = ZeroInflatedLogNormal.dist(
                logit_zero=a_gauge + b_gauge * at_gauges,
                mu=at_gauges,
                sigma=sigma_gauge,
            )
            model.observe("gauge", gauge)

    # The tag, unlike the attribute, is kept by copies of the model.
    model.design = log_rain.tag.design = design
    return model


def _motion_weights(
    design: CarDesign, fixed: tuple[float, float] | None, sd: float, spread: float
) -> TensorVariable:
    """The splines' weights in km/h, (component, function): a shared speed, and each one's own."""
    shared = checks.positive("motion_sd", sd)
    own = checks.positive("motion_spread", spread)
    dims = ("component", "motion_function")
    if fixed is not None:
        speeds = pair("motion", fixed, "east and north in km/h, such as 30,-10")
        return pm.Data("motion_weights", np.array(speeds)[:, None], dims=dims)
    count = len(design.motion_basis)
    covariance = shared**2 + own**2 * np.eye(count)
    return pm.MvNormal("motion_weights", np.zeros(count), covariance, dims=dims)


def _dependence(name: str, prior: Prior) -> TensorVariable:
    if isinstance(prior, int | float) and prior == 1:
        raise RainfieldError(f"{name} must be below 1, or the CAR is improper. Try 0.999.")
    return parameter(name, prior, low=0, high=1)


def _coords(design: CarDesign) -> dict[str, Any]:
    coords: dict[str, Any] = {
        "component": ["east", "north"],
        "motion_function": range(len(design.motion_basis)),
        "bias_function": range(len(design.bias_basis)),
        "covariate": design.covariate_names,
    }
    return {name: labels for name, labels in coords.items() if len(labels)}
