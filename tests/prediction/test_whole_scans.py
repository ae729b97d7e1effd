import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.modelling.draws import Fields
from rainfield.modelling.workflow import Workflow
from rainfield.models import WORKFLOWS
from rainfield.prediction import whole_scans
from tests.releases.inventory import FIRST, FITS

GRID = rf.open_storm(FIRST.storm)
STEP, MINUTES = GRID.interval.to_timedelta64(), GRID.interval.total_seconds() / 60
X, Y = GRID.x[[4, 0]] + 100, GRID.y[[1, 6]]


@pytest.fixture
def fit(stored, monkeypatch):
    """Its rain is 100 times the scan's number, plus 10 times the row, plus the column."""
    scans, rows, columns = GRID.shape
    rain = np.fromfunction(lambda t, r, c: 100 * t + 10 * r + c, (scans + 9, rows, columns))
    for name, method in {
        "hindcast": lambda fit, rng: (Fields(scan[None], None) for scan in rain[:scans]),
        "predict_gauges": lambda fit, x, y, rng: rain[None, :scans, *GRID.cells(x, y)],
        "forecast": lambda fit, steps, members, rng, radar: Fields(
            rain[None, scans : scans + steps].repeat(members, 0), None
        ),
    }.items():
        monkeypatch.setattr(WORKFLOWS["advection-diffusion"], name, method)
    monkeypatch.setattr(type(WORKFLOWS["advection-diffusion"]), "forecast_at", Workflow.forecast_at)
    monkeypatch.setattr(whole_scans, "_SITES_AT_ONCE", 1)
    monkeypatch.setattr(whole_scans, "_VALUES_AT_ONCE", 1000)
    return stored("advection-diffusion")


def test_a_time_has_the_scan_whose_interval_holds_it(fit):
    last = GRID.shape[0] - 1
    asked = np.array([1.5, -0.5, 1, last + 0.1, last + 2, 1.01])
    found = rf.predict_sites(fit, X, Y, GRID.time[0] + asked * STEP.astype("m8[ns]"))
    scans = np.array([2, 0, 1, last + 1, last + 2, 2])
    np.testing.assert_allclose(found["rain_rate_mean"], 100 * scans[:, None] + [14, 60])
    ahead = rf.forecast_at(fit, X, Y, np.array([2, 0, 0.1, 1]) * MINUTES, members=30)
    scans = last + np.array([2, 0, 1, 1])
    np.testing.assert_allclose(ahead["rain_rate_mean"], 100 * scans[:, None] + [14, 60])
    assert "later one" in found.attrs["comment"] and "later one" in ahead.attrs["comment"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"time": GRID.time[0] - STEP}, "before the first scan"),
        ({"time": "2099-01-01"}, "more than a day"),
        ({"radar": 1.0}, "forecasts the radar itself"),
        ({"x": [1e9, 0]}, "outside the grid"),
    ],
)
def test_what_whole_scans_cannot_give_is_refused(fit, arguments, cause):
    with pytest.raises(rf.RainfieldError, match=cause):
        rf.predict_sites(fit, **{"x": X, "y": Y} | arguments)


@pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "spectral" else pytest.mark.slow) for n in FITS]
)
def test_every_model_predicts_at_points(stored, name):
    fit, radar = stored(name), None
    if WORKFLOWS[fit.attrs["model"]].needs_future_radar:
        with pytest.raises(rf.RainfieldError, match="needs a radar nowcast"):
            rf.forecast_at(fit, X, Y, MINUTES)
        radar = xr.load_dataset(FIRST.files / "nowcast.nc", decode_timedelta=False)
    past = rf.predict_sites(fit, X, Y)["rain_rate_mean"]
    ahead = rf.forecast_at(fit, X, Y, [0, 1.5 * MINUTES], members=8, radar=radar)["rain_rate_mean"]
    assert past.shape == (GRID.shape[0], 2) and ahead.shape == (2, 2)
    assert (past >= 0).all() and (ahead >= 0).all() and past.max() > 0
