"""`observe` gives the likelihood of the readings that are there, and of no others."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import rainfield as rf
from rainfield.distributions import RoundedLogNormal, Tobit, ZeroInflatedLogNormal
from rainfield.modelling.storm_model.model import as_storm_model
from tests.storms import make_storm, shower

CELLS = [(1, 1), (2, 3), (0, 4)]


@pytest.fixture(scope="module")
def storm():
    radar = shower(3, 4, 5, (1, 1), (0.5, 1), width=0.8)
    gauge = 1.5 * radar[:, *np.transpose(CELLS)]
    radar[1, 2, 2] = gauge[0, 1] = np.nan
    return make_storm(radar, gauge, CELLS)


def declared(storm, **keywords):
    with rf.StormModel(storm, **keywords) as model:
        field = pm.Normal("field", 0, 1, dims=("time", "row", "column"))
        bias = pm.Normal("bias")
        own = pm.Normal("own", dims="station")
        model.observe("radar", Tobit.dist(model.on_grid(field) + bias, 4.0), scale="log1p")
        model.observe("gauge", Tobit.dist(model.at_gauges(field) + own, 25.0), scale="log1p")
    return model


def tobit_logp(rates, location, sd):
    normal = stats.norm(location, sd)
    terms = np.where(rates > 0, normal.logpdf(np.log1p(rates.astype(float))), normal.logcdf(0))
    return terms[np.isfinite(rates)].sum()


@pytest.mark.parametrize("padding", [0, 2, (1, 3)])
def test_the_likelihood_is_that_of_the_readings_that_are_there(storm, padding):
    model = declared(storm, padding=padding)
    field = np.random.default_rng(1).normal(size=(3, *np.add((4, 5), padding)))
    own = np.array([0.1, -0.2, 0.3])
    expected = tobit_logp(storm.radar.values, field[:, :4, :5] + 0.4, 0.5)
    expected += tobit_logp(storm.gauge.values, field[:, *np.transpose(CELLS)] + own, 0.2)
    logp = model.compile_logp(model.observed_RVs)({"field": field, "bias": 0.4, "own": own})
    assert logp == pytest.approx(expected)


LIKELIHOODS = {
    "normal": lambda m: pm.Normal.dist(m, [1.0, 2.0, 3.0]),
    "student": lambda m: pm.Censored.dist(pm.StudentT.dist(4, mu=m, sigma=0.5), 0.1, [4, 5, 6]),
    "rounded": lambda m: RoundedLogNormal.dist(m, 1.0, [[0.1, 0.3], [0.2, 0.4], [0.1, 0.5]]),
    "inflated": lambda m: ZeroInflatedLogNormal.dist(-m, m, 0.5),
    "hurdle": lambda m: pm.HurdleGamma.dist(pt.sigmoid(m), 2.0, pt.exp(m)),
    "truncated": lambda m: pm.Truncated.dist(pm.Laplace.dist(m, 1.0), lower=-1.0),
    "mixture": lambda m: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(m), pm.Normal.dist(0, 3)]),
    "custom": lambda m: pm.CustomDist.dist(m, logp=lambda value, m: -abs(value - m)),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.long) if k == "mixture" else k for k in LIKELIHOODS]
)
def test_the_observed_variable_is_the_same_distribution_indexed(storm, kind):
    with rf.StormModel(storm) as model:
        location = pm.Normal("location", dims=("time", "station"))
        whole = LIKELIHOODS[kind](location)
        observed = model.observe("gauge", whole)
    assert type(observed.owner.op).__name__ == type(whole.owner.op).__name__
    at = np.random.default_rng(2).normal(size=(3, 3))
    rates = storm.gauge.values.astype(float)
    values = {"rounded": rates / 6, "student": np.clip(rates, 0.1, [4, 5, 6])}.get(kind, rates)
    expected = pm.logp(LIKELIHOODS[kind](pt.as_tensor(at)), np.nan_to_num(values, nan=1)).eval()
    (found,) = model.compile_logp(observed, sum=False)({"location": at})
    np.testing.assert_allclose(found, expected[np.isfinite(rates)], rtol=1e-4)


def test_a_covariate_may_be_missing_where_the_reading_is(storm):
    with rf.StormModel(storm) as model:
        model.observe("radar", pm.Normal.dist(pm.Normal("slope") * storm.radar.values, 1.0))
    assert np.isfinite(model.compile_dlogp()({"slope": 0.5})).all()


def test_a_reading_at_the_limit_is_dry_in_single_precision():
    storm = rf.Storm(make_storm(np.full((2, 2, 2), 0.1)).dataset.astype(np.float32))
    with rf.StormModel(storm) as model:
        radar = model.observe("radar", Tobit.dist(0.0, 1.0, limit=np.log1p(0.1)), "log1p")
        assert model.observe("gauge", Tobit.dist(0.0, 1.0)) is None
    assert (model.rvs_to_values[radar].data == np.log1p(0.1)).all()


@pytest.mark.parametrize(
    "copied",
    [
        lambda model: pm.do(model, {"bias": 0.25}),
        lambda model: pm.do(pm.observe(model, {"own": np.zeros(3)}).copy(), {"bias": 0.25}),
        lambda model: pm.do(cloudpickle.loads(cloudpickle.dumps(model.copy())), {"bias": 0.25}),
    ],
)
def test_a_copy_keeps_the_storm_and_the_instruments(storm, copied):
    model = as_storm_model(copied(declared(storm, name="mine")))
    assert model.storm.shape == storm.shape
    assert model.origin.label == "mine"
    location = model.instruments["radar"].distribution.owner.inputs[0].owner.inputs[2]
    np.testing.assert_allclose(location.eval({model["field"]: np.ones(storm.shape)}), 1.25)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda m, f: m.observe("gauges", Tobit.dist(0, 1)), "Did you mean 'gauge'"),
        (lambda m, f: m.observe("radar", Tobit.dist(f, 1), "log1"), "Did you mean 'log1p'"),
        (lambda m, f: m.observe("gauge", Tobit.dist(f, 1)), "at_gauges"),
        (lambda m, f: m.observe("radar", f), r"from a \.dist\(\)"),
        (lambda m, f: m.observe("radar", pm.LogNormal.dist(f)), "outside the support"),
        (lambda m, f: m.observe("radar", pm.Normal.dist(f), "log"), "no density"),
        (lambda m, f: m.observe("radar", pm.Normal.dist(f), "sqrt"), "no density"),
        (lambda m, f: m.observe("radar", pm.Normal.dist(f), 0.5), "no density"),
        (lambda m, f: m.observe("radar", Tobit.dist(f, 1), 2), "Box-Cox power"),
        (lambda m, f: m.observe("radar", Tobit.dist(f, 1), True), "Box-Cox power"),
        (lambda m, f: m.observe("radar", Tobit.dist(f, 1), dim="time"), "dim"),
        (lambda m, f: m.observe("radar", pm.Poisson.dist(1)), "whole numbers"),
        (lambda m, f: m.observe("radar", pm.Censored.dist(pm.Normal.dist(), f)), "are random"),
        (lambda m, f: m.observe("radar", Tobit.dist(f, 1), readings=[1.0]), "with_readings"),
        (lambda m, f: m.observe("hourly", Tobit.dist(0, 1), readings=[-1.0]), "0 or more"),
        (lambda m, f: [m.observe("radar", Tobit.dist(f, 1)) for _ in "12"], "already"),
        (lambda m, f: m.at_gauges(f[:, :2]), "last two axes"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(storm, observe, message):
    with rf.StormModel(storm) as model:
        field = pm.Normal("field", dims=("time", "y", "x"))
        with pytest.raises(rf.RainfieldError, match=message):
            observe(model, field)
