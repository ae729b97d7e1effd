import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from rainfield.distributions import Tobit
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.tobit import Log1pScale
from rainfield.numerics.normal import censored_logp


def test_logp_is_a_probability_at_the_limit_and_a_density_above():
    with pm.Model() as model:
        Tobit("y", np.array([0.3, 9.0, 0.3]), 4.0, limit=0.1, observed=np.array([0.0, 0.1, 0.8]))
    expected = [*stats.norm([0.3, 9.0], 0.5).logcdf(0.1), stats.norm(0.3, 0.5).logpdf(0.8)]
    assert_allclose(model.logp(sum=False)[0].eval(mode="FAST_COMPILE"), expected)


@given(st.floats(-30, 300))
def test_the_dry_probability_holds_far_into_the_tail(mean):
    assert_allclose(censored_logp(0.0, mean, 1.0, 0.0), stats.norm.logcdf(-mean), rtol=1e-11)


@pytest.mark.parametrize("threshold", [0.0, 0.1])
def test_the_law_in_mm_per_hour_is_normalised_and_agrees_with_its_draws(threshold):
    law = CensoredReadings(np.array([0.4]), np.array(0.6), Log1pScale(threshold))

    def density(rate):
        return np.exp(law.logp(np.array([rate]))).item()

    assert_allclose(density(0.0) + integrate.quad(density, threshold, np.inf)[0], 1)
    between = np.exp(law.log_between(np.array([-np.inf, 0.5]), np.array([threshold, 2.0])))
    assert_allclose(between, [density(0.0), integrate.quad(density, 0.5, 2.0)[0]])
    draws = CensoredReadings(np.full(20000, 0.4), law.sd, law.scale).draw(np.random.default_rng(0))
    assert stats.binomtest(int((draws == 0).sum()), draws.size, between[0]).pvalue > 1e-4


def test_a_single_precision_reading_at_the_threshold_is_dry():
    assert Log1pScale(0.1).latent(np.float32([0.1])) == np.log1p(0.1)
