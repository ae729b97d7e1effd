import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from tests import dense
from tests.storms import make_storm, shower

WORKFLOW = workflow_named("advection-diffusion")
advection_diffusion = rf.models.advection_diffusion
QUICK = {"draws": 20, "tune": 10, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.mark.long
def test_the_whole_logp_is_the_papers_model():
    radar = np.array([[[0, 1.0], [2, np.nan]], [[0.5, 0], [0, 3]]])
    storm = make_storm(radar, [[0.0], [2.5]], [(1, 0)])
    model = advection_diffusion(storm, imputed_steps=1)
    rng = np.random.default_rng(0)
    field, nu = rng.normal(size=(2, 2, 2)), rng.normal(0, 0.05, (2, 4))
    point = {"field": field, "velocity": nu, "mean": 0.2, "radar_bias": -0.4, "diffusion": 0.12}
    point["persistence_interval__"] = np.log(0.9 / 0.1)

    def tobit(rate, mean, precision):
        law = stats.norm(mean, precision**-0.5)
        return np.nansum(np.where(rate == 0, law.logcdf(0), law.logpdf(np.log1p(rate))))

    p = StencilParameters(0.9, 0.12, nu, 0.85, 0.15, 40, 20, 2, 0.5)
    covariance = dense.field_covariance(Stencil(2, north=-1), (2, 2), 2, p)
    sd = 250**-0.5
    expected = (
        stats.multivariate_normal(cov=covariance).logpdf(field.ravel() - 0.2)
        + stats.norm.logpdf([0.2, -0.4]).sum()
        + stats.truncnorm(-0.8 / sd, 0.2 / sd, 0.8, sd).logpdf(0.9)
        + stats.norm(0.1, 500**-0.5).logpdf(0.12)
        + stats.norm(0, 0.1).logpdf(nu[:, 0]).sum()
        + stats.norm(0.95 * nu[:, :-1], 2000**-0.5).logpdf(nu[:, 1:]).sum()
        + tobit(radar, field - 0.4, 2)
        + tobit(np.array([0, 2.5]), field[:, 1, 0], 100)
    )
    assert_allclose(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point), expected)


@pytest.mark.long
def test_prior_predictive_sampling_works():
    storm = make_storm(np.ones((2, 3, 4)), np.ones((2, 1)), [(0, 0)])
    with advection_diffusion(storm, padding=2):
        prior = pm.sample_prior_predictive(
            5, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert prior.prior["field"].shape == (1, 5, 2, 5, 6)
    assert prior.prior_predictive["radar"].min() == 0 < prior.prior_predictive["radar"].max()


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["exact", "enks"])
@pytest.mark.parametrize("north_first", [True, False])
def test_a_shower_moving_north_east_is_forecast_north_east(north_first, sampler):
    radar = shower(6, 20, 22, start=(4, 4), speed=(1, 1), width=2)
    storm = make_storm(radar[:, ::-1] if north_first else radar, north_first=north_first)
    settings = {"radar_precision": 50.0, "field_precision": 100.0, "source_precision": 1000.0}
    settings |= {"initial_field_sd": 1.0, "initial_source_sd": 0.05, "radar_bias": 0.0}
    model = advection_diffusion(storm, imputed_steps=3, **settings)
    options = {"taper": 6, "members": 25} if sampler == "enks" else {}
    fit = rf.fit(model, sampler=sampler, **QUICK | {"tune": 60, "chains": 1}, **options)
    rain = rf.nowcast(fit, steps=3, members=40)["rain_rate"].mean("member") ** 3
    for axis in ("x", "y"):
        centre = (rain * rain[axis]).sum(("y", "x")) / rain.sum(("y", "x")) / 1000
        assert (np.diff(centre, prepend=9) > 0.3).all()
    motion = WORKFLOW.motion(Fitted(fit)).mean()
    assert 2 < motion["eastward"] < 9 and 2 < motion["northward"] < 9  # it is 6 km/h each way


