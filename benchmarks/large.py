"""Storms in pieces: python -m benchmarks.large [nowcast | merge | folds | scaling | cost | memory]

All of it takes about three quarters of an hour. `nowcast` needs pysteps.
"""

import itertools
import os
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import xarray as xr

import rainfield as rf
from benchmarks import measure, peers
from benchmarks.measure import data_folder, row
from rainfield.evaluation.scores import Ranks, crps, rmse
from rainfield.inference import memory
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.prediction.request import requested

SHORT = ("--draws", 50, "--tune", 50, "--set", "sweeps=1")
TYPICAL = {"lag": 0, "lag_spread": 0.8, "shift_east": 0, "shift_north": 0, "blur": 0.8, "slope": 1}
TYPICAL |= {"intercept": 0, "bias_sd": 0.67, "bias_range": 10, "bias_duration": 6, "own_sd": 0.3}
TYPICAL |= {"gauge_sd": 0.4, "slow_ratio": 0.6, "echo_floor": 7.5e-5}
"""The medians of the gauges' priors."""


def radolan(gauges: bool) -> rf.Storm:
    """Its twelve scans, or their hour with the gauges."""
    folder = data_folder() / "raw" / "radolan"
    table = folder / "radolan_rain_gauge_data.csv" if gauges else None
    options = {"units": "mm", "radar_label": "start", "gauge_interval": "1h" if gauges else None}
    return rf.prepare(folder / "radolan_ry_data_compressed.nc", table, quiet=True, **options)


def event(name: str) -> rf.Storm:
    return rf.open_storm(data_folder() / "events" / f"{name}.nc")


def run(command: str, storm: rf.Storm, *arguments: object) -> measure.Cost:
    """The result is out.nc."""
    rf.save(storm, "storm.nc")
    return measure.rainfield(
        command, "storm.nc", "--seed", 1, "--quiet", *arguments, "-o", "out.nc"
    )


def text(cost: measure.Cost) -> str:
    return f"{cost.seconds:.0f} s, {cost.all_processes:.1f} GB"


def mean_crps(members: np.ndarray, came: np.ndarray, cells: np.ndarray) -> float:
    """Cells that are dry in all score zero, and are not computed."""
    wet = cells & ((came > 0) | members.any(0))
    return float(crps(came[wet], members[:, wet]).sum() / cells.sum())


def nowcast() -> None:
    """STEPS is given the cells without coverage as dry, and is timed without its start."""
    storm = radolan(False)
    row("nowcast of 12 scans", text(run("nowcast", storm)))
    past, came = storm.select(until=storm.time[5]), storm.radar.values[6:]
    row("nowcast of 6 scans", text(run("nowcast", past)))
    ours, began = xr.load_dataset("out.nc")["rain_rate"].values, time.perf_counter()
    theirs = peers.steps(past.with_readings(radar=np.nan_to_num(past.radar.values)), 6, 24, 1)
    row("STEPS", f"{time.perf_counter() - began:.0f} s")
    cells = np.isfinite(came) & np.isfinite(theirs).all(0)
    row("CRPS, and STEPS's", *(f"{mean_crps(m, came, cells):.4f}" for m in (ours, theirs)))
    wet = np.mean(ours[:, -1, cells[-1]] > 0.1) / np.mean(came[-1, cells[-1]] > 0.1)
    row("Wet area over the radar's, at the last lead", f"{wet:.2f}")


def merge() -> None:
    for name, storm in (("RADOLAN", radolan(True)), ("gothenburg-week", event("gothenburg-week"))):
        cost, found = run("merge", storm), xr.load_dataset("out.nc").attrs
        volume = found["merged_total_mm"] / found["gauge_total_mm"]
        row(name, text(cost), f"volume {volume:.2f}", found["verdict"].split(".")[0])


