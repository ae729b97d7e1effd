"""A change to the declaration reaches the fit and its predictions, or is refused by name."""

import inspect
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import rainfield as rf
from rainfield.distributions import fourier_field, tobit
from rainfield.modelling.changes import accepted
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import Origin
from rainfield.modelling.storm_model.model import as_storm_model
from rainfield.models.advection_diffusion import model as declaration
from rainfield.models.advection_diffusion.arguments import PREFIX, as_declared
from rainfield.models.advection_diffusion.workflow import WORKFLOW
from rainfield.numerics.advection_diffusion import conjugate, ensemble, evolution
from rainfield.samplers import EnKS, EnKSGibbs, Exact, IteratedEnKS
from rainfield.samplers.shared.agreement import declared_terms
from tests.mutation import RUN, Mutations
from tests.storms import make_storm

advection_diffusion = rf.models.advection_diffusion
RADAR = np.maximum(np.random.default_rng(0).normal(1, 2, (3, 3, 4)), 0)
STORM = make_storm(RADAR, [[0, 1.5], [2, np.nan], [0.5, 0]], [(0, 1), (2, 3)])
FIXED = {"mean": 0.4, "radar_bias": -0.2, "persistence": 0.9, "diffusion": 0.12}
LOCAL = np.linspace(-0.1, 0.1, 8)


def edited(*replacements):
    """The model's function, after these pairs of old and new text are swapped in its file."""
    source = inspect.getsource(declaration)
    for old, new in replacements:
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    names = {"pt": pt}
    exec(source, names)
    return partial(names["advection_diffusion"], imputed_steps=1)


def predictions(fit):
    """Every kind that there is, from one seed."""
    fit, rng = Fitted(fit), np.random.default_rng(0)
    x, y = STORM.x[:2], STORM.y[:2]
    found = {
        "hindcast": list(WORKFLOW.hindcast(fit, rng)),
        "gauges": WORKFLOW.predict_gauges(fit, x, y, rng),
        "forecast": WORKFLOW.forecast(fit, 2, 3, rng, None),
        "between scans": WORKFLOW.forecast_at(fit, x, y, np.array([0.05, 0.3]), 3, 1),
        "motion": WORKFLOW.motion(fit).to_dataarray(),
        "likelihood": fit.group("log_likelihood")["gauge"],
    }
    if not fit.settings["wind_modes"]:
        found["left out"] = [one.readings for one in WORKFLOW.holdout.gauges(fit, 2, rng)]
        found["next scan"] = list(WORKFLOW.holdout.forecasts(fit, [Origin(1, 1, 12)], 3, rng))
    return found


def assert_same_predictions(first, second):
    for (kind, ours), theirs in zip(
        predictions(first).items(), predictions(second).values(), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, err_msg=kind)


def test_a_fit_of_release_2_that_kept_expressions_predicts_by_them():
    same = {"persistence": 0.81, "radar_bias": 0.2, "gauge_precision": 2.0}
    plain = rf.fit(edited()(STORM, **FIXED | same, velocity=(0.1, -0.05)), **RUN)
    former = plain.copy()
    for name, value in same.items():
        former["constant_data"][name] = 0.5
        former["kept"][PREFIX + name] = 0 * plain["kept"]["draw_index"].variable + value
    assert_same_predictions(former, plain)


