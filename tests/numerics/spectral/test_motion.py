"""Tracking, optical flow and the velocity's random walk, on rain whose motion is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from rainfield.numerics.spectral.flow import FlowBasis, optical_flow
from rainfield.numerics.spectral.tracking import track
from rainfield.samplers.per_model.spectral.velocity_walk import VelocityWalk
from tests.dense import conditioned
from tests.monte_carlo import assert_gaussian

SIDE = 64
CELLS = np.indices((SIDE, SIDE))


def showers(origins, seed=0):
    """One pattern of showers, read at these positions (time, 2, row, column)."""
    noise = np.random.default_rng(seed).normal(size=(128, 128))
    pattern = ndimage.gaussian_filter(noise, 2.5, mode="wrap")
    pattern *= 2 / pattern.std()
    maps = [ndimage.map_coordinates(pattern, at, mode="grid-wrap") for at in origins]
    return np.maximum(maps, 0).astype(np.float32)


def carried(steps, seed=0):
    travelled = np.cumsum([(0, 0), *steps], 0)
    return showers(CELLS - travelled[:, :, None, None], seed)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(-8, 8), st.floats(-8, 8))
def test_a_turning_wind_is_tracked_scan_by_scan(seed, down, across):
    steps = np.array([down, across]) + np.outer(np.arange(6), [0.3, -0.2])
    found, precision, _ = track(carried(steps, seed))
    assert (np.linalg.eigvalsh(precision) > 1).all()
    assert_allclose(found, steps, atol=0.25)


def test_dry_and_missing_scans_say_nothing_of_the_motion():
    maps = carried([(1, 2)] * 6)
    maps[0], maps[4] = 0, np.nan
    found, precision, _ = track(maps)
    assert precision.any((1, 2)).tolist() == [False, True, True, False, False, True]
    assert_allclose(found[[1, 2, 5]], [(1, 2)] * 3, atol=0.1)


def test_clutter_and_a_blocked_sector_do_not_hold_the_motion_back():
    maps = carried([(3, -4)] * 7) + 3
    angle = np.arctan2(*(CELLS - 31.5))
    maps[:, (abs(angle - 0.5) < 0.25) | (abs(angle + 2) < 0.15)] = 0
    maps[:, 8:11, 40:43] = maps[:, 50:52, 10:14] = 12
    assert_allclose(track(maps).shift, [(3, -4)] * 7, atol=0.4)
    flow = optical_flow(maps[-5:], FlowBasis((SIDE, SIDE), 20), 0.35)
    assert_allclose(flow.velocity, (3, -4), atol=0.4)
    assert np.sqrt(np.mean(flow.departure**2)) < 0.5


def test_a_shear_is_found_and_taken_out():
    motion = np.array([0 * CELLS[0], 3 + np.cos(np.pi * (CELLS[0] + 0.5) / SIDE)])
    maps = showers([CELLS - t * motion for t in range(5)])
    flow = optical_flow(maps, FlowBasis((SIDE, SIDE), 20), 0.35)
    error = flow.velocity[:, None, None] + flow.departure - motion
    assert np.sqrt(np.mean(error**2)) < 0.1
    expected = showers([CELLS - 4 * motion + 4 * flow.velocity[:, None, None]])[0]
    first = flow.aligned(maps)[0]
    assert np.nanmean(abs(first - expected)) < np.mean(abs(maps[0] - expected)) / 4
    assert np.nanmean(first > 0) == pytest.approx(np.mean(expected > 0), abs=0.02)


def test_the_flows_prior_has_unit_variance_and_its_stated_range():
    rows = FlowBasis((200, 3), 20).rows
    covariance = rows @ rows.T
    assert covariance.diagonal().mean() == pytest.approx(1)
    correlation = covariance[100, 100:160] / covariance[100, 100]
    assert_allclose(correlation, np.exp(-((np.arange(60) / 20) ** 2) / 2), atol=0.02)


def test_the_walk_has_the_dense_evidence_and_posterior():
    rng, gust = np.random.default_rng(0), 0.3
    measured, roots = rng.normal(2, 0.3, (4, 2)), rng.normal(size=(4, 2, 2))
    precision = roots @ roots.mT + np.eye(2)
    precision[1] = 0
    walk, known = VelocityWalk(measured, precision, 3.0), [0, 2, 3]
    prior = np.kron(9 + gust**2 * np.minimum.outer(range(5), range(5)), np.eye(2))
    # Whitened, each measurement has unit noise.
    whiten = np.linalg.cholesky(precision[known]).mT
    reads = (whiten @ np.eye(10).reshape(5, 2, 10)[1:][known]).reshape(6, 10)
    read = (whiten @ measured[known, :, None]).ravel()

    fit = stats.multivariate_normal(cov=reads @ prior @ reads.T + np.eye(6)).logpdf(read)
    fit += np.log(np.linalg.det(whiten)).sum() + 3 * np.log(2 * np.pi)
    assert walk.evidence(np.array([gust]), 5)[0] == pytest.approx(fit)
    paths = walk.draw(np.full(4000, gust), np.empty((4000, 2, 0)), rng)
    posterior = conditioned(np.zeros(10), prior, reads, np.ones(6), read)
    assert_gaussian(paths.mT.reshape(4000, 10), *posterior)
