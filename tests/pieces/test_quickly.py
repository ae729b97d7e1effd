"""Pieces from end to end, on storms and fits that need no sampling."""

import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.inference.pieces import fits
from rainfield.prediction.pieces import source
from tests.releases.inventory import SECOND, run
from tests.storms import make_storm


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_long_storm_goes_into_pieces_unasked_in_python_as_in_the_command(monkeypatch):
    monkeypatch.setattr(fits, "_piece", None)
    radar = np.zeros((151, 6, 8))
    radar[70, 2, 3] = 4
    rf.save(storm := make_storm(radar), "storm.nc")
    printed = run("merge", "storm.nc", "--accumulate", "all", "--seed", 1, "-o", "rain.nc").stdout
    total = rf.merge(storm, accumulate="all", random_seed=1)
    assert "In pieces" in printed and "pieces" in total.attrs["approximation"]
    xr.testing.assert_equal(total, xr.load_dataset("rain.nc"))
    np.testing.assert_allclose(total["rain_depth_mean"][0], radar.sum(0) / 6, 1e-6)


def test_a_stored_fit_gives_the_same_ground_in_any_blocks(monkeypatch):
    path = SECOND.unpack("pieces")
    at_once = rf.merge(path, members=2, cores=1)
    monkeypatch.setattr(source, "_MOST_SCANS", 3)
    returned = rf.merge(path, members=2, cores=1, output="rain.nc")
    assert "rain_rate" not in returned and at_once["rain_rate_sd"].max() > 0.1
    xr.testing.assert_allclose(xr.load_dataset("rain.nc"), at_once, atol=0.01)
