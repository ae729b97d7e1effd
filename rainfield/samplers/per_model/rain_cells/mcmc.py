"""The sequential MCMC filter for rain cells.

Botnen (2009), Precipitation forecasting using radar data, MSc thesis, NTNU. Each scan's chain runs
over the present cells and wind together with their past, which it resamples from the draws of the
scan before (Algorithm 4). Each slot has its own ancestor among those draws: one ancestor for fifty
cells would never change, and that is the single-draw shortcut (Algorithms 5 and 6).

A chain goes on from its own draws only. So the chains are independent filters, and the differences
between them include the Monte Carlo error that each has inherited from earlier scans.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from rainfield.numerics.rain_cells.process import FIRST_CHANCE, CellProcess
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.samplers.per_model.rain_cells.chain import ACCEPTANCE, Chain, Past, covariance_of
from rainfield.samplers.per_model.rain_cells.labels import aligned, relabelled
from rainfield.samplers.per_model.rain_cells.laplace import FilterResult
from rainfield.samplers.per_model.rain_cells.mode import assimilate

_MOST_ANCESTORS = 20_000
"""Of all slots together. Longer chains are thinned, or a sweep's cost would grow with them."""


class _Draws(NamedTuple):
    """One chain's draws for one scan, and the normal wind that it carries forward."""

    cells: np.ndarray
    wind: np.ndarray
    acceptance_rate: np.ndarray
    births: np.ndarray
    wind_mean: np.ndarray
    wind_covariance: np.ndarray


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
    pasts = [past_of(state, process, chain, chains) for chain in range(chains)]
    missed = 0 if state is None or scan.seen.any() else int(state["missed"]) + 1
    found = [
        _sampled(past, scan, process, tune, draws, single_draw, stream)
        if scan.seen.any()
        else _without_scan(past, process, missed, draws, stream)
        for past, stream in zip(pasts, rng.spawn(chains), strict=True)
    ]
    cells, wind, acceptance, births, means, covariances = map(np.array, zip(*found, strict=True))
    for own in cells[1:]:
        own[:] = aligned(own, cells[0], process)
    if state is not None and missed:  # the next scan that comes bridges the gap in one step
        state = state.assign(missed=missed)
    else:
        state = state_of(cells[:, -1:] if single_draw else cells, means, covariances)
    stats = {"acceptance_rate": acceptance.ravel(), "births": births.ravel()}
    return FilterResult(np.concatenate(cells), np.concatenate(wind), stats, state)


def _sampled(
    past: Past,
    scan: Scan,
    process: CellProcess,
    tune: int,
    draws: int,
    single_draw: bool,
    rng: np.random.Generator,
) -> _Draws:
    start, _ = assimilate(
        past.gaussian(process), scan, process, past.hours or process.interval, past.birth_chance
    )
    chain = Chain(past, scan, process, start, rng)
    sweeps = []
    # Robbins-Monro steps on the log of the step size, which shrink as the tuning goes on.
    for sweep in range(tune):
        chain.step_size *= math.exp(2 * (chain.sweep() - ACCEPTANCE) / (sweep + 4) ** 0.6)
    for _ in range(draws):
        acceptance = chain.sweep()
        born = (~chain.survived).sum()
        sweeps.append((chain.cells.copy(), chain.wind, acceptance, born, *chain.wind_given))
    cells, wind, acceptances, births, means, covariances = map(np.array, zip(*sweeps, strict=True))
    if single_draw and chain.survived.any():
        carried = wind[-1], np.zeros_like(covariances[0])
    else:  # a wind that no cell has shown yet keeps its spread under the shortcut too
        carried = means.mean(0), covariances.mean(0) + covariance_of(means)
    return _Draws(relabelled(cells, process), wind, acceptances, births, *carried)


def _without_scan(
    past: Past, process: CellProcess, missed: int, draws: int, rng: np.random.Generator
) -> _Draws:
    """A forecast over so many missed scans; the prior if there is no scan before."""
    wind = rng.multivariate_normal(past.wind, past.wind_covariance, draws, check_valid="ignore")
    cells = past.cells[np.arange(draws) % len(past.cells)]
    if not missed:
        cells = process.draw_fresh((draws, process.slots), FIRST_CHANCE, rng)
    for _ in range(missed):
        cells, wind = process.advance(cells, wind, process.interval, rng)
    stats = np.ones(draws), np.zeros(draws, int)
    return _Draws(cells, wind, *stats, past.wind, past.wind_covariance)


def past_of(state: xr.Dataset | None, process: CellProcess, chain: int, chains: int) -> Past:
    """One chain's prior. In the states of earlier releases, all chains share one wind."""
    if state is None:
        nothing = np.tile(process.empty, (1, process.slots, 1))
        calm = 0 * process.wind_sd
        return Past(nothing, calm, np.diag(process.wind_sd**2), 0, FIRST_CHANCE)
    cells = state["cells"].values
    hours = (int(state["missed"]) + 1) * process.interval
    if len(cells) >= chains:
        cells = np.array_split(cells, chains)[chain]
    cells = cells[:: math.ceil(len(cells) * process.slots / _MOST_ANCESTORS)]
    wind, covariance = (
        state[f"own_{name}"].values[chain] if f"own_{name}" in state else state[name].values
        for name in ("wind", "wind_covariance")
    )
    return Past(cells, wind, covariance, hours, process.birth_chance(hours))


def state_of(cells: np.ndarray, wind: np.ndarray, covariance: np.ndarray) -> xr.Dataset:
    """From each chain's draws and normal wind. The wind of all chains together is kept too."""
    return xr.Dataset(
        {
            "cells": (("ancestor", "cell", "property"), np.concatenate(cells)),
            "own_wind": (("chain", "mode"), wind),
            "own_wind_covariance": (("chain", "first", "second"), covariance),
            "wind": ("mode", wind.mean(0)),
            "wind_covariance": (("first", "second"), covariance.mean(0) + covariance_of(wind)),
            "missed": 0,
        }
    )
