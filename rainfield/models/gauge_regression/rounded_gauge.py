"""The Gaussian random-effect model of Sahu, Jona Lasinio, Orasi and Mardia (2005)."""

import pymc as pm
import pytensor.tensor as pt

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.models.declaration import declares
from rainfield.models.gauge_regression.inputs import Depths, Network
from rainfield.models.priors import Prior, parameter, positive_parameter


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
    """Log gauge depths as a line in the log radar, plus a separable space-time process.

    A gauge rounds its depth in mm to a multiple of its `resolution`, up to `rounded_steps` of
    them, and is exact above. The resolution is the storm's, or else detected; `thresholds` in mm
    may take its place. With `censored=False` every reading is exact and a zero is `dry_depth` mm.
    `random_effect=False` leaves out the process. The radar is raised to `radar_floor` mm/h.
    In a storm of gauges alone, `radar_slope` is zero.

    A `power` above 0, up to 1, replaces both logarithms by the Box-Cox transform of the rate in
    mm/h. Its lighter tail keeps the mean in bounds where most readings are dry; try 0.5.

    Every parameter takes a number, which fixes it, or a prior. The paper's symbols are
    `intercept` β_0, `radar_slope` β_1, `noise_variance` σ_ε², `process` v, `process_variance`
    σ_v², `spatial_decay` φ_s (per km) and `temporal_decay` φ_t (per hour).
    """
    network = Network(
        storm, censored, resolution, rounded_steps, thresholds, dry_depth, radar_floor, power
    )

    with pm.Model(coords=network.coords) as model:
        radar, distance, lag, site_of = network.data()
        mean = parameter("intercept", intercept)
        mean += parameter("radar_slope", radar_slope if network.has_radar else 0.0) * radar
        if checks.flag("random_effect", random_effect):
            variance = positive_parameter("process_variance", process_variance)
            in_space = pt.exp(-positive_parameter("spatial_decay", spatial_decay) * distance)
            in_time = pt.exp(-positive_parameter("temporal_decay", temporal_decay) * lag)
            process = pm.MatrixNormal(
                "process", mu=0, rowcov=in_time, colcov=variance * in_space, dims=("time", "site")
            )
            mean += process[:, site_of]
        network.observe("gauge", mean, positive_parameter("noise_variance", noise_variance))
    return model
