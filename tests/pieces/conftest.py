import numpy as np
import pytest

import rainfield as rf
from rainfield.inference.pieces import plan
from tests.storms import make_storm, shower


@pytest.fixture(scope="package", autouse=True)
def small_tiles():
    """So that a small storm has four tiles of the ground and two of the radar."""
    sizes = {"_GROUND_SIDES": (30,), "_GROUND_SCANS": 10, "_LEAST_WET": 8, "AHEAD_SIDE": 40}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (sizes | {"_AHEAD_OVERLAP": 16, "MARGIN": (6, 12)}).items():
            patch.setattr(plan, name, value)
        yield


@pytest.fixture(scope="package")
def storm():
    """Two showers, a missing scan, and gauges that catch half as much again as the radar shows."""
    radar = shower(16, 20, 50, (8, 2), (0.2, 1), 3) + shower(16, 20, 50, (12, 22), (0, 0.8), 2.5)
    cells = [(8, 6), (10, 12), (9, 17), (12, 26), (11, 31), (2, 47)]
    noise = np.random.default_rng(1).lognormal(0, 0.2, (16, 6))
    gauge = 1.5 * radar[:, *np.transpose(cells)] * noise
    radar[5] = np.nan
    return make_storm(radar, gauge, cells)


@pytest.fixture(scope="package")
def settings():
    return {"padding": 8, "lag": 0.0, "shift_east": 0.0, "shift_north": 0.0}


@pytest.fixture(scope="package")
def fit(storm, settings, small_tiles):
    run = {"draws": 10, "tune": 20, "iterations": 2, "cores": 1, "progressbar": False}
    return rf.fit(rf.models.spectral(storm, **settings), pieces=True, random_seed=1, **run)
