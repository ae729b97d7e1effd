"""Checking that a workflow's `Draw` states the likelihood that its model declares.

Criteria and predictive checks come from the `Draw`, so a slip there, such as a variance in place of
an sd, would give wrong numbers for a fit that is right. The `Draw` scores rates in mm/h, and the
model may score them on any scale. But a Jacobian depends on the readings alone, so the two
log-likelihoods must *change* alike from one value of the parameters to another.
"""

import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import ParameterValueError

from rainfield.errors import RainfieldError, some
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.draws import Draw
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_terms, declared_values, trial_points

_TOLERANCE = 1e-4
"""Relative to a change's size: above the readings' single precision, and far below any slip."""
_MOST_PARTS = 3
"""The terms into which a model may split one instrument's likelihood, such as wet and dry."""


def check_draw(model: pm.Model, generate: Callable[[Values], Draw]) -> None:
    """Refuse a workflow whose distribution of an instrument's readings is not the model's."""
    declared = declaration(model)
    names = [variable.name for variable in (*model.observed_RVs, *model.potentials)]
    if not names or not model.free_RVs or not callable(generate):
        return
    points = trial_points(model)[:2]
    terms = declared_terms(model, names, pointwise=True)
    derived = declared_values(model, {v.name: v for v in model.deterministics})
    try:
        before, after = map(terms, points)
        with np.errstate(all="ignore"):
            draws = [generate(constants(model) | point | derived(point)) for point in points]
    except (KeyError, ParameterValueError):
        return  # the draws need what only the workflow's sampler, or its start, can give
    with np.errstate(invalid="ignore"):
        changes = {name: np.ravel(after[name] - before[name]) for name in names}
    if not all(np.isfinite(change).all() for change in changes.values()):
        return  # a point that the model rules out proves nothing

    for instrument in ("gauge", "radar"):
        stated = _stated_change(draws, instrument, getattr(declared.storm, instrument).values)
        if stated is not None and not _is_among(stated, changes):
            _object(model, instrument)


def _stated_change(draws: list[Draw], instrument: str, observed: np.ndarray) -> np.ndarray | None:
    """In each scored reading's log-likelihood; None if the draws give none of the right shape."""
    distributions: list[Any] = [getattr(draw, instrument, None) for draw in draws]
    if not all(hasattr(distribution, "logp") for distribution in distributions):
        return None
    with np.errstate(all="ignore"):
        if np.shape(distributions[0].draw(np.random.default_rng(0))) != observed.shape:
            return None
        before, after = (distribution.logp(observed) for distribution in distributions)
        change = (after - before)[np.isfinite(observed) & ~np.isnan(before)]
    return change if change.size and np.isfinite(change).all() else None


def _is_among(stated: np.ndarray, changes: Values) -> bool:
    """Whether some of the model's terms change as the readings' stated log-likelihoods do."""
    allowed = _TOLERANCE * np.abs(stated).sum()
    for count in range(1, _MOST_PARTS + 1):
        for parts in combinations(changes.values(), count):
            if abs(sum(part.sum() for part in parts) - stated.sum()) <= allowed:
                return True
    # A model may leave out readings that its `Draw` scores, such as those without radar.
    return any(_each_is_in(change, np.sort(stated)) for change in changes.values())


def _each_is_in(values: np.ndarray, ascending: np.ndarray) -> bool:
    """Whether several values, not all zero, each have their like in a longer list."""
    if not (1 < values.size < ascending.size and values.any()):
        return False
    allowed = _TOLERANCE * np.abs(values).mean()
    first = np.searchsorted(ascending, values - allowed, side="left")
    stop = np.searchsorted(ascending, values + allowed, side="right")
    return bool((first < stop).all())


def _object(model: pm.Model, instrument: str) -> None:
    """An error; or a warning, if the model has no likelihood of single readings to state."""
    message = (
        f"Draw.{instrument} of {declaration(model).name} is not the likelihood that the model "
        f"declares ({some(v.name for v in (*model.observed_RVs, *model.potentials))}), so LOO, "
        "WAIC and predictive checks would be wrong. Mend generated_quantities: look for a variance "
        "or a precision in place of an sd, or a missing term. A rainfield.StormModel needs no "
        "second statement."
    )
    is_joint = any(variable.owner.op.ndim_supp for variable in model.observed_RVs)
    if not (is_joint or model.potentials):
        raise RainfieldError(message)
    warnings.warn(message, stacklevel=2)
