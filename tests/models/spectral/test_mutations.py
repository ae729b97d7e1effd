"""An edit to the declaration of `spectral` changes what a user gets, or is refused by name."""

import contextlib
import inspect
import textwrap
from functools import partial

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions import box_cox, local_layers, tipping
from rainfield.modelling.changes import accepted
from rainfield.models import spectral
from rainfield.models.spectral import additive, inputs, local, model
from rainfield.models.spectral.kernel_check import check_kernels
from rainfield.models.spectral.workflow import WORKFLOW
from rainfield.numerics.spectral import flow, surface_equations
from rainfield.numerics.spectral.footprint import Footprint
from rainfield.numerics.spectral.local import innovations
from tests.models.spectral.test_model import awkward
from tests.mutation import RUN, Mutations
from tests.storms import make_storm, shower

QUICK = {"window": 2, "iterations": 1}
ADDITIVE = {"ground": "additive", "dynamics": "uniform"}
UNIFORM = {"dynamics": "uniform"}


def storm_of(gauges=True):
    """A shower over a gauge that tips, one that is exact, and one that stays dry."""
    radar = shower(5, 7, 9, start=(2, 2), speed=(0.5, 1))
    if not gauges:
        return make_storm(radar)
    readings = [[1.2, 0.31, 0], [6.0, 2.17, 0], [3.6, 7.9, 0], [1.2, 4.43, np.nan], [0, 0, 0]]
    storm = make_storm(radar, np.array(readings), [(2, 3), (4, 4), (0, 8)])
    return rf.Storm(storm.dataset.assign(gauge_resolution=("station", [0.2, np.nan, 0.2])))


@contextlib.contextmanager
def edited(function, old, new):
    """While it lasts, the function is as if this text in its file had been replaced."""
    function = inspect.unwrap(function)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    codes = compile(source.replace(old, new), "edited", "exec").co_consts
    original = function.__code__
    function.__code__ = next(c for c in codes if getattr(c, "co_name", "") == function.__name__)
    try:
        yield
    finally:
        function.__code__ = original


def refusal(name):
    return pytest.raises(rf.RainfieldError, match=f"declaration of {name},")


@pytest.mark.parametrize("sampler", ["fast", "exact", "nuts"])
def test_ten_times_the_slope_is_refused(sampler):
    with (
        edited(spectral, "regression_mean(slope,", "regression_mean(10 * slope,"),
        refusal("gauge"),
    ):
        rf.fit(spectral(storm_of(), padding=2), sampler=sampler, **RUN)


def test_the_model_that_was_given_is_checked_and_not_the_file():
    with edited(spectral, "radar_noise**-2", "radar_noise**-1"):
        changed = spectral(storm_of(gauges=False), padding=2)
    with refusal("radar"):
        rf.fit(changed, **RUN)


def test_an_edit_to_the_local_motion_is_followed_by_the_nowcast():
    fit = partial(rf.fit, **RUN, **QUICK)
    plain = rf.nowcast(fit(spectral(storm_of(gauges=False), padding=2)), 2, 3)
    with edited(local.local_motion, "drift.series).T", "drift.series).T + 1"):
        changed = rf.nowcast(fit(spectral(storm_of(gauges=False), padding=2)), 2, 3)
    assert not np.allclose(plain["radar"], changed["radar"])


# What the sweep's change of a value cannot make: another family, sign, index, term or parent.
EDITS = [
    ("gauge", spectral, "regression_mean(slope,", "regression_mean(1.001 * slope,", {}),
    ("gauge", spectral, "intercept + bias)", "intercept - bias)", {}),
    ("gauge", spectral, "intercept + bias)", "intercept + bias + pm.Normal('extra'))", {}),
    (
        "gauge",
        spectral,
        "lag_spread, shift_east, shift_north,",
        "lag_spread, shift_north, shift_east,",
        {},
    ),
    ("gauge", spectral, "tipping_gauge(rain_mean,", "tipping_gauge(rain_mean[::-1],", {}),
    ("gauge", spectral, "works(fault, scans)", "works(0 * fault, scans)", {}),
    ("gauge", spectral, "gauges.step", "0 * gauges.step", {}),
    ("gauge", tipping.tipping_gauge, "read - step * FILLS", "read - step / 2", {}),
    ("gauge", tipping.tipping_gauge, "high**2 / 2", "high**2", {}),
    ("gauge", box_cox.power_gauge, "rounded - step / 2", "rounded - step", ADDITIVE),
    ("gauge", additive.additive_gauges, "intercept) + bias", "intercept) - bias", ADDITIVE),
    ("bias", spectral, '"bias", 0,', '"bias", slope,', {}),
    ("bias", additive.additive_gauges, "own_sd, unreliability, pt", "own_sd, 1, pt", ADDITIVE),
    ("unreliability", spectral, "pm.InverseGamma", "pm.Gamma", {}),
    ("fault", spectral, "fault_prior(fault_chance, scans)", "fault_prior(0.3, scans)", {}),
    ("slope", spectral, 'parameter("slope", slope)', "1.0", {}),
    ("radar", spectral, "on_grid(field)", "on_grid(field[:, ::-1])", {}),
    ("radar", spectral, " * model.on_grid(noise_scale)", "", {}),
    ("radar", spectral, "scale=scale.power", "scale=0.5", {}),
    ("field", spectral, "spacing=storm.spacing", "spacing=(1, 1)", UNIFORM),
    ("field", local.declare_local, "mean + layers.sum(0)", "mean + layers[0]", {}),
    ("noise_scale", local.declare_local, "noise_scale(layers)", "noise_scale(layers) ** 2", {}),
    ("layers", local.declare_local, "limit - mean", "limit + mean", {}),
    ("layers", local.declare_local, "spacing=storm.spacing", "spacing=(1, 1)", {}),
    ("layers", innovations, "trends(changes, steps)[:-1]", "trends(changes, steps)[1:]", {}),
    ("flow", local.local_motion, "rows @ weights", "-rows @ weights", {}),
    (
        "drift",
        local._wandering,
        "-abs(scans[:, None] - scans)",
        "-((scans[:, None] - scans) ** 2)",
        {},
    ),
    (
        "cell_velocity",
        model._walk,
        "pm.Normal.dist(0, first_sd)",
        "pm.Laplace.dist(0, first_sd)",
        {},
    ),
]


