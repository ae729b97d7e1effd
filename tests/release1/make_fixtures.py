"""Writes `files/` with release 1. They are a record: never remake them to make a test pass.

To add to them, run this script with a checkout of commit 0d60f64 on PYTHONPATH.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import inventory
import numpy as np
from inventory import FILES, FITS, LATER, STORM, run

import rainfield as rf
from rainfield.inference.chain import Chains


def write_storms():
    sizes = {"scans": 6, "rows": 8, "columns": 6, "gauges": 5}
    storm = rf.simulate(**sizes, imputed_steps=1, mean=0.8, random_seed=3)
    # Buckets of 0.1 mm, read every 10 minutes; one gap in a gauge, and one in the radar.
    radar, gauge = storm.radar.values.copy(), 0.6 * np.round(storm.gauge.values / 0.6)
    radar[1, 0, 0] = gauge[2, 1] = np.nan
    dataset = storm.with_readings(radar=radar, gauge=gauge).dataset
    dataset = dataset.assign(gauge_resolution=("station", np.full(sizes["gauges"], 0.1)))
    rf.save(rf.Storm(dataset.isel(time=slice(4))), STORM)
    rf.save(rf.Storm(dataset.isel(time=slice(4, None))), LATER)


def write_checkpoint(name):
    whole = Chains.run

    def interrupted(self, chain, report):
        whole(self, chain, lambda _, done: done < inventory.SWEEPS_DONE[chain])
        if chain == 1:
            raise KeyboardInterrupt

    with mock.patch.object(Chains, "run", interrupted):
        assert inventory.invoke(*inventory.fit_command(name, "fit.nc")).exit_code == 130
    shutil.move("fit.nc.checkpoint", f"{name}.checkpoint")


def write_fit(name):
    """As an archive, because two thirds of so small a NetCDF file are padding."""
    run(*inventory.fit_command(name, f"{name}.nc"))
    if name in inventory.INTERRUPTED:
        write_checkpoint(name)
    with tarfile.open(FILES / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(Path().glob(f"{name}.*")):
            archive.add(path, filter=anonymous)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def write_merges():
    arrays = {}
    for name in FITS:
        rain = rf.merge(inventory.open_stored(name), random_seed=1)
        arrays[f"{name} mean"] = rain["rain_rate_mean"].values
        arrays[f"{name} sd"] = rain["rain_rate_sd"].values
        arrays[f"{name} median"] = rain["rain_rate_quantile"].sel(quantile=0.5).values
    np.savez_compressed(FILES / "merges.npz", **arrays)


def printed_keys(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return inventory.json_keys(name)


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
    if not (Path(rf.__file__).parent / "models" / "family.py").exists():
        raise SystemExit(f"{rf.__file__} is not release 1. Put commit 0d60f64 on PYTHONPATH.")
    shutil.rmtree(FILES, ignore_errors=True)
    FILES.mkdir()
    write_storms()
    for name in FITS:
        write_fit(name)
    run("merge", "spectral.nc", "-o", FILES / "merged.nc")
    run("nowcast", "spectral.nc", "--steps", 2, "--members", 3, "-o", FILES / "nowcast.nc")
    write_merges()
    names = ["storm", "later", "merged", "nowcast", *FITS]
    opened = {name: inventory.open_stored(name) for name in names}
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
