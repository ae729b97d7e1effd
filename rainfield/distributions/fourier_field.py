"""Gaussian space-time fields on a periodic grid whose Fourier modes evolve independently."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from rainfield import checks
from rainfield.distributions.field_parts import (
    TimeAxis,
    broadcastable,
    numbers,
    shape_of,
    tensors,
    unbatched,
)
from rainfield.distributions.orientation import Oriented, Spacing, signs
from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.forecast import last_source, later_scans
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Dynamics, Smoother

_VELOCITY = 1 + StencilParameters._fields.index("velocity")
"""Its position among the parameters, after the mean."""


class SpectralFieldRV(RandomVariable):
    """A field (time, row, column). Its parameters are its mean, then those of its dynamics."""

    __props__ = (*RandomVariable.__props__, "dynamics", "grid")
    dtype = "floatX"

    def __init__(self, *, dynamics: Dynamics, grid: tuple[int, int, int], **kwargs: Any) -> None:
        self.dynamics = dynamics
        self.grid = grid
        super().__init__(**kwargs)
        self._print_name = (self.name, rf"\operatorname{{{self.name}}}")

    def smoother(self) -> Smoother:
        """A new smoother for this field."""
        return Smoother(self.dynamics, fourier_basis(*self.grid[1:]), self.grid[0])

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.grid

    def rng_fn(self, rng: np.random.Generator, mean: np.ndarray, *rest: Any) -> np.ndarray:
        *parameters, size = rest
        if size:
            raise RainfieldError("A field has no batch dimensions. Draw several with pm.draw.")
        return mean + self.simulate(parameters, rng)

    def simulate(self, parameters: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """A draw of the field less its mean."""
        smoother = self.smoother().set(parameters, nugget=0.0)
        return smoother.fourier.field(smoother.simulate(rng))

    def log_density(
        self, parameters: list[np.ndarray], centred: np.ndarray
    ) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """Of the field less its mean; and the gradients for that field and for the parameters.

        The Fourier transform is orthogonal, so this is the sum of the modes' log-densities. Each
        is the likelihood of a Kalman filter that observes the mode without error.
        """
        smoother = self.smoother().set(parameters, nugget=0.0)
        found = smoother.gradient(smoother.fourier.transform(centred))
        return found.log_likelihood, smoother.fourier.field(found.y), found.parameters


class StencilRV(SpectralFieldRV):
    """An advection-diffusion field."""

    dynamics: Stencil
    modes = 0
    """Of a local wind."""

    @property
    def time_axes(self) -> dict[int, TimeAxis]:
        """The mean and the velocity may change."""
        return {0: TimeAxis(-3), _VELOCITY: TimeAxis(-1, self.dynamics.steps)}

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The source is drawn given the field, and the stencil carries both on."""
        mean, *parameters = past
        evolution = Evolution(self.dynamics, self.grid[1:], self.modes, parameters)
        centred = field - mean
        source = last_source(evolution, centred, rng)
        # The last velocity of the past is the one that leads on from the last scan.
        path = np.hstack([past[_VELOCITY][:, -1:], ahead[_VELOCITY][:, :-1]])
        return ahead[0] + later_scans(evolution, centred[-1], source, path, rng)


