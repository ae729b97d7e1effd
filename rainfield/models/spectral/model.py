"""The `spectral` model: two advected layers for the radar, and gauges that depart from it."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.data.storm import Storm, require_radar
from rainfield.distributions.layers import AdvectedLayers
from rainfield.distributions.tipping import tipping_gauge
from rainfield.distributions.tobit import Tobit
from rainfield.modelling.declaration import declares
from rainfield.modelling.periodic_grid import quick_padding
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model
from rainfield.models.spectral.additive import additive_gauges
from rainfield.models.spectral.inputs import UNRELIABILITY, AdditiveInputs, gauges_of, power_scale
from rainfield.models.spectral.local import LocalPriors, declare_local
from rainfield.numerics.spectral.faults import fault_prior, works
from rainfield.numerics.spectral.layers import Layer, LayersParameters
from rainfield.numerics.spectral.surface_equations import (
    covariance_in_space,
    covariance_in_time,
    error_scale,
    error_sd,
    regression_mean,
)


@declares("spectral")
def spectral(
    storm: Storm,
    *,
    power: float = 1 / 3,
    gauge_power: float = 2 / 3,
    dry_threshold: float = 0.1,
    padding: int = 24,
    mean: Prior = "Normal(0, 3)",
    radar_sd: Prior = "LogNormal(-2, 1)",
    cell_sd: Prior = "LogNormal(-1, 1.5)",
    cell_range: Prior = "LogNormal(2.5, 1)",
    cell_smoothness: Prior = "LogNormal(0, 0.5)",
    cell_decay: Prior = "LogNormal(-5.5, 1)",
    cell_diffusion: Prior = "LogNormal(-0.7, 2)",
    envelope_sd: Prior = "LogNormal(-2, 1.5)",
    envelope_range: Prior = "LogNormal(2.5, 1)",
    envelope_smoothness: Prior = "LogNormal(0.4, 0.5)",
    envelope_decay: Prior = "LogNormal(-4.5, 1)",
    envelope_diffusion: Prior = "LogNormal(-2, 2)",
    decay_power: Prior = "LogNormal(0.3, 0.5)",
    level_sd: Prior = "LogNormal(-2.3, 0.5)",
    gust: Prior = "LogNormal(-1.6, 0.5)",
    speed_sd: float = 10.0,
    stretch_sd: float = 0.5,
    intercept: Prior = "Normal(0, 1)",
    slope: Prior = "Normal(1, 0.5)",
    lag: Prior = "StudentT(2, mu=0, sigma=1.5)",
    lag_spread: Prior = "LogNormal(-0.2, 0.3)",
    shift_east: Prior = "StudentT(3, mu=0, sigma=1)",
    shift_north: Prior = "StudentT(3, mu=0, sigma=1)",
    blur: Prior = "LogNormal(-0.2, 0.3)",
    bias_sd: Prior = "LogNormal(-0.4, 0.7)",
    bias_range: Prior = "LogNormal(2.3, 1)",
    bias_duration: Prior = "LogNormal(1.8, 0.7)",
    own_sd: Prior = "LogNormal(-1.2, 0.7)",
    gauge_sd: Prior = "LogNormal(-0.9, 0.7)",
    echo_floor: Prior = "LogNormal(-9.5, 0.7)",
    slow_ratio: Prior = "LogNormal(-0.5, 0.5)",
    slow_hours: Prior = 6.0,
    fault_chance: float = 0.02,
    ground: str = "scaled",
    dynamics: str = "auto",
    volatility: Prior = 0.93,
    growth: Prior = 0.45,
    flow_sd: Prior = 0.35,
    flow_range: float = 20.0,
    flow_duration: Prior = 100.0,
    drift_sd: Prior = 0.16,
    drift_duration: Prior = 25.0,
) -> pm.Model:
    """The radar as two advected layers whose decay depends on spatial scale, corrected by gauges.

    On a Box-Cox scale, the radar's likelihood is Gaussian around the sum of a short-lived
    small-scale layer and a slower large-scale layer, and is censored where it reads dry.

    The rain at the ground is a linear regression on the radar, at a learnt time lag and
    displacement. Its errors grow with the nearby echo. They are partly correlated between sites,
    and have a fast and a slow component. The gauges' likelihood allows for whole tips of a bucket
    and for blockage. Without gauges, the rain at the ground is what the radar reads.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    power, gauge_power : float
        The Box-Cox powers of the radar's field and of the rain at the ground.
    dry_threshold : float
        Rates up to this, in mm/h, are censored.
    padding : int
        The least number of unobserved grid cells between opposite edges of the periodic grid.
    mean, radar_sd : float or prior
        The field's mean and the sd of the radar's noise. Here and below, a number fixes a
        parameter, and text such as "Normal(0, 1)" is its prior.
    cell_sd, cell_range, cell_smoothness, cell_decay, cell_diffusion : float or prior
        The small-scale layer; see `rainfield.distributions.Layer`. All lengths are in grid cells,
        and all times in scans, unless stated.
    envelope_sd, envelope_range, envelope_smoothness, envelope_decay, envelope_diffusion : prior
        The same for the large-scale layer.
    decay_power, level_sd : float or prior
        The power of the wavenumber in the decay rate, and the sd of a change in the whole field.
    gust, speed_sd, stretch_sd : float, or a prior for `gust`
        The sd of the velocity's change in a scan, and prior sds of the velocities and anisotropies.
    intercept, slope : float or prior
        The regression of the rain at the ground on the radar.
    lag, shift_east, shift_north : float or prior
        The delay and the displacement of the rain at the ground from the radar's echo.
    lag_spread, blur : float or prior
        The sds of the window in time and space over which the radar is averaged.
    bias_sd, bias_range, bias_duration : float or prior
        The sd, correlation length and correlation time of the radar's bias.
    own_sd, gauge_sd : float or prior
        The sds of a site's local bias and of its independent error.
    echo_floor : float or prior
        The rate in mm/h that sets the errors' size where the radar is dry.
    slow_ratio, slow_hours : float or prior
        The relative sd of the bias's slow component, and its correlation time in hours.
    fault_chance : float
        The prior probability that a gauge is blocked.
    ground : {"scaled", "additive"}
        The second is the gauge model of fits stored in format 1, which loses rain.
    dynamics : {"auto", "local", "uniform"}
        Local dynamics add a deforming flow, noise that follows the rain's roughness, and regional
        growth. The exact sampler needs uniform ones. "auto" is local for every other sampler.
    volatility, growth : float or prior
        The shares of the noise variance that follows roughness, and of the trend that is carried
        on.
    flow_sd, flow_range, flow_duration, drift_sd, drift_duration : float
        The relative sds, correlation length and correlation times of the flow and of the velocity's
        error. With NUTS, all but `flow_range` take priors.

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> model = rf.models.spectral(storm, lag=0, slope="Normal(1, 0.2)")
    >>> [variable.name for variable in model.observed_RVs]
    ['radar', 'gauge']
    """
    dynamics = checks.choice("dynamics", dynamics, "auto", "local", "uniform")
    scale = power_scale("power", power, dry_threshold)
    gauges = gauges_of(storm, ground, gauge_power, dry_threshold)
    require_radar(storm)
    screened = storm.with_readings(gauge=gauges.rates) if gauges.any else storm
    margins = quick_padding(storm, padding)
    coords = {"component": ["east", "north"], "axis": ["east", "north-east"]}

    with StormModel(screened, padding=margins, coords=coords, model=enclosing_model()) as model:
        # Priors of the radar's field: short-lived cells, and a slower envelope round them.
        speed = pm.Data("speed_sd", checks.positive("speed_sd", speed_sd))
        stretch = pm.Data("stretch_sd", checks.positive("stretch_sd", stretch_sd))
        cell_layer = Layer(
            sd=positive_parameter("cell_sd", cell_sd),
            range=positive_parameter("cell_range", cell_range),
            smoothness=positive_parameter("cell_smoothness", cell_smoothness),
            decay=positive_parameter("cell_decay", cell_decay),
            diffusion=positive_parameter("cell_diffusion", cell_diffusion),
            stretch=pm.Normal("cell_stretch", 0, stretch, dims="axis"),
            velocity=_walk("cell_velocity", speed, positive_parameter("gust", gust), storm),
        )
        envelope = Layer(
            sd=positive_parameter("envelope_sd", envelope_sd),
            range=positive_parameter("envelope_range", envelope_range),
            smoothness=positive_parameter("envelope_smoothness", envelope_smoothness),
            decay=positive_parameter("envelope_decay", envelope_decay),
            diffusion=positive_parameter("envelope_diffusion", envelope_diffusion),
            stretch=pm.Normal("envelope_stretch", 0, stretch, dims="axis"),
            velocity=pm.Normal("envelope_velocity", 0, speed, dims="component"),
        )
        mean = parameter("mean", mean)
        decay_power = positive_parameter("decay_power", decay_power)
        level_sd = parameter("level_sd", level_sd, low=0)

        # The field is the sum of the two layers.
        if dynamics != "uniform":
            layers = LayersParameters(cell_layer, envelope, decay_power, level_sd)
            local = LocalPriors(
                volatility=volatility,
                growth=growth,
                flow_sd=flow_sd,
                flow_range=flow_range,
                flow_duration=flow_duration,
                drift_sd=drift_sd,
                drift_duration=drift_duration,
            )
            field, noise_scale = declare_local(storm, mean, layers, scale.limit, local)
        else:
            field = AdvectedLayers(
                "field",
                mean,
                cell_layer,
                envelope,
                decay_power=decay_power,
                level_sd=level_sd,
                spacing=storm.spacing,
                dims=("time", "row", "column"),
            )

        # The radar reads the field with noise, which under local dynamics follows the roughness.
        # Of a dry reading it is known only that it lies under a limit.
        radar_sd = positive_parameter("radar_sd", radar_sd)
        radar_noise = radar_sd if dynamics == "uniform" else radar_sd * model.on_grid(noise_scale)
        radar = Tobit.dist(model.on_grid(field), radar_noise**-2, limit=scale.limit)
        model.observe("radar", radar, scale=scale.power)
        if not gauges.any:
            return model

        # Priors of the radar's footprint: the rain lands later than its echo, and beside it.
        lag = parameter("lag", lag)
        lag_spread = positive_parameter("lag_spread", lag_spread)
        shift_east = parameter("shift_east", shift_east)
        shift_north = parameter("shift_north", shift_north)
        blur = positive_parameter("blur", blur)
        radar_footprint = gauges.footprint(lag, lag_spread, shift_east, shift_north, blur)
        if isinstance(gauges, AdditiveInputs):
            gauge = additive_gauges(
                gauges,
                radar_footprint,
                intercept=intercept,
                slope=slope,
                bias_range=bias_range,
                bias_sd=bias_sd,
                own_sd=own_sd,
                bias_duration=bias_duration,
                gauge_sd=gauge_sd,
            )
            model.observe("gauge", gauge)
            return model

        # Priors of the regression on the radar. Its bias is a separable Gaussian process, which is
        # shared between sites or local, and quick or slow.
        slope = parameter("slope", slope)
        echo_floor = positive_parameter("echo_floor", echo_floor)
        bias_range = positive_parameter("bias_range", bias_range)
        bias_sd = positive_parameter("bias_sd", bias_sd)
        own_sd = positive_parameter("own_sd", own_sd)
        bias_duration = positive_parameter("bias_duration", bias_duration)
        slow_hours = positive_parameter("slow_hours", slow_hours)
        slow_ratio = positive_parameter("slow_ratio", slow_ratio)
        in_space = covariance_in_space(gauges.distance, bias_sd, bias_range, own_sd, xp=pt)
        in_time = covariance_in_time(
            gauges.gaps(), bias_duration, slow_ratio, slow_hours, gauges.hours, xp=pt
        )
        bias = pm.MatrixNormal("bias", 0, in_time, colcov=in_space, dims=("time", "station"))
        intercept = parameter("intercept", intercept)

        # Priors of the gauges: some are noisier than others, and any may become blocked.
        unreliability = pm.InverseGamma("unreliability", *UNRELIABILITY, dims="station")
        gauge_sd = positive_parameter("gauge_sd", gauge_sd)
        fault_chance = checks.number("fault_chance", fault_chance, 0, 0.5)
        scans = storm.shape[0]
        fault = pm.Categorical("fault", fault_prior(fault_chance, scans), dims="station")

        # The surface rainfall r is normal on the gauges' scale T. With the radar's footprint R,
        #     T(r) = slope × T(R) + S × (intercept + bias + error),
        # where the errors' scale S grows with the echo at the site and around it.
        radar_neighbourhood = gauges.neighbourhood(lag)
        spread = error_scale(echo_floor, radar_footprint, radar_neighbourhood, dry_threshold, xp=pt)
        transformed_radar = gauges.scale.transform(radar_footprint, xp=pt)
        rain_mean = regression_mean(slope, transformed_radar, spread, intercept + bias)
        rain_sd = error_sd(spread, gauge_sd, unreliability, xp=pt)

        # A gauge counts that rain in whole tips, unless it is blocked.
        gauge = tipping_gauge(rain_mean, rain_sd, gauges.scale, gauges.step, works(fault, scans))
        model.observe("gauge", gauge)
    return model


def _walk(name: str, first_sd: TensorVariable, sd: TensorVariable, storm: Storm) -> TensorVariable:
    """A velocity that changes by steps of this `sd` from scan to scan."""
    dims = ("component", "time")
    if storm.shape[0] == 1:
        return pm.Normal(name, 0, first_sd, dims=dims)
    return pm.GaussianRandomWalk(name, 0, sd, init_dist=pm.Normal.dist(0, first_sd), dims=dims)
