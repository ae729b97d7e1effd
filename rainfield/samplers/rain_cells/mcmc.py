"""The sequential MCMC filter for rain cells.

Botnen (2009), Precipitation forecasting using radar data, MSc thesis, NTNU. Each scan's chain runs
over the present cells and wind together with their past, which it resamples from the draws of the
scan before (Algorithm 4). Each slot has its own ancestor among those draws: one ancestor for fifty
cells would never change, and that is the single-draw shortcut (Algorithms 5 and 6).
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import block_diag, solve_triangular

from rainfield.numerics.rain_cells.process import FIRST_CHANCE, CellProcess, log_normal, present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE
from rainfield.numerics.rain_cells.wind import given_moves
from rainfield.samplers.rain_cells.gaussian_state import GaussianState, inverse
from rainfield.samplers.rain_cells.laplace import FilterResult
from rainfield.samplers.rain_cells.mode import assimilate

_ANCESTOR_TRIES = 6
_JUMPS = 4
_LEAPFROGS = 8
_ACCEPTANCE = 0.7
_RETUNE_EVERY = 20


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
        covariance = block_diag(self.wind_covariance, *(_covariance(d) for d in draws))
        return GaussianState(self.wind, means, slots, covariance).forecast(process, self.hours)


def mcmc_step(
    state: xr.Dataset | None,
    scan: Scan,
    process: CellProcess,
    sizes: tuple[int, int, int],
    single_draw: bool,
    rng: np.random.Generator,
) -> FilterResult:
    """Take in `scan`, with `sizes` chains, tuning sweeps and draws. `state` is None at first."""
    chains, tune, draws = sizes
    if state is None:
        nothing = np.tile(process.empty, (1, process.slots, 1))
        past = Past(
            nothing, np.zeros(process.wind_basis.size), np.diag(process.wind_sd**2), 0, FIRST_CHANCE
        )
    else:
        hours = (int(state["missed"]) + 1) * process.interval
        cells, wind, spread = (state[name].values for name in ("cells", "wind", "wind_covariance"))
        past = Past(cells, wind, spread, hours, process.birth_chance(hours))
    if not scan.seen.any():
        return _without_scan(state, past, process, chains * draws, rng)

    start, _ = assimilate(
        past.gaussian(process), scan, process, past.hours or process.interval, past.birth_chance
    )
    sweeps = []
    for stream in rng.spawn(chains):
        chain = Chain(past, scan, process, start, stream)
        for sweep in range(tune):
            if sweep and sweep % _RETUNE_EVERY == 0 and sweep + _RETUNE_EVERY <= tune:
                chain.set_metric()
            chain.step_size *= math.exp(2 * (chain.sweep() - _ACCEPTANCE) / (sweep + 4) ** 0.6)
        for _ in range(draws):
            acceptance = chain.sweep()
            born = (present(chain.cells) & ~chain.survived).sum()
            sweeps.append((chain.cells.copy(), chain.wind, *chain.wind_given, acceptance, born))
    cells, wind, means, covariances, acceptances, births = map(np.array, zip(*sweeps, strict=True))
    stats = {"acceptance_rate": acceptances, "births": births}
    if single_draw and chain.survived.any():
        carried = _state(cells[-1:], wind[-1], np.zeros_like(covariances[0]))
    else:  # a wind that no cell has shown yet keeps its spread under the shortcut too
        spread = covariances.mean(0) + _covariance(means)
        carried = _state(cells[-1:] if single_draw else cells, means.mean(0), spread)
    return FilterResult(cells, wind, stats, carried)


class Chain:
    """One Markov chain on a scan's cells, their ancestors and the wind."""

    def __init__(
        self,
        past: Past,
        scan: Scan,
        process: CellProcess,
        start: GaussianState,
        rng: np.random.Generator,
    ) -> None:
        self.past, self.scan, self.process, self.rng = past, scan, process, rng
        self.survival = process.active(past.cells) * process.survival(past.hours)
        self.walk_sd = process.change_sd * math.sqrt(past.hours or process.interval)
        gusts = np.diag(past.hours * process.wind_change_sd**2)
        self.wind_precision = inverse(past.wind_covariance + gusts)
        self.cells, self.wind = np.tile(process.empty, (process.slots, 1)), start.wind
        self.cells[start.slots] = start.cells
        self.field = process.grid.paint(self.cells)
        self.misfit = scan.misfit(self.field)
        self.slots = np.arange(process.slots)
        self.ancestors = rng.integers(len(past.cells), size=process.slots)
        self.draw_ancestors(10 * _ANCESTOR_TRIES)
        self.step_size = 0.3
        self.set_metric()

    def sweep(self) -> float:
        """Update everything once. Returns the Hamiltonian move's chance of acceptance."""
        self.draw_wind()
        self.draw_ancestors(_ANCESTOR_TRIES)
        with np.errstate(all="ignore"):  # a wild proposal overflows, and is refused
            for slot in self.rng.integers(self.process.slots, size=_JUMPS):
                self.jump(slot)
            for slot in np.flatnonzero(present(self.cells) & ~self.core):
                self.walk(int(slot))
            return self.hmc_step()

    def draw_wind(self) -> None:
        """Gibbs: the survivors' moves are linear in the wind's weights."""
        past, process = self.past, self.process
        before = past.cells[self.ancestors, self.slots][self.survived, CENTRE]
        design = past.hours * process.wind_basis.basis(before).reshape(-1, process.wind_basis.size)
        moves = (self.cells[self.survived, CENTRE] - before).ravel()
        mean, covariance = given_moves(
            past.wind, self.wind_precision, design, moves, self.walk_sd[0]
        )
        self.wind_given = mean, covariance
        self.wind = mean + np.linalg.cholesky(covariance) @ self.rng.standard_normal(mean.size)

    def draw_ancestors(self, tries: int) -> None:
        """Gibbs among each slot's ancestor and some rivals, and on whether its cell survived."""
        past, process, slots = self.past, self.process, self.slots
        rivals = self.rng.integers(len(past.cells), size=(tries, process.slots))
        options = np.vstack([self.ancestors, rivals])
        moved = process.moved(past.cells[options, slots], self.wind, past.hours)
        survival = self.survival[options, slots]
        with np.errstate(divide="ignore"):
            lived = np.log(survival) + log_normal(self.cells, moved, self.walk_sd)
            fresh = np.log1p(-survival) + process.log_fresh(self.cells, past.birth_chance)
        scores = np.vstack([np.where(present(self.cells), lived, -np.inf), fresh])
        choice = (scores + self.rng.gumbel(size=scores.shape)).argmax(0)
        self.survived, choice = choice <= tries, choice % (tries + 1)
        self.ancestors, self.expected = options[choice, slots], moved[choice, slots]

    def jump(self, slot: int) -> None:
        """Reversible jump between an empty slot and a survivor, or a newborn cell."""
        process, rng, chance = self.process, self.rng, self.past.birth_chance
        survivor, filled = rng.random() < 0.5, present(self.cells[slot])
        survival = self.survival[self.ancestors[slot], slot]
        if (filled and survivor != self.survived[slot]) or (survivor and survival == 0):
            return
        cell = self.cells[slot]
        bare = self.field - process.grid.paint(cell[None])
        if survivor:
            if not filled:
                cell = rng.normal(self.expected[slot], self.walk_sd)
            log_odds = math.log(survival / ((1 - survival) * (1 - chance)))
        else:
            shares = self._residual_shares(bare)
            if not filled:
                cell = self._propose_birth(shares)
            log_odds = math.log(chance / (1 - chance)) + self._prior_over_proposal(cell, shares)
        if filled:
            if self._accept(slot, process.empty, bare, -log_odds):
                self.survived[slot] = False
        elif self._accept(slot, cell, bare, log_odds):
            self.survived[slot] = survivor

    def walk(self, slot: int) -> None:
        """Random-walk Metropolis, with steps of many sizes, for a cell that the metric lacks."""
        mean, sd = (part[slot] for part in self._prior())
        old = self.cells[slot]
        new = self.rng.normal(old, sd * 10 ** self.rng.uniform(-2.5, 0))
        bare = self.field - self.process.grid.paint(old[None])
        self._accept(slot, new, bare, log_normal(new, mean, sd) - log_normal(old, mean, sd))

    def set_metric(self) -> None:
        """Take the present cells as the core, and their curvature as the Hamiltonian metric."""
        self.core = present(self.cells)
        curvature = self.process.grid.curvature(self.cells[self.core], self.misfit.weight)
        self._metric = curvature + np.diag(self._prior()[1][self.core].ravel() ** -2.0)
        self._whitened: tuple[bytes, np.ndarray] | None = None

    def hmc_step(self) -> float:
        """One Hamiltonian trajectory of all the core's present cells together."""
        grid, moving = self.process.grid, self.core & present(self.cells)
        if not moving.any():
            return _ACCEPTANCE
        whitener = self._whitener(moving[self.core])
        mean, sd = (part[moving] for part in self._prior())
        cells, misfit, background = self.cells[moving], self.misfit, grid.paint(self.cells[~moving])

        def force() -> np.ndarray:
            return -whitener @ (grid.gradient(cells, misfit.slope) + (cells - mean) / sd**2).ravel()

        def energy() -> float:
            return misfit.cost - log_normal(cells, mean, sd).sum() + momentum @ momentum / 2

        momentum = self.rng.standard_normal(cells.size)
        before, step = energy(), self.step_size * self.rng.uniform(0.5, 1.2)
        momentum += step / 2 * force()
        for left in range(_LEAPFROGS, 0, -1):
            cells = cells + step * (momentum @ whitener).reshape(cells.shape)
            field = background + grid.paint(cells)
            misfit = self.scan.misfit(field)
            momentum += (step if left > 1 else step / 2) * force()
        gain = before - energy()
        acceptance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        if self.rng.random() < acceptance:
            self.cells[moving], self.field, self.misfit = cells, field, misfit
        return acceptance

    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each slot's cell, given its origin."""
        survived = self.survived[:, None]
        mean = np.where(survived, self.expected, self.process.birth_mean)
        return mean, np.where(survived, self.walk_sd, self.process.birth_sd)

    def _whitener(self, keep: np.ndarray) -> np.ndarray:
        if self._whitened is None or self._whitened[0] != keep.tobytes():
            rows = np.repeat(keep, self.process.size)
            root = np.linalg.cholesky(self._metric[np.ix_(rows, rows)])
            self._whitened = keep.tobytes(), solve_triangular(root, np.eye(len(root)), lower=True)
        return self._whitened[1]

    def _accept(self, slot: int, cell: np.ndarray, bare: np.ndarray, log_odds: float) -> bool:
        """Metropolis-Hastings for `cell` in `slot`. `bare` is the field without that slot."""
        field = bare + self.process.grid.paint(cell[None])
        misfit = self.scan.misfit(field)
        if not -self.rng.standard_exponential() < self.misfit.cost - misfit.cost + log_odds:
            return False
        self.cells[slot], self.field, self.misfit = cell, field, misfit
        return True

    def _residual_shares(self, field: np.ndarray) -> np.ndarray:
        """Chances of a birth in each pixel, which grow with the rain that `field` lacks."""
        lack = np.where(self.scan.wet, np.maximum(self.scan.readings - field, 0), 0)
        weights = (lack / self.scan.error.local_sd(field)) ** 2 + 1e-6
        return weights / weights.sum()

    def _propose_birth(self, shares: np.ndarray) -> np.ndarray:
        """A cell from the prior; half the time it is centred on a residual instead."""
        process, rng = self.process, self.rng
        cell = rng.normal(process.birth_mean, process.birth_sd)
        if rng.random() < 0.5:
            row, column = np.unravel_index(rng.choice(shares.size, p=shares.ravel()), shares.shape)
            within = rng.uniform(-0.5, 0.5, 2) * process.grid.pixel
            cell[CENTRE] = within + np.array([process.grid.x[column], process.grid.y[row]])
        return cell

    def _prior_over_proposal(self, cell: np.ndarray, shares: np.ndarray) -> float:
        process = self.process
        prior = log_normal(cell[CENTRE], process.birth_mean[CENTRE], process.birth_sd[CENTRE])
        pixel = process.grid.pixel_of(cell[CENTRE])
        residual = -np.inf if pixel is None else math.log(shares[pixel] / process.grid.pixel.prod())
        return prior - np.logaddexp(prior, residual) + math.log(2)


