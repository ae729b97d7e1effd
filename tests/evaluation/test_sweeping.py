import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import xarray as xr

import rainfield as rf
from rainfield.evaluation import sweep, sweeping, validate, waic

VARY = {"radar_floor": [2, -1, 1]}


@pytest.fixture(scope="module")
def swept(small, quick, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return sweep(small, vary=VARY, folder=folder, cores=1, **quick), folder


def test_fits_are_ranked_and_a_failure_loses_no_other(swept, quick):
    found, folder = swept
    table = found.table
    assert table["rank"].tolist()[:2] == [1, 2] and table["waic"][0] < table["waic"][1]
    assert table["radar_floor"][2] == -1 and "radar_floor must" in table["error"][2]
    assert found.best == quick["settings"] | {"radar_floor": table["radar_floor"][0]}
    assert table["waic"][0] == pytest.approx(-2 * waic(rf.open_fit(folder / table["file"][0])).elpd)
    assert "radar_floor=-1 FAILED" in str(found)
    assert table["convergence"][0] == "not converged" and not table["converged"][0]
    assert not list(folder.glob("*.checkpoint/chain*"))


def test_only_what_is_missing_or_damaged_is_fitted_again(small, quick, swept, monkeypatch):
    (found, folder), fitted, fit_storm = swept, [], sweeping.fit_storm

    def fitting(storm, model, settings, **run):
        fitted.append(settings["radar_floor"])
        return fit_storm(storm, model, settings, **run)

    monkeypatch.setattr(sweeping, "fit_storm", fitting)
    next(folder.glob("fit-radar_floor=1-*.nc")).write_text("cut short")
    again = sweep(small, vary=VARY, folder=folder, cores=1, **quick | {"random_seed": None})
    assert fitted == [-1, 1] and again.table.equals(found.table)


def test_a_folder_never_mixes_two_sweeps(small, quick, swept):
    with pytest.raises(rf.RainfieldError, match="differs from this one in its draws, data"):
        sweep(small.select(last=5), vary=VARY, folder=swept[1], **quick | {"draws": 9})


@pytest.mark.long
def test_a_dask_cluster_gives_the_local_results(small, quick, swept, tmp_path):
    distributed = pytest.importorskip("distributed")
    local, folder = swept
    shape = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", scheduler_port=0, **shape) as cluster:
        address = cluster.scheduler_address
        remote = sweep(small, vary=VARY, folder=tmp_path, scheduler=address, **quick)
        scores = validate(small, folds=2, scheduler=cluster, **quick)
    assert remote.table.equals(local.table)
    xr.testing.assert_equal(*(rf.open_fit(f / local.table["file"][0]) for f in (folder, tmp_path)))

    here = {"vary": {"radar_floor": [0.1]}, "folder": tmp_path / "folds", "cores": 1}
    row = sweep(small, leave_out="gauges", folds=2, **here, **quick).table.iloc[0]
    assert all(row[key] == scores.headline[key] for key in ("crps", "rmse", "coverage_90", "d2"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"radar_floor": 3}}, "Give a list of values"),
        ({"vary": {"mean": [np.random.default_rng]}}, "Give priors as text"),
        ({"vary": {"radar_flor": [1, 2]}}, "Every fit of the sweep failed.*Did you mean"),
        ({"settings": {"radar-floor": 2}}, "both set and varied"),
        ({"rank_by": "crps"}, "Add --leave-out"),
        ({"rank_by": "waic", "leave_out": "gauges"}, "Choose from: crps"),
    ],
)
def test_bad_arguments_are_named(small, quick, tmp_path, arguments, message):
    with pytest.raises(rf.RainfieldError, match=message):
        sweep(small, folder=tmp_path, cores=1, **quick | {"vary": VARY} | arguments)


@pytest.mark.slow
def test_a_killed_sweep_leaves_no_process_and_resumes(small, quick, tmp_path):
    rf.save(small, tmp_path / "storm.nc")
    folder, vary = tmp_path / "killed", {"imputed_steps": range(6)}
    quick = quick | {"model": "advection-diffusion", "settings": {}}
    command = [sys.executable, "-m", "rainfield", "sweep", tmp_path / "storm.nc", "-o", folder]
    command += "--vary imputed_steps=0..5 --draws 14 --tune 2 --seed 1 --cores 2 --quiet".split()  # noqa: SIM905
    with subprocess.Popen(command) as process:
        while not (done := list(folder.glob("fit-*.nc"))):
            assert process.poll() is None
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGKILL)
    alive = psutil.wait_procs(workers, timeout=20)[1]
    assert workers and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    assert len(list(folder.glob("fit-*.nc"))) < 6

    written = done[0].stat().st_mtime_ns
    resumed = sweep(small, vary=vary, folder=folder, cores=1, **quick)
    assert done[0].stat().st_mtime_ns == written
    unbroken = sweep(small, vary=vary, folder=tmp_path / "unbroken", cores=1, **quick)
    assert resumed.table.equals(unbroken.table)
