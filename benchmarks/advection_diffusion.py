"""Speed and memory of the samplers of the advection-diffusion model, on the paper's case study.

python -m benchmarks.advection_diffusion [sweeps | fit | nuts | scaling | start]...
python -m benchmarks.advection_diffusion seed SEED...      the default fit alone, for each seed
"""

import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from scipy import fft
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure
from rainfield.inference.chain import start_point
from rainfield.inference.convergence import diagnose
from rainfield.modelling.registry import workflow_named
from rainfield.samplers import Exact

SCALARS = ["mean", "radar_bias", "persistence", "diffusion"]
UNTIL = "2018-08-12T11:50"
FIT = Path("build/newcastle.nc")
NUTS_SECONDS = 100


def newcastle():
    return measure.data_folder() / "events" / "newcastle.nc"


def case_study():
    storm = rf.open_storm(newcastle()).select(until=UNTIL)
    return rf.models.advection_diffusion(storm, imputed_steps=7)


def started(step, model, tune):
    """A function that makes one more sweep, and returns the point."""
    rng = np.random.default_rng(0)
    step.setup_chain(rng, tune, 0)
    point = start_point(model, workflow_named("advection-diffusion"), rng)

    def sweep():
        nonlocal point
        point = step.step(point)[0]
        return point

    return sweep


def mean_seconds(work, repeats):
    return measure.seconds(lambda: [work() for _ in range(repeats)], 1) / repeats


def sweeps():
    model, rng = case_study(), np.random.default_rng(0)
    sweep = started(Exact(model=model), model, 100)
    points = [sweep() for _ in range(100)][-10::9]
    measure.row("Exact sweep with imputed readings", "0.3 s", f"{mean_seconds(sweep, 15):.3f} s")

    # The two points have different parameters, so every draw composes its system anew.
    field = Exact([model[name] for name in ("field", "mean", "radar_bias")], model=model)
    stack = rng.normal(size=(72, 72, 72))

    def floor():
        fft.irfft2(fft.rfft2(stack), (72, 72))
        rng.standard_normal(3 * stack.size)

    least = measure.seconds(floor, 25)
    draw = measure.seconds(lambda: [field.step(point) for point in points], 15) / 2
    figure = f"{draw / least:.1f} floors ({draw * 1e3:.0f} ms; the floor is {least * 1e3:.1f} ms)"
    measure.row("Exact field draw, with gauges and completing dry cells", "4 floors", figure)

    enks = measure.seconds(started(rf.samplers.EnKSGibbs(model=model), model, 0), 3)
    with tempfile.TemporaryDirectory() as folder:
        run = ["--sampler", "enks", "--draws", 2, "--tune", 1, "--chains", 1]
        cost = fit_command(*run, "-o", Path(folder, "fit.nc"))
    figure = f"{enks:.2f} s, {cost.largest_process:.2f} GB"
    measure.row("EnKS sweep, 100 members, lag 3", "3.3 s, 1 GB", figure)


def fit_command(*options, seed=1):
    settings = ["--model", "advection-diffusion", "--until", UNTIL]
    settings += ["--set", "imputed_steps=7", "--seed", seed, "--quiet"]
    return measure.rainfield("fit", newcastle(), *settings, *options)


def fit(seed=None):
    """The default run. With a seed, it is saved as build/newcastle-SEED.nc."""
    path = FIT if seed is None else FIT.with_stem(f"{FIT.stem}-{seed}")
    path.parent.mkdir(exist_ok=True)
    cost = fit_command("-o", path, seed=1 if seed is None else seed)
    figure = f"{cost.seconds / 60:.1f} min, {cost.largest_process:.2f} GB"
    measure.row("`rainfield fit`, two chains", "10 min, 2 GB a chain", figure)
    fitted = rf.open_fit(path)
    diagnosis = diagnose(fitted)
    for name, row in diagnosis.table.iterrows():
        if name in SCALARS:
            figure = f"{row.r_hat:.3f}, {row.ess_bulk:.0f}, {row.ess_tail:.0f}"
            measure.row(f"`{name}`: R-hat, bulk and tail ESS", "1.01, 400, 400", figure)
        else:
            measure.row(f"`{name}`: largest R-hat", "1.1", f"{row.r_hat:.3f}")
    measure.row("Divergences", 0, int(fitted.sample_stats["diverging"].sum()))
    measure.row("Verdict", "converged", diagnosis.verdict)


