"""Simulation-based calibration (Talts et al., 2018) of the exact sampler."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import rainfield as rf
from rainfield.samplers.shared.transforms import Transforms
from tests.calibration.ranks import _z
from tests.monte_carlo import FALSE_ALARM, limit
from tests.samplers.variations import TINY_GAUGE_PRECISION, VARIATIONS, Johnson, build, tiny_field
from tests.storms import make_storm

STORMS, RANKS, THIN = 120, 20, 10
VARIED_STORMS, SWEEPS = 25, 40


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
        run |= {"prior_checks": False}
        fit = rf.fit(rf.models.advection_diffusion(storm, **settings), random_seed=seed, **run)
        draws = quantities(rf.models.Fitted(fit).kept, storm)[:, THIN - 1 :: THIN]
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


def departures(name, seed, simulate):
    """Where a storm's truth lies among two chains that start from it; see `calibration.ranks`."""
    template, draw, transforms = simulate
    *values, radar, gauge = draw()
    truth = {
        variable.name: value for variable, value in zip(template.free_RVs, values, strict=True)
    }
    rates = {
        key: np.where(np.isnan(instrument.rates), np.nan, instrument.scale.rate(read))
        for (key, instrument), read in zip(
            template.instruments.items(), (radar, gauge), strict=True
        )
    }
    with rf.StormModel(template.storm.with_readings(**rates)) as model:
        VARIATIONS[name](Johnson(model, tiny_field, TINY_GAUGE_PRECISION))
        step = rf.samplers.Exact(compile_kwargs={"mode": "FAST_COMPILE"})
    start = transforms.point(truth)
    shares = []
    for rng in np.random.default_rng(seed).spawn(2):
        step.setup_chain(rng, 0, SWEEPS)
        points = [start]
        for _ in range(SWEEPS):
            points.append(step.step(points[-1])[0])
        later = points[SWEEPS // 2 :]
        shares.append(
            {k: np.mean([np.ravel(p[k] < v) for p in later], 0) for k, v in start.items()}
        )
    found = {}
    for key in start:
        first, second = (share[key] for share in shares)
        found[f"{key}: location"] = (first + second) / 2 - 1 / 2
        found[f"{key}: spread"] = first * (1 - second) + second * (1 - first) - 1 / 3
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rounded_gauges", "gamma_weights", "zero_inflated"])
def test_a_variations_truth_is_like_one_more_draw(name):
    model = build(name)
    outputs = [*model.free_RVs, *(i.distribution for i in model.instruments.values())]
    draw = pm.compile([], outputs, random_seed=0, mode="FAST_COMPILE")
    simulate = (model, draw, Transforms(model, model.free_RVs))
    found = [departures(name, seed, simulate) for seed in range(VARIED_STORMS)]
    scores = {key: _z(np.array([one[key] for one in found]), key) for key in found[0]}
    assert max(map(abs, scores.values())) < limit(len(scores)), scores
