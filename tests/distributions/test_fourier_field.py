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
from rainfield.distributions import AdvectionDiffusion
from rainfield.numerics.advection_diffusion.stencil import Stencil
from tests import dense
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