@pytest.mark.long
def test_an_edited_copy_without_declares_is_fitted_and_forecast_by_its_graph():
    build = edited(
        ('@declares("advection-diffusion")', ""),
        ("persistence=alpha,", "persistence=alpha**2,"),
        ("+ mu_r, phi_r", "- mu_r, phi_r / 1e-8"),
        (
            "    return model\n",
            '        pm.Deterministic("rain", pt.expm1(theta))\n    return model\n',
        ),
    )
    fit = rf.fit(build(STORM, **FIXED), **RUN)
    ahead = np.log1p(rf.nowcast(fit, steps=2, members=4))
    bias = (ahead["radar"] - ahead["rain_rate"]).values[ahead["rain_rate"] > 0]
    assert bias.size
    assert_allclose(bias, -FIXED["radar_bias"], atol=1e-3)


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("model.on_grid(theta) + mu_r", "1.1 * model.on_grid(theta) + mu_r", "radar"),
        ("velocity=nu,", "velocity=-nu,", "velocity"),
        ("velocity=nu,", "velocity=nu, spacing=(1, 1),", "field"),
        ("persistence=alpha,", "persistence=alpha**2,", "persistence"),
        long("+ mu_r, phi_r", "+ abs(mu_r), phi_r", "radar"),
        long("+ mu_r, phi_r", "+ mu, phi_r", "radar"),
        long("+ mu_r, phi_r", "+ mu_r, 4 * phi_r", "radar"),
        long("model.on_grid(theta) + mu_r", "pt.exp(mu_r) * model.on_grid(theta)", "radar"),
        long("at_gauges(theta),", "at_gauges(theta[:, ::-1]),", "gauge"),
        long("at_gauges(theta),", "at_gauges(theta) - 1,", "gauge"),
        long("at_gauges(theta),", "at_gauges(pt.maximum(theta, -8)),", "gauge"),
        long('gauge, scale="log1p"', 'gauge, scale="sqrt"', "gauge"),
        long("phi_r, limit=dry", "phi_r, limit=-1.0", "radar"),
        long('model.observe("gauge", gauge, scale="log1p")', "", "gauge"),
        long("[alpha_nu],", "[-alpha_nu],", "velocity"),
        long("[alpha_nu],", "[0.1, alpha_nu], constant=True,", "velocity"),
        long(
            'pm.AR("velocity", [alpha_nu], tau=phi_nu, init_dist=first,',
            'pm.Normal("velocity", 0, 0.1,',
            "velocity",
        ),
        long("radar = Tobit.dist(", "radar = pm.StudentT.dist(4, mu=theta)  # ", "radar"),
    ],
)
def test_another_form_is_refused_by_name_even_under_nuts(old, new, name):
    with pytest.raises(rf.RainfieldError, match=f"declaration of {name},"):
        rf.fit(edited((old, new))(STORM), sampler="nuts", **RUN)


def with_added_terms(model):
    with model:
        pm.Potential("smooth", -pt.sum(model["field"] ** 4))
        pm.Poisson("floods", pt.exp(model["field"].mean()), observed=2)
        pm.Bernoulli("wet", pm.math.sigmoid(model["field"][0, 0, 0] + model["velocity"][0, 0]))
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda: with_added_terms(advection_diffusion(STORM, padding=2, dry_threshold=0.1)),
        lambda: advection_diffusion(STORM.select(last=1), imputed_steps=0),
        lambda: advection_diffusion(make_storm(0 * RADAR), gauge_precision="Gamma(4, 0.1)"),
        lambda: advection_diffusion(STORM.with_readings(gauge=np.full((3, 2), np.nan))),
        lambda: advection_diffusion(STORM, gauge_precision=1e10, radar_precision=1e-6),
        lambda: advection_diffusion(STORM, mean="Flat()", radar_precision="HalfFlat()"),
        lambda: advection_diffusion(
            STORM,
            radar_bias=lambda name: pm.Deterministic(name, pm.Normal("z") * pm.HalfNormal("s")),
            radar_precision=lambda name: pm.Deterministic(name, pm.HalfNormal("sd") ** -2),
            gauge_precision=lambda name: pm.Normal(name, 0.5, 0.01),
        ),
        lambda: advection_diffusion(STORM, wind_modes=1, wind_sd="HalfNormal(0.1)").copy(),
        lambda: pm.do(advection_diffusion(STORM), {"velocity": np.zeros((2, 10)), "mean": 1}),
        lambda: pm.observe(
            advection_diffusion(STORM, velocity_precision="Gamma(20, 0.01)"),
            {"velocity": np.zeros((2, 10)), "radar_bias": 0.5},
        ),
    ],
)
def test_what_the_predictions_follow_is_accepted(build):
    model, _ = accepted(build(), WORKFLOW)
    WORKFLOW.check_kernels(model)
    assert {"radar", "gauge"} <= set(as_storm_model(model).instruments)


