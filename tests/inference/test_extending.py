"""Sampling on until the chains have converged."""

import dataclasses
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rainfield as rf
from rainfield.inference import chain, convergence, extending, likelihood, memory, record
from rainfield.inference.fitting import fit_storm
from rainfield.inference.likelihood_layout import as_records
from rainfield.modelling.registry import workflow_named
from tests.every_model import SETTINGS, storm

RUN = {"draws": 20, "tune": 6, "cores": 1, "random_seed": 1, "progressbar": False}


def fitted(model=None, of=None, **run):
    """By default the cheapest fit, a plain regression."""
    settings = SETTINGS[model] if model else {"random_effect": False, "censored": False}
    return fit_storm(of or storm(), model or "rounded-gauge", settings, **RUN | run)


@pytest.fixture
def enough(monkeypatch):
    """A rule that 60 draws meet, so that the rounds end at 20, 30, 45 and 67."""

    def problems(draws, stats, workflow):
        return ["too short"] * (draws.sizes["draw"] < 60)

    monkeypatch.setattr(convergence, "problems", problems)


@pytest.fixture
def bounded(monkeypatch):
    """Limits that so short a run passes."""
    monkeypatch.setattr(record, "KEPT_DRAWS", (4, 16))
    for name, value in {"TABLE_VALUES": 1, "TABLE_DRAWS": 40, "REPLICATED_PER_DRAW": 100}.items():
        monkeypatch.setattr(likelihood, name, value)


