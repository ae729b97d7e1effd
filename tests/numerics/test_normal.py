import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.numerics.normal import draw_between, log_between


@given(st.floats(-60, 60), st.floats(0.01, 20))
def test_interval_probabilities_match_scipy(lower, width):
    expected = stats.norm.logpdf(lower) - stats.truncnorm(lower, lower + width).logpdf(lower)
    assert_allclose(log_between(lower, lower + width), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("ends", [(-1, 2), (40, np.inf), (-np.inf, -9), (-np.inf, np.inf)])
def test_truncated_draws_match_scipy(ends):
    draws = draw_between(np.full(5000, ends[0]), ends[1], np.random.default_rng(0))
    assert stats.kstest(draws, stats.truncnorm(*ends).cdf).pvalue > 1e-4
