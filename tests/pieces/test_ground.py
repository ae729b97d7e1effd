"""The ground in pieces against the whole model's, with parameters that are known."""

import numpy as np
import pytest

import rainfield as rf
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces import plan
from tests.monte_carlo import assert_same_posterior, limit
from tests.storms import make_storm

pytestmark = pytest.mark.long
KNOWN = {"lag": 0.5, "lag_spread": 0.7, "shift_east": 1.0, "shift_north": -0.5, "blur": 0.8}
KNOWN |= {"slope": 1.1, "intercept": 0.1, "bias_sd": 0.5, "bias_range": 8.0, "own_sd": 0.2}
KNOWN |= {"bias_duration": 3.0, "slow_ratio": 0.6, "echo_floor": 1e-4, "fault_chance": 0.0}
KNOWN |= {"gauge_sd": "LogNormal(-1.2, 0.01)", "padding": 4}
RUN = {"tune": 20, "draws": 200, "cores": 1, "progressbar": False, "random_seed": 1}
MEMBERS = 400


def members(storm, pieces):
    fit = rf.fit(rf.models.spectral(storm, **KNOWN), pieces=pieces, window=1, iterations=1, **RUN)
    return rf.merge(fit, members=MEMBERS, cores=1)["rain_rate"].values


def test_one_piece_has_the_posterior_of_the_whole_model():
    rng, cells = np.random.default_rng(3), [(3, 3), (4, 7), (8, 5)]
    gauge = 0.6 * rng.poisson(3, (6, 3))
    storm = make_storm(rng.gamma(2, 1, (6, 12, 12)), gauge, cells)
    storm = rf.Storm(storm.dataset.assign_coords(gauge_resolution=("station", [0.1] * 3)))

    def features(rain):
        some = rain[:, ::2, [3, 4, 3, 11], [3, 4, 8, 0]].reshape(MEMBERS, -1)
        return np.column_stack([some, rain.mean((1, 2, 3)), rain[:, :, 6, 9].sum(1)])[None]

    assert_same_posterior(features(members(storm, True)), features(members(storm, False)))


@pytest.mark.parametrize(("shape", "axis"), [((2, 24, 200), 3), ((100, 8, 12), 1)])
def test_no_seam_shows_in_the_spread_or_the_texture_of_steady_rain(shape, axis, monkeypatch):
    """Two tiles meet in the middle. Averaging them would halve the variance there, and butting
    them together would more than double that of the steps from one value to the next.
    """
    monkeypatch.setattr(plan, "_GROUND_SIDES", (120,))
    monkeypatch.setattr(plan, "_GROUND_SCANS", 60)
    gauge = np.full((shape[0], 1), np.nan)
    gauge[0] = 4.5
    root = members(make_storm(np.full(shape, 4.0), gauge, [(0, 0)]), True) ** (2 / 3)
    root = np.moveaxis(root - root.mean(0), axis, 1)[:, 30:]
    for values in (root, np.diff(root, axis=1)):
        squares = (values**2).mean((2, 3))
        excess = squares - squares.mean(1, keepdims=True)
        error = limit(2 * squares.shape[1]) * excess.std(0) / MEMBERS**0.5
        # Passing from one tile's draw to the other's adds a little to the steps.
        assert (abs(excess.mean(0)) < error + 0.03 * squares.mean()).all()
        assert error.max() < 0.25 * squares.mean()


def test_blocks_of_gauges_give_each_its_own_draws():
    """The fit orders the gauges for its blocks, and must put them back."""
    cells = [(row, column) for column in (1, 18, 3, 16) for row in (1, 4)]
    gauge = np.full((8, 8), 4.0) + np.random.default_rng(0).normal(0, 0.1, (8, 8))
    gauge[:, 2] = 0
    known = KNOWN | {"fault_chance": 0.1, "block": 4, "window": 1, "iterations": 1}
    fit = fit_storm(make_storm(np.full((8, 6, 20), 4.0), gauge, cells), "spectral", known, **RUN)
    blocked = (fit["posterior"]["fault"] > 0).mean(("chain", "draw")).values
    assert np.flatnonzero(blocked > 0.5).tolist() == [2]
