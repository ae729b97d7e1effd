"""A Gaussian field that is diagonal in wavenumber, given a noisy view of all its cells."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rainfield.numerics import kalman, kalman_gradient, lanes
from rainfield.numerics.fourier import Sites, Waves
from rainfield.numerics.kalman import System
from rainfield.numerics.normal import LOG_ROOT_TWO_PI

_NOTHING = np.empty((0, 0, 0, lanes.WIDTH))


class Dynamics(Protocol):
    """How a field's parameters make the transition and the innovation of each wavenumber."""

    def fill(self, waves: Waves, parameters: Sequence[np.ndarray], system: System) -> None:
        """Write the system of these parameters into `system`."""

    def pull_back(
        self, waves: Waves, parameters: Sequence[np.ndarray], gradient: System
    ) -> list[np.ndarray]:
        """Turn a gradient with respect to the system into one for each parameter."""

    def scans_of(self, position: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """The scan that each element of a parameter acts on; None if it acts on all."""


class Gradient(NamedTuple):
    """A log-likelihood, and a gradient with respect to all that a smoother depends on."""

    log_likelihood: float
    parameters: list[np.ndarray]
    nugget: float
    y: np.ndarray


class Smoother:
    """The zero-mean field x of some dynamics, seen as y = x + noise of variance `nugget`.

    Fields go in and out as coefficients (see `fourier`). The arrays are large, so a smoother is
    made once and `set` to new parameters, and a result lasts until the method's next call.
    """

    def __init__(self, dynamics: Dynamics, waves: Waves, scans: int) -> None:
        self.dynamics, self.waves, self.scans = dynamics, waves, scans
        self._system, self._d_system = (System.zeros(waves.blocks, scans) for _ in range(2))
        self._gains = lanes.zeros(waves.blocks, scans, 4)
        self._drawn, self._d_y = (lanes.zeros(waves.blocks, scans, 2) for _ in range(2))
        self._parameters: list[np.ndarray] = []
        self.nugget = self._log_det = np.nan

    def set(self, parameters: Sequence[np.ndarray], nugget: float) -> "Smoother":
        """Move to these parameters of the dynamics."""
        if nugget != self.nugget or not all(map(np.array_equal, parameters, self._parameters)):
            self._parameters, self.nugget = [np.array(p, float) for p in parameters], float(nugget)
            self.dynamics.fill(self.waves, self._parameters, self._system)
            self._log_det = kalman.filter_gains(
                self._system, self.nugget, self.waves.parts, self._gains
            )
        return self

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """x from its prior."""
        kalman.simulate(self._system, self.waves.white(self.scans, 2, rng), self._drawn)
        return self._drawn

    def solve(self, y: np.ndarray) -> np.ndarray:
        """Replace y, or its first blocks, by Cov(y)^-1 y."""
        kalman.solve(self._system.transition, self._gains, self.nugget, y, y)
        return y

    def covariance_times(self, sites: Sites, w: np.ndarray) -> np.ndarray:
        """Cov(x | y) between some sites, times `w` (time, site)."""
        r = self.nugget
        if sites.basis is None:
            return r * w - r * r * sites.read(self.solve(sites.spread(w, self._d_y)))
        sums = lanes.zeros(*w.shape)
        kalman.solve_at_sites(self._system.transition, self._gains, r, sites.basis, w, sums)
        return r * w - r * r * sums.sum(-1)

    def draw(self, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """x given y, as a linear function of y and three fields of white `noise`."""
        kalman.draw(self._system, self._gains, self.nugget, y, noise, self._drawn)
        return self._drawn

    def pull(self, noise: np.ndarray, w: np.ndarray) -> None:
        """Change `noise` as little as will add Cov(x | y) w to the draw."""
        kalman.pull(self._system, self._gains, self.nugget, w, noise)

    def covariances(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Cov(x | y) between some sites, (time, site, site): in one scan, and with the last."""
        same, lagged = self._drawn, self._d_y
        kalman.covariances(self._system.transition, self._gains, self.nugget, same, lagged)
        return sites.covariance(same), sites.covariance(lagged)

    def last_second_state(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the unobserved state at the last scan, given x. The nugget must be zero."""
        means = lanes.zeros(self.waves.blocks, 2, 2)
        kalman.last_states(self._system.transition, self._gains, self.nugget, x, means)
        sd = np.sqrt(self._gains[:, -1:, kalman.P22, None])
        return means[:, 1:] + sd * self.waves.white(1, 1, rng)

    def gradient(
        self, y: np.ndarray, noise: np.ndarray = _NOTHING, w: np.ndarray = _NOTHING
    ) -> Gradient:
        """log p(y), and the gradient of log p(y) + w · draw(y, noise)."""
        sums = lanes.zeros(self.waves.blocks, 2)
        out = (self._d_system, self._d_y, sums)
        kalman_gradient.gradient(
            self._system, self._gains, self.nugget, self.waves.parts, y, noise, w, out
        )
        quadratic, d_nugget = sums.sum((0, 2))
        constant = self.scans * self.waves.size * LOG_ROOT_TWO_PI
        return Gradient(
            -0.5 * (quadratic + self._log_det) - constant,
            self.dynamics.pull_back(self.waves, self._parameters, self._d_system),
            d_nugget,
            self._d_y,
        )
