import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield import RainfieldError
from rainfield.distributions import AdvectedLayers, AdvectionDiffusion
from rainfield.numerics.advection_diffusion.stencil import Stencil
from tests import dense
from tests.dense_layers import random_layers
from tests.monte_carlo import assert_gaussian


def field(p, stencil, shape, mean=0.7):
    spacing = (stencil.north, stencil.east)
    return AdvectionDiffusion.dist(
        mean, **p._asdict(), imputed_steps=stencil.steps - 1, spacing=spacing, shape=shape
    )


@settings(max_examples=10)
@given(
    st.builds(Stencil, st.integers(1, 3), st.sampled_from([-1, 1]), st.sampled_from([-1, 1])),
    st.tuples(st.integers(1, 3), st.integers(2, 5), st.integers(2, 5)),
)
def test_logp_is_the_dense_gaussian_with_its_constants(stencil, shape):
    rng = np.random.default_rng(shape)
    p, value = dense.random_parameters(stencil, shape[0], rng), rng.normal(size=shape)
    covariance = dense.field_covariance(stencil, shape[1:], shape[0], p)
    expected = stats.multivariate_normal(cov=covariance).logpdf(value.ravel() - 0.7)
    assert_allclose(pm.logp(field(p, stencil, shape), value).eval(mode="FAST_COMPILE"), expected)


def test_the_gradient_reaches_the_value_the_mean_and_the_velocity():
    rng, stencil, shape = np.random.default_rng(0), Stencil(2), (2, 3, 4)
    p = dense.random_parameters(stencil, 2, rng)

    def logp(value, mean, velocity):
        velocity = pt.specify_shape(velocity, p.velocity.shape)
        return pm.logp(field(p._replace(velocity=velocity), stencil, shape, mean), value)

    at = [rng.normal(size=shape), np.array(0.3), p.velocity]
    pytensor.gradient.verify_grad(logp, at, rng=rng, mode="FAST_COMPILE")


def test_draws_have_the_dense_law():
    stencil, shape = Stencil(2, north=-1), (2, 3, 3)
    p = dense.random_parameters(stencil, 2, np.random.default_rng(1))
    draws = pm.draw(field(p, stencil, shape), 3000, random_seed=1, mode="FAST_COMPILE")
    assert_gaussian(draws.reshape(3000, -1), 0.7, dense.field_covariance(stencil, (3, 3), 2, p))


def test_a_velocity_of_the_wrong_length_is_named():
    with pytest.raises(RainfieldError, match=r"velocity must have the shape \(2, 6\)"):
        AdvectionDiffusion.dist(0, 0.9, 0.1, np.zeros((2, 3)), imputed_steps=1, shape=(3, 4, 4))


@pytest.mark.parametrize("mean_shape", [(3, 4), (2, 1, 1), (2, 3, 4)])
def test_a_mean_that_is_an_array_shifts_the_density_and_the_draws(mean_shape):
    rng = np.random.default_rng(0)
    shape = (2, 3, 4)
    p = dense.random_parameters(Stencil(1), 2, rng)
    mean = rng.normal(size=mean_shape)
    value = rng.normal(size=shape)
    covariance = dense.field_covariance(Stencil(1), (3, 4), 2, p)
    data = pytensor.shared(mean)  # its shape is not known beforehand, as that of pm.Data is not
    shifted = field(p, Stencil(1), shape, data)
    logp = pm.logp(shifted, value)
    found, slope = pytensor.function([], [logp, pt.grad(logp, data)], mode="FAST_COMPILE")()

    residual = (value - mean).ravel()
    assert_allclose(found, stats.multivariate_normal(cov=covariance).logpdf(residual))
    by_cell = np.linalg.solve(covariance, residual).reshape(shape)
    summed = tuple(
        axis for axis, size in enumerate(np.broadcast_shapes(mean_shape, (1, 1, 1))) if size == 1
    )
    assert_allclose(slope, by_cell.sum(summed).reshape(mean_shape))
    seeded = {"random_seed": 1, "mode": "FAST_COMPILE"}
    centred = pm.draw(field(p, Stencil(1), shape, 0.0), **seeded)
    assert_allclose(pm.draw(shifted, **seeded), centred + mean)


def test_a_mean_that_does_not_broadcast_is_named():
    with pytest.raises(RainfieldError, match=r"mean must .* \(3, 4, 4\), but its shape is \(3,\)"):
        AdvectionDiffusion.dist(np.zeros(3), 0.9, 0.1, [0, 0], shape=(3, 4, 4))


@pytest.mark.parametrize("kind", ["stencil", "layers"])
def test_a_steady_velocity_is_the_same_at_every_step(kind):
    rng = np.random.default_rng(0)
    value = rng.normal(size=(3, 3, 5))
    elevation = rng.normal(size=(3, 5))
    p = random_layers(3, rng)

    def logp_and_slope(at):
        velocity = pt.tensor(shape=at.shape)
        if kind == "stencil":
            steady = AdvectionDiffusion.dist(elevation, 0.9, 0.1, velocity, shape=value.shape)
        else:
            cells = p.cell_layer._replace(velocity=velocity)
            steady = AdvectedLayers.dist(elevation, cells, p.envelope, shape=value.shape)
        logp = pm.logp(steady, value)
        outputs = [logp, pt.grad(logp, velocity)]
        return pytensor.function([velocity], outputs, mode="FAST_COMPILE")(at)

    wind = np.array([0.1, -0.2])
    logp, slope = logp_and_slope(wind)
    by_step = logp_and_slope(np.repeat(wind[:, None], 4 if kind == "stencil" else 3, 1))
    assert_allclose(logp, by_step[0])
    assert_allclose(slope, by_step[1].sum(1))
