"""Stop PyMC's functions of a posterior from using a fit that lacks the latent field.

Given such a fit, `pm.sample_posterior_predictive` would draw the field from its prior, and
`pm.compute_log_likelihood` would raise a KeyError. PyMC has no hook for this, so they are wrapped.
Every call that is not of a rainfield fit with its own model passes through untouched.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.io.files import KIND_ATTRIBUTE
from rainfield.modelling.declaration import declaration


def install() -> None:
    """Wrap the functions, under each of their public names."""
    for name, modules in (
        ("sample_posterior_predictive", (pm, pm.sampling, pm.sampling.forward)),
        ("compute_log_likelihood", (pm, pm.stats)),
        ("compute_log_prior", (pm, pm.stats)),
    ):
        for module in modules:
            function = vars(module).get(name)
            if function is not None and not hasattr(function, "rainfield_guard"):
                setattr(module, name, _guarded(function))


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        bound = signature.bind(*arguments, **keywords).arguments
        tree = bound[next(iter(signature.parameters))]
        if isinstance(tree, xr.DataTree) and tree.root.attrs.get(KIND_ATTRIBUTE) == "fit":
            missing = _missing(tree.root, pm.modelcontext(bound.get("model")))
            asked = bound.get("sample_vars") or ()
            if missing := sorted(set(missing) - set([asked] if isinstance(asked, str) else asked)):
                call = f"pm.{function.__name__}"
                raise RainfieldError(
                    f"This fit's posterior leaves out {some(missing)} to save memory, and {call} "
                    f"cannot be right without. Use {call}(rainfield.whole_draws(fit), ...)."
                )
        return function(*arguments, **keywords)

    guarded.rainfield_guard = True  # type: ignore[attr-defined]
    return guarded


def _missing(fit: xr.DataTree, model: pm.Model) -> list[str]:
    """The declared variables that the model needs and the posterior lacks."""
    try:
        declared = declaration(model)
    except RainfieldError:
        return []
    if declared.name != fit.attrs["model"]:
        return []
    known = {*fit["posterior"].data_vars}
    known |= {*fit["constant_data"].data_vars} if "constant_data" in fit.children else set()
    return [v.name for v in model.free_RVs if v.name in declared.roles and v.name not in known]
