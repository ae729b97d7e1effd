import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.io.settings import Settings
from rainfield.live import watching
from rainfield.live.gauges import GaugeTables
from tests.storms import make_storm, shower

RADAR = shower(10, 10, 14, (5, 1), (0, 1), 2.5)
STORM = make_storm(RADAR, 2 * RADAR[:, [5, 4], [4, 8]], [(5, 4), (4, 8)])
QUICK = {"settings": {"padding": 4, "iterations": 1, "lag": 0.0, "shift_east": 0.0}, "cores": 1}
QUICK |= {"draws": 5, "tune": 5, "random_seed": 1, "steps": 2, "members": 2, "last": 4}
HEADER = "time,station,x,y,rain (mm/h)\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    Path("in/gauges.csv").write_text(HEADER)


def deliver(scan, name=None):
    path, one = Path(f"in/{name or scan}.nc"), STORM.dataset[["radar"]].isel(time=[scan])
    one.drop_attrs(deep=False).to_netcdf(path)
    return path


def rows(*scans):
    table = STORM.gauge[list(scans)].to_dataframe().reset_index()
    return table[["time", "station", "station_x", "station_y", "gauge"]].to_csv(
        header=False, index=False
    )


def report(text):
    with Path("in/gauges.csv").open("a") as file:
        file.write(text)


def result(kind, scan):
    return xr.load_dataset(f"out/{kind}_{pd.Timestamp(STORM.time[scan]):%Y%m%dT%H%M%S}.nc")


def follow(monkeypatch, *events, **more):
    """Each event happens once the watch is idle. The lines that follow each."""
    lines, events = [[]], list(events)

    def idle(seconds):
        if not events:
            raise KeyboardInterrupt
        events.pop(0)()
        lines.append([])

    monkeypatch.setattr(watching, "sleep", idle)
    with pytest.raises(KeyboardInterrupt):
        rf.watch("in", "out", log=lambda line: lines[-1].append(line), **QUICK | more)
    return ["\n".join(some) for some in lines]


@pytest.mark.long
def test_it_survives_what_a_feed_does_and_says_so(monkeypatch):
    def half_written():
        path = deliver(3)
        path.write_bytes(path.read_bytes()[:3000])

    def at_gauge(scan):
        return result("merged", scan)["rain_rate_mean"].values[0, 5, 4]

    seen = []
    report(rows(0, 1, 2))
    for scan in range(3):
        deliver(scan)
    lines = follow(
        monkeypatch,
        half_written,
        lambda: deliver(3),
        lambda: (seen.append(at_gauge(3)), report(rows(3)[:30])),
        lambda: report(rows(3)[30:]),
        lambda: deliver(3, "again"),
        lambda: deliver(5),
        lambda: deliver(4),
        lambda: deliver(0, "old"),
        lambda: STORM.dataset[["radar"]].isel(time=[6], x=slice(5)).to_netcdf("in/other.nc"),
        lambda: deliver(6),
        gauges="in/gauges.csv",
    )
    wanted = ["New scan", "half-written", "New scan", "", "Late gauge", "repeats", "Missing scan"]
    wanted += ["Late or changed", "too late", "does not go with", "New scan"]
    assert [w for w, line in zip(wanted, lines, strict=True) if w not in line] == [], lines
    assert at_gauge(3) == pytest.approx(STORM.gauge.values[3, 0], 1e-3) != seen[0]
    assert (
        np.corrcoef(result("merged", 4)["rain_rate_mean"].values.ravel(), RADAR[4].ravel())[0, 1]
        > 0.8
    )
    assert result("nowcast", 6)["time"].values.tolist() == STORM.time[7:9].tolist()
    assert len(list(Path("out").glob("merged_*"))) == 7 and not list(Path("out").glob(".*"))


@pytest.mark.long
def test_housekeeping_takes_nothing_from_the_results(monkeypatch):
    def tidy_up():
        kept.extend(result("merged", scan) for scan in range(3))
        Path("in/1.nc").unlink()
        Path("in/gauges.csv").write_text(HEADER + rows(3))
        deliver(3)

    kept = []
    report(rows(0, 1, 2))
    for scan in range(3):
        deliver(scan)
    lines = follow(monkeypatch, tidy_up, gauges="in/gauges.csv", gauge_interval="10min")
    assert lines[1].count("wrote") == 1 and "Missing" not in lines[1], lines
    for scan, before in enumerate(kept):
        xr.testing.assert_identical(result("merged", scan), before)


@pytest.mark.long
def test_a_restart_repeats_nothing_and_gives_what_an_unbroken_watch_does():
    report(rows(*range(8)))
    lines, run = [], QUICK | {"gauges": "in/gauges.csv", "once": True}
    for scans in (range(6), range(6, 8)):
        for scan in scans:
            deliver(scan)
        lines.clear()
        rf.watch("in", "out", log=lines.append, **run)
    assert "Restarted" in lines[0] and sum("wrote" in line for line in lines) == 2, lines
    broken = result("nowcast", 7), result("merged", 7)
    shutil.rmtree("out")
    rf.watch("in", "out", log=lines.append, **run)
    xr.testing.assert_equal(broken[0], result("nowcast", 7))
    xr.testing.assert_equal(broken[1], result("merged", 7))


@pytest.mark.long
def test_the_command_takes_another_model_and_ends_at_until():
    STORM.dataset[["radar"]].to_netcdf("in/all.nc")
    line = "watch in --model advection-diffusion --set imputed_steps=0 --draws 4 --tune 2 --cores 1"
    found = CliRunner().invoke(
        main, f"{line} --start 2020-06-01T00:20 --until 2020-06-01T00:30 -o out"
    )
    assert found.exit_code == 0, found.output
    assert len(list(Path("out").glob("*.nc"))) == 4 and result("merged", 3).sizes["time"] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent -o out", "no folder absent"),
        ("in -o in", "outside in"),
        ("in --model rounded-gauge -o out", "needs a radar nowcast"),
        ("in --units furlongs -o out", "--units"),
    ],
)
def test_what_cannot_work_is_refused_at_once(line, message):
    found = CliRunner().invoke(main, f"watch {line}", catch_exceptions=False)
    assert found.exit_code == 1 and message in found.output


def test_old_lines_of_a_growing_table_are_not_parsed_again():
    tables, sizes = GaugeTables([Path("in/gauges.csv")], [], Path("copies")), []
    for day in pd.date_range("2020-06-01", periods=9):
        times = pd.date_range(day, periods=144, freq="10min")
        report("".join(f"{time},a,0,0,{day.day}\n" for time in times))
        assert tables.have_changed() and not tables.have_changed()
        found = tables.network((times.values[-9], times.values[-1]), Settings(), [])
        assert found.readings["rain"].tolist()[-288:].count(day.day) == 144
        sizes.append(Path("copies/0/gauges.csv").stat().st_size)
    assert sizes[-1] == sizes[-4] < 0.5 * Path("in/gauges.csv").stat().st_size
    Path("in/gauges.csv").write_text(f"{HEADER}{times[-1]},b,0,0,7\n")
    assert tables.have_changed()
    found = tables.network((times.values[-9], times.values[-1]), Settings(), [])
    assert found.readings["station"].tolist() == ["b"]