def folds() -> None:
    """Five folds by index modulo 5, at default settings, read in the file at the gauges' cells."""
    storm = radolan(True)
    caught, (rows, columns) = storm.gauge.values[0], storm.gauge_cells
    # As members, these rank a reading in twentieths. The file would be large with percentiles.
    levels = np.arange(1, 20) / 20
    mean = np.empty(caught.size)
    quantiles = np.empty((levels.size, caught.size))
    for fold in range(5):
        out = np.arange(caught.size) % 5 == fold
        others = rf.Storm(storm.dataset.isel(station=~out))
        run("merge", others, "--quantiles", ",".join(map(str, levels)))
        found, at = xr.load_dataset("out.nc").isel(time=0), (rows[out], columns[out])
        mean[out] = found["rain_rate_mean"].values[at]
        quantiles[:, out] = found["rain_rate_quantile"].values[:, *at]
    inside = Ranks.of(caught, quantiles).covered()
    row("RMSE", "Volume", "In 90 %", "The same where the mean is wet")
    shares = (mean.sum() / caught.sum(), inside.mean(), inside[mean > 0.1].mean())
    row(*(f"{value:.3f}" for value in (rmse(mean - caught), *shares)))


def repeated(storm: rf.Storm, shape: tuple[int, int, int]) -> rf.Storm:
    """Wrapped round to a larger shape. The gauges stay where they are."""
    extra = [(0, wanted - size) for wanted, size in zip(shape, storm.shape, strict=True)]
    starts = (storm.time[0], storm.y[0], storm.x[0])
    steps = (storm.interval.to_timedelta64(), *storm.spacing)
    axes = [a + step * np.arange(n) for a, step, n in zip(starts, steps, shape, strict=True)]
    gauge = storm.gauge
    return rf.Storm.from_arrays(
        np.pad(storm.radar.values, extra, "wrap"),
        **dict(zip(("time", "y", "x"), axes, strict=True)),
        gauge=np.pad(gauge.values, [extra[0], (0, 0)], "wrap") if gauge.size else None,
        station_x=gauge["station_x"].values,
        station_y=gauge["station_y"].values,
    )


def with_gauges(storm: rf.Storm, count: int) -> rf.Storm:
    """Simulated ones in random covered cells, which read the radar with a lognormal error."""
    rng, radar = np.random.default_rng(1), storm.radar.values
    rows, columns = rng.permutation(np.argwhere(np.isfinite(radar).all(0)))[:count].T
    gauge = radar[:, rows, columns] * rng.lognormal(0, 0.4, (len(radar), count))
    places = {"station_x": storm.x[columns], "station_y": storm.y[rows]}
    return rf.Storm.from_arrays(radar, time=storm.time, y=storm.y, x=storm.x, gauge=gauge, **places)


def scaling() -> None:
    """The merges have short chains, so that every piece does the same work."""
    dutch, swedish = event("netherlands").select(last=6), event("gothenburg-0726")
    for name, command, storms, arguments in (
        ("cells", "nowcast", (repeated(dutch, (6, n, n)) for n in (260, 822)), ()),
        ("scans", "merge", (repeated(swedish, (n, 48, 37)) for n in (200, 2000)), SHORT),
        ("gauges", "merge", (with_gauges(radolan(True), n) for n in (1000, 10000)), SHORT),
    ):
        small, large = (run(command, storm, *arguments) for storm in storms)
        row(name, text(small), text(large), f"{large.seconds / small.seconds:.1f} times")


