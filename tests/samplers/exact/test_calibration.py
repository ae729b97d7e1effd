"""Simulation-based calibration (Talts et al., 2018) of the exact sampler."""

import numpy as np
import pytest
from scipy import stats

import rainfield as rf
from tests.monte_carlo import FALSE_ALARM
from tests.storms import make_storm

STORMS, RANKS, THIN = 120, 20, 10


def quantities(variables, storm, prefix=""):
    """Parameters, cells seen and unseen, and a function of the data, which can show more."""
    names = ("mean", "radar_bias", "persistence", "diffusion", "radar_precision")
    found = [variables[prefix + name].values for name in names]
    field, velocity = (variables[prefix + name].values for name in ("field", "velocity"))
    misfit = np.nansum((field - np.log1p(storm.radar.values)) ** 2, axis=(-3, -2, -1))
    cells = [field[..., 1, 1, 1], field[..., 0, 0, 0], field[..., 2, 3, 2]]
    return np.array([*found, velocity[..., 0, 2], velocity[..., 1, 4], *cells, misfit])


@pytest.mark.slow
def test_the_truth_ranks_uniformly_among_the_draws():
    like = make_storm(np.zeros((3, 4, 4)), np.zeros((3, 3)), [(1, 1), (1, 1), (3, 0)])
    settings = {"imputed_steps": 1, "radar_precision": "Gamma(20, 10)"}
    ranks = []
    for seed in range(STORMS):
        storm = rf.simulate(like=like, random_seed=seed, **settings)
        radar = storm.radar.values.copy()
        radar[0, 0] = np.nan
        storm = storm.with_readings(radar=radar)
        run = {"draws": THIN * (RANKS - 1), "tune": 60, "chains": 1, "progressbar": False}
        fit = rf.fit(rf.models.advection_diffusion(storm, **settings), random_seed=seed, **run)
        draws = quantities(rf.models.fitted.Fitted(fit).kept, storm)[:, THIN - 1 :: THIN]
        ranks.append((draws < quantities(storm.dataset, storm, "true_")[:, None]).sum(1))

    # Spread within its bin, a rank is uniform, so its normal score has mean 0 and variance 1.
    ranks = np.array(ranks)
    uniform = (ranks + np.random.default_rng(0).random(ranks.shape)) / RANKS
    scores = stats.norm.ppf(uniform)
    spread = stats.chi2(STORMS).cdf((scores**2).sum(0))
    chances = [
        stats.kstest(uniform, "uniform", axis=0).pvalue,
        2 * stats.norm.sf(np.abs(scores.mean(0)) * np.sqrt(STORMS)),
        2 * np.minimum(spread, 1 - spread),
    ]
    assert np.min(chances) > 10 * FALSE_ALARM / np.size(chances)