@pytest.mark.long
@pytest.mark.parametrize(("name", "function", "old", "new", "settings"), EDITS)
def test_other_edits_are_refused_by_name(name, function, old, new, settings):
    with edited(function, old, new), refusal(name):
        check_kernels(spectral(storm_of(), padding=2, **settings))


def shifted(name):
    return pm.Deterministic(name, 1 + pm.Normal(f"{name}_offset"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("weather", "settings"),
    [
        *[(name, {}) for name in ("all dry", "gaps", "one gauge", "one scan", "no gauges")],
        *[(name, ADDITIVE) for name in ("all dry", "gaps", "one scan")],
        ("whole", {"power": 0, "gauge_power": 0, "dry_threshold": 1e-3, "fault_chance": 0}),
        ("whole", {"power": 1, "gauge_power": 1, "dry_threshold": 2, "flow_range": 1.0}),
        ("whole", {"lag": 100.0, "gauge_sd": 1e-9, "bias_range": 1e12, "flow_sd": 0}),
        ("whole", {"growth": "Beta(2, 2)", "slope": shifted, "mean": "Flat()"}),
    ],
)
def test_no_storm_or_setting_is_refused(weather, settings):
    assert check_kernels(spectral(awkward(weather), padding=0, **settings)) is None


@pytest.mark.long
@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_fixed_parameters_and_added_terms_are_not_refused(change):
    values = {"slope": 2.0, "mean": 0.0, "fault": np.zeros(3, int), "unreliability": np.ones(3)}
    with change(spectral(storm_of(), padding=2), values) as changed:
        pm.Potential("penalty", -(changed["lag"] ** 2))
        pm.set_data({"speed_sd": 3.0})
    assert check_kernels(accepted(changed, WORKFLOW)[0]) is None


def predictions(fit):
    return rf.nowcast(fit, 2, 3, random_seed=1)["rain_rate"].values


@pytest.mark.slow
def test_every_change_to_the_local_dynamics_reaches_the_nowcast_or_is_refused():
    """EM leaves most of them out, so the fit's draws alone would not show a change."""
    build = partial(spectral, storm_of(gauges=False), padding=2)
    functions = [spectral, model._walk, local.declare_local, local.local_motion, local._wandering]
    functions += [flow.departure_sd, local_layers.unpacked, local_layers.noise_scale]
    mutations = Mutations(build, functions, **QUICK)
    plain = predictions(mutations.plain_fit())
    unseen = []
    for site in mutations.sites:
        with mutations.changed(site):
            try:
                changed = build()
            except Exception:  # an axis or a size is no longer a whole number: there is no model
                continue
            with contextlib.suppress(rf.RainfieldError):
                if np.array_equal(predictions(rf.fit(changed, **mutations.run)), plain):
                    unseen.append(site)
    assert not [site for site in unseen if mutations.changed_terms(site)]


OF_THE_SCALED = [
    spectral,
    inputs.GaugeInputs.footprint,
    inputs.GaugeInputs.gaps,
    inputs.ScaledInputs.neighbourhood,
    inputs._window,
    Footprint.shifted.__func__,
    tipping.ShiftedPowerScale.transform,
    *(
        function
        for _, function in inspect.getmembers(surface_equations, inspect.isfunction)
        if function.__module__ == surface_equations.__name__
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "functions"),
    [(UNIFORM, OF_THE_SCALED), (ADDITIVE, [additive.additive_gauges])],
    ids=["scaled", "additive"],
)
def test_every_other_change_reaches_the_fit_and_its_nowcast_or_is_refused(settings, functions):
    mutations = Mutations(partial(spectral, storm_of(), padding=2, **settings), functions, **QUICK)
    # First, so that no kernel is compiled from a changed function.
    plain = predictions(mutations.plain_fit())
    for site in mutations.sites:
        outcome = mutations.outcome(site)
        print(f"{outcome.kind:8} {site} {outcome.message}")
        assert outcome.kind != "ignored", site
        if outcome.kind == "followed":
            with mutations.changed(site):
                assert not np.array_equal(predictions(outcome.fit), plain), site
