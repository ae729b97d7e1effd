"""Jobs that release 2 left unfinished go on from their folders after an upgrade."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.models import WORKFLOWS
from tests.releases import inventory
from tests.releases.inventory import JOBS, SECOND, run


def go_on(name, *flags):
    return run(*JOBS[name].split(), *flags)


@pytest.fixture
def no_fitting(monkeypatch):
    for workflow in WORKFLOWS.values():
        monkeypatch.setattr(workflow, "start", None)
    monkeypatch.setattr("rainfield.inference.fitting.judged", None)


def assert_same_rain(path):
    """Within the Monte Carlo error of two means, with a floor for the cells that are dry."""
    new, old = xr.load_dataset(path), xr.load_dataset(Path("unbroken", path))
    assert not set(inventory.layout(old)) - set(inventory.layout(new))
    error = np.hypot(new["rain_rate_sd"], old["rain_rate_sd"]) / np.sqrt(inventory.DRAWS) + 0.01
    scores = ((new["rain_rate_mean"] - old["rain_rate_mean"]) / error).values
    assert np.abs(scores).max() < 6 and np.mean(scores**2) < 2


@pytest.mark.parametrize("name", ["merge-in-pieces", "merge-whole"])
def test_a_merge_goes_on_without_fitting_again(name, no_fitting):
    SECOND.unpack(f"job-{name}")
    assert "afresh" not in go_on(name, "--resume").stderr
    assert_same_rain("rain.nc")
    assert not Path("rain.nc.checkpoint").exists()


def test_a_fit_in_pieces_goes_on_without_fitting_again(no_fitting):
    unbroken = SECOND.open("pieces")
    Path("pieces.nc").unlink()
    SECOND.unpack("job-fit-in-pieces")
    go_on("fit-in-pieces", "--resume")
    xr.testing.assert_equal(rf.open_fit("pieces.nc"), unbroken)


def test_a_stored_fit_in_pieces_merges_and_nowcasts():
    SECOND.unpack("job-merge-in-pieces")
    run("merge", SECOND.unpack("pieces"), "--members", 3, "--cores", 1, "-o", "new.nc")
    Path("new.nc").rename("rain.nc")
    assert_same_rain("rain.nc")
    forecast = rf.nowcast(rf.open_fit("pieces.nc"), steps=2, members=3, cores=1)
    assert forecast["rain_rate"].shape == (3, 2, 8, 6) and forecast["rain_rate"].max() > 0


def test_a_sweep_is_ranked_from_its_stored_fits(no_fitting):
    SECOND.unpack("job-sweep")
    stored = sorted(Path("sweep").glob("*.nc"))
    found = json.loads(go_on("sweep", "--json").stdout)
    assert len(found["table"]) == 2 and sorted(Path("sweep").glob("*.nc")) == stored


def test_a_watch_goes_on_with_the_next_scan():
    SECOND.unpack("job-watch")
    written = {path: path.read_bytes() for path in Path("out").glob("[!.]*.nc")}
    inventory.deliver(SECOND, [3])
    log = go_on("watch").stdout
    assert "Restarted" in log and log.count("wrote") == 1
    assert all(path.read_bytes() == content for path, content in written.items())
    names = [sorted(p.name for p in Path(f).glob("[!.]*.nc")) for f in ("out", "unbroken/out")]
    assert names[0] == names[1]
    assert_same_rain(max(Path("out").glob("merged_*.nc")))
