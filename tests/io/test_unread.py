import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rainfield as rf
from rainfield.data import unread
from rainfield.io.files import unread_storm
from tests.storms import make_storm


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A storm whose file has its scans out of order and lacks two."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("unread") / "storm.nc"
    whole = make_storm(rng.random((9, 4, 5)), rng.random((9, 2)), [(0, 0), (2, 3)]).dataset
    given = whole.isel(time=[8, 0, 1, 3, 2, 5, 7]).transpose("x", "time", ...)
    given.to_netcdf(path)
    return rf.Storm(given), path


@given(st.integers(0, 8), st.none() | st.integers(1, 12))
def test_chosen_scans_are_those_of_select(stored, until, last):
    storm, path = stored
    found = rf.open_storm(path, until=storm.time[until], last=last)
    xr.testing.assert_identical(
        found.dataset, storm.select(until=storm.time[until], last=last).dataset
    )


def test_only_the_chosen_scans_are_read(stored, monkeypatch):
    read, sizes = unread._Scans._read, []
    monkeypatch.setattr(unread._Scans, "_read", lambda *a: sizes.append((v := read(*a)).size) or v)
    with unread_storm(stored[1], stored[0].time[3], 2) as storm:
        assert (storm.shape, storm.radar.size, sizes) == ((2, 4, 5), 40, [])
        storm.read()
    assert sizes == [40]


def test_zarr_holds_a_storm_and_replaces_only_a_store(stored, tmp_path):
    pytest.importorskip("zarr")
    storm, path = stored[0], tmp_path / "storm.zarr"
    for kept in (storm.select(last=3), storm):
        rf.save(kept, path)
        xr.testing.assert_equal(rf.open_storm(path).dataset, kept.dataset)
    assert [p.name for p in tmp_path.iterdir()] == ["storm.zarr"]
    (tmp_path / "notes.zarr").mkdir()
    with pytest.raises(rf.RainfieldError, match="is a folder"):
        rf.save(storm, tmp_path / "notes.zarr")
    next(p for p in (path / "radar" / "c").rglob("*") if p.is_file()).write_bytes(b"torn" * 9)
    with pytest.raises(rf.RainfieldError, match="damaged"):
        rf.open_storm(path)
