"""A change to the declaration is followed or refused, and a model left as it is never refused."""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions import car
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal
from rainfield.modelling.fitted import Fitted
from rainfield.models.car_shift import model as declared
from rainfield.models.car_shift.inputs import design_for
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW
from rainfield.samplers import CarShiftGibbs
from tests.edits import edit, sweep
from tests.mutation import RUN

FUNCTIONS = [car_shift, declared._motion_weights, declared._dependence, design_for]
FUNCTIONS += [car._car_logp, car._path_spectrum, car._shifted_logp]
FUNCTIONS += [car._sources, car._spline_sources, ZeroInflatedLogNormal.logp]
VARIANTS = [
    {"basis_functions": 4},
    {"smooth": False, "motion": (7, -4), "bias": "constant", "persistence": 0.7, "mean": 0.3},
    {"interpolate": False, "shift": "constant", "radar_noise": 0.4, "initial_dependence": 0.9},
]


@pytest.fixture(scope="module")
def storm():
    """With zeros and missing readings in both instruments, a covariate and a changing wind."""
    rng = np.random.default_rng(0)
    radar = rng.lognormal(size=(3, 4, 5)) * (rng.random((3, 4, 5)) < 0.7)
    radar[1, 2, 2] = np.nan
    plain = rf.Storm.from_arrays(
        radar.astype(np.float32),
        time=np.datetime64("2020-06-01T00:00") + 10 * np.arange(3),
        y=1000.0 * np.arange(4)[::-1],
        x=1500.0 * np.arange(5),
        gauge=[[1.0, 0, 2], [np.nan, 3, 0.4], [0, 0.7, 5]],
        station_x=[0, 100, 4000],
        station_y=[0, 100, 2000],
    )
    names = ("temperature", "wind_u", "wind_v")
    weather = {name: (("time", "y", "x"), rng.normal(size=radar.shape)) for name in names}
    return rf.Storm(plain.dataset.assign(weather))


@pytest.mark.slow
def test_no_site_is_ignored(storm):
    kinds = {}
    builds = [partial(car_shift, storm, **settings) for settings in VARIANTS]
    for site, mutations, outcome in sweep(builds, FUNCTIONS):
        kinds[site] = outcome.kind
        if outcome.kind == "followed":
            ours, plain = (forecast(fit) for fit in (outcome.fit, mutations.plain_fit()))
            if np.array_equal(ours, plain):
                kinds[site] = "ignored by the forecast"
    assert {site: kind for site, kind in kinds.items() if "ignored" in kind} == {}
    assert {"followed", "refused"} <= set(kinds.values())


def forecast(fit):
    return WORKFLOW.forecast(Fitted(fit), 1, 2, np.random.default_rng(0), None).radar


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("c1 + bias_surface", "c1 - bias_surface", "reflectivity"),
        ("(1 - rho) * mu", "mu", "log_rain"),
        ("mu=at_gauges,", "mu=at_gauges[::-1],", "gauge"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("shift=displacement", "shift=-displacement", "log_rain"),
                ("[tau_first, tau_later]", "[tau_later, tau_first]", "log_rain"),
                ("smooth=design.smooth", "smooth=False", "log_rain"),
                ("sigma=sigma_gauge", "sigma=sigma_radar", "gauge"),
                ("mu=at_gauges,", "mu=at_gauges + pm.Normal('own'),", "gauge"),
                ('parameter("mean", mean)', 'parameter("level", mean)', "mean"),
                ('parameter("mean", mean)', 'pm.Normal("mean", shape=5)', "mean"),
                ("(gamma, design.bias_basis", "(gamma[::-1], design.bias_basis", "reflectivity"),
                ("zr=zr,", "zr=(300, 1.4),", "reflectivity"),
                ("basis_functions=basis_functions", "basis_functions=16", "motion_weights"),
            ]
        ),
    ],
)
def test_an_edited_equation_is_refused_by_name_under_nuts_too(storm, monkeypatch, old, new, name):
    edit(monkeypatch, car_shift, old, new)
    with pytest.raises(rf.RainfieldError, match=f"declaration of {name}"):
        rf.fit(car_shift(storm), sampler="nuts", **RUN)