def test_real_chains_go_on_until_the_rule_holds_and_no_further():
    fit = fitted(draws=150, tune=50, until_converged="1h")
    assert rf.diagnose(fit).converged and fit.attrs["convergence"] == "converged"
    draws = fit["posterior"].sizes["draw"]
    before = fit.copy()
    before["posterior"] = fit["posterior"].to_dataset().isel(draw=slice(-(-2 * draws // 3)))
    before.attrs = {key: value for key, value in fit.attrs.items() if key != "convergence"}
    assert draws > 150 and convergence.status(before) == "not converged"


@pytest.mark.parametrize(
    "model",
    [None, *(pytest.param(m, marks=pytest.mark.long) for m in SETTINGS if m != "rain-cells")],
)
def test_extended_chains_are_those_of_one_long_run(enough, model):
    sampler = {"sampler": "exact"} if model == "spectral" else {}
    found, whole = (
        fitted(model, until_converged="1h", **sampler),
        fitted(model, draws=67, **sampler),
    )
    for group in ("posterior", "sample_stats", "summary", "log_likelihood"):
        assert (group in found) == (group in whole)
        assert group not in found or found[group].equals(whole[group]), group
    assert found["kept"]["draw_index"].equals(whole["kept"]["draw_index"])
    for name, sums in as_records(whole).items():
        exact = ["lppd", "logp_mean", "logp_variance", "logp_at_mean", "interval_lppd", "total"]
        xr.testing.assert_equal(as_records(found)[name][exact], sums[exact])


@pytest.mark.long
def test_tables_and_whole_draws_stay_bounded_spread_and_right(enough, request):
    whole = fitted("advection-diffusion", draws=67)
    request.getfixturevalue("bounded")
    found = fitted("advection-diffusion", until_converged="1h")
    kept = found["kept"].to_dataset()
    index = kept["draw_index"].values
    assert index.size == 16 and np.diff(index[:8], prepend=-1).max() <= 2 * 67 / 8
    at = 67 * kept["chain_index"].values + index
    assert_allclose(kept["field"], whole["kept"]["field"].values[at])
    for name, ours in as_records(found).items():
        theirs = as_records(whole)[name]
        assert ours["draw"].values.tolist() == list(range(3, 67, 4))
        theirs = theirs.sel(draw=ours["draw"], replicate=ours["replicate"])
        for key in ("log_likelihood", "interval_log_likelihood", "total", "lppd", "logp_at_mean"):
            assert_allclose(ours[key], theirs[key], err_msg=key)
        assert np.ptp(ours["replicates"].values, axis=-1).all()


@pytest.mark.long
def test_the_number_of_cores_does_not_change_the_result(enough):
    run = {"until_converged": "1h", "chains": 3}
    assert fitted(**run, cores=2).equals(fitted(**run))


def test_an_interruption_does_not_change_the_result(enough, tmp_path, monkeypatch):
    run = {"until_converged": "1h", "chains": 3}
    whole, original = fitted(**run), chain.Chains.run

    def stopping(self, number, report):
        result = original(self, number, lambda *at: report(*at) and at != (1, 6 + 35))
        if result is None:
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chain.Chains, "run", stopping)
        fitted(**run, checkpoint=tmp_path / "saved")
    copy = shutil.copytree(tmp_path / "saved", tmp_path / "copy")
    assert fitted(**run, checkpoint=tmp_path / "saved", resume=True).equals(whole)
    # Without the option, the round that was under way is finished. A finished run can go on too.
    assert fitted(chains=3, checkpoint=copy, resume=True)["posterior"].sizes["draw"] == 45
    later = fitted(**run, checkpoint=copy, resume=True)["posterior"].isel(draw=slice(60))
    assert later.equals(whole["posterior"].isel(draw=slice(60)))


@pytest.mark.parametrize(("most", "draws", "made"), [(90, None, 60), (50, None, 50), (90, 40, 40)])
def test_only_a_default_run_goes_on_by_itself(enough, monkeypatch, most, draws, made):
    samplers = workflow_named("rounded-gauge").samplers
    usual = dataclasses.replace(samplers["gibbs"], draws=40, most_draws=most)
    monkeypatch.setitem(samplers, "gibbs", usual)
    assert fitted(draws=draws)["posterior"].sizes["draw"] == made


def test_a_saved_run_keeps_its_lengths_when_the_defaults_are_others(tmp_path):
    whole = fitted(checkpoint=tmp_path)
    assert fitted(draws=None, tune=None, checkpoint=tmp_path, resume=True).equals(whole)


def test_the_time_limit_is_kept_and_named(monkeypatch):
    clock, add = SimpleNamespace(now=0.0), record.Record.add

    def slowly(self, *arguments):
        clock.now += 1
        add(self, *arguments)

    monkeypatch.setattr(record.Record, "add", slowly)
    for module in ("extending", "workers"):
        time = SimpleNamespace(monotonic=lambda: clock.now)
        monkeypatch.setattr(f"rainfield.inference.{module}.time", time)
    with pytest.warns(rf.ConvergenceWarning, match=r"time limit of 2min ended .* at 59 draws"):
        fit = fitted(until_converged="2min")
    assert 110 < clock.now <= 120 and rf.diagnose(fit).verdict == fit.attrs["verdict"]
    assert "time limit" in rf.merge(fit).attrs["verdict"]


def test_memory_and_divergences_end_it_too(monkeypatch):
    monkeypatch.setattr(memory, "most_draws", lambda size: 37)
    assert (
        "(RAINFIELD_MEMORY_GB) ended the sampling, at 37 draws"
        in (fitted(until_converged="1h").attrs["verdict"])
    )
    monkeypatch.setattr(convergence, "divergences", lambda stats: 1)
    fit = fitted(until_converged="1h")
    assert fit["posterior"].sizes["draw"] == 20 and "undo a divergence" in fit.attrs["verdict"]


def test_an_approximation_is_made_again_with_more_draws(enough):
    workflow = workflow_named("spectral")
    method, asked = dataclasses.replace(workflow.samplers["fast"], chained=("slope",)), []

    def sample(run):
        asked.append(run.draws)
        return {"posterior": xr.Dataset({"slope": (("chain", "draw"), np.ones((2, run.draws)))})}

    run = rf.models.Run(20, 0, 2, 0)
    extension = extending.Extension("1h", workflow)
    assert extension.repeated(sample, run, method, 0)["posterior"].sizes["draw"] == 80
    assert asked == [20, 40, 80] and not extension.stopped
    extension.deadline = 0
    assert extension.repeated(sample, run, method, 0)["posterior"].sizes["draw"] == 20
    assert "time limit of 1h" in extension.stopped


@pytest.mark.long
def test_spectral_is_extended_with_gauges_and_not_without(enough):
    assert fitted("spectral", until_converged="1h").equals(fitted("spectral", draws=80))
    radar = rf.Storm(storm().dataset.drop_dims("station"))
    with pytest.warns(UserWarning, match="no convergence to assess"):
        assert fitted("spectral", radar, until_converged="1h")["posterior"].sizes["draw"] == 20


def test_a_filter_has_nothing_to_assess():
    with pytest.warns(UserWarning, match="no convergence to assess"):
        fit = fitted("rain-cells", storm().select(last=2), tune=0, until_converged="1h")
    assert fit.attrs["convergence"] == "not assessed" and fit["posterior"].sizes["draw"] == 20


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"until_converged": 10}, "takes a time with its unit"),
        ({"until_converged": True}, "takes a time with its unit"),
        ({"until_converged": "0s"}, "above zero"),
        ({"until_converged": "1h", "chains": 1}, "needs --chains 2"),
    ],
)
def test_bad_arguments_are_named(run, message):
    with pytest.raises(rf.RainfieldError, match=message):
        fitted(**run)
