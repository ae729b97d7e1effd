import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from rainfield.numerics import separable
from rainfield.numerics.gauge_regression import random_walk
from rainfield.numerics.normal import draw_within
from tests.dense import conditioned
from tests.monte_carlo import assert_gaussian, assert_same_posterior

SPECTRUM = np.array([0.0, 0.3, 2.5])


def dense(scans, variance, decay):
    in_time = linalg.toeplitz(np.exp(-decay) ** np.arange(scans))
    return variance * np.kron(in_time, np.diag(SPECTRUM))


@given(
    st.integers(1, 20),
    st.floats(0.01, 50),
    st.sampled_from([1e-4, 0.2, 3, np.inf]),
    st.floats(0.01, 5),
)
def test_modes_agree_with_the_kronecker_product(scans, variance, decay, noise):
    data = np.random.default_rng(scans).normal(size=(scans, 3))
    signal = dense(scans, variance, decay)
    total = signal + noise * np.eye(data.size)
    modes = separable.factorise(SPECTRUM, variance, float(decay), noise, scans)
    expected = stats.multivariate_normal(cov=total).logpdf(data.ravel())
    assert separable.log_likelihood(modes, data) == pytest.approx(expected)
    mean = signal @ np.linalg.solve(total, data.ravel())
    assert separable.mean(modes, data).ravel() == pytest.approx(mean, abs=1e-8)


def test_draws_of_the_modes_have_the_dense_covariance():
    rng = np.random.default_rng(0)
    data, modes = rng.normal(size=(4, 3)), separable.factorise(SPECTRUM, 0.8, 0.4, 0.5, 4)
    mean, covariance = conditioned(
        np.zeros(12), dense(4, 0.8, 0.4), np.eye(12), np.full(12, 0.5), data.ravel()
    )
    drawn, varies = (
        np.array([separable.draw(modes, data, rng).ravel() for _ in range(10_000)]),
        np.arange(12) % 3 > 0,
    )
    assert (drawn[:, ~varies] == 0).all()
    assert_gaussian(drawn[:, varies], mean[varies], covariance[np.ix_(varies, varies)])


@pytest.mark.parametrize(
    "limits",
    [(-np.inf, np.inf), (-np.inf, -30), (2, np.inf), (-0.3, 0.9), (-1, 2), (8, 8.1), (-9, -8)],
)
def test_draws_within_limits(limits):
    rng = np.random.default_rng(0)
    drawn = [draw_within(*map(float, limits), rng) for _ in range(5000)]
    assert stats.kstest(drawn, stats.truncnorm(*limits).cdf).pvalue > 1e-4


@pytest.fixture
def walk():
    rng = np.random.default_rng(0)
    basis, data = rng.normal(size=(4, 3)) / 2, rng.normal(size=(5, 4))
    return random_walk.WalkPrior(0.5, 5.0, np.eye(3) + 0.4), basis, data, rng


def test_weights_have_the_dense_posterior(walk):
    prior, basis, data, rng = walk
    precision, scans = np.eye(3) * 2 + 0.7, np.arange(5)
    steps = np.kron(np.minimum.outer(scans, scans), np.linalg.inv(precision))
    covariance = steps + np.kron(np.ones((5, 5)), np.eye(3) / prior.first_precision)
    expected = conditioned(
        np.zeros(15), covariance, np.kron(np.eye(5), basis), np.ones(20), data.ravel()
    )
    band = random_walk.factorise(prior, precision, basis.T @ basis, 5)
    drawn = [
        random_walk.solve(band, data @ basis, z).ravel() for z in rng.normal(size=(10_000, 5, 3))
    ]
    assert_gaussian(np.array(drawn), *expected)


def test_interweaving_keeps_the_posterior_of_conjugate_draws(walk):
    prior, basis, data, rng = walk
    information, score = basis.T @ basis, data @ basis

    def chain(update):
        precision, drawn = np.eye(3), []
        for noise in rng.normal(size=(10_000, 5, 3)):
            band = random_walk.factorise(prior, precision, information, 5)
            weights = random_walk.solve(band, score, noise)
            precision = update(precision, weights)
            drawn.append(np.concatenate([precision.ravel(), weights[0], weights[-1]]))
        return np.array(drawn)[None, 100:]

    assert_same_posterior(
        chain(lambda q, weights: random_walk.draw_precision(prior, weights, rng)),
        chain(
            lambda q, weights: random_walk.interweave(prior, q, weights, information, score, rng)
        ),
    )


def test_the_precision_is_wishart_given_the_weights(walk):
    prior, _, data, rng = walk
    weights = data[:, :3].copy()
    steps = np.diff(weights, axis=0)
    law = stats.wishart(prior.degrees + 4, np.linalg.inv(prior.rate + steps.T @ steps))
    drawn = [random_walk.draw_precision(prior, weights, rng) for _ in range(5000)]
    assert_same_posterior([drawn], [law.rvs(5000, rng)])
