"""The field that `merge` writes from `spectral`, beside mergeplg and the gauges.

python -m benchmarks.merging [left_out | other_storms | week | faults | cost]...
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from loky import get_reusable_executor
from scipy import ndimage, stats
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure, peers
from benchmarks.measure import row
from rainfield.data.resolution import hours
from rainfield.evaluation.holdout.merged_field import PERCENTILES, Estimate, summary, tally
from rainfield.evaluation.scores import add
from rainfield.inference.intervals import DRY

OPEN = ("gothenburg-0725", "gothenburg-0726", "newcastle")
MEMBERS = 200
MARGIN = 12
# No choice of the model's form was made by the scores on these.
WEEK_EVENTS = {"26 July 11:35": 1290, "27 July 07:35": 1530}
ITALY_KM = {"Romagna": (80, 150, -95, -55), "Po plain": (30, 85, -12, 30)}


def event(name):
    return rf.open_storm(measure.data_folder() / "events" / f"{name}.nc")


def fitted(storm):
    return rf.fit(rf.models.spectral(storm), random_seed=1, progressbar=False)


def at_gauges(field, storm):
    return field.values[..., *storm.gauge_cells]


def errors(estimate, storm):
    """The RMSE of scans, of hours and of totals."""
    found = summary(tally(storm, storm.gauge.values, Estimate(estimate)))
    return np.array([found[f"rmse_{span}"] for span in ("scans", "hours", "totals")])


def volume(estimate, storm):
    return summary(tally(storm, storm.gauge.values, Estimate(estimate)))["volume"]


def fold(storm, stations):
    """In the cells of these gauges, without them: the mean, percentiles, members, the verdict."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        fit = fitted(rf.Storm(storm.dataset.drop_isel(station=stations)))
        rain = rf.merge(fit, quantiles=PERCENTILES)
        members = rf.merge(fit, members=MEMBERS)
    fields = rain["rain_rate_mean"], rain["rain_rate_quantile"], members["rain_rate"]
    return [at_gauges(field, storm)[..., stations] for field in fields], fit.attrs["converged"]


def whole_volume(storm):
    warnings.simplefilter("ignore")
    return volume(at_gauges(rf.merge(fitted(storm))["rain_rate_mean"], storm), storm)


def score(storms):
    """Each gauge is left out in turn. The peer is mergeplg's best method for each RMSE."""
    pool, found = get_reusable_executor(), {}
    for name, storm in storms.items():
        count = storm.gauge.shape[1]
        volume_in = pool.submit(whole_volume, storm)
        parts, verdicts = zip(
            *pool.map(fold, [storm] * count, np.arange(count)[:, None]), strict=True
        )
        mean, *rest = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        lag = {"newcastle": 7, "gothenburg-0725": 2}.get(name, 0)
        theirs = [
            {k: errors(v, storm) for k, v in one.items()}
            for one in pool.map(peers.mergeplg, [storm] * 2, [0, lag])
        ]
        volumes = volume_in.result(), volume(mean, storm)
        sums = tally(storm, storm.gauge.values, Estimate(mean, *rest))
        found[name] = errors(mean, storm), theirs, volumes, sums, verdicts
        print(name, found[name][0], volumes, sum(verdicts), file=sys.stderr, flush=True)

    def ratios(lagged):
        table = np.array([list(one[1][lagged].values()) for one in found.values()])
        best = stats.gmean(table).argmin(0)
        return np.array([one[0] for one in found.values()]) / table[:, best, range(3)]

    def listed(values, form="{:.2f}"):
        return ", ".join(map(form.format, values))

    def shares(sums):
        found = (summary(sums)[f"coverage_90_{span}"] for span in ("wet_scans", "hours", "totals"))
        return ", ".join("-" if np.isnan(share) else f"{100 * share:.0f}" for share in found)

    row("Storm", "RMSE", "÷ mergeplg", "÷ mergeplg, lagged", "Volume", "In 90 %", "Converged")
    for (name, one), *both in zip(found.items(), ratios(0), ratios(1), strict=True):
        cells = listed(one[0], "{:.3f}"), *map(listed, both), listed(one[2]), shares(one[3])
        row(name, *cells, f"{sum(one[4])} of {len(one[4])}")
    pooled = {}
    for one in found.values():
        add(pooled, one[3])
    row("All", "", *(listed(stats.gmean(ratios(k))) for k in (0, 1)), "", shares(pooled), "")


