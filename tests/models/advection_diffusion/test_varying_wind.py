import numpy as np
import pymc as pm
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import rainfield as rf
from rainfield.cli import main
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from tests import dense_wind
from tests.storms import make_storm

WORKFLOW = workflow_named("advection-diffusion")
advection_diffusion = rf.models.advection_diffusion
QUICK = {"draws": 6, "tune": 4, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
SHEAR = [[0, 0, 0, 0.2], [0, 0, 0, 0]]
"""An eastward wind that is a sine of the distance north."""


@pytest.fixture(scope="module")
def storm():
    return rf.simulate(scans=2, rows=3, columns=4, gauges=2, mean=1.0, random_seed=0)


def test_the_whole_logp_is_the_uniform_models_with_another_field_and_the_winds_prior(storm):
    rng = np.random.default_rng(0)
    field, nu = rng.normal(size=(2, 3, 4)), rng.normal(0, 0.05, (2, 4))
    point = {"field": field, "velocity": nu, "mean": 0.2, "radar_bias": -0.4, "diffusion": 0.12}
    settings, stencil = {"imputed_steps": 1, "persistence": 0.9}, Stencil(2, north=-1)
    p = StencilParameters(0.9, 0.12, nu, 0.85, 0.15, 40, 20, 2, 0.5)
    seen = np.ix_(*[dense_wind.at_scans(stencil, (3, 4), 2)] * 2)

    def of_field(amplitudes):
        covariance = dense_wind.state_covariance(stencil, (3, 4), p, amplitudes)[seen]
        return stats.multivariate_normal(cov=covariance).logpdf(field.ravel() - 0.2)

    amplitudes = rng.normal(0, 0.1, (2, 4))
    expected = advection_diffusion(storm, **settings).compile_logp(mode="FAST_COMPILE")(point)
    expected += of_field(amplitudes) - of_field(0 * amplitudes)
    expected += stats.norm(0, 0.05).logpdf(amplitudes).sum()
    logp = advection_diffusion(storm, wind_modes=1, **settings).compile_logp(mode="FAST_COMPILE")
    assert_allclose(logp(point | {"wind_amplitudes": amplitudes}), expected)


def test_prior_predictive_sampling_works(storm):
    with advection_diffusion(storm, wind_modes=2, padding=2, wind_sd="HalfNormal(0.1)"):
        prior = pm.sample_prior_predictive(
            5, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert prior.prior["field"].shape == (1, 5, 2, 5, 6)
    assert prior.prior["wind_amplitudes"].shape == (1, 5, 2, 12)
    assert prior.prior_predictive["radar"].min() == 0 < prior.prior_predictive["radar"].max()


def test_the_exact_sampler_refuses_it_with_the_remedy(storm):
    fixed = {"velocity": (0, 0), "persistence": 0.9, "diffusion": 0.1, "wind_amplitudes": SHEAR}
    with pytest.raises(rf.RainfieldError, match=r"exact sampler .* wind_modes .* enks-iterated"):
        rf.fit(advection_diffusion(storm, wind_modes=1, **fixed), **QUICK)


@pytest.mark.parametrize("sampler", ["nuts", "enks"])
def test_nuts_is_refused_where_dense_algebra_is_too_large(sampler):
    large = make_storm(np.ones((2, 64, 64)))
    model = advection_diffusion(large, wind_modes=1, field_precision="Gamma(4, 0.1)")
    with pytest.raises(rf.RainfieldError, match=r"dense algebra.* 64 x 64 .*enks-iterated"):
        rf.fit(model, sampler=sampler, **QUICK)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wind_modes": -1}, "wind_modes must be a whole number"),
        ({"wind_modes": 1.5}, "wind_modes must be a whole number"),
        ({"wind_modes": 2}, "resolves wind_modes up to 1"),
        ({"wind_modes": 1, "wind_sd": 0}, "wind_sd must be above zero"),
        ({"wind_amplitudes": SHEAR}, "Set wind_modes"),
        ({"wind_modes": 1, "wind_amplitudes": (0.1, 0.2)}, "must be 8 numbers"),
        ({"wind_modes": 1, "wind_amplitudes": [np.nan] * 8}, "must be a finite number"),
    ],
)
def test_bad_settings_are_named(storm, settings, message):
    with pytest.raises(rf.RainfieldError, match=message):
        advection_diffusion(storm, **settings)


