"""`spectral` beside pysteps STEPS, on five storms of the folder `events`.

python -m benchmarks.skill [nowcasts | other_radars | speed | approximation]...
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure, peers
from benchmarks.measure import row
from rainfield.evaluation.scores import crps

LEADS, MEMBERS = 6, 24
EVENTS = ("alps-2015", "gothenburg-0725", "gothenburg-0726", "netherlands", "newcastle")
PICTURE = Path("build/members.png")


def events():
    return {name: rf.open_storm(measure.data_folder() / "events" / f"{name}.nc") for name in EVENTS}


def origins(name):
    """The indices of the last scans seen."""
    return (11, 17, 59, 65, 71) if name == "newcastle" else (15, 23, 31)


def without_gauges(storm):
    """The radar's forecast does not depend on the gauges, whose chains take most of the time."""
    return rf.Storm(storm.dataset.drop_dims("station", errors="ignore"))


def fitted(storm, **run):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.ConvergenceWarning)
        return rf.fit(rf.models.spectral(storm), random_seed=1, progressbar=False, **run)


def case(storm, origin):
    """The storm so far, our members, and the radar that came."""
    past = without_gauges(storm).select(until=storm.time[origin])
    came = storm.radar.values[origin + 1 : origin + 1 + LEADS]
    return past, rf.nowcast(fitted(past), len(came), MEMBERS)["radar"].values, came


def covered(observed, draws):
    """The expected share of randomised PITs from 0.05 to 0.95. Rates up to 0.1 mm/h are ties."""
    seen = np.isfinite(observed)
    observed, draws = (
        np.where(a > np.float32(0.1), a, 0) for a in (observed[seen], draws[:, seen])
    )
    tied = np.isclose(draws, observed, rtol=1e-3, atol=0)
    low = ((draws < observed) & ~tied).sum(0) / (len(draws) + 1)
    high = low + (tied.sum(0) + 1) / (len(draws) + 1)
    return np.mean((high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / (high - low))


def score(groups):
    """A row for each named group of cases."""
    row("Event", "STEPS", "`spectral`", "Ratio", "STEPS, all cells", "`spectral`", "In 90 %")
    ratios = []
    for name, group in groups:
        means = []
        for past, ours, came in group:
            theirs = peers.steps(past, len(came), MEMBERS, seed=1)
            seen = np.isfinite(theirs).all(0) & np.isfinite(came)
            scores = [crps(came, forecast) for forecast in (np.nan_to_num(theirs), ours)]
            means.append(
                [*(s[seen].mean() for s in scores), *map(np.nanmean, scores), covered(came, ours)]
            )
        theirs, ours, *everywhere, coverage = np.mean(means, 0)
        ratios.append(ours / theirs)
        figures = (theirs, ours, ratios[-1], *everywhere)
        row(name, *(f"{figure:.3f}" for figure in figures), f"{100 * coverage:.0f} %")
    row("Geometric mean", "", "", f"{stats.gmean(ratios):.3f}", "", "", "")


def nowcasts():
    groups = {name: [case(storm, o) for o in origins(name)] for name, storm in events().items()}
    score(groups.items())
    print()
    realism(groups)


def wettest_windows(storm, count, side=96):
    """Squares that do not overlap."""
    wet = (storm.radar > 0.5).mean("time") - storm.radar.isnull().mean("time")
    wet = wet.rolling(x=side, y=side).mean().fillna(-1).values.copy()
    for _ in range(count):
        y, x = np.unravel_index(wet.argmax(), wet.shape)
        yield rf.Storm(
            storm.dataset.isel(y=slice(y - side + 1, y + 1), x=slice(x - side + 1, x + 1))
        )
        wet[max(0, y - side) : y + side, max(0, x - side) : x + side] = -1


def other_radars():
    """The raw files with enough scans: a few windows of each, from one origin."""
    raw = measure.data_folder() / "raw"
    sources = {
        "BoM": (sorted(raw.glob("bom/*.nc")), {"coarsen": 2}, 2, 2),
        "OpenRainER": (raw / "openrainer" / "openrainer_RAD.nc", {}, 3, 4),
        "RADOLAN": (raw / "radolan" / "radolan_ry_data_compressed.nc", {"units": "mm"}, 4, 5),
    }
    score(
        (name, [case(w, origin) for w in wettest_windows(rf.prepare(files, quiet=True, **how), n)])
        for name, (files, how, n, origin) in sources.items()
    )


def speed():
    with tempfile.TemporaryDirectory() as folder:
        storm = measure.data_folder() / "events" / "alps-2015.nc"
        options = ("--model", "spectral", "--quiet", "-o", Path(folder, "nowcast.nc"))
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for what in ("with nothing compiled", "again"):
            cost = measure.rainfield("nowcast", storm, *options, environment=caches)
            figure = f"{cost.seconds:.0f} s, {cost.all_processes:.2f} GB"
            row(f"`rainfield nowcast` of 40 x 128 x 128, {what}", "60 s, 2 GB", figure)
    for name, storm in events().items():
        before, now = (storm.select(until=storm.time[origins(name)[-1] - back]) for back in (1, 0))
        fit = fitted(before)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rf.ConvergenceWarning)
            ours = measure.seconds(lambda f=fit, s=now: rf.nowcast(rf.update(f, s)), 1)
        theirs = measure.seconds(lambda s=now: peers.steps(s, LEADS, MEMBERS, seed=1), 1)
        what = f"One more scan and a nowcast, {name}, {storm.gauge.shape[1]} gauges"
        row(what, "2 times STEPS", f"{ours / theirs:.1f} times ({ours:.1f} s to {theirs:.1f} s)")


