"""Short windows of the real events with gauges, chosen by a rule that no model has a say in."""

import numpy as np

import rainfield as rf
from benchmarks.measure import data_folder

SCANS = 6
SIDE = 24
"""Of a window's grid, in cells. It is small so that the slowest model converges in minutes."""
APART = np.timedelta64(3, "h")
COUNTS = {"gothenburg-week": 6, "newcastle": 2}


def event(name: str) -> rf.Storm:
    """A whole event."""
    return rf.open_storm(data_folder() / "events" / f"{name}.nc")


def wettest_runs(storm: rf.Storm, scans: int, count: int) -> list[rf.Storm]:
    """The runs of so many scans with most rain in the gauges, which end hours apart."""
    totals = np.nan_to_num(storm.gauge.mean("station").rolling(time=scans).sum().values)
    runs = []
    for _ in range(count):
        end = storm.time[totals.argmax()]
        runs.append(storm.select(until=end, last=scans))
        totals[abs(storm.time - end) < APART] = -1
    return runs


def wettest(name: str, scans: int) -> rf.Storm:
    """The run of an event's scans with most rain in the gauges."""
    return wettest_runs(event(name), scans, 1)[0]


def around_gauges(storm: rf.Storm) -> rf.Storm:
    """A square that holds all gauges, with cells joined if it would otherwise be too large."""
    rows, columns = storm.gauge_cells
    factor = int(max(np.ptp(rows), np.ptp(columns)) // SIDE + 1)
    side = factor * SIDE
    square = {}
    for axis, cells, size in zip("yx", (rows, columns), storm.shape[1:], strict=True):
        first = np.clip((cells.min() + cells.max() + 1 - side) // 2, 0, size - side)
        square[axis] = slice(first, first + side)
    cropped = storm.dataset.isel(square)
    radar = cropped["radar"].coarsen(y=factor, x=factor).mean()
    return rf.Storm(cropped.drop_dims(["y", "x"]).assign(radar=radar))


def windows() -> dict[str, rf.Storm]:
    """The storms of the manual's table of all models, by their event and their last scan."""
    return {
        f"{name}-{np.datetime_as_string(run.time[-1], 'h')}": around_gauges(run)
        for name, count in COUNTS.items()
        for run in wettest_runs(event(name), SCANS, count)
    }
