"""PyMC's functions of a posterior are right on whole draws, and refuse the fit itself."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.modelling.registry import workflow_named
from tests.every_model import RUN, build, each_model, storm

PLAIN = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


@cache
def fitted(name):
    return rf.fit(build(name), **RUN)


@each_model("rounded-gauge")
def test_the_log_likelihood_is_the_fits_own_up_to_the_jacobian(name, tmp_path):
    rf.save(fitted(name), tmp_path / "fit.nc")
    fit = rf.open_fit(tmp_path / "fit.nc")
    draws = pm.compute_log_likelihood(rf.whole_draws(fit), model=rf.rebuild_model(fit), **PLAIN)
    instrument = next(iter(fit["log_likelihood"].data_vars))
    ours, theirs = (tree["log_likelihood"][instrument].values for tree in (fit, draws))
    assert np.ptp(ours, axis=(0, 1)).max() > 0.1
    np.testing.assert_allclose(np.ptp(ours - theirs, axis=(0, 1)), 0, atol=2e-3)


@each_model("rounded-gauge")
@pytest.mark.filterwarnings("error::UserWarning:pymc")
def test_replicates_are_drawn_given_the_field(name, caplog):
    model, draws = build(name), rf.whole_draws(fitted(name))
    with caplog.at_level("INFO", "pymc"):
        drawn = pm.sample_posterior_predictive(draws, model, random_seed=1, **PLAIN)
    observed = sorted(variable.name for variable in model.observed_RVs)
    assert f"Sampling: [{', '.join(observed)}]" in caplog.text
    for key in observed:
        assert drawn["posterior_predictive"][key].shape[2:] == draws["observed_data"][key].shape
    if name == "advection-diffusion":
        mean = drawn["posterior_predictive"]["gauge"].mean(["chain", "draw"])
        assert abs(mean - draws["observed_data"]["gauge"]).max() < 0.3


@each_model("rounded-gauge")
def test_the_fit_itself_is_refused_with_the_remedy(name):
    fit, model = fitted(name), build(name)
    unstored = "|".join(workflow_named(name).unstored)
    message = rf"leaves out ({unstored}) .*rainfield\.whole_draws"
    for tree in (fit, fit["posterior"]):
        with pytest.raises(rf.RainfieldError, match=message), model:
            pm.sample_posterior_predictive(tree)
    with pytest.raises(rf.RainfieldError, match=message):
        pm.sample_posterior_predictive(fit, model.copy())
    with pytest.warns(UserWarning, match=rf"lack ({unstored}), so it is drawn from its prior"):
        pm.sample_posterior_predictive(fit["posterior"].to_dataset(), model, **PLAIN)
    with pytest.raises(KeyError, match=unstored):
        pm.compute_log_likelihood(fit, model=model, **PLAIN)


@pytest.mark.filterwarnings("error:.*from its prior")
def test_a_field_may_be_redrawn_on_purpose_and_other_models_pass():
    fit, model = fitted("rounded-gauge"), build("rounded-gauge")
    drawn = pm.sample_posterior_predictive(fit, model, sample_vars=["process", "gauge"], **PLAIN)
    assert set(drawn["posterior_predictive"].data_vars) == {"process", "gauge"}
    with pm.Model():
        pm.Normal("new", pm.Flat("intercept"), 1e-9)
        drawn = pm.sample_posterior_predictive(fit, var_names=["new"], **PLAIN)
    new = drawn["posterior_predictive"]["new"]
    np.testing.assert_allclose(new, fit["posterior"]["intercept"], atol=1e-6)


@pytest.mark.slow
def test_a_model_that_cannot_be_rebuilt_may_be_given():
    model = build("rounded-gauge", intercept=lambda name: pm.Normal(name, 0, 3))
    fit = rf.fit(model, **RUN)
    with pytest.raises(rf.RainfieldError, match=r"prior of intercept.*takes the model itself"):
        rf.whole_draws(fit)
    assert rf.whole_draws(fit, model)["posterior"]["process"].shape[:3] == (2, 10, 4)
    with pytest.raises(rf.RainfieldError, match="not the model that was fitted"):
        rf.whole_draws(fit, build("rounded-gauge", storm().select(last=3)))


def test_a_variable_that_was_not_kept_is_named():
    fit = fitted("rounded-gauge").copy()
    fit["kept"] = fit["kept"].to_dataset().drop_vars("process")
    with pytest.raises(rf.RainfieldError, match="holds no draws of process"):
        rf.whole_draws(fit)
