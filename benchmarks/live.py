"""`rainfield watch` over a replay of gothenburg-week: python -m benchmarks.live [FIRST STOP]

Scans arrive one at a time, each with its lines of the gauges' table, as soon as the one before is
done. The whole week takes about an hour. Times are the processor's, summed over threads.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import rainfield as rf
from benchmarks.measure import data_folder, row

_PART = 288


def replay(storm: rf.Storm, scans: range, folder: Path) -> pd.DataFrame:
    """For each scan: the processor seconds up to its nowcast, and the GB in use then."""
    (inbox := folder / "in").mkdir()
    table = folder / "gauges.csv"
    table.write_text("time,station,x (m),y (m),rain (mm/h)\n")
    command = ["-m", "rainfield", "watch", inbox, "--gauges", table, "--poll", 0.1, "--seed", 1]
    command += ["--gauge-interval", "5min", "-o", folder / "out"]
    watch = psutil.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE, text=True)
    found, used = [], 0.0
    try:
        for scan in scans:
            one = storm.dataset.isel(time=[scan])
            lines = one["gauge"].to_dataframe().reset_index()
            with table.open("a") as file:
                columns = ["time", "station", "station_x", "station_y", "gauge"]
                lines[columns].to_csv(file, header=False, index=False, date_format="%FT%R")
            one[["radar"]].to_netcdf(inbox / ".scan")
            (inbox / ".scan").rename(inbox / f"{scan}.nc")
            while "nowcast_" not in (line := watch.stdout.readline()):
                if not line or line.startswith("Failed"):
                    sys.exit(f"The watch failed at scan {scan}. {line}")
            seconds = sum(watch.cpu_times()[:4]) - used
            used += seconds
            memory = sum(p.memory_info().rss for p in (watch, *watch.children(recursive=True)))
            found.append((scan, seconds, memory / 1e9, np.mean(one["radar"].values > 0.1) > 0.02))
    finally:
        watch.terminate()
    return pd.DataFrame(found, columns=["scan", "seconds", "GB", "wet"])


if __name__ == "__main__":
    week = rf.open_storm(data_folder() / "events" / "gothenburg-week.nc")
    wanted = range(*map(int, sys.argv[1:3])) if sys.argv[1:] else range(week.shape[0])
    with tempfile.TemporaryDirectory() as scratch:
        costs = replay(week, wanted, Path(scratch))
    row("Scans", "Wet scans", "Median s, dry", "Median s, wet", "Longest s", "GB")
    for _, day in costs.groupby(costs["scan"] // _PART):
        medians = (day["seconds"][day["wet"] == wet].median() for wet in (False, True))
        figures = (f"{value:.1f}" for value in (*medians, day["seconds"].max()))
        scans = f"{day['scan'].min()} to {day['scan'].max()}"
        row(scans, day["wet"].sum(), *figures, f"{day['GB'].max():.2f}")
