"""The one source of draws of the surface rainfall, in both of its forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import rainfield as rf
from rainfield.data.boxes import Box
from rainfield.models.spectral import box_draws
from rainfield.models.spectral.box_draws import BoxDraws
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.models.spectral.inputs import gauges_of
from rainfield.models.spectral.whole_storm import later_rain, past_rain
from tests.dense import conditioned
from tests.monte_carlo import FALSE_ALARM, limit
from tests.storms import make_storm, shower

FORMS = pytest.mark.parametrize("ground", ["scaled", "additive"])
SITES = [(2, 3), (6, 9)]
VALUES = {
    **{"lag": 0.6, "lag_spread": 0.7, "shift_east": 1.2, "shift_north": -0.7, "blur": 0.8},
    **{"slope": 1.1, "intercept": 0.2, "echo_floor": 1e-4, "gauge_sd": 0.3, "own_sd": 0.5},
    **{"bias_sd": 0.8, "bias_range": 5.0, "bias_duration": 1.5},
    **{"unreliability": np.array([1, 3.0]), "fault": np.zeros(2, int)},
}


def case(ground, storm, gauge_power=2 / 3):
    values = VALUES | ({"slow_ratio": 0.7, "slow_hours": 1.0} if ground == "scaled" else {})
    values["bias"] = np.random.default_rng(1).normal(size=storm.gauge.shape)
    return GivenGauges(gauges_of(storm, ground, gauge_power, 0.1)), values


def showery(scans=5, north_first=True):
    radar = shower(scans, 9, 14, start=(3, 3), speed=(0.1, 0.2), width=2.5)
    return make_storm(radar, radar[:, *np.transpose(SITES)], SITES, north_first)


def draws_in(given, box):
    storm = given.gauges.storm
    radar = given.surface.covariate(storm.radar.values)
    return BoxDraws(given.surface, [radar], Box.of(storm.shape), box, given.locations)


@FORMS
def test_a_draw_is_the_same_in_any_box(ground):
    given, values = case(ground, showery())
    draw = given.conditioned(values, values["bias"], 0, 7, np.random.default_rng(0))

    def drawn(box):
        source = draws_in(given, box)
        return source.draw(draw, source.averages(values), (1, -1))

    part = Box(range(2, 4), range(1, 6), range(4, 14))
    whole = drawn(Box.of((5, 9, 14)))[:, *part.slices]
    assert_allclose(drawn(part), whole, atol=1e-4)
    assert (whole[0] - whole[1]).std() > 0.5


@FORMS
@pytest.mark.parametrize("north_first", [True, False])
def test_the_grid_has_the_mean_and_scale_that_the_gauges_were_fitted_with(ground, north_first):
    given, values = case(ground, showery(north_first=north_first))
    averages = draws_in(given, Box.of((5, 9, 14))).averages(values)
    overhead = (average[:, *np.transpose(SITES)] for average in averages)
    on_grid = given.surface.mean_and_scale(values, *overhead)
    for found, fitted in zip(on_grid, given.gauges.at(values, given.gauges.locations), strict=True):
        assert_allclose(found, fitted, rtol=1e-5, atol=1e-6)


@FORMS
def test_the_bias_is_predicted_with_the_covariance_of_the_equations(ground):
    given, values = case(ground, showery())
    in_time = given.surface.covariance_in_time(values, linalg.toeplitz(np.arange(5)))
    in_space = given.surface.covariance_in_space(values, given.gauges.distance)
    expected = stats.matrix_normal(rowcov=in_time, colcov=in_space).logpdf(values["bias"])
    assert given.bias_logp(values) == pytest.approx(expected, rel=1e-10)


def test_scans_in_the_middle_of_a_long_storm_see_all_the_radar_that_bears_on_them():
    given, values = case("scaled", showery(scans=40))
    values |= {"lag": 4.0, "bias_sd": 1e-7, "own_sd": 1e-7, "gauge_sd": 1e-7}
    values["bias"] *= 0
    radar = given.gauges.storm.radar.values
    rng = np.random.default_rng(0)
    whole, some = (
        next(past_rain(given, [values], radar, s, rng)) for s in (range(40), range(20, 22))
    )
    assert_allclose(some[:, :, 3:6], whole[:, 20:22, 3:6], atol=1e-4)


@pytest.mark.parametrize("ahead", [False, True], ids=["past", "future"])
def test_the_additive_form_has_the_dense_mean_and_covariance_of_the_shared_bias(ahead):
    """Under heavy, even rain and a power of one, the rain is linear in the bias."""
    radar = np.full((4, 7, 10), 64, np.float32)
    given, values = case("additive", make_storm(radar[:2], radar[:2, 0, :2], SITES), gauge_power=1)
    values |= {"slope": 1.0, "intercept": 0.0}
    rng = np.random.default_rng(0)
    if ahead:
        rain = np.array([later_rain(given, values, radar, 2, rng) for _ in range(600)])
    else:
        rain = np.concatenate(list(past_rain(given, [values] * 600, radar[:2], range(2), rng)))
    cells = [SITES[1], (4, 1)]
    drawn = rain[:, :, *np.transpose(cells)].reshape(600, -1) - 64

    places = np.array(SITES + cells)
    in_space = 0.8**2 * np.exp(-np.linalg.norm(places - places[:, None], axis=-1) / 5)
    in_space += np.diag([0.25, 0.75, 0, 0])
    prior = np.kron(np.exp(-linalg.toeplitz(np.arange(4)) / 1.5), in_space)
    index = np.arange(16).reshape(4, 4)
    known = np.eye(16)[index[:2, :2].ravel()]
    wanted = (index[2:] if ahead else index[:2])[:, 2:].ravel()
    mean, covariance = conditioned(np.zeros(16), prior, known, np.zeros(4), values["bias"].ravel())
    errors = drawn - mean[wanted]
    products = errors[:, None] * errors[..., None]
    for found, expected in ((errors, 0), (products, covariance[np.ix_(wanted, wanted)])):
        assert (abs(found.mean(0) - expected) < limit(28) * found.std(0) / 600**0.5).all()


def test_a_cell_with_gauges_has_the_mean_of_their_rain_even_under_the_dry_threshold():
    gauge = np.array([[0.16, 0.0], [3.1234, 5.4321]])
    storm = make_storm(np.ones((2, 4, 4)), gauge, [(1, 2), (1, 2)])
    storm = rf.Storm(storm.dataset.assign_coords(gauge_resolution=("station", [1e-6] * 2)))
    given, values = case("scaled", storm)
    rng = np.random.default_rng(0)
    pair = next(past_rain(given, [values], storm.radar.values, range(2), rng, signs=(1, -1)))
    assert_allclose(pair[:, :, 1, 2], [gauge.mean(1)] * 2, rtol=1e-5)


@pytest.mark.parametrize("shape", [3.0, 2.5])
def test_a_cell_draws_its_unreliability_from_the_prior(shape, monkeypatch):
    monkeypatch.setattr(box_draws, "UNRELIABILITY", (shape, 2.0))
    drawn = box_draws._unreliability(5, Box.of((1, 60, 60))).ravel()
    assert stats.kstest(drawn, stats.invgamma(shape, scale=2).cdf).pvalue > FALSE_ALARM
