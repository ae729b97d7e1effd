"""Stacking weights (Yao, Vehtari, Simpson and Gelman, 2018), with intervals.

They are those of the mixture of the fits that gives the gauges left out the highest log score.
"""

import numpy as np
import pandas as pd

LEVEL = 0.9
_RESAMPLES = 400
_MOST_STEPS = 2000
_SETTLED = 1e-5
"""The search ends when no weight changes by more than this in a step."""


def stacking(elpd: pd.DataFrame, clusters: np.ndarray) -> pd.DataFrame:
    """Each fit's `weight`, `weight_low` and `weight_high`, from the `elpd` (gauge, fit).

    The interval is by the Bayesian bootstrap of the `clusters` that the gauges belong to.
    """
    count = elpd.shape[1]
    # The weights do not depend on a gauge's level, and a long series would underflow.
    densities = np.exp(elpd.sub(elpd.max(axis=1), axis=0).to_numpy())
    _, cluster_of, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    (weight,) = _best(densities, 1 / sizes[cluster_of][None])

    # A fit that loses at all of a few gauges might win at the next. So the resamples get one more
    # cluster's worth of imagined gauges, at each of which one fit alone is right.
    rng = np.random.default_rng(0)
    shares = (rng.standard_exponential((_RESAMPLES, sizes.size)) / sizes)[:, cluster_of]
    imagined = rng.standard_gamma(1 / count, (_RESAMPLES, count))
    resampled = _best(np.vstack([densities, np.eye(count)]), np.hstack([shares, imagined]))
    low, high = np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    ends = {"weight_low": np.minimum(low, weight), "weight_high": np.maximum(high, weight)}
    return pd.DataFrame({"weight": weight} | ends, elpd.columns)


def _best(densities: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each row of `shares`, the w that maximises Σ_g share_g log Σ_f w_f density_gf, by EM."""
    shares = shares / shares.sum(1, keepdims=True)
    weights = np.full((len(shares), densities.shape[1]), 1 / densities.shape[1])
    for _ in range(_MOST_STEPS):
        mixed = np.maximum(weights @ densities.T, np.finfo(float).tiny)
        change = weights * ((shares / mixed) @ densities - 1)
        weights += change
        if np.abs(change).max() < _SETTLED:
            break
    return weights
