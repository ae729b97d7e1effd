"""Parameters that the user may fix, or give any prior."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.modelling.prior_text import as_text, from_text
from rainfield.numerics.values import Values

type Prior = float | str | TensorVariable | Callable[[str], TensorVariable]
"""A number fixes a parameter. A prior is text such as "Gamma(4, 0.1)", naming a PyMC distribution
and its arguments; or `pm.Gamma.dist(4, 0.1)`; or a function that makes the variable from its name.
"""

MADE_BY_FUNCTION = "a prior made by a function"


def parameter(
    name: str, prior: Prior, *, low: float = -math.inf, high: float = math.inf
) -> TensorVariable:
    """Add a scalar parameter to the current model, either fixed or with a prior.

    Parameters
    ----------
    name : str
        The variable's name.
    prior : float, str, distribution or callable
        A number fixes it. A prior is text such as "Gamma(4, 0.1)", `pm.Gamma.dist(4, 0.1)`, or a
        function that makes the variable from its name.
    low, high : float
        The range in which a fixed value, or the prior's support, must lie.

    Returns
    -------
    TensorVariable
        `pm.Data` if it is fixed, and otherwise a random variable.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> with pm.Model() as model:
    ...     noise = rf.models.parameter("noise", "HalfNormal(1)", low=0)
    ...     slope = rf.models.parameter("slope", 1.0)
    >>> [variable.name for variable in model.free_RVs]
    ['noise']
    """
    if isinstance(prior, Real) and not isinstance(prior, bool):
        fixed = pm.Data(name, checks.number(name, prior, low, high))
        fixed.tag.is_parameter = True
        return fixed
    model = pm.modelcontext(None)
    if isinstance(prior, str):
        variable = model.register_rv(from_text(name, prior), name)
    elif isinstance(prior, TensorVariable) and prior.owner is not None and prior.name is None:
        variable = model.register_rv(_afresh(prior), name)
    elif callable(prior):
        variable = prior(name)
    else:
        raise RainfieldError(
            f'{name} must be a number, or a prior such as "Normal(0, 1)" or '
            f"pm.Normal.dist(0, 1), not {prior!r}."
        )
    if variable.ndim or variable.name != name:
        raise RainfieldError(f"The prior of {name} must be one scalar variable of that name.")
    if isinstance(prior, str):
        _check_text(name, prior, low, high)
    elif not callable(prior):
        _check_support(name, variable, low, high)
    return variable


def positive_parameter(name: str, prior: Prior) -> TensorVariable:
    """A `parameter` above zero, such as a precision or a scale."""
    if isinstance(prior, Real):
        checks.positive(name, prior)
    return parameter(name, prior, low=0)


def describe(setting: Any) -> Any:
    """A setting as JSON can hold it. A prior given as an object becomes its description."""
    if isinstance(setting, TensorVariable):
        return as_text(setting)
    if isinstance(setting, np.ndarray | np.generic):
        return setting.tolist()
    if isinstance(setting, list | tuple):
        return [describe(item) for item in setting]
    if isinstance(setting, dict):
        return {str(key): describe(item) for key, item in setting.items()}
    return MADE_BY_FUNCTION if callable(setting) else setting


def support(model: pm.Model, variable: TensorVariable) -> list[float]:
    """The least and the greatest value that a scalar's prior allows."""
    transform = model.rvs_to_transforms.get(variable)
    if transform is None:
        return [-math.inf, math.inf]
    ends = transform.backward(pt.constant(np.array([-700.0, 700.0])), *variable.owner.inputs)
    ends = np.sort(pm.draw(ends, random_seed=0, mode="FAST_COMPILE"))
    huge = np.abs(ends) > 1e300
    return np.where(huge, np.copysign(np.inf, ends), np.where(huge, 0, ends).round(12)).tolist()


def _afresh(prior: TensorVariable) -> TensorVariable:
    """A new variable of the same distribution, so that one `.dist()` can serve many parameters."""
    return change_dist_size(prior, (), expand=True)


@cache
def _check_text(name: str, text: str, low: float, high: float) -> None:
    _check_support(name, from_text(name, text), low, high)


def _check_support(name: str, variable: TensorVariable, low: float, high: float) -> None:
    """Refuse a prior with impossible arguments, or with density just outside the limits."""
    outside = [limit + step for limit, step in ((low, -1e-6), (high, 1e-6)) if math.isfinite(limit)]
    try:
        with np.errstate(all="ignore"):
            logp = pm.logp(variable, np.array([0.5, *outside])).eval(mode="FAST_COMPILE")
    except ParameterValueError as error:
        raise RainfieldError(f"The prior of {name} needs {error}. Change its arguments.") from error
    if np.isfinite(logp[1:]).any():
        raise RainfieldError(
            f"{name} lies from {low:g} to {high:g}, but its prior reaches outside. Choose a "
            "prior within those limits, such as a Gamma, a Beta or a TruncatedNormal."
        )


def prior_draws(
    variables: Sequence[TensorVariable], rng: Any, count: int = 1, *, required: bool = False
) -> Values:
    """Joint draws by name, along a first axis if `count` is above one.

    If a prior is improper there are none, which is an error if they are `required`.
    """
    try:
        draws = pm.draw(list(variables), count, rng, mode="FAST_COMPILE") if variables else []
    except NotImplementedError as error:
        if not required:
            return {}
        raise RainfieldError(
            "An improper prior has no draws. Give a proper one, or a number."
        ) from error
    return {variable.name: draw for variable, draw in zip(variables, draws, strict=True)}


def scalars_of(model: pm.Model) -> list[TensorVariable]:
    """The scalar parameters that are not fixed."""
    return [variable for variable in model.free_RVs if variable.ndim == 0]
