"""A change to a declaration is followed or refused, by the sampler and by the predictions."""

import inspect
from functools import partial

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions import rounded
from rainfield.modelling.declaration import declaration
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.models.gauge_regression import equations
from rainfield.models.gauge_regression.inputs import Network
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.samplers import GaugeGibbs
from rainfield.samplers.shared.agreement import declared_terms, trial_points
from rainfield.samplers.shared.transforms import Transforms
from tests.gauges import gauge_storm
from tests.mutation import RUN, Mutations

STORM = gauge_storm()
SHARED = [equations.regression_mean, Network.data, Network.rounded]
KALMAN = partial(kriged_kalman, functions=2)
VARIANTS = {
    "rounded": (rounded_gauge, [rounded_gauge, *SHARED]),
    "kalman": (KALMAN, [kriged_kalman, equations.correlation, equations.kriging_functions]),
    "power": (partial(rounded_gauge, power=0.5, random_effect=False), [Network.rounded]),
    "exact": (partial(rounded_gauge, censored=False, random_effect=False), [Network.rounded]),
    "exact power": (partial(KALMAN, censored=False, power=0.5), [Network.rounded]),
}


def check_kernels(model):
    workflow_named(declaration(model).name).check_kernels(model)


def assert_predicts_as_declared(model, fit):
    """Without noise, a draw's predictions at the gauges are the model's own readings."""
    fitted = Fitted(fit)
    kept = fitted.kept.isel(sample=[-1])
    fitted.kept = kept = kept.assign(noise_variance=1e-24 * kept["noise_variance"])
    given = {variable: kept[variable.name].values[0] for variable in model.free_RVs}
    declared = model["gauge"].eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    places = STORM.gauge["station_x"].values, STORM.gauge["station_y"].values
    rates = workflow_named(fitted.name).predict_gauges(fitted, *places, np.random.default_rng(0))
    np.testing.assert_allclose(rates[0][np.isfinite(STORM.gauge.values)] / 6, declared, 1e-4)


def first_draw(model, values):
    """Of the step method alone, as `pm.sample` would use it."""
    step = GaugeGibbs(model=model, sweeps=2, rng=0)
    point = step.step(Transforms(model, model.free_RVs).point(values))[0]
    return np.concatenate([value.ravel() for value in point.values()])


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_no_term_is_ignored(variant):
    build, functions = VARIANTS[variant]
    mutations = Mutations(partial(build, STORM), functions, sweeps=2)
    draw = Fitted(mutations.plain_fit()).draws(1, np.random.default_rng(0))[0]
    unchanged = first_draw(mutations.model, draw)
    kinds = set()
    for site in mutations.sites:
        outcome = mutations.outcome(site)
        print(outcome.kind, site, outcome.message)
        kinds.add(outcome.kind)
        assert outcome.kind != "ignored", site
        with mutations.changed(site):
            if outcome.kind == "followed":
                assert_predicts_as_declared(mutations.build(), outcome.fit)
            if outcome.kind != "refused":
                continue
            try:
                drawn = first_draw(mutations.build(), draw)
            except rf.RainfieldError:
                continue
        assert (drawn != unchanged).any() or not mutations.changed_terms(site), site
    assert "refused" in kinds


def only_a_constant_changes(mutations, site):
    """As in a Jacobian, which no posterior sees."""
    points = trial_points(mutations.model)
    with mutations.changed(site):
        new = declared_terms(mutations.build(), ["gauge"])
    old = declared_terms(mutations.model, ["gauge"])
    return np.ptp([new(point)["gauge"] - old(point)["gauge"] for point in points]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 0.5])
def test_no_term_of_the_likelihood_is_ignored(power):
    """The sweeps and the predictions round in NumPy, so they can only refuse.

    With three steps, some readings are exact.
    """
    build = partial(rounded_gauge, STORM, power=power, random_effect=False, rounded_steps=3)
    distribution = rounded.RoundedBoxCox if power else rounded.RoundedLogNormal
    mutations = Mutations(build, [distribution.logp, *[rounded._logp] * (not power)])
    with mutations.changed(None):
        mutations.model.logp()
    assert mutations.reached
    for site in list(mutations.reached):
        kind = mutations.outcome(site).kind
        print(kind, site)
        assert kind == "refused" or only_a_constant_changes(mutations, site), site


def edited(function, old, new):
    """The model's function, with some of its text replaced."""
    source = inspect.getsource(function)
    assert old in source
    namespace = dict(inspect.unwrap(function).__globals__)
    exec(source.replace(old, new), namespace)
    return namespace[function.__name__]


