"""The gauges of `spectral` with `ground="additive"`, the form of every fit in format 1.

Its errors are of one size whatever the rain, and a gauge's own are left out of the rain at the
ground, so its merged field loses rain. It is here so that stored fits and checkpoints go on.
"""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from rainfield.distributions.box_cox import power_gauge
from rainfield.modelling.priors import parameter, positive_parameter
from rainfield.models.spectral.inputs import UNRELIABILITY, AdditiveInputs


def declare_additive(gauges: AdditiveInputs, settings: Mapping[str, Any]) -> None:
    """Add the gauges to the current model: a linear regression on the radar, plus a bias."""

    def signed(name: str) -> Any:
        return parameter(name, settings[name])

    def positive(name: str) -> Any:
        return positive_parameter(name, settings[name])

    in_time = signed("lag"), positive("lag_spread")
    above = gauges.footprint(
        *in_time, signed("shift_east"), signed("shift_north"), positive("blur")
    )
    line = signed("intercept") + signed("slope") * above
    unreliability = pm.InverseGamma("unreliability", *UNRELIABILITY, dims="station")
    shared = pt.exp(-gauges.distance / positive("bias_range")) * positive("bias_sd") ** 2
    own = pt.diag(positive("own_sd") ** 2 * unreliability)
    memory = pt.exp(-gauges.gaps() / positive("bias_duration"))
    bias = pm.MatrixNormal("bias", 0, memory, colcov=shared + own, dims=("time", "station"))
    noise = positive("gauge_sd") * pt.sqrt(unreliability)
    scan, station = gauges.seen
    power_gauge(
        "gauge",
        (line + bias)[scan, station],
        noise[station],
        gauges.scale,
        gauges.step[station],
        observed=gauges.rates[scan, station],
        dims="gauge_reading",
    )