def awkward(kind):
    radar = shower(4, 7, 9, start=(2, 2), speed=(0.5, 1))
    cells = [(2, 3), (2, 3), (5, 7)] if kind == "two gauges in one cell" else [(2, 3), (5, 7)]
    gauge = 1.3 * radar[:, *np.transpose(cells)]
    if kind == "rectangular and even":
        radar = radar[:, :6, :8]
    elif kind == "all dry":
        radar, gauge = 0 * radar, 0 * gauge
    elif kind == "one dry scan":
        radar[2] = gauge[2] = 0
    elif kind == "rain at the edge only":
        radar[:, :, 1:], gauge[:] = 0, 0
    elif kind == "a missing scan":
        radar[1] = gauge[1] = np.nan
    elif kind == "the last scan missing":
        radar[-1] = gauge[-1] = np.nan
    elif kind == "cells with no coverage":
        radar[:, :3, :4] = np.nan
    elif kind == "no gauges":
        gauge, cells = None, ()
    elif kind == "a gauge with gaps":
        gauge[1:3, 0] = gauge[:, 1] = np.nan
    storm = make_storm(radar, gauge, cells)
    return storm.select(last=1) if kind == "a single scan" else storm


@pytest.mark.parametrize("sampler", ["exact", "enks"])
@pytest.mark.parametrize(
    "kind",
    [
        "rectangular and odd",
        "all dry",
        "no gauges",
        "a missing scan",
        *[
            pytest.param(kind, marks=pytest.mark.long)
            for kind in (
                "rectangular and even",
                "one dry scan",
                "rain at the edge only",
                "the last scan missing",
                "cells with no coverage",
                "two gauges in one cell",
                "a gauge with gaps",
                "a single scan",
            )
        ],
    ],
)
def test_awkward_storms_fit_forecast_save_and_reload(kind, sampler, tmp_path):
    storm = awkward(kind)
    model = advection_diffusion(storm, imputed_steps=1)
    fit = rf.fit(model, sampler=sampler, **QUICK | {"draws": 8, "chains": 1})
    rf.save(fit, tmp_path / "fit.nc")
    back = rf.open_fit(tmp_path / "fit.nc")
    assert back.equals(fit) and rf.open_storm(tmp_path / "fit.nc").radar.equals(storm.radar)
    forecast, merged = rf.nowcast(back, steps=2, members=3), rf.merge(back)
    xr.testing.assert_equal(forecast, rf.nowcast(fit, steps=2, members=3))
    assert forecast["rain_rate"].shape == (3, 2, *storm.shape[1:])
    for variable in (*forecast.data_vars.values(), *merged.data_vars.values()):
        assert np.isfinite(variable).all() and (variable >= 0).all()
    if kind == "all dry":
        assert merged["rain_rate_mean"].mean() < 0.3


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["exact", "enks"])
def test_missing_is_not_dry(sampler):
    def rain_in_the_hole(value):
        radar, gauge = np.full((4, 7, 9), 8.0), np.full((4, 2), 8.0)
        radar[2] = gauge[2] = value
        model = advection_diffusion(
            make_storm(radar, gauge, [(2, 3), (5, 7)]), radar_bias=0, mean=2
        )
        merged = rf.merge(rf.fit(model, sampler=sampler, **QUICK | {"tune": 40, "chains": 1}))
        return merged["rain_rate_mean"][2]

    missing, dry = rain_in_the_hole(np.nan), rain_in_the_hole(0.0)
    assert 6 < missing.mean() < 11 and missing[2, 3] > 5
    assert dry.mean() < 5 and dry[2, 3] < 1


