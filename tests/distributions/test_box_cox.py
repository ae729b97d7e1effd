import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from rainfield.distributions.box_cox import PowerScale, power_gauge
from rainfield.distributions.censored import CensoredReadings
from tests.monte_carlo import limit

powers, steps = st.sampled_from([0, 1 / 3, 0.5, 1]), st.sampled_from([0.06, 0.15, 0.6, 2.4])


@given(powers, st.floats(0.1001, 900))
def test_a_wet_rate_survives_the_round_trip(power, rate):
    scale = PowerScale(power, 0.1)
    assert scale.rate(scale.latent(np.array(rate))) == pytest.approx(rate)
    assert scale.rate(scale.latent(np.array([0, 0.1], np.float32))).tolist() == [0, 0]


@given(powers, steps, st.floats(-3, 1), st.floats(0.1, 0.6))
def test_the_chances_of_all_rounded_readings_add_up_to_one(power, step, mu, sd):
    law = CensoredReadings(np.array(mu), np.array(sd), PowerScale(power, 0.1), np.array(step))
    readings = step * np.arange(3000)
    possible = (readings == 0) | (readings + step / 2 > 0.1)
    chances = np.exp(law.logp(readings[possible]))
    assert chances.sum() == pytest.approx(1)
    between = law.log_between(readings[possible] - step / 2, readings[possible] + step / 2)
    assert_allclose(np.exp(between), chances, atol=1e-12)


def test_draws_have_those_chances():
    law = CensoredReadings(
        np.full(20_000, -0.5), np.array(1.0), PowerScale(0.5, 0.1), np.array(0.6)
    )
    draws, readings = law.draw(np.random.default_rng(0)), 0.6 * np.arange(6)
    found = np.isclose(draws[:, None], readings).mean(0)
    chances = np.exp([law.logp(reading)[0] for reading in readings])
    assert (abs(found - chances) < limit(6) * np.sqrt(chances * (1 - chances) / draws.size)).all()


@pytest.mark.parametrize("power", [0, 0.5])
def test_the_log_density_is_scipys_in_numpy_and_in_pymc(power):
    scale, step = PowerScale(power, 0.1), np.array([0, 0, 1.2, 1.2, 1.2])
    rates, normal = np.array([0, 3.0, 0, 2.4, 60.0]), stats.norm(0.3, 0.4)

    def at(rate):
        return special.boxcox(rate, power)

    expected = [
        normal.logcdf(at(0.1)),
        normal.logpdf(at(3.0)) + (power - 1) * np.log(3.0),
        normal.logcdf(at(0.6)),
        np.log(normal.cdf(at(3.0)) - normal.cdf(at(1.8))),
        normal.logsf(at(59.4)) + np.log1p(-np.exp(normal.logsf(at(60.6)) - normal.logsf(at(59.4)))),
    ]
    assert_allclose(CensoredReadings(0.3, 0.4, scale, step).logp(rates), expected)
    with pm.Model() as model:
        gauge = model.register_rv(
            power_gauge(pm.Flat("mu"), 0.4, scale, step), "gauge", observed=rates
        )
    logp = model.compile_logp(gauge, sum=False, mode="FAST_COMPILE")({"mu": 0.3})[0]
    assert_allclose(logp, expected, rtol=1e-6)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")({"mu": 0.3})).all()
