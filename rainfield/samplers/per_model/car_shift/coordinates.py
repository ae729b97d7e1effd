"""The parameters of the CAR-plus-shift sampler's joint move, as one unconstrained vector."""

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

from rainfield.numerics.car_shift.design import CarDesign
from rainfield.numerics.car_shift.whitening import ODDS, SCALARS, SCALES, ZEROS
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.blocks import shift_prior
from rainfield.samplers.shared.priors import FixedPriors

# Where each kind of parameter lies in the vector.
_SCALES = slice(len(SCALES))
_ODDS = slice(len(SCALES), len(SCALES + ODDS))
_LOGS = slice(_ODDS.stop)
_ZEROS = slice(_ODDS.stop, len(SCALARS))
_SHIFT = slice(len(SCALARS), None)

_ENDS = dict.fromkeys(SCALES, (1e-6, 1e6)) | dict.fromkeys(ODDS, (1e-6, 1 - 1e-6))
_ENDS |= dict.fromkeys(ZEROS, (-1e6, 1e6))
"""Values near the ends of each scalar's range. A prior that rules one out has a wall."""
_LEAST_MASS = dict.fromkeys(SCALES + ODDS, 25.0) | dict.fromkeys(ZEROS, 0.01)
"""A weakly identified logarithm is far stiffer in one tail than at a typical draw."""
_FARTHEST = 27.0
"""Log-odds beyond which rounding could make the CAR's matrix singular."""
_NUDGE = 1e-5
"""The step of the differences that give a prior's slope."""


class Coordinates:
    """The `SCALARS` and then the shift's coefficients, with their prior.

    Scales are logarithms, and numbers between 0 and 1 are log-odds. The log-odds of the radar's
    zeros is a line in c₁ + c₂Y, so that no coordinate's spread depends on the Z-R relation.
    """

    def __init__(self, design: CarDesign, priors: FixedPriors) -> None:
        self.design = design
        self.priors = priors
        self.prior, moving = shift_prior(design, priors)
        self.wind = design.motion.wind * design.motion.cells[:, None, None]
        # A parameter whose prior has walls is left to the other updates.
        names = {
            name
            for name in priors.free.intersection(SCALARS)
            if all(math.isfinite(priors.logp({name: end}, [name])) for end in _ENDS[name])
        }
        self.names = names if names.issuperset(ZEROS) else names.difference(ZEROS)
        """The scalars that move."""
        self.moving = [(i, name) for i, name in enumerate(SCALARS) if name in self.names]
        self.free = np.array([*(i for i, _ in self.moving), *(_SHIFT.start + moving)], int)
        """The indices of all coordinates that move."""
        least = block_diag(np.diag([_LEAST_MASS[name] for name in SCALARS]), self.prior[1])
        self.least_mass = least[np.ix_(self.free, self.free)]

    def vector(self, values: Values) -> np.ndarray:
        """The coordinates of these values. A scalar that does not move has a placeholder."""
        scalars = [values[name] if name in self.names else 0.5 for name in SCALARS]
        line = np.linalg.solve(self._line(values), scalars[_ZEROS])
        logs = np.log(scalars[_SCALES]), logit(scalars[_ODDS])
        return np.concatenate([*logs, line, self.design.coefficients(values)])

    def values(self, vector: np.ndarray, others: Values) -> Values:
        """The inverse of `vector`."""
        line = self._line(others) @ vector[_ZEROS]
        scalars = np.concatenate([np.exp(vector[_SCALES]), expit(vector[_ODDS]), line]).tolist()
        weights = vector[_SHIFT][:-1].reshape(2, -1).copy()
        shift = {"motion_weights": weights, "wind_effect": vector[-1]}
        return others | {name: scalars[i] for i, name in self.moving} | shift

    def in_bounds(self, vector: np.ndarray) -> bool:
        """Whether the density can be computed here."""
        return bool(np.isfinite(vector).all() and abs(vector[_LOGS]).max() < _FARTHEST)

    def logp(self, values: Values) -> float:
        """The log prior of the coordinates, but for a constant."""
        total = sum(self.priors.logp(values, [name]) for _, name in self.moving)
        total += sum(math.log(_rate(name, values[name])[0]) for _, name in self.moving)
        offset = self.design.coefficients(values) - self.prior[0]
        return total - offset @ self.prior[1] @ offset / 2

    def gradient(self, values: Values, in_shift: np.ndarray, in_scalars: np.ndarray) -> np.ndarray:
        """From a likelihood's gradients to the posterior's, in the free coordinates."""
        gradient = np.zeros(_SHIFT.start + len(self.prior[0]))
        motion = self.design.motion
        for i, name in self.moving:
            # Differences suit any prior, and their error can only lower the acceptance rate.
            value = values[name]
            rate, bend = _rate(name, values[name])
            rise = self.priors.logp({name: value + _NUDGE * rate}, [name])
            rise -= self.priors.logp({name: value - _NUDGE * rate}, [name])
            gradient[i] = rate * in_scalars[i] + rise / (2 * _NUDGE) + bend
        gradient[_ZEROS] = gradient[_ZEROS] @ self._line(values)
        weights = (motion.down.T @ in_shift @ motion.across.T).sum(0) * motion.cells[:, None, None]
        gradient[_SHIFT.start : -1] = weights.ravel()
        gradient[-1] = np.vdot(in_shift, self.wind)
        gradient[_SHIFT] -= self.prior[1] @ (self.design.coefficients(values) - self.prior[0])
        return gradient[self.free]

    def _line(self, values: Values) -> np.ndarray:
        """The matrix that turns a line in c₁ + c₂Y into one in Y."""
        weights = values["bias_weights"]
        level = values["radar_bias"] + weights.sum() / max(weights.size, 1)
        return np.array([[1, level], [0, values["radar_exponent"]]])


def _rate(name: str, value: float) -> tuple[float, float]:
    """A scalar's derivative in its coordinate, and the derivative of the logarithm of that."""
    if name in SCALES:
        return value, 1.0
    return (value * (1 - value), 1 - 2 * value) if name in ODDS else (1.0, 0.0)
