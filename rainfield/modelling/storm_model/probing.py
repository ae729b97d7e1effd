"""Telling models apart by what they compute at one point."""

import hashlib
import json

import numpy as np
import pymc as pm

from rainfield.distributions.varying_wind import VaryingWindRV
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import declared_terms, trial_points


def probed(model: pm.Model, values: Values) -> dict[str, float]:
    """Each term of the log-density at a draw, and a weighted sum of each deterministic."""
    # The density of a field whose wind varies takes dense algebra, and may not fit in memory.
    random = [v for v in model.basic_RVs if not isinstance(v.owner.op, VaryingWindRV)]
    names = [variable.name for variable in (*random, *model.potentials, *model.deterministics)]
    terms = declared_terms(model, names)(values)
    return {name: _weighted_sum(terms[name]) for name in sorted(terms)}


def fingerprint(model: pm.Model) -> str:
    """It changes if the model does, so that saved work does not go on under another model."""
    terms = probed(model, trial_points(model)[0])
    # Another processor may round the last digits differently.
    text = json.dumps({name: f"{value:.7g}" for name, value in terms.items()})
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _weighted_sum(array: np.ndarray) -> float:
    """Unequal weights tell an array from the same values in other places."""
    if not array.ndim:
        return float(array)
    return float(np.nansum(array.ravel() * (2 + np.cos(np.arange(array.size)))))
