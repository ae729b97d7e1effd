"""The rain that `spectral` puts on the ground: volume, dry weather and faulty gauges."""

import numpy as np
import pytest
from scipy import linalg, ndimage

import rainfield as rf
from rainfield.inference.fitting import fit_storm
from rainfield.modelling.declaration import defaults
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.models.spectral.inputs import gauge_inputs
from rainfield.models.spectral.whole_storm import later_rain, past_rain
from tests.dense import conditioned
from tests.monte_carlo import limit
from tests.storms import make_storm

RUN = {"draws": 60, "tune": 60, "cores": 1, "random_seed": 1, "progressbar": False}
CELLS = [(row, column) for row in (2, 6, 10) for column in (2, 6, 10)]
MIDDLE, HOURS = 4, 1 / 6


@pytest.fixture(scope="module")
def weather():
    """Rain in the west for three hours of six, which the radar reads at half and with errors."""
    rng, (t, x) = np.random.default_rng(0), np.ogrid[:36, :44]
    band = (np.sin(np.pi * t / 18) * (t < 18) * (x < 16))[:, None]

    def lognormal(sd, blur):
        noise = ndimage.gaussian_filter(rng.standard_normal((36, 13, 44)), blur)
        return np.exp(sd * noise / noise.std() - sd**2 / 2)

    rain = 6 * band * lognormal(0.7, 1.5)
    radar = rain / 2 * lognormal(0.4, 1.5)
    tips = np.floor(np.cumsum(rain[:, *np.transpose(CELLS)], 0) / 1.2 + 0.5)
    return rain, radar * (radar > 0.1), 1.2 * np.diff(tips, axis=0, prepend=0)


def merged(weather, middle=None):
    """Event totals, the merged mean and the notes, with other readings at the middle gauge."""
    gauge = weather[2].copy()
    gauge[:, MIDDLE] = gauge[:, MIDDLE] if middle is None else middle
    settings = {"padding": 0, "iterations": 1, "window": 2}
    fit = fit_storm(make_storm(weather[1], gauge, CELLS), "spectral", settings, **RUN)
    mean = rf.merge(fit)["rain_rate_mean"].values
    return mean.sum(0) * HOURS, mean, " ".join(rf.diagnose(fit).cautions)


@pytest.fixture(scope="module")
def sound(weather):
    return merged(weather)


def around(total):
    return (total[5:8, 5:8].sum() - total[6, 6]) / 8


def test_the_rain_adds_up_at_the_gauges_and_between_them(weather, sound):
    (rain, _, gauge), (total, _, notes) = weather, sound
    assert total[*np.transpose(CELLS)] == pytest.approx(gauge.sum(0) * HOURS, rel=0.1)
    assert total.sum() == pytest.approx(rain.sum() * HOURS, rel=0.1)
    assert "Check them" not in notes and "check them" not in notes


def test_it_is_dry_long_after_the_rain_and_far_from_it(sound):
    _, mean, _ = sound
    assert mean[26:].sum() + mean[:26, :, 30:].sum() < 0.002 * mean.sum()


