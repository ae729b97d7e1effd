"""The coordinates in which the gauges' parameters of `spectral` move: logs of the positive ones."""

import math
from collections.abc import Sequence

import numpy as np

from rainfield.numerics.values import Values
from rainfield.samplers.shared.priors import FixedPriors

_SIGNED = frozenset(("lag", "shift_east", "shift_north", "slope", "intercept"))
# One percent further apart each, so the log density between them is out by about 1e-4.
_KNOTS = 1e-4 * np.sinh(np.linspace(-13, 13, 2601))
_BISECTIONS = 20
"""Place a prior's bound to a millionth of the distance between two knots."""
_LONGEST_STEP = 30
"""In a logarithm, so that its exponential cannot overflow."""


def vector(values: Values, names: Sequence[str]) -> np.ndarray:
    """The coordinates of these parameters."""
    return np.array([values[name] if name in _SIGNED else math.log(values[name]) for name in names])


def vectors(draws: Values, names: Sequence[str]) -> np.ndarray:
    """The same of many draws, (draw, coordinate)."""
    return np.column_stack([draws[n] if n in _SIGNED else np.log(draws[n]) for n in names])


def values(vectors: np.ndarray, names: Sequence[str]) -> Values:
    """The inverse of `vectors`."""
    return {n: x if n in _SIGNED else np.exp(x) for n, x in zip(names, vectors.T, strict=True)}


def moved(values: Values, names: Sequence[str], step: Sequence[float]) -> Values:
    """New values, a `step` away in these coordinates."""
    new = dict(values)
    for name, change in zip(names, step, strict=True):
        if change:
            old = values[name]
            new[name] = (
                old + change if name in _SIGNED else old * math.exp(min(change, _LONGEST_STEP))
            )
    return new


def log_prior(priors: FixedPriors, values: Values, names: Sequence[str]) -> float:
    """Of their coordinates."""
    jacobian = sum(math.log(values[name]) for name in names if name not in _SIGNED)
    return priors.logp(values, names) + jacobian


def tabulated(priors: FixedPriors, name: str, typical: float) -> np.ndarray:
    """Knots about a `typical` value, and a coordinate's log prior at them, for a kernel."""

    def density(step: float) -> float:
        return log_prior(priors, moved({name: typical}, [name], [step]), [name])

    signed = name in _SIGNED
    steps = _KNOTS * (1000 if signed else 1)
    heights = np.zeros(steps.size)
    if name in priors.free:
        with np.errstate(all="ignore"):
            at = typical + steps if signed else typical * np.exp(steps)
            heights = np.array([*map(priors.density(name), at.tolist())])
            heights += 0 if signed else np.log(at)
        inside = np.isfinite(heights)
        for edge in np.flatnonzero(inside[1:] != inside[:-1]):  # a knot goes on each bound
            good, bad = (edge, edge + 1) if inside[edge] else (edge + 1, edge)
            near = steps[good]
            far = steps[bad]
            for _ in range(_BISECTIONS):
                middle = (near + far) / 2
                if math.isfinite(density(middle)):
                    near = middle
                else:
                    far = middle
            found = near != steps[good]
            steps[bad] = near if found else far
            heights[bad] = density(near) if found else -np.inf
    return np.array([vector({name: typical}, [name])[0] + steps, heights])
