"""The part of the `spectral` model that lets motion, noise and growth vary from place to place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.distributions.local_layers import LocalLayers, noise_scale
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.numerics.spectral.flow import FlowBasis, departure_sd
from rainfield.numerics.spectral.layers import LayersParameters
from rainfield.numerics.spectral.local import Motion

LATENT = ("layers", "flow", "drift")
SHAPING = ("volatility", "growth", "flow_sd", "flow_duration", "drift_sd", "drift_duration")
"""The parameters, whose defaults are numbers that were pooled over storms."""
_MOST_VOLATILITY = 0.999
"""At one there would be no noise far from the rain, and so no density."""


class LocalPriors(NamedTuple):
    """The settings of `spectral` of these names."""

    volatility: Prior
    growth: Prior
    flow_sd: Prior
    flow_range: float
    flow_duration: Prior
    drift_sd: Prior
    drift_duration: Prior


class Departure(NamedTuple):
    """From the layers' own velocities."""

    relative_sd: Any
    series: Any
    """Standard normal, (time, component or mode)."""


def declare_local(
    storm: Storm, mean: TensorVariable, p: LayersParameters, limit: float, priors: LocalPriors
) -> tuple[TensorVariable, TensorVariable]:
    """Add the layers to the current model. Returns the field, and the scale of its noise."""
    model = pm.modelcontext(None)
    basis = FlowBasis(storm.shape[1:], checks.positive("flow_range", priors.flow_range))
    grid = (len(model.coords["row"]), len(model.coords["column"]))
    model.add_coords({"layer": ["cells", "envelope"], "flow_mode": range(2 * basis.size)})

    # Priors.
    drift_duration = positive_parameter("drift_duration", priors.drift_duration)
    drift = _wandering("drift", drift_duration, "component")
    drift_sd = parameter("drift_sd", priors.drift_sd, low=0)
    flow_duration = positive_parameter("flow_duration", priors.flow_duration)
    flow = _wandering("flow", flow_duration, "flow_mode")
    flow_sd = parameter("flow_sd", priors.flow_sd, low=0)
    volatility = parameter("volatility", priors.volatility, low=0, high=_MOST_VOLATILITY)
    growth = parameter("growth", priors.growth, low=0, high=1)

    # The latent field.
    motion = local_motion(p, Departure(drift_sd, drift), Departure(flow_sd, flow), basis.on(grid))
    layers = LocalLayers(
        "layers",
        p.cell_layer._replace(velocity=motion.cells),
        p.envelope._replace(velocity=motion.envelope),
        flow=motion.flow,
        limit=limit - mean,
        volatility=volatility,
        growth=growth,
        decay_power=p.decay_power,
        level_sd=p.level_sd,
        spacing=storm.spacing,
        dims=("layer", "time", "row", "column"),
    )
    cells = ("time", "row", "column")
    field = pm.Deterministic("field", mean + layers.sum(0), dims=cells)
    return field, pm.Deterministic("noise_scale", noise_scale(layers), dims=cells)


def local_motion(
    p: LayersParameters, drift: Departure, flow: Departure, cosines: Sequence[np.ndarray]
) -> Motion:
    """Both layers veer together by the drift, and a smooth flow deforms them.

    In NumPy or PyTensor. The flow's series are the weights of the `cosines` of rows and columns,
    first eastward and then northward.
    """
    speed_squared = (p.cell_layer.velocity**2).sum(0)[:, None]
    veer = (departure_sd(drift.relative_sd, speed_squared) * drift.series).T

    rows, columns = cosines
    weights = departure_sd(flow.relative_sd, speed_squared) * flow.series
    weights = weights.reshape((-1, 2, rows.shape[1], columns.shape[1])).astype(rows.dtype.name)
    deformation = (rows @ weights @ columns.T).swapaxes(0, 1)
    return Motion(p.cell_layer.velocity + veer, p.envelope.velocity[:, None] + veer, deformation)


def _wandering(name: str, duration: TensorVariable, dim: str) -> TensorVariable:
    """Independent standard normal series, which forget their past in `duration` scans."""
    coords = pm.modelcontext(None).coords
    scans = pt.arange(len(coords["time"]))
    in_time = pt.exp(-abs(scans[:, None] - scans) / duration)
    return pm.MatrixNormal(name, 0, in_time, colchol=pt.eye(len(coords[dim])), dims=("time", dim))
