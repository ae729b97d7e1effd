import dataclasses

import arviz as az
import numpy as np
import pytest
from scipy.special import logsumexp

from rainfield.errors import RainfieldError
from rainfield.evaluation import dic, loo, pmcc, waic
from rainfield.evaluation.criteria.records import replicates
from rainfield.inference import likelihood
from rainfield.inference.intervals import intervals
from tests.conjugate import SD, make_fit, make_storm, posterior, refitted
from tests.monte_carlo import limit

DRAWS = 1000


@pytest.fixture(scope="module")
def storm():
    # The gauges' intervals are about as wide as their noise, and the radar's far narrower.
    storm = make_storm(step=6.0)
    return type(storm)(storm.dataset.assign_coords(gauge_resolution=("station", np.ones(3))))


@pytest.fixture(scope="module")
def fitted(storm):
    return make_fit(storm, draws=DRAWS)


def all_draws(storm, every, names):
    """Every draw's log-likelihood as (draw, reading), and that at each chain's mean."""
    logp, at_mean = [], []
    for name in names:
        observed = getattr(storm, name).values
        seen = np.isfinite(observed)
        logp.append([draw.logp(observed)[seen] for chain in every[name] for draw in chain])
        means = [
            dataclasses.replace(chain[0], level=np.mean([draw.level for draw in chain], axis=0))
            for chain in every[name]
        ]
        at_mean.append([mean.logp(observed)[seen] for mean in means])
    return np.concatenate(logp, axis=1), np.concatenate(at_mean, axis=1)


@pytest.mark.parametrize("instrument", ["gauge", "radar", "both"])
def test_streaming_dic_and_waic_equal_those_of_all_draws(storm, fitted, instrument):
    fit, every = fitted
    logp, at_mean = all_draws(storm, every, every if instrument == "both" else [instrument])
    deviance = -2 * logp.sum(1)
    found = dic(fit, instrument)
    assert found.mean_deviance == pytest.approx(deviance.mean())
    assert found.p_d == pytest.approx(deviance.mean() + 2 * at_mean.sum(1).mean(), abs=1e-4)
    assert found.dic == pytest.approx(found.mean_deviance + found.p_d) == -2 * found.elpd
    assert found.dic_variance == pytest.approx(deviance.mean() + deviance.var(ddof=1) / 2)

    pointwise = logsumexp(logp, 0, b=1 / len(logp)) - logp.var(0, ddof=1)
    found = waic(fit, instrument)
    np.testing.assert_allclose(found.elpd_i, pointwise, rtol=1e-6)
    assert found.p == pytest.approx(logp.var(0, ddof=1).sum())
    assert found.se == pytest.approx(np.sqrt(pointwise.size * pointwise.var()), rel=1e-5)


def test_p_d_counts_the_levels_that_the_data_inform(storm, fitted):
    count = np.isfinite(storm.radar.values).sum(0)
    exact = (count * posterior(storm.radar.values)[1] ** 2).sum() / SD**2
    error = np.sqrt(2 * count.size / (2 * DRAWS))
    assert abs(dic(fitted[0], "radar").p_d - exact) < limit(1) * error


@pytest.mark.parametrize("on_intervals", [False, True])
@pytest.mark.parametrize("name", ["gauge", "radar"])
def test_loo_agrees_with_true_refits(storm, fitted, name, on_intervals):
    fit, every = fitted
    observed = getattr(storm, name).values.astype(float)
    law, seen = refitted(observed), np.isfinite(observed)
    exact = law.logpdf(np.log1p(observed)) - np.log1p(observed)
    if on_intervals:
        lower, upper = (np.log1p(np.maximum(end, 0)) for end in intervals(storm, name))
        exact = np.log(law.cdf(upper) - law.cdf(lower))
    weights = np.exp(-all_draws(storm, every, [name])[0])
    error = weights.std(0) / weights.mean(0) / np.sqrt(len(weights))
    found = loo(fit, name, intervals=on_intervals)
    assert (abs(found.elpd_i.values - exact[seen]) < limit(error.size) * error).all()
    # WAIC is its first-order approximation: the gap is small beside the penalty.
    assert abs(waic(fit, name, intervals=on_intervals).elpd - exact[seen].sum()) < 0.1 * found.p


def test_loo_is_arvizs(fitted):
    ours, theirs = loo(fitted[0], "gauge"), az.loo(fitted[0], pointwise=True)
    np.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, atol=2e-3)