@pytest.mark.parametrize("step", [EnKS, IteratedEnKS])
def test_a_step_refuses_a_compiled_stencil_that_is_not_the_fields(step, monkeypatch):
    weights = ensemble._weights
    monkeypatch.setattr(ensemble, "_weights", lambda *a: weights(*a)[[0, 2, 1, 3, 4, 5, 6]])
    with pytest.raises(rf.RainfieldError, match=f"{step.__name__} .* declaration of field"):
        step(model=advection_diffusion(STORM, velocity=(0, 0)))


@pytest.mark.parametrize(("kernel", "wind_modes"), [("_products", 0), ("_by_cell", 1)])
def test_the_conjugate_updates_refuse_a_regression_that_is_not(kernel, wind_modes, monkeypatch):
    model = advection_diffusion(STORM, velocity=(0, 0), wind_modes=wind_modes)
    EnKSGibbs(model=model)
    sums = getattr(conjugate, kernel)
    monkeypatch.setattr(conjugate, kernel, lambda states, a: sums(states[:, :, ::-1].copy(), a))
    with pytest.raises(rf.RainfieldError, match="declaration of field"):
        EnKSGibbs(model=model)


@pytest.mark.parametrize("wind_modes", [0, 1])
def test_a_fit_refuses_a_forecast_step_that_is_not_the_fields(wind_modes, monkeypatch):
    spread = evolution.spread
    monkeypatch.setattr(evolution, "spread", lambda *a: 1.0001 * spread(*a))
    with pytest.raises(rf.RainfieldError, match="declaration of field"):
        rf.fit(advection_diffusion(STORM, velocity=(0, 0), wind_modes=wind_modes), **RUN)


@pytest.mark.long
def test_a_step_refuses_a_transformed_field():
    build = edited(("mean=mu,", "mean=mu, transform=pm.distributions.transforms.log,"))
    with pytest.raises(rf.RainfieldError, match="transform of 'field'"):
        Exact(model=build(STORM))


HELPERS = [
    declaration._steady,
    declaration._amplitudes,
    tobit.Tobit.dist.__func__,
    fourier_field._field_logp,
]


def with_density(**settings):
    """The model. Its field's log-density is built too, so that the sites there are reached."""
    model = advection_diffusion(STORM, **{"imputed_steps": 1, "dry_threshold": 0.3} | settings)
    pm.logp(model["field"], RADAR)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "run"),
    [
        ({}, {}),
        ({"wind_modes": 1, "velocity": (0.1, -0.05)}, {"sampler": "enks-iterated"}),
        ({"wind_modes": 1, "wind_amplitudes": LOCAL}, {"sampler": "enks", "members": 10}),
    ],
    ids=["the paper's", "a local wind", "a fixed local wind"],
)
def test_no_change_is_ignored(settings, run):
    functions = [advection_diffusion, *HELPERS]
    mutations = Mutations(partial(with_density, **settings), functions, **run)
    # A variant is tried where it differs from the paper's model.
    usual = Mutations(with_density, functions).sites if settings else []
    for site in (site for site in mutations.sites if site not in usual):
        outcome = mutations.outcome(site)
        print(outcome.kind, site, outcome.message[:90])
        assert outcome.kind != "ignored", site
        if outcome.kind == "followed":
            with mutations.changed(site):
                changed = mutations.build()
            assert_predicted_as_declared(changed, settings, outcome.fit)


def assert_predicted_as_declared(changed, settings, fit):
    """The plain model, set to the arguments that predictions use, has the changed one's density."""
    draw = each_draw(Fitted(fit).kept)[0]
    used = as_declared(draw)
    numbers = {
        k: float(v) for k, v in used.items() if k in changed.declaration.settings and not np.ndim(v)
    }
    plain = with_density(**settings | numbers)
    pm.set_data({v.name: used[v.name] for v in plain.data_vars if v.ndim}, plain)
    names = ["field", "radar", "gauge"]
    theirs, ours = declared_terms(changed, names)(draw), declared_terms(plain, names)(used)
    assert_allclose([ours[name] for name in names], [theirs[name] for name in names], rtol=1e-9)
