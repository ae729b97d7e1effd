import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rainfield as rf
from rainfield.io.writing.atomic import check_output, replacing
from tests.storms import make_storm


@pytest.fixture
def saved(tmp_path):
    rng = np.random.default_rng(0)
    storm = make_storm(rng.random((6, 40, 40)), rng.random((6, 2)), [(0, 1), (2, 4)])
    storm = rf.Storm(storm.dataset.assign_coords(station=["007", "Ögärde"]))
    rf.save(storm, tmp_path / "storm.nc")
    return storm, tmp_path / "storm.nc"


def test_a_storm_comes_back_whole_and_stamped(saved):
    storm, path = saved
    back = rf.open_storm(path).dataset
    assert back.equals(storm.dataset) and back.attrs["rainfield_format"] == 2
    assert list(back["station"].values) == ["007", "Ögärde"]


def test_a_newer_format_asks_for_an_upgrade(saved):
    with netCDF4.Dataset(saved[1], "a") as file:
        file.rainfield_format = 99
    with pytest.raises(rf.RainfieldError, match=r"version 99.*Upgrade"):
        rf.open_storm(saved[1])


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b"time,rain\n",
        lambda b: b[: len(b) // 2],
        lambda b: b[: len(b) // 2] + bytes(8) + b[len(b) // 2 + 8 :],
    ],
    ids=["empty", "text", "cut short", "eight bytes lost"],
)
def test_a_damaged_file_is_named(saved, damage):
    saved[1].write_bytes(damage(saved[1].read_bytes()))
    with pytest.raises(rf.RainfieldError, match=r"storm\.nc: it is damaged"):
        rf.open_storm(saved[1])


def test_the_wrong_kind_of_file_is_named(saved, tmp_path):
    with pytest.raises(rf.RainfieldError, match="is not a fit"):
        rf.open_fit(saved[1])
    with pytest.raises(rf.RainfieldError, match="no file"):
        rf.open_storm(tmp_path / "absent.nc")
    rf.save(xr.Dataset(attrs={"rainfield_kind": "nowcast"}), tmp_path / "other.nc")
    with pytest.raises(rf.RainfieldError, match="holds a nowcast"):
        rf.open_storm(tmp_path / "other.nc")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    before = saved[1].read_bytes()
    with pytest.raises(rf.RainfieldError, match="No space"), replacing(saved[1]) as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert saved[1].read_bytes() == before
    assert list(saved[1].parent.iterdir()) == [saved[1]]


def test_outputs_that_cannot_or_must_not_be_written(saved, tmp_path):
    (tmp_path / "link.nc").symlink_to(saved[1])
    for output, message in [
        (saved[1], "overwrite the input"),
        (tmp_path / "link.nc", "overwrite the input"),
        (tmp_path / "absent" / "out.nc", "no folder"),
        (tmp_path, "is a folder"),
        (tmp_path / ("x" * 300), "Cannot write"),
    ]:
        with pytest.raises(rf.RainfieldError, match=message):
            check_output(output, [saved[1]])


@pytest.mark.parametrize(
    ("name", "shape", "gauges", "metres"),
    [
        ("newcastle", (78, 72, 72), 15, 500),
        ("gothenburg-0725", (49, 48, 37), 10, 2000),
        ("netherlands", (40, 128, 128), 0, 1000),
    ],
)
def test_the_real_events_open(data, name, shape, gauges, metres):
    storm = rf.open_storm(data / "events" / f"{name}.nc")
    assert (storm.shape, storm.gauge.shape[1]) == (shape, gauges)
    assert_allclose(storm.spacing, (-metres, metres))


def test_the_example_storm_is_read_the_right_way_up_and_in_mm_per_hour():
    storm = rf.load_example("gothenburg")
    assert storm.shape == (31, 48, 37) and storm.gauge.shape == (31, 11)
    radar, gauge = storm.radar.values[:, *storm.gauge_cells], storm.gauge.values
    assert np.corrcoef(radar.ravel(), gauge.ravel())[0, 1] > 0.55  # 0.09 upside down
    assert 0.2 < radar.sum() / gauge.sum() < 0.5
    tips = gauge / 12 / storm.gauge["gauge_resolution"].values
    assert_allclose(tips, tips.round(), atol=1e-6)
    assert (storm.radar == 0).mean() > 0.1
    assert "OpenMRG" in storm.dataset.attrs["source"] and "BY-SA" in storm.dataset.attrs["license"]
