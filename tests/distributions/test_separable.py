import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rainfield import RainfieldError, StormModel
from rainfield.distributions import SeparableProcess
from tests.dense_separable import covariance
from tests.monte_carlo import assert_gaussian
from tests.storms import make_storm

PLAIN = {"mode": "FAST_COMPILE"}
CELLS = [(0, 0), (1, 2), (0, 1), (1, 0)]
PARAMETERS = (0.7, 0.4, 3.0)


@pytest.mark.parametrize("shape", [(3, 4), (2, 2, 3), (2, 3, 4), (1, 5, 3)])
def test_the_density_and_the_draws_are_those_of_the_dense_covariance(shape):
    rng = np.random.default_rng(0)
    mean = rng.normal(size=shape[1:])
    value = rng.normal(size=shape)
    gridded = len(shape) == 3
    grid = shape if gridded else (3, 2, 3)
    storm = make_storm(np.zeros(grid), np.zeros((grid[0], 4)), CELLS)
    dims = ("time", "y", "x") if gridded else ("time", "station")
    interval = 1 / 6 if shape[0] == 1 else None
    with StormModel(storm) as model:
        process = SeparableProcess("process", mean, *PARAMETERS, interval=interval, dims=dims)
    places = list(np.ndindex(shape[1:])) if gridded else CELLS
    dense = covariance(shape[0], places, *PARAMETERS)
    centre = np.broadcast_to(mean, shape).ravel()

    expected = stats.multivariate_normal(centre, dense).logpdf(value.ravel())
    assert_allclose(model.compile_logp(**PLAIN)({"process": value}), expected)
    draws = pm.draw(process, 700, random_seed=1, **PLAIN)
    assert_gaussian(draws.reshape(700, -1), centre, dense)


def test_cells_need_not_be_square():
    value = np.random.default_rng(0).normal(size=(2, 3, 2))
    grid = {"spacing": (-2000, 500), "interval": 1 / 6, "shape": value.shape}
    logp = pm.logp(SeparableProcess.dist(0, *PARAMETERS, **grid), value)
    dense = covariance(2, np.array(list(np.ndindex(3, 2))) * [2, 0.5], *PARAMETERS)
    assert_allclose(logp.eval(**PLAIN), stats.multivariate_normal(cov=dense).logpdf(value.ravel()))


@pytest.mark.slow
def test_the_gradient_reaches_the_value_and_every_parameter():
    rng = np.random.default_rng(0)
    grid = {"spacing": (1000, 1000), "interval": 1 / 6, "shape": (2, 4, 3)}

    def logp(value, *parameters):
        return pm.logp(SeparableProcess.dist(*parameters, **grid), value)

    at = [rng.normal(size=(2, 4, 3)), *map(np.array, (0.3, *PARAMETERS))]
    pytensor.gradient.verify_grad(logp, at, rng=rng, **PLAIN)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs `dims` or a `shape`"),
        ({"shape": (2, 3)}, "must be given distance"),
        ({"shape": (2, 3, 3)}, "must be given spacing"),
        ({"shape": (2, 3, 3), "spacing": (1, 1)}, "must be given interval"),
        ({"shape": (2, 3), "distance": np.ones((2, 2))}, r"shape \(3, 3\)"),
        ({"shape": (2, 3), "spacing": (1, 1)}, "only for a grid"),
        ({"shape": (2, 200, 200)}, "Crop or coarsen"),
    ],
)
def test_what_is_missing_is_named(given, message):
    with pytest.raises(RainfieldError, match=message):
        SeparableProcess.dist(0, *PARAMETERS, **given)


def test_two_gauges_at_one_place_are_named():
    storm = make_storm(np.zeros((2, 2, 3)), np.zeros((2, 3)), [(0, 0), (1, 1), (0, 0)])
    with StormModel(storm), pytest.raises(RainfieldError, match="are at one place"):
        SeparableProcess("process", 0, *PARAMETERS, dims=("time", "station"))


def test_the_shape_of_a_mean_is_found_without_drawing_it():
    with StormModel(make_storm(np.zeros((2, 2, 3)))):
        mean = pm.Flat("effect") * pm.Data("elevation", np.ones((2, 3)), dims=("y", "x"))
        mean += pm.Flat("level", dims="time")[:, None, None]
        process = SeparableProcess("process", mean, *PARAMETERS, dims=("time", "y", "x"))
    assert process.ndim == 3
