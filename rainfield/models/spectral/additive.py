"""The gauges of `spectral` with `ground="additive"`, the form of every fit in format 1.

Its errors are of one size whatever the rain, and a gauge's own are left out of the rain at the
ground, so its merged field loses rain. It is here so that stored fits and checkpoints go on.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield.distributions.box_cox import power_gauge
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.models.spectral.inputs import UNRELIABILITY, AdditiveInputs
from rainfield.numerics.spectral.surface_equations import (
    covariance_in_space,
    error_sd,
    exponential_correlation,
    regression_mean,
)


def additive_gauges(
    gauges: AdditiveInputs,
    radar_footprint: TensorVariable,
    *,
    intercept: Prior,
    slope: Prior,
    bias_range: Prior,
    bias_sd: Prior,
    own_sd: Prior,
    bias_duration: Prior,
    gauge_sd: Prior,
) -> TensorVariable:
    """The gauges' distribution: a linear regression on the radar, plus a bias."""
    # Priors. A gauge's unreliability scales both its local bias and its independent error.
    intercept = parameter("intercept", intercept)
    slope = parameter("slope", slope)
    unreliability = pm.InverseGamma("unreliability", *UNRELIABILITY, dims="station")
    bias_range = positive_parameter("bias_range", bias_range)
    bias_sd = positive_parameter("bias_sd", bias_sd)
    own_sd = positive_parameter("own_sd", own_sd)
    bias_duration = positive_parameter("bias_duration", bias_duration)
    in_space = covariance_in_space(gauges.distance, bias_sd, bias_range, own_sd, unreliability, pt)
    in_time = exponential_correlation(gauges.gaps(), bias_duration, pt)
    bias = pm.MatrixNormal("bias", 0, in_time, colcov=in_space, dims=("time", "station"))
    gauge_sd = positive_parameter("gauge_sd", gauge_sd)

    # The footprint is already on the gauges' scale, and the errors' scale is one.
    rain_mean = regression_mean(slope, radar_footprint, 1, intercept) + bias
    reading_sd = error_sd(1, gauge_sd, unreliability, pt)
    return power_gauge(rain_mean, reading_sd, gauges.scale, gauges.step)
