"""The advection-diffusion field under a wind that varies in space."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.distributions.fourier_field import (
    AdvectionDiffusion,
    SpectralFieldRV,
    _LogDensity,
    check_shapes,
)
from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.density import log_density
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.advection_diffusion.wind import function_names
from rainfield.numerics.fourier.smoother import Smoother

_DENSE_BYTES = 2e9
"""The most that the log-density may keep for its gradient."""
_REMEDY = 'Use the sampler enks-iterated (--sampler enks-iterated, or sampler="enks-iterated")'


class VaryingWindRV(SpectralFieldRV):
    """A field whose last parameter is the amplitudes of the wind's basis functions."""

    __props__ = (*SpectralFieldRV.__props__, "modes")
    dynamics: Stencil

    def __init__(self, *, modes: int, **kwargs: Any) -> None:
        self.modes = modes
        super().__init__(**kwargs)

    def evolution(self, parameters: Any) -> Evolution:
        """The dynamics at these parameters."""
        return Evolution(self.dynamics, self.grid[1:], self.modes, parameters)

    def smoother(self) -> Smoother:
        """There is none, because the Fourier modes do not evolve independently."""
        raise RainfieldError(
            f"The exact sampler needs a wind that is the same in every cell, but wind_modes is "
            f"{self.modes}. {_REMEDY}, or set wind_modes=0."
        )

    def check_density(self) -> None:
        """Refuse a field that is too large for its log-density to be evaluated."""
        scans, rows, columns = self.grid
        needed = 8 * (rows * columns) ** 2 * (4 * self.dynamics.states(scans) + 3 * scans + 30)
        if needed > _DENSE_BYTES:
            raise RainfieldError(
                f"With wind_modes above 0 the field's log-density, which NUTS needs, takes dense "
                f"algebra: {needed / 1e9:.1f} GB for {scans} scans of {rows} x {columns} cells. "
                f"{_REMEDY}, which does without it, or crop or coarsen the storm."
            )

    def rng_fn(self, rng: np.random.Generator, mean: np.ndarray, *rest: Any) -> np.ndarray:
        *parameters, size = rest
        if size:
            raise RainfieldError("A field has no batch dimensions. Draw several with pm.draw.")
        return mean + self.evolution(parameters).simulate(rng)[1 :: self.dynamics.steps, 0]


class _DenseLogDensity(_LogDensity):
    field: VaryingWindRV

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        # Not when the graph is built: PyMC builds every term even if it needs only the priors.
        self.field.check_density()
        with np.errstate(all="ignore"):
            try:
                logp, d_field, rest = log_density(self.field.evolution(inputs[1:]), inputs[0])
            except np.linalg.LinAlgError:
                logp = -np.inf
                d_field, *rest = map(np.zeros_like, inputs)
        results = (logp if np.isfinite(logp) else -np.inf, d_field, *rest)
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.array(result, order="C")


@_logprob.register(VaryingWindRV)
def _field_logp(op: VaryingWindRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    return _DenseLogDensity(op)(values[0] - params[0], *params[1:])[0]


def _varying_field(*parameters: Any, size: Any = None, rng: Any = None, **props: Any) -> Any:
    tensors = [pt.as_tensor(parameter).astype("float64") for parameter in parameters]
    cores = (",".join(f"p{i}_{d}" for d in range(t.ndim)) for i, t in enumerate(tensors))
    op = VaryingWindRV(signature=f"({'),('.join(cores)})->(t,y,x)", **props)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*tensors, rng=rng, return_next_rng=True)[1]


def check_densities(model: pm.Model) -> None:
    """Refuse, before NUTS is compiled, a model whose log-density it could not evaluate."""
    for variable in model.free_RVs:
        if isinstance(variable.owner.op, VaryingWindRV):
            variable.owner.op.check_density()


class VaryingAdvectionDiffusion(Continuous):
    """`AdvectionDiffusion`, with a steady local wind added to each step's velocity.

    The local wind is `wind_amplitudes` (2, function), east then north, times the Fourier modes
    that have up to `wind_modes` cycles across the grid. The log-density takes dense algebra.
    """

    rv_op = staticmethod(_varying_field)

    @classmethod
    def dist(
        cls, mean: Any, *, wind_modes: int, wind_amplitudes: Any, shape: Any = None, **uniform: Any
    ) -> TensorVariable:
        node = AdvectionDiffusion.dist(mean, shape=shape, **uniform).owner
        functions = wind_functions(checks.whole("wind_modes", wind_modes, 1), node.op.grid[1:])
        check_shapes({"wind_amplitudes": wind_amplitudes}, {"wind_amplitudes": (2, len(functions))})
        props = {"dynamics": node.op.dynamics, "grid": node.op.grid, "modes": int(wind_modes)}
        parameters = [*node.op.dist_params(node), wind_amplitudes]
        return super().dist(parameters, name=cls.__name__, **props)


def wind_functions(modes: Any, shape: tuple[int, ...]) -> list[str]:
    """The names of the local wind's basis functions, if a grid of this shape resolves them."""
    most = (min(shape) - 1) // 2
    if checks.whole("wind_modes", modes) > most:
        raise RainfieldError(
            f"A grid of {shape[0]} x {shape[1]} cells resolves wind_modes up to {most}, not "
            f"{modes}. Choose fewer; 1 or 2 is usual."
        )
    return function_names(modes)
