"""Hamiltonian Monte Carlo on the field, a smooth shift and the parameters that the field pins.

Given the field, thousands of cells fix the noise, the precisions and the shift far more tightly
than the readings do. So they move together, with the field in the coordinates of `Whitening`.
"""

import math
from collections.abc import Callable

import numpy as np

from rainfield.numerics.car_shift.design import CarDesign
from rainfield.numerics.car_shift.whitening import Whitening, anchors
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.coordinates import Coordinates
from rainfield.samplers.shared.priors import FixedPriors

# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014). On thousands of nearly normal
# variables it goes several times as far as the leapfrog for each gradient.
_KICK = 0.38111989033452
_DRIFT = _KICK / (6 * _KICK - 1)
_STAGES = ((_DRIFT, _KICK), (1 - 2 * _DRIFT, _KICK), (_DRIFT, 1 - 2 * _KICK))
"""Each stage's drift and kick, as shares of a step."""
_STEPS = (3, 4, 5, 6, 12)
"""Short paths serve most parameters best, and a long one now and then crosses between peaks."""
_JITTER = (0.7, 1.1)
"""The range of a random factor on the step, so that no path keeps coming back to its start."""
_ACCEPTANCE = 0.8
"""What tuning aims at, as PyMC's NUTS does by default."""
_LONGEST_STEP = 2.5
"""In units in which every coordinate has an sd of about one."""
_SETTLING = 10
"""Rounds without the move. From the rough start, it could fling the shift onto another peak."""
_EARLY_ROUNDS = 30
"""In so many first rounds of tuning, the whitening and the mass are learnt from every draw."""
_LEARN_EVERY = 4
"""The rounds between such lessons after that, since the mass costs a gradient for each row."""
_NUDGE = 1e-5
"""The step of the differences that give the mass."""


class JointMove:
    """The move. What it learns while tuning is in `memory`."""

    def __init__(self, design: CarDesign, priors: FixedPriors) -> None:
        self.design = design
        self.coordinates = Coordinates(design, priors)
        self.names = self.coordinates.names

    def __call__(
        self,
        values: Values,
        shift: np.ndarray,
        memory: Values,
        tune: bool,
        rng: np.random.Generator,
    ) -> tuple[Values, float]:
        """New values and their chance of acceptance. `shift` follows in place."""
        design = self.design
        coordinates = self.coordinates
        rounds = memory["rounds"]
        due = rounds < _EARLY_ROUNDS or rounds % _LEARN_EVERY == 0
        learning = "joint_size" not in memory or (tune and due)
        # Averages forget all but the last third or so of the rounds.
        news = min(0.25, 16 / rounds)
        latest = anchors(design, values, shift) if learning else {}
        known = memory.setdefault("anchors", latest)
        # A draw counts only from the next round on, or the coordinates would be bent towards it.
        memory["anchors"] = known | _blended(known, latest, news)
        if tune and rounds <= _SETTLING:
            return values, math.nan

        whitening = Whitening(design, values, known)
        white, jacobian = whitening.white(values, shift)
        vector = coordinates.vector(values)

        def gradient(white: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = coordinates.values(vector, values)
            in_white, *others = whitening.gradient(white, moved, design.shift(moved))
            return in_white, coordinates.gradient(moved, *others)

        if learning:
            mass = self._mass(lambda v: gradient(white, v)[1], vector)
            memory |= _blended(memory, {"joint_mass": mass}, news)
            memory.setdefault("joint_size", 1.0)

        # One path, from fresh momenta. `root` turns those of the parameters into velocities.
        root = np.linalg.inv(np.linalg.cholesky(memory["joint_mass"])).T
        size = memory["joint_size"] * rng.uniform(*_JITTER)
        steps = int(rng.choice(_STEPS))
        momenta = rng.standard_normal(white.shape), rng.standard_normal(len(root))
        before = self._logp(values, shift) + jacobian - sum(np.vdot(p, p) for p in momenta) / 2
        chance = 0.0
        with np.errstate(all="ignore"):
            if self._integrate(gradient, white, vector, momenta, root, size, steps):
                moved = coordinates.values(vector, values)
                new_shift = design.shift(moved)
                moved["log_rain"], jacobian = whitening.field(white, moved, new_shift)
                gain = self._logp(moved, new_shift) + jacobian - before
                gain -= sum(np.vdot(p, p) for p in momenta) / 2
                chance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0

        if tune:
            # A Robbins-Monro step on the log of the step size.
            pace = min(0.5, 10 / rounds)
            longer = memory["joint_size"] * math.exp(pace * (chance - _ACCEPTANCE))
            memory["joint_size"] = min(longer, _LONGEST_STEP)
        if rng.random() < chance:
            values = moved
            shift[:] = new_shift
        return values, chance

    def _logp(self, values: Values, shift: np.ndarray) -> float:
        return self.design.logp(values, shift) + self.coordinates.logp(values)

    def _integrate(
        self,
        gradient: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
        white: np.ndarray,
        vector: np.ndarray,
        momenta: tuple[np.ndarray, np.ndarray],
        root: np.ndarray,
        size: float,
        steps: int,
    ) -> bool:
        """Follow the dynamics in place, and say whether the path stayed within bounds."""
        # The last kick of one step and the first of the next are made as one.
        half = 0.5 - _KICK
        stages = [(0.0, half), *_STAGES * steps]
        stages[-1] = _DRIFT, half
        of_white, of_vector = momenta
        for drift, kick in stages:
            white += drift * size * of_white
            vector[self.coordinates.free] += drift * size * (root @ of_vector)
            if not self.coordinates.in_bounds(vector):
                return False
            in_white, in_vector = gradient(white, vector)
            of_white += kick * size * in_white
            of_vector += kick * size * (in_vector @ root)
        return True

    def _mass(self, gradient: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
        """The curvature given z, made positive: with it the coordinates swing as fast as z does."""
        free = self.coordinates.free
        here = gradient(vector)
        least = self.coordinates.least_mass
        changes = np.empty((free.size, free.size))
        for change, nudge in zip(changes, _NUDGE * np.eye(vector.size)[free], strict=True):
            change[:] = (here - gradient(vector + nudge)) / _NUDGE
        scale = np.sqrt(abs(changes.diagonal()) + least.diagonal())
        scales = np.outer(scale, scale)
        sizes, axes = np.linalg.eigh((changes + changes.T) / (2 * scales))
        return scales * (axes * abs(sizes) @ axes.T) + least


def _blended(averages: Values, new: Values, share: float) -> Values:
    before = new | averages
    return {name: share * x + (1 - share) * before[name] for name, x in new.items()}
