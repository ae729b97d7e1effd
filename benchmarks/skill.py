"""The nowcasts of `spectral` beside pysteps STEPS, on the storms of the folder `events`.

python -m benchmarks.skill [nowcasts | an_hour | leaving_out | other_radars | speed]...
"""

import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from loky import get_reusable_executor
from matplotlib.figure import Figure
from scipy import stats
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure, peers
from benchmarks.measure import row
from rainfield.evaluation.scores import Ranks, brier, crps
from rainfield.inference.intervals import DRY

LEADS = 6
MEMBERS = 24
BLOCK = 16
"""The side, in cells, of the squares over which totals are taken."""
ORIGINS = {
    "alps-2015": (15, 23, 31),
    "brisbane": (15, 23, 31),
    "europe-a": (11, 17),
    "europe-b": (11, 17),
    "finland-2017": (15, 23, 31),
    "gothenburg-0725": (15, 23, 31),
    "gothenburg-0726": (15, 23, 31),
    "netherlands": (15, 23, 31),
    "newcastle": (11, 17, 59, 65, 71),
    "usa-a": (11,),
    "usa-b": (11,),
}
"""The indices of the last scans seen."""
CANDIDATES = (
    {},
    {"dynamics": "uniform"},
    {"volatility": 0},
    {"growth": 0},
    {"flow_sd": 0},
    {"drift_sd": 0},
    {"power": 0.5},
)
PICTURE = Path("build/members.png")


class Case(NamedTuple):
    past: rf.Storm
    came: np.ndarray


@cache
def event(name):
    """Without its gauges, on which the radar's forecast does not depend."""
    storm = rf.open_storm(measure.data_folder() / "events" / f"{name}.nc")
    return rf.Storm(storm.dataset.drop_dims("station", errors="ignore"))


def case(storm, origin, leads=LEADS):
    came = storm.radar.values[origin + 1 : origin + 1 + leads]
    return Case(storm.select(until=storm.time[origin]), came)


def protocol():
    return {name: [case(event(name), o) for o in origins] for name, origins in ORIGINS.items()}


def fitted(storm, settings=None, **run):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.ConvergenceWarning)
        model = rf.models.spectral(storm, **settings or {})
        return rf.fit(model, random_seed=1, progressbar=False, **run)


def ours(case, settings=None):
    return rf.nowcast(fitted(case.past, settings), len(case.came), MEMBERS)["radar"].values


def theirs(case):
    return peers.steps(case.past, len(case.came), MEMBERS, seed=1)


