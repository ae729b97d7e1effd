"""A state that evolves by any function, plus normal noise."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from rainfield.distributions.field_parts import (
    TimeAxis,
    broadcastable,
    numbers,
    shape_of,
    unbatched,
)
from rainfield.distributions.transition import Transition, traced
from rainfield.errors import RainfieldError
from rainfield.numerics.ensemble.dynamics import FunctionDynamics
from rainfield.numerics.ensemble.system import Overflow

_OWN = 3
"""The parameters before the transition's: the initial mean and sd, and the innovations' sd."""
_POSITIONS = -1
"""The last parameter. It says nothing of the density, and serves only localisation."""

# PyTensor says this of every compiled draw, though the transition inside is compiled too.
warnings.filterwarnings("ignore", "Numba will use object mode to run StateSpaceRV")


class StateSpaceRV(RandomVariable):
    """The states (time, ...)."""

    __props__ = (*RandomVariable.__props__, "transition", "grid")
    dtype = "floatX"

    def __init__(self, *, transition: Transition, grid: tuple[int, ...], **kwargs: Any) -> None:
        self.transition = transition
        self.grid = grid
        super().__init__(**kwargs)
        self._print_name = ("StateSpace", r"\operatorname{StateSpace}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.grid

    def dynamics(self, parameters: Sequence[Any], steps: int | None = None) -> FunctionDynamics:
        """At these values of its parameters, for its own number of steps or for so many."""
        types = (variable.dtype for variable in self.transition.graph.inputs[1:])
        arguments = list(map(np.asarray, parameters[_OWN:_POSITIONS], types))
        return FunctionDynamics(
            self.transition.compiled(),
            (steps or self.grid[0], *self.grid[1:]),
            *parameters[:_OWN],
            inputs=arguments[: self.transition.inputs],
            parameters=arguments[self.transition.inputs :],
        )

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        if size:
            raise RainfieldError("StateSpace has no batch dimensions. Draw several with pm.draw.")
        return _simulated(self.dynamics(parameters), rng)

    @property
    def time_axes(self) -> dict[int, TimeAxis]:
        """The innovations' sd and the inputs may change."""
        inputs = range(_OWN, _OWN + self.transition.inputs)
        return {2: TimeAxis(-len(self.grid))} | {i: TimeAxis(-self.ndims_params[i]) for i in inputs}

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The same process, started exactly at the last state."""
        return _simulated(self.dynamics([field[-1], 0.0, *ahead[2:]], scans + 1), rng)[1:]


def _simulated(dynamics: FunctionDynamics, rng: np.random.Generator) -> np.ndarray:
    try:
        return dynamics.simulate(rng)
    except Overflow as overflow:
        raise RainfieldError(f"A draw of StateSpace {overflowed(overflow.step)}") from None


def overflowed(step: int) -> str:
    """The end of a sentence about states that are not finite."""
    return (
        f"overflowed at step {step}: the states are infinite or not a number. Make the transition "
        "stable, with a shorter time step or with pt.clip, or keep its parameters and the initial "
        "state in a range where it is, by their priors."
    )


@_logprob.register(StateSpaceRV)
def _logp(op: StateSpaceRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    """Σ log N(x[t]; f(x[t - 1]), innovation sd), and the same of the first state."""
    states = pt.specify_shape(values[0].astype("float64"), op.grid)
    initial_mean, initial_sd, sd = parameters[:_OWN]
    logp = _normal(states[0], initial_mean, initial_sd)
    steps = op.grid[0] - 1
    if steps:
        arguments = list(parameters[_OWN:_POSITIONS])
        arguments[: op.transition.inputs] = [u[-steps:] for u in arguments[: op.transition.inputs]]
        expected = op.transition(states[:-1], arguments)
        logp += _normal(states[1:], expected, sd[-steps:] if sd.ndim == states.ndim else sd)
    # A transition that overflows is a place for NUTS to turn back from, and not an error.
    logp = pt.switch(pt.isnan(logp), -np.inf, logp)
    message = "initial_sd > 0 and innovation_sd > 0, or the states have no density"
    return check_parameters(logp, initial_sd > 0, sd > 0, msg=message)


def _normal(value: TensorVariable, mean: TensorVariable, sd: TensorVariable) -> TensorVariable:
    return pm.logp(pm.Normal.dist(mean, sd), value, warn_rvs=False).sum()


@_support_point.register(StateSpaceRV)
def _start(op: StateSpaceRV, rv: Any, rng: Any, size: Any, initial_mean: Any, *_: Any) -> Any:
    return pt.full(op.grid, initial_mean)


def _variable(*parameters: Any, size: Any = None, rng: Any = None, **properties: Any) -> Any:
    axes = [f"x{axis}" for axis in range(len(properties["grid"]))]
    return unbatched(StateSpaceRV, parameters, axes, properties | {"name": "StateSpace"}, rng)


class StateSpace(Continuous):
    """The states of a nonlinear state-space model, with time as the first axis.

    The first state is `initial_mean` plus noise, and each later one is
    `transition(previous state, *parameters, *inputs at this step)` plus noise. All noise is
    independent and normal. Read the states by any observed variables, at any of the steps.

    Parameters
    ----------
    transition : callable
        A PyTensor function from one state, of any shape, to the next.
    parameters : list
        Its further arguments: numbers, arrays, or variables of the model.
    inputs : list of array, optional
        Arguments that vary in time, which is their first axis. Element t leads into state t, so
        the first is not used, and may be left out.
    initial_mean, initial_sd : float or array
        Of the first state.
    innovation_sd : float or array
        Of the noise in a step. With a time axis, which is like an input's, it varies in time. With
        an sd of zero the states have no density, so only the ensemble methods can take them.
    positions : array, optional
        Where each value of a state lies, for localisation: its shape is the state's and then one
        axis of coordinates. By default the state's axes are a periodic grid of unit cells.
    shape : tuple of int, optional
        The number of states and then the shape of one, unless `dims` gives them.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> import pytensor.tensor as pt
    >>> from rainfield.distributions import StateSpace
    >>> def ricker(log_size, rate):
    ...     return log_size + rate * (1 - pt.exp(log_size))
    >>> sizes = StateSpace.dist(ricker, [1.5], innovation_sd=0.1, shape=(20, 3))
    >>> pm.draw(sizes).shape
    (20, 3)
    """

    rv_op = staticmethod(_variable)

    @classmethod
    def dist(
        cls,
        transition: Callable[..., Any],
        parameters: Sequence[Any] = (),
        *,
        inputs: Sequence[Any] = (),
        initial_mean: Any = 0.0,
        initial_sd: Any = 1.0,
        innovation_sd: Any = 1.0,
        positions: Any = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        grid = _grid(shape)
        state = grid[1:]
        series = [_series("An input", u, grid[0]) for u in _listed("inputs", inputs)]
        function, arguments = traced(transition, state, _listed("parameters", parameters), series)
        own = [
            broadcastable("initial_mean", initial_mean, state),
            _sd("initial_sd", initial_sd, state),
            _innovation_sd(innovation_sd, grid),
        ]
        tensors = [*(tensor.astype("float64") for tensor in own), *series, *arguments]
        tensors.append(pt.constant(_positions(positions, state)))
        return super().dist(tensors, transition=function, grid=grid, **kwargs)


def _grid(shape: Any) -> tuple[int, ...]:
    grid = () if shape is None else numbers(shape if isinstance(shape, tuple | list) else (shape,))
    if not grid or min(grid) < 1:
        raise RainfieldError(
            "StateSpace needs `dims` or a `shape`: the number of steps, and then the shape of one "
            "state."
        )
    return grid


def _listed(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple):
        raise RainfieldError(f"{name} must be a list, even of one: write {name}=[...].")
    return list(values)


def _series(name: str, value: Any, steps: int) -> TensorVariable:
    tensor = pt.as_tensor(value)
    found = shape_of(tensor)
    if not found or found[0] not in (steps, steps - 1):
        raise RainfieldError(
            f"{name} must have time as its first axis, of the length {steps} or {steps - 1}, but "
            f"its shape is {found}. Give what is the same at all steps no time axis."
        )
    return tensor


def _sd(name: str, value: Any, shape: tuple[int, ...]) -> TensorVariable:
    if not isinstance(value, TensorVariable) and not np.all(np.asarray(value) >= 0):
        raise RainfieldError(f"{name} must be zero or more.")
    return broadcastable(name, value, shape)


def _innovation_sd(value: Any, grid: tuple[int, ...]) -> TensorVariable:
    """With a time axis only if it varies in time."""
    found = shape_of(pt.as_tensor(value))
    if len(found) < len(grid):
        return _sd("innovation_sd", value, grid[1:])
    if found[0] == 1:
        return _sd("innovation_sd", value, (1, *grid[1:]))[0]
    _series("innovation_sd", value, grid[0])
    return _sd("innovation_sd", value, (found[0], *grid[1:]))


def _positions(positions: Any, state: tuple[int, ...]) -> np.ndarray:
    """(value, coordinate); with no rows if there are none."""
    if positions is None:
        return np.empty((0, 1))
    array = np.asarray(positions, float)
    if array.shape == state:
        array = array[..., None]
    try:
        spread = np.broadcast_to(array, (*state, *array.shape[-1:]))
    except ValueError:
        spread = np.full(1, np.nan)
    if not array.ndim or not np.isfinite(spread).all():
        raise RainfieldError(
            f"positions must be finite, with the state's shape {state} and then one axis of "
            f"coordinates, but its shape is {array.shape}."
        )
    return spread.reshape(-1, array.shape[-1])
