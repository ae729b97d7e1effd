"""The real models through every criterion and design, and whether the right one wins."""

import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import compare, dic, loo, pmcc, sweep, validate, waic
from rainfield.evaluation.criteria.records import scored
from rainfield.inference.fitting import fit_storm
from rainfield.inference.intervals import intervals
from rainfield.modelling.declaration import defaults
from rainfield.modelling.registry import workflow_named

MODELS = {
    "advection-diffusion": {},
    "rounded-gauge": {},
    "kriged-kalman": {"functions": 2},
    "car-shift": {},
    "rain-cells": {"cells": 4},
    "spectral": {"padding": 4},
}
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}


def winners(comparison, instrument):
    best = comparison.table.query("instrument == @instrument and rank == 1")
    return dict(zip(best["criterion"], best["fit"], strict=True))


@pytest.mark.long
def test_the_generating_number_of_imputed_steps_wins():
    known = {"radar_bias": -0.3, "persistence": 0.9, "diffusion": 0.15, "radar_precision": 10.0}
    known |= {"mean": 1.5, "velocity": (0.25, 0.1)}
    sizes = {"scans": 8, "rows": 16, "columns": 16, "gauges": 6}
    storm = rf.simulate(imputed_steps=2, random_seed=1, **sizes, **known)
    run = {"draws": 100, "tune": 20} | QUIET
    fits = {
        steps: fit_storm(storm, "advection-diffusion", known | {"imputed_steps": steps}, **run)
        for steps in (1, 2, 3)
    }
    best = winners(compare(fits, refit=False), "both")
    assert [best[criterion] for criterion in ("loo", "waic", "dic")] == ["2"] * 3


@pytest.mark.long
def test_censored_beats_uncensored_on_rounded_gauges():
    # Mostly dry, and far below the least step: there, one depth cannot stand in for every zero.
    truth = {"intercept": -4.0, "radar_slope": 1.0, "noise_variance": 4.0, "random_effect": False}
    storm = rf.simulate("rounded-gauge", scans=27, gauges=38, random_seed=1, **truth)
    run = {"draws": 100, "tune": 30} | QUIET
    fits = {
        name: fit_storm(storm, "rounded-gauge", {"censored": on, "random_effect": False}, **run)
        for name, on in (("uncensored", False), ("censored", True))
    }
    found = compare(fits, refit=False)
    assert [winners(found, "gauge")[criterion] for criterion in ("loo", "waic")] == ["censored"] * 2
    beaten = found.table.query("criterion == 'loo' and rank == 2").iloc[0]
    assert beaten["difference"] > 2 * beaten["difference_se"]
    assert "DIC" in found.refused[0]


@pytest.fixture(scope="module")
def storm():
    """With a missing scan, a cell out of sight, a gap in a gauge, and gauges that tip."""
    storm = rf.simulate(scans=5, rows=10, columns=12, gauges=8, mean=1.0, random_seed=3)
    radar, gauge = storm.radar.values.copy(), 1.2 * np.round(storm.gauge.values / 1.2)
    radar[2] = radar[:, 0, 0] = gauge[1, 0] = np.nan
    return storm.with_readings(radar=radar, gauge=gauge)


@pytest.fixture(scope="module")
def fits(storm):
    return {
        name: fit_storm(storm, name, settings, draws=40, tune=20, **QUIET)
        for name, settings in MODELS.items()
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODELS)
def test_criteria_and_arviz_work_on_a_saved_fit(fits, name, tmp_path):
    rf.save(fits[name], tmp_path / "fit.nc")
    fit = rf.open_fit(tmp_path / "fit.nc")
    values = [waic(fit).elpd, loo(fit).elpd, dic(fit).dic, dic(fit).dic_variance, pmcc(fit).value]
    assert np.isfinite([*values, waic(fit, intervals=True).elpd, az.loo(fit).elpd]).all()
    assert len(az.compare({"one": fit, "other": fit})) == 2
    first = str(next(iter(fit["posterior"].data_vars)))
    assert len(az.summary(fit, var_names=first))
    one = dict.fromkeys(fit["posterior"][first].dims[2:], 0)
    coords = {dim: fit["posterior"][dim].values[index] for dim, index in one.items()}
    az.plot_trace(fit, var_names=first, coords=coords, backend="matplotlib")
    az.plot_ppc_dist(fit, kind="ecdf", num_samples=5, backend="matplotlib")
    plt.close("all")


