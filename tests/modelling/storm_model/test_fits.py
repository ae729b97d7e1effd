"""A StormModel needs nothing but its graph for a fit and all that follows one."""

import inspect
import json
import pickle
import sys
from itertools import cycle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from click.testing import CliRunner
from loky.backend import reduction
from scipy import stats

import rainfield as rf
from rainfield.cli import main
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.evaluation.holdout.refits import Effort, without_gauges
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.storm_model.probing import fingerprint
from tests import own_models
from tests.combinations import FIELDS, LIKELIHOODS, combined
from tests.own_models import QUICK, shifted_radar, with_a_field


@pytest.fixture(scope="module")
def fit(gauged):
    return rf.fit(shifted_radar(gauged), **QUICK)


@pytest.fixture
def stored(fit, tmp_path, another_process):
    rf.save(fit, tmp_path / "fit.nc")
    another_process()
    return tmp_path / "fit.nc"


def test_the_fit_says_how_it_was_sampled_and_records_the_graphs_likelihood(fit, gauged):
    assert (fit.attrs["model"], fit.attrs["sampler"]) == ("storm-model", "nuts")
    assert "nuts, because" in fit.attrs["sampler_reason"]
    assert set(fit.posterior) == {"shift", "own"}
    draw = fit.posterior.isel(chain=1, draw=3)
    location = np.log1p(gauged.radar.values[:, *gauged.gauge_cells]) + draw["shift"].values
    values = np.log1p(gauged.gauge.values)
    expected = stats.norm.logpdf(values, location + draw["own"].values, 0.3) - values
    found = fit.log_likelihood["gauge"][1, 3]
    np.testing.assert_allclose(found, expected[np.isfinite(values)], atol=1e-6)


def test_a_merge_is_of_the_deterministic_and_needs_no_model(fit, gauged, stored):
    shift = fit.posterior["shift"].values.reshape(-1, 1, 1, 1)
    rain = np.maximum(np.expm1(np.log1p(gauged.radar.values) + shift), 0)
    merged = rf.merge(stored, members=2)
    np.testing.assert_allclose(merged["rain_rate_mean"], rain.mean(0), rtol=1e-5, atol=1e-6)
    assert np.abs(rain - merged["rain_rate"].values[0]).max((1, 2, 3)).min() < 1e-5
    assert not rf.diagnose(rf.open_fit(stored)).converged
    assert "stored fit holds no code" in " ".join(rf.compare([stored]).refused)


def test_a_model_that_is_passed_again_must_be_the_one_that_was_fitted(gauged, stored):
    with pytest.raises(rf.RainfieldError, match=r"open_fit\(path, model=\.\.\.\)"):
        rf.whole_draws(rf.open_fit(stored))
    others = {
        "differ in gauge": shifted_radar(gauged, sd=0.31),
        "differ in own": lambda storm: shifted_radar(storm, own_sd=0.1),
        "another storm": shifted_radar(gauged.select(last=3)),
        "variables shift": pm.do(shifted_radar(gauged), {"shift": 0.0}),
        "not the model": "spectral",
    }
    for message, other in others.items():
        with pytest.raises(rf.RainfieldError, match=message):
            rf.open_fit(stored, model=other)
    again = rf.open_fit(stored, model=shifted_radar(gauged))
    assert rf.whole_draws(again).posterior["rain"].shape == (2, 12, *gauged.shape)
    elsewhere = {"x": gauged.x[[4]], "y": gauged.y[[4]], "rng": np.random.default_rng(1)}
    with pytest.raises(rf.RainfieldError, match="another place would need the function"):
        workflow_of(again).predict_gauges(rf.models.Fitted(again), **elsewhere)
    again = rf.open_fit(stored, model=shifted_radar)
    found = workflow_of(again).predict_gauges(rf.models.Fitted(again), **elsewhere)
    assert found.shape == (24, 4, 1)


