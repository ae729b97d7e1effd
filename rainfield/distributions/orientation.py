"""Which way a field's rows and columns run, so that a wind is east and north on any grid."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from rainfield.data.layout import axis_step
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError

type Spacing = tuple[float, float]
"""The steps in y and x from one row, and from one column, to the next."""

ASCENDING = (1, 1)
"""Rows that run north and columns that run east: what is assumed if nothing says otherwise."""


class Oriented(Continuous):
    """A field whose `spacing`, if left out, comes from the model that it is declared in."""

    def __new__(cls, *args: Any, **kwargs: Any) -> TensorVariable:
        if kwargs.get("spacing") is None:
            kwargs["spacing"] = declared_spacing(args, kwargs)
        return super().__new__(cls, *args, **kwargs)


def declared_spacing(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Spacing:
    """That of the variable which these arguments declare. A guess comes with a warning."""
    found = known_spacing(kwargs.get("shape"), kwargs.get("dims"))
    if found is None:
        name = args[0] if args else kwargs.get("name")
        warnings.warn(
            f"Nothing says which way the rows of {name!r} run, so they are taken to run north. "
            "A storm's rows often run south, which would reverse the wind. Give "
            "spacing=storm.spacing, or spacing=(1, 1) if there is no storm.",
            stacklevel=3,
        )
    return found or ASCENDING


def known_spacing(shape: Any, dims: Any = None) -> Spacing | None:
    """From `storm.shape`, the coordinates of `dims`, the model's storm, or its y and x."""
    axes = () if dims is None or isinstance(dims, str) else tuple(dims)[-2:]
    if axes == ("x", "y"):
        raise RainfieldError('A field has rows before columns. Give it dims=("time", "y", "x").')
    storm = model_storm()
    return (
        getattr(shape, "spacing", None)
        or coordinate_spacing(axes)
        or (storm.spacing if storm else None)
        or coordinate_spacing(("y", "x"))
    )


def signs(spacing: Spacing | None, shape: Any = None) -> tuple[int, int]:
    """+1 or -1 for whether the columns run east, and for whether the rows run north."""
    if spacing is None:
        spacing = known_spacing(shape) or ASCENDING
    return (1 if spacing[1] > 0 else -1), (1 if spacing[0] > 0 else -1)


def model_storm() -> Storm | None:
    """The storm of the `StormModel` that is being declared, if one is."""
    storms = (getattr(model, "storm", None) for model in _open_models())
    return next((storm for storm in storms if isinstance(storm, Storm)), None)


def coordinate_spacing(axes: tuple[Any, ...]) -> Spacing | None:
    """Of two dimensions of the present model, if their labels are places and not mere numbering."""
    model = next(_open_models(), None)
    if model is None or len(axes) != 2:
        return None
    y, x = (np.asarray(model.coords.get(axis) or ()) for axis in axes)
    if any(labels.dtype.kind not in "iuf" or labels.size < 2 for labels in (y, x)):
        return None
    if all(np.array_equal(labels, np.arange(labels.size)) for labels in (y, x)):
        return None
    return axis_step(y.astype(float)), axis_step(x.astype(float))


def _open_models() -> Iterator[pm.Model]:
    """The present model, and those that it is nested in."""
    model = pm.Model.get_context(error_if_none=False)
    while model is not None:
        yield model
        model = model.parent
