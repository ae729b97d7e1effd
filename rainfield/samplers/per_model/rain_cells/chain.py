"""One Markov chain on the cells and the wind of one scan, given draws of the scan before."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rainfield.numerics.rain_cells import jumps, leapfrog
from rainfield.numerics.rain_cells.pixels import Canvas, Pixels, tally
from rainfield.numerics.rain_cells.process import CellProcess, present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE, WIDTH
from rainfield.numerics.rain_cells.slot_prior import NEWBORN, SlotPrior, draw_origins
from rainfield.numerics.rain_cells.wind import given_moves
from rainfield.samplers.per_model.rain_cells.gaussian_state import GaussianState, inverse

ACCEPTANCE = 0.7
"""The aim for the Hamiltonian move."""
_JUMPS = (0.5, 0.4, 0.8, 0.8)
"""Tries of each kind in one sweep, for each slot."""
_SWAPS = 2
"""Tries at exchanging two slots in one sweep, for each slot."""
_FIRST_STEP = 0.2
"""The leapfrog's step before tuning, in units of each cell's own posterior spread."""
_JITTER = (0.5, 1.2)
"""The range of a random factor on that step, so that no trajectory keeps returning to its start."""
_LEAPFROGS = (4, 24)
"""The fewest and most steps of a trajectory, which takes one more for each cell."""
_TETHER = np.array([0.5, 0.5, 0.4, 0.2, 0.3, 0.3])
"""The sds of a cell's noisy copy. Those of its centre are in widths."""


@dataclass(frozen=True)
class Past:
    """The prior of one scan: draws of the cells `hours` earlier, and a normal wind."""

    cells: np.ndarray
    wind: np.ndarray
    wind_covariance: np.ndarray
    hours: float
    birth_chance: float

    def gaussian(self, process: CellProcess) -> GaussianState:
        """A normal forecast of the cells that are active in most draws, to start the chains."""
        active = process.active(self.cells)
        slots = np.flatnonzero(active.mean(0) > 0.5)
        draws = [self.cells[active[:, slot], slot] for slot in slots]
        means = np.reshape([d.mean(0) for d in draws], (-1, process.size))
        covariance = block_diag(self.wind_covariance, *(covariance_of(d) for d in draws))
        return GaussianState(self.wind, means, slots, covariance).forecast(process, self.hours)