@pytest.mark.parametrize("north_first", [True, False])
def test_a_shear_bends_a_band_of_rain(north_first):
    north, east = np.indices((12, 16))
    north = north[::-1] if north_first else north
    # The sine's phase is zero in the first row, and grows northwards.
    sine = np.sin(2 * np.pi * (north - north[0]) / 12)
    band = make_storm([30 * np.exp(-((east - 8) ** 2) / 6)], north_first=north_first)
    storm = rf.Storm(band.dataset.assign_attrs(interval_seconds=600.0))
    settings = {"velocity": (0, 0), "persistence": 0.99, "diffusion": 0.05, "radar_bias": 0.0}
    settings |= {"radar_precision": 100.0, "source_precision": 1e4, "initial_source_sd": 0.01}
    model = advection_diffusion(storm, wind_modes=1, wind_amplitudes=SHEAR, mean=0.0, **settings)
    fit = rf.fit(model, sampler="enks-iterated", **QUICK)

    speed = 2 * 4 * 0.2 * sine / np.sqrt(2)  # in cells a scan; a scan is a sixth of an hour
    motion = WORKFLOW.motion(Fitted(fit)).isel(sample=0, time=0)
    assert_allclose(motion["eastward"], 6 * speed, atol=1e-5)
    assert_allclose(motion["northward"], 0)
    rain = rf.nowcast(fit, steps=2, members=20)["rain_rate"].mean("member").values[-1] ** 2
    assert_allclose((rain * east).sum(1) / rain.sum(1) - 8, 2 * speed[:, 0], atol=0.5)


@pytest.mark.long
def test_a_fit_saves_merges_forecasts_and_gives_whole_draws(storm, tmp_path):
    model = advection_diffusion(storm, imputed_steps=1, wind_modes=1, padding=1)
    fit = rf.fit(model, sampler="enks", members=20, **QUICK)
    rf.save(fit, tmp_path / "fit.nc")
    back = rf.open_fit(tmp_path / "fit.nc")
    forecast = rf.nowcast(back, steps=2, members=3)
    xr.testing.assert_equal(forecast, rf.nowcast(fit, steps=2, members=3))
    for variable in (*forecast.data_vars.values(), *rf.merge(back).data_vars.values()):
        assert np.isfinite(variable).all() and (variable >= 0).all()
    assert WORKFLOW.motion(Fitted(back))["eastward"].shape == (6, *storm.shape)
    whole = rf.whole_draws(back).posterior
    xr.testing.assert_equal(whole["wind_amplitudes"], fit.posterior["wind_amplitudes"])
    assert whole["field"].shape == (1, 6, 2, 4, 5)


@pytest.mark.long
def test_the_command_line_simulates_fits_and_reports_a_shear(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = "--model advection-diffusion --set imputed_steps=1 --set wind_modes=1"
    model += " --set radar_precision=20 --set wind_sd=0.1"  # the default radar is too noisy to tell
    size = "--scans 8 --rows 24 --columns 24 --set mean=1 --set radar_bias=0"
    run = "--sampler enks-iterated --draws 150 --tune 80 --chains 1 --cores 1"
    for command in (
        f"simulate {model} {size} --set wind_amplitudes=0,0,0,0.2,0,0,0,0 --seed 1 -o storm.nc",
        f"fit storm.nc {model} {run} --seed 1 -o fit.nc",
        "report fit.nc -o report.html",
    ):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert "wind_amplitudes" in (tmp_path / "report.html").read_text(encoding="utf-8")
    draws = rf.open_fit("fit.nc").posterior["wind_amplitudes"].values[0]
    assert (abs(draws.mean(0) - SHEAR) < 4 * draws.std(0)).all()
    assert draws[:, 0, 3].mean() > 5 * draws[:, 0, 3].std()