def _without_scan(
    state: xr.Dataset | None, past: Past, process: CellProcess, count: int, rng: np.random.Generator
) -> FilterResult:
    """A forecast for a missing scan. The next scan that comes bridges the whole gap in one step."""
    wind = rng.multivariate_normal(past.wind, past.wind_covariance, count, check_valid="ignore")
    if state is None:
        cells = process.draw_fresh((count, process.slots), FIRST_CHANCE, rng)
        state = _state(cells, past.wind, past.wind_covariance)
    else:
        cells = past.cells[np.arange(count) % len(past.cells)]
        state = state.assign(missed=state["missed"] + 1)
        for _ in range(int(state["missed"])):
            cells, wind = process.advance(cells, wind, process.interval, rng)
    stats = {"acceptance_rate": np.ones(count), "births": np.zeros(count, int)}
    return FilterResult(cells, wind, stats, state)


def _state(cells: np.ndarray, wind: np.ndarray, covariance: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {
            "cells": (("ancestor", "cell", "property"), cells),
            "wind": ("mode", wind),
            "wind_covariance": (("first", "second"), covariance),
            "missed": 0,
        }
    )


def _covariance(draws: np.ndarray) -> np.ndarray:
    return np.cov(draws, rowvar=False, ddof=0) if len(draws) > 1 else np.zeros(2 * draws.shape[1:])