class Chain:
    """The jumps sum each slot's ancestor out. It is then drawn, for the wind and the trajectory."""

    def __init__(
        self,
        past: Past,
        scan: Scan,
        process: CellProcess,
        start: GaussianState,
        rng: np.random.Generator,
    ) -> None:
        self.past = past
        self.scan = scan
        self.process = process
        self.rng = rng
        self.pixels = Pixels.of(scan, process.grid)

        # The wind's prior: that of the scan before, widened by its random walk.
        gusts = np.diag(past.hours * process.wind_change_sd**2)
        self.wind_precision = inverse(past.wind_covariance + gusts)

        # Each slot's prior: a mixture over its ancestors, as odds against its being empty.
        active = process.active(past.cells).T
        self.ancestors = past.cells.swapaxes(0, 1)[active]
        self.waves = process.wind_basis.waves(self.ancestors[:, CENTRE])
        survival = process.survival(past.hours)
        chance = past.birth_chance
        empty = (1 - survival * active.mean(1)) * (1 - chance)
        self.prior = SlotPrior(
            expected=self.ancestors + past.hours * process.drift,
            first=np.r_[0, active.sum(1).cumsum()],
            survivor_odds=survival / len(past.cells) / empty,
            newborn_odds=float(chance / (1 - chance)),
            walk_sd=process.walk_sd(past.hours or process.interval),
            birth_mean=process.birth_mean,
            birth_sd=process.birth_sd,
        )
        doubt = np.sqrt(empty * (1 - empty))
        self._doubt = doubt.cumsum() / doubt.sum()
        tries = np.ceil(np.multiply(_JUMPS, process.slots)).astype(int)
        self.kinds = np.repeat(np.arange(len(_JUMPS)), tries)

        self.cells = np.tile(process.empty, (process.slots, 1))
        self.cells[start.slots] = start.cells
        self.canvas = Canvas.of(process.grid.paint(self.cells))
        self.usual_field = self.canvas.field.copy()
        self.set_wind(start.wind)
        self.step_size = _FIRST_STEP

    def sweep(self) -> float:
        """Update everything once. Returns the Hamiltonian move's chance of acceptance."""
        self.jump()
        self.swap()
        self.draw_origins()
        self.draw_wind()
        with np.errstate(all="ignore"):  # a wild trajectory overflows, and is refused
            return self.hmc_step()

    def jump(self) -> None:
        """Births, deaths, splits and merges."""
        rng = self.rng
        count = self.process.slots
        kinds = self.rng.permutation(self.kinds)
        # Jumps from the prior go most often to the slots that it leaves in doubt.
        doubtful = np.searchsorted(self._doubt[:-1], rng.random(kinds.size))
        from_prior = (kinds == jumps.PRIOR) | (kinds == jumps.CARVED)
        slots = np.where(from_prior, doubtful, rng.integers(count, size=kinds.size))
        luck = rng.random((kinds.size, jumps.UNIFORMS))
        noise = rng.standard_normal((kinds.size, self.process.size))
        tally(self.canvas, self.pixels)
        jumps.jump(self.cells, self.canvas, self.pixels, self.prior, kinds, slots, luck, noise)

    def swap(self) -> None:
        """Exchanges between the slots. They are all alike if none has an ancestor."""
        if len(self.ancestors):
            pairs = self.rng.integers(len(self.cells), size=(_SWAPS * len(self.cells), 2))
            jumps.swap(self.cells, self.prior, pairs, self.rng.random(len(pairs)))

    def draw_origins(self) -> None:
        """Gibbs: whether each present cell is newborn, or else from which ancestor."""
        self.filled = np.flatnonzero(present(self.cells))
        luck = self.rng.random(self.filled.size)
        self.origins = draw_origins(self.prior, self.filled, self.cells[self.filled], luck)
        self.survived = self.origins != NEWBORN

    def draw_wind(self) -> None:
        """Gibbs: the survivors' moves are linear in the wind's weights."""
        past = self.past
        basis = self.process.wind_basis
        before = self.ancestors[self.origins[self.survived], CENTRE]
        design = past.hours * basis.basis(before).reshape(-1, basis.size)
        moves = (self.cells[self.filled[self.survived], CENTRE] - before).ravel()
        mean, covariance = given_moves(
            past.wind, self.wind_precision, design, moves, self.prior.walk_sd[0]
        )
        self.wind_given = mean, covariance
        self.set_wind(mean + np.linalg.cholesky(covariance) @ self.rng.standard_normal(mean.size))

    def set_wind(self, wind: np.ndarray) -> None:
        """Move every ancestor by this wind."""
        self.wind = wind
        travel = self.past.hours * wind[:, None] * self.process.wind_basis.direction
        self.prior.expected[:, CENTRE] = self.ancestors[:, CENTRE] + self.waves @ travel

    def hmc_step(self) -> float:
        """One Hamiltonian trajectory of all present cells together.

        Cells come and go, so no fixed metric would suit them, and one from the cells themselves
        would break detailed balance. So each cell draws a noisy copy of itself, an auxiliary
        variable. The metric comes from the copy, and the cell moves given the copy.
        """
        if not self.filled.size:
            return ACCEPTANCE
        cells = self.cells[self.filled]
        grid = self.process.grid
        mean, precision = self._given_copies(cells)
        metric = leapfrog.own_curvatures(mean, self.usual_field, self.pixels)
        metric += precision[:, None] * np.eye(cells.shape[1])
        whitener = np.linalg.inv(np.linalg.cholesky(metric))

        def energy(field: np.ndarray) -> float:
            squares = (precision * (cells - mean) ** 2).sum() + (momentum**2).sum()
            return self.scan.misfit(field).cost + squares / 2

        momentum = self.rng.standard_normal(cells.shape)
        before = energy(self.canvas.field)
        step = self.step_size * self.rng.uniform(*_JITTER)
        steps = min(_LEAPFROGS[0] + len(cells), _LEAPFROGS[1])
        leapfrog.trajectory(cells, momentum, whitener, mean, precision, self.pixels, step, steps)
        field = grid.paint(cells)
        gain = before - energy(field)
        acceptance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        if self.rng.random() < acceptance:
            self.cells[self.filled] = cells
            self.canvas.field[:] = field
        return acceptance

    def _given_copies(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' prior mean and precision, given their origins and new noisy copies."""
        noise = self.rng.standard_normal(cells.shape)
        tether = np.tile(_TETHER[: cells.shape[1]], (len(cells), 1))
        tether[:, CENTRE] *= np.exp(cells + tether * noise)[:, [WIDTH]]
        mean = np.tile(self.prior.birth_mean, (len(cells), 1))
        sd = np.tile(self.prior.birth_sd, (len(cells), 1))
        mean[self.survived] = self.prior.expected[self.origins[self.survived]]
        sd[self.survived] = self.prior.walk_sd
        precision = sd**-2.0 + tether**-2.0
        return (mean / sd**2 + (cells + tether * noise) / tether**2) / precision, precision


def covariance_of(draws: np.ndarray) -> np.ndarray:
    """Of the rows of `draws`; zero if there is only one."""
    return np.cov(draws, rowvar=False, ddof=0) if len(draws) > 1 else np.zeros(2 * draws.shape[1:])
