import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rainfield.evaluation import scores
from rainfield.evaluation.ensemble_scores import FLOOR, crps_and_coverage, log_probability


@given(st.integers(2, 30), st.integers(0, 2**31))
def test_the_crps_is_the_fair_one_with_or_without_weights(count, seed):
    rng = np.random.default_rng(seed)
    members, observed = rng.poisson(2, (count, 4)).astype(float), rng.gamma(2, size=4)
    even = crps_and_coverage(observed, members, np.full(count, 1 / count))[0]
    np.testing.assert_allclose(even, scores.crps(observed, members), atol=1e-12)
    weights = rng.dirichlet(np.ones(count))
    pairs = np.einsum("a,b,abr", weights, weights, abs(members[:, None] - members))
    expected = weights @ abs(members - observed) - pairs / (2 * (1 - weights @ weights))
    np.testing.assert_allclose(
        crps_and_coverage(observed, members, weights)[0], expected, atol=1e-9
    )


def test_weights_turn_one_distribution_into_another():
    rng, count = np.random.default_rng(0), 200_000
    latent = rng.normal(0, 1.5, count)
    weights = stats.norm.pdf(latent, 0.5, 1) / stats.norm.pdf(latent, 0, 1.5)
    members = np.repeat(np.where(latent > -1, np.exp(latent), 0)[:, None], 3, 1)
    lower, upper = np.array([-np.inf, 1.0, 5.0]), np.array([0.1, 1.12, 5.6])
    found = log_probability(lower, upper, members, weights / weights.sum())
    target = stats.lognorm(1, scale=np.exp(0.5))
    exact = np.array([target.cdf(np.exp(-1)), *(target.cdf(upper) - target.cdf(lower))[1:]])
    assert (abs(np.exp(found) - exact) < 4 * np.sqrt(2 * exact / count)).all()
    inside = crps_and_coverage(target.ppf([0.9, 0.94, 0.96]), members, weights / weights.sum())[1]
    assert inside.tolist() == [True, True, False]


@pytest.mark.parametrize("members", [np.zeros(50), np.full(50, 1.2), np.arange(50.0)])
def test_the_probabilities_of_all_intervals_add_up_to_one_and_none_is_zero(members):
    edges = np.array([-np.inf, *np.geomspace(0.1, 1e4, 40), np.inf])
    members = np.repeat(members[:, None], 41, 1)
    logs = log_probability(edges[:-1], edges[1:], members, np.full(50, 0.02))
    assert np.exp(logs).sum() == pytest.approx(1) and logs.min() > np.log(FLOOR * 1e-5)
