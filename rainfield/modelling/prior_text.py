"""Priors as text, such as "Gamma(alpha=4, beta=0.1)": reading it, and writing it exactly."""

import ast
import inspect
import math
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from rainfield.errors import RainfieldError, unknown

_DISTRIBUTIONS = {
    name.lower(): getattr(pm, name)
    for name in (*pm.distributions.continuous.__all__, "Mixture", "Truncated")
}
# The keywords of `dist` for a variable's inputs, in their order. "_" needs no keyword, and
# "1/beta" is the reciprocal of one. A ChiSquared is a Gamma.
_INPUTS = {
    "AsymmetricLaplace": "b kappa mu",
    "Beta": "alpha beta",
    "Cauchy": "alpha beta",
    "ExGaussian": "mu sigma nu",
    "Exponential": "scale",
    "Flat": "",
    "Gamma": "alpha 1/beta",
    "Gumbel": "mu beta",
    "HalfCauchy": "beta",
    "HalfFlat": "",
    "HalfNormal": "_ sigma",
    "HalfStudentT": "nu sigma",
    "Interpolated": "x_points pdf_points _",
    "InverseGamma": "alpha beta",
    "Kumaraswamy": "a b",
    "Laplace": "mu b",
    "LogNormal": "mu sigma",
    "Logistic": "mu s",
    "LogitNormal": "mu sigma",
    "Moyal": "mu sigma",
    "Normal": "mu sigma",
    "Pareto": "alpha m",
    "PolyaGamma": "h z",
    "Rice": "b sigma",
    "SkewNormal": "mu sigma alpha",
    "SkewStudentT": "a b mu sigma",
    "StudentT": "nu mu sigma",
    "Triangular": "lower c upper",
    "TruncatedNormal": "mu sigma lower upper",
    "Uniform": "lower upper",
    "VonMises": "mu kappa",
    "Wald": "mu lam alpha",
    "Weibull": "alpha beta",
}
_UNREADABLE = (SyntaxError, ValueError, TypeError, KeyError)


def from_text(name: str, text: str) -> TensorVariable:
    """The distribution that `text` names, as the prior of the parameter `name`."""
    try:
        return _distribution(name, _call(text))
    except RainfieldError:
        raise
    except _UNREADABLE as error:
        raise RainfieldError(
            f"Cannot read {name}={text!r} ({error}). Give a number, or a PyMC distribution with "
            'numbers as arguments, such as "Gamma(alpha=4, beta=0.1)".'
        ) from error


def as_text(prior: TensorVariable) -> str:
    """Text that `from_text` reads back as this distribution; failing that, a description."""
    with suppress(*_UNREADABLE):
        return _exact(prior)
    return rounded_text(prior)


def rounded_text(prior: TensorVariable) -> str:
    """A distribution with its inputs, rounded, in PyMC's inner form. Release 1 stored this."""
    text = str_for_dist(prior).rpartition("~ ")[2]
    if not isinstance(prior.owner.op, RandomVariable):
        return text
    arguments = prior.owner.op.dist_params(prior.owner)
    if any(a.ndim or rvs_in_graph(a) for a in arguments):
        return text
    values = (f"{float(a.eval(mode='FAST_COMPILE')):.6g}" for a in arguments)
    names = list(inspect.signature(type(prior.owner.op).__call__).parameters)[1:]
    if "args" not in names:
        values = (f"{name}={value}" for name, value in zip(names, values, strict=False))
    return f"{text.partition('(')[0]}({', '.join(values)})"


def upgraded(text: str, fitted_prior: str | None) -> str:
    """A stored setting, in a form that `from_text` reads if it is a `rounded_text`.

    Without keywords such text looks like a user's, whose arguments may have another order. It is
    known by being equal to `fitted_prior`, the fit's description of the variable itself.
    """
    text = text.replace("PG(", "PolyaGamma(")
    with suppress(*_UNREADABLE):
        call = _call(text)
        kind = ast.unparse(call.func)
        keywords = {keyword.arg for keyword in call.keywords}
        signature = inspect.signature(_DISTRIBUTIONS[kind.lower()].dist).parameters
        if keywords - set(signature) or (not keywords and text == fitted_prior):
            nodes = (*call.args, *(keyword.value for keyword in call.keywords))
            return _written(kind, [float(ast.unparse(node)) for node in nodes])
    return text


def _call(text: str) -> ast.Call:
    call = ast.parse(text.strip(), mode="eval").body
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError("it is not a distribution with arguments")
    return call


def _distribution(name: str, call: ast.Call) -> TensorVariable:
    kind = ast.unparse(call.func)
    if kind.lower() not in _DISTRIBUTIONS:
        raise unknown(f"prior for {name}:", kind, (d.__name__ for d in _DISTRIBUTIONS.values()))
    family = _DISTRIBUTIONS[kind.lower()]

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and family in (pm.Mixture, pm.Truncated):
            return _distribution(name, node)
        if isinstance(node, ast.List) and family in (pm.Mixture, pm.Interpolated):
            items = [value(item) for item in node.elts]
            return np.array(items) if all(isinstance(i, float) for i in items) else items
        return float(ast.literal_eval(node))

    keywords = {str(keyword.arg): value(keyword.value) for keyword in call.keywords}
    return family.dist(*map(value, call.args), **keywords)


def _exact(prior: TensorVariable) -> str:
    node = prior.owner
    op = prior.owner.op
    if isinstance(op, pm.Mixture.rv_type):
        weights, *components = node.inputs[1:]
        return f"Mixture({_text(_value(weights))}, [{', '.join(map(_exact, components))}])"
    if isinstance(op, pm.Truncated.rv_type):
        *inputs, lower, upper = node.inputs[2:]
        base = _written(_kind(op.base_rv_op), [_value(part) for part in inputs])
        limits = _keywords({"lower": _value(lower), "upper": _value(upper)})
        return f"Truncated({base}, {limits})"
    return _written(_kind(op), [_value(part) for part in op.dist_params(node)])


def _kind(op: Any) -> str:
    for kind in _INPUTS:
        if type(op) is getattr(getattr(pm, kind), "rv_type", None):
            return kind
    if type(op).__name__ == "LogitNormal":  # a CustomDist, whose class is made anew each time
        return "LogitNormal"
    raise ValueError(f"{op} has no text")


def _value(expression: TensorVariable) -> Any:
    if rvs_in_graph(expression):
        raise ValueError("a random argument has no text")
    return np.asarray(expression.eval(mode="FAST_COMPILE"), float).tolist()


def _written(kind: str, inputs: list[Any]) -> str:
    arguments = {}
    for key, value in zip(_INPUTS[kind].split(), inputs, strict=True):
        if key != "_":
            arguments[key.removeprefix("1/")] = _reciprocal(value) if "/" in key else value
    return f"{kind}({_keywords(arguments)})"


def _keywords(arguments: dict[str, Any]) -> str:
    """An infinite limit is the default."""
    return ", ".join(f"{k}={_text(v)}" for k, v in arguments.items() if np.isfinite(v).all())


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return repr(value).removesuffix(".0")


def _reciprocal(value: float) -> float:
    """The number with the fewest digits whose reciprocal is exactly `value`."""
    if not 0 < value < math.inf:
        raise ValueError("a scale must be positive")
    near = (1 / value, math.nextafter(1 / value, 0), math.nextafter(1 / value, math.inf))
    return min(near, key=lambda number: (1 / number != value, len(repr(number))))
