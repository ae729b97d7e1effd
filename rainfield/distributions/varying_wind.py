"""The advection-diffusion field under a wind that varies in space."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.distributions.fourier_field import (
    AdvectionDiffusion,
    SpectralFieldRV,
    StencilRV,
    check_shapes,
    field_maker,
)
from rainfield.distributions.orientation import Oriented
from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.density import log_density
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.advection_diffusion.wind import function_names
from rainfield.numerics.fourier.smoother import Smoother

_DENSE_BYTES = 2e9
"""The most that the log-density may keep for its gradient."""
_REMEDY = 'Use the sampler enks-iterated (--sampler enks-iterated, or sampler="enks-iterated")'


class VaryingWindRV(StencilRV):
    """A field whose last parameter is the amplitudes of the wind's basis functions."""

    __props__ = (*SpectralFieldRV.__props__, "modes")

    def __init__(self, *, modes: int, **kwargs: Any) -> None:
        self.modes = modes
        super().__init__(**kwargs)

    def smoother(self) -> Smoother:
        """There is none, because the Fourier modes do not evolve independently."""
        raise RainfieldError(
            f"The exact sampler needs a wind that is the same in every cell, but wind_modes is "
            f"{self.modes}. {_REMEDY}, or set wind_modes=0."
        )

    def check_density(self) -> None:
        """Refuse a field that is too large for its log-density to be evaluated."""
        scans, rows, columns = self.grid
        # Matrices of cells by cells: four are kept for each step, three for each scan, and the
        # rest are for working in.
        matrices = 4 * self.dynamics.states(scans) + 3 * scans + 30
        needed = 8 * (rows * columns) ** 2 * matrices
        if needed > _DENSE_BYTES:
            raise RainfieldError(
                f"With wind_modes above 0 the field's log-density, which NUTS needs, takes dense "
                f"algebra: {needed / 1e9:.1f} GB for {scans} scans of {rows} x {columns} cells. "
                f"{_REMEDY}, which does without it, or crop or coarsen the storm."
            )

    def simulate(self, parameters: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Step by step on the grid."""
        return self.dynamics.at_scans(evolution_of(self, parameters).simulate(rng))

    def log_density(
        self, parameters: list[np.ndarray], centred: np.ndarray
    ) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """By one dense Kalman filter of all cells."""
        # Not when the graph is built: PyMC builds every term even if it needs only the priors.
        self.check_density()
        try:
            return log_density(evolution_of(self, parameters), centred)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(centred), [np.zeros_like(p) for p in parameters]


def modes_of(op: SpectralFieldRV) -> int:
    """A field's `wind_modes`; 0 if its wind is uniform."""
    return op.modes if isinstance(op, VaryingWindRV) else 0


def evolution_of(op: SpectralFieldRV, parameters: Sequence[Any]) -> Evolution:
    """The dynamics of an advection-diffusion field, under any wind, at these parameters."""
    return Evolution(cast("Stencil", op.dynamics), op.grid[1:], modes_of(op), parameters)


def check_densities(model: pm.Model) -> None:
    """Refuse, before NUTS is compiled, a model whose log-density it could not evaluate."""
    for variable in model.free_RVs:
        if isinstance(variable.owner.op, VaryingWindRV):
            variable.owner.op.check_density()


class VaryingAdvectionDiffusion(Oriented):
    """`AdvectionDiffusion`, with a steady local wind added to each step's velocity.

    The local wind is `wind_amplitudes` (2, function), east then north, times the Fourier modes
    that have up to `wind_modes` cycles across the grid. The log-density takes dense algebra.
    """

    rv_op = field_maker(VaryingWindRV)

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
