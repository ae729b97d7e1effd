import numpy as np
import pytest
import xarray as xr

from rainfield.errors import RainfieldError
from tests.raw_files import read, write_odim

xradar = pytest.importorskip("xradar")


def rate(raw):
    return (10 ** ((raw / 2 - 32) / 10) / 200) ** 0.625


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    """The lower sweep is wet in the north-east, unseen in the south-west and else dry."""
    low = np.zeros((360, 40), np.uint8)
    low[:90:2], low[1:90:2], low[180:270] = 100, 140, 255
    what = {"quantity": "DBZH", "gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0}
    beams = {"nrays": 360, "nbins": 40, "rscale": 250.0, "rstart": 0.0, "a1gate": 0}
    layers = [
        (np.full_like(low, 120), what, beams | {"elangle": 3.0}),
        (low, what, beams | {"elangle": 0.5}),
    ]
    site = {"lon": 5.0, "lat": 51.0, "height": 10.0}
    return write_odim(tmp_path_factory.mktemp("polar") / "v.h5", layers, site, "PVOL", "120004")


def test_rates_and_not_decibels_are_averaged_in_the_right_quarter(volume):
    storm = read(volume, cell_size=2000)
    cells = storm.radar[0]
    assert cells.sel(x=1000, y=1000) == pytest.approx((rate(100) + rate(140)) / 2, rel=0.02)
    assert cells.sel(x=1000, y=-1000) == cells.sel(x=-1000, y=1000) == 0
    assert np.isnan(cells.sel(x=-1000, y=-1000))
    assert np.isnan(cells.sel(x=9000, y=9000))
    assert storm.time[0] == np.datetime64("2020-01-13T12:00")


def test_cells_between_beams_are_not_holes(volume):
    storm = read(volume, cell_size=50, elevation_angle=3, box=(6000, 0, 9000, 3000))
    np.testing.assert_allclose(storm.radar, rate(120), rtol=1e-6)


def test_an_absent_elevation_lists_the_others(volume):
    with pytest.raises(RainfieldError, match=r"one of 0\.5, 3\.0"):
        read(volume, elevation_angle=1.5)


def test_xradar_objects_and_cfradial_give_the_same_grid(volume, tmp_path):
    expected = read(volume).radar.values
    with xr.open_datatree(volume, engine="odim") as tree:
        np.testing.assert_allclose(read(tree).radar, expected)
        xradar.io.to_cfradial2(tree.copy(), tmp_path / "two.nc")
    with xr.open_dataset(volume, engine="odim", group="sweep_1") as sweep:
        np.testing.assert_allclose(read(sweep).radar, expected)
    with xr.open_datatree(volume, engine="odim", sweep=[1]) as tree:
        xradar.io.to_cfradial1(tree, tmp_path / "one.nc")
    for name in ("one.nc", "two.nc"):
        np.testing.assert_allclose(read(tmp_path / name).radar, expected, rtol=1e-5)
