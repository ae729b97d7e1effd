"""Directions for Metropolis steps, learnt while tuning."""

import numpy as np
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state

_ACCEPTANCE = 0.3
"""What tuning aims for: between the best rates in one dimension and in many, 0.44 and 0.23."""
_FIRST_STEP = 0.2
"""Along each coordinate, until there is a covariance."""
_ESTIMATED_AT = 25 * 2 ** np.arange(12)
"""The numbers of draws at which the covariance is estimated anew, from their later two thirds."""
_ESTIMATED_UNTIL = 0.8
"""The share of tuning after which only the steps' lengths change."""
_FIRST_LENGTH = 1.5
"""Of a step along a new direction, in sds."""
_SHRINKAGE = 0.01
_LEAST_VARIANCE = 1e-10
"""The share by which each variance is raised, and what is added to it, so that the covariance has
a factor even if a coordinate never moved."""


@dataclass_state
class DirectionsState(DataClassState):
    """What tuning has learnt."""

    tune: int
    history: np.ndarray
    shape: np.ndarray
    lengths: np.ndarray
    since: int


class AdaptiveProposal(WithSamplingState):
    """Steps along the columns of the Cholesky factor of the `moving` coordinates' covariance.

    Step i changes no coordinate before the ith, so the dearest to change should come first.
    """

    _state_class = DirectionsState

    def __init__(self, moving: np.ndarray, tune: int) -> None:
        self.moving = moving
        self.tune = tune
        self.since = 0
        self.history = np.empty((0, moving.sum()))
        self.shape = np.diag(_FIRST_STEP * moving)
        self.lengths = np.ones(moving.size)

    @property
    def steps(self) -> np.ndarray:
        """One in each row; zeros for a coordinate that is fixed."""
        return self.lengths[:, None] * self.shape

    def adapt(self, position: np.ndarray, accepted: np.ndarray) -> None:
        """Take in a draw of tuning, and the share of each step's tries that were accepted."""
        if not self.moving.any() or len(self.history) >= self.tune:
            return
        self.history = np.vstack([self.history, position[self.moving]])
        self.since += 1
        change = self.moving * (accepted - _ACCEPTANCE) / self.since**0.5  # Robbins and Monro's
        self.lengths = self.lengths * np.exp(change)
        count = len(self.history)
        if count in _ESTIMATED_AT and count < _ESTIMATED_UNTIL * self.tune:
            covariance = np.atleast_2d(np.cov(self.history[count // 3 :].T))
            covariance += np.diag(_SHRINKAGE * covariance.diagonal() + _LEAST_VARIANCE)
            self.shape = np.zeros_like(self.shape)
            self.shape[np.ix_(self.moving, self.moving)] = np.linalg.cholesky(covariance).T
            self.lengths = np.full(self.moving.size, _FIRST_LENGTH)
            self.since = 0
