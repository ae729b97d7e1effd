"""The part of the `spectral` model that lets motion, noise and growth vary from place to place."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.distributions.local_layers import LocalLayers, noise_scale
from rainfield.modelling.priors import parameter, positive_parameter
from rainfield.numerics.spectral.flow import FlowBasis, pace
from rainfield.numerics.spectral.layers import LayersParameters

LATENT = ("layers", "flow", "drift")
SHAPING = ("volatility", "growth", "flow_sd", "flow_duration", "drift_sd", "drift_duration")
"""The parameters, whose defaults are numbers that were pooled over storms."""


def declare_local(
    mean: TensorVariable, p: LayersParameters, limit: float, settings: Mapping[str, Any]
) -> tuple[TensorVariable, TensorVariable]:
    """Add the layers to the current model. Returns the field, and the scale of its noise."""
    model = pm.modelcontext(None)
    storm = settings["storm"]
    basis = FlowBasis(storm.shape[1:], checks.positive("flow_range", settings["flow_range"]))
    rows, columns = basis.on((len(model.coords["row"]), len(model.coords["column"])))
    model.add_coords({"layer": ["cells", "envelope"], "flow_mode": range(2 * basis.size)})
    scans = pt.arange(storm.shape[0])

    def wandering(name: str, dim: str) -> TensorVariable:
        """Standard normal series that forget their past, scaled to the pace of the rain."""
        duration = positive_parameter(f"{name}_duration", settings[f"{name}_duration"])
        in_time = pt.exp(-abs(scans[:, None] - scans) / duration)
        apart = pt.eye(len(model.coords[dim]))
        series = pm.MatrixNormal(name, 0, in_time, colchol=apart, dims=("time", dim))
        sd = parameter(f"{name}_sd", settings[f"{name}_sd"], low=0)
        return sd * pace((p.cell_layer.velocity**2).sum(0))[:, None] * series

    # Both layers veer together, and a smooth flow deforms them.
    drift = wandering("drift", "component").T
    flow = rows @ wandering("flow", "flow_mode").reshape((-1, 2, *basis.shape)) @ columns.T
    layers = LocalLayers(
        "layers",
        p.cell_layer._replace(velocity=p.cell_layer.velocity + drift),
        p.envelope._replace(velocity=p.envelope.velocity[:, None] + drift),
        flow=flow.transpose(1, 0, 2, 3),
        limit=limit - mean,
        volatility=parameter("volatility", settings["volatility"], low=0, high=0.999),
        growth=parameter("growth", settings["growth"], low=0, high=1),
        decay_power=p.decay_power,
        level_sd=p.level_sd,
        spacing=storm.spacing,
        dims=("layer", "time", "row", "column"),
    )
    cells = ("time", "row", "column")
    field = pm.Deterministic("field", mean + layers.sum(0), dims=cells)
    return field, pm.Deterministic("noise_scale", noise_scale(layers), dims=cells)
