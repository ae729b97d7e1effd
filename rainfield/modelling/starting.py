"""Where a chain of a model of one's own starts: near the readings, and apart from other chains."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rewrite_pregrad
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

from rainfield.distributions.field_parts import ColouredRV, shape_of
from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.distributions.state_space import StateSpaceRV
from rainfield.modelling.generic import jittered_start
from rainfield.numerics.values import Values

_FARTHEST = 1.0
"""How far a parameter may start from PyMC's initial point, on the sampler's scale: its jitter."""
_DEEPEST_START = 2.0
"""How far below its mean a chain's field may start, where no reading says how deep it lies."""
_START_SD = 0.5
"""Between those cells."""
_FIELD_SD = 2.0
"""How far the readings may pull the field from there: the initial sd of Johnson et al. (2021)."""
_ITERATIONS = 100
"""Of the search for a field near the readings. Heavy tails pull weakly, and need most of them."""
_ATTEMPTS = 5


def start_near_readings(model: pm.Model, rng: np.random.Generator) -> Values:
    """All free variables on their own scales: parameters from their priors, and a field to suit."""
    kinds = SpectralFieldRV | ColouredRV | StateSpaceRV
    fields = [v for v in model.free_RVs if isinstance(v.owner.op, kinds)]
    if not fields:
        return jittered_start(model, rng)
    field = max(fields, key=lambda variable: np.prod(shape_of(variable)))
    name = model.rvs_to_values[field].name
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        parameters = _parameter_draws(model, field)
        density = _other_terms(model, field)
        own = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars)
        for _ in range(_ATTEMPTS):
            point = parameters(rng)
            # A dry reading does not say how far below the limit the field is, so chains differ.
            level = point[name] - rng.uniform(0, _DEEPEST_START)
            point[name] = rng.normal(level, _START_SD)
            if np.isfinite(density(point)[0]):
                point[name] = _pulled(density, point, name)
                return {v.name: value for v, value in zip(model.free_RVs, own(point), strict=True)}
    return jittered_start(model, rng)


def _parameter_draws(
    model: pm.Model, field: TensorVariable
) -> Callable[[np.random.Generator], Values]:
    """A function that gives a point: a draw of the priors, held near PyMC's initial point.

    A jitter alone would start a narrow prior far in its tail, and so would a draw of a vague one.
    """
    smooth = {model.values_to_rvs[value] for value in model.continuous_value_vars} - {field}
    improper = {v for v in smooth if isinstance(v.owner.op, pm.Flat | pm.HalfFlat)}
    usual = make_initial_point_fn(model=model, jitter_rvs=set())
    from_priors = dict.fromkeys(smooth - improper, "prior")
    drawn = make_initial_point_fn(model=model, overrides=from_priors, jitter_rvs=improper)
    jittered = make_initial_point_fn(model=model, jitter_rvs=smooth)

    def draw(rng: np.random.Generator) -> Values:
        seed = int(rng.integers(2**31))
        point = usual(seed)
        try:
            aims = drawn(seed)
        except NotImplementedError:  # a prior that has a density but no draws
            aims = jittered(seed)
        for name in (model.rvs_to_values[variable].name for variable in smooth):
            change = np.nan_to_num(aims[name] - point[name]).clip(-_FARTHEST, _FARTHEST)
            point[name] = np.asarray(point[name] + change)
        return point

    return draw


def _other_terms(model: pm.Model, field: TensorVariable) -> Callable[[Values], list[np.ndarray]]:
    """The log-density but for the field's own, which may be dear; and its gradient in the field."""
    terms = [term for term in (*model.basic_RVs, *model.potentials) if term is not field]
    logp = rewrite_pregrad(model.logp(terms))
    slope = pt.grad(logp, model.rvs_to_values[field], disconnected_inputs="ignore")
    return model.compile_fn([logp, slope], inputs=model.value_vars, on_unused_input="ignore")


def _pulled(density: Callable[[Values], list[np.ndarray]], point: Values, name: str) -> np.ndarray:
    """The field near its mode, under a weak prior that is centred on its value in `point`."""
    centre = point[name]

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(centre.shape)
        logp, slope = density(point | {name: centre + change})
        value = (change**2).sum() / (2 * _FIELD_SD**2) - logp
        gradient = change / _FIELD_SD**2 - np.nan_to_num(slope)
        return (value if np.isfinite(value) else np.inf), gradient.ravel()

    options = {"maxiter": _ITERATIONS}
    found = minimize(cost, np.zeros(centre.size), jac=True, method="L-BFGS-B", options=options)
    return centre + found.x.reshape(centre.shape) if np.isfinite(found.fun) else centre