def cost() -> None:
    """Pieces beside the whole model, with every fifth or third gauge left out of both."""
    box = {"y": slice(230, 570), "x": slice(500, 840)}
    scans = rf.Storm(radolan(False).dataset.isel(box))
    past, came, scores = scans.select(until=scans.time[5]), scans.radar.values[6:], []
    for how in ("--whole", "--pieces"):
        run("nowcast", past, how)
        members = xr.load_dataset("out.nc")["rain_rate"].values
        scores.append(f"{mean_crps(members, came, np.isfinite(came)):.4f}")
    row("CRPS of the nowcast, whole and in pieces", *scores)

    hour = radolan(True)
    rows, columns = hour.gauge_cells
    inside = (rows >= 230) & (rows < 570) & (columns >= 500) & (columns < 840)
    hour = rf.Storm(hour.dataset.isel(box | {"station": inside}))
    day = rf.Storm(event("gothenburg-week").dataset.isel(time=slice(920, 1160)))
    row(
        "Storm",
        "RMSE: whole, pieces",
        "Volume",
        "Means apart, in sds",
        "Sds' ratio",
        "Total: mean, sd",
    )
    fixed = [word for pair in TYPICAL.items() for word in ("--set", "{}={}".format(*pair))]
    cases = itertools.product((("RADOLAN", hour, 5), ("Gothenburg", day, 3)), (fixed, []))
    for (name, storm, every), settings in cases:
        out, rains = np.arange(storm.gauge.shape[1]) % every == 1, []
        for how in ("--whole", "--pieces"):
            lengths = ("--draws", 200, "--tune", 200, "--set", "sweeps=1", "--members", 200)
            run("merge", rf.Storm(storm.dataset.isel(station=~out)), how, *lengths, *settings)
            rains.append(xr.load_dataset("out.nc")["rain_rate"].values)
        known = np.isfinite(rains[1]).all((0, 1))
        means, sds = np.mean(rains, 1), np.std(rains, 1)
        errors = (means[:, :, *storm.gauge_cells] - storm.gauge.values)[..., out]
        wet = known & (means[0] > 0.5) & (sds[0] > 0.01)
        totals = np.array([rain[..., known].mean((1, 2)) for rain in rains])
        row(
            f"{name}, {storm.gauge.shape[1]} gauges, {'fixed' if settings else 'learnt'}",
            ", ".join(f"{value:.3f}" for value in map(rmse, errors)),
            ", ".join(
                f"{1 + e / np.nansum(storm.gauge[:, out]):.2f}" for e in np.nansum(errors, (1, 2))
            ),
            f"{np.sqrt(np.mean(((means[1] - means[0])[wet] / sds[0][wet]) ** 2)):.2f}",
            f"{np.median(sds[1][wet] / sds[0][wet]):.2f}",
            ", ".join(f"{v[1] / v[0]:.2f}" for v in (totals.mean(1), totals.std(1))),
        )


def estimate(storm: rf.Storm, steps: int | None, members: int | None, how: str) -> float:
    """In GB, of a command on two cores."""
    pieces = how == "--pieces"
    asked = requested(storm, steps, members=members, pieces=pieces, streamed=pieces)
    if pieces:
        main, worker = memory.of_pieces(storm, steps, asked.members)
        return (main + 2 * worker + asked.bytes) / 1e9
    of = Configuration("spectral", {}, Sampling())
    predicting = memory.of_prediction(of.workflow, storm, steps, asked.members) + asked.bytes
    return max(of.memory_of_fit(storm), predicting) / 1e9


def memory_() -> None:
    """It fails if an estimate is under its peak, or over three times that."""
    dutch, swedish = event("netherlands").select(last=6), event("gothenburg-0726")
    wide, wrong = repeated(dutch, (6, 360, 360)), []
    gauged = with_gauges(repeated(dutch.select(last=1), (1, 256, 256)), 200)
    few = ("--draws", 10, "--tune", 10, "--set", "sweeps=1", "--set", "iterations=1")
    row("Storm", "Command", "Estimate, GB", "Peak, GB")
    for storm, steps, members, how in (
        (wide, 6, 48, "--whole"),
        (gauged, None, None, "--whole"),
        (swedish, None, 1500, "--whole"),
        (repeated(swedish, (400, 48, 37)), None, None, "--whole"),
        (wide, 12, 60, "--pieces"),
        (with_gauges(wide, 400), None, 20, "--pieces"),
    ):
        asked = ("--members", members) * bool(members) + ("--steps", steps) * bool(steps)
        command = "nowcast" if steps else "merge"
        peak = run(command, storm, how, *asked, *few).all_processes
        guess = estimate(storm, steps, members, how)
        size = " x ".join(map(str, storm.shape)) + f", {storm.gauge.shape[1]} gauges"
        row(size, " ".join(map(str, (command, how, *asked))), f"{guess:.2f}", f"{peak:.2f}")
        wrong += [size] * (not peak <= guess <= 3 * peak)
    if wrong:
        sys.exit(f"The estimate is wrong for {'; '.join(wrong)}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rf.DataWarning)
    parts = {
        part.__name__.strip("_"): part for part in (nowcast, merge, folds, scaling, cost, memory_)
    }
    os.environ["RAINFIELD_DATA"] = str(data_folder().resolve())
    with tempfile.TemporaryDirectory() as scratch, chdir(Path(scratch)):
        for name in sys.argv[1:] or parts:
            parts[name]()
