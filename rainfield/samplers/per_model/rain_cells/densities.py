"""The model's log-density as each filter has it, to be compared with the declaration.

No filter ever forms that density. So it is put together here from the filter's own parts: its
forecast from a scan that is known exactly, and its misfit to the next. Cells are (time, cell,
property), and the wind is (time, mode).
"""

from typing import NamedTuple

import numpy as np

from rainfield.numerics.rain_cells import pixels, slot_prior
from rainfield.numerics.rain_cells.process import FIRST_CHANCE, CellProcess, log_normal
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.samplers.per_model.rain_cells.chain import Chain
from rainfield.samplers.per_model.rain_cells.gaussian_state import GaussianState, inverse
from rainfield.samplers.per_model.rain_cells.mcmc import past_of, state_of
from rainfield.samplers.per_model.rain_cells.mode import prior_log_odds


class Prior(NamedTuple):
    """Log densities of the wind, up to a constant, and of the cells given the wind."""

    wind: float
    cells: float


def laplace_prior(process: CellProcess, cells: np.ndarray, wind: np.ndarray) -> Prior:
    """From the Gaussian forecast, and the odds by which births and deaths are decided."""
    modes = process.wind_basis.size
    of_wind = of_cells = 0.0
    for time, now in enumerate(cells):
        if time:
            slots = np.arange(process.slots)
            certain = np.zeros((modes + now.size,) * 2)
            known = GaussianState(wind[time - 1], cells[time - 1], slots, certain)
            forecast = known.only(process.active(known.cells)).forecast(process, process.interval)
            chance = process.birth_chance(process.interval)
        else:
            forecast = GaussianState.before_data(process)
            chance = FIRST_CHANCE
        gust = wind[time] - forecast.wind
        precision = inverse(forecast.covariance[:modes, :modes])
        of_wind -= gust @ precision @ gust / 2

        # The survivors' normal distribution, given the wind.
        cross = forecast.covariance[modes:, :modes]
        gain = cross @ precision
        mean = forecast.cells + (gain @ gust).reshape(forecast.cells.shape)
        sd = np.sqrt(np.diag(forecast.cell_covariance - gain @ cross.T)).reshape(mean.shape)

        birth, survival = prior_log_odds(process, process.interval, chance)
        newborn = GaussianState.before_data(process).with_newborn(process, 1)
        odds = birth + log_normal(now, newborn.cells, np.sqrt(newborn.cell_covariance.diagonal()))
        walked = survival + log_normal(now[forecast.slots], mean, sd)
        odds[forecast.slots] = np.logaddexp(odds[forecast.slots], walked)
        total = np.full(process.slots, np.exp(birth))
        total[forecast.slots] += np.exp(survival)
        of_cells += _from_odds(process, now, odds, total)
    return Prior(of_wind, of_cells)


def mcmc_prior(process: CellProcess, cells: np.ndarray, wind: np.ndarray) -> Prior:
    """From a chain whose past is a single draw."""
    unseen = Scan(np.full(process.grid.shape, np.nan), process.error)
    certain = np.zeros((process.wind_basis.size,) * 2)
    slots = np.arange(process.slots)
    state = None
    of_wind = of_cells = 0.0
    for now, weights in zip(cells, wind, strict=True):
        past = past_of(state, process, chain=0, chains=1)
        start = GaussianState(weights, now, slots, certain)
        chain = Chain(past, unseen, process, start, np.random.default_rng(0))
        gust = weights - past.wind
        of_wind -= gust @ chain.wind_precision @ gust / 2
        odds = np.array([slot_prior.log_odds(chain.prior, slot, now[slot]) for slot in slots])
        total = np.array([slot_prior.total_odds(chain.prior, slot) for slot in slots])
        of_cells += _from_odds(process, now, odds, total)
        state = state_of(now[None, None], weights[None], certain[None])
    return Prior(of_wind, of_cells)


def laplace_likelihood(process: CellProcess, cells: np.ndarray, scan: Scan) -> float:
    """Of one scan's cells, up to a constant, as the optimiser and Hamiltonian moves have it."""
    return -scan.misfit(process.grid.paint(cells)).cost


def mcmc_likelihood(process: CellProcess, cells: np.ndarray, scan: Scan) -> float:
    """The same, as the reversible jumps have it: they add cells to a canvas one by one."""
    readings = pixels.Pixels.of(scan, process.grid)
    canvas = pixels.Canvas.of(np.zeros(process.grid.shape))
    pixels.tally(canvas, readings)
    for cell in cells:
        pixels.propose(canvas, readings, cell, 1.0)
        pixels.settle(canvas, readings, np.inf)
    return -canvas.cost.sum()


def _from_odds(
    process: CellProcess, cells: np.ndarray, log_odds: np.ndarray, total_odds: np.ndarray
) -> float:
    """The slots' log density, from the odds against an empty slot of these cells and of any."""
    empty = log_normal(cells, process.empty, process.birth_sd)
    return (np.logaddexp(log_odds, empty) - np.log1p(total_odds)).sum()
