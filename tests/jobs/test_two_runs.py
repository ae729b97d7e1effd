"""A command in a process of its own, held up just before it gives a written file its name."""

import shutil
import subprocess
import sys
from contextlib import chdir, contextmanager
from pathlib import Path

import pytest
import xarray as xr

from tests.releases.inventory import SECOND, deliver, invoke, run

pytestmark = pytest.mark.long

HELD_UP = """
import pathlib, sys
from rainfield.cli import main

replace = pathlib.Path.replace

def wait_and_replace(scratch, target):
    if target.match(sys.argv[1]):
        print("held up", flush=True)
        sys.stdin.read()
    return replace(scratch, target)

pathlib.Path.replace = wait_and_replace
main(sys.argv[2:])
"""
SHORT = "--draws 6 --tune 2 --seed 1 --cores 1 --quiet"
SPECTRAL = f"--set padding=2 --set iterations=2 {SHORT}"
CHAINED = f"--model rounded-gauge --set random_effect=false {SHORT}"
MERGE = f"merge storm.nc --pieces -o rain.nc {SPECTRAL}"


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for name in ("unbroken", "broken"):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        shutil.copyfile(SECOND.storm, "storm.nc")
        deliver(SECOND, range(3))


@contextmanager
def held_up(line, at):
    command = [sys.executable, "-c", HELD_UP, at, *line.split()]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as first:
        try:
            assert "held up\n" in first.stdout
            yield first
        finally:
            first.kill()


def contents():
    return {path: path.stat().st_mtime_ns * path.is_file() for path in Path().rglob("*")}


def assert_refused(line, first):
    before = contents()
    second = invoke(*line.split())
    assert second.exit_code == 1 and "is in use by another run" in second.stderr
    assert "--resume" not in second.stderr and "afresh" not in second.stderr
    assert sys.platform == "win32" or f"process {first.pid} " in second.stderr
    assert contents() == before


def assert_as_if_unbroken(line):
    with chdir("../unbroken"):
        run(*line.split())
        expected = set(contents())
    assert set(contents()) == expected
    assert not [
        path for path in expected if path.name.startswith(".") or ".checkpoint" in path.name
    ]
    for path in Path().rglob("*.nc"):
        xr.testing.assert_equal(xr.load_datatree(path), xr.load_datatree("../unbroken" / path))


def test_of_two_runs_to_one_output_the_first_writes_its_own_rain():
    with held_up(MERGE, "rain.nc") as first:
        for line in (
            f"{MERGE} --seed 2",
            f"{MERGE} --resume",
            MERGE.replace("--pieces", "--whole"),
            MERGE.replace("merge", "nowcast"),
            f"merge {SECOND.unpack('spectral')} -o rain.nc",
            f"fit storm.nc -o rain.nc {CHAINED}",
        ):
            assert_refused(line, first)
        Path("spectral.nc").unlink()
        first.communicate()
    assert first.returncode == 0
    assert_as_if_unbroken(MERGE)


@pytest.mark.parametrize(
    ("line", "at", "again"),
    [
        (MERGE, "rain.nc", "--resume"),
        (f"fit storm.nc -o fit.nc {CHAINED}", "chain-1.npz", "--resume"),
        (f"sweep storm.nc --vary dry_depth=0.02,0.03 -o sweep {CHAINED}", "fit-*=0.03-*.nc", ""),
        (f"watch in --once --steps 1 --members 2 -o out {SPECTRAL}", "nowcast_*.nc", ""),
    ],
    ids=["merge", "fit", "sweep", "watch"],
)
def test_a_run_is_refused_while_another_lives_and_takes_over_once_it_is_killed(line, at, again):
    with held_up(line, at) as first:
        assert_refused(line, first)
    assert list(Path().rglob(".*.lock")) and list(Path().rglob(".*.partial.*"))
    assert "afresh" not in run(*line.split(), *again.split()).stderr
    assert_as_if_unbroken(line)