@pytest.mark.parametrize("onset", [0, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.long
def test_a_blocked_gauge_is_named_and_does_no_more_harm_than_a_missing_one(weather, onset):
    total, _, notes = merged(weather, weather[2][:, MIDDLE] * (np.arange(36) < onset))
    assert f"are down-weighted: {MIDDLE}{' (from 2020-06-01 01:' if onset else '. Check'}" in notes
    missing = merged(weather, np.where(np.arange(36) < onset, weather[2][:, MIDDLE], np.nan))[0]
    assert total[5:8, 5:8] == pytest.approx(missing[5:8, 5:8], rel=0.1)


@pytest.mark.long
def test_a_cloudburst_at_one_gauge_stays_in_its_cell(weather, sound):
    burst = np.bincount([8, 9, 10], [48, 96, 36], 36)
    total, _, notes = merged(weather, weather[2][:, MIDDLE] + burst)
    assert total[6, 6] == pytest.approx(sound[0][6, 6] + burst.sum() * HOURS, rel=0.05)
    assert total.sum() == pytest.approx(sound[0].sum(), rel=0.1) and "blocked" not in notes


@pytest.mark.long
def test_a_lone_reading_under_a_dry_radar_stays_in_its_cell_and_bends_nothing(weather, sound):
    total, mean, notes = merged(weather, weather[2][:, MIDDLE] + 6.0 * (np.arange(36) == 30))
    assert f"left out of the fit: {MIDDLE}." in notes
    assert mean[30].sum() == pytest.approx(mean[30, 6, 6]) and abs(mean[30, 6, 6] - 6) < 1.2
    assert total.sum() == pytest.approx(sound[0].sum(), rel=0.03)


@pytest.mark.slow
def test_a_stuck_gauge_is_left_out_and_a_low_one_is_named(weather, sound):
    total, mean, notes = merged(weather, 4.8)
    assert f"left out: {MIDDLE}." in notes and mean[26:, 6, 6].max() < 0.1
    assert around(total) == pytest.approx(around(sound[0]), rel=0.15)
    notes = merged(weather, np.bincount([5, 9, 13], [1.2] * 3, 36))[2]
    assert f"same radar rain: {MIDDLE}." in notes


@pytest.mark.parametrize("ahead", [False, True], ids=["past", "future"])
def test_members_have_the_dense_mean_and_covariance_in_space_and_time(ahead):
    """Under heavy, even rain and a power of one, the rain is linear in the bias."""
    sites, cells, steps = [(0, 0), (3, 5)], [(0, 4), (4, 1), (4, 9)], 2
    storm = make_storm(np.full((3, 5, 10), 64.0), np.full((3, 2), 64.0), sites)
    gauges = gauge_inputs(storm, defaults(rf.models.spectral) | {"gauge_power": 1})
    values = dict.fromkeys(("lag", "shift_east", "shift_north", "intercept", "echo_floor"), 0.0)
    values |= dict.fromkeys(("blur", "lag_spread", "slope", "bias_sd", "slow_hours"), 1.0)
    values |= {"bias_range": 5.0, "bias_duration": 1.5, "slow_ratio": 0.7, "own_sd": 0.5}
    rng = np.random.default_rng(0)
    given = GivenGauges(gauges)
    values |= {"gauge_sd": 0.4, "unreliability": np.array([1, 3.0]), "fault": np.zeros(2, int)}
    values["bias"], radar = rng.normal(size=(3, 2)), np.full((3 + steps, 5, 10), 64, np.float32)

    def member():
        if ahead:
            return later_rain(given, values, radar, steps, rng)
        return next(past_rain(given, [values], radar[:3], range(3), rng))[0]

    drawn = np.array([member()[:, *np.transpose(cells)].ravel() for _ in range(1500)])
    drawn = (drawn - 64) / gauges.at(values, gauges.locations)[1].mean()
    places, gaps = np.array(sites + cells), linalg.toeplitz(np.arange(3 + steps))
    space = np.exp(-np.linalg.norm(places - places[:, None], axis=-1) / 5) + 0.25 * np.eye(5)
    prior = np.kron(np.exp(-gaps / 1.5) + 0.49 * np.exp(-gaps / 6), space)
    index = np.arange(25).reshape(5, 5)
    known, wanted = index[:3, :2].ravel(), (index[3:] if ahead else index[:3])[:, 2:].ravel()
    mean, covariance = conditioned(
        np.zeros(25), prior, np.eye(25)[known], np.zeros(6), values["bias"].ravel()
    )
    mean, covariance = mean[wanted], covariance[np.ix_(wanted, wanted)] + 0.16 * np.eye(wanted.size)
    products = (drawn - mean)[:, None] * (drawn - mean)[..., None]
    for found, expected in ((drawn, mean), (products, covariance)):
        error = found.std(0) / len(found) ** 0.5
        assert (abs(found.mean(0) - expected) < limit(54) * error).all()


@pytest.mark.slow
def test_newcastle_keeps_its_rain(data):
    storm = rf.open_storm(data / "events" / "newcastle.nc").select(until="2018-08-12T04:00")
    fit = fit_storm(storm, "spectral", {"iterations": 1, "window": 2}, **RUN)
    rain = rf.merge(fit)
    assert rain.attrs["merged_total_mm"] == pytest.approx(rain.attrs["gauge_total_mm"], rel=0.05)
    assert 0.6 < rain["rain_rate_mean"].mean() / storm.gauge.mean() < 1.4
