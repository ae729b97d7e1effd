"""Leave-one-gauge-out, against a closed form and against refits."""

import json

import arviz as az
import numpy as np
import pytest
from scipy import stats

import rainfield as rf
from rainfield.evaluation import compare, loo_gauges, scores, validate
from rainfield.evaluation.holdout.left_out import smoothed
from rainfield.inference.fitting import fit_storm
from rainfield.inference.intervals import intervals
from rainfield.modelling.holdout import Holdout
from rainfield.modelling.registry import workflow_named
from tests.every_model import RUN, SETTINGS, build, each_model, storm
from tests.monte_carlo import limit

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
PLAIN = {"random_effect": False, "censored": False, "radar_slope": 0.0, "intercept": 0.0}


def of_gauges(logs):
    """A storm whose gauges have these log depths."""
    template = rf.simulate(scans=len(logs), rows=3, columns=3, gauges=logs.shape[1], random_seed=0)
    return template.with_readings(gauge=6 * np.exp(logs))


def plain_fit(logs, draws=200):
    return fit_storm(of_gauges(logs), "rounded-gauge", PLAIN, draws=draws, tune=20, **QUIET)


def predictive(logs, gauge):
    """Of a log depth, under the variance's conjugate prior InverseGamma(2, 1)."""
    others = np.delete(logs, gauge, 1)
    shape, rate = 2 + others.size / 2, 1 + (others**2).sum() / 2
    return stats.t(2 * shape, scale=np.sqrt(rate / shape))


@pytest.fixture(scope="module")
def logs():
    """The first gauge is far noisier than the model allows, so it rules the variance."""
    return np.random.default_rng(0).normal(0, [1.5, *[0.3] * 7], (12, 8))


@pytest.fixture(scope="module")
def fit(logs):
    return plain_fit(logs)


def test_a_gauge_that_rules_the_posterior_is_refitted_and_all_match_the_closed_form(logs, fit):
    found = loo_gauges(fit, cores=1)
    assert found.scores["refitted"].values.tolist() == [True] + [False] * 7
    assert found.scores["pareto_k"][0] > 0.7 and not found.warning
    rng, (lower, upper) = np.random.default_rng(0), intervals(of_gauges(logs), "gauge")
    for gauge, exact in enumerate(predictive(logs, gauge) for gauge in range(8)):
        observed, ours = 6 * np.exp(logs[:, gauge]), found.scores.isel(station=gauge)
        # Ensembles of the exact distribution, of a fifth of our size to allow for the weights.
        members = 6 * np.exp(exact.rvs((60, 400, 12), random_state=rng))
        repeats = np.array([scores.crps(observed, one).mean() for one in members])
        assert abs(ours["crps"].mean() - repeats.mean()) < limit(8) * repeats.std()
        if gauge:
            mass = np.diff(exact.cdf(np.log([lower[:, gauge] / 6, upper[:, gauge] / 6])), axis=0)[0]
            assert abs(ours["log_score"] + np.log(mass)).mean() < np.sqrt(1 / (400 * mass)).mean()


def test_without_refits_the_failure_is_named(fit):
    found = loo_gauges(fit, refit=False)
    assert found.warning and "failed for g01" in found.caution and "g01" in str(found)
    assert "may be unreliable" in compare([fit, fit], refit=False).verdict


def test_the_weights_undo_the_likelihood():
    draws = np.random.default_rng(0).normal(0.5, np.sqrt(0.5), 20_000)  # N(0, 1), given y = 1
    weights, pareto_k = smoothed(stats.norm.logpdf(1, draws))
    assert abs(weights @ draws) < limit(1) * np.sqrt(weights**2 @ draws**2) and pareto_k < 0.7
    assert smoothed(np.array([0.0, -np.inf]))[1] == smoothed(np.arange(10.0))[1] == np.inf


def test_arviz_ranks_and_stacks_by_gauges(fit, logs):
    settings = PLAIN | {"intercept": 1.0}
    wrong = fit_storm(of_gauges(logs), "rounded-gauge", settings, draws=50, tune=20, **QUIET)
    found = compare({"wrong": wrong, "right": fit}, refit=False)
    ours, theirs = found.ranking.set_index("fit"), az.compare(found.elpd, round_to="none")
    assert list(ours.index) == list(theirs.index) == ["right", "wrong"]
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=0.01)
    np.testing.assert_allclose(96 * ours["log_score"], -theirs["elpd"])
    np.testing.assert_allclose(96 * ours["log_score_difference_se"], theirs["dse"] * np.sqrt(8 / 7))
    assert found.verdict.startswith("right is best at predicting gauges left out")
    assert found.marginal.groupby("criterion")["fit"].first().tolist() == ["right"] * 2
    # Without a field, the marginal DIC is the conditional one.
    conditional = found.table.query("criterion == 'dic'")["value"]
    np.testing.assert_allclose(
        found.marginal.query("criterion == 'dic'")["value"], conditional, atol=1
    )


def test_a_model_without_a_shortcut_is_refitted_for_every_gauge(monkeypatch):
    logs = np.random.default_rng(1).normal(0, 0.5, (12, 3))
    fit = plain_fit(logs, 100)
    quick = loo_gauges(fit, refit=False)
    monkeypatch.setattr(type(workflow_named("rounded-gauge")), "holdout", Holdout())
    slow = loo_gauges(fit, cores=1)
    assert slow.scores["refitted"].all() and slow.crps == pytest.approx(quick.crps, rel=0.05)
    assert "needs refits" in " ".join(compare([fit], refit=False).refused)


@each_model("rain-cells")
def test_every_model_is_ranked_with_gaps_in_its_readings(name):
    radar, gauge = storm().radar.values.copy(), 1.2 * np.round(storm().gauge.values / 1.2)
    radar[1] = radar[:, 0, 0] = gauge[1, 0] = gauge[:, 4] = np.nan
    found = compare(
        [rf.fit(build(name, storm().with_readings(radar=radar, gauge=gauge)), **RUN)], refit=False
    )
    printed = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert printed["ranking"][0]["crps"] > 0 and printed["ranking"][0]["readings"] == 15
    assert len(printed["forecasts"]) == (not workflow_named(name).needs_future_radar)


@pytest.mark.long
def test_without_gauges_the_forecasts_are_the_headline():
    dry_land = rf.Storm(storm().dataset.drop_dims("station"))
    fits = [rf.fit(build(name, dry_land), **RUN) for name in ("spectral", "rain-cells")]
    found = compare(fits)
    assert found.ranking.equals(found.forecasts) and len(found.ranking) == 2
    assert (
        "the radar's next scan" in found.verdict and found.ranking["crps"].is_monotonic_increasing
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_the_shortcut_is_within_a_tenth_of_refits_on_a_real_storm(data, name):
    whole = rf.open_storm(data / "events" / "gothenburg-0725.nc")
    real, run = whole.select(until="2015-07-25T13:40", last=6), {"draws": 100, "tune": 100} | QUIET
    found = loo_gauges(fit_storm(real, name, {}, **run), cores=1)
    assert found.crps == pytest.approx(validate(real, name, **run).headline["crps"], rel=0.1)