def test_a_fit_that_names_a_file_does_not_run_it(fit, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    renamed = fit.copy()
    renamed.attrs = fit.attrs | {"model": f"{script}:f"}
    rf.diagnose(renamed)
    del renamed.attrs["storm_model"]
    with pytest.raises(rf.RainfieldError, match="Unknown model"):
        rf.diagnose(renamed)
    assert not (tmp_path / "ran").exists()


def test_later_changes_to_a_model_do_not_reach_its_fit(gauged):
    with rf.StormModel(gauged, "spectral") as model:
        level = pm.Normal("level", initval=0.5) + pm.Data("offset", 0.0)
        model.observe("gauge", pm.Normal.dist(level), "log1p")
    fit = rf.fit(model, **QUICK | {"chains": 1, "draws": 4, "tune": 2})
    pm.set_data({"offset": 5.0}, model=model)
    assert rf.rebuild_model(fit)["offset"].get_value() == 0
    with pytest.raises(rf.RainfieldError, match=r'Add pm\.Deterministic\("rain"'):
        rf.merge(fit)


def test_what_predictions_would_not_follow_is_refused(gauged):
    with pytest.raises(rf.RainfieldError, match="changed after observe"):
        rf.fit(pm.observe(shifted_radar(gauged), {"gauge": np.ones(11)}))
    with rf.StormModel(gauged) as model:
        pm.Normal("gauge", pm.Normal("level"), observed=[1.0])
    with pytest.raises(rf.RainfieldError, match="not made by observe"):
        rf.fit(model)


def test_a_workflow_can_be_sent_to_a_pool_of_workers(fit, gauged):
    sent = pickle.loads(reduction.dumps(workflow_of(fit)))
    assert fingerprint(sent.model_of(gauged)) == fingerprint(rf.rebuild_model(fit))


def test_a_storm_is_simulated_from_a_function(gauged):
    storm = rf.simulate(shifted_radar, like=gauged, sd=1e-6, own_sd=1e-6, random_seed=1)
    rain = storm.dataset["true_rain_rate"].values[:, *storm.gauge_cells]
    np.testing.assert_allclose(storm.gauge, rain, atol=1e-3)


@pytest.mark.slow
def test_two_unnamed_models_are_refitted_each_as_itself(fit, gauged):
    vague = rf.fit(shifted_radar(gauged, sd=2.0), **QUICK)
    ranking = rf.compare([vague, fit], cores=1).ranking
    assert list(ranking["fit"]) == ["storm-model (2)", "storm-model"]
    assert ranking["crps"].iloc[1] > 3 * ranking["crps"].iloc[0]


@pytest.mark.long
def test_a_checkpoint_resumes_only_the_same_model(fit, gauged, tmp_path):
    run = QUICK | {"checkpoint": tmp_path / "chains", "resume": True}
    rf.fit(shifted_radar(gauged), **run)
    with pytest.raises(rf.RainfieldError, match="declaration"):
        rf.fit(shifted_radar(gauged, sd=0.4), **run)
    xr.testing.assert_equal(rf.fit(shifted_radar(gauged), **run).posterior, fit.posterior)


@pytest.mark.long
def test_a_trace_becomes_a_fit(gauged):
    model = shifted_radar(gauged)
    run = {"tune": 8, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    trace = pm.sample(12, step=pm.NUTS(model=model), model=model, **run)
    fit = rf.from_trace(trace, model, random_seed=1)
    rain = trace.posterior["rain"].clip(0).mean(("chain", "draw"))
    np.testing.assert_allclose(rf.merge(fit)["rain_rate_mean"], rain, rtol=1e-5, atol=1e-6)
    refits = without_gauges(rf.models.Fitted(fit), {0: GaugesOut("", (0,))}, 1, Effort())
    assert refits[0].shape == (24, 4, 1)
    with pytest.raises(rf.RainfieldError, match="not of this model"):
        rf.from_trace(trace, shifted_radar(gauged.with_readings(gauge=2 * gauged.gauge)))


@pytest.fixture
def run(gauged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    rf.save(gauged, "storm.nc")
    (tmp_path / "mine.py").write_text(inspect.getsource(own_models))
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(storm):\n    return 1 / 0", "bad.py, line 2: ZeroDivisionError"),
        ("\ndef f(storm:\n", "bad.py, line 2: SyntaxError"),
        ("import rainfield as rf\ndef f(s):\n    rf.StormModel(1)", "line 3: A model needs a"),
        ("def g(storm): pass", "Unknown function of bad.py 'f'"),
    ],
)
def test_an_error_in_the_users_file_comes_with_its_line(run, tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source)
    result = run("fit storm.nc --model bad.py:f -o fit.nc")
    assert result.exit_code == 1
    assert message in result.output


@pytest.mark.slow
def test_the_commands_take_a_function_in_a_file(run, another_process):
    model = "--model mine.py:shifted_radar"
    short = "--draws 6 --tune 4 --chains 1 --cores 1 --seed 1 --quiet"
    assert "nuts, because" in run(f"fit storm.nc {model} --set sd=0.5 {short} -o fit.nc").output
    assert json.loads(rf.open_fit("fit.nc").attrs["settings"])["sd"] == 0.5
    another_process()
    assert run("merge fit.nc -o rain.nc").exit_code == 0
    assert "--model FILE.py:FUNCTION" in run("nowcast fit.nc -o ahead.nc").output
    assert "not the model" in run("compare fit.nc --model mine.py:with_a_field").output
    compared = json.loads(run(f"compare fit.nc {model} --cores 1 --json").stdout)
    assert compared["ranking"][0]["crps"] > 0
    validated = json.loads(run(f"validate storm.nc {model} --folds 2 {short} --json").stdout)
    assert (validated["model"], validated["readings"]) == ("shifted-radar", 11)
    swept = run(f"sweep storm.nc {model} --vary sd=0.2,3 --rank-by pmcc {short} -o sweep --json")
    assert json.loads(swept.stdout)["best"] == {"sd": 0.2}


@pytest.mark.long
def test_a_model_of_a_field_goes_from_fit_to_report(gauged, tmp_path, another_process):
    fit = rf.fit(with_a_field(gauged), **QUICK)
    assert fit.attrs["sampler"] == "exact"
    assert "field_level" in fit.posterior
    assert set(fit["kept"]) == {"field", "rain", "motion_km_per_hour"}
    kept = rf.models.Fitted(fit)
    # A wind of one is two cells of 1 km in a scan of 10 minutes.
    motion = workflow_of(fit).motion(kept).isel(time=-1).to_dataarray().T
    np.testing.assert_allclose(motion, 12 * kept.kept["wind"])
    assert rf.merge(fit, accumulate="all", members=3).sizes["member"] == 3
    ahead = rf.nowcast(fit, steps=2, members=3)
    assert ahead["radar"].shape == ahead["rain_rate"].shape == (3, 2, 6, 6)
    rf.save(fit, tmp_path / "fit.nc")
    another_process()
    rf.report.write_report(tmp_path / "fit.nc", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The sampler is exact, because" in page
    assert "a stored fit holds no code" in page
    again = rf.open_fit(tmp_path / "fit.nc", model=with_a_field)
    xr.testing.assert_equal(rf.nowcast(again, steps=2, members=3), ahead)


@pytest.mark.slow
@pytest.mark.parametrize("leave_out", ["gauges", "future", "random"])
def test_a_model_of_a_field_is_validated(gauged, leave_out):
    design = {"gauges": {"folds": 2}, "future": {"origins": 1}, "random": {"repeats": 1}}
    model = with_a_field if leave_out == "future" else with_a_field(gauged)
    run = QUICK | {"cores": 2, "chains": 1}
    found = rf.validate(gauged, model, leave_out=leave_out, **design[leave_out], **run)
    assert not found.folds["error"].any()
    assert found.headline["crps"] < gauged.radar.max()


@pytest.mark.slow
@pytest.mark.parametrize(("field", "likelihood"), list(zip(cycle(FIELDS), LIKELIHOODS)))
def test_every_field_and_every_likelihood_is_scored_and_forecast(
    field, likelihood, another_process
):
    fit = rf.fit(combined(field, likelihood), **QUICK | {"chains": 1, "prior_checks": False})
    for name in ("radar", "gauge"):
        assert np.isfinite(rf.evaluation.dic(fit, name).dic)
        assert np.isfinite(rf.evaluation.waic(fit, name, intervals=True).elpd)
    another_process()
    rf.whole_draws(fit, combined(field, likelihood))
    assert (rf.nowcast(fit, steps=2, members=2)["radar"] >= 0).all()


@pytest.mark.long
def test_the_rain_is_forecast_though_the_radar_needs_a_covariate(gauged):
    with rf.StormModel(gauged) as model:
        field = rf.distributions.LatticeCAR("field", 0.5, 1.0, 0.9, dims=("time", "y", "x"))
        pm.Deterministic("rain", pt.clip(pt.softplus(field), 0.6, 0.9))
        drift = pm.Data("drift", np.arange(4.0), dims="time")
        model.observe("radar", pm.Normal.dist(field + drift[:, None, None]), "log1p")
    fit = rf.fit(model, **QUICK | {"chains": 1, "draws": 4, "tune": 2})
    rain = np.clip(np.logaddexp(0, fit["kept"]["field"]), 0.6, 0.9)
    np.testing.assert_allclose(fit["kept"]["rain"], rain, rtol=1e-6)
    with pytest.warns(UserWarning, match="rain alone.*'drift'"):
        assert "radar" not in rf.nowcast(fit, steps=1, members=2)
