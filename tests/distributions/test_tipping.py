import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rainfield.distributions.tipping import ShiftedPowerScale, TippingReadings, tipping_gauge
from tests.monte_carlo import FALSE_ALARM

POWERS = st.sampled_from([0, 1 / 3, 2 / 3, 1])


@given(POWERS, st.floats(0.11, 900))
def test_the_scale_inverts_and_has_its_slope(power, rate):
    scale, rates = ShiftedPowerScale(power, 0.1), np.array([rate, rate * (1 + 1e-7)])
    latent = scale.latent(rates)
    assert_allclose(scale.rate(latent), rates)
    slope = np.log(np.diff(latent) / np.diff(rates))
    assert slope[0] == pytest.approx(scale.log_slope(rates, latent)[0], abs=1e-5)


@given(POWERS, st.floats(0.2, 30), st.floats(0.3, 2.4))
def test_a_bucket_is_right_on_average_even_in_drizzle(power, rain, step):
    scale, readings = ShiftedPowerScale(power, 0.1), step * np.arange(120)
    about = np.full(120, scale.transform(rain))
    chances = np.exp(
        TippingReadings(about, np.array(1e-6), scale, np.full(120, step)).logp(readings)
    )
    assert chances.sum() == pytest.approx(1)
    assert abs(chances @ readings - rain) < step / 16 + 1e-3  # the fill has eight values


def test_draws_have_the_likelihoods_frequencies_and_intervals_add_them_up():
    scale, readings = ShiftedPowerScale(2 / 3, 0.1), 1.2 * np.arange(5)

    def gauges(count):
        return TippingReadings(np.full(count, 1.0), np.array(1.5), scale, np.full(count, 1.2))

    chances = np.exp(gauges(5).logp(readings))
    tips = np.rint(gauges(20_000).draw(np.random.default_rng(0)) / 1.2).astype(int)
    expected = 20_000 * np.append(chances, 1 - chances.sum())
    assert stats.chisquare(np.bincount(tips.clip(max=5)), expected).pvalue > FALSE_ALARM
    between = gauges(2).log_between(np.array([-np.inf, 0.6]), np.array([0.6, 3.0]))
    assert_allclose(np.exp(between), [chances[0], chances[1:3].sum()])


@pytest.mark.parametrize("power", [0, 2 / 3])
def test_pymc_and_numpy_agree_on_tips_exact_readings_and_blocked_gauges(power):
    scale, mu = ShiftedPowerScale(power, 0.1), np.linspace(-1, 3, 7)
    readings, step = np.array([0, 1.2, 24, 0, 0.7, 0, 1.2]), np.array([1.2, 1.2, 1.2, 0, 0, 1.2, 0])
    working = np.arange(7) < 5
    gauge = tipping_gauge(mu, 0.8, scale, step, working)
    expected = TippingReadings(mu, np.array(0.8), scale, step, working).logp(readings)
    assert_allclose(pm.logp(gauge, readings).eval(mode="FAST_COMPILE"), expected, 1e-6)
    assert expected[5] == 0 and expected[6] == -np.inf
    assert expected[3] == pytest.approx(stats.norm.logcdf(scale.limit, mu[3], 0.8))
