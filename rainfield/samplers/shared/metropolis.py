"""Directions for Metropolis steps, learnt while tuning."""

import numpy as np
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state

_ACCEPTANCE = 0.3
_FIRST_WINDOW = 25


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
        self.shape = np.diag(0.2 * moving)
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
        self.lengths = self.lengths * np.exp(
            self.moving * (accepted - _ACCEPTANCE) / self.since**0.5
        )
        count = len(self.history)
        if count in _FIRST_WINDOW * 2 ** np.arange(12) and count < 0.8 * self.tune:
            covariance = np.atleast_2d(np.cov(self.history[count // 3 :].T))
            covariance += 0.01 * np.diag(covariance.diagonal()) + 1e-10 * np.eye(len(covariance))
            self.shape = np.zeros_like(self.shape)
            self.shape[np.ix_(self.moving, self.moving)] = np.linalg.cholesky(covariance).T
            self.lengths = np.full(self.moving.size, 1.5)
            self.since = 0
