"""The fixed-lag ensemble Kalman smoother of Johnson et al. (2021), section 5.3.

The state is x = (θ - μ, S). It evolves as x' = T x + w, and each scan reads y = θ - μ + v, where w
has the variance q in θ, and v the variance r. A Kalman smoother would need the covariance of x,
which is too large to store. An ensemble of m members stands in for it. At each scan:

1. **Forecast.** Every member takes the steps to the scan, with noise of its own.
2. **Analysis.** Every member moves by the gain times its own innovation, d = y - (θ - μ) - v,
   with an error v of its own. Without those errors the ensemble would end up too narrow.
3. **Smoothing.** The states of the last `lag` scans move too, by their covariance with θ.

The gain is the paper's (13). Let A be the members less their mean before the last step's noise is
added, and Aθ its rows for θ. That noise's variance is known, so only the rest is estimated:

    Cov(y) = Aθ Aθ' / (m - 1) + D,    D = q + r, which is diagonal.

By Woodbury's identity the update needs no matrix of cells by cells, but one of members by members:

    M = [(m - 1) I + Aθ' D⁻¹ Aθ]⁻¹ Aθ' D⁻¹ d,
    x += A M,    θ += q D⁻¹ (d - Aθ M).

An earlier ensemble X knows nothing of the last noise, and becomes X (I + M). A Gibbs sampler wants
only one member, X (I + M₁) (I + M₂) ... e for a unit vector e. So the product is taken from the
right, on a vector, when a state leaves the lag window, and earlier ensembles are never rewritten.
Members are exchangeable, so the first is as good as one chosen at random.

Ensembles are single precision, (θ or S, row, column, member).
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rainfield.numerics.advection_diffusion.ensemble import fast_bits, forecast, normals
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.localisation import patches

MEMBERS = 100
LAG = 3
"""The ensemble's size, and the lag in scans, that the paper uses."""


class _Waiting(NamedTuple):
    """A state in the lag window."""

    state: int
    ensemble: np.ndarray
    later_scans: range
    """The scans that smooth it."""


class EnsembleSmoother:
    """Approximate draws of θ - μ and S at every step, given one reading a cell and scan."""

    def __init__(
        self,
        shape: tuple[int, int],
        members: int,
        lag: int,
        taper: float | None = None,
        inflation: float = 1.0,
    ) -> None:
        self.shape = shape
        self.members = members
        self.lag = lag
        self.patches = patches(shape, taper)
        self.inflation = inflation

    def draw(
        self, evolution: Evolution, y: np.ndarray, precision: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The states (step, θ or S, row, column), given `y` and its `precision` (time, cell).

        A cell without a reading has a precision of zero.
        """
        scans = len(y)
        stencil = evolution.stencil
        bits = fast_bits(rng)
        states = np.empty((stencil.states(scans), 2, *self.shape))
        # Only the ensembles in the lag window are needed, so their memory is used again in turn.
        window = min(len(states), self.lag * stencil.steps + 2)
        ensembles = np.empty((window, 2, *self.shape, self.members), np.float32)
        waiting: deque[_Waiting] = deque()
        updates: dict[int, np.ndarray] = {}

        def wait(state: int, first_scan: int) -> None:
            later_scans = range(first_scan, min(first_scan + self.lag, scans))
            waiting.append(_Waiting(state, ensembles[state % window], later_scans))

        initial_sd = evolution.sd[2:, None, None, None]
        ensembles[0] = initial_sd * rng.standard_normal(ensembles.shape[1:], np.float32)
        wait(0, first_scan=0)
        for scan, (first, last) in enumerate(stencil.spans(scans)):
            for step in range(first, last):
                before = ensembles[step % window]
                after = ensembles[(step + 1) % window]
                if step + 1 < last:
                    forecast(before, after, evolution, step, bits)
                    wait(step + 1, first_scan=scan)
                    # Without a lag, the window has no room for the steps between two scans.
                    self._release(waiting, updates, scan, states)
                else:
                    forecast(before, after, evolution, step, bits=None)
                    updates[scan] = self._analyse(after, y[scan], precision[scan], evolution, bits)
                    wait(last, first_scan=scan + 1)
            self._release(waiting, updates, scan + 1, states)
            updates.pop(scan - self.lag, None)
        return states

    def _analyse(
        self,
        ensemble: np.ndarray,
        y: np.ndarray,
        precision: np.ndarray,
        evolution: Evolution,
        bits: np.random.BitGenerator,
    ) -> np.ndarray:
        """Add the last step's noise to a forecast, and update it, in place.

        Returns M for each patch, (patch, member, member).
        """
        m = self.members
        x = ensemble.reshape(2, -1, m)
        centre = x.mean(-1, keepdims=True)
        anomalies = x - centre  # A
        if self.inflation != 1:
            # Sampling error leaves a small ensemble too sure of itself; this widens it again.
            anomalies *= self.inflation
            x[:] = centre + anomalies

        noise = normals(bits, 3 * x[0].size).reshape(3, -1, m)  # of θ, of S, and of the readings
        x += noise[:2] * evolution.sd[:2, None, None].astype(np.float32)
        error_sd = np.where(precision > 0, precision, 1) ** -0.5
        errors = np.float32(error_sd[:, None]) * noise[2]  # v
        innovations = np.float32(y[:, None]) - x[0] - errors  # d

        q = float(evolution.sd[0] ** 2)
        # D⁻¹ = 1 / (q + r), written so that it is zero where there is no reading.
        inverse = (precision / (1 + q * precision)).astype(np.float32)[:, None]

        updates = np.empty((len(self.patches), m, m))
        for update, (cells, sources, weights) in zip(updates, self.patches, strict=True):
            seen = anomalies[0, sources]  # Aθ
            weighted = (seen * (inverse[sources] * weights)).T  # Aθ' D⁻¹
            gram = np.float64(weighted @ seen) + (m - 1) * np.eye(m)
            update[:] = np.linalg.solve(gram, weighted @ innovations[sources])  # M
            # M's columns sum to zero but for rounding, which X (I + M) would multiply by X's mean.
            update -= update.mean(0)
            change = anomalies[:, cells] @ np.float32(update)
            change[0] += q * inverse[cells] * (innovations[cells] - change[0])
            x[:, cells] += change
        return updates

    def _release(
        self,
        waiting: deque[_Waiting],
        updates: dict[int, np.ndarray],
        scans_done: int,
        states: np.ndarray,
    ) -> None:
        """Write into `states` the first member of each state that has had all its updates."""
        mixtures: dict[range, np.ndarray] = {}  # the steps between two scans share theirs
        while waiting and waiting[0].later_scans.stop <= scans_done:
            state, ensemble, later_scans = waiting.popleft()
            if later_scans not in mixtures:
                mixtures[later_scans] = self._mixture([updates[scan] for scan in later_scans])
            members = ensemble.reshape(2, -1, self.members)
            smoothed = states[state].reshape(2, -1)
            for patch, mixture in zip(self.patches, mixtures[later_scans], strict=True):
                smoothed[:, patch.cells] = members[:, patch.cells] @ mixture

    def _mixture(self, updates: list[np.ndarray]) -> np.ndarray:
        """(I + M₁) (I + M₂) ... e: each member's share in the smoothed first, (patch, member)."""
        mixture = np.zeros((len(self.patches), self.members, 1))
        mixture[:, 0] = 1
        for update in reversed(updates):
            mixture += update @ mixture
        return mixture[..., 0].astype(np.float32)
