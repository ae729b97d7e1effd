"""A `StormModel` with a `StateSpace`, from its fit to its report."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import rainfield as rf
from examples import growth, johnson
from rainfield.distributions import StateSpace, Tobit
from rainfield.modelling.forecasting import Forecaster
from rainfield.numerics.advection_diffusion.evolution import spread
from tests.monte_carlo import assert_gaussian

RUN = {"cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def storm():
    truth = {"mean": 1.0, "imputed_steps": 0, "velocity": (0.1, 0.0), "random_seed": 1}
    return rf.simulate("advection-diffusion", scans=3, rows=5, columns=6, gauges=2, **truth)


def fading(storm):
    with rf.StormModel(storm) as model:
        rate = pm.Beta("rate", 5, 2)
        dims = ("time", "y", "x")
        field = StateSpace("field", lambda x: 3 * pt.tanh(rate * x / 3), initial_sd=2.0, dims=dims)
        pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=dims)
        model.observe("radar", Tobit.dist(field, 2.0), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field), 100.0), scale="log1p")
    return model


def test_a_forecast_follows_the_transition_and_an_input_that_goes_on_by_its_prior():
    with pm.Model(coords={"time": range(4)}) as model:
        push = pm.GaussianRandomWalk("push", 1.0, 0.3, init_dist=pm.Normal.dist(), dims="time")
        x = StateSpace("x", lambda x, u: x / 2 + u, inputs=[push], innovation_sd=0.4, dims="time")
    forecaster = Forecaster(model, {"x": x})
    rng = np.random.default_rng(0)
    values = {"push": np.arange(4.0), "x": np.full(4, 10.0)}
    draws = np.array([forecaster.draw(values, 2, rng)["x"] for _ in range(300)])
    loadings = np.array([[0.3, 0, 0.4, 0], [0.45, 0.3, 0.2, 0.4]])
    assert_gaussian(draws, [5 + 4, 4.5 + 5], loadings @ loadings.T)


def test_without_growth_the_example_moves_as_the_papers_stencil_does():
    state = np.random.default_rng(0).normal(size=(2, 4, 5))
    field, source = state
    for _ in range(growth.STEPS):
        field = 0.5 + spread(field - 0.5, 0.9, 0.1, vx=0.05, vy=-0.02) + source
        source = spread(source, growth.SOURCE_PERSISTENCE, growth.SOURCE_DIFFUSION)
    found = growth.advance(pt.as_tensor(state), 0.5, 0.9, 0.1, (-0.02, 0.05), 0.0)
    np.testing.assert_allclose(found.eval(mode="FAST_COMPILE"), [field, source])


@pytest.mark.long
def test_it_is_fitted_resumed_merged_forecast_compared_and_reported(storm, tmp_path):
    run = {"draws": 20, "tune": 10, "members": 12, **RUN}
    fit = rf.fit(fading(storm), checkpoint=tmp_path / "chains", **run)
    assert fit.attrs["sampler"] == "enks-marginal"
    assert "innovation_ratio" in fit.sample_stats
    assert "ensemble Kalman filter" in " ".join(rf.diagnose(fit).cautions)
    again = rf.fit(fading(storm), checkpoint=tmp_path / "chains", resume=True, **run)
    np.testing.assert_array_equal(again.posterior["rate"], fit.posterior["rate"])

    rf.save(fit, tmp_path / "fit.nc")
    fit = rf.open_fit(tmp_path / "fit.nc", model=fading)
    merged = rf.merge(fit)["rain_rate_mean"].values[:, *storm.gauge_cells]
    np.testing.assert_allclose(np.log1p(merged), np.log1p(storm.gauge), atol=0.3)
    forecast = rf.nowcast(fit, steps=2, members=5)["rain_rate"]
    assert forecast.shape == (5, 2, 5, 6) and (forecast.std("member") > 0).any()
    comparison = rf.compare([fit], cores=1)
    assert not comparison.refused and np.isfinite(comparison.ranking["crps"]).all()
    rf.report.write_report(fit, tmp_path / "report.html", steps=2, members=5)
    assert "enks-marginal" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_examples_growth_and_the_papers_model_are_ranked(storm, tmp_path):
    fits = {}
    for model in (growth.growth, johnson.paper):
        path = tmp_path / f"{model.__name__}.nc"
        rf.save(rf.fit(model(storm), draws=30, tune=30, **RUN), path)
        fits[model.__name__] = rf.open_fit(path, model=model)
    comparison = rf.compare(fits, cores=1)
    assert set(comparison.ranking["fit"]) == set(comparison.forecasts["fit"]) == set(fits)
