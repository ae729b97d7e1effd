"""A Gaussian field that is diagonal in wavenumber, given a noisy view of all its cells."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rainfield.numerics.fourier import adjoint, kalman, simd
from rainfield.numerics.fourier.basis import FourierBasis, ObservationOperator
from rainfield.numerics.fourier.kalman import System
from rainfield.numerics.normal import LOG_ROOT_TWO_PI

_NOTHING = np.empty((0, 0, 0, simd.WIDTH))


class Dynamics(Protocol):
    """How a field's parameters make the transition and the innovation of each wavenumber."""

    def fill(self, fourier: FourierBasis, parameters: Sequence[np.ndarray], system: System) -> None:
        """Write the system of these parameters into `system`."""

    def pull_back(
        self, fourier: FourierBasis, parameters: Sequence[np.ndarray], gradient: System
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

    Fields go in and out as coefficients (see `basis`). The arrays are large, so a smoother is
    made once and `set` to new parameters, and a result lasts until the method's next call.
    """

    def __init__(self, dynamics: Dynamics, fourier: FourierBasis, scans: int) -> None:
        self.dynamics = dynamics
        self.fourier = fourier
        self.scans = scans
        self.system, self._d_system = (System.zeros(fourier.blocks, scans) for _ in range(2))
        self._gains = simd.zeros(fourier.blocks, scans, 4)
        self._drawn, self._d_y = (simd.zeros(fourier.blocks, scans, 2) for _ in range(2))
        self._parameters: list[np.ndarray] = []
        self.nugget = self._log_det = np.nan

    def set(self, parameters: Sequence[np.ndarray], nugget: float) -> "Smoother":
        """Move to these parameters of the dynamics."""
        if not self._parameters or not all(map(np.array_equal, parameters, self._parameters)):
            self._parameters = [np.array(p, float) for p in parameters]
            self.nugget = np.nan
            self.dynamics.fill(self.fourier, self._parameters, self.system)
        return self.with_nugget(nugget)

    def with_nugget(self, nugget: float) -> "Smoother":
        """Move to this nugget."""
        if nugget != self.nugget:
            self.nugget = float(nugget)
            self._log_det = kalman.filter_gains(
                self.system, self.nugget, self.fourier.parts, self._gains
            )
        return self

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """x from its prior."""
        return self.simulate_states(rng)[0]

    def simulate_states(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """x from its prior, and both states at the last scan, along the time axis."""
        last = simd.zeros(self.fourier.blocks, 2, 2)
        kalman.simulate(self.system, self.fourier.white(self.scans, 2, rng), self._drawn, last)
        return self._drawn, last

    def mean(self, y: np.ndarray) -> np.ndarray:
        """Replace y by E(x | y)."""
        kalman.solve(self.system.transition, self._gains, self.nugget, y, self._drawn)
        self._drawn *= self.nugget
        y -= self._drawn
        return y

    def solve(self, y: np.ndarray) -> np.ndarray:
        """Replace y, or its first blocks, by Cov(y)^-1 y."""
        kalman.solve(self.system.transition, self._gains, self.nugget, y, y)
        return y

    def solve_level(self, levels: np.ndarray | float = 1.0) -> np.ndarray:
        """`solve` for values at wavenumber zero, which is how a change of the mean enters."""
        block = simd.zeros(1, self.scans, 2)
        block[0, :, 0, 0] = levels
        return self.solve(block)[0, :, 0, 0]

    def covariance_times(self, sites: ObservationOperator, w: np.ndarray) -> np.ndarray:
        """Cov(x | y) between some sites, times `w` (time, site)."""
        r = self.nugget
        if sites.basis is None:
            return r * w - r * r * sites.read(self.solve(sites.spread(w, self._d_y)))
        sums = simd.zeros(*w.shape)
        kalman.solve_at_sites(self.system.transition, self._gains, r, sites.basis, w, sums)
        return r * w - r * r * sums.sum(-1)

    def draw(self, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """x given y, as a linear function of y and three fields of white `noise`."""
        kalman.draw(self.system, self._gains, self.nugget, y, noise, self._drawn)
        return self._drawn

    def pull(self, noise: np.ndarray, w: np.ndarray) -> None:
        """Change `noise` as little as will add Cov(x | y) w to the draw."""
        kalman.pull(self.system, self._gains, self.nugget, w, noise)

    def noise_of(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """White noise, given that its draw is x: any noise, pulled by Cov(x | y)^-1 (x - draw)."""
        nugget = self.nugget
        noise = self.fourier.white(self.scans, 3, rng)
        gap = simd.copy(x)
        gap -= self.draw(y, noise)
        # The draw's precision is the prior's plus that of y.
        w = self.with_nugget(0.0).solve(simd.copy(gap))
        w += gap / nugget
        self.with_nugget(nugget).pull(noise, w)
        return noise

    def covariances(self, sites: ObservationOperator) -> tuple[np.ndarray, np.ndarray]:
        """Cov(x | y) between some sites, (time, site, site): in one scan, and with the last."""
        same = self._drawn
        lagged = self._d_y
        kalman.covariances(self.system.transition, self._gains, self.nugget, same, lagged)
        return sites.covariance(same), sites.covariance(lagged)

    def last_states(self, y: np.ndarray) -> np.ndarray:
        """The means of both states at the last scan given y, along the time axis."""
        means = simd.zeros(self.fourier.blocks, 2, 2)
        kalman.last_states(self.system.transition, self._gains, self.nugget, y, means)
        return means

    def last_second_state(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the unobserved state at the last scan, given x. The nugget must be zero."""
        sd = np.sqrt(self._gains[:, -1:, kalman.P22, None])
        return self.last_states(x)[:, 1:] + sd * self.fourier.white(1, 1, rng)

    def by_wave(self, y: np.ndarray) -> tuple[np.ndarray, System, np.ndarray]:
        """Each mode's log p(y), up to a constant, and its gradient for the system and nugget."""
        sums = self._differentiate(y, _NOTHING, _NOTHING)
        log_det = -self.fourier.parts * np.log(self._gains[:, :, kalman.INVERSE_F]).sum(1)
        return -0.5 * (sums[:, 0] + log_det), self._d_system, sums[:, 1]

    def gradient(
        self, y: np.ndarray, noise: np.ndarray = _NOTHING, w: np.ndarray = _NOTHING
    ) -> Gradient:
        """log p(y), and the gradient of log p(y) + w · draw(y, noise)."""
        quadratic, d_nugget = self._differentiate(y, noise, w).sum((0, 2))
        constant = self.scans * self.fourier.size * LOG_ROOT_TWO_PI
        return Gradient(
            -0.5 * (quadratic + self._log_det) - constant,
            self.dynamics.pull_back(self.fourier, self._parameters, self._d_system),
            d_nugget,
            self._d_y,
        )

    def _differentiate(self, y: np.ndarray, noise: np.ndarray, w: np.ndarray) -> np.ndarray:
        sums = simd.zeros(self.fourier.blocks, 2)
        out = (self._d_system, self._d_y, sums)
        adjoint.gradient(
            self.system, self._gains, self.nugget, self.fourier.parts, y, noise, w, out
        )
        return sums
