"""The variations of Johnson's model: their densities and gradients, and their posteriors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.ops import wrap_py

import rainfield as rf
from rainfield.distributions import AdvectedLayers, Layer, Tobit
from rainfield.samplers import Exact
from rainfield.samplers.exact.joint import LEAST_TUNE
from tests.monte_carlo import assert_same_posterior
from tests.samplers import variations
from tests.samplers.variations import VARIATIONS, assert_agrees_with_nuts, build, sample

PYTHON = {"mode": "FAST_COMPILE"}
QUICK = ("radar_slope", "censored_student", "hourly_gauge")


def start(step):
    rng = np.random.default_rng(0)
    return step.graph.probe.points[0] | {"field": rng.normal(0.5, 1, variations.TINY)}


def assert_gradient(target, position, rtol):
    changes = 1e-6 * np.random.default_rng(0).normal(size=(3, position.size))
    found = [(target(position + h)[0] - target(position - h)[0]) / 2e-6 for h in changes]
    assert_allclose(changes @ target(position)[1] / 1e-6, found, rtol=rtol, atol=rtol)


def assert_all_gradients(model):
    """Of the sweep's Hamiltonian moves of parameters, and of the joint move."""
    step = Exact(model=model, compile_kwargs=PYTHON, rng=0)

    def check(position, target, prior, rng):
        assert_gradient(target, position, 1e-5)
        return position, {"diverging": False}

    for hamiltonian in filter(None, (step.hamiltonian, step.radar_hamiltonian)):
        hamiltonian.move = check
    point = step.step(start(step))[0]

    joint = step.joint
    memory = {"means": joint.target.moments(point["field"], joint.parameters.inputs(point))}
    phase = joint._enter(memory, point, step.rng)

    def target(position):
        at = joint.parameters.at(point, position)
        inputs = joint.parameters.inputs(at)
        logp = joint.target.density(inputs, phase, 0.0)[0]
        prior, gradient = joint.parameters.with_prior(at, joint.target.kick(inputs, phase, 0, 0))
        return logp + prior, gradient

    assert_gradient(target, joint.parameters.vector(point), 1e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in VARIATIONS]
)
def test_the_moves_have_the_gradients_of_their_targets(name):
    assert_all_gradients(build(name))


def tangled(parts):
    """Each parameter plays several parts, none of them linear, and the radar's gain has a map."""
    lapse = pm.Laplace("lapse", 0, 0.3)
    size = pm.LogNormal("size", 0, 0.2)
    field = parts.field(lapse * parts.elevation + size / 5)
    gain = pt.exp(pm.Normal("range", 0, 0.2) * parts.elevation)
    parts.radar(gain * field + lapse * parts.elevation**2 + pm.Laplace("bias", 0, 0.5), 2 * size)
    share = pm.Beta("share", 4, 4)
    parts.gauges(parts.at_gauges(share * field + (1 - share) * field[::-1]) + lapse)
    pm.Normal("hidden", pt.tanh(field[0, 0, 0]) + share)


def build_tangled(field=variations.tiny_field):
    with rf.StormModel(variations.tiny_storm()) as model:
        tangled(variations.Johnson(model, field, variations.TINY_GAUGE_PRECISION))
    return model


@pytest.mark.long
def test_they_have_them_when_every_parameter_plays_several_parts():
    assert_all_gradients(build_tangled())


@pytest.mark.parametrize(
    "name", ["gamma_weights", "zero_inflated", "rounded_gauges", "cell_averages"]
)
def test_conditionally_gaussian_readings_are_read_as_such(name):
    graph = Exact(model=build(name)).graph
    assert not graph.general_terms
    assert len(graph.weights) == (name == "gamma_weights")
    assert (graph.radar is None) == (name == "cell_averages")


@pytest.mark.parametrize(
    "location", [lambda f: pt.maximum(f, -20), lambda f: f + pt.sin(f) / 100, lambda f: f * f[0]]
)
def test_a_location_that_is_nearly_affine_is_not_taken_for_one(location):
    with pm.Model() as model:
        field = variations.AdvectionDiffusion(
            "field", 0, 0.8, 0.1, [0.1, 0], spacing=(1, 1), shape=(2, 3, 3)
        )
        pm.Normal("bent", location(field), observed=np.ones((2, 3, 3)))
        pm.Normal("spread", field, pt.exp(field / 9), observed=np.ones((2, 3, 3)))
    assert Exact(model=model).graph.general_terms == model.observed_RVs


def test_a_chain_can_start_with_a_slope_of_zero():
    model = build("radar_slope")
    step = Exact(model=model, compile_kwargs=PYTHON)
    step.setup_chain(np.random.default_rng(0), 30, 0)
    point = start(step) | {"slope": np.array(0.0)}
    for _ in range(30):
        point = step.step(point)[0]
    assert 0.2 < point["slope"] < 1.8 and np.abs(point["field"]).max() < 10


def test_what_it_cannot_honour_is_refused_by_name():
    opaque = wrap_py([pt.dtensor3], [pt.dscalar])(lambda field: field.sum())
    with build("plain") as model:
        pm.Potential("extra", opaque(model["field"]))
        with pytest.raises(rf.RainfieldError, match="gradient of 'extra'"):
            Exact()
    with build("plain"):
        pm.Laplace("extra", 0, 1, shape=6000)
        with pytest.raises(rf.RainfieldError, match=r"6000 values of 'extra'.*vars"):
            Exact()


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIATIONS)
def test_each_has_the_posterior_of_nuts(name):
    """The joint move does not take the field's spread, so each draw has a sweep as well."""
    draws = sample(lambda: Exact(compile_kwargs=PYTHON), name, draws=400, tune=LEAST_TUNE)
    assert_agrees_with_nuts(name, draws)


def layers(model, mean):
    cells = Layer(pm.LogNormal("spread", -0.5, 0.2), 1.5, 1, 0.3, 0.2, np.zeros(2), [0.5, -0.3])
    envelope = cells._replace(sd=0.3, range=3, velocity=np.zeros(2))
    return AdvectedLayers("field", mean, cells, envelope, dims=("time", "y", "x"))


def both_ways(ours, theirs, tune):
    options = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    with ours:
        step = Exact(compile_kwargs=PYTHON)
        first = pm.sample(700, tune=tune, step=step, random_seed=1, **options).posterior
    with theirs:
        second = pm.sample(600, tune=200, step=pm.NUTS(), random_seed=2, **options).posterior
    for variable in ours.free_RVs:
        assert_same_posterior(first[variable.name], second[variable.name], variable.name)


@pytest.mark.slow
def test_so_has_a_model_in_which_every_parameter_plays_several_parts():
    both_ways(build_tangled(), build_tangled(variations.dense_field), LEAST_TUNE)


@pytest.mark.slow
def test_so_have_layers_with_gamma_weights_and_an_hourly_gauge():
    with rf.StormModel(variations.tiny_storm()) as model:
        field = layers(model, pm.Normal("mean", 0.5, 0.5))
        weights = pm.Gamma("weights", 3, 3, dims=("time", "y", "x"))
        radar = Tobit.dist(field + pm.Normal("bias", 0, 0.5), 2 * weights)
        model.observe("radar", radar, scale="log1p")
        total = pt.softplus(model.at_gauges(field)).sum(0)
        pm.Normal("hourly", total, 0.5, observed=[3.0, 3.5, 1.0, 2.0])
    both_ways(model, model, 60)
