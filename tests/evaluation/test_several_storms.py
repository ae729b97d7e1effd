"""One ranking from several storms, against the rankings of each storm alone."""

import json

import numpy as np
import pytest
from scipy import stats

import rainfield as rf
from rainfield.evaluation import compare, sweep, validate
from rainfield.inference.fitting import fit_storm

PLAIN = {"random_effect": False, "censored": False}
RUN = {"draws": 14, "tune": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def storms(small):
    def later(hours):
        moved = rf.Storm(small.dataset.assign_coords(time=small.time + np.timedelta64(hours, "h")))
        return moved.with_readings(gauge=small.gauge.values * hours)

    return {"first": small, "second": later(2), "third": later(4)}


@pytest.fixture(scope="module")
def fits(storms):
    return {
        f"{name} {slope}": fit_storm(storm, "rounded-gauge", PLAIN | {"radar_slope": slope}, **RUN)
        for name, storm in storms.items()
        for slope in (0.0, 1.0)
    }


def test_compare_has_a_row_for_each_model_with_errors_by_storm(storms, fits):
    found = compare(fits, refit=False)
    ranking = found.ranking.set_index("fit")
    assert set(ranking.index) == {"rounded-gauge radar_slope=0.0", "rounded-gauge radar_slope=1.0"}
    assert ranking["storms"].tolist() == [3, 3] and "over 3 storms" in found.verdict

    alone = [compare({s: fits[f"{k} {s}"] for s in (0.0, 1.0)}, refit=False) for k in storms]
    crps = np.array([one.ranking.set_index("fit")["crps"][["0.0", "1.0"]] for one in alone])
    np.testing.assert_allclose(ranking["crps"], np.sort(crps.mean(0)))
    assert ranking["crps_difference_se"].iloc[1] == pytest.approx(
        stats.sem(crps[:, 0] - crps[:, 1])
    )
    each = found.by_storm.query("kind == 'fit'").sort_values(["storm", "fit"])
    np.testing.assert_allclose(each["crps"], crps.ravel())
    assert ranking["weight"].sum() == pytest.approx(1) and not ranking["reliable"].any()
    assert "on 3 of 3 storms, the chains have NOT converged" in ranking["warning"].iloc[0]

    printed = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    names = {row["fit"] for row in printed["baselines"]}
    assert names == {"radar", "gauges alone", "mean-field bias", "KED"}
    assert "each storm's CRPS" in str(found) and "nan" not in found.to_text(verbose=True).split()


def test_forecasts_of_storms_with_other_intervals_are_pooled_scan_by_scan(small):
    slow = small.dataset.assign_coords(
        time=small.time + (small.time - small.time[0]) + np.timedelta64(9, "D")
    )
    storms = [small, rf.Storm(slow.assign_attrs(interval_seconds=1200)).select(last=4)]
    run = {"draws": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    fits = [fit_storm(storm, "rain-cells", {"cells": 2}, **run) for storm in storms]
    found = compare(fits, origins=4, steps=3)
    assert found.leads[["lead", "storms"]].values.tolist() == [[1, 2], [2, 2], [3, 1]]
    each = found.by_storm.query("kind == 'fit' and lead == 2")
    assert each["minutes"].tolist() == [20, 40]
    assert found.leads["crps"][1] == pytest.approx(each["crps"].mean())
    assert "20-40 min" in str(found) and "storms so long" in str(found)
    assert len(rf.report.plot_comparison(found).subfigs) == 5  # a lone log score has no rival


def test_a_storm_that_lacks_a_model_is_named_and_left_out(fits):
    found = compare({k: fit for k, fit in fits.items() if k != "third 1.0"}, refit=False)
    assert found.ranking["storms"].tolist() == [2, 2]
    assert "third 0.0 scored different readings" in str(found)


def test_storms_that_overlap_are_not_passed_as_independent(small, fits):
    part = fit_storm(small.select(last=4), "rounded-gauge", PLAIN | {"radar_slope": 0.0}, **RUN)
    found = compare([fits["first 0.0"], part], refit=False)
    assert found.ranking["storms"].tolist() == [2] and "overlap in time" in found.verdict


@pytest.mark.slow
def test_validate_and_sweep_give_each_storm_the_result_that_it_has_alone(storms, tmp_path):
    two = {name: storms[name] for name in ("first", "second")}
    models = ["rounded-gauge", "kriged-kalman"]
    design = {"leave_out": "gauges", "folds": 3} | RUN
    found = validate(two, models, settings=PLAIN | {"functions": 1}, **design)
    alone = validate(two["second"], "rounded-gauge", settings=PLAIN, **design)
    each = found.by_storm.set_index(["storm", "fit"])
    for score in ("crps", "rmse", "merged_volume"):
        assert each[score]["second", "rounded-gauge"] == pytest.approx(alone.headline[score])
    assert each["rmse"]["second", "KED"] == pytest.approx(alone.scores["rmse"]["gauge", "KED"])
    assert "persistence" not in set(found.baselines["fit"]) and len(found.ranking) == 2

    def swept():
        vary = {"functions": [1, 99]}
        return sweep(two, models, vary=vary, settings=PLAIN, folder=tmp_path, **design)

    table = swept().table
    np.testing.assert_allclose(table["crps"][:2], found.ranking["crps"])
    np.testing.assert_allclose(table["difference_se"][:2], found.ranking["crps_difference_se"])
    assert table["model"][:2].tolist() == found.ranking["fit"].tolist() and table["error"][2]
    assert swept().table.equals(table) and "FAILED" in str(swept())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"storm": []}, "at least one storm"),
        ({"storm": ["storm.nc"]}, "Give a Storm"),
        ({"model": []}, "at least one model"),
        ({"model": ["spectral", "car-shift"], "settings": {"paddin": 2}}, "Did you mean 'padding'"),
    ],
)
def test_bad_arguments_are_named(small, arguments, message):
    with pytest.raises(rf.RainfieldError, match=message):
        validate(**{"storm": small} | arguments)
