"""The fixed-lag ensemble Kalman smoother of Johnson et al. (2021), section 5.3.

The gain is their (13), inverted by Woodbury's identity in the space of the members. An update of
an earlier state multiplies its ensemble on the right by a small matrix. Only one member is
returned, so those matrices are applied to one vector when a state leaves the lag window, and
never to the ensemble. Members are exchangeable, so the first is as good as one chosen at random.

Ensembles are single precision, (θ or S, row, column, member), with the mean taken out of θ.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from rainfield.numerics.advection_diffusion.ensemble import forecast, normals
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters


class Patch(NamedTuple):
    """Cells that are updated together, the cells whose readings they use, and by how much."""

    cells: Any
    sources: Any
    weights: Any


def patches(shape: tuple[int, int], taper: float | None) -> list[Patch]:
    """The whole grid; or tiles that weigh readings by distance, down to nothing at `taper` cells.

    This is localisation in the space of the observations (Hunt, Kostelich and Szunyogh, 2007).
    """
    if taper is None:
        return [Patch(slice(None), slice(None), np.float32(1))]
    side = max(1, round(taper / 2))
    tiles = []
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    for rows in np.array_split(np.arange(shape[0]), -(-shape[0] // side)):
        for columns in np.array_split(np.arange(shape[1]), -(-shape[1] // side)):
            dy, dx = (
                np.abs((np.arange(n)[:, None] - own + n / 2) % n - n / 2).min(1)
                for n, own in zip(shape, (rows, columns), strict=True)
            )
            share = np.hypot(dy[:, None], dx).ravel() / taper
            near = np.flatnonzero(share < 1)
            wendland = (1 - share[near]) ** 4 * (1 + 4 * share[near])
            tiles.append(Patch(index[np.ix_(rows, columns)].ravel(), near, np.float32(wendland)))
    return tiles


class EnsembleSmoother:
    """Approximate draws of θ - μ and S at every step, given one reading a cell and scan."""

    def __init__(
        self,
        stencil: Stencil,
        grid: tuple[int, int, int],
        members: int,
        lag: int,
        taper: float | None = None,
        inflation: float = 1.0,
    ) -> None:
        self.stencil = stencil
        self.grid = grid
        self.members = members
        self.lag = min(lag, grid[0])
        self.patches = patches(grid[1:], taper)
        self.inflation = inflation

    def draw(
        self,
        p: StencilParameters,
        y: np.ndarray,
        precision: np.ndarray,
        rng: np.random.Generator,
        local: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states (step, θ or S, row, column), given `y` and its `precision` (time, cell).

        `local` is any wind (2, row, column) beside the velocity, along the columns and rows.
        """
        scans, *shape = self.grid
        steps = self.stencil.steps
        bits = np.random.SFC64(rng.integers(2**63, size=4))
        states = np.empty((self.stencil.states(scans), 2, *shape))
        ring = np.empty((min(len(states), self.lag * steps + 2), 2, *shape, self.members), "f4")
        sd = np.sqrt(self.stencil.variances(p))
        ring[0] = rng.standard_normal(ring.shape[1:], "f4") * sd[2:, None, None, None]
        velocity = self.stencil.on_grid(p.velocity)

        # Each state waits, with the number of the first scan to update it, until its last has.
        waiting: deque[tuple[int, int, int]] = deque([(0, 0, self.lag)])
        updates: dict[int, np.ndarray] = {}
        for state in range(1, len(states)):
            scan = -(-(state - 1) // steps)
            is_scan = (state - 1) % steps == 0
            self._release(waiting, updates, scan, ring, states)
            before, after = ring[(state - 1) % len(ring)], ring[state % len(ring)]
            forecast(before, after, p, velocity[:, state - 1], local, sd * (not is_scan), bits)
            if is_scan:
                updates[scan] = self._assimilate(after, y[scan], precision[scan], sd, bits)
                updates.pop(scan - self.lag - 1, None)
            waiting.append((state, scan + is_scan, scan + is_scan + self.lag))
        last = deque((state, first, min(stop, scans)) for state, first, stop in waiting)
        self._release(last, updates, scans, ring, states)
        return states

    def _release(
        self, waiting: Any, updates: dict[int, np.ndarray], scans_done: int, ring: Any, states: Any
    ) -> None:
        """Write out the first member of each state that has had all its updates."""
        span = None
        mix = np.empty(0)
        while waiting and (waiting[0][2] <= scans_done or not self.lag):
            state, first, stop = waiting.popleft()
            if span != (first, stop):
                span = (first, stop)
                mix = np.zeros((len(self.patches), self.members, 1))
                mix[:, 0] = 1
                for scan in reversed(range(first, stop)):
                    mix += updates[scan] @ mix
            ensemble = ring[state % len(ring)].reshape(2, -1, self.members)
            for patch, vector in zip(self.patches, mix.astype("f4"), strict=True):
                states[state].reshape(2, -1)[:, patch.cells] = (
                    ensemble[:, patch.cells] @ vector[:, 0]
                )

    def _assimilate(
        self, ensemble: np.ndarray, y: np.ndarray, precision: np.ndarray, sd: np.ndarray, bits: Any
    ) -> np.ndarray:
        """Add noise to a deterministic forecast and update it, in place.

        Returns, for each patch, the M by which an earlier ensemble X becomes X (I + M).
        """
        members = self.members
        variance = float(sd[0] ** 2)
        x = ensemble.reshape(2, -1, members)
        centre = x.mean(-1, keepdims=True)
        spread = x - centre
        if self.inflation != 1:
            spread *= self.inflation
            x[:] = centre + spread
        noise = normals(bits, 3 * x[0].size).reshape(3, -1, members)
        x += noise[:2] * sd[:2, None, None].astype("f4")
        error_sd = np.where(precision > 0, precision, 1) ** -0.5
        misfit = np.float32(y[:, None]) - x[0] - np.float32(error_sd[:, None]) * noise[2]
        # The inverse of F W F' + V, which is diagonal once a cell's readings are pooled.
        inverse = (precision / (1 + variance * precision)).astype("f4")[:, None]

        mixes = np.empty((len(self.patches), members, members))
        for mix, (cells, sources, weights) in zip(mixes, self.patches, strict=True):
            seen = spread[0, sources]
            weighted = (seen * (inverse[sources] * np.reshape(weights, (-1, 1)))).T
            gram = np.float64(weighted @ seen) + (members - 1) * np.eye(members)
            mix[:] = np.linalg.solve(gram, weighted @ misfit[sources])
            mix -= mix.mean(0)  # zero already, but for rounding
            change = spread[:, cells] @ np.float32(mix)
            change[0] += variance * inverse[cells] * (misfit[cells] - change[0])
            x[:, cells] += change
        return mixes
