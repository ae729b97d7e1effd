"""What polar files say of their values, their beams and their times."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.settings import Settings
from rainfield.live.scans import ScanFolder
from tests.agency_files import rate, write_nexrad
from tests.raw_files import doubts, read, write_odim

pytest.importorskip("xradar")

SITE = {"lon": 5.0, "lat": 51.0, "height": 10.0}
PACKING = {"gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0}


def stored(value=124, bins=10):
    """Echo in the north-east."""
    raw = np.zeros((360, bins), np.uint8)
    raw[:90] = value
    return raw


def cut(angle=0.5, raw=None, packing=PACKING, quantity="DBZH"):
    raw = stored() if raw is None else raw
    beams = {"nrays": 360, "nbins": raw.shape[1], "rscale": 1000.0, "rstart": 0.0}
    return raw, {"quantity": quantity, **packing}, beams | {"elangle": angle}


def write(folder, time, *cuts, **more):
    more = {"starttime": time} | more
    return write_odim(folder / f"{time}.h5", cuts or [cut()], SITE, "PVOL", time, **more)


def north_east(storm):
    return storm.radar.sel(x=2500, y=2500).values


def clock(storm):
    return pd.DatetimeIndex(storm.time).strftime("%H:%M").tolist()


def test_gain_and_law_are_inherited(tmp_path):
    path = write(tmp_path, "120000", cut(packing={}), how={"zr_a": 300.0, "zr_b": 1.4}, **PACKING)
    assert north_east(read(path)) == pytest.approx(rate(30, 300, 1.4))


def test_a_sum_has_its_own_period(tmp_path):
    depth = cut(packing=PACKING | {"gain": 0.1, "offset": 0.0}, quantity="ACRR")
    storm = read(write(tmp_path, "120000", depth, starttime="100000"))
    assert (north_east(storm), storm.interval) == (pytest.approx(6.2), pd.Timedelta("2h"))


@pytest.mark.parametrize(
    ("how", "bearing"),
    [
        ({}, 90.5),
        ({"astart": -0.5}, 90.0),
        (
            {"startazA": (np.arange(360) + 30.0) % 360, "stopazA": (np.arange(360) + 31.0) % 360},
            120.5,
        ),
    ],
)
def test_rays_point_where_the_file_says(how, bearing, tmp_path):
    raw = np.zeros((360, 100), np.uint8)
    raw[90, 95:] = 124
    field = read(write(tmp_path, "120000", cut(raw=raw), how=how), cell_size=500).radar[0]
    east, north = ((field * field[axis]).sum() for axis in "xy")
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(bearing, abs=0.1)


def test_one_code_is_dry_within_range(tmp_path):
    path = write(tmp_path, "120000", cut(packing=PACKING | {"nodata": 0.0}))
    (tmp_path / "apart").mkdir()
    storm, said = doubts(path)
    assert storm.radar.equals(read(write(tmp_path / "apart", "120000")).radar)
    assert "one code" in said and doubts(path, dry="fill")[1] == ""
    assert not (read(path, missing="fill").radar == 0).any()


def sweep(values, azimuth, elevation, **more):
    rays = {"azimuth": azimuth, "elevation": elevation}
    rays = {key: ("time", np.broadcast_to(angles, 360)) for key, angles in rays.items()}
    time = pd.date_range("2020-01-13 12:00", periods=360, freq="50ms")
    coords = {"time": time, "range": 500.0 + 1000 * np.arange(10), "longitude": 5, "latitude": 51}
    return xr.Dataset(
        {"DBZH": (("time", "range"), values, {"units": "dBZ"}), **more}, coords | rays
    )


def test_a_fill_value_is_dry_unless_the_sweep_has_a_value_for_that():
    values, circle = np.where(stored() > 0, 30.0, np.nan), np.arange(360) + 0.5
    storm, said = doubts(sweep(values, circle, 0.5))
    assert storm.radar.sel(x=-2500, y=-2500) == 0 and "one code" in said
    assert np.isnan(storm.radar[0, 0, 0])
    values[90:180] = -32
    storm, said = doubts(sweep(values, circle, 0.5))
    assert np.isnan(storm.radar.sel(x=-2500, y=-2500)) and said == ""


def test_vertical_scans_are_refused(tmp_path):
    values = np.full((360, 10), 30.0)
    for given, message in (
        (sweep(values, 90.0, np.linspace(0, 60, 360)), "RHI"),
        (sweep(values, np.arange(360.0), 0.5, sweep_mode="manual_rhi"), "RHI"),
        (sweep(values, np.arange(360.0), 90.0), "vertically pointing"),
        (sweep(values, 10.0, 0.5), "single beam"),
        (write(tmp_path, "120000", product="RHI"), "RHI"),
    ):
        with pytest.raises(RainfieldError, match=message):
            read(given)


def test_a_volume_that_does_not_know_its_site():
    nowhere = sweep(np.full((360, 10), 30.0), np.arange(360.0), 0.5)
    nowhere = nowhere.assign_coords(longitude=0.0, latitude=0.0)
    with pytest.raises(RainfieldError, match="--crs"):
        read(nowhere)
    assert "+lat_0=35" in read(nowhere, crs="+proj=aeqd +lat_0=35").dataset.proj_string


def test_the_sweeps_own_time_counts(tmp_path):
    for minute in (0, 5):
        late = {"starttime": f"120{minute + 4}30", "endtime": f"120{minute + 4}50"}
        first = write(tmp_path, f"120{minute}00", **late)
    assert clock(read(tmp_path)) == clock(read(tmp_path, radar_label="start")) == ["12:05", "12:10"]
    assert clock(read(tmp_path, radar_label="end")) == ["12:00", "12:05"]
    assert clock(read(first)) == ["12:10"]


def test_a_file_for_each_elevation(tmp_path):
    for minute, angle in enumerate([4.0, 1.5, 0.5, 0.3, 9.0] * 2):
        write(tmp_path, f"120{minute}00", cut(angle, stored(round(100 + 10 * angle))))
    for asked, times, dbz in ((None, ["12:03", "12:08"], 19.5), (0.5, ["12:02", "12:07"], 20.5)):
        storm = read(tmp_path, elevation_angle=asked)
        assert clock(storm) == times
        np.testing.assert_allclose(north_east(storm), rate(dbz), rtol=1e-6)
    with pytest.raises(RainfieldError, match=r"one of 0\.3, 0\.5, 1\.5, 4\.0, 9\.0"):
        read(tmp_path, elevation_angle=2.5)
    watched = ScanFolder(tmp_path, Settings(), [], print)
    watched.look()
    assert [arrival.name for arrival in watched.pending] == ["120300.h5", "120800.h5"]


def test_split_cuts_and_a_change_of_range(tmp_path):
    short = stored(200, 6)
    write(tmp_path, "120000", cut(0.48), cut(0.52, short))
    write(tmp_path, "120500", cut(0.46, short), cut(0.53))
    write(tmp_path, "121000", cut(0.5, stored(124, 7)))
    storm = read(tmp_path)
    np.testing.assert_allclose(north_east(storm), [rate(30)] * 3, rtol=1e-6)
    assert storm.radar.sel(x=500, y=8500).isnull().values.tolist() == [False, False, True]


def test_uneven_volumes_are_averaged_by_the_time_that_they_stand_for(tmp_path):
    seconds = np.array([0, 250, 520, 790, 1210, 1630, 1900])
    for number, second in enumerate(seconds):
        write(tmp_path, f"12{second // 60:02}{second % 60:02}", cut(raw=stored(100 + 4 * number)))
    each_second = np.repeat(rate(20 + 2 * np.arange(6)), np.diff(seconds))[:1800]
    storm = read(tmp_path, interval="15min")
    assert clock(storm) == ["12:15", "12:30"]
    np.testing.assert_allclose(north_east(storm), each_second.reshape(2, -1).mean(1), rtol=1e-6)
    storm = read(tmp_path, start="2020-01-13 12:05", until="2020-01-13 12:20")
    assert clock(storm) == ["12:05", "12:10", "12:15", "12:20"]
    np.testing.assert_allclose(north_east(storm), each_second.reshape(6, -1).mean(1)[:4], rtol=1e-6)


def test_two_scans_a_second_short_of_five_minutes(tmp_path):
    assert clock(read([write(tmp_path, "120005"), write(tmp_path, "120504")])) == ["12:00", "12:05"]


def test_a_steady_but_odd_spacing_gets_a_round_clock(tmp_path):
    for time in ("120010", "120443", "120916"):
        write(tmp_path, time)
    assert clock(read(tmp_path)) == ["12:00", "12:05", "12:10"]


def test_nexrad(tmp_path):
    surveillance = stored(126, 12)
    surveillance[180:270] = 1  # range-folded
    cuts = [
        (0.53, b"REF", surveillance),
        (0.48, b"REF", stored(200, 8)),
        (0.4, b"VEL", stored(9, 20)),
    ]
    packed = gzip.compress(write_nexrad(tmp_path / "a", 0, cuts).read_bytes(), 1)
    (tmp_path / "a").write_bytes(packed)
    write_nexrad(tmp_path / "b", 290, cuts[::-1])
    storm, said = doubts(tmp_path)
    assert (clock(storm), storm.shape, said) == (["12:00", "12:05"], (2, 24, 24), "")
    np.testing.assert_allclose(north_east(storm), rate(30), rtol=1e-6)
    assert (storm.radar.sel(x=2500, y=-2500) == 0).all()
    assert storm.radar.sel(x=-2500, y=-2500).isnull().all()
    assert "+lat_0=35 +lon_0=-97" in storm.dataset.proj_string
