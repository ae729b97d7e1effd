import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal, ZeroInflatedReadings
from tests.monte_carlo import FALSE_ALARM


def test_both_densities_match_scipy_even_where_a_zero_is_all_but_sure():
    values, logit = np.array([0, 0, 0.3, 12.0]), np.array([0.4, -900, 900, -1])
    wet = special.log_expit(-logit) + stats.lognorm(0.7, scale=np.exp(0.2)).logpdf(values)
    expected = np.where(values > 0, wet, special.log_expit(logit))
    logp = pm.logp(ZeroInflatedLogNormal.dist(logit, 0.2, 0.7), values).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(logp, expected)
    np.testing.assert_allclose(ZeroInflatedReadings(logit, 0.2, 0.7).logp(values), expected)


def test_draws_follow_the_law():
    law = ZeroInflatedLogNormal.dist(-1.0, 0.2, 0.7, size=5000)
    draws = pm.draw(law, random_seed=0, mode="FAST_COMPILE")
    assert stats.binomtest((draws == 0).sum(), 5000, special.expit(-1)).pvalue > FALSE_ALARM
    assert stats.kstest(np.log(draws[draws > 0]), stats.norm(0.2, 0.7).cdf).pvalue > FALSE_ALARM


@given(st.floats(-30, 30), st.floats(-3, 3), st.floats(0.05, 2), st.floats(0.01, 50))
def test_intervals_share_out_all_the_probability(logit, mu, sigma, cut):
    ends = np.array([-np.inf, 0, cut, np.inf])
    shares = np.exp(ZeroInflatedReadings(logit, mu, sigma).log_between(ends[:-1], ends[1:]))
    assert shares.sum() == pytest.approx(1)
    assert shares[0] == pytest.approx(special.expit(logit))
