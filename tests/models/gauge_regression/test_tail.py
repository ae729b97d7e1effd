import numpy as np
import pytest
from scipy import stats

import rainfield as rf
from rainfield.modelling.declaration import defaults
from rainfield.modelling.fitted import Fitted
from rainfield.models.gauge_regression.inputs import Network
from rainfield.models.gauge_regression.prediction import Surface
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.gauge_regression.tail import share_above, tail_cautions
from rainfield.models.gauge_regression.workflow import ROUNDED_GAUGE
from tests.gauges import gauge_storm
from tests.monte_carlo import limit

SHORT = {"draws": 20, "tune": 40, "cores": 1, "random_seed": 1, "progressbar": False}


def surface(storm, **settings):
    return Surface(Network.of(storm, defaults(rounded_gauge) | {"censored": False} | settings))


def independent(median, variance):
    """One draw in which every rate is log-normal on its own."""
    return [{"intercept": np.log(median / 6), "radar_slope": 0.0, "noise_variance": variance}]


def test_the_share_is_the_log_normals():
    expected, count = stats.norm.sf(np.log(3) - 1), 100 * 6 * 20
    rain = np.random.default_rng(1).lognormal(size=count)
    error = (rain * ((rain > 3) - expected)).std() / rain.mean() / np.sqrt(count)
    found = share_above(surface(gauge_storm()), independent(1, 1), 3)
    assert abs(found - expected) < limit(1) * error


def test_rain_that_only_the_radar_read_is_not_beyond_the_readings():
    storm, heavy = gauge_storm(), independent(60, 0.01)
    assert "100% of the merged mean" in tail_cautions(surface(storm), heavy)[0]
    assert tail_cautions(surface(storm.with_readings(radar=50 * storm.radar)), heavy) == []
    assert tail_cautions(surface(storm), independent(1e-30, 1)) == []


@pytest.mark.parametrize(("power", "remedy"), [(0.5, "a higher power"), (1, "radar, or read")])
def test_the_remedy_is_not_the_power_in_use(power, remedy):
    assert remedy in tail_cautions(surface(gauge_storm(), power=power), independent(1e30, 1))[0]


def test_diagnose_and_each_merge_name_the_same_share_once():
    fit = rf.fit(rounded_gauge(gauge_storm(), process_variance=9, noise_variance=1), **SHORT)
    (caution,) = (text for text in rf.diagnose(fit).cautions if "of the merged mean" in text)
    fitted, rng = Fitted(fit), np.random.default_rng(0)
    for make in (
        lambda: rf.merge(fit),
        lambda: [next(ROUNDED_GAUGE.hindcast_members(fitted, 1, rng)) for _ in range(2)],
    ):
        with pytest.warns(rf.DataWarning, match=r"\d+% of the merged mean.*power=0.5") as caught:
            make()
        assert [str(warning.message) for warning in caught].count(caution) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "power", "warned"),
    [("newcastle", 0, True), ("newcastle", 0.5, False), ("gothenburg-0725", 0, False)],
)
def test_real_storms(data, event, power, warned):
    storm = rf.open_storm(data / "events" / f"{event}.nc")
    fit = rf.fit(rounded_gauge(storm, power=power), **SHORT)
    assert ("of the merged mean" in " ".join(rf.diagnose(fit).cautions)) == warned