def left_out():
    score({name: event(name) for name in OPEN})


def other_storms():
    week, folder = event("gothenburg-week").dataset, measure.data_folder() / "raw" / "openrainer"
    storms = {k: rf.Storm(week.isel(time=slice(t, t + 49))) for k, t in WEEK_EVENTS.items()}
    italy = rf.prepare(
        folder / "openrainer_RAD.nc", gauges=folder / "openrainer_AWS.nc", quiet=True
    )
    for name, (west, east, south, north) in ITALY_KM.items():
        data = italy.dataset[["radar", "gauge"]]

        def within(axis, low, high, margin=0, data=data):
            return np.flatnonzero(
                abs(data[axis] / 1000 - (low + high) / 2) < (high - low) / 2 + margin
            )

        inside = np.intersect1d(within("station_x", west, east), within("station_y", south, north))
        grid = {"x": within("x", west, east, MARGIN), "y": within("y", south, north, MARGIN)}
        storms[name] = rf.Storm(data.isel(station=inside, **grid))
    score(storms)


def week():
    """Rain where the radar in that cell, and every gauge, is dry for an hour either side."""
    storm = event("gothenburg-week")
    fit, around = fitted(storm), 2 * round(1 / hours(storm)) + 1
    mean = rf.merge(fit)["rain_rate_mean"].values
    wet = (storm.radar.values > DRY) | (storm.gauge.values > 0).any(1)[:, None, None]
    false = mean * ~ndimage.maximum_filter1d(wet, around, axis=0)
    cells = storm.gauge_cells
    row("False rain, whole grid", f"{false.sum() / mean.sum():.2%}")
    row("False rain, gauges' cells", f"{false[:, *cells].sum() / mean[:, *cells].sum():.2%}")
    row("Volume at the gauges", f"{volume(mean[:, *cells], storm):.2f}", fit.attrs["verdict"])


def faults():
    """Event totals in mm with one gauge of gothenburg-0725 changed."""
    storm, changed = event(OPEN[0]), 6
    series, (r, c) = storm.gauge.values[:, changed], (at[changed] for at in storm.gauge_cells)
    burst = np.roll(np.pad([24, 72, 60, 24], (0, series.size - 4)), series.argmax())
    tenth = 1.2 * np.diff(np.floor(series.cumsum() / 12), prepend=0)
    cases = {"As it is": series, "Blocked": 0, "Stuck at 4.8 mm/h": 4.8, "Catches a tenth": tenth}
    row("The gauge", "It caught", "Its cell", "The 8 cells around", "Named")
    for name, readings in (cases | {"A cloudburst of 15 mm": series + burst}).items():
        gauge = storm.gauge.values.copy()
        gauge[:, changed] = readings
        fit = fitted(storm.with_readings(gauge=gauge))
        total = rf.merge(fit)["rain_rate_mean"].values.sum(0) * hours(storm)
        ring = (total[r - 1 : r + 2, c - 1 : c + 2].sum() - total[r, c]) / 8
        named = str(storm.gauge["station"].values[changed]) in " ".join(rf.diagnose(fit).cautions)
        depths = gauge[:, changed].sum() * hours(storm), total[r, c], ring
        row(name, *(f"{depth:.1f}" for depth in depths), "yes" if named else "no")


def cost():
    """Run it on an otherwise idle machine."""
    with tempfile.TemporaryDirectory() as folder:
        for name in OPEN:
            storm = measure.data_folder() / "events" / f"{name}.nc"
            took = measure.rainfield(
                "merge", storm, "--seed", 1, "--quiet", "-o", Path(folder, "rain.nc")
            )
            row(
                f"`rainfield merge` of {name}", f"{took.seconds:.0f} s, {took.all_processes:.2f} GB"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (left_out, other_storms, week, faults, cost)}
    for part in sys.argv[1:] or parts:
        print(f"\n{part}", flush=True)
        parts[part]()
