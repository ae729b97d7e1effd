"""The groups that ArviZ's checks of a prior read."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import rainfield as rf
from rainfield.inference import prior_groups
from tests.every_model import RUN, build, each_model, storm

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")


def log_prior(model, **draws):
    posterior = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(values.ndim - 2))), values)
        for name, values in draws.items()
    }
    return prior_groups.log_prior(model, xr.Dataset(posterior))


def test_the_log_prior_is_of_the_parameters_alone_and_on_their_own_scales():
    with pm.Model(coords={"time": range(3), "station": range(2)}) as model:
        sd = pm.HalfNormal("sd", 2)
        pm.Normal("level", 1, sd)
        pm.Normal("own", 0, 0.5, dims="station")
        pm.Normal("pooled", 0, sd, dims="station")
        pm.Normal("by_scan", dims="time")
        pm.Bernoulli("faulty", 0.1, dims="station")
        pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), shape=4)
    rng = np.random.default_rng(1)
    sizes = {"sd": (), "level": (), "own": (2,), "pooled": (2,), "by_scan": (3,), "walk": (4,)}
    draws = {name: rng.uniform(0.1, 2, (2, 5, *size)) for name, size in sizes.items()}

    found = log_prior(model, faulty=np.zeros((2, 5, 2), int), **draws)
    assert list(found.data_vars) == ["sd", "level", "own"]
    assert np.allclose(found["sd"], stats.halfnorm.logpdf(draws["sd"], scale=2))
    assert np.allclose(found["level"], stats.norm.logpdf(draws["level"], 1, draws["sd"]))
    assert np.allclose(found["own"], stats.norm.logpdf(draws["own"], 0, 0.5).sum(-1))


@pytest.mark.long
def test_power_scaling_finds_the_prior_that_conflicts_and_no_other():
    known = {"persistence": 0.8, "diffusion": 0.1, "velocity": (0.1, 0.0), "imputed_steps": 0}
    known |= {"radar_precision": 25.0}
    sizes = {"scans": 6, "rows": 10, "columns": 10, "gauges": 8}
    simulated = rf.simulate(mean=3.0, radar_bias=0.0, random_seed=1, **sizes, **known)

    def sensitivity(radar_bias):
        priors = {"mean": "Normal(3, 5)", "radar_bias": radar_bias}
        model = rf.models.advection_diffusion(simulated, **priors, **known)
        fit = rf.fit(model, **RUN | {"draws": 400, "tune": 20})
        assert set(fit.log_prior.data_vars) == {"mean", "radar_bias"}
        az.plot_psense_dist(fit, var_names=["mean"], backend="matplotlib")
        az.plot_psense_quantities(fit, var_names=["mean"], backend="matplotlib")
        plt.close("all")
        return az.psense(fit, var_names=["mean", "radar_bias"])

    threshold = 0.05  # ArviZ's
    assert (sensitivity("Normal(0, 1)").to_dataarray() < threshold).all()
    assert sensitivity("Normal(0.3, 0.03)")["radar_bias"] > threshold


@each_model("rounded-gauge")
def test_a_fit_has_prior_predictive_readings_like_its_observed_ones(name, tmp_path):
    rf.save(rf.fit(build(name), **RUN), tmp_path / "fit.nc")
    fit = rf.open_fit(tmp_path / "fit.nc")
    ((instrument, observed),) = fit.observed_data.data_vars.items()
    simulated = fit.prior_predictive[instrument]
    assert simulated.dims == ("chain", "draw", *observed.dims)
    assert simulated.indexes[observed.dims[0]].equals(observed.indexes[observed.dims[0]])
    assert (simulated >= 0).all() and np.unique(simulated).size > 1


def test_prior_predictive_draws_follow_the_priors_draws():
    fixed = {"radar_slope": 0.0, "noise_variance": 1e-4, "random_effect": False}
    fit = rf.fit(build("rounded-gauge", intercept="Normal(4, 0.5)", **fixed), **RUN)
    depth = fit.prior_predictive["gauge"] * storm().interval.total_seconds() / 3600
    intercept = fit.prior["intercept"].sel(draw=depth["draw"])
    assert (abs(np.log(depth) - intercept) < 5 * fixed["noise_variance"] ** 0.5).all()


def test_a_prior_that_cannot_be_evaluated_does_not_cost_the_fit(monkeypatch):
    monkeypatch.setattr(prior_groups, "log_prior", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="no group log_prior.*ZeroDivisionError"):
        fit = rf.fit(build("rounded-gauge"), **RUN)
    assert {"posterior", "prior_predictive"} <= set(fit.children)


def test_the_groups_can_be_left_out():
    fit = rf.fit(build("rounded-gauge"), prior_checks=False, **RUN)
    assert "prior" in fit.children
    assert not {"log_prior", "prior_predictive"} & set(fit.children)


@pytest.mark.long
def test_an_update_makes_them_anew():
    earlier = rf.fit(build("spectral", storm().select(until=storm().time[-2])), **RUN)
    fit = rf.update(earlier, storm())
    assert fit.prior_predictive["gauge"].sizes["gauge_reading"] == storm().gauge.size
    expected = pm.logp(rf.rebuild_model(fit)["slope"], fit.posterior["slope"].values)
    assert np.allclose(fit.log_prior["slope"], expected.eval(mode="FAST_COMPILE"))
