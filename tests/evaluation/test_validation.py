import json

import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import validate
from rainfield.evaluation.holdout import plans, validation
from rainfield.evaluation.holdout.folds import future_folds, gauge_folds, random_folds
from rainfield.inference.fitting import digest, fit_storm

FIXED = {"persistence": 0.8, "diffusion": 0.1, "velocity": (0.1, 0.0), "radar_bias": 0.0}


def held_out(fold, storm):
    """Which radar and gauge readings a fold must hide, worked out apart from its `training`."""
    radar, gauge = np.zeros(storm.shape, bool), np.zeros(storm.gauge.shape, bool)
    if hasattr(fold, "stations"):
        gauge[:, list(fold.stations)] = True
    elif hasattr(fold, "origin"):
        radar[fold.origin + 1 :] = gauge[fold.origin + 1 :] = True
    else:
        radar, gauge = fold.held(storm)
    return radar, gauge


@pytest.mark.parametrize("leave_out", ["gauges", "future", "random"])
def test_held_out_values_reach_neither_the_fit_nor_the_predictions(small, leave_out, monkeypatch):
    given, predicted, tallies = [], [], plans._tallies

    def fitting(storm, *arguments, **run):
        given.append(storm)
        return fit_storm(storm, *arguments, **run)

    def tallying(case, *arguments):
        predicted[-1].append(case.model.ravel())
        return tallies(case, *arguments)

    monkeypatch.setattr(plans, "fit_storm", fitting)
    monkeypatch.setattr(plans, "_tallies", tallying)
    run = {"draws": 6, "tune": 1, "random_seed": 1}
    design = {"steps": 2} if leave_out == "future" else {}
    plan = plans.planned(small, "advection-diffusion", leave_out, design, run)
    radar, gauge = held_out(plan.folds[0], small)
    poisoned = small.with_readings(radar=small.radar + 50 * radar, gauge=small.gauge + 50 * gauge)
    outcomes = []
    for storm in (small, poisoned):
        predicted.append([])
        plan = plans.planned(storm, "advection-diffusion", leave_out, design, run)
        outcomes.append(plans.score_fold(plan, 0, FIXED)["sums"])

    assert digest(given[0]) == digest(given[1])
    assert not [name for name in given[0].dataset.variables if name.startswith("true_")]
    np.testing.assert_array_equal(*map(np.concatenate, predicted))
    for name, held in (("radar", radar), ("gauge", gauge)):
        if held.any():
            clean, spoilt = (outcome[name]["model"] for outcome in outcomes)
            assert spoilt["bias"] - clean["bias"] == pytest.approx(-50 * clean["readings"], 1e-5)


def test_gauges_are_scored_beside_radar_and_persistence(small, quick):
    radar, gauge = small.radar.values.copy(), small.gauge.values.copy()
    gauge[2, 0] = radar[4] = np.nan
    storm = small.with_readings(radar=radar, gauge=gauge)
    with pytest.warns(rf.ConvergenceWarning, match="2 of 2 fits have NOT converged"):
        found = validate(storm, folds=2, cores=1, **quick)
    table = found.scores.loc["gauge"]
    assert table["readings"].to_dict() == {
        "model": 17,
        "radar": 14,
        "persistence": 13,
    } | dict.fromkeys(("gauges alone", "mean-field bias", "KED"), 17)
    errors = radar[:, *storm.gauge_cells] - gauge
    assert table["rmse"]["radar"] == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert table["mae"]["persistence"] == pytest.approx(np.nanmean(abs(np.diff(gauge, axis=0))))
    assert table["crps"]["model"] == pytest.approx(
        np.average(found.folds["crps"], weights=found.folds["readings"])
    )
    printed = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert printed["rmse"] == table["rmse"]["model"] and printed["d2"] > 0
    assert 0 <= printed["coverage_90"] <= 1 and printed["converged"] is False


@pytest.mark.filterwarnings("error::rainfield.errors.ConvergenceWarning")
def test_fits_without_chains_are_not_assessed(small):
    run = {"draws": 8, "cores": 1, "random_seed": 1, "progressbar": False}
    design = {"leave_out": "future", "origins": [small.time[1]], "steps": 1, "members": 4}
    found = validate(small, "rain-cells", settings={"cells": 3}, **design, **run)
    assert found.to_dict()["convergence"] == "not assessed" and not found.to_dict()["converged"]
    assert "not assessed for 1 of 1" in found.to_text(verbose=True) and "NOT" not in str(found)


