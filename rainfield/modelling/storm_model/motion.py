"""The velocity with which a model's field moves, in km/h."""

from collections.abc import Callable

import numpy as np

from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import StencilRV
from rainfield.distributions.layers import LayersRV
from rainfield.modelling.storm_model.model import StormModel
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.spectral.layers import LayersParameters
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_values

_KM_PER_HOUR = 3.6
"""In one metre a second."""


def speeds_of(model: StormModel) -> Callable[[Values], np.ndarray] | None:
    """A function from a draw to its velocity, (east or north, time).

    None unless the model has just one advected field, whose wind is the same in all cells.
    """
    storm = model.storm
    nodes = [v.owner for v in model.free_RVs if type(v.owner.op) in (StencilRV, LayersRV)]
    if len(nodes) != 1 or "interval_seconds" not in storm.dataset.attrs:
        return None
    (node,) = nodes
    if node.op.grid[0] != storm.shape[0]:
        return None
    _, *parameters = node.op.dist_params(node)
    if isinstance(node.op, LayersRV):
        cells = declared_values(model, {"v": LayersParameters.of(parameters).cell_layer.velocity})
        return lambda values: cells(values)["v"] * cell_speeds(storm)[:, None]
    stencil = node.op.dynamics
    path = declared_values(model, {"v": StencilParameters(*parameters).velocity})
    unit = stencil_speeds(storm, stencil)[:, None]
    return lambda values: unit * mean_by_scan(path(values)["v"], stencil, storm.shape[0])


def cell_speeds(storm: Storm) -> np.ndarray:
    """The km/h, eastward and northward, of one grid cell in a scan."""
    return np.abs(storm.spacing)[::-1] * (_KM_PER_HOUR / storm.interval.total_seconds())


def stencil_speeds(storm: Storm, stencil: Stencil) -> np.ndarray:
    """The same of a stencil's velocity ν of one, which is two cells in a step."""
    return 2 * stencil.steps * cell_speeds(storm)


def mean_by_scan(velocity: np.ndarray, stencil: Stencil, scans: int) -> np.ndarray:
    """Of a stencil's velocity (..., step), over the steps that lead to each scan."""
    firsts, lasts = np.transpose(stencil.spans(scans))
    # The last step leads beyond the last scan.
    return np.add.reduceat(velocity[..., :-1], firsts, -1) / (lasts - firsts)
