"""Writes a release's folder. It is a record: never remake it to make a test pass.

    PYTHONPATH=CHECKOUT python make_fixtures.py NUMBER

CHECKOUT is a git checkout of that release's commit.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import inventory
import numpy as np
from inventory import FITS, JOBS, run

import rainfield as rf
from rainfield.inference.chain import Chains

RELEASE = inventory.RELEASES[int(sys.argv[1]) - 1]
FILES = RELEASE.files


def write_storms():
    sizes = {"scans": 6, "rows": 8, "columns": 6, "gauges": 5}
    storm = rf.simulate(**sizes, imputed_steps=1, mean=0.8, random_seed=3)
    # Buckets of 0.1 mm, read every 10 minutes; one gap in a gauge, and one in the radar.
    radar, gauge = storm.radar.values.copy(), 0.6 * np.round(storm.gauge.values / 0.6)
    radar[1, 0, 0] = gauge[2, 1] = np.nan
    dataset = storm.with_readings(radar=radar, gauge=gauge).dataset
    dataset = dataset.assign(gauge_resolution=("station", np.full(sizes["gauges"], 0.1)))
    rf.save(rf.Storm(dataset.isel(time=slice(4))), RELEASE.storm)
    rf.save(rf.Storm(dataset.isel(time=slice(4, None))), RELEASE.later)


def write_checkpoint(name):
    whole = Chains.run

    def interrupted(self, chain, report):
        whole(self, chain, lambda _, done: done < inventory.SWEEPS_DONE[chain])
        if chain == 1:
            raise KeyboardInterrupt

    with mock.patch.object(Chains, "run", interrupted):
        assert inventory.invoke(*RELEASE.fit_command(name, "fit.nc")).exit_code == 130
    shutil.move("fit.nc.checkpoint", f"{name}.checkpoint")


def write_fit(name):
    """As an archive, because two thirds of so small a NetCDF file are padding."""
    run(*RELEASE.fit_command(name, f"{name}.nc"))
    if name in inventory.INTERRUPTED:
        write_checkpoint(name)
    pack(name, Path().glob(f"{name}.*"))


def write_jobs():
    """Each archive has what a job left half way, and in `unbroken` what it gives in the end."""
    # Release 2 is stopped where it would write its result.
    writers = {
        "fit-in-pieces": "rainfield.io.files.save",
        "merge-in-pieces": "rainfield.prediction.pieces.running.Assembly.assembled",
        "merge-whole": "rainfield.prediction.grids.merged",
    }
    for name, line in JOBS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("unbroken").mkdir()
            with contextlib.chdir("unbroken"):
                shutil.copy(RELEASE.storm, "storm.nc")
                if name == "watch":
                    inventory.deliver(RELEASE, range(4))
                if name != "sweep":
                    run(*line.split())
                shutil.rmtree("in", ignore_errors=True)
                Path("storm.nc").unlink()
            shutil.copy(RELEASE.storm, "storm.nc")
            if name == "watch":
                inventory.deliver(RELEASE, range(3))
            if name in writers:
                with (
                    mock.patch(writers[name], side_effect=KeyboardInterrupt),
                    mock.patch("rainfield.cli.products._WORTH_SAVING_SECONDS", 0),
                ):
                    assert inventory.invoke(*line.split()).exit_code == 130
            else:
                run(*line.split())
            if name == "fit-in-pieces":
                with contextlib.chdir("unbroken"):
                    pack("pieces", [Path("pieces.nc")])
                    Path("pieces.nc").unlink()
            pack(f"job-{name}", Path().iterdir())


def pack(name, paths):
    with tarfile.open(FILES / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(paths):
            archive.add(path, filter=anonymous)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def write_merges():
    arrays = {}
    for name in FITS:
        rain = rf.merge(RELEASE.open(name), random_seed=1)
        arrays[f"{name} mean"] = rain["rain_rate_mean"].values
        arrays[f"{name} sd"] = rain["rain_rate_sd"].values
        arrays[f"{name} median"] = rain["rain_rate_quantile"].sel(quantile=0.5).values
    np.savez_compressed(FILES / "merges.npz", **arrays)


def printed_keys(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return inventory.json_keys(RELEASE, name)


def write_json(name, sections):
    """One entry to a line."""
    parts = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    (FILES / f"{name}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def main():
    git = ["git", "-C", Path(rf.__file__).parent, "rev-parse", "HEAD"]
    if not subprocess.check_output(git, text=True).startswith(RELEASE.commit):
        raise SystemExit(f"{rf.__file__} is not {RELEASE}. Put {RELEASE.commit} on PYTHONPATH.")
    shutil.rmtree(FILES, ignore_errors=True)
    FILES.mkdir()
    write_storms()
    for name in FITS:
        write_fit(name)
    run("merge", "spectral.nc", "-o", FILES / "merged.nc")
    run("nowcast", "spectral.nc", "--steps", 2, "--members", 3, "-o", FILES / "nowcast.nc")
    write_merges()
    names = ["storm", "later", "merged", "nowcast", *FITS]
    if RELEASE.number > 1:
        write_jobs()
        names.append("pieces")
    opened = {name: RELEASE.open(name) for name in names}
    write_json("manifest", {name: inventory.contents(tree) for name, tree in opened.items()})
    surface = {
        "library": inventory.library(),
        "commands": inventory.commands(),
        "settings": inventory.settings(),
        "results": inventory.results(),
        "json": {name: printed_keys(name) for name in inventory.JSON_COMMANDS},
        "outputs": {name: inventory.layout(opened[name]) for name in ("merged", "nowcast")},
    }
    write_json("surface", surface)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
