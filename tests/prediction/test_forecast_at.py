import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.prediction.points import forecast_at
from tests.monte_carlo import limit
from tests.showers import drifting, filtered, seen


@pytest.fixture(scope="module")
def fit():
    return filtered(seen(drifting()), centre_change=1.0, eddy_sd=1.0)


def test_a_shower_arrives_between_pixels_and_between_scans(fit):
    rain = forecast_at(fit, 12_500, 9_250, [0, 4, 8, 12.5], thresholds=[2]).squeeze()
    assert rain["rain_rate_mean"][0] == pytest.approx(
        5 * np.exp(-(2.5**2 + 1.25**2) / 4.5), abs=0.15
    )
    for rising in ("rain_rate_mean", "rain_rate_sd"):
        assert (rain[rising].diff("lead") > 0).all()
    assert (rain["exceedance_probability"] > 0.5).values.tolist() == [False, True, True, True]
    low, _, high = rain["rain_rate_quantile"][:, -1]
    assert low < 5 < high
    assert rain["time"].values[-1] == np.datetime64("2020-06-01T00:42:30")


def test_at_a_pixel_and_a_scan_it_is_the_nowcast(fit):
    members = rf.nowcast(fit, 2, 400)["rain_rate"].sel(x=14e3, y=10e3)[:, -1]
    rain = forecast_at(fit, 14e3, 10e3, 20).squeeze()
    error = rain["rain_rate_sd"] * np.sqrt(1 / 400 + 1 / 2000)
    assert abs(rain["rain_rate_mean"] - members.mean()) < limit(1) * error


def test_a_lead_does_not_depend_on_the_others(fit):
    alone, among = (forecast_at(fit, 12e3, 9e3, m, members=50) for m in ([15], [40, 3, 15, 12]))
    xr.testing.assert_allclose(alone, among.sel(lead=[15]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-5e3, 0, 10), "outside the grid"),
        (([0, 1], 0, 10), "one pair"),
        ((0, 0, -1), "lead"),
        ((0, 0, []), "lead"),
        ((0, 0, np.timedelta64(600 * 10**9, "ns")), "plain number"),
        ((np.nan, 0, 10), "finite"),
    ],
)
def test_bad_places_and_leads_are_refused(fit, arguments, cause):
    with pytest.raises(rf.RainfieldError, match=cause):
        forecast_at(fit, *arguments)


def test_it_summarises_as_merge_does_and_carries_the_verdict(fit):
    rain = forecast_at(fit, 12e3, 9e3, 10, quantiles=[0.1, 0.9], members=2).squeeze()
    # Of two members, the median-unbiased outer quantiles are the members themselves.
    assert np.ptp(rain["rain_rate_quantile"].values) == pytest.approx(
        2**0.5 * rain["rain_rate_sd"].item()
    )
    assert all(rain.attrs[key] == fit.attrs[key] for key in ("converged", "verdict"))
