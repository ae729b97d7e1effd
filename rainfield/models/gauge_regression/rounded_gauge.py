"""The Gaussian random-effect model of Sahu, Jona Lasinio, Orasi and Mardia (2005)."""

import pymc as pm
import pytensor.tensor as pt

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.separable import SeparableProcess
from rainfield.modelling.declaration import declares
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model
from rainfield.models.gauge_regression.equations import regression_mean
from rainfield.models.gauge_regression.inputs import Depths, Network


@declares("rounded-gauge")
def rounded_gauge(
    storm: Storm,
    *,
    random_effect: bool = True,
    power: float = 0.0,
    censored: bool = True,
    resolution: Depths = None,
    rounded_steps: int = 10,
    thresholds: Depths = None,
    dry_depth: float = 0.02,
    radar_floor: float = 0.1,
    intercept: Prior = "Normal(0, 100)",
    radar_slope: Prior = "Normal(0, 100)",
    noise_variance: Prior = "InverseGamma(2, 1)",
    process_variance: Prior = "InverseGamma(2, 1)",
    spatial_decay: Prior = "LogNormal(-3, 1.5)",
    temporal_decay: Prior = "LogNormal(1.8, 1.5)",
) -> pm.Model:
    """A linear regression of log gauge depths on the log radar, with a space-time process.

    The likelihood is interval-censored, because a gauge rounds its depth. This is the Gaussian
    random-effect model of Sahu et al. (2005), whose v is the variable `process`.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    random_effect : bool
        False leaves out the process.
    power : float
        Above 0, and up to 1, it replaces both logarithms by the Box-Cox transform of the rate in
        mm/h. Its lighter tail keeps the mean in bounds where most readings are dry; try 0.5.
    censored : bool
        False takes every reading as exact, and a zero as `dry_depth`.
    resolution : float or sequence of float, optional
        The gauges' resolution in mm; by default the storm's, or else detected.
    rounded_steps : int
        Readings are rounded up to so many multiples of the resolution, and exact above.
    thresholds : sequence of float, optional
        The rounding thresholds in mm, in place of `resolution`.
    dry_depth : float
        The depth in mm that stands for a zero if nothing is censored.
    radar_floor : float
        The rate in mm/h to which lower radar rates are raised.
    intercept, radar_slope : float or prior
        β_0 and β_1. Without radar, β_1 is zero. Here and below, a number fixes a parameter, and
        text such as "Normal(0, 1)" is its prior.
    noise_variance, process_variance : float or prior
        σ_ε² and σ_v².
    spatial_decay, temporal_decay : float or prior
        φ_s per km, and φ_t per hour.

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> model = rf.models.rounded_gauge(storm, power=0.5, spatial_decay=0.05)
    >>> [variable.name for variable in model.observed_RVs]
    ['gauge']
    """
    network = Network(
        storm, censored, resolution, rounded_steps, thresholds, dry_depth, radar_floor, power
    )

    with StormModel(network.observed(), coords=network.coords, model=enclosing_model()) as model:
        radar, distance, interval, site_of = network.data()

        # The regression on the radar, eq. 2.
        intercept = parameter("intercept", intercept)
        radar_slope = parameter("radar_slope", radar_slope if network.has_radar else 0.0)
        mean = regression_mean(intercept, radar_slope, radar)

        # What the radar misses at nearby gauges and scans alike, eq. 3. Its covariance is a product
        # of one in time and one in space, and both are exponential.
        if checks.flag("random_effect", random_effect):
            process_variance = positive_parameter("process_variance", process_variance)
            spatial_decay = positive_parameter("spatial_decay", spatial_decay)
            temporal_decay = positive_parameter("temporal_decay", temporal_decay)
            process = SeparableProcess(
                "process",
                mean=0,
                variance=process_variance,
                spatial_decay=spatial_decay,
                temporal_decay=temporal_decay,
                distance=distance,
                interval=interval,
                dims=("time", "site"),
            )
            mean += process[:, site_of]  # gauges at one site share it

        # Each gauge adds its own noise, eq. 1, and then rounds its depth.
        noise_variance = positive_parameter("noise_variance", noise_variance)
        gauge = network.rounded(mean, pt.sqrt(noise_variance))
        model.observe("gauge", gauge, scale=network.in_mm, dim="reading")
    return model
