"""Checking that a compiled kernel says what the PyMC model says.

The declaration is the only statement of a model. Where speed forces a kernel to restate a term of
it, the two are evaluated at a few points as a fit starts, and a difference is refused by name.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError
from rainfield.numerics.values import Values
from rainfield.samplers.shared.transforms import Transforms

type Terms = Mapping[str | tuple[str, ...], float | np.ndarray]
"""By a random variable's name, its log-density given its parents, up to a constant; by several
names, the sum of theirs. By a deterministic's name, its value."""

TOLERANCE = 1e-7
"""Relative to a term's size. Rounding in double precision stays some thousand times below it."""
POINTS = 3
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
    data = {variable.name: value_of(variable) for variable in model.data_vars}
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
        "what its kernels compute. Undo the change; or write the changed model as a "
        "rainfield.StormModel, without `declares`, and it is fitted by its graph alone."
    )


def declared_terms(
    model: pm.Model, names: Sequence[str], pointwise: bool = False
) -> Callable[[Values], Values]:
    """A function from the free variables to these variables' log-densities, or else values."""
    given = _stand_ins(model)
    densities = conditional_logp(given, warn_rvs=False)
    terms = []
    for variable in (model[name] for name in names):
        if variable in given:
            term = densities[given[variable]]
        else:
            term = clone_replace(variable, given, rebuild_strict=False)
        is_density = variable in given or variable in model.potentials
        terms.append(term.sum() if is_density and not pointwise else term)
    terms = rewrite_graph(terms, include=(), custom_rewrite=out2in(_softplus_in_numpy))
    # Rewriting a graph further would take longer than the few evaluations that it speeds up.
    return _compiled(model, given, dict(zip(names, terms, strict=True)), Mode("py", None))


def declared_values(
    model: pm.Model, expressions: Mapping[str, TensorVariable]
) -> Callable[[Values], Values]:
    """A function from the free variables to these parts of the graph, given what was observed."""
    if not expressions:
        return lambda point: {}
    given = _stand_ins(model)
    outputs = clone_replace(list(expressions.values()), given, rebuild_strict=False)
    return _compiled(model, given, dict(zip(expressions, outputs, strict=True)), IN_NUMPY)


def trial_points(model: pm.Model) -> list[Values]:
    """Points at which no continuous variable has a special value, such as 0, that hides a term.

    They are the same for every fit, and take nothing from its random numbers.
    """
    continuous = {model.values_to_rvs[value] for value in model.continuous_value_vars}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        jittered = make_initial_point_fn(model=model, jitter_rvs=continuous)
    transforms = Transforms(model, model.free_RVs)
    return [transforms.own(jittered(seed)) for seed in range(POINTS)]


def _stand_ins(model: pm.Model) -> dict[TensorVariable, TensorVariable]:
    """A new input for each free variable, and the readings for each observed one."""
    free = {variable: variable.type(variable.name) for variable in model.free_RVs}
    return free | {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}


def _compiled(
    model: pm.Model,
    given: Mapping[TensorVariable, TensorVariable],
    outputs: Mapping[str, TensorVariable],
    mode: Mode | str,
) -> Callable[[Values], Values]:
    """The `outputs`, which are made of the stand-ins `given`, as a function of named values."""
    inputs = [given[variable] for variable in model.free_RVs]
    function = pytensor.function(inputs, list(outputs.values()), mode, on_unused_input="ignore")

    def evaluate(point: Values) -> Values:
        arguments = [np.asarray(point[variable.name], variable.dtype) for variable in inputs]
        with np.errstate(all="ignore"):
            return dict(zip(outputs, function(*arguments), strict=True))

    return evaluate


@node_rewriter([pt.softplus])
def _softplus_in_numpy(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """Uncompiled, softplus is a Python call for each element, and these are whole-array calls."""
    (x,) = node.inputs
    return [(pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))).astype(node.outputs[0].dtype)]


@node_rewriter([pt.clip])
def _clip_in_numpy(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """So is clip."""
    x, lower, upper = node.inputs
    return [pt.switch(x < lower, lower, pt.minimum(x, upper)).astype(node.outputs[0].dtype)]


IN_NUMPY = get_mode("FAST_COMPILE").register((out2in(_softplus_in_numpy, _clip_in_numpy), 10))
"""Compiles at once, and is quick enough for an expression of a whole field at every draw."""


def _agree(ours: np.ndarray, theirs: np.ndarray, exactly: bool, tolerance: float) -> bool:
    """Whether two terms, with the points along their first axis, differ by a constant at most."""
    # A point that either rules out proves nothing.
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return False
    gap = ours - theirs
    error = np.abs(gap) if exactly else np.ptp(gap)
    return bool(np.all(error <= tolerance * max(1.0, np.abs(theirs).max(initial=0))))