class _LogDensity(Op):
    """The log-density of a zero-mean field and, as further outputs, its gradients."""

    __props__ = ("field",)

    def __init__(self, field: SpectralFieldRV) -> None:
        self.field = field

    def make_node(self, *inputs: Any) -> Apply:
        given = tensors(*inputs)
        return Apply(self, given, [pt.dscalar(), *(tensor.type() for tensor in given)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        centred, *parameters = inputs
        with np.errstate(all="ignore"):
            logp, d_field, d_parameters = self.field.log_density(parameters, centred)
        # A stencil that overflows is a place for NUTS to turn back from, and not an error.
        results = (logp if np.isfinite(logp) else -np.inf, d_field, *d_parameters)
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.array(result, order="C")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            raise NotImplementedError("A field's log-density has first derivatives only.")
        return [cotangents[0] * gradient for gradient in outputs[1:]]


@numba_funcify.register(_LogDensity)
def call_from_numba(op: Op, node: Apply, **kwargs: Any) -> Any:
    """An operation's own `perform`, inside a graph that numba compiles."""
    with warnings.catch_warnings():  # about object mode; the work itself is compiled
        warnings.simplefilter("ignore", UserWarning)
        return generate_fallback_impl(op, node, **kwargs)


@_logprob.register(SpectralFieldRV)
def _field_logp(
    op: SpectralFieldRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    mean, *parameters = params
    return _LogDensity(op)(values[0] - mean, *parameters)[0]


@_support_point.register(SpectralFieldRV)
def _field_start(op: SpectralFieldRV, rv: Any, rng: Any, size: Any, mean: Any, *_: Any) -> Any:
    return pt.full(op.grid, mean)


def field_variable(
    kind: type[SpectralFieldRV],
    parameters: Iterable[Any],
    properties: dict[str, Any],
    rng: Any = None,
) -> TensorVariable:
    """A field of this kind, in double precision."""
    return unbatched(kind, tensors(*parameters), ("t", "y", "x"), properties, rng)


def field_maker(kind: type[SpectralFieldRV]) -> Any:
    """The `rv_op` of a distribution whose variables are of this kind."""

    def make(
        *parameters: Any,
        name: str,
        dynamics: Dynamics,
        grid: Any,
        size: Any = None,
        rng: Any = None,
        **further: Any,
    ) -> TensorVariable:
        properties = {"name": name, "dynamics": dynamics, "grid": grid, **further}
        return field_variable(kind, parameters, properties, rng)

    return staticmethod(make)


class AdvectionDiffusion(Oriented):
    """The latent field θ of Johnson et al. (2021) at the scans, (time, row, column).

    Each time step is `θ' - mean = G (θ - mean) + S + noise` and `S' = G* S + noise`, with
    five-point stencils G and G*. The source S and the steps between scans are integrated out.

    Parameters
    ----------
    mean : float or array
        The field's mean. An array, such as a map (row, column), is broadcast to the field.
    persistence, diffusion : float
        α and β of G.
    velocity : array
        ν of G, east then north. The field moves 2ν grid cells in a step. Its shape is (2,) if it
        is steady, and otherwise (2, (imputed_steps + 1) × (scans - 1) + 2).
    source_persistence, source_diffusion : float
        α* and β* of G*.
    field_precision, source_precision : float
        The noises' precisions. For one step they are multiplied by `imputed_steps + 1`.
    initial_field_sd, initial_source_sd : float
        The sds of the initial state, which is one step before the first scan.
    imputed_steps : int
        Unobserved steps between two scans.
    spacing : (float, float), optional
        The signs of the steps in y and x from one row and column to the next. By default they come
        from `shape=storm.shape`, the model's coordinates, or the storm of a `StormModel`.
    shape : (int, int, int), optional
        Scans, rows and columns, unless `dims` gives them.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> from rainfield.distributions import AdvectionDiffusion
    >>> field = AdvectionDiffusion.dist(0.5, 0.9, 0.2, [0.1, 0.0], shape=(3, 8, 8))
    >>> pm.draw(field).shape
    (3, 8, 8)
    """

    rv_op = field_maker(StencilRV)

    @classmethod
    def dist(
        cls,
        mean: Any,
        persistence: Any,
        diffusion: Any,
        velocity: Any,
        *,
        source_persistence: Any = 0.85,
        source_diffusion: Any = 0.15,
        field_precision: Any = 40.0,
        source_precision: Any = 20.0,
        initial_field_sd: Any = 2.0,
        initial_source_sd: Any = 0.5,
        imputed_steps: int = 0,
        spacing: Spacing | None = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        grid = grid_of(shape)
        stencil = stencil_of(imputed_steps, spacing, shape)
        steps = stencil.states(grid[0])
        parameters = StencilParameters(
            persistence,
            diffusion,
            velocity_path("velocity", velocity, steps),
            source_persistence,
            source_diffusion,
            field_precision,
            source_precision,
            initial_field_sd,
            initial_source_sd,
        )
        check_shapes(parameters._asdict(), {"velocity": (2, steps)})
        mean = broadcastable("mean", mean, grid)
        return super().dist(
            [mean, *parameters], name=cls.__name__, dynamics=stencil, grid=grid, **kwargs
        )


def velocity_path(name: str, velocity: Any, steps: int) -> TensorVariable:
    """A velocity (2, step), from that or from a steady one."""
    velocity = pt.as_tensor(velocity)
    found = shape_of(velocity)
    if found not in ((2,), (2, steps)):
        raise RainfieldError(
            f"{name} must have the shape {(2, steps)}, or (2,) if it is steady, not {found}."
        )
    return velocity if velocity.ndim == 2 else pt.broadcast_to(velocity[:, None], (2, steps))


def check_shapes(parameters: dict[str, Any], shapes: dict[str, Any]) -> None:
    """Parameters must have these shapes, and the others none."""
    for name, value in parameters.items():
        found = shape_of(pt.as_tensor(value))
        expected = shapes.get(name, ())
        if found != expected:
            raise RainfieldError(f"{name} must have the shape {expected}, not {found}.")


def stencil_of(imputed_steps: int, spacing: Spacing | None, shape: Any = None) -> Stencil:
    """The dynamics for a grid with this spacing in y and x."""
    return Stencil(checks.whole("imputed_steps", imputed_steps) + 1, *signs(spacing, shape))


def grid_of(shape: Any) -> tuple[int, int, int]:
    """Scans, rows and columns as plain numbers."""
    if shape is None or len(shape) != 3:
        raise RainfieldError("A field needs `dims` or a `shape` of three: time, row and column.")
    scans, rows, columns = numbers(tuple(shape))
    return scans, rows, columns