@pytest.mark.long
def test_splines_that_do_not_add_up_to_one_are_refused(storm, monkeypatch):
    edit(monkeypatch, design_for, "bias_basis=bias_basis", "bias_basis=2 * bias_basis")
    with pytest.raises(rf.RainfieldError, match="declaration of reflectivity,"):
        rf.fit(car_shift(storm), **RUN)


def test_the_step_method_refuses_on_its_own(storm, monkeypatch):
    other = pm.observe(car_shift(storm), {"gauge": np.ones(8)})
    with pytest.raises(rf.RainfieldError, match=r"CarShiftGibbs .* declaration of gauge,"):
        CarShiftGibbs(model=other)
    with pytest.raises(rf.RainfieldError, match="observed parameter 'bias_weights'"):
        CarShiftGibbs(model=pm.observe(car_shift(storm), {"bias_weights": np.zeros(9)}))
    edit(monkeypatch, car_shift, "c2 * log_rain", "10 * c2 * log_rain")
    with pytest.raises(rf.RainfieldError, match=r"CarShiftGibbs .* declaration of reflectivity,"):
        CarShiftGibbs(model=car_shift(storm))


@pytest.mark.long
def test_fixed_effects_stay_fixed_within_a_draw(storm, monkeypatch):
    effects = {"initial_effects": np.array([0.5]), "change_effects": np.array([-0.5])}
    ended = []
    step = CarShiftGibbs(model=pm.do(car_shift(storm), effects), rng=1)
    start = pm.do(car_shift(storm), effects).initial_point()
    monkeypatch.setattr(step.priors, "point", lambda point, values: ended.append(values))
    step.step(start)
    for name, value in effects.items():
        np.testing.assert_array_equal(ended[0][name], value)


def tied(name):
    return pm.Normal(name, pm.modelcontext(None)["persistence"])


def derived(name):
    return pm.Deterministic(name, pm.math.exp(pm.Normal(f"log_{name}")))


def with_more_terms(model):
    with model:
        pm.Potential("nudge", -(model["mean"] ** 2))
        pm.Poisson("count", 3)
    return model


UNCHANGED = {
    "one scan": lambda s: car_shift(s.select(last=1)),
    "no gauges": lambda s: car_shift(rf.Storm(s.dataset.drop_dims("station"))),
    "all dry": lambda s: car_shift(s.with_readings(radar=0 * s.radar, gauge=0 * s.gauge)),
    "screened": lambda s: car_shift(s, screen_gauges=True, covariates=False, zr=(300, 1.4)),
    "half a cell": lambda s: car_shift(s, interpolate=False, motion=(4.5, 3), covariates=False),
    "extreme": lambda s: car_shift(
        s, initial_dependence=1 - 1e-10, innovation_precision=1e12, radar_noise=1e-6, persistence=1
    ),
    "vague": lambda s: car_shift(s, mean="Flat()", radar_noise="LogNormal(0, 30)"),
    "derived": lambda s: car_shift(s, radar_noise=derived),
    "observed": lambda s: pm.observe(car_shift(s, mean=tied), {"mean": 0.2}),
    "fixed": lambda s: pm.do(car_shift(s), {"motion_weights": np.ones((2, 9)), "mean": 1.0}),
    "added": lambda s: with_more_terms(car_shift(s)),
}


@pytest.mark.long
@pytest.mark.parametrize("case", UNCHANGED)
def test_the_check_tells_an_unchanged_declaration_from_an_edited_one(storm, monkeypatch, case):
    WORKFLOW.check_kernels(UNCHANGED[case](storm))
    edit(monkeypatch, car_shift, "b_radar * log_rain", "1e12 * b_radar * log_rain")
    with pytest.raises(rf.RainfieldError, match="declaration of reflectivity,"):
        WORKFLOW.check_kernels(UNCHANGED[case](storm))
