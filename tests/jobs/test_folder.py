import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import rainfield as rf
from rainfield.io.writing.atomic import replacing
from rainfield.jobs import folder as folders
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import CHAINS, PIECES, SWEEP, WATCH
from rainfield.jobs.outputs import beside, claimed, wait_for_orphans
from tests.releases.inventory import SECOND, invoke

JOB = {"data": "a", "draws": 5, "seed": 1, "versions": '{"numpy": "2"}'}
RESULTS = {
    CHAINS: "chain-0.npz",
    PIECES: "gauges-0.nc",
    SWEEP: f"fit-{'long=1-' * 11}0123abcd.fold-10.json",
    WATCH: "merged_20200601T000000.nc",
}
every_kind = pytest.mark.parametrize("kind", RESULTS, ids=lambda kind: kind.name)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files():
    return sorted(path.as_posix() for path in Path().rglob("*"))


def started(kind, root="saved"):
    """A folder with one result."""
    with JobFolder(root, kind).held() as folder:
        folder.join(JOB, resume=False, seeded=True)
        with folder.writing(RESULTS[kind]) as scratch:
            scratch.write_text("done")
    return folder


def left_half_written(target):
    with replacing(target) as scratch:
        scratch.write_text("half")
    Path(target).rename(scratch)
    return scratch


def enter(context):
    with context:
        pass


@every_kind
def test_a_second_holder_of_any_kind_is_refused_and_touches_nothing(kind):
    with JobFolder("saved", kind).held() as first, first.scratch():
        first.join(JOB, resume=False, seeded=True)
        with first.writing(RESULTS[kind]) as scratch, ThreadPoolExecutor(1) as thread:
            scratch.write_text("half")
            before = files()
            for other in RESULTS:
                with pytest.raises(rf.RainfieldError, match=r"saved is in use.*Wait for"):
                    thread.submit(enter, JobFolder("saved", other).held()).result()
            with pytest.raises(rf.RainfieldError, match="in use"):
                enter(JobFolder("saved", kind).held())
            assert files() == before
    assert sorted(os.listdir(first)) == sorted([kind.description, RESULTS[kind]])  # noqa: PTH208


@pytest.mark.parametrize(
    "job",
    [
        lambda storm: rf.fit(rf.models.rounded_gauge(storm), checkpoint="saved", resume=True),
        lambda storm: rf.fit(rf.models.spectral(storm), checkpoint="saved", pieces=True),
        lambda storm: rf.evaluation.sweep(storm, vary={"imputed_steps": [0]}, folder="saved"),
        lambda storm: rf.watch(".", "saved", once=True),
    ],
    ids=["fit", "pieces", "sweep", "watch"],
)
def test_python_is_refused_a_folder_that_another_thread_holds(job):
    storm = rf.open_storm(SECOND.storm)
    with JobFolder("saved", CHAINS).held(), ThreadPoolExecutor(1) as thread:
        with pytest.raises(rf.RainfieldError, match="saved is in use"):
            thread.submit(job, storm).result()
        assert files() == ["saved", "saved/.rainfield.lock"]


@every_kind
def test_a_holder_clears_what_was_half_written_but_not_of_other_outputs(kind):
    folder = started(kind)
    (folder / RESULTS[kind]).unlink()
    other = left_half_written(folder.root / "rain.nc")
    stale = [left_half_written(folder / name) for name in (RESULTS[kind], kind.description)]
    stale += [folder / ".0123456789ab.partial.nc", folder / ".rainfield-abc"]
    stale[-2].touch()
    (stale[-1] / "job").mkdir(parents=True)
    with folder.held():
        assert other.exists() and not any(path.exists() for path in stale)


@pytest.mark.parametrize("name", ["rain.nc", "rain[1].nc", f"{'x' * 200}.nc", "rain.tif"])
def test_an_output_loses_its_own_half_written_files_alone(name):
    others = [left_half_written(n) for n in ("rain1.nc", f"{name}.nc", f"{'x' * 201}.nc")]
    left_half_written(name)
    if name.endswith(".tif"):
        left_half_written("rain.series.csv")
    enter(beside(name))
    assert files() == sorted(path.name for path in others)


def test_an_output_needs_no_room_in_its_name_for_a_checkpoint_that_is_not_used():
    name = f"{'x' * 250}.nc"
    with pytest.raises(KeyboardInterrupt), beside(name):
        raise KeyboardInterrupt
    with beside(name), replacing(name) as scratch:
        scratch.write_text("rain")
    assert files() == [name]


def test_another_job_does_not_start_among_results_that_cannot_be_deleted(monkeypatch):
    def unlink(path, missing_ok=False):
        raise PermissionError(errno.EACCES, "It is open in another program")

    folder = started(PIECES)
    monkeypatch.setattr(Path, "unlink", unlink)
    with pytest.raises(rf.RainfieldError, match=r"gauges-0\.nc: It is open"):
        folder.join(JOB | {"data": "b"}, resume=False, seeded=True)
    assert folder.description() == JOB


