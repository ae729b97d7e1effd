import numpy as np
import pytest

from rainfield.io.signs import warning_signs
from tests.storms import make_storm

CELLS = [(1, 1), (3, 6), (6, 2), (7, 7)]


@pytest.fixture
def rain():
    """Radar, and gauges that agree with it."""
    random = np.random.default_rng(1)
    radar = random.gamma(2, 3, (30, 9, 9)) * (random.random((30, 1, 1)) < 0.6)
    return radar, radar[:, *np.transpose(CELLS)] * random.uniform(0.7, 1.4, (30, 4))


def signs(radar, gauge):
    return "\n".join(warning_signs(make_storm(radar, gauge, CELLS)))


def test_an_honest_storm_has_none(rain):
    assert signs(*rain) == signs(rain[0], 3 * rain[1]) == ""


@pytest.mark.parametrize(("lag", "shift"), [(6, "-1h"), (-2, "20min")])
def test_a_lag_comes_with_the_shift_that_undoes_it(rain, lag, shift):
    assert f"--shift-gauges {shift}" in signs(rain[0], np.roll(rain[1], lag, 0))


@pytest.mark.parametrize("factor", [10, 0.1])
def test_totals_far_apart(rain, factor):
    assert "The totals are a factor of" in signs(rain[0], factor * rain[1])


def test_a_gauge_stuck_at_zero_but_not_one_in_the_dry(rain):
    radar, gauge = rain
    gauge[:, 2] = 0
    assert "stuck at zero, being always dry under rain: 2 (" in signs(radar, gauge)
    radar[:, 6, 2] = 0
    assert signs(radar, gauge) == ""


def test_clutter_is_extreme_or_stands_still(rain):
    radar, gauge = rain
    radar[:, 4, 4] = 80
    assert "stands still in 1 cell" in signs(radar, gauge)
    radar[3, 0, 0] = 900
    assert "1 radar value above 400 mm/h" in signs(radar, gauge)


def test_radar_that_is_never_dry(rain):
    assert "--dry-below" in signs(rain[0] + 1e-4, rain[1])