@pytest.mark.slow
def test_all_models_meet_in_one_comparison(fits):
    table = compare(fits, refit=False).table.query("criterion == 'waic'")
    ranked = table.groupby("instrument")["fit"].agg(set)
    assert ranked["gauge"] == set(MODELS) - {"rain-cells"}
    assert ranked["radar"] == set(MODELS) - {"rounded-gauge", "kriged-kalman", "spectral"}
    assert np.isfinite(table[["value", "difference_se"]]).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"leave_out": "gauges", "folds": 2},
        {"leave_out": "future", "origins": 1, "steps": 1},
        {"leave_out": "random", "repeats": 1},
    ],
    ids=lambda design: design["leave_out"],
)
@pytest.mark.parametrize("name", MODELS)
def test_every_design_scores_every_model(storm, name, design):
    found = validate(storm, name, settings=MODELS[name], draws=20, tune=20, **design, **QUIET)
    printed = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (found.folds["error"] == "").all()
    assert 0 < printed["crps"] < np.inf and printed["rmse"] > 0 and 0 <= printed["coverage_90"] <= 1


@pytest.mark.slow
def test_an_all_dry_storm_has_finite_criteria_and_scores(storm):
    dry = storm.with_readings(radar=0 * storm.radar, gauge=0 * storm.gauge)
    run = {"draws": 30, "tune": 20} | QUIET
    fits = [fit_storm(dry, "advection-diffusion", {"dry_threshold": t}, **run) for t in (0, 0.1)]
    assert np.isfinite(compare(fits, refit=False).table["value"]).all()
    found = validate(dry, leave_out="future", origins=1, steps=1, **run)
    assert found.scores.loc["radar"]["crps"]["persistence"] == 0
    assert found.details["radar"]["roc_area"].isnull().all()
    assert "nan" not in str(found).lower() and json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_densities_are_per_mm_h_like_the_probabilities_of_narrow_intervals(name):
    storm = rf.simulate(scans=3, rows=8, columns=8, gauges=8, mean=2.0, random_seed=3)
    rounded = {"censored": False} if "censored" in defaults(workflow_named(name).build) else {}
    fit = fit_storm(storm, name, MODELS[name] | rounded, draws=20, tune=20, **QUIET)
    for instrument, one in scored(fit).items():
        lower, upper = (end.ravel()[one.index] for end in intervals(storm, instrument))
        gaps = one.sums("interval_lppd") - np.log(upper - lower) - one.sums("lppd")
        # Above 2 mm/h, the Jacobian of a logarithm is log 2 or more.
        assert np.median(abs(gaps[one.observed > 2])) < np.log(2) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "vary", "more"),
    [
        ("advection-diffusion", {"velocity": [(0.1, 0.0), (0.0, 0.1)]}, {"rank_by": "dic"}),
        ("kriged-kalman", {"functions": np.arange(2, 4)}, {"rank_by": "loo"}),
        ("rain-cells", {"cells": [2, 3]}, {"rank_by": "pmcc"}),
        # A setting with the name of a score.
        ("car-shift", {"bias": ["constant", "spatial"]}, {"leave_out": "random", "repeats": 1}),
    ],
)
def test_sweeps_rank_every_kind_of_setting(storm, name, vary, more, tmp_path):
    found = sweep(storm, name, vary=vary, folder=tmp_path, draws=14, tune=20, **more, **QUIET)
    assert found.table["rank"].tolist() == [1, 2] and found.table[found.ranked_by].diff()[1] > 0
    assert found.best == {key: found.table[key][0] for key in vary}
    assert "nan" not in str(found).split() and json.dumps(found.to_dict(), allow_nan=False)