def test_an_output_is_one_output_by_any_name():
    Path("link.nc").symlink_to("rain.nc")
    with beside("rain.nc"):
        for name in ("link.nc", Path("rain.nc").absolute()):
            with pytest.raises(rf.RainfieldError, match="in use"):
                enter(beside(name))
        enter(beside("other.nc"))
    assert files() == ["link.nc"]


def test_a_checkpoint_outlasts_a_failure_only_if_it_has_results():
    with pytest.raises(KeyboardInterrupt), beside("rain.nc") as checkpoint:
        with JobFolder(checkpoint, PIECES).held() as folder:
            folder.join(JOB, resume=False, seeded=True)
        raise KeyboardInterrupt
    assert files() == []
    with pytest.raises(KeyboardInterrupt), beside("rain.nc") as checkpoint:
        started(PIECES, checkpoint)
        raise KeyboardInterrupt
    assert folder.has_results
    enter(beside("rain.nc"))
    assert files() == []


def test_a_checkpoint_that_another_run_holds_is_not_cleared_with_its_output():
    with started(CHAINS, "fit.nc.checkpoint").held() as folder:
        enter(beside("fit.nc"))
        assert folder.has_results


@pytest.mark.parametrize("kind", [CHAINS, PIECES, SWEEP], ids=lambda kind: kind.name)
def test_joining_names_what_differs_and_keeps_the_seed(kind):
    folder = started(kind)
    assert folder.join(JOB | {"seed": 2}, resume=True, seeded=False) == 1
    with pytest.raises(rf.RainfieldError, match=r"differs from this one in its draws, seed\. Rep"):
        folder.join(JOB | {"draws": 6, "seed": 2}, resume=True, seeded=True)
    with pytest.warns(UserWarning, match="another version of numpy"):
        folder.join(JOB | {"versions": '{"numpy": "3"}'}, resume=True, seeded=True)
    assert folder.has_results and folder.description() == JOB


def test_pieces_give_way_to_another_job_unless_it_asks_to_resume():
    folder = started(PIECES)
    assert folder.join(JOB | {"data": "b", "seed": 2}, resume=False, seeded=False) == 2
    assert not folder.has_results


@every_kind
def test_damage_is_named_and_only_pieces_are_deleted(kind):
    folder = started(kind)
    with pytest.raises(rf.RainfieldError, match="damaged"), folder.reading(RESULTS[kind]) as path:
        int(path.read_text())
    assert path.exists() != (kind is PIECES)


def test_the_worker_of_a_dead_run_adds_no_result(monkeypatch):
    folder = started(CHAINS)
    monkeypatch.setattr(folders, "is_running", lambda pid: False)
    with pytest.raises(rf.RainfieldError, match="ended"), folder.writing("chain-1.npz") as scratch:
        scratch.write_text("late")
    assert files() == ["saved", "saved/chain-0.npz", "saved/run.json"]


def test_a_worker_that_still_holds_its_checkpoint_is_waited_for():
    holding = threading.Event()
    ending = threading.Event()

    def orphan():
        with JobFolder("saved", CHAINS).held():
            holding.set()
            ending.wait(0.2)
            ending.set()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(orphan)
        holding.wait()
        wait_for_orphans(Path("saved"))
        assert ending.is_set()


def test_threads_that_race_for_an_output_never_share_it():
    def contend(_):
        turns = 0
        while turns < 10:
            try:
                with claimed("rain.nc"):
                    Path("inside").touch(exist_ok=False)
                    Path("inside").unlink()
                    turns += 1
            except rf.RainfieldError as error:
                assert "in use" in str(error)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(contend, range(4)))
    assert files() == []


@pytest.mark.parametrize("fault", [errno.ENOSYS, errno.ENOLCK], ids=errno.errorcode.get)
def test_a_file_system_without_locks_still_keeps_a_second_run_out(fault, monkeypatch):
    def flock(*_):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with claimed("rain.nc"), pytest.raises(rf.RainfieldError, match=r"in use.*delete .*\.pid"):
        enter(claimed("rain.nc"))
    assert files() == []

    dying = "import filelock, os\nwith filelock.SoftFileLock('.rain.nc.lock.pid'): os._exit(0)"
    subprocess.run([sys.executable, "-c", dying], check=True)
    assert files() == [".rain.nc.lock.pid"]
    enter(claimed("rain.nc"))
    assert files() == []


def test_an_update_is_refused_a_fit_that_another_run_is_writing():
    fit = SECOND.unpack("rain-cells")
    before = fit.read_bytes()
    with claimed(fit):
        result = invoke("update", fit, SECOND.later, "-o", fit)
    assert result.exit_code == 1 and "in use by another run" in result.stderr
    assert fit.read_bytes() == before
