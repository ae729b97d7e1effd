import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

from rainfield.evaluation.holdout.forecasts import Design
from rainfield.evaluation.ranking import across_storms, clustered_error, standings
from rainfield.evaluation.stacking import stacking
from rainfield.evaluation.verdicts import judged, sentences_on
from tests.conjugate import make_storm
from tests.monte_carlo import FALSE_ALARM


def sums(crps, squares=None, readings=1):
    crps = np.asarray(crps, float)
    columns = {"crps": crps, "squared_error": crps**2 if squares is None else squares}
    columns |= dict.fromkeys(("readings", "covered"), np.full(crps.size, readings))
    return xr.Dataset({name: ("cluster", values) for name, values in columns.items()})


def said(baselines=None, **crps):
    table = standings({name: sums(values) for name, values in crps.items()}, baselines or {}).fits
    return sentences_on(judged(table.assign(warning="", convergence="converged")), "x")


def test_the_sentence_names_a_winner_only_if_the_data_can_tell():
    a, near, far = [1.0, 2.0, 3.0], [0.8, 2.4, 3.1], [2.0, 3.1, 3.9]
    assert said(far=far, a=a) == "a is best at x: CRPS 2.00 mm/h, against 3.00 for far."
    assert said(far=far, near=near, a=a) == (
        "At x, the data cannot distinguish a (the lowest, CRPS 2.00 mm/h) from near; it beats far."
    )
    assert "cannot distinguish" in said(a=[1.0], far=[9.0])
    assert "only a" in said(a=a)


def test_a_fit_must_beat_every_baseline_by_both_scores():
    ours = np.array([1.0, 2.0, 3.0])
    poor = {"radar": sums(2 * ours)}
    assert "a beats the best baseline (raw radar), with 0.50 times its RMSE" in said(poor, a=ours)
    assert "NOT beat the best baseline (KED), with 2.00" in said(
        poor | {"KED": sums(ours / 2)}, a=ours
    )
    sharp = {"KED": sums(ours / 2, 4 * ours**2)}
    assert "NOT beat" in said(sharp, a=ours) and "2.00 times the least CRPS" in said(sharp, a=ours)
    assert "which makes no error" in said({"KED": sums(0 * ours)}, a=ours)


def test_a_baseline_that_lacks_many_readings_is_shown_but_is_not_the_best():
    found = standings(
        {"a": sums([9, 9], readings=9)}, {"gappy": sums([0, 0]), "KED": sums([18, 18], readings=9)}
    )
    assert found.baselines["fit"].tolist() == ["gappy", "KED"]
    assert found.fits["baseline"].tolist() == ["KED"]


def test_the_interval_of_a_ratio_holds_it_as_often_as_it_should():
    rng = np.random.default_rng(0)
    held = 0
    for shared, own, other in rng.gamma(8, size=(150, 3, 40)):
        ours, theirs = np.sqrt(0.64 * shared * own), np.sqrt(shared * other)
        row = standings({"a": sums(ours)}, {"b": sums(theirs)}).fits.iloc[0]
        held += row["rmse_ratio_low"] < 0.8 < row["rmse_ratio_high"]
    assert stats.binomtest(held, 150, 0.95).pvalue > FALSE_ALARM


def test_every_storm_counts_once_however_long_it_is():
    crps = {"a": np.array([1.0, 2.0, 30.0]), "b": np.array([2.0, 1.5, 33.0])}
    simple = np.array([2.0, 8.0, 30.0])
    each = {
        str(n): standings(
            {name: sums([values[n]] * length) for name, values in crps.items()},
            {"KED": sums([simple[n]] * length)},
        )
        for n, length in enumerate((2, 50, 3))
    }
    a, b = across_storms(each).fits.to_dict("records")
    assert (a["crps"], a["storms"], a["wins"], a["readings"]) == (11, 3, 2, 55)
    assert b["crps_difference_se"] == pytest.approx(stats.sem(crps["b"] - crps["a"]))
    assert a["rmse_ratio"] == pytest.approx(stats.gmean(crps["a"] / simple))
    interval = stats.ttest_1samp(np.log(crps["a"] / simple), 0).confidence_interval()
    np.testing.assert_allclose([a["rmse_ratio_low"], a["rmse_ratio_high"]], np.exp(interval))


def test_errors_allow_for_the_correlation_within_a_cluster():
    rng, counts = np.random.default_rng(0), np.array([5, 10, 20, 20, 30, 15] * 5)
    totals = counts * rng.normal(size=(4000, counts.size))  # a cluster's readings are all alike
    errors = np.array([clustered_error(one, counts) for one in totals])
    assert np.sqrt((errors**2).mean()) == pytest.approx(
        (totals.sum(1) / counts.sum()).std(), rel=0.05
    )


def test_stacking_weights_maximise_the_log_score():
    elpd = np.random.default_rng(0).normal(-900, [1, 2, 3], (30, 3))
    found = stacking(pd.DataFrame(elpd), np.arange(30))["weight"]
    best = optimize.minimize(
        lambda x: -special.logsumexp(elpd + special.log_softmax(x), axis=1).sum(), np.zeros(3)
    )
    np.testing.assert_allclose(found, special.softmax(best.x), atol=2e-3)


def test_the_interval_of_a_weight_is_the_beta_of_gauges_that_each_decide():
    # Where one fit alone is right at each gauge, a resampled weight is Beta(wins + ½, losses + ½).
    for wins, losses in ((7, 3), (4, 0)):
        elpd = pd.DataFrame([[0, -99]] * wins + [[-99, 0]] * losses)
        row = stacking(elpd, np.arange(len(elpd))).iloc[0]
        assert row["weight"] == pytest.approx(wins / len(elpd), abs=1e-3)
        place = stats.beta.cdf(row["weight_low"], wins + 0.5, losses + 0.5)
        assert abs(place - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 400)


def test_fits_that_predict_alike_have_wide_intervals():
    elpd = pd.DataFrame(np.random.default_rng(1).normal(0, 0.2, (10, 2)))
    found = stacking(elpd, np.arange(10))
    assert (found["weight_high"] - found["weight_low"] > 0.8).all()


def test_origins_are_spread_over_the_rain_and_have_a_scan_to_score():
    def scans(storm, count):
        return [(origin.scan, origin.steps) for origin in Design(count, 3).origins_in(storm)]

    storm = make_storm(scans=12)
    radar = storm.radar.values.copy()
    radar[:5], radar[8] = 0, np.nan
    assert scans(storm.with_readings(radar=radar), 9) == [(5, 3), (6, 3), (9, 2), (10, 1)]
    assert scans(storm, 2) == [(3, 3), (8, 3)] and scans(storm.select(last=2), 3) == []
