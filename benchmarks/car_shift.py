"""car-shift at the paper's size: convergence, time, memory and scaling; or hold-out coverage."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import rainfield as rf
from benchmarks.measure import data_folder, rainfield, row
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW

# The Emilian Apennines, where the window holds about as many gauges as the paper's.
BOX = (9.36, 44.19, 10.68, 45.13)


def simulated(side: int) -> rf.Storm:
    """Two scans drawn from the model."""
    return rf.simulate("car-shift", scans=2, rows=side, columns=side, gauges=102, random_seed=1)


def openrainer(side: int) -> rf.Storm:
    """The first two scans of a square window, with the gauges inside it."""
    folder = data_folder() / "raw" / "openrainer"
    files = folder / "openrainer_RAD.nc", folder / "openrainer_AWS.nc"
    dataset = rf.prepare(*files, box=BOX, quiet=True).dataset.isel(time=slice(2))
    for axis in ("y", "x"):
        first = (dataset.sizes[axis] - side) // 2
        dataset = dataset.isel({axis: slice(first, first + side)})
        place, centres = dataset[f"station_{axis}"], dataset[axis]
        dataset = dataset.isel(station=((place >= centres.min()) & (place <= centres.max())).values)
    return rf.Storm(dataset)


def gothenburg(day: str, until: str) -> rf.Storm:
    """Six scans of a small grid."""
    storm = rf.open_storm(data_folder() / "events" / f"gothenburg-{day}.nc")
    return storm.select(until=until, last=6)


CASES: dict[str, tuple[str, Callable[[int], rf.Storm]]] = {
    "simulated": ("simulated", simulated),
    "real": ("OpenRainER", openrainer),
    "gothenburg-0725": ("gothenburg-0725", lambda _: gothenburg("0725", "2015-07-25T13:40")),
    "gothenburg-0726": ("gothenburg-0726", lambda _: gothenburg("0726", "2015-07-26T03:50")),
}


def convergence(name: str, storm: rf.Storm, options: list[str], details: bool) -> None:
    """A default fit on the command line."""
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "storm.nc"), Path(folder, "fit.nc")
        rf.save(storm, given)
        before = sum(os.times()[2:4])
        cost = rainfield(
            "fit", given, "--model=car-shift", "--seed=1", "--quiet", "-o", made, *options
        )
        fit = rf.open_fit(made)
        diagnosis = rf.diagnose(fit)
    table = diagnosis.table
    scalar = np.array(
        [key in fit.posterior and fit.posterior[key].ndim == 2 for key in table.index]
    )
    scalars, arrays = table[scalar], table[~scalar]
    what = f"car-shift, {name}, {storm.gauge.shape[1]} gauges"
    row(f"{what}: time", "600 s", f"{cost.seconds:.0f} s")
    row(f"{what}: processor time", "", f"{sum(os.times()[2:4]) - before:.0f} s")
    row(f"{what}: memory, all processes", "2 GB", f"{cost.all_processes:.2f} GB")
    row(f"{what}: converged", "yes", "yes" if fit.attrs["converged"] else "no")
    for label, target, column in (
        ("worst scalar R-hat", "1.01", scalars["r_hat"]),
        ("worst R-hat in an array", "1.1", arrays["r_hat"]),
    ):
        row(f"{what}: {label}", target, f"{column.max():.3f} ({column.idxmax()})")
    for kind in ("bulk", "tail"):
        ess = scalars[f"ess_{kind}"]
        row(f"{what}: least scalar {kind} ESS", "400", f"{ess.min():.0f} ({ess.idxmin()})")
    shift = table.loc["motion_weights"]
    row(f"{what}: shift weights' R-hat, ESS", "", f"{shift['r_hat']:.2f}, {shift['ess_bulk']:.0f}")
    if details:
        print(table.round(3).to_string(), *diagnosis.problems, sep="\n", flush=True)


def scaling(sides: list[int]) -> None:
    """The processor time of one tuned round of the sampler as the grid grows."""
    costs, rounds = [], 40
    for side in sides:
        model, rng = car_shift(simulated(side)), np.random.default_rng(1)
        (step,) = WORKFLOW.samplers["gibbs"].steps(model, rounds=2)
        step.setup_chain(rng, rounds, rounds)
        point = step.priors.point({}, {"bias_weights": np.zeros(9)} | WORKFLOW.start(model, rng))
        for _ in range(rounds):
            point, _ = step.step(point)
        step.stop_tuning()
        began = time.process_time()
        for _ in range(rounds // 2):
            point, _ = step.step(point)
        costs.append((time.process_time() - began) / rounds)
        row(f"car-shift, one round on 2 x {side} x {side} cells", "", f"{1000 * costs[-1]:.1f} ms")
    power = np.log(costs[-1] / costs[-2]) / np.log(sides[-1] ** 2 / sides[-2] ** 2)
    row("car-shift, cost as a power of the cells", "about 1", f"{power:.2f}")


def coverage(name: str, storm: rf.Storm, repeats: int) -> None:
    """How often 95 % intervals hold the readings of a 10 % hold-out."""
    run = {
        "chains": 1,
        "tune": 50,
        "draws": 150,
        "random_seed": 1,
        "progressbar": False,
        "cores": 1,
    }
    scores = rf.validate(storm, "car-shift", leave_out="random", repeats=repeats, **run).scores
    for instrument in ("radar", "gauge"):
        share, count = scores.loc[(instrument, "model"), ["coverage_95", "readings"]]
        row(f"car-shift, {name}: {instrument} coverage", "95 %", f"{share:.1%} of {count:.0f}")


def main() -> None:
    """Further arguments go to `rainfield fit`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="cells along each axis")
    parser.add_argument("--coverage", type=int, metavar="REPEATS", help="measure coverage instead")
    parser.add_argument("--case", choices=CASES, help="run one storm, and print its diagnostics")
    arguments, options = parser.parse_known_args()
    side, alone = arguments.side, arguments.case is not None
    if not (arguments.coverage or alone):
        scaling([side // 2, side, 2 * side])
    for case in [arguments.case] if alone else ["simulated", "real"]:
        name, make = CASES[case]
        storm = make(side)
        if arguments.coverage:
            coverage(name, storm, arguments.coverage)
        else:
            convergence(name, storm, options, alone)


if __name__ == "__main__":
    main()
