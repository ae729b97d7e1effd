import numpy as np
import pytest

import rainfield as rf
from rainfield.inference.fitting import fit_storm

NAMES = ["<script>alert(1)</script>", r"$\undefined{$ & {{ 7*7 }}", '東京 "Öst"']


def quick_fit(storm, chains=2, **settings):
    run = {"draws": 30, "tune": 20, "chains": chains, "cores": 1, "progressbar": False}
    return fit_storm(storm, "advection-diffusion", settings, random_seed=1, **run)


@pytest.fixture(scope="session")
def storm():
    """A shower that crosses a small grid eastwards, with a gap, and gauges with awkward names."""
    time, y, x = np.ogrid[:6, 7:-1:-1, :10]
    radar = 8 * np.exp(-((x - 2 - time) ** 2 + (y - 5) ** 2) / 6) * (1 + (time == 3))
    radar = np.where(radar < 0.1, 0, radar)
    radar[1, 0, :3] = np.nan
    gauge = 2 * radar[:, [2, 3, 6], [4, 6, 8]]
    gauge[0, 0] = np.nan
    dataset = rf.Storm.from_arrays(
        radar,
        time=np.datetime64("2020-06-01T12:00") + np.arange(6) * np.timedelta64(10, "m"),
        y=1000.0 * y.ravel(),
        x=1000.0 * x.ravel(),
        gauge=gauge,
        station=NAMES,
        station_x=[4000, 6000, 8000],
        station_y=[5000, 4000, 1000],
    ).dataset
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
