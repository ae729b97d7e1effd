"""One seed gives one result, wherever the pieces run and however often they are interrupted."""

import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.inference import planning
from rainfield.inference.pieces import fits
from rainfield.jobs import tasks
from rainfield.prediction import running

pytestmark = pytest.mark.long
FITTING = "--pieces --draws 10 --tune 20 --seed 1 --set iterations=2 --set padding=8 --quiet"
FITTING += " --set lag=0.0 --set shift_east=0.0 --set shift_north=0.0"
MERGE = f"merge storm.nc --members 2 {FITTING} -o rain.nc"


def call(line, status=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def folder(storm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rf.save(storm, "storm.nc")


@pytest.fixture(scope="module")
def expected(fit):
    return rf.merge(fit, members=2, cores=1)


def test_a_stored_fit_and_local_processes_give_what_one_process_does(fit, expected):
    assert "Total rain" in call(f"{MERGE} --cores 2")
    xr.testing.assert_equal(xr.load_dataset("rain.nc"), expected)
    call(f"fit storm.nc --model spectral {FITTING} --cores 1 -o fit.nc")
    call(f"nowcast storm.nc {FITTING} --cores 1 -o direct.nc")
    call("nowcast fit.nc --cores 1 -o stored.nc")
    xr.testing.assert_equal(xr.load_dataset("direct.nc"), xr.load_dataset("stored.nc"))
    xr.testing.assert_equal(rf.merge(rf.open_fit("fit.nc"), members=2, cores=1), expected)


def test_python_fits_a_storm_as_the_command_does(storm, settings, expected):
    keywords = {"settings": settings | {"iterations": 2}, "draws": 10, "tune": 20, "cores": 1}
    with pytest.warns(rf.ConvergenceWarning, match="pieces"):
        rain = rf.merge(storm, members=2, pieces=True, random_seed=1, **keywords)
    xr.testing.assert_equal(rain, expected)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same(expected):
    distributed = pytest.importorskip("distributed")
    shape = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", scheduler_port=0, **shape) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_one():
            while not (busy := [worker for worker, keys in client.processing().items() if keys]):
                time.sleep(0.05)
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_one, daemon=True).start()
        call(f"{MERGE} --scheduler {cluster.scheduler_address}")
    assert killed
    xr.testing.assert_equal(xr.load_dataset("rain.nc"), expected)


def test_an_interrupted_job_goes_on_without_repeating_a_piece(expected, monkeypatch, tmp_path):
    made, piece = [], fits._piece

    def interrupted(fit, where):
        if len(made) == 3:
            made.append("stop")
            raise KeyboardInterrupt
        made.append((tuple(where["tile"]), tuple(where["box"])))
        return piece(fit, where)

    monkeypatch.setattr(fits, "_piece", interrupted)
    assert "add --resume" in call(f"{MERGE} --cores 1", 130)
    assert "differs from this one in its products" in call(f"{MERGE} --resume --members 3", 1)
    call(f"{MERGE} --cores 1 --resume".replace("--seed 1", ""))
    assert len(set(made)) == len(made) > 4
    xr.testing.assert_equal(xr.load_dataset("rain.nc"), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rain.nc", "storm.nc"]


def test_python_takes_the_commands_job_for_its_own(settings, monkeypatch):
    made, piece = [], fits._piece

    def only_one(fit, where):
        if made:
            raise KeyboardInterrupt
        made.append(where)
        return piece(fit, where)

    monkeypatch.setattr(fits, "_piece", only_one)
    call(f"{MERGE} --cores 1", 130)
    keywords = {"settings": settings | {"iterations": 2}, "draws": 10, "tune": 20, "cores": 1}
    with pytest.raises(KeyboardInterrupt):  # another job would be refused before its next piece
        rf.merge("storm.nc", members=2, pieces=True, output="rain.nc", resume=True, **keywords)


def test_a_whole_merge_goes_on_from_its_fit(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    line = MERGE.replace("--pieces", "--last 4")
    call(line.replace("rain.nc", "unbroken.nc"))
    monkeypatch.setattr(planning, "_WORTH_SAVING_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(running, "assembled", interrupted)
        assert "add --resume" in call(line, 130)
    monkeypatch.setattr(planning, "fit_storm", None)
    call(f"{line} --resume")
    xr.testing.assert_equal(xr.load_dataset("rain.nc"), xr.load_dataset("unbroken.nc"))


def test_a_lost_process_is_replaced(tmp_path):
    def dies_once(flag):
        if not flag.exists():
            flag.touch()
            os._exit(9)
        return "done"

    with tasks.Workers(2) as workers:
        work = iter([(0, partial(dies_once, tmp_path / "flag")), (1, int)])
        assert dict(workers.run(work, 2, tries=2)) == {0: "done", 1: 0}


def test_what_is_too_large_is_refused_before_any_work(monkeypatch, tmp_path):
    monkeypatch.setattr(fits, "_piece", None)
    assert "even in pieces" in call(
        "nowcast storm.nc --pieces --steps 900 --members 900 -o n.nc", 1
    )
    assert "lag" in call("merge storm.nc --pieces --set lag=nonsense -o n.nc", 1)
    assert [path.name for path in tmp_path.iterdir()] == ["storm.nc"]


@pytest.mark.filterwarnings("ignore:The storm names no projection")
def test_a_geotiff_holds_what_is_returned_without_one(fit, expected, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    rf.merge(fit, members=2, cores=1, output="rain.tif")
    with rasterio.open("rain.tif") as raster:
        means = raster.read(list(range(1, expected.sizes["time"] + 1)))
    np.testing.assert_array_equal(means, expected["rain_rate_mean"].sortby("y", ascending=False))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rain.tif", "storm.nc"]


def test_gauges_alone_are_refused(storm):
    rf.save(storm.with_readings(radar=np.nan * storm.radar), "storm.nc")
    assert "rounded-gauge" in call(MERGE, 1)