@pytest.mark.parametrize(("stored", "today"), [(True, "not assessed"), (False, "not converged")])
def test_a_fold_that_was_stored_under_the_easier_rule_has_not_converged(stored, today):
    row = validation._fold_row({"converged": stored, "sums": {}}, "gauge")
    assert (row["converged"], row["convergence"]) == (False, today)


def test_forecasts_are_scored_at_the_right_leads(small, quick):
    design = {"origins": [small.time[2]], "steps": 5, "members": 4, "window": 2}
    run = quick | {"model": "advection-diffusion", "settings": FIXED}
    found = validate(small, leave_out="future", cores=1, **design, **run)
    radar, details = small.radar.values, found.details["radar"]
    expected = abs(radar[3:] - radar[2]).mean((1, 2))
    np.testing.assert_allclose(details["crps_by_lead"].sel(forecast="persistence"), expected, 1e-5)
    assert found.instrument == "radar" and details["fss"].dims == (
        "forecast",
        "threshold",
        "window",
    )
    crps = found.scores.loc["radar"]["crps"]
    ratio = found.scores.loc["radar"]["crps_ratio"]["persistence"]
    assert ratio == pytest.approx(crps["model"] / crps["persistence"])
    assert "FSS over 5 km" in found.to_text(verbose=True) and "FSS" not in str(found)
    assert "30 min" in str(found) and "[extrapolation]" in str(found)


def test_a_failed_fold_is_named_and_the_others_are_scored(small, quick, monkeypatch):
    def fitting(storm, *arguments, **run):
        if "g02" in storm.gauge["station"]:
            raise np.linalg.LinAlgError("singular")
        return fit_storm(storm, *arguments, **run)

    monkeypatch.setattr(plans, "fit_storm", fitting)
    found = validate(small, cores=1, **quick)
    assert found.headline["readings"] == 6 and (found.folds["error"] != "").sum() == 2
    assert "FAILED" in found.notes[0] and "singular" in found.notes[0]


def test_a_fold_that_an_earlier_release_stored_is_used_with_a_note_on_its_coverage(small, quick):
    run = {"draws": 6, "tune": 1, "random_seed": 1}
    plan = plans.planned(small, quick["model"], "random", {"repeats": 1}, run)
    fold = plans.score_fold(plan, 0, quick["settings"])
    now = validation.gathered(plan, [fold])
    del fold["coverage"]
    earlier = validation.gathered(plan, [fold])
    assert earlier.notes == [*now.notes, validation.EARLIER_COVERAGE]
    assert earlier.scores.equals(now.scores)


def test_folds_cover_what_they_should(small):
    assert sorted(n for fold in gauge_folds(small, 0, folds=2) for n in fold.stations) == [0, 1, 2]
    silent = small.with_readings(gauge=np.where([True, False, True], small.gauge, np.nan))
    assert sorted(fold.label for fold in gauge_folds(silent, 0)) == ["g01", "g03"]
    assert [fold.origin for fold in future_folds(small, 0, steps=1)] == [2, 3, 4]
    first, second = (fold.held(silent) for fold in random_folds(silent, 0, repeats=2))
    assert [mask.sum() for mask in first] == [18, 2] and not first[1][:, 1].any()
    assert (first[0] != second[0]).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"leave_out": "gauge"}, "Did you mean 'gauges'"),
        ({"folds": 4}, "the storm has 3"),
        ({"steps": 2}, "takes folds and thresholds, not steps"),
        ({"leave_out": "future", "origins": ["2001-01-01"]}, "needs a later scan"),
        ({"leave_out": "random", "fraction": 10}, "between 0 and 1"),
        ({"thresholds": [-1]}, "A threshold"),
        ({"settings": {"imputed_step": 1}}, "Did you mean 'imputed_steps'"),
    ],
)
def test_bad_arguments_are_named(small, arguments, message):
    with pytest.raises(rf.RainfieldError, match=message):
        validate(small, cores=1, progressbar=False, **arguments)


def test_a_storm_with_nothing_to_leave_out_is_refused(small):
    with pytest.raises(rf.RainfieldError, match="no gauge readings"):
        validate(rf.Storm(small.dataset.drop_dims("station")))
    with pytest.raises(rf.RainfieldError, match="two scans to fit"):
        validate(small.select(last=2), leave_out="future")