def long(*edit):
    return pytest.param(*edit, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("function", "old", "new", "name"),
    [
        (rounded_gauge, "radar_slope, radar)", "10 * radar_slope, radar)", "gauge"),
        (rounded_gauge, "distance=distance", "distance=distance**1.5", "process"),
        (kriged_kalman, "tau=precision", "cov=precision", "weights"),
        long(rounded_gauge, "mean += process", "mean -= process", "gauge"),
        long(rounded_gauge, "process[:, site_of]", "process[::-1, site_of]", "gauge"),
        long(
            rounded_gauge, "process[:, site_of]", "process[:, site_of] + pm.Normal('u')", "gauge|u"
        ),
        long(rounded_gauge, "mean=0", "mean=intercept", "process"),
        long(rounded_gauge, "interval=interval", "interval=interval**1.5", "process"),
        long(rounded_gauge, '"noise_variance", noise', '"nugget", noise', "noise_variance|nugget"),
        long(rounded_gauge, '"process",', '"field",', "process|field"),
        long(kriged_kalman, 'MvNormal("process",', 'MvStudentT("process", 9,', "process"),
        long(kriged_kalman, "chol=first_sd", "chol=2 * first_sd", "weights"),
        long(kriged_kalman, "weights @ basis.T +", "weights[:, ::-1] @ basis.T +", "gauge"),
    ],
)
def test_an_edit_is_refused_by_name_whatever_the_sampler(function, old, new, name):
    settings = {"functions": 2} if function is kriged_kalman else {}
    model = edited(function, old, new)(STORM, **settings)
    with pytest.raises(rf.RainfieldError, match=f"declaration of .*({name})"):
        rf.fit(model, sampler="nuts", **RUN)
    with pytest.raises(rf.RainfieldError, match=rf"GaugeGibbs.*\b({name})\b"):
        GaugeGibbs(model=model)


@pytest.mark.long
def test_other_maps_are_followed_by_the_fit_and_its_predictions():
    build = edited(kriged_kalman, "network.distance, p)", "network.distance**0.5, p)")
    model = build(STORM, functions=3)
    assert_predicts_as_declared(model, rf.fit(model, **RUN))


def test_a_variance_without_its_process_is_refused():
    model = edited(rounded_gauge, "SeparableProcess(", "(lambda *_, **__: pm.math.zeros((6, 4)))(")(
        STORM
    )
    with pytest.raises(rf.RainfieldError, match="'process' for 'process_variance'"):
        GaugeGibbs(model=model)


def close_gauges():
    dataset = STORM.dataset
    return rf.Storm(dataset.assign_coords(station_x=dataset["station_x"] + [0, 0, 0, 0, 0.01]))


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        lambda: rounded_gauge(close_gauges()),
        lambda: rounded_gauge(close_gauges(), spatial_decay=1e-8, temporal_decay=1e-12),
        lambda: kriged_kalman(close_gauges(), functions=5),
        lambda: kriged_kalman(close_gauges(), functions=5, spatial_decay=1e-5),
        lambda: rounded_gauge(STORM, spatial_decay=1e4, temporal_decay=1e6),
        lambda: rounded_gauge(STORM, noise_variance=1e-10, process_variance=1e-12),
        lambda: rounded_gauge(STORM, noise_variance=1e6, process_variance=1e8, power=1),
        lambda: rounded_gauge(STORM, intercept=-40.0, radar_slope=30.0, thresholds=0.3),
        lambda: rounded_gauge(STORM.with_readings(gauge=0 * STORM.gauge), power=0.5),
        lambda: rounded_gauge(STORM.select(last=1), censored=False, power=0.3),
        lambda: KALMAN(STORM, first_weight_sd=1e9, walk_rate=1e-6),
        lambda: kriged_kalman(STORM, functions=1, first_weight_sd=1e-4),
        lambda: pm.do(KALMAN(STORM), {"radar_slope": 0.0, "spatial_decay": 1e-9}),
    ],
)
def test_an_unusual_model_that_is_followed_is_not_refused(model):
    model = model()
    check_kernels(model)
    assert GaugeGibbs(model=model).vars == model.value_vars


@pytest.mark.long
def test_predictions_accept_any_prior_and_added_terms():
    def squared(name):
        return pm.Deterministic(name, pm.HalfNormal("sd") ** 2)

    def tied(name):
        return pm.LogNormal(name, pm.modelcontext(None)["spatial_decay"])

    priors = {"process_variance": squared, "temporal_decay": tied, "intercept": "Flat()"}
    with rounded_gauge(STORM, radar_slope="Uniform(2, 3)", **priors) as model:
        pm.Potential("penalty", -(model["intercept"] ** 2))
        pm.Normal("disdrometer", model["intercept"] + pm.Bernoulli("faulty", 0.1), observed=1.0)
    for accepted in (model, pm.observe(model, {"temporal_decay": 2.0})):
        check_kernels(accepted)
        with pytest.raises(rf.RainfieldError, match="use the sampler nuts"):
            GaugeGibbs(model=accepted)
