"""Copies of a model fit, and a change to one is followed or refused by name."""

import json

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.evaluation.comparison import named_fits
from rainfield.modelling.declaration import declaration
from rainfield.modelling.registry import workflow_named
from tests.every_model import RUN, SETTINGS, build, each_model, storm

pytestmark = pytest.mark.filterwarnings("ignore::rainfield.DataWarning")
FIXED = {
    "advection-diffusion": ("radar_bias", 1.5),
    "rounded-gauge": ("intercept", 1.5),
    "kriged-kalman": ("radar_slope", 1.5),
    "car-shift": ("radar_exponent", 0.8),
    "rain-cells": ("radar_relative_sd", 0.1),
    "spectral": ("slope", 0.3),
}


def rain(model):
    return rf.merge(rf.fit(model, **RUN))["rain_rate_quantile"].values


@each_model("rounded-gauge")
@pytest.mark.parametrize(
    "change", ["observe", *(pytest.param(c, marks=pytest.mark.slow) for c in ("do", "set_data"))]
)
def test_a_fixed_parameter_gives_the_rain_of_that_setting(name, change):
    key, value = FIXED[name]
    if change == "set_data":
        model = build(name, **{key: value / 2})
        pm.set_data({key: value}, model)
    else:
        free = {key: "HalfNormal(1)"} if name == "rain-cells" else {}
        model = getattr(pm, change)(build(name, **free), {key: value})
    fit = rf.fit(model, **RUN)
    assert key not in fit["posterior"] and fit["constant_data"][key] == value
    assert json.loads(fit.attrs["changes"])["fixed"] == {key: value}
    assert rf.rebuild_model(fit)[key].get_value() == value
    # A copy lists the variables in another order, which changes the chains' random starts.
    wanted = build(name, **{key: value})
    wanted = wanted if change == "set_data" else wanted.copy()
    np.testing.assert_allclose(rf.merge(fit)["rain_rate_quantile"], rain(wanted), 1e-4, 1e-4)


@each_model()
def test_a_copy_fits_with_every_sampler_but_nuts(name):
    for sampler in [s for s in workflow_named(name).samplers if s != "nuts"]:
        fit = rf.fit(build(name).copy().copy(), sampler=sampler, **RUN)
        assert json.loads(fit.attrs["changes"]) == {"added": [], "fixed": {}, "observed": []}
        assert np.isfinite(rf.merge(fit)["rain_rate_mean"]).all()


@each_model("rounded-gauge")
def test_inputs_readings_and_fields_are_refused_by_name(name):
    model = build(name)
    declared = declaration(model)
    for key in {v.name for v in model.data_vars} - declared.parameters:
        changed = model.copy()
        pm.set_data({key: declared.values[key] + 1}, changed)
        with pytest.raises(rf.RainfieldError, match=f"{key} of {name} is an input"):
            rf.fit(changed, **RUN)
    readings = model.observed_RVs[0].name
    for change in (pm.do, pm.observe):
        with pytest.raises(rf.RainfieldError, match=f"readings {readings} .*with_readings"):
            rf.fit(change(model, {readings: declared.values[readings] + 1}), **RUN)
    field = workflow_named(name).unstored[0]
    zeros = np.zeros(model[field].shape.eval(mode="FAST_COMPILE"))
    with pytest.raises(rf.RainfieldError, match=f"array {field} of {name} cannot be fixed"):
        rf.fit(pm.do(model, {field: zeros}), **RUN)


@pytest.mark.filterwarnings("ignore:Intervention expression")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: pm.do(m, {"mean": m["radar_bias"] * 2}), "mean .* replaced by an expression"),
        (lambda m: pm.do(m, {"mean": m["mean"] + 1}), "mean .* replaced by an expression"),
        (lambda m: pm.do(m, {"field_level": np.zeros(4)}), "field_level .* is computed"),
        (lambda m: pm.do(m, {"persistence": 1.5}), "persistence must"),
        (lambda m: pm.do(m, {"radar_precision": 0.0}), "radar_precision must"),
        (lambda m: pm.observe(m, {"mean": np.nan}), "mean .* not finite"),
        (lambda m: pm.do(m, {"mean": 1.0}, prune_vars=True), "lost field_level"),
    ],
)
def test_other_changes_are_refused_by_name(change, message):
    with pytest.raises(rf.RainfieldError, match=message):
        rf.fit(change(build("advection-diffusion")), **RUN)


@pytest.mark.slow
@pytest.mark.parametrize("change", [pm.do, pm.observe])
@pytest.mark.parametrize("name", ["advection-diffusion", "car-shift"])
def test_the_motion_follows_a_fixed_array(name, change):
    key = "velocity" if name == "advection-diffusion" else "motion_weights"
    model = build(name, **({"velocity_precision": "Gamma(20, 0.01)"} if key == "velocity" else {}))
    still = np.zeros(model[key].shape.eval(mode="FAST_COMPILE"))
    fit = rf.fit(change(model, {key: still}), **RUN)
    motion = workflow_named(name).motion(rf.models.Fitted(fit))
    assert not motion["eastward"].any() and not motion["northward"].any()
    assert np.isfinite(rf.nowcast(fit, 1, 2)["rain_rate"]).all()
    if change is pm.observe and key == "velocity":  # its prior then tells of the precision
        assert fit["posterior"]["velocity_precision"].mean() > 2000
        assert rf.rebuild_model(fit)[key].name in json.loads(fit.attrs["changes"])["observed"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rain-cells", "spectral"])
def test_an_update_keeps_the_fixed_value(name):
    (key, value), first = FIXED[name], storm().select(until=storm().time[2])
    model = pm.do(build(name, first, **{key: "HalfNormal(1)"}), {key: value})
    changed, plain = (
        rf.update(rf.fit(m, **RUN), storm()) for m in (model, build(name, first, **{key: value}))
    )
    assert key not in changed["posterior"]
    np.testing.assert_allclose(*(rf.merge(f)["rain_rate_mean"] for f in (changed, plain)), 1e-5)


def test_fits_that_differ_by_a_change_are_told_apart(tmp_path):
    model, saving = build("rounded-gauge"), {"checkpoint": tmp_path, "resume": True}
    fits = [rf.fit(model, **RUN, **saving)]
    changed = pm.do(model, {"intercept": 2.0}, make_interventions_shared=False)
    with pytest.raises(rf.RainfieldError, match="differs from this one in its changes"):
        rf.fit(changed, **RUN, **saving)
    assert list(named_fits([*fits, rf.fit(changed, **RUN)]))[1] == "rounded-gauge intercept=2.0"


def test_all_models_are_tested():
    assert set(FIXED) == set(SETTINGS) == set(rf.models.WORKFLOWS)