def test_loo_from_a_sample_of_the_radar_estimates_that_of_all(monkeypatch):
    storm = make_storm(scans=3, rows=12, columns=12)
    whole = loo(make_fit(storm, instruments=("radar",))[0])
    monkeypatch.setattr(likelihood, "RADAR_SAMPLE", 150)
    fit = make_fit(storm, instruments=("radar",))[0]
    sampled, gaps = loo(fit), whole.elpd_i - waic(fit).elpd_i
    assert (sampled.n_data_points, sampled.pareto_k.size) == (431, 150)
    assert abs(sampled.elpd - whole.elpd) < limit(1) * 431 * gaps.std() / np.sqrt(150)
    assert sampled.elpd_i.sum() == pytest.approx(sampled.elpd)


def test_pmcc_has_the_terms_of_the_exact_predictive(storm, fitted):
    observed = np.log1p(storm.radar.values)
    mean, sd = posterior(storm.radar.values)
    variance = np.broadcast_to(sd**2 + SD**2, observed.shape)[np.isfinite(observed)]
    found = pmcc(fitted[0], "radar")
    assert found.value == found.penalty + found.misfit
    # Readings of one cell share its level, which at most doubles the error of independent ones.
    error = 2 * np.sqrt(4 * (variance**2).sum() / (2 * DRAWS))
    assert abs(found.penalty - variance.sum()) < limit(2) * error
    assert abs(found.misfit - np.nansum((observed - mean) ** 2)) < limit(2) * error


@pytest.mark.parametrize("criterion", [waic, dic, loo])
def test_arviz_compares_our_criteria(storm, fitted, criterion):
    right, wide = criterion(fitted[0]), criterion(make_fit(storm, sd=2 * SD, draws=50)[0])
    table = az.compare({"wide": wide, "right": right}, round_to="none")
    assert table.index.tolist() == ["right", "wide"]
    assert abs(table["elpd_diff"]["wide"]) == pytest.approx(right.elpd - wide.elpd, rel=1e-5)
    assert f"elpd_{right.kind}" in str(right)


def test_a_level_for_every_reading_is_not_to_be_trusted():
    storm = make_storm(rows=8, columns=8).select(last=1)
    fit = make_fit(storm, sd=0.05, instruments=("radar",))[0]
    assert waic(fit).warning and "variance above 0.4" in str(waic(fit))
    assert loo(fit).warning and "Pareto k above" in str(loo(fit))


def test_replicates_are_labelled_with_their_readings(storm, fitted):
    for name, found in replicates(fitted[0]).items():
        places = {dim: found[dim] for dim in getattr(storm, name).dims}
        np.testing.assert_array_equal(found["observed"], getattr(storm, name).sel(places))
        assert found["replicate"].shape == (2 * DRAWS, found["observed"].size)


def test_what_a_fit_cannot_give_is_refused_by_name(storm):
    fit = make_fit(storm, draws=5, instruments=("gauge",))[0]
    with pytest.raises(
        RainfieldError, match=r"no likelihood for the radar readings. Ask for 'gauge'"
    ):
        waic(fit, "radar")
    with pytest.raises(RainfieldError, match="Did you mean 'gauge'"):
        dic(fit, "gauges")
    with pytest.raises(RainfieldError, match="more --draws"):
        loo(fit)
    with pytest.raises(RainfieldError, match="Expected a fit"):
        pmcc(storm)
    assert "only 10 draws" in waic(fit).caution


def test_pmcc_of_log_depths_is_sahus_formula(storm, fitted):
    def log_depth(rate):
        depth = rate * storm.interval.total_seconds() / 3600
        return np.log(np.where(depth > 0, depth, 0.02))

    fit = fitted[0].copy(deep=True)
    drawn = fit["posterior_predictive"]["gauge"].values
    drawn[:, ::3] = 0
    logs, observed = log_depth(drawn.astype(float)), log_depth(fit["observed_data"]["gauge"].values)
    found = pmcc(fit, scale="log_depth")
    assert found.penalty == pytest.approx(logs.var((0, 1), ddof=1).sum(), rel=1e-5)
    assert found.misfit == pytest.approx(((observed - logs.mean((0, 1))) ** 2).sum(), rel=1e-5)
    with pytest.raises(RainfieldError, match="for gauges only"):
        pmcc(fit, "radar", scale="log_depth")
    with pytest.raises(RainfieldError, match="Did you mean 'log_depth'"):
        pmcc(fit, scale="log-depth")
