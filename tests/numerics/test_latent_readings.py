"""The kernels of the conditionally Gaussian likelihoods, against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from rainfield.numerics import student
from rainfield.numerics.latent_readings import LatentReadings, impute
from tests.monte_carlo import FALSE_ALARM, limit

INTERVALS = {
    "normal": [(0.3, 0.3), (-np.inf, 0.1), (0.4, np.inf), (0.2, 0.7), (-np.inf, np.inf)],
    "student": [(0.3, 0.3), (-np.inf, 0.1), (0.4, np.inf), (-np.inf, np.inf)],
    "logistic": [(-np.inf, 0.0), (0.0, np.inf), (-np.inf, np.inf)],
}


def readings_of(noise, repeats=1):
    lower, upper = np.transpose(INTERVALS[noise])
    return LatentReadings(noise, np.tile(lower, (repeats, 1)), np.tile(upper, (repeats, 1)))


def expected_logp(noise, location, sd, nu):
    family = {"normal": stats.norm, "student": stats.t, "logistic": stats.logistic}[noise]
    arguments = {"normal": (location, sd), "student": (nu, location, sd), "logistic": (location,)}
    given = arguments[noise]

    def one(lower, upper):
        if lower == upper:
            return family.logpdf(lower, *given)
        if location < lower:
            return logsumexp(family.logsf([lower, upper], *given), b=[1, -1])
        return logsumexp(family.logcdf([upper, lower], *given), b=[1, -1])

    return np.array([one(*interval) for interval in INTERVALS[noise]])


@pytest.mark.parametrize("noise", INTERVALS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(location=st.floats(-20, 20), sd=st.floats(0.1, 5), nu=st.floats(0.5, 60))
def test_the_log_likelihood_and_its_slopes(noise, location, sd, nu):
    found = readings_of(noise).log_likelihood(location, sd, nu)
    at = np.array([location, sd, nu])
    assert_allclose(found.logp[0], expected_logp(noise, *at), rtol=1e-9, atol=1e-12)
    slopes = (found.location, found.sd, 0 if found.nu is None else found.nu)
    for slope, step in zip(slopes, 1e-5 * np.eye(3), strict=True):
        change = expected_logp(noise, *(at + step)) - expected_logp(noise, *(at - step))
        assert_allclose(slope, change.sum() / 2e-5, rtol=1e-5, atol=1e-5)


def test_slopes_have_the_shapes_of_their_arguments():
    readings = readings_of("student", repeats=3)
    arguments = (np.array([[0.1], [0.5], [-1.0]]), np.arange(1.0, 5), np.arange(2.0, 6)[None])
    found = readings.log_likelihood(*arguments)
    whole = readings.log_likelihood(*(a + np.zeros((3, 4)) for a in arguments))
    assert_allclose(found.location, whole.location.sum(1, keepdims=True))
    assert_allclose(found.sd, whole.sd.sum(0))
    assert_allclose(found.nu, whole.nu.sum(0, keepdims=True))


@pytest.mark.parametrize("nu", [0.7, 4.0, 80.0])
def test_the_table_of_students_cdf_agrees_with_single_values(nu):
    z = 3 * np.random.default_rng(0).standard_t(2, 3000)
    tabled = student.log_cdf(z, np.array(nu))
    assert_allclose(tabled, student.log_cdf(z, np.full(z.size, nu)), rtol=1e-7, atol=1e-7)


def test_students_cdf_does_not_underflow():
    logp, _ = student.log_cdf(np.array([-60.0]), np.array(1e9))
    assert_allclose(logp, stats.norm.logcdf(-60), rtol=1e-5)


@pytest.mark.parametrize("noise", INTERVALS)
@pytest.mark.parametrize("location", [-200.0, -2.0, 0.3, 1.0, 140.0])
def test_pseudo_readings_average_to_the_true_likelihood_nearby(noise, location):
    """The mean of the Gaussian likelihood ratio, over auxiliary variables, is the true ratio."""
    count = 20000
    rng = np.random.default_rng(1)
    values, precisions = readings_of(noise, count).pseudo_readings(location, 0.8, 3.0, rng)
    for other in (location - 0.3, location + 0.3):
        ratio = np.exp(precisions * ((values - location) ** 2 - (values - other) ** 2) / 2)
        logp = [expected_logp(noise, at, 0.8, 3.0) for at in (other, location)]
        ratio /= np.exp(logp[0] - logp[1])
        error = ratio.std(0) / np.sqrt(count)
        assert (np.abs(ratio.mean(0) - 1) < limit(150) * error + 1e-9).all()


@pytest.mark.parametrize("bound", [-30.0, -0.6, -0.4, 2.0])
@pytest.mark.parametrize("nu", [0.8, 4.0, 50.0])
def test_censored_student_values_have_the_truncated_distribution(bound, nu):
    readings = LatentReadings("student", np.full(5000, -np.inf), np.full(5000, bound))
    values, _ = readings.pseudo_readings(0.0, 1.0, nu, np.random.default_rng(2))
    shares = stats.t.cdf(values, nu) / stats.t.cdf(bound, nu)
    assert stats.kstest(shares, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize("correlation", [0.0, -0.9])
@pytest.mark.parametrize("ends", [(-np.inf, 0.0), (-2.0, 0.5)])
@pytest.mark.parametrize("mean", [-3.0, -0.6, 0.0, 0.4, 12.0])
def test_imputing_keeps_the_truncated_distribution(mean, ends, correlation):
    rng = np.random.default_rng(0)
    expected = stats.truncnorm(*(np.array(ends) - mean) / 0.5, mean, 0.5)
    lower, upper = (np.full(20000, end) for end in ends)
    values = expected.rvs(20000, random_state=rng)
    for _ in range(3):
        values = impute(lower, upper, mean, 0.5, rng, values, correlation)
    assert stats.kstest(values, expected.cdf).pvalue > FALSE_ALARM


def test_missing_readings_are_not_bounded_and_exact_ones_stay():
    lower = np.repeat([-np.inf, 1.5], 5000)
    upper = np.repeat([np.inf, 1.5], 5000)
    values = impute(lower, upper, 0.3, 0.5, np.random.default_rng(0))
    assert stats.kstest(values[:5000], stats.norm(0.3, 0.5).cdf).pvalue > FALSE_ALARM
    assert (values[5000:] == 1.5).all()


@pytest.mark.parametrize("noise", INTERVALS)
def test_a_location_that_is_not_a_number_does_not_hang_the_draw(noise):
    values, _ = readings_of(noise).pseudo_readings(np.nan, 1.0, 3.0, np.random.default_rng(5))
    assert np.isnan(values[0, 1])
