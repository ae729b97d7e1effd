"""Running the gauges' chains of `spectral`, for further rounds if they mix slowly."""

from collections.abc import Callable, Sequence

import numpy as np
from arviz_stats.base import array_stats

from rainfield.numerics.values import Values
from rainfield.samplers.spectral.gauge_step import GaugeChain

# Stricter than a fit's verdict, which a rule that stopped at its very limits would flatter.
_MOST_RHAT, _LEAST_ESS = 1.03, 150


def run_rounds(
    chains: Sequence[GaugeChain],
    rngs: Sequence[np.random.Generator],
    fixed: Values,
    tune: int,
    draws: int,
    rounds: int,
    advance: Callable[[int], None],
) -> Values:
    """Arrays (chain, draw, ...) of all values and of `acceptance_rate`, thinned to `draws`.

    Each of up to `rounds` rounds adds so many draws. `advance` is told the total after each draw.
    """
    last = [chain.start(fixed, rng) for chain, rng in zip(chains, rngs, strict=True)]
    drawn: list[list[Values]] = [[] for _ in chains]
    for number in range(1, rounds + 1):
        for which, (chain, rng) in enumerate(zip(chains, rngs, strict=True)):
            for index in range(-tune if number == 1 else 0, draws):
                last[which], rate = chain.draw(last[which], index < 0, rng)
                if index >= 0:
                    drawn[which].append(last[which] | {"acceptance_rate": rate})
                advance(len(chains) * (tune + number * draws))
        thinned = {
            name: np.array([[draw[name] for draw in one[number - 1 :: number]] for one in drawn])
            for name in drawn[0][0]
        }
        if number == rounds or all(_mixed(values) for values in thinned.values()):
            break
    return thinned


def _mixed(values: np.ndarray) -> bool:
    if values.ndim > 2 or not np.ptp(values):
        return True
    axes = {"chain_axis": 0, "draw_axis": 1}
    agree = len(values) < 2 or array_stats.rhat(values, **axes) <= _MOST_RHAT
    return bool(agree and array_stats.ess(values, **axes) >= _LEAST_ESS)
