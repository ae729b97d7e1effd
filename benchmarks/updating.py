"""`spectral`'s updates with gauges, one scan at a time, beside STEPS and beside a fresh fit.

Needs pysteps. Distances are between posterior means, in the fresh fit's posterior sds. A second
fresh fit shows what Monte Carlo error alone gives.
"""

import argparse
import time
import warnings

import numpy as np
import xarray as xr

import rainfield as rf
from benchmarks import measure, peers
from benchmarks.measure import row
from rainfield.numerics.spectral.rain_posterior import SCALARS

EVENTS, LEADS, MEMBERS = ("gothenburg-0725", "gothenburg-0726"), 6, 24


def fitted(storm: rf.Storm, seed: int) -> xr.DataTree:
    return rf.fit(rf.models.spectral(storm), random_seed=seed, progressbar=False)


def distances(fit: xr.DataTree, fresh: xr.DataTree) -> list[str]:
    """Of the gauges' scalars, and of the merged rain in the last scan's wet cells."""
    ours, theirs = fit["posterior"], fresh["posterior"]
    names = [name for name in SCALARS if name in theirs]
    apart = np.array([(ours[n].mean() - theirs[n].mean()) / theirs[n].std() for n in names])
    spread = np.median([ours[n].std() / theirs[n].std() for n in names])
    one, other = (rf.merge(each).isel(time=-1) for each in (fit, fresh))
    wet = other["rain_rate_mean"] > 0.1
    field = ((one - other)["rain_rate_mean"] / other["rain_rate_sd"]).where(wet)
    volume = one["rain_rate_mean"].sum() / other["rain_rate_mean"].sum()
    figures = np.sqrt(np.mean(apart**2)), abs(apart).max(), spread, np.sqrt((field**2).mean())
    return [f"{float(figure):.2f}" for figure in (*figures, volume)]


def replay(event: str, first: int, last: int) -> None:
    storm = rf.open_storm(measure.data_folder() / "events" / f"{event}.nc")
    fit, seconds, carried = fitted(storm.select(until=storm.time[first]), 1), [], []
    for scan in range(first + 1, last + 1):
        now, began = storm.select(until=storm.time[scan]), time.perf_counter()
        fit = rf.update(fit, now)
        rf.nowcast(fit, LEADS, MEMBERS)
        ours = time.perf_counter() - began
        theirs = measure.seconds(lambda past=now: peers.steps(past, LEADS, MEMBERS, seed=1), 1)
        seconds.append((ours, theirs))
        carried.append("effective_particles" in fit["sample_stats"])
    ours, theirs = np.transpose(seconds)
    print(f"\n{event}: {sum(carried)} of {len(carried)} updates were carried on. Seconds:")
    print(*ours.round(1))
    for name, average in (("median", np.median), ("mean", np.mean)):
        figure = f"{average(ours):.2f} s to {average(theirs):.2f} s"
        row(f"The {name}", "2 times STEPS", f"{average(ours) / average(theirs):.1f} times", figure)
    fresh = fitted(now, 2)
    row("", "Scalars", "The worst", "Their sds' ratio", "Merged rain", "Its volume")
    row("Updated", *distances(fit, fresh))
    row("Another fresh fit", *distances(fitted(now, 3), fresh))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", nargs="+", default=EVENTS)
    parser.add_argument("--first", type=int, default=31, help="the last scan of the first fit")
    parser.add_argument("--last", type=int, default=43)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)
    for name in options.events:
        replay(name, options.first, options.last)
