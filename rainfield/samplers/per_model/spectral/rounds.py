"""Running the gauges' chains of `spectral`, for further rounds if they mix slowly."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.gauge_step import GaugeChain

# Stricter than a fit's verdict, which a rule that stopped at its very limits would flatter. A run
# of few draws cannot reach that, and stops once the same share of its draws is effective.
_LEAST_ESS = 450
_LEAST_SHARE = 0.45
_MOST_ARRAY_RHAT = 1.09
"""Looser than a scalar's limit, since the largest of many R-hats is high by chance."""
_BLOCK = 20
"""The draws between two reports of progress."""
_NOT_JUDGED = ("bias", "acceptance_rate")


class Running:
    """A chain with its random numbers, and the draws that it has made after tuning."""

    def __init__(self, chain: GaugeChain, fixed: Values, rng: np.random.Generator) -> None:
        self.chain = chain
        self.rng = rng
        self.last = chain.start(fixed, rng)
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
            judged = (a for name, a in thinned.items() if name not in _NOT_JUDGED)
            if number == rounds or all(map(_mixed, judged)):
                break
    return thinned


def _mixed(values: np.ndarray) -> bool:
    """Whether draws (chain, draw, ...) agree between chains and, for a scalar, are enough."""
    draws = values.reshape(*values.shape[:2], -1).astype(float)
    draws = draws[..., np.ptp(draws, (0, 1)) > 0]
    if not draws.size:
        return True
    axes = {"chain_axis": 0, "draw_axis": 1}
    least = min(_LEAST_ESS, _LEAST_SHARE * draws.size)
    most = 1 + 4 / least if values.ndim == 2 else _MOST_ARRAY_RHAT
    with np.errstate(all="ignore"):
        if len(draws) > 1 and np.any(array_stats.rhat(draws, **axes) > most):
            return False
    if values.ndim > 2:
        return True
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    return bool(min(array_stats.ess(draws, **axes), tail) >= least)
