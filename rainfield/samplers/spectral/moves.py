"""Metropolis moves of the gauges' parameters in `spectral`, each on its own scale or its log's."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rainfield.numerics.values import Values
from rainfield.samplers.priors import FixedPriors

_SIGNED = frozenset(("lag", "shift_east", "shift_north", "slope", "intercept"))


def tries(steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A step is seldom short, which halves the autocorrelation (Yang and Rodríguez, 2013)."""
    return steps * rng.normal(2 * rng.integers(2, size=(len(steps), 1)) - 1, 1 / 3)


def moved(values: Values, names: Sequence[str], step: Sequence[float]) -> Values:
    """New values, a `step` away on the scales of `vector`."""
    new = dict(values)
    for name, change in zip(names, step, strict=True):
        if change:
            old = values[name]
            new[name] = old + change if name in _SIGNED else old * math.exp(min(change, 30))
    return new


def vector(values: Values, names: Sequence[str]) -> np.ndarray:
    """The parameters, with logarithms of those that are positive."""
    return np.array([values[name] if name in _SIGNED else math.log(values[name]) for name in names])


def log_prior(priors: FixedPriors, values: Values, names: Sequence[str]) -> float:
    """Of that vector."""
    jacobian = sum(math.log(values[name]) for name in names if name not in _SIGNED)
    return priors.logp(values, names) + jacobian


class Walk:
    """Metropolis-Hastings steps from `values`, on the scales of `vector`."""

    def __init__(
        self,
        priors: FixedPriors,
        values: Values,
        likelihood: Callable[[Values], float],
        rng: np.random.Generator,
    ) -> None:
        self.priors, self.values, self.likelihood, self.rng = priors, values, likelihood, rng
        self.height = likelihood(values)

    def offer(self, names: Sequence[str], tried: Values, odds: float = 0.0) -> bool:
        """Try new values of `names`. `odds` is the log of proposing the way back over this way."""
        if odds > -math.inf:
            names = [name for name in names if tried[name] != self.values[name]]
            odds += log_prior(self.priors, tried, names) - log_prior(
                self.priors, self.values, names
            )
        height = self.likelihood(tried) if odds > -math.inf else odds
        if accepted := height - self.height + odds > -self.rng.standard_exponential():
            self.values, self.height = tried, height
        return accepted

    def along(self, names: Sequence[str], steps: np.ndarray) -> np.ndarray:
        """Try each row of `steps` that is not zero, and say which were accepted."""
        rows = steps.tolist()
        tried = (any(row) and self.offer(names, moved(self.values, names, row)) for row in rows)
        return np.fromiter(tried, float)


def rescaled(
    priors: FixedPriors,
    values: Values,
    names: Sequence[str],
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> Values:
    """Trade the unreliabilities, of this inverse gamma `prior`, against the sds that they scale."""
    weights, (shape, scale) = values["unreliability"], prior
    if not priors.free.issuperset(names):
        return values
    change = 1.2 * rng.standard_normal() / math.sqrt(weights.size)
    tried = values | {name: values[name] * math.exp(-change / 2) for name in names}
    tried["unreliability"] = weights * math.exp(change)
    gain = priors.logp(tried, names) - priors.logp(values, names) - len(names) * change / 2
    gain -= shape * weights.size * change + scale * math.expm1(-change) * (1 / weights).sum()
    return tried if gain > -rng.standard_exponential() else values
