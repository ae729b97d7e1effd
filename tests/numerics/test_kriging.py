import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from rainfield.numerics import kriging
from tests.dense import conditioned
from tests.gauges import exponential
from tests.monte_carlo import assert_gaussian


@given(st.integers(0, 1000), st.integers(1, 7))
def test_principal_functions_are_equation_seven_and_extend_by_kriging(seed, count):
    sites, places = np.random.default_rng(seed).uniform(0, 40, (2, 7, 2))
    covariance = 0.7 * exponential(sites, sites, 0.05)
    inverse, ones = np.linalg.inv(covariance), np.ones((7, 7))
    e, u = np.linalg.eigh(inverse - inverse @ ones @ inverse / inverse.sum())
    functions = kriging.principal_functions(covariance / 0.7, count)
    coefficients = (e * u * np.sign(u.T @ np.resize(functions.T, (7, 7)).T).diagonal())[:, 1:count]
    assert (functions[:, 0] == 1).all()
    assert functions[:, 1:] == pytest.approx(covariance @ coefficients, abs=1e-8)
    extended = kriging.Kriging(cdist(sites, sites), cdist(places, sites), 0.05).mean(functions.T)
    assert extended.T[:, 1:] == pytest.approx(
        0.7 * exponential(places, sites, 0.05) @ coefficients, abs=1e-8
    )


@pytest.mark.parametrize("walk", [False, True])
def test_a_process_is_drawn_before_between_and_after_its_scans(walk):
    rng, known = np.random.default_rng(0), np.array([0.3, -1.0, 0.8])
    times = np.array([-1.5, -0.2, 0.3, 0.9, 1.5, 2.4, 5.0])
    both = np.concatenate([[0, 1, 2], times])
    gaps = np.abs(both[:, None] - both)
    prior = 1e6 - gaps / 2 if walk else np.exp(-0.6 * gaps)
    mean, covariance = conditioned(0 * both, prior, np.eye(10)[:3], np.zeros(3), known)
    transition = kriging.random_walk if walk else kriging.autoregression(0.6)
    drawn = kriging.at_times(known[:, None], times, transition, rng.normal(size=(7, 20_000)))
    assert_gaussian(drawn.T, mean[3:], covariance[3:, 3:])


def test_random_waves_have_the_exponential_covariance():
    rng, x, y = np.random.default_rng(0), np.array([0.0, 6.0]), np.array([3.0, 0.0])
    sites = np.array([[1.0, 1.0], [20.0, 9.0]])
    places = np.array([[0, 3], [6, 3], [0, 0], [6, 0], *sites])
    drawn = np.vstack([kriging.random_waves(x, y, sites, 0.1, 2, rng) for _ in range(1000)])
    assert_gaussian(drawn, np.zeros(6), exponential(places, places, 0.1))
