import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rainfield as rf
from rainfield.distributions import StateSpace
from tests.ensembles import linear_prior
from tests.monte_carlo import assert_gaussian

PYTHON = {"mode": "FAST_COMPILE"}
RNG = np.random.default_rng(0)


def swirl(state, rate, push, library=pt):
    return rate * library.sin(library.roll(state, 1, -1)) + push


@pytest.mark.parametrize("length", [5, 4])
def test_its_density_is_that_of_each_step_given_the_last(length):
    pushes, sds = RNG.normal(size=(length, 3)), RNG.uniform(0.5, 2, (length, 2, 1))
    first = {"initial_mean": [1.0, 2.0, 3.0], "initial_sd": [[0.5], [2.0]]}
    states = StateSpace.dist(
        swirl, [pt.constant(0.7)], inputs=[pushes], innovation_sd=sds, **first, shape=(5, 2, 3)
    )
    x = RNG.normal(size=(5, 2, 3))
    expected = stats.norm.logpdf(x[0], *first.values()).sum()
    expected += stats.norm.logpdf(x[1:], swirl(x[:-1], 0.7, pushes[-4:, None], np), sds[-4:]).sum()
    assert pm.logp(states, x).eval(**PYTHON) == pytest.approx(expected)


def test_its_draws_are_those_of_the_dense_model():
    matrix, pushes = np.array([[0.9, 0.4], [-0.3, 0.5]]), RNG.normal(size=(4, 2))
    sds = RNG.uniform(0.2, 1, (4, 2))
    noise = {"initial_mean": pushes[0], "initial_sd": sds[0], "innovation_sd": sds}
    states = StateSpace.dist(lambda x, u: matrix @ x + u, inputs=[pushes], **noise, shape=(4, 2))
    draws = pm.draw(states, 2000, random_seed=1, **PYTHON)
    assert_gaussian(draws.reshape(2000, -1), *linear_prior(matrix, pushes, sds))


def test_a_variable_from_around_the_function_is_a_parameter_too():
    def model_of(passed):
        with pm.Model(coords={"time": range(4)}) as model:
            rate = pm.HalfNormal("rate")
            level = pm.Data("level", 0.3)
            if passed:
                StateSpace("x", lambda x, a, b: pt.exp(-a) * x + b, [rate, level], dims="time")
            else:
                StateSpace("x", lambda x: pt.exp(-rate) * x + level, dims="time")
        return model

    point = {"rate_log__": 0.2, "x": RNG.normal(size=4)}
    found = []
    for model in (
        model_of(True),
        model_of(False),
        cloudpickle.loads(cloudpickle.dumps(model_of(False))),
    ):
        pm.set_data({"level": -1.0}, model=model)
        found.append(model.compile_dlogp(**PYTHON)(point))
    assert_allclose(found[1:], [found[0]] * 2)
    x, slope = point["x"], np.exp(-np.exp(0.2))
    assert found[0][-1] == pytest.approx(slope * x[-2] - 1 - x[-1])


def test_a_transition_may_loop_and_a_series_may_have_one_step():
    def halved_thrice(state, factor):
        steps = {"n_steps": 3, "non_sequences": [factor], "return_updates": False}
        return pytensor.scan(lambda x, f: f * x, outputs_info=[state], **steps)[-1]

    for steps in (1, 3):
        x = RNG.normal(size=(steps, 2))
        states = StateSpace.dist(halved_thrice, [pt.dscalar("f")], shape=x.shape)
        expected = stats.norm.logpdf(x, np.vstack([[0, 0], x[:-1] / 8])).sum()
        logp = pm.logp(states, x).eval({"f": 0.5} if steps > 1 else {}, **PYTHON)
        assert logp == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": lambda x: x[1:]}, r"shape \(2,\) at step 1.*shape \(3,\).*same shape"),
        ({"transition": lambda x: x.sum()}, r"shape \(\) at step 1"),
        ({"transition": lambda x: x[x > 5]}, r"shape \(0,\) at step 1"),
        ({"transition": lambda x: x + x[1:]}, "fails at step 1"),
        ({"transition": lambda x, rate: x}, "fails at step 1.*0 further arguments"),
        ({"transition": lambda x: x if x[0] > 0 else -x}, "pt.switch"),
        ({"transition": lambda x: None}, "fails at step 1"),
        ({"transition": lambda x: x + pm.Normal.dist()}, "must not draw random"),
        ({"transition": lambda x: pm.Normal.dist(x)}, "must not draw random"),
        ({"transition": np.eye(3)}, "must be a function"),
        ({"parameters": 0.5}, r"parameters=\[\.\.\.\]"),
        ({"inputs": [np.ones(3)]}, "length 5 or 4"),
        ({"innovation_sd": np.ones(5)}, r"innovation_sd must .* shape \(3,\)"),
        ({"innovation_sd": -1}, "zero or more"),
        ({"initial_mean": np.ones(4)}, "initial_mean must"),
        ({"positions": np.ones((4, 2))}, "positions must"),
        ({"shape": None}, "needs `dims` or a `shape`"),
    ],
)
def test_a_wrong_declaration_is_refused_with_its_remedy(arguments, message):
    with pytest.raises(rf.RainfieldError, match=message):
        StateSpace.dist(**{"transition": pt.tanh, "shape": (5, 3)} | arguments)
