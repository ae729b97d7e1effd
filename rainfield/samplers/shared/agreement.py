"""Checking that a compiled kernel says what the PyMC model says.

The declaration is the only statement of a model. Where speed forces a kernel to restate a term of
it, the two are evaluated at a few points as a fit starts, and a difference is refused by name.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import clone_replace

from rainfield.errors import RainfieldError
from rainfield.numerics.values import Values
from rainfield.samplers.shared.transforms import QUICK, Transforms

type Terms = Mapping[str | tuple[str, ...], float | np.ndarray]
"""By a random variable's name, its log-density given its parents, up to a constant; by several
names, the sum of theirs. By a deterministic's name, its value."""

TOLERANCE = 1e-7
"""Relative to a term's size. Rounding in double precision stays some thousand times below it."""
_POINTS = 3
"""One more than the two that a difference needs, so that chance cannot hide a term."""


def check_agreement(
    model: pm.Model,
    kernel: Callable[[Values], Terms],
    user: str,
    points: Sequence[Values] | None = None,
    tolerance: float = TOLERANCE,
) -> None:
    """Refuse `model` unless each term that `kernel` computes is the model's own.

    The kernel is given the free variables at each of the `points`, on their own scales, and the
    model's data. `user` names what relies on it, such as "The sampler gibbs of car-shift".
    """
    points = trial_points(model) if points is None else points
    data = {variable.name: np.asarray(variable.eval()) for variable in model.data_vars}
    restated = [kernel(data | point) for point in points]
    groups = {key: (key,) if isinstance(key, str) else key for key in restated[0]}
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    if absent := [name for name in names if name not in model.named_vars]:
        raise disagreement(user, absent)
    evaluate = declared_terms(model, names)
    try:
        declared = [evaluate(point) for point in points]
    except ParameterValueError as error:
        raise RainfieldError(
            f"{user} cannot follow this model, whose log-density needs {error}. Mend the "
            "declaration; model.debug() finds the term."
        ) from error

    differing: list[str] = []
    deterministics = {variable.name for variable in model.deterministics}
    for key, group in groups.items():
        ours = np.array([terms[key] for terms in restated], float)
        theirs = np.array([sum(terms[name] for name in group) for terms in declared], float)
        if ours.shape != theirs.shape or not _agree(ours, theirs, key in deterministics, tolerance):
            differing.extend(group)
    if differing:
        raise disagreement(user, differing)


def disagreement(user: str, names: Sequence[str]) -> RainfieldError:
    """The error for terms of a declaration that some code would not follow."""
    return RainfieldError(
        f"{user} cannot follow this model's declaration of {', '.join(names)}, which differs from "
        "what its kernels compute. Undo the change, or sample the changed model with pm.sample, "
        "or give it a Workflow of its own."
    )


def declared_terms(model: pm.Model, names: Sequence[str]) -> Callable[[Values], Values]:
    """A function from the free variables to these variables' log-densities, or else values."""
    own = {variable: variable.type(variable.name) for variable in model.free_RVs}
    observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    given = own | observed
    densities = conditional_logp(given, warn_rvs=False)
    terms = []
    for variable in (model[name] for name in names):
        if variable in given:
            terms.append(densities[given[variable]].sum())
        elif variable in model.potentials:
            terms.append(clone_replace(variable, given, rebuild_strict=False).sum())
        else:
            terms.append(clone_replace(variable, given, rebuild_strict=False))
    function = pytensor.function(list(own.values()), terms, **QUICK)

    def evaluate(point: Values) -> Values:
        arguments = [np.asarray(point[variable.name], variable.dtype) for variable in own]
        with np.errstate(all="ignore"):
            return dict(zip(names, function(*arguments), strict=True))

    return evaluate


def trial_points(model: pm.Model) -> list[Values]:
    """Points at which no continuous variable has a special value, such as 0, that hides a term.

    They are the same for every fit, and take nothing from its random numbers.
    """
    continuous = {model.values_to_rvs[value] for value in model.continuous_value_vars}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        jittered = make_initial_point_fn(model=model, jitter_rvs=continuous)
    transforms = Transforms(model, model.free_RVs)
    return [transforms.own(jittered(seed)) for seed in range(_POINTS)]


def _agree(ours: np.ndarray, theirs: np.ndarray, exactly: bool, tolerance: float) -> bool:
    """Whether two terms, with the points along their first axis, differ by a constant at most."""
    # A point that either rules out proves nothing.
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return False
    gap = ours - theirs
    error = np.abs(gap) if exactly else np.ptp(gap)
    return bool(np.all(error <= tolerance * max(1.0, np.abs(theirs).max(initial=0))))
