"""From a stored fit back to its PyMC model, and to draws of all that model's variables."""

import json
from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.modelling.changes import Changes, applied
from rainfield.modelling.declaration import constants, declaration, defaults
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.prior_text import from_text, upgraded
from rainfield.modelling.priors import MADE_BY_FUNCTION
from rainfield.modelling.protocols.declared import Declared
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_values


@singledispatch
def rebuilt(
    workflow: Declared, fit: Fitted, storm: Storm | None = None, *, same_density: bool = True
) -> pm.Model:
    """The model of a fit, for its own storm or another.

    A fit does not store added terms, or priors that have no text. They are an error if the model
    must have the `same_density`; otherwise the former are left out and the latter are flat.
    """
    stored = json.loads(fit.tree.attrs.get("changes", "{}"))
    if same_density and stored.get("added"):
        raise _lost(fit, f"{some(stored['added'])}, added to the model after it was built")
    settings = _settings(workflow, fit, same_density)
    model = workflow.build(fit.storm if storm is None else storm, **settings)
    values = {str(name): variable.values for name, variable in fit.constants.items()}
    # Release 1 kept no list of what `pm.set_data` had changed.
    names = stored.get("fixed", declaration(model).parameters & set(constants(model)))
    fixed = {name: values[name] for name in names if name in values and name in model.named_vars}
    return applied(model, Changes(fixed, tuple(stored.get("observed", ()))), workflow)


def kept_values(workflow: Declared, fit: Fitted, rng: np.random.Generator) -> list[Values]:
    """The kept draws, each with the variables that the workflow can add to it."""
    return [values | workflow.complete(fit, values, rng) for values in each_draw(fit.kept)]


def evaluator(model: pm.Model, fit: Fitted) -> Callable[[Values], Values]:
    """A function from a draw of the free variables to the values of all the model's variables."""
    free = model.free_RVs
    fixed = constants(model)
    evaluate = declared_values(model, {v.name: v for v in model.deterministics})

    def whole(values: Values) -> Values:
        if missing := [variable.name for variable in free if variable.name not in values]:
            raise RainfieldError(
                f"A fit of {fit.name} by the {fit.sampler} sampler holds no draws of "
                f"{some(missing)}. Fit with a sampler that keeps them."
            )
        drawn = {v.name: np.asarray(values[v.name], v.dtype) for v in free}
        return fixed | drawn | evaluate(drawn)

    return whole


def _settings(workflow: Declared, fit: Fitted, same_density: bool) -> dict[str, Any]:
    settings = dict(workflow.former_defaults) | fit.settings
    priors = fit.group("prior")
    drawn = fit.group("posterior")
    usual = defaults(workflow.build)
    for name, text in list(settings.items()):
        if isinstance(text, str) and (name in drawn or text == MADE_BY_FUNCTION):
            fitted_prior = priors[name].attrs.get("prior") if name in priors else None
            settings[name] = upgraded(text, fitted_prior)
            try:
                if text == MADE_BY_FUNCTION or ("(" in text and text != usual.get(name)):
                    from_text(name, settings[name])
            except RainfieldError as error:
                if same_density:
                    raise _lost(fit, f"the prior of {name} ({text})") from error
                settings[name] = pm.Flat
    return settings


def _lost(fit: Fitted, what: str) -> RainfieldError:
    return RainfieldError(
        f"The model of this {fit.name} fit cannot be built again, because a fit does not store "
        f'{what}. Fit afresh, giving priors as text such as "Gamma(4, 0.1)" or as '
        "pm.Gamma.dist(4, 0.1); whole_draws also takes the model itself."
    )
