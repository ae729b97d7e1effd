"""The latent layers of the `spectral` model, with local motion, noise and growth."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import fft

from rainfield.distributions.fourier_field import call_from_numba, grid_of
from rainfield.distributions.orientation import Oriented, Spacing, signs
from rainfield.errors import RainfieldError
from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.spectral.layers import Layer, LayersParameters
from rainfield.numerics.spectral.local import Filters, LocalDynamics, Motion, innovations, simulate
from rainfield.numerics.spectral.warp import cubic_weights


class _Hartley(Op):
    """The real part of the Fourier transform along the last two axes, plus or minus the imaginary.

    It is symmetric and its own inverse. PyTensor cannot differentiate complex numbers.
    """

    __props__ = ("sign",)

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def make_node(self, maps: Any) -> Apply:
        maps = pt.as_tensor(maps).astype("float64")
        return Apply(self, [maps], [maps.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        spectrum = fft.fft2(inputs[0], norm="ortho")
        outputs[0][0] = np.ascontiguousarray(spectrum.real + self.sign * spectrum.imag)

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [self(cotangents[0])]


numba_funcify.register(_Hartley)(call_from_numba)


class TensorFilters(Filters):
    """The same filters as a graph."""

    xp = pt

    def __init__(self, grid: tuple[int, ...], signs: tuple[int, int]) -> None:
        super().__init__(grid, signs, half=False)

    def apply(self, maps: Any, gain: Any, velocity: Any = None) -> Any:
        spectrum = _Hartley(-1)(maps)
        if velocity is not None:
            # To move a map is to turn each mode's phase, which mixes the two Hartley transforms.
            angle = sum(k * velocity[i][:, None, None] for i, k in enumerate(self.signed))
            spectrum = pt.cos(angle) * spectrum + pt.sin(angle) * _Hartley(1)(maps)
        return _Hartley(-1)(gain * spectrum)

    def deform(self, layers: Any, flow: Any) -> Any:
        height, width = self.grid
        # Each cell takes its value from upstream, where 4 × 4 cells are interpolated.
        rows, down = _taps(pt.arange(height)[:, None] - self.signs[1] * flow[1], height)
        columns, across = _taps(pt.arange(width) - self.signs[0] * flow[0], width)
        scans = pt.arange(flow.shape[1])[:, None, None]
        cells = (scans * height + rows[:, None]) * width + columns  # (4, 4, time, row, column)
        near = (layers[i].ravel()[cells.ravel()].reshape(cells.shape) for i in range(2))
        return pt.stack([(values * down[:, None] * across).sum((0, 1)) for values in near])


def _taps(position: Any, size: int) -> tuple[Any, Any]:
    """The four cells round each position on a periodic axis, and their weights."""
    before = pt.floor(position).astype("int64")
    cells = before + np.arange(-1, 3)[:, None, None, None]
    return cells % size, pt.stack(cubic_weights(position - before))


def unpacked(filters: Filters, parameters: Any) -> tuple[LocalDynamics, Motion]:
    """The dynamics, and the motion that leads up to each scan after the first."""
    flow, limit, volatility, growth, *flat = parameters
    p = LayersParameters.of(flat)
    motion = Motion(p.cell_layer.velocity[:, 1:], p.envelope.velocity[:, 1:], flow[:, 1:])
    return LocalDynamics(filters, p, limit, volatility, growth), motion


class LocalLayersRV(RandomVariable):
    """Layers (2, time, row, column)."""

    __props__ = (*RandomVariable.__props__, "grid", "signs")
    dtype = "floatX"
    _print_name = ("LocalLayers", r"\operatorname{LocalLayers}")

    def __init__(self, *, grid: tuple[int, int, int], signs: tuple[int, int], **kwargs: Any):
        self.grid = grid
        self.signs = signs
        super().__init__(**kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (2, *self.grid)

    def rng_fn(self, rng: np.random.Generator, *rest: Any) -> np.ndarray:
        *parameters, size = rest
        if size:
            raise RainfieldError("A field has no batch dimensions. Draw several with pm.draw.")
        dynamics, motion = unpacked(Filters(self.grid[1:], self.signs), parameters)
        white = rng.standard_normal((self.grid[0], 2, 1, *self.grid[1:]))
        return simulate(dynamics, motion, white)


@_logprob.register(LocalLayersRV)
def _layers_logp(
    op: LocalLayersRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    """That of the white noise which gives these layers, times the Jacobian."""
    filters = TensorFilters(op.grid[1:], op.signs)
    layers = values[0]
    steps = op.grid[0] - 1
    dynamics, motion = unpacked(filters, params)

    def coloured(noise: Any, colour: Any, scans: int) -> Any:
        """The log-density of maps whose Fourier modes are independent, with the sds `colour`."""
        white = filters.apply(noise, 1 / colour)
        return -(white**2).sum() / 2 - scans * (pt.log(colour) + LOG_ROOT_TWO_PI).sum()

    total = sum(coloured(layers[i, :1], dynamics.stationary[i], 1) for i in range(2))
    if not steps:
        return total
    noises, scale = innovations(dynamics, layers, motion, steps)
    for noise, colour in zip(noises, dynamics.colours, strict=True):
        total += coloured(noise, colour, steps)
    # The Jacobian: the noise of each of the two layers was divided by the scale.
    return total - 2 * pt.log(scale).sum()


@_support_point.register(LocalLayersRV)
def _layers_start(op: LocalLayersRV, *_: Any) -> Any:
    return pt.zeros((2, *op.grid))


def _local_layers(
    *parameters: Any, grid: Any, signs: Any, size: Any = None, rng: Any = None
) -> TensorVariable:
    tensors = [pt.as_tensor(parameter).astype("float64") for parameter in parameters]
    cores = (",".join(f"p{i}_{d}" for d in range(t.ndim)) for i, t in enumerate(tensors))
    signature = f"({'),('.join(cores)})->(l,t,y,x)"
    op = LocalLayersRV(grid=grid, signs=signs, name="LocalLayers", signature=signature)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*tensors, rng=rng, return_next_rng=True)[1]


class LocalLayers(Oriented):
    """Two layers (2, time, row, column), as those of `AdvectedLayers` but for three things.

    Before each step, `flow` (2, time, row, column) deforms both. The share `volatility` of the
    noise's variance follows the local roughness of the rain, which is their sum above `limit`. And
    the envelope gains the share `growth` of the rain's recent change. Both layers' velocities
    have the shape (2, scans). Give the grid by `dims` or `shape`.
    """

    rv_op = staticmethod(_local_layers)

    @classmethod
    def dist(
        cls,
        cells: Layer,
        envelope: Layer,
        *,
        flow: Any,
        limit: Any,
        volatility: Any,
        growth: Any,
        decay_power: Any,
        level_sd: Any,
        spacing: Spacing | None = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        flat = LayersParameters(cells, envelope, decay_power, level_sd).flat()
        parameters = [flow, limit, volatility, growth, *flat]
        return super().dist(parameters, grid=grid_of(shape[1:]), signs=signs(spacing), **kwargs)


def noise_scale(layers: TensorVariable) -> TensorVariable:
    """The factor (time, row, column) on the noise of these `LocalLayers`; one at the first scan."""
    op = layers.owner.op
    first = pt.ones((1, *op.grid[1:]))
    filters = TensorFilters(op.grid[1:], op.signs)
    if op.grid[0] == 1:
        return first
    dynamics, motion = unpacked(filters, op.dist_params(layers.owner))
    before = dynamics.deformed(layers[:, :-1], motion)
    return pt.concatenate([first, dynamics.noise_scale(before.rain, motion.cells)])
