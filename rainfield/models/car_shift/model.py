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
from rainfield.models.car_shift.inputs import design_of, pair
from rainfield.numerics.car_shift.design import CarDesign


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
    design = design_of(storm, locals())
    a, b = design.law
    calibrated = design.wet_gauges[0].size > 0
    if radar_bias is None:
        radar_bias = f"Normal({math.log(a)}, 1)" if calibrated else math.log(a)
    if radar_exponent is None:
        radar_exponent = f"Gamma(16, {16 / b})" if calibrated else b

    with pm.Model(coords=_coords(storm, design)) as model:
        rho = parameter("persistence", persistence, low=0, high=1)
        velocity = _motion(design, motion, motion_sd, motion_spread, wind_effect)
        cells = velocity * design.motion.cells[:, None, None]
        log_rain = ShiftedCAR(
            "log_rain",
            forcing=_forcing(design, parameter("mean", mean), rho, effect_sd),
            persistence=rho,
            shift=cells if interpolate else pt.round(cells, "half_to_even"),
            precision=[
                positive_parameter("initial_precision", initial_precision),
                positive_parameter("innovation_precision", innovation_precision),
            ],
            dependence=[
                _dependence("initial_dependence", initial_dependence),
                _dependence("innovation_dependence", innovation_dependence),
            ],
            smooth=design.smooth,
            dims=("time", "y", "x"),
        )

        seen = np.nonzero(np.isfinite(design.reflectivity))
        model.add_coord("radar_reading", length=seen[0].size)
        c1 = parameter("radar_bias", radar_bias) + _bias_surface(design, bias_sd)[seen[1:]]
        ZeroInflatedLogNormal(
            "reflectivity",
            logit_zero=parameter("radar_zero_intercept", radar_zero_intercept)
            + parameter("radar_zero_slope", radar_zero_slope) * log_rain[seen],
            mu=c1 + positive_parameter("radar_exponent", radar_exponent) * log_rain[seen],
            sigma=positive_parameter("radar_noise", radar_noise),
            observed=design.reflectivity[seen],
            dims="radar_reading",
        )

        if np.isfinite(design.gauge).any():
            at_gauges = log_rain.ravel()[design.gauge_readings[0]]
            model.add_coord("gauge_reading", length=design.gauge_readings[0].size)
            ZeroInflatedLogNormal(
                "gauge",
                logit_zero=parameter("gauge_zero_intercept", gauge_zero_intercept)
                + parameter("gauge_zero_slope", gauge_zero_slope) * at_gauges,
                mu=at_gauges,
                sigma=positive_parameter("gauge_noise", gauge_noise),
                observed=design.gauge[np.isfinite(design.gauge)],
                dims="gauge_reading",
            )
    # The tag, unlike the attribute, is kept by copies of the model.
    model.design = log_rain.tag.design = design
    return model


def _forcing(design: CarDesign, mean: Any, persistence: Any, effect_sd: float) -> TensorVariable:
    """The first scan's mean, and the pull of each later scan towards `mean`, with covariates."""
    scans, rows, columns = design.wet.shape
    first = pt.full((1, rows, columns), mean)
    later = pt.full((scans - 1, rows, columns), (1 - persistence) * mean)
    sd = checks.positive("effect_sd", effect_sd)
    if design.covariate_names:
        initial_effects = pm.Normal("initial_effects", 0, sd, dims="covariate")
        change_effects = pm.Normal("change_effects", 0, sd, dims="covariate")
        first += pt.tensordot(initial_effects, design.initial_covariates, 1)
        later += (change_effects[:, None, None, None] * design.change_covariates).sum(0)
    return pt.concatenate([first, later])


def _motion(
    design: CarDesign, fixed: Any, sd: float, spread: float, wind_effect: Prior
) -> TensorVariable:
    """The rain's speed in km/h, (step, component, y, x): splines, and a share of the wind."""
    count = len(design.motion_basis)
    dims = ("component", "motion_function")
    shared = checks.positive("motion_sd", sd)
    own = checks.positive("motion_spread", spread)
    if fixed is None:
        covariance = shared**2 + own**2 * np.eye(count)
        weights = pm.MvNormal("motion_weights", np.zeros(count), covariance, dims=dims)
    else:
        speeds = pair("motion", fixed, "east and north in km/h, such as 30,-10")
        weights = pm.Data("motion_weights", np.array(speeds)[:, None], dims=dims)
    velocity = pt.tensordot(weights, design.motion_basis, 1)[None]
    if design.motion.wind.any():
        velocity += parameter("wind_effect", wind_effect) * design.motion.wind
    return velocity


def _bias_surface(design: CarDesign, bias_sd: float) -> Any:
    """How c₁ departs from its level in each cell."""
    sd = checks.positive("bias_sd", bias_sd)
    if not len(design.bias_basis):
        return np.zeros(design.wet.shape[1:])
    return pt.tensordot(
        pm.Normal("bias_weights", 0, sd, dims="bias_function"), design.bias_basis, 1
    )


def _dependence(name: str, prior: Prior) -> TensorVariable:
    if isinstance(prior, int | float) and prior == 1:
        raise RainfieldError(f"{name} must be below 1, or the CAR is improper. Try 0.999.")
    return parameter(name, prior, low=0, high=1)


def _coords(storm: Storm, design: CarDesign) -> dict[str, Any]:
    coords: dict[str, Any] = {
        "time": storm.time,
        "y": storm.y,
        "x": storm.x,
        "component": ["east", "north"],
        "motion_function": range(len(design.motion_basis)),
        "bias_function": range(len(design.bias_basis)),
        "covariate": design.covariate_names,
    }
    return {name: labels for name, labels in coords.items() if len(labels)}
