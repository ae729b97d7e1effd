"""The variables that the ensemble smoother takes, each seen as a state that evolves in steps.

At the step of each of a variable's times, the first values of the state are the variable's own,
less its mean. They are called cells. Any further values, such as a source, are hidden.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import shape_of
from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.distributions.state_space import StateSpaceRV, overflowed
from rainfield.distributions.tensors import value_of
from rainfield.distributions.varying_wind import evolution_of
from rainfield.errors import RainfieldError, some
from rainfield.numerics.advection_diffusion.ensemble import StencilDynamics
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.ensemble.dynamics import Autoregressions
from rainfield.numerics.ensemble.localisation import Places
from rainfield.numerics.ensemble.system import Dynamics
from rainfield.samplers.enks.kernel_check import checked_stencil
from rainfield.samplers.shared.fourier_graph import FieldGraph, FieldKind, own_parameters

PAPERS_LAG = 3
"""In scans: that of Johnson et al. (2021)."""
_LAG_PER_ROOT = 1.5
"""A short lag ignores readings, and every update within a long one adds sampling error. With a lag
in proportion to the root of the members, both errors vanish as the ensemble grows."""


class Process(ABC):
    """A variable with a time axis."""

    time_axis = 0

    def __init__(self, graph: FieldGraph) -> None:
        self.shape: tuple[int, ...] = graph.probe.grid
        self.state = tuple(np.delete(self.shape, self.time_axis).tolist())
        """The variable's shape at one time."""
        self.cells = math.prod(self.state)
        self.steps = np.arange(self.shape[self.time_axis])
        """Of its times."""
        self.op: Any = graph.op

    @staticmethod
    @abstractmethod
    def parameters(variable: TensorVariable) -> list[TensorVariable]:
        """Its mean, and then what its dynamics are made from."""

    @abstractmethod
    def dynamics(self, parameters: Any) -> Dynamics:
        """At some values of those."""

    @abstractmethod
    def places(self) -> Places:
        """Of all values of the state."""

    def usual_lag(self, members: int) -> int:
        """Unless the user gives one."""
        return math.ceil(_LAG_PER_ROOT * math.sqrt(members))

    @abstractmethod
    def is_possible(self, parameters: Any) -> bool:
        """Whether its sds are in range."""

    def overflowed(self, step: int) -> str:
        """The end of a sentence about an ensemble that is not finite."""
        return overflowed(step)

    def by_time(self, values: Any) -> np.ndarray:
        """(time, cell), from what broadcasts to the variable, or from its flat values."""
        values = np.reshape(values, self.shape) if np.ndim(values) else np.full(self.shape, values)
        return np.moveaxis(values, self.time_axis, 0).reshape(-1, self.cells)

    def shaped(self, by_time: np.ndarray) -> np.ndarray:
        """The variable, from (time, cell)."""
        return np.moveaxis(by_time.reshape(-1, *self.state), 0, self.time_axis)

    def of_path(self, path: np.ndarray, mean: Any) -> np.ndarray:
        """The variable, from one member's states (step, state) and the mean (time, cell)."""
        return self.shaped(path[self.steps, : self.cells] + mean)

    def locate(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time and the cell of these places in the flattened variable."""
        if not self.time_axis:
            return np.divmod(index, self.cells)
        cells, times = np.divmod(index, self.steps.size)
        return times, cells


class Stencilled(Process):
    """`AdvectionDiffusion`, with its source and its imputed steps."""

    def __init__(self, graph: FieldGraph) -> None:
        super().__init__(graph)
        self.stencil = checked_stencil(graph)
        self.steps = np.array([last for _, last in self.stencil.spans(self.shape[0])])

    @staticmethod
    def parameters(variable: TensorVariable) -> list[TensorVariable]:
        return own_parameters(variable)

    def dynamics(self, parameters: Any) -> Dynamics:
        return StencilDynamics(evolution_of(self.op, parameters))

    def places(self) -> Places:
        return Places.on_grid(self.state, layers=2)

    def usual_lag(self, members: int) -> int:
        return PAPERS_LAG

    def is_possible(self, parameters: Any) -> bool:
        p = StencilParameters(*parameters[: len(StencilParameters._fields)])
        return bool((self.stencil.variances(p) > 0).all())

    def overflowed(self, step: int) -> str:
        return (
            f"overflowed at scan {np.searchsorted(self.steps, step)}, because the stencil "
            "amplifies Fourier modes faster than so few members can correct them. Use more "
            "members, a taper, or the sampler enks-iterated."
        )


class General(Process):
    """`StateSpace`."""

    def __init__(self, graph: FieldGraph) -> None:
        super().__init__(graph)
        self.positions = value_of(graph.dynamics[-1])

    @staticmethod
    def parameters(variable: TensorVariable) -> list[TensorVariable]:
        return [pt.constant(0.0), *own_parameters(variable)]

    def dynamics(self, parameters: Any) -> Dynamics:
        return self.op.dynamics(parameters)

    def is_possible(self, parameters: Any) -> bool:
        return all((sd >= 0).all() for sd in parameters[1:3])

    def places(self) -> Places:
        if not self.positions.size:
            return Places.on_grid(self.state)
        return Places(self.positions, np.full(self.positions.shape[1], np.inf))


class Series(Process):
    """`pm.AR` and `pm.GaussianRandomWalk`. Time is their last axis."""

    time_axis = -1

    @staticmethod
    def parameters(variable: TensorVariable) -> list[TensorVariable]:
        """After the mean: the levels and sds at all times, and the coefficients, on last axes."""
        op = variable.owner.op
        *batch, times = shape_of(variable)
        if isinstance(op, AutoRegressiveRV):
            rho, sd, first, *_ = variable.owner.inputs
            level = rho[..., :1] if op.constant_term else pt.zeros(1)
            coefficients = rho[..., int(op.constant_term) :]
            early = _normal(first, variable, (*batch, op.ar_order))
            late = [
                pt.broadcast_to(p, (*batch, times - op.ar_order)) for p in (level, sd[..., None])
            ]
        else:  # its two parts have time first
            first, innovations, _ = variable.owner.inputs
            coefficients = pt.ones(1)
            early = [pt.moveaxis(p, 0, -1) for p in _normal(first, variable, (1, *batch))]
            late = _normal(innovations, variable, (times - 1, *batch))
            late = [pt.moveaxis(p, 0, -1) for p in late]
        levels, sds = (pt.concatenate(pair, axis=-1) for pair in zip(early, late, strict=True))
        order = getattr(op, "ar_order", 1)
        return [pt.constant(0.0), levels, sds, pt.broadcast_to(coefficients, (*batch, order))]

    def dynamics(self, parameters: Any) -> Dynamics:
        return Autoregressions(*(np.reshape(p, (self.cells, -1)).T for p in parameters))

    def is_possible(self, parameters: Any) -> bool:
        return bool((parameters[1] >= 0).all())

    def places(self) -> Places:
        return Places.on_grid(self.state, layers=getattr(self.op, "ar_order", 1))


def _normal(part: TensorVariable, whole: TensorVariable, shape: Any) -> list[TensorVariable]:
    """The mean and the sd of a part of a series."""
    if not isinstance(part.owner.op, pm.Normal):
        raise RainfieldError(
            f"The ensemble smoother needs the first values and the innovations of {whole.name!r} "
            "to be independent normals. Give it init_dist=pm.Normal.dist(...), or write it as a "
            "rainfield.distributions.StateSpace."
        )
    return [pt.broadcast_to(p, shape) for p in part.owner.op.dist_params(part.owner)]


_KINDS: tuple[tuple[Any, type[Process]], ...] = (
    (SpectralFieldRV, Stencilled),
    (StateSpaceRV, General),
    (AutoRegressiveRV | RandomWalkRV, Series),
)
"""In order of precedence, since a series is often a parameter of a field."""


def is_process(variable: TensorVariable) -> bool:
    """Whether it is of one of those kinds."""
    return any(isinstance(variable.owner.op, operations) for operations, _ in _KINDS)


def process_of(
    candidates: Collection[TensorVariable], user: str
) -> tuple[FieldKind, type[Process]]:
    """Which of some free variables holds the states, and what kind of process that is."""
    for operations, process in _KINDS:
        found = [variable for variable in candidates if isinstance(variable.owner.op, operations)]
        if len(found) > 1:
            names = some(repr(variable.name) for variable in found)
            raise RainfieldError(
                f"{user} draws the states of one variable, but found {names}. Join them in one "
                "StateSpace, or give each an EnKS step of its own."
            )
        if found:
            kind = FieldKind(
                "StateSpace", found.__contains__, process.parameters, any_location=True
            )
            return kind, process
    raise RainfieldError(
        f"{user} needs a free variable that evolves in time: a StateSpace, an AdvectionDiffusion, "
        "a pm.GaussianRandomWalk or a pm.AR. Add one, or sample with NUTS."
    )
