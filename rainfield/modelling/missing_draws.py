"""Noticing when PyMC is about to draw a model's latent field from its prior, for want of draws.

A fit's posterior leaves out the large variables. Given such a fit,
`pm.sample_posterior_predictive` would draw them afresh, and return replicates that ignore the data.
PyMC seeds a variable's random generator just when it is going to draw that variable, so each free
variable of a declared model has a generator that objects then. Nothing outside the model changes.
"""

import inspect
import warnings
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.tensor.random.variable import RandomGeneratorSharedVariable

from rainfield.errors import RainfieldError
from rainfield.io.files import KIND_ATTRIBUTE


def object_to_missing_draws(model: pm.Model) -> None:
    """Give the free variables such generators. Copies of the model keep them."""
    for variable in model.free_RVs:
        for generator in variable.owner.inputs:
            if isinstance(generator, RandomGeneratorSharedVariable):
                generator.__class__ = _GeneratorOfFreeVariable
                generator.tag.variable = variable.name


class _GeneratorOfFreeVariable(RandomGeneratorSharedVariable):
    def set_value(self, *arguments: Any, **keywords: Any) -> None:
        call = _posterior_predictive_call()
        if call is not None and self.tag.variable not in (call.get("sample_vars") or ()):
            _object(self.tag.variable, call.get("idata"))
        super().set_value(*arguments, **keywords)


def _posterior_predictive_call() -> dict[str, Any] | None:
    """The variables of the `pm.sample_posterior_predictive` that is running, if one is."""
    code = inspect.unwrap(pm.sample_posterior_predictive).__code__
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else dict(frame.f_locals)


def _object(name: str, draws: object) -> None:
    if isinstance(draws, xr.DataTree) and draws.root.attrs.get(KIND_ATTRIBUTE) == "fit":
        raise RainfieldError(
            f"This fit's posterior leaves out {name} to save memory, and PyMC would draw it from "
            "its prior. Use pm.sample_posterior_predictive(rainfield.whole_draws(fit), ...)."
        )
    warnings.warn(
        f"The draws lack {name}, so it is drawn from its prior, whatever the data say. For a fit, "
        f"use rainfield.whole_draws(fit). If this is meant, name {name} in sample_vars.",
        stacklevel=2,
    )
