"""Running the gauges' chains of `spectral`, for further rounds if they mix slowly."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from rainfield.numerics.values import Values
from rainfield.samplers.spectral.gauge_step import GaugeChain

# Stricter than a fit's verdict, which a rule that stopped at its very limits would flatter.
_MOST_RHAT, _LEAST_ESS = 1.03, 150
_BLOCK = 20


class Running:
    """A chain with its random numbers, and the draws that it has made after tuning."""

    def __init__(self, chain: GaugeChain, fixed: Values, rng: np.random.Generator) -> None:
        self.chain, self.rng, self.last = chain, rng, chain.start(fixed, rng)
        self.drawn: list[Values] = []

    def run(self, indices: range) -> None:
        """Make these draws. Those of tuning have negative numbers."""
        for index in indices:
            self.last, rate = self.chain.draw(self.last, index < 0, self.rng)
            if index >= 0:
                self.drawn.append(self.last | {"acceptance_rate": rate})


def run_rounds(
    chains: Sequence[Running],
    tune: int,
    draws: int,
    rounds: int,
    threads: int,
    report: Callable[[int, int], None],
) -> Values:
    """Arrays (chain, draw, ...) of all values and of `acceptance_rate`, thinned to `draws`.

    Each of up to `rounds` rounds adds so many draws. `report` is told how many are done, of all.
    The kernels release the GIL, so threads run chains side by side without a second process.
    """
    with ThreadPoolExecutor(min(threads, len(chains))) as pool:
        for number in range(1, rounds + 1):
            indices = range(-tune if number == 1 else (number - 1) * draws, number * draws)
            for block in (indices[i : i + _BLOCK] for i in range(0, len(indices), _BLOCK)):
                list(pool.map(partial(Running.run, indices=block), chains))
                report(tune + block.stop, tune + indices.stop)
            kept = [chain.drawn[number - 1 :: number] for chain in chains]
            thinned = {k: np.array([[draw[k] for draw in one] for one in kept]) for k in kept[0][0]}
            if number == rounds or all(map(_mixed, thinned.values())):
                break
    return thinned


def _mixed(values: np.ndarray) -> bool:
    if values.ndim > 2 or not np.ptp(values):
        return True
    axes = {"chain_axis": 0, "draw_axis": 1}
    agree = len(values) < 2 or array_stats.rhat(values, **axes) <= _MOST_RHAT
    return bool(agree and array_stats.ess(values, **axes) >= _LEAST_ESS)
