import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from rainfield import RainfieldError
from rainfield.distributions.rounded import RoundedLogNormal, RoundedReadings
from tests.monte_carlo import limit

EDGES = np.array([0.05, 0.15, 0.25, 0.35])
READINGS = np.array([0, 0.1, 0.2, 0.3, 0.35, 2.7])


def by_scipy(mu, sigma):
    law = stats.norm(mu, sigma)
    logs = np.log(EDGES)
    tail = law.logcdf(logs) if mu > logs[1] else law.logsf(logs)
    between = np.abs(special.logsumexp([tail[1:], tail[:-1]], 0, [[1], [-1]], return_sign=True)[0])
    density = stats.lognorm(sigma, scale=np.exp(mu)).logpdf(READINGS[4:])
    return np.array([law.logcdf(logs[0]), *-between, *density])


@pytest.fixture(scope="module")
def logp_and_slopes():
    mu, sigma = pt.dscalars("mu", "sigma")
    logp = pm.logp(RoundedLogNormal.dist(mu, sigma, EDGES), READINGS)
    return pytensor.function(
        [mu, sigma], [logp, *pt.grad(logp.sum(), [mu, sigma])], mode="FAST_COMPILE"
    )


@given(st.floats(-60, 60), st.floats(0.05, 5))
def test_logp_and_its_gradient_are_right_far_into_the_tails(logp_and_slopes, mu, sigma):
    logp, by_mu, by_sigma = logp_and_slopes(mu, sigma)
    assert logp == pytest.approx(by_scipy(mu, sigma), rel=1e-7, abs=1e-9)
    for slope, (a, b) in ((by_mu, (1e-6, 0)), (by_sigma, (0, 1e-6))):
        change = by_scipy(mu + a, sigma + b).sum() - by_scipy(mu - a, sigma - b).sum()
        assert slope == pytest.approx(change / 2e-6, rel=1e-4, abs=1e-4)


@given(st.floats(-60, 60), st.floats(0.05, 5), st.sampled_from([1 / 12, 1 / 6, 1]))
def test_readings_in_mm_per_hour_round_the_depth(mu, sigma, hours):
    law = RoundedReadings(np.full((6, 1), mu), np.array(sigma), EDGES[None], hours, 0.02)
    expected = by_scipy(mu, sigma) + np.log(hours) * (READINGS >= 0.35)
    rates = (READINGS[:, None] / hours).astype(np.float32)
    assert law.logp(rates)[:, 0] == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_draws_and_interval_probabilities_follow_the_likelihood():
    count, expected = 20_000, np.exp(by_scipy(-1.7, 1.1)[:4])
    law = RoundedReadings(np.full((count, 1), -1.7), np.array(1.1), EDGES[None], 0.5, 0.02)
    variable = RoundedLogNormal.dist(-1.7, 1.1, EDGES, size=count)
    for depth in (
        pm.draw(variable, random_seed=1, mode="FAST_COMPILE"),
        law.draw(np.random.default_rng(1))[:, 0] / 2,
    ):
        shares = np.isclose(depth[:, None], READINGS[:4], atol=0).mean(0)
        assert shares.sum() == pytest.approx((depth < 0.35).mean())
        assert (np.abs(shares - expected) < limit(8) * np.sqrt(expected / count)).all()
        above = stats.truncnorm((np.log(0.35) + 1.7) / 1.1, np.inf, -1.7, 1.1)
        assert stats.kstest(np.log(depth[depth >= 0.35]), above.cdf).pvalue > 1e-4

    heavy = -np.diff(stats.lognorm(1.1, scale=np.exp(-1.7)).sf([0.35, 2]))[0]
    for lower, upper, chance in [
        (-np.inf, 0, expected[0]),
        (-np.inf, 0.19, expected[0]),
        (0, 0.2, expected[1]),
        (0.3, 0.7, expected[2:].sum()),
        (0.21, 0.39, 0),
        (0.6, 4, heavy),
        (-np.inf, np.inf, 1),
    ]:
        found = law.log_between(np.full((count, 1), lower), np.full((count, 1), upper))
        assert np.exp(found[0, 0]) == pytest.approx(chance)


def test_each_gauge_has_its_own_thresholds():
    variable = RoundedLogNormal.dist(
        np.log(0.27), 1e-6, np.array([EDGES, 2 * EDGES, EDGES * 0 + 0.1])
    )
    assert pm.draw(variable, mode="FAST_COMPILE") == pytest.approx([0.3, 0.2, 0.27], rel=1e-4)


@pytest.mark.parametrize("thresholds", [[], [0, 1], [0.2, 0.1], [0.1, np.inf], [np.nan]])
def test_impossible_thresholds_are_refused(thresholds):
    with pytest.raises(RainfieldError, match="ascending"):
        RoundedLogNormal.dist(0, 1, thresholds)
