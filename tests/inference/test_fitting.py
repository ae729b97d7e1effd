import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rainfield as rf
from rainfield.inference import chain, record
from rainfield.inference.fitting import fit_storm
from tests.storms import make_storm, shower

RUN = {"draws": 30, "tune": 10, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def storm():
    radar = shower(4, 7, 9, start=(2, 2), speed=(0.5, 1))
    return make_storm(radar, radar[:, [2, 5], [3, 7]], [(2, 3), (5, 7)])


def fitted(storm, **run):
    return fit_storm(storm, "advection-diffusion", {"imputed_steps": 1}, **RUN | run)


@pytest.fixture(scope="module")
def fit(storm):
    return fitted(storm)


@pytest.mark.long
def test_a_seed_reproduces_on_any_number_of_cores_and_chains_differ(storm, fit):
    three = fitted(storm, cores=2, chains=3).posterior.to_dataset()
    assert three.isel(chain=[0, 1]).equals(fit.posterior.to_dataset())
    assert np.unique(three["mean"]).size == 90
    assert not fitted(storm, random_seed=2).posterior.equals(fit.posterior)


def test_a_fit_without_a_seed_records_one_that_reproduces_it(storm):
    first = fitted(storm, random_seed=None, draws=3)
    assert fitted(storm, random_seed=first.attrs["seed"], draws=3).equals(first)


def test_running_summaries_equal_those_of_all_the_draws(fit):
    assert fit["kept"].sizes["sample"] == 60
    rain = np.expm1(np.maximum(fit["kept"]["field"].values, 0))
    merged = rf.merge(fit, quantiles=[0.5])
    assert_allclose(merged["rain_rate_mean"], rain.mean(0), 1e-5, 1e-6)
    assert_allclose(merged["rain_rate_sd"], rain.std(0, ddof=1), 1e-4, 1e-6)
    assert_allclose(merged["rain_rate_quantile"][0], np.median(rain, 0), 1e-5, 1e-6)
    for thresholds in ([1.0, 5.0], [0.3, 5.0]):
        found = rf.merge(fit, thresholds=thresholds)["exceedance_probability"]
        assert_allclose(found, [(rain > limit).mean(0) for limit in thresholds], 1e-6)


def test_whole_draws_are_bounded_and_belong_with_their_parameters(storm, monkeypatch):
    monkeypatch.setattr(record, "KEPT_DRAWS", (4, 10))
    fit = fitted(storm)
    kept = rf.models.Fitted(fit).kept
    assert kept.sizes["sample"] == 10
    assert_allclose(kept["field"].mean(("row", "column")), kept["field_level"], atol=1e-5)
    merged = rf.merge(fit)
    assert (merged["rain_rate_mean"].draws, merged["rain_rate_quantile"].draws) == (60, 10)


def test_a_nowcast_follows_the_last_scan_on_the_storms_grid(storm, fit):
    forecast = rf.nowcast(fit, steps=3, members=70, random_seed=0)
    assert forecast["radar"].dims == forecast["rain_rate"].dims == ("member", "time", "y", "x")
    assert (forecast["time"] == storm.time[-1] + np.arange(1, 4) * storm.interval).all()
    assert (forecast["y"] == storm.y).all() and forecast["rain_rate"].units == "mm h-1"
    assert np.unique(forecast["rain_rate"].sum(("time", "y", "x"))).size == 70
    assert not forecast.equals(rf.nowcast(fit, steps=3, members=70, random_seed=1))


def test_short_chains_are_said_not_to_have_converged(storm):
    with pytest.warns(rf.ConvergenceWarning, match=r"NOT converged.*ESS"):
        fit = fitted(storm)
    assert fit.attrs["converged"] == 0 == rf.nowcast(fit).attrs["converged"]


@pytest.mark.parametrize(
    ("model", "sampler", "stop"),
    [
        ("advection-diffusion", "exact", 7),
        ("advection-diffusion", "exact", 55),
        ("advection-diffusion", "enks", 20),
        ("rounded-gauge", "gibbs", 7),
        pytest.param("rounded-gauge", "nuts", 6, marks=pytest.mark.slow),
        pytest.param("spectral", "exact", 7, marks=pytest.mark.slow),
        ("kriged-kalman", "gibbs", 55),
        ("car-shift", "gibbs", 7),
        ("car-shift", "gibbs", 55),
    ],
)
@pytest.mark.long
def test_a_resumed_fit_has_the_draws_of_an_unbroken_one(
    storm, tmp_path, monkeypatch, model, sampler, stop
):
    def fitted(**more):
        settings = {"functions": 2} if model == "kriged-kalman" else {}
        short = {"draws": 4, "chains": 1} if sampler == "nuts" else {}
        return fit_storm(storm, model, settings, sampler=sampler, **RUN | short | more)

    whole, calls, original = fitted(), [], chain.Chains.run

    def stopping(self, number, report):
        def count(*arguments):
            calls.append(arguments)
            return len(calls) <= stop

        if (result := original(self, number, count)) is None:
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chain.Chains, "run", stopping)
        fitted(checkpoint=tmp_path)
    assert fitted(checkpoint=tmp_path, resume=True, random_seed=None).equals(whole)


def test_a_checkpoint_is_neither_overwritten_nor_mixed_with_another_fit(storm, tmp_path):
    fitted(storm, checkpoint=tmp_path)
    with pytest.raises(rf.RainfieldError, match=r"unfinished fit.*--resume"):
        fitted(storm, checkpoint=tmp_path)
    with pytest.raises(rf.RainfieldError, match=r"differs.*draws, data, seed"):
        fitted(storm.select(last=3), checkpoint=tmp_path, resume=True, draws=31, random_seed=2)
    path = tmp_path / "chain-1.npz"
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(rf.RainfieldError, match="damaged"):
        fitted(storm, checkpoint=tmp_path, resume=True)


def test_too_large_a_fit_is_refused_with_a_remedy(storm, fit, monkeypatch):
    monkeypatch.setenv("RAINFIELD_MEMORY_GB", "0.1")
    with pytest.raises(rf.RainfieldError, match=r"limit is 0\.1 GB.*--coarsen"):
        fitted(storm)
    with pytest.raises(rf.RainfieldError, match="Ask for fewer"):
        rf.nowcast(fit, steps=1000, members=1000)


@pytest.mark.long
def test_a_refusal_in_a_worker_reaches_the_caller(storm):
    with rf.models.advection_diffusion(storm) as model:
        pm.Potential("flat_top", -model["field"].max())
    with pytest.raises(rf.RainfieldError, match="flat_top"):
        rf.fit(model, **RUN | {"cores": 2, "sampler": "enks-iterated"})


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"sampler": "exakt"}, "Did you mean 'exact'"),
        ({"draws": 0}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"random_seed": -1}, "seed must be"),
        ({"members": 10}, "Unknown option of the exact sampler 'members'"),
        ({"resume": True}, "checkpoint="),
    ],
)
def test_bad_arguments_are_named(storm, run, message):
    with pytest.raises(rf.RainfieldError, match=message):
        fitted(storm, **run)


def test_only_rainfields_models_and_fits_are_taken():
    with pytest.raises(rf.RainfieldError, match=r"pm.sample"):
        rf.fit(pm.Model())
    with pytest.raises(rf.RainfieldError, match="Expected a fit"):
        rf.nowcast(xr.DataTree())