def traits(rain):
    """The wet share, the 99.9 % point, and the power at 2-4, 4-16 and over 16 cells."""
    rain = np.nan_to_num(rain)
    root, (rows, columns) = np.cbrt(rain), rain.shape[-2:]
    tapered = (root - root.mean((-2, -1), keepdims=True)) * np.outer(
        *map(np.hanning, (rows, columns))
    )
    power = (np.abs(np.fft.rfft2(tapered)) ** 2).reshape(-1, rows, columns // 2 + 1).mean(0)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    bands = np.histogram(frequency, [0, 1 / 16, 1 / 4, 1 / 2], weights=power)[0][::-1]
    return [np.mean(rain > 0.1), np.mean(np.quantile(rain, 0.999, axis=(-2, -1))), *bands]


def realism(groups):
    """Members at the last lead as a share of the radar that came, and a picture of both."""
    row("Event", "Wet area", "99.9 % point", "Power at 2-4 cells", "4-16 cells", "Longer")
    figure = Figure(figsize=(12, 2.4 * len(groups)), layout="constrained")
    for (name, group), axes in zip(groups.items(), figure.subplots(len(groups), 5), strict=True):
        found = []
        for past, ours, came in group:
            found.append([traits(ours[:, -1]), traits(came[-1])])
            maps = (past.radar.values[-1], came[-1], *ours[:3, -1])
        row(name, *(f"{share:.2f}" for share in np.divide(*np.mean(found, 0))))
        for panel, rain, title in zip(axes, maps, (name, "came", *["member"] * 3), strict=True):
            panel.imshow(np.where(rain > 0.1, np.cbrt(rain), np.nan), vmin=0.4, vmax=3.2)
            panel.set(title=title, xticks=[], yticks=[])
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE)


def approximation():
    """The fast sampler against long exact chains, on a window small enough for those."""
    storm = without_gauges(events()["gothenburg-0726"])
    window = storm.dataset.isel(time=slice(18, 30), y=slice(12, 36), x=slice(6, 30))
    past, came = rf.Storm(window.isel(time=slice(6))), window["radar"].values[6:]
    fits, seconds = {}, {}
    for sampler, run in (("exact", {"draws": 3000, "tune": 600}), ("fast", {})):
        began = time.perf_counter()
        fits[sampler] = fitted(past, sampler=sampler, **run)
        seconds[sampler] = time.perf_counter() - began
    row("Parameter", "Exact: mean (sd)", "R-hat", "ESS", "Fast: mean (sd)")
    exact, fast = (rf.diagnose(fit).table for fit in fits.values())
    for name in (name for name in exact.index if fits["fast"].posterior[name].ndim == 2):
        ours, theirs = (f"{t['mean'][name]:.3g} ({t['sd'][name]:.2g})" for t in (fast, exact))
        row(
            f"`{name}`",
            theirs,
            f"{exact['r_hat'][name]:.2f}",
            f"{exact['ess_bulk'][name]:.0f}",
            ours,
        )
    members = {k: rf.nowcast(fit, LEADS, 400)["radar"].values for k, fit in fits.items()}
    roots = [np.cbrt(forecast) for forecast in members.values()]
    apart = np.sqrt(np.mean((roots[1].mean(0) - roots[0].mean(0)) ** 2) / roots[0].var(0).mean())
    spread = np.sqrt(roots[1].var(0).mean() / roots[0].var(0).mean())
    print(f"The nowcasts' means are {apart:.2f} exact sds apart; the spread is {spread:.2f} times.")
    for sampler, forecast in members.items():
        score, coverage = crps(came, forecast).mean(), covered(came, forecast)
        print(f"{sampler}: {seconds[sampler]:.0f} s, CRPS {score:.3f}, {coverage:.0%} covered")


if __name__ == "__main__":
    with threadpool_limits(1):
        parts = {part.__name__: part for part in (nowcasts, other_radars, speed, approximation)}
        for part in sys.argv[1:] or parts:
            print(f"\n{part}", flush=True)
            parts[part]()