def each(forecast, groups, *arguments):
    """The members for each case of each named group, made on all cores."""
    pool = get_reusable_executor(env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    jobs = {k: [pool.submit(forecast, c, *arguments) for c in group] for k, group in groups.items()}
    return {name: [job.result() for job in group] for name, group in jobs.items()}


def errors(members, came, cells):
    """The CRPS in all cells; and in some, the CRPS and the Brier scores at 1 and 5 mm/h."""
    score = crps(came, members)
    events = [brier(came[cells], members[:, cells], rate).mean() for rate in (1, 5)]
    return [np.nanmean(score), score[cells].mean(), *events]


def coverages(members, came):
    """Coverage in all cells, in those with a median over 2 mm/h, and of totals over blocks."""

    def totals(rain):
        rows, columns = (size // BLOCK for size in rain.shape[-2:])
        rain = np.where(rain <= DRY, 0, rain)[..., : rows * BLOCK, : columns * BLOCK]
        return rain.reshape(*rain.shape[:-2], rows, BLOCK, columns, BLOCK).sum((-5, -3, -1))

    seen = np.isfinite(came)
    heavy = np.median(members, 0) > 2
    cells = Ranks.of(came, members).covered()
    caught = totals(came)
    blocks = Ranks.of(caught, totals(members), dry=0).covered()
    return cells[seen], cells[seen & heavy], blocks[np.isfinite(caught)]


def traits(rain):
    """The wet share, the 99.9 % point, and the power at 2-4, 4-16 and over 16 cells."""
    rain = np.nan_to_num(rain)
    root, (rows, columns) = np.cbrt(rain), rain.shape[-2:]
    taper = np.outer(np.hanning(rows), np.hanning(columns))
    tapered = (root - root.mean((-2, -1), keepdims=True)) * taper
    power = (np.abs(np.fft.rfft2(tapered)) ** 2).reshape(-1, rows, columns // 2 + 1).mean(0)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    bands = np.histogram(frequency, [0, 1 / 16, 1 / 4, 1 / 2], weights=power)[0][::-1]
    return [np.mean(rain > DRY), np.mean(np.quantile(rain, 0.999, axis=(-2, -1))), *bands]


def compared(group, members, steps):
    """Our `errors` and those of STEPS, on the cells where all its members are finite."""
    found = []
    for (_, came), our, their in zip(group, members, steps, strict=True):
        cells = np.isfinite(their).all(0) & np.isfinite(came)
        found.append([errors(forecast, came, cells) for forecast in (our, np.nan_to_num(their))])
    return np.mean(found, 0)


def score(groups):
    """Print a row for each named group of cases, and return our members."""
    members, steps, ratios = each(ours, groups), each(theirs, groups), []
    heads = "CRPS ÷ STEPS", "All cells", "Brier, 1 mm/h", "5 mm/h", "In 90 %", "Heavy", "Totals"
    row("Event", "STEPS, mm/h", *heads)
    for name, group in groups.items():
        our, their = compared(group, members[name], steps[name])
        ratios.append((our / their)[[1, 0, 2, 3]])
        parts = zip(*map(coverages, members[name], (c.came for c in group)), strict=True)
        shares = (f"{100 * np.concatenate(part).mean():.0f} %" for part in parts)
        row(name, f"{their[1]:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1]), *shares)
    row("Geometric mean", "", *(f"{ratio:.3f}" for ratio in stats.gmean(ratios)), "", "", "")
    return members


def nowcasts():
    groups = protocol()
    members = score(groups)
    print()
    row("Event", "Wet area", "99.9 % point", "Power at 2-4 cells", "4-16 cells", "Longer")
    figure = Figure(figsize=(12, 2.4 * len(groups)), layout="constrained")
    for (name, group), axes in zip(groups.items(), figure.subplots(len(groups), 5), strict=True):
        pairs = zip(members[name], group, strict=True)
        found = [[traits(our[:, -1]), traits(c.came[-1])] for our, c in pairs]
        row(name, *(f"{share:.2f}" for share in np.divide(*np.mean(found, 0))))
        maps = (group[-1].past.radar.values[-1], group[-1].came[-1], *members[name][-1][:3, -1])
        for panel, rain, title in zip(axes, maps, (name, "came", *["member"] * 3), strict=True):
            panel.imshow(np.where(rain > DRY, np.cbrt(rain), np.nan), vmin=0.4, vmax=3.2)
            panel.set(title=title, xticks=[], yticks=[])
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE)


def an_hour():
    """The CRPS at single leads as a share of STEPS's, from each origin that allows an hour."""
    groups = {}
    for name, origins in ORIGINS.items():
        leads = round(3600 / event(name).interval.total_seconds())
        group = [case(event(name), o, leads) for o in origins if o + leads < event(name).shape[0]]
        groups |= {name: group} if group else {}
    members, steps = each(ours, groups), each(theirs, groups)
    row("Event", "Half an hour", "An hour", "Half an hour, all cells", "An hour")
    for name, group in groups.items():
        sums = np.zeros((2, 2, len(group[0].came)))
        for (_, came), our, their in zip(group, members[name], steps[name], strict=True):
            scores = np.array([crps(came, forecast) for forecast in (our, np.nan_to_num(their))])
            sums += np.nansum([scores * np.isfinite(their).all(0), scores], (-2, -1))
        at = sums[..., [sums.shape[-1] // 2 - 1, -1]]
        row(name, *(f"{a / b:.2f}" if b else "" for a, b in at.transpose(0, 2, 1).reshape(4, 2)))


def leaving_out():
    """Each candidate's CRPS as a share of STEPS's, and that of the best on the other storms."""
    groups, ratios = protocol(), []
    steps = each(theirs, groups)
    for settings in CANDIDATES:
        members = each(ours, groups, settings)
        ratios.append([np.divide(*compared(groups[n], members[n], steps[n]))[1] for n in groups])
    logs = np.log(ratios)
    best = (logs.sum(1, keepdims=True) - logs).argmin(0)
    table = np.vstack([ratios, np.choose(best, ratios)])
    names = [", ".join(f"`{k}={v}`" for k, v in c.items()) or "Default" for c in CANDIDATES]
    row("Event", *names, "Chosen without it")
    for name, column, chosen in zip(groups, table.T, best, strict=True):
        row(name, *(f"{ratio:.2f}" for ratio in column[:-1]), f"{column[-1]:.2f} ({names[chosen]})")
    row("Geometric mean", *(f"{ratio:.3f}" for ratio in stats.gmean(table, 1)))


def wettest_windows(storm, count, origin, side=96):
    """Squares that do not overlap, chosen by the scans up to the origin."""
    past = storm.radar[: origin + 1]
    wet = (past > 0.5).mean("time") - past.isnull().mean("time")
    wet = wet.rolling(x=side, y=side).mean().fillna(-1).values.copy()
    for _ in range(count):
        y, x = np.unravel_index(wet.argmax(), wet.shape)
        yield rf.Storm(
            storm.dataset.isel(y=slice(y - side + 1, y + 1), x=slice(x - side + 1, x + 1))
        )
        wet[max(0, y - side) : y + side, max(0, x - side) : x + side] = -1


def other_radars():
    """The raw files with enough scans: a few windows of each, from one origin."""
    raw, groups = measure.data_folder() / "raw", {}
    sources = {
        "BoM": (sorted(raw.glob("bom/*.nc")), {"coarsen": 2}, 2, 2),
        "OpenRainER": (raw / "openrainer" / "openrainer_RAD.nc", {}, 3, 4),
        "RADOLAN": (raw / "radolan" / "radolan_ry_data_compressed.nc", {"units": "mm"}, 4, 5),
    }
    for name, (files, how, count, origin) in sources.items():
        windows = wettest_windows(rf.prepare(files, quiet=True, **how), count, origin)
        groups[name] = [case(window, origin) for window in windows]
    score(groups)


def speed():
    with tempfile.TemporaryDirectory() as folder:
        storm = measure.data_folder() / "events" / "alps-2015.nc"
        options = ("--model", "spectral", "--quiet", "-o", Path(folder, "nowcast.nc"))
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for what in ("with nothing compiled", "again"):
            cost = measure.rainfield("nowcast", storm, *options, environment=caches)
            figure = f"{cost.seconds:.0f} s, {cost.all_processes:.2f} GB"
            row(f"`rainfield nowcast` of 40 x 128 x 128, {what}", "60 s, 2 GB", figure)
    for name in ("alps-2015", "brisbane", "finland-2017", "netherlands"):
        before, now = (case(event(name), origin) for origin in (30, 31))
        fit, steps = fitted(before.past), measure.seconds(lambda c=now: theirs(c), 1)
        for what, work in (
            ("A fit and a nowcast", lambda c=now: ours(c)),
            ("One more scan and a nowcast", lambda f=fit, c=now: rf.nowcast(rf.update(f, c.past))),
        ):
            taken = measure.seconds(work, 1)
            figure = f"{taken / steps:.1f} times ({taken:.1f} s to {steps:.1f} s)"
            row(f"{what}: {name}", "2 times STEPS", figure)


if __name__ == "__main__":
    with threadpool_limits(1):
        parts = (nowcasts, an_hour, leaving_out, other_radars, speed)
        for part in sys.argv[1:] or (part.__name__ for part in parts):
            print(f"\n{part}", flush=True)
            {part.__name__: part for part in parts}[part]()
