import numpy as np
import pytest

import rainfield as rf
from rainfield.inference.fitting import fit_storm
from tests.storms import make_storm, shower

NAMES = ["<script>alert(1)</script>", r"$\undefined{$ & {{ 7*7 }}", '東京 "Öst"']


def quick_fit(storm, chains=2, **settings):
    run = {"draws": 30, "tune": 20, "chains": chains, "cores": 1, "progressbar": False}
    return fit_storm(storm, "advection-diffusion", settings, random_seed=1, **run)


@pytest.fixture(scope="session")
def storm():
    """A shower that crosses a small grid eastwards, with a gap, and gauges with awkward names."""
    radar = shower(6, 8, 10, start=(2, 2), speed=(0, 1))
    radar[3] *= 2
    radar[1, 0, :3] = np.nan
    gauge = 2 * radar[:, [2, 3, 6], [4, 6, 8]]
    gauge[0, 0] = np.nan
    dataset = make_storm(radar, gauge, [(2, 4), (3, 6), (6, 8)]).dataset
    dataset = dataset.assign_coords(station=NAMES, time=dataset["time"] + np.timedelta64(12, "h"))
    return rf.Storm(dataset.assign_attrs(source="<b>Made up</b> for $tests$"))


@pytest.fixture(scope="session")
def fit(storm):
    return quick_fit(storm, imputed_steps=1)


@pytest.fixture(scope="session")
def rival(storm):
    return quick_fit(storm, imputed_steps=1, radar_precision=20.0)


@pytest.fixture(scope="session")
def dry_fit(storm):
    """One chain, no gauges and no rain."""
    dry = storm.with_readings(radar=np.zeros(storm.shape)).dataset.drop_dims("station")
    return quick_fit(rf.Storm(dry), chains=1, imputed_steps=1)


@pytest.fixture(scope="session")
def merged(fit):
    return rf.merge(fit)


@pytest.fixture(scope="session")
def forecast(fit):
    return rf.nowcast(fit, steps=4, members=8)
