import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.normal import augment, draw_between, log_between


@given(st.floats(-60, 60), st.floats(0.01, 20))
def test_interval_probabilities_match_scipy(lower, width):
    expected = stats.norm.logpdf(lower) - stats.truncnorm(lower, lower + width).logpdf(lower)
    assert_allclose(log_between(lower, lower + width), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("ends", [(-1, 2), (40, np.inf), (-np.inf, -9), (-np.inf, np.inf)])
def test_truncated_draws_match_scipy(ends):
    draws = draw_between(np.full(5000, ends[0]), ends[1], np.random.default_rng(0))
    assert stats.kstest(draws, stats.truncnorm(*ends).cdf).pvalue > 1e-4


@pytest.mark.parametrize("correlation", [0.0, -0.9])
@pytest.mark.parametrize("mean", [-3.0, -0.6, 0.0, 0.4, 12.0])
def test_augmenting_dry_readings_keeps_their_law(mean, correlation):
    rng, law = np.random.default_rng(0), stats.truncnorm(-np.inf, -mean / 0.5, mean, 0.5)
    values = law.rvs(20000, random_state=rng)
    for _ in range(3):
        values = augment(values, np.zeros(20000), np.full(20000, mean), 0.5, 0.0, correlation, rng)
    assert stats.kstest(values, law.cdf).pvalue > 1e-4


def test_missing_readings_are_not_bounded_and_wet_ones_stay():
    rng, observed = np.random.default_rng(0), np.repeat([np.nan, 1.5], 5000)
    values = augment(np.zeros(10000), observed, np.full(10000, 0.3), 0.5, 0.0, 0.0, rng)
    assert stats.kstest(values[:5000], stats.norm(0.3, 0.5).cdf).pvalue > 1e-4
    assert (values[5000:] == 1.5).all()