def slowest(step, model, tune, seconds):
    """The least bulk ESS of the scalars, and the seconds of sampling it took; tuning is free."""
    sweep, began = started(step, model, tune), time.perf_counter()
    for _ in range(tune):
        if time.perf_counter() - began > seconds:
            return 0.0, seconds
        sweep()
    step.stop_tuning()
    names = [model.rvs_to_values[model[name]].name for name in SCALARS]
    draws, began = [], time.perf_counter()
    while time.perf_counter() - began < seconds / 2 and len(draws) < 2000:
        point = sweep()
        draws.append([point[name] for name in names])
    taken = time.perf_counter() - began
    return min(az.ess(series[None]) for series in np.transpose(draws)), taken


def nuts():
    """Windows of the case study grow until NUTS cannot tune and reach an ESS of 20 in its time."""
    storm = rf.open_storm(newcastle()).select(until=UNTIL)
    for scans, side in [(4, 8), (8, 16), (16, 32), (72, 72)]:
        window = slice(36 - side // 2, 36 + side // 2)
        part = storm.select(last=scans).dataset.isel(x=window, y=window)
        inside = (abs(part["station_x"]) < 250 * side) & (abs(part["station_y"]) < 250 * side)
        model = rf.models.advection_diffusion(rf.Storm(part.isel(station=inside)), imputed_steps=7)
        theirs, seconds = slowest(pm.NUTS(model=model), model, 200, NUTS_SECONDS)
        what = f"Slowest ESS a second against NUTS, {scans} x {side} x {side}"
        if theirs < 20:
            measure.row(what, "", "NUTS gives no estimate")
            return
        ours = np.divide(*slowest(Exact(model=model), model, 200, 30))
        figure = f"{ours / (theirs / seconds):.0f} times ({ours:.1f} to {theirs / seconds:.2f})"
        measure.row(what, "30 times", figure)


def one_size(scans, side, draws, report):
    """Run in a process of its own, so that its peak memory is this size's alone."""
    truth = {"mean": 0.0, "radar_bias": -0.5, "persistence": 0.95, "diffusion": 0.15}
    size = {"scans": int(scans), "rows": int(side), "columns": int(side), "gauges": 15}
    storm = rf.simulate(imputed_steps=7, random_seed=0, **size, **truth)
    model = rf.models.advection_diffusion(storm, imputed_steps=7)
    if int(draws):
        rf.fit(model, draws=int(draws), tune=20, chains=1, random_seed=0, progressbar=False)
        return
    sweep = started(Exact(model=model), model, 50)
    for _ in range(50):
        sweep()
    Path(report).write_text(str(mean_seconds(sweep, 5)))


def scaling():
    def run(scans, side, draws=0):
        with tempfile.NamedTemporaryFile("r") as report:
            cost = measure.python("-m", __spec__.name, "one_size", scans, side, draws, report.name)
            return np.array([float(report.read() or 0), cost.largest_process])

    base = run(36, 48)
    for what, size in [("cells", (36, 152)), ("scans", (360, 48))]:
        seconds, memory = run(*size) / base
        figure = f"{seconds:.1f} times, {memory:.1f} times"
        measure.row(f"10 times the {what} of 36 x 48 x 48: sweep, memory", "13 times", figure)
    few, many = (run(12, 48, draws)[1] for draws in (400, 1600))
    measure.row("Memory at 400 and 1,600 draws, 12 x 48 x 48", "flat", f"{few:.2f}, {many:.2f} GB")


def start():
    seconds = measure.seconds(lambda: measure.rainfield("--help"), 3)
    measure.row("`rainfield --help`", "0.5 s", f"{seconds:.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:2] == ["one_size"]:
            one_size(*sys.argv[2:])
        elif sys.argv[1:2] == ["seed"]:
            for seed in sys.argv[2:]:
                fit(int(seed))
        else:
            parts = {part.__name__: part for part in (sweeps, fit, nuts, scaling, start)}
            for name in sys.argv[1:] or parts:
                parts[name]()
