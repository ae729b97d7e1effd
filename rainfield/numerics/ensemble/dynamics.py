"""Dynamics for the ensemble smoother: any compiled function, and autoregressions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rainfield.numerics.ensemble.system import Dynamics, Overflow


class FunctionDynamics(Dynamics):
    """f(states, *inputs at the step, *parameters), for states (member, ...).

    `shape` is that of all states, (step, ...). What varies in time ends at the last step.
    """

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        shape: tuple[int, ...],
        initial_mean: Any,
        initial_sd: Any,
        innovation_sd: Any,
        *,
        inputs: Sequence[np.ndarray],
        parameters: Sequence[np.ndarray],
    ) -> None:
        self.function = function
        self.steps = shape[0]
        self.state = shape[1:]
        self.size = math.prod(self.state)
        self.inputs = inputs
        self.parameters = parameters
        self.initial_mean = self._column(initial_mean)
        self.initial_sd = self._column(initial_sd)
        self.varying = np.ndim(innovation_sd) == len(shape)
        self.sd = innovation_sd if self.varying else self._column(innovation_sd)

    def forecast(self, ensemble: np.ndarray, step: int) -> np.ndarray:
        """The function of each member."""
        members = ensemble.shape[1]
        if not step:
            return np.repeat(self.initial_mean, members, axis=1)
        states = np.ascontiguousarray(ensemble.T).reshape(members, *self.state)
        now = [series[step - self.steps, ...] for series in self.inputs]
        following = self.function(states, *now, *self.parameters)
        return following.reshape(members, -1).T.copy()

    def noise_sd(self, step: int) -> np.ndarray:
        """The initial sd, and then the innovations'."""
        if not step:
            return self.initial_sd
        return self._column(self.sd[step - self.steps]) if self.varying else self.sd

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """All states, from their prior."""
        states = rng.standard_normal((self.steps, self.size, 1))
        previous = np.empty((0, 1))
        with np.errstate(all="ignore"):
            for step, state in enumerate(states):
                state *= self.noise_sd(step)
                state += self.forecast(previous, step)
                if not np.isfinite(state).all():
                    raise Overflow(step)
                previous = state
        return states.reshape(self.steps, *self.state)

    def _column(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), self.state).reshape(-1, 1)


class Autoregressions(Dynamics):
    """Independent series: x[t] = level[t] + Σ coefficient[j] x[t - 1 - j] + sd[t] × noise.

    `levels` and `sds` are (step, series), and `coefficients` (order, series). The first `order`
    values have no such sum. The state is the latest `order` values, newest first.
    """

    def __init__(self, levels: np.ndarray, sds: np.ndarray, coefficients: np.ndarray) -> None:
        self.levels = levels
        self.sds = sds
        self.coefficients = coefficients
        self.steps = len(levels)
        self.size = coefficients.size

    def forecast(self, ensemble: np.ndarray, step: int) -> np.ndarray:
        """The new values, and the older ones moved back by one place."""
        order, series = self.coefficients.shape
        following = np.zeros((self.size, ensemble.shape[1]))
        following[:series] = self.levels[step, :, None]
        if step:
            following[series:] = ensemble[:-series]
        if step >= order:
            earlier = ensemble.reshape(order, series, -1)
            following[:series] += (self.coefficients[..., None] * earlier).sum(0)
        return following

    def noise_sd(self, step: int) -> np.ndarray:
        """Only the new values have noise."""
        sd = np.zeros((self.size, 1))
        sd[: self.sds.shape[1], 0] = self.sds[step]
        return sd
