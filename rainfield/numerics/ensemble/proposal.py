"""Metropolis proposals for a few parameters whose likelihood is dear and has no gradient.

The posterior is first approximated by a Student-t distribution. A proposal shrinks the present
point towards that centre and adds noise, in a way that leaves the Student-t as it is: the
t-preconditioned Crank-Nicolson move (Grumitt, Karamanis and Seljak, 2024). With a small step it is
a random walk. With a step of one it is an independent draw, and nearly every draw then counts.
"""

import math
from typing import NamedTuple

import numpy as np

_NU = 3.0
"""The Student-t's degrees of freedom. Tails heavier than the posterior's keep a chain moving."""
_ACCEPTANCE = 0.3
_SHORTEST = 0.02
_MOVES_PER_PARAMETER = 10
"""So many accepted moves count as much as the earlier approximation."""


class Proposal(NamedTuple):
    """The Student-t's centre and the Cholesky factor of its scale, and the step from 0 to 1."""

    centre: np.ndarray
    factor: np.ndarray
    step: float = 0.5

    def draw(self, now: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """New parameters, and the log of the proposal's part in the acceptance ratio."""
        white = np.linalg.solve(self.factor, now - self.centre)
        shape = (_NU + white.size) / 2
        variance = (_NU + white @ white) / (2 * rng.standard_gamma(shape))
        noise = math.sqrt(variance) * rng.standard_normal(white.size)
        moved = math.sqrt(1 - self.step**2) * white + self.step * noise
        ratio = shape * math.log((_NU + moved @ moved) / (_NU + white @ white))
        return self.centre + self.factor @ moved, ratio

    def tuned(self, acceptance: float, draws: int) -> "Proposal":
        """After one more of so many draws, by Robbins and Monro's rule."""
        step = self.step * math.exp((acceptance - _ACCEPTANCE) / math.sqrt(draws))
        return self._replace(step=min(max(step, _SHORTEST), 1.0))

    def refitted(self, history: np.ndarray) -> "Proposal":
        """Towards the moments of some draws, (draw, parameter), as far as they have moved."""
        moves = np.diff(history, axis=0).any(1).sum() * self.step**2
        share = moves / (moves + _MOVES_PER_PARAMETER * (1 + self.centre.size) / 2)
        shift = history.mean(0) - self.centre
        covariance = share * np.atleast_2d(np.cov(history.T))
        covariance += (1 - share) * (self.factor @ self.factor.T + share * np.outer(shift, shift))
        return Proposal(self.centre + share * shift, np.linalg.cholesky(covariance), self.step)