def test_padding_keeps_rain_from_wrapping_round():
    radar = shower(4, 7, 12, start=(3, 8), speed=(0, 1), width=1.2, peak=60)
    fixed = {"velocity": (0.125, 0), "persistence": 0.99, "diffusion": 0.04, "mean": -0.3}
    fixed |= {"radar_bias": 0.0, "radar_precision": 100.0, "source_precision": 1000.0}
    west = []
    for padding in (0, 8):
        model = advection_diffusion(make_storm(radar), padding=padding, **fixed)
        forecast = rf.nowcast(rf.fit(model, **QUICK), steps=2, members=40)
        west.append(forecast["rain_rate"][:, -1, 2:5, :2].median())
    assert west[0] > 1 and west[1] < west[0] / 3


@pytest.mark.long
def test_rain_under_the_threshold_is_dry_going_in_and_coming_out():
    radar = shower(4, 7, 9, start=(2, 2), speed=(0.5, 1))
    fits = [
        rf.fit(advection_diffusion(make_storm(r), imputed_steps=1, dry_threshold=0.5), **QUICK)
        for r in (radar, np.where(radar > 0.5, radar, 0))
    ]
    assert fits[0].posterior.equals(fits[1].posterior)
    for rates in rf.nowcast(fits[0]).data_vars.values():
        assert ((rates == 0) | (rates > 0.5)).all() and (rates > 0).any()


def test_an_amplifying_stencil_is_reported():
    fixed = {"diffusion": 0.05, "persistence": 0.9, "imputed_steps": 0}
    for velocity, expected in [((0.2, 0), 1), ((0.1, 0), 0)]:
        fit = rf.fit(advection_diffusion(awkward(""), velocity=velocity, **fixed), **QUICK)
        assert sum("unstable" in caution for caution in rf.diagnose(fit).cautions) == expected


@pytest.mark.long
def test_nuts_is_a_sampler_too_and_arviz_reads_the_fit():
    model = advection_diffusion(awkward("").select(last=2), imputed_steps=0)
    fit = rf.fit(model, sampler="nuts", **QUICK)
    names = ["mean", "radar_bias", "persistence", "diffusion"]
    assert list(az.summary(fit, var_names=names).index) == names
    assert fit.posterior["velocity"].dims == ("chain", "draw", "component", "step")
    assert rf.nowcast(fit)["radar"].shape == (24, 6, 7, 9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"imputed_step": 2}, "Did you mean 'imputed_steps'"),
        ({"imputed_steps": -1}, "imputed_steps must be a whole number"),
        ({"padding": 1.5}, "padding must be a whole number"),
        ({"dry_threshold": "low"}, "dry_threshold must be a finite number"),
        ({"radar_precision": 0}, "radar_precision must be above zero"),
        ({"persistence": 1.2}, "persistence must be from 0 to 1"),
        ({"radar_precision": "Normal(2, 1)"}, "prior reaches outside"),
        ({"mean": "Nromal(0, 1)"}, "Did you mean 'Normal'"),
        ({"mean": "Normal(0, -1)"}, "prior of mean needs"),
        ({"mean": "Normal(0, print(1))"}, "Cannot read mean"),
        ({"mean": None}, "mean must be a number, or a prior"),
        ({"velocity": 0.1}, "velocity must be a pair"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(rf.RainfieldError, match=message):
        advection_diffusion(awkward(""), **settings)


def test_a_prior_may_be_text_an_object_or_a_function():
    shared = pm.Gamma.dist(4, 0.5)
    model = advection_diffusion(
        awkward(""),
        field_precision="gamma(alpha=4, beta=0.5)",
        radar_precision=shared,
        gauge_precision=shared,
        source_precision=lambda name: pm.Gamma(name, 4, 0.5),
    )
    for name in ("field", "radar", "gauge", "source"):
        logp = pm.logp(model[f"{name}_precision"], 3.0).eval(mode="FAST_COMPILE")
        assert_allclose(logp, stats.gamma(4, scale=2).logpdf(3), rtol=1e-6)
    assert model["radar_precision"] is not model["gauge_precision"]
