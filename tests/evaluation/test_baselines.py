"""The simple methods, against the textbook's kriging system and storms with known answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import rainfield as rf
from rainfield.evaluation import baselines
from rainfield.numerics import interpolation
from tests.storms import make_storm, shower

CELLS = [(1, 1), (2, 6), (6, 2), (5, 5), (3, 3), (7, 7)]


def left_out(storm):
    return baselines.at_gauges(storm, storm.gauge.values, np.arange(storm.gauge.shape[1]))


@pytest.mark.parametrize("has_drift", [False, True])
def test_kriging_solves_the_bordered_system_of_the_known_values(has_drift):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 9, (9, 2))
    correlation = 0.8 * np.exp(-cdist(points, points) / 4)
    drift = rng.normal(size=(3, 8)) * has_drift
    values = 5 + 3 * drift + rng.normal(0, 0.3, (3, 8))
    known = rng.random((3, 8)) > 0.2
    found = interpolation._fitted(correlation, known, values * known, drift * known)[1]
    for scan, sites in enumerate(map(np.flatnonzero, known)):
        design = np.array([np.ones(sites.size), drift[scan, sites]][: 1 + has_drift])
        between = correlation[np.ix_(sites, sites)] + 0.2 * np.eye(sites.size)
        system = np.block([[between, design.T], [design, np.zeros((len(design),) * 2)]])
        weights = np.linalg.solve(system, [*correlation[-1, sites], 1, 0][: len(system)])
        assert found[scan] == pytest.approx(weights[: sites.size] @ values[scan, sites])


def test_kriging_learns_whether_neighbours_are_alike():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (25, 2))
    noise = rng.normal(5, 1, (200, 25))
    smooth = 5 + (noise - 5) @ np.linalg.cholesky(np.exp(-cdist(sites, sites) / 8)).T

    def squares(values):
        estimate = interpolation.kriged(sites[1:], sites[0], values[:, 1:])
        return [np.mean((one - values[:, 0]) ** 2) for one in (estimate, values[:, 1:].mean(1))]

    assert np.divide(*squares(noise)) == pytest.approx(1, abs=0.05)
    assert np.divide(*squares(smooth)) < 0.6


def test_a_radar_that_reads_half_is_corrected_exactly():
    radar = np.random.default_rng(0).uniform(1, 9, (4, 8, 8))
    storm = make_storm(radar, 2 * radar[:, *np.transpose(CELLS)], CELLS)
    found = left_out(storm)
    for name, factor in (("radar", 0.5), ("mean-field bias", 1), ("KED", 1)):
        np.testing.assert_allclose(found[name], factor * storm.gauge, 1e-5)
    assert abs(found["gauges alone"] - storm.gauge).mean() > 1


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 999), st.floats(0, 0.6))
def test_no_baseline_reads_the_gauge_that_it_predicts_or_gives_negative_rain(seed, share):
    rng = np.random.default_rng(seed)
    radar, gauge = (rng.normal(0, 3, shape).clip(0) for shape in ((3, 8, 8), (3, 6)))
    for readings in (radar, gauge):
        readings[rng.random(readings.shape) < share] = np.nan
    changed = gauge + np.array([7, 0, 0, 0, 0, 0])
    usual, other = (left_out(make_storm(radar, one, CELLS)) for one in (gauge, changed))
    for name, rain in usual.items():
        np.testing.assert_array_equal(rain[:, 0], other[name][:, 0])
        assert not (rain < 0).any()


def test_only_the_methods_that_the_data_allow_are_given():
    radar = np.ones((2, 8, 8))
    assert list(left_out(make_storm(radar, np.ones((2, 1)), CELLS[:1]))) == ["radar"]
    alone = make_storm(radar * np.nan, np.ones((2, 6)), CELLS)
    assert list(left_out(alone)) == ["gauges alone"]


@pytest.mark.parametrize("flipped", [{}, {"y": slice(None, None, -1)}])
def test_extrapolation_follows_a_moving_shower_without_seeing_it(flipped):
    storm = make_storm(shower(6, 32, 32, start=(8, 6), speed=(1, 2)))
    storm = rf.Storm(storm.dataset.isel(flipped))
    found = baselines.ahead(storm.select(until=storm.time[2]), 2, 3)
    still, moved = (abs(found[name] - storm.radar.values[3:]).mean() for name in found)
    assert moved < still / 10
    np.testing.assert_array_equal(
        found["extrapolation"], baselines.ahead(storm, 2, 3)["extrapolation"]
    )
