"""What the latent fields share: the shapes of their parameters, and how they go on in time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from rainfield.errors import RainfieldError
from rainfield.numerics.innovations import Innovations


class TimeAxis(NamedTuple):
    """Where an array has time."""

    axis: int
    per_scan: int = 1
    """The elements that each further scan adds."""


@runtime_checkable
class Evolving(Protocol):
    """The operator of a field, with time as its first axis, that has a transition."""

    @property
    def time_axes(self) -> Mapping[int, TimeAxis]:
        """By position, the parameters that may change in time. Axes count from the last."""

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A draw of so many further scans, given all of `field` and its parameters, `past`.

        `ahead` is the parameters again, but with only the further elements along a time axis.
        """


class ColouredRV(RandomVariable):
    """Arrays shaped like the first parameter, each made from white noise by `colour`."""

    dtype = "floatX"
    gridded = True
    """Whether its last two axes are y and x."""

    def innovations(self, shape: tuple[int, ...], *parameters: np.ndarray) -> Innovations:
        """The density of a field (time, y, x) as operators, given all parameters but the first."""
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        core = parameters[0].shape[-self.ndim_supp :]
        batches = [
            np.shape(p)[: np.ndim(p) - n]
            for p, n in zip(parameters, self.ndims_params, strict=True)
        ]
        white = rng.standard_normal((*(size or np.broadcast_shapes(*batches)), *core))
        signature = f"{self.signature.split('->')[1]},{self.signature}"
        return np.vectorize(self.colour, signature=signature)(white, *parameters)


def unbatched(
    kind: type[RandomVariable],
    parameters: Sequence[TensorVariable],
    axes: Sequence[str],
    properties: dict[str, Any],
    rng: Any = None,
) -> TensorVariable:
    """A random variable of this kind, with these axes. No axis of a parameter is a batch."""
    cores = (",".join(f"p{i}_{d}" for d in range(p.ndim)) for i, p in enumerate(parameters))
    op = kind(**properties | {"signature": f"({'),('.join(cores)})->({','.join(axes)})"})
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*parameters, rng=rng, return_next_rng=True)[1]


def tensors(*values: Any) -> list[TensorVariable]:
    """Each as a tensor in double precision."""
    return [pt.as_tensor(value).astype("float64") for value in values]


def numbers(sizes: Any) -> tuple[int, ...]:
    """A shape as plain numbers, even if its sizes are a model's dimensions."""
    if all(isinstance(size, int | np.integer) for size in sizes):
        return tuple(map(int, sizes))
    return tuple(pt.stack(list(sizes)).eval(mode="FAST_COMPILE").tolist())


def shape_of(tensor: TensorVariable) -> tuple[int, ...]:
    """As plain numbers."""
    known = tensor.type.shape
    return numbers(tuple(tensor.shape) if None in known else known)


def broadcastable(name: str, value: Any, shape: tuple[int, ...]) -> TensorVariable:
    """A parameter that broadcasts to this shape, by NumPy's rules."""
    tensor = pt.as_tensor(value)
    found = shape_of(tensor)
    pairs = zip(found[::-1], shape[::-1], strict=False)
    if len(found) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise RainfieldError(
            f"{name} must be a number or broadcast to the shape {shape}, but its shape is {found}. "
            "Add an axis of length one, by indexing with None, for each axis that it lacks."
        )
    # PyTensor broadcasts only the axes that it knows beforehand to have the length one.
    single = [axis for axis, size in enumerate(found) if size == 1]
    return pt.specify_broadcastable(tensor, *single)


def filled(name: str, value: Any, shape: Any, axes: int) -> TensorVariable:
    """A parameter that has the last so many `axes` of a field's shape, if that is given."""
    tensor = pt.as_tensor(value)
    if shape is None and tensor.ndim >= axes:
        return tensor
    if shape is None or len(tuple(shape)) < axes:
        raise RainfieldError(
            f"This field has {axes} axes. Give it `dims` or a `shape` with so many, or give "
            f"{name} as an array of the field's shape."
        )
    sizes = numbers(tuple(shape))
    tensor = broadcastable(name, tensor, sizes)
    found = shape_of(tensor)
    if found[-axes:] == sizes[-axes:]:
        return tensor
    return pt.broadcast_to(tensor, (*found[:-axes], *sizes[-axes:]))
