"""`rainfield prepare` on large inputs, each in its own process: python -m benchmarks.readers"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.measure import data_folder, rainfield, row

_WINDOW = "1600000,-3200000,1856000,-2944000"
_GAUGES, _CELLS = 500, 64


def write_network(folder: Path, rows: int) -> None:
    """A long table of one-minute readings in no order, and five-minute scans of all that time."""
    random = np.random.default_rng(1)
    minutes = pd.date_range("2020-06-13 00:01", periods=rows // _GAUGES, freq="1min")
    times, axis = minutes[4::5], np.linspace(0, 0.6, _CELLS)
    scans = random.gamma(0.3, 4, (times.size, _CELLS, _CELLS)).round(1)
    coords = {"time": times, "lat": 51 + axis, "lon": 5 + axis}
    xr.DataArray(scans, coords, name="rain", attrs={"units": "mm/h"}).to_netcdf(folder / "radar.nc")
    lon, lat = random.uniform(0, 0.6, (2, _GAUGES)).round(5)
    stations = {"station": [f"{i:04}" for i in range(_GAUGES)], "lon": 5 + lon, "lat": 51 + lat}
    table = pd.DataFrame({"time": minutes.strftime("%d/%m/%Y %H:%M")})
    table = table.merge(pd.DataFrame(stations), how="cross")
    table["rain_mm"] = random.poisson(0.2, len(table)) / 10
    table.sample(frac=1, random_state=1).to_csv(folder / "gauges.csv", index=False)


def refusal_seconds(storm: Path) -> float:
    """How long `rainfield fit` takes to turn a storm down for its size."""
    command = [sys.executable, "-m", "rainfield", "fit", storm, "-o", storm.with_name("fit.nc")]
    began = time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if "--coarsen" not in result.stderr:
        sys.exit(f"The fit was not refused for its size: {result.stderr}")
    return time.perf_counter() - began


def main() -> None:
    """Print what, the target and the measured figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows of the gauge table")
    rows, opera = parser.parse_args().rows, data_folder() / "raw" / "opera"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_network(folder, rows)
        network = folder / "radar.nc", "--gauges", folder / "gauges.csv"
        cases = {
            ("prepare, 128 x 128 window of OPERA", "10 s, 1 GB"): (opera, "--box", _WINDOW),
            (f"prepare, gauge CSV of {rows:,} rows", "15 s"): network,
            ("prepare, the whole OPERA composite", "-"): (opera,),
        }
        storm = folder / "storm.nc"
        costs = {case: rainfield("prepare", *given, "-o", storm) for case, given in cases.items()}
        for case, cost in costs.items():
            row(*case, f"{cost.seconds:.1f} s, {cost.all_processes:.2f} GB")
        row("fit refuses the whole OPERA composite", "seconds", f"{refusal_seconds(storm):.1f} s")


if __name__ == "__main__":
    main()
