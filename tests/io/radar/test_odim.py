import numpy as np
import pyproj
import pytest

from rainfield.errors import RainfieldError
from tests.raw_files import X, Y, lonlat, read, write_odim

RAW = np.zeros((6, 8), np.uint8)
RAW[0, :3] = 255, 4, 110
PACKING = {"gain": 0.5, "nodata": 255.0, "undetect": 0.0}


def where(projdef="+proj=utm +zone=31 +datum=WGS84", scale=1000.0):
    lon, lat = lonlat([X[0] - 500, X[-1] + 500], [Y[0] - 500, Y[-1] + 500])
    corners = {"LL_lon": lon[0], "LL_lat": lat[0], "UR_lon": lon[1], "UR_lat": lat[1]}
    return {"projdef": projdef, "xsize": 8, "ysize": 6, "xscale": scale, "yscale": scale, **corners}


def layer(quantity, offset=0.0):
    return RAW, {"quantity": quantity, "offset": offset, **PACKING}, {}


@pytest.mark.parametrize(
    ("quantity", "offset", "rates"),
    [
        ("RATE", 1.0, [3, 56]),
        ("ACRR", 0.0, [8, 220]),
        ("DBZH", -32.0, [0, (10**2.3 / 200) ** 0.625]),
    ],
)
def test_nodata_is_missing_and_undetect_dry(quantity, offset, rates, tmp_path):
    path = write_odim(tmp_path / "c.h5", [layer("QIND"), layer(quantity, offset)], where())
    storm = read(path)
    np.testing.assert_allclose(storm.radar[0, 0, :4], [np.nan, *rates, 0], rtol=1e-6)
    assert storm.time[0] == np.datetime64("2020-01-13T12:00")


@pytest.mark.parametrize(("units", "scale"), [("m", 1000.0), ("km", 1000.0), ("km", 1.0)])
def test_cells_are_centred_within_the_corners_with_north_first(units, scale, tmp_path):
    place = where(f"+proj=utm +zone=31 +datum=WGS84 +units={units}", scale)
    storm = read(write_odim(tmp_path / "c.h5", [layer("RATE")], place))
    np.testing.assert_allclose(storm.x, X)
    np.testing.assert_allclose(storm.y, Y[::-1])
    there = pyproj.Proj(storm.dataset.proj_string)(*lonlat(X[0], Y[0]))
    np.testing.assert_allclose(there, (X[0], Y[0]))


def test_a_file_without_rain_or_without_its_place_is_refused(tmp_path):
    with pytest.raises(RainfieldError, match=r"holds VRADH.*--variable"):
        read(write_odim(tmp_path / "a.h5", [layer("VRADH")], where()))
    with pytest.raises(RainfieldError, match=r"b\.h5.*projdef"):
        read(write_odim(tmp_path / "b.h5", [layer("RATE")], {}))


def test_a_mean_rate_that_is_labelled_by_its_start(tmp_path):
    storm = read(
        write_odim(tmp_path / "c.h5", [layer("RATE")], where(), time="114500", endtime="120000")
    )
    assert (storm.time[0], storm.interval.seconds) == (np.datetime64("2020-01-13T12:00"), 900)


def test_sums_from_one_start_are_refused(tmp_path):
    for time in ("120000", "121500"):
        write_odim(tmp_path / f"{time}.h5", [layer("ACRR")], where(), time=time)
    with pytest.raises(RainfieldError, match=r"15min.*30min.*running totals"):
        read(tmp_path)


def test_one_code_is_dry_within_a_lone_radars_range(tmp_path):
    projection = "+proj=aeqd +lon_0=5 +lat_0=51 +datum=WGS84"
    lon, lat = pyproj.Proj(projection)([-1e5, 1e5], [-1e5, 1e5], inverse=True)
    place = where(projection, 1e4) | {"xsize": 20, "ysize": 20}
    place |= {"LL_lon": lon[0], "LL_lat": lat[0], "UR_lon": lon[1], "UR_lat": lat[1]}
    blank = np.zeros((20, 20), np.uint8), {"quantity": "RATE", "nodata": 0.0, "undetect": 0.0}, {}
    for kind, dry in (("IMAGE", np.pi / 4), ("COMP", 1)):
        storm = read(write_odim(tmp_path / "c.h5", [blank], place, kind))
        assert (storm.radar == 0).mean() == pytest.approx(dry, abs=0.02)
