"""Each move keeps the filter's target, by the joint-distribution test of Geweke (2004).

Cells from the prior are a draw from the posterior of a scan that is simulated from them. So after
an exact move on that scan they are still such a draw, and no feature of them changes on average.
"""

import numpy as np
import pytest

from rainfield.models.rain_cells.model import rain_cells
from rainfield.numerics.rain_cells import jumps, leapfrog
from rainfield.numerics.rain_cells.pixels import Pixels
from rainfield.numerics.rain_cells.process import present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.samplers.per_model.rain_cells.chain import Chain, Past
from rainfield.samplers.per_model.rain_cells.gaussian_state import GaussianState
from rainfield.samplers.per_model.rain_cells.labels import aligned, relabelled
from rainfield.samplers.per_model.rain_cells.mcmc import mcmc_step
from tests.monte_carlo import limit
from tests.showers import NOISE, drifting, process_of, seen, storm_of

VAGUE = {"cells": 4, "height": 1.0, "height_spread": 0.6, "width": 1.5, "width_spread": 0.3}
VAGUE |= {"radar_sd": 0.5, "critical_rate": 0.3, "lifetime": 0.5, "birth_rate": 10.0}
VAGUE |= {"wind_sd": 4.0, "eddy_sd": 2.0, "eddy_length": 10.0, "centre_change": 2.0}


def vague(elliptical):
    return process_of(rain_cells(storm_of(np.ones((2, 5, 6))), elliptical=elliptical, **VAGUE))


def jumping(kind):
    def move(chain):
        chain.kinds = np.full(150, kind)
        chain.jump()

    return move


def given_origins(update):
    def move(chain):
        chain.step_size = 0.9
        chain.draw_origins()
        with np.errstate(all="ignore"):
            update(chain)

    return move


MOVES = {name: jumping(getattr(jumps, name)) for name in ("PRIOR", "RESIDUAL", "CARVED", "SPLIT")}
MOVES |= {"swap": Chain.swap, "wind": given_origins(Chain.draw_wind)}
MOVES |= {"trajectory": given_origins(Chain.hmc_step)}


def features(chain):
    there, field = present(chain.cells), chain.process.grid.paint(chain.cells)
    np.testing.assert_allclose(chain.canvas.field, field, atol=1e-9)
    cells = there[:, None] * (chain.cells - chain.process.birth_mean)
    moved = cells[:, :2].sum(0) @ chain.wind[:2]
    whole = [there.sum(), chain.scan.misfit(field).cost, moved, *chain.wind[:2] ** 2]
    return np.r_[there, cells.ravel(), (cells**2).sum(0), whole]


@pytest.mark.parametrize(
    ("elliptical", "count"),
    [(True, 250), *(pytest.param(e, 2000, marks=pytest.mark.slow) for e in (True, False))],
)
def test_every_move_keeps_the_joint_distribution_of_cells_and_scan(elliptical, count):
    process, rng = vague(elliptical), np.random.default_rng(0)
    hours, slots, changes = process.interval, np.arange(4), {name: [] for name in MOVES}
    before = process.draw_fresh((5, 4), 0.6, rng)
    spread = np.diag(process.wind_sd**2)
    past = Past(before, 0 * process.wind_sd, spread, hours, process.birth_chance(hours))
    for _ in range(count):
        ancestors = before[rng.integers(5, size=4), slots]
        cells, wind = process.advance(ancestors, rng.normal(0, process.wind_sd), hours, rng)
        readings = process.error.draw(process.grid.paint(cells), rng)
        readings[1, 2] = np.nan
        scan, start = Scan(readings, process.error), GaussianState(wind, cells, slots, spread)
        chain = Chain(past, scan, process, start, rng)
        chain.usual_field[:] = 1  # the metric must not know the state that the test starts from
        first, field = features(chain), chain.canvas.field.copy()
        for name, move in MOVES.items():
            chain.cells[:], chain.canvas.field[:] = cells, field
            chain.set_wind(wind)
            move(chain)
            changes[name].append(features(chain) - first)
    for name, change in changes.items():
        change = np.where(np.abs(change) > 1e-9, change, 0)
        assert change.any(1).mean() > 0.15, f"{name} seldom moves"
        change = change[:, change.any(0)]
        z = np.abs(change.sum(0)) / np.sqrt((change**2).sum(0))
        assert z.max() < limit(len(MOVES) * z.size), f"{name} is off by {z.max():.1f} errors"


@pytest.mark.parametrize("elliptical", [True, False])
def test_the_quick_forces_are_the_gradient(elliptical):
    process, rng = vague(elliptical), np.random.default_rng(1)
    cells, grid = process.draw_fresh((3,), 1.0, rng), process.grid
    scan = Scan(rng.exponential(1, grid.shape), process.error)
    momentum, none = np.zeros((2, *cells.shape))
    eye = np.tile(np.eye(process.size), (3, 1, 1))
    leapfrog.trajectory(cells.copy(), momentum, eye, none, none, Pixels.of(scan, grid), 1e-9, 1)
    gradient = grid.gradient(cells, scan.misfit(grid.paint(cells)).slope)
    np.testing.assert_allclose(-momentum / 1e-9, gradient, atol=2e-3)


def test_shuffled_draws_get_one_slot_for_each_cell():
    process = process_of(rain_cells(seen(drifting()), cells=4, elliptical=False, **NOISE))
    rng = np.random.default_rng(0)
    draws = rng.normal(
        [[4, 5, 1, 0.5], [8, 5, 1, 0.5], [15, 12, 0, 0], process.empty], 0.2, (60, 4, 4)
    )
    draws[1::3, 2] = process.empty
    draws[-1, 2] = process.empty
    one, other = (relabelled(np.array([rng.permutation(d) for d in draws]), process) for _ in "ab")
    for found in (one, aligned(other, one, process)):
        order = np.argsort(np.where(present(one[0]), one[0, :, 0], np.inf))
        np.testing.assert_array_equal(present(found[:, order]), present(draws))
        np.testing.assert_array_equal(found[:, order][present(draws)], draws[present(draws)])


@pytest.fixture(scope="module")
def filtering():
    storm = seen(drifting(2))
    process = process_of(rain_cells(storm, cells=3, **NOISE))

    def step(state, scan, chains):
        scan, rng = Scan(storm.radar.values[scan], process.error), np.random.default_rng(scan)
        return mcmc_step(state, scan, process, (chains, 10, 20), False, rng)

    return step


def test_a_chain_inherits_nothing_from_the_others(filtering):
    alone, beside = (filtering(filtering(None, 0, chains).state, 1, chains) for chains in (1, 2))
    np.testing.assert_allclose(alone.cells, beside.cells[:20])


def test_a_state_with_one_wind_for_all_chains_goes_on(filtering):
    state = filtering(None, 0, 2).state.drop_vars(["own_wind", "own_wind_covariance"])
    wind = filtering(state, 1, 2).wind[:, :2]
    assert (np.abs(wind.mean(0) - [12, 6]) < limit(2) * wind.std(0)).all()
    assert wind.std(0).max() < 15
