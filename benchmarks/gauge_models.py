"""rounded-gauge and kriged-kalman: at the paper's size, on real networks, and their volume."""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

import rainfield as rf
from benchmarks.measure import data_folder, rainfield, row, seconds
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.models.gauge_regression.tail import largest_reading, share_above
from rainfield.models.gauge_regression.workflow import ROUNDED_GAUGE
from rainfield.prediction.points import predict_sites

MODELS = ("rounded-gauge", "kriged-kalman")
EVENTS = ("gothenburg-0725", "gothenburg-0726", "newcastle")
POWERS = {"0": 0.0, "1/3": 1 / 3, "1/2": 0.5}
SIDE, CELL = 52, 2000.0


def papers_size(model: str) -> rf.Storm:
    """38 gauges and 27 scans, on 100 km a side, drawn from the model near the paper's values."""
    x, y = np.random.default_rng(1).uniform(0, (SIDE - 1) * CELL, (2, 38))
    template = rf.Storm.from_arrays(
        np.zeros((27, SIDE, SIDE)),
        time=pd.date_range("1992-04-11T05:10", periods=27, freq="10min"),
        y=CELL * np.arange(SIDE),
        x=CELL * np.arange(SIDE),
        gauge=np.zeros((27, x.size)),
        station_x=x,
        station_y=y,
    )
    return rf.simulate(model, like=template, random_seed=1)


def fitted(model: str, label: str, storm: rf.Storm, target: str, options: list[str]) -> xr.DataTree:
    """Fit on the command line. R-hat and ESS are the worst of any element of any parameter."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "storm.nc", Path(folder) / "fit.nc"
        rf.save(storm, source)
        cost = rainfield("fit", source, "--model", model, *options, "-o", output)
        fit = rf.open_fit(output)
    table = az.summary(fit, kind="diagnostics", round_to="none")
    row(
        f"{model}, fit of {label}",
        target,
        f"{cost.seconds:.0f} s, {cost.all_processes:.2f} GB, R-hat {table.r_hat.max():.3f}, "
        f"ESS {table.ess_bulk.min():.0f}",
    )
    return fit


def volume(model: str, storm: rf.Storm, power: float) -> str:
    """The merged mean over the gauges' at their cells and on the grid, and the tail's share."""
    declared = workflow_named(model).build(storm, power=power)
    fit = rf.fit(declared, draws=100, tune=100, cores=1, random_seed=1, progressbar=False)
    mean, gauge = rf.merge(fit)["rain_rate_mean"].values, storm.gauge.values
    seen = np.isfinite(gauge)
    at_gauges = mean[:, *storm.gauge_cells][seen].sum() / gauge[seen].sum()
    share = share_above(*ROUNDED_GAUGE.surface(Fitted(fit)), largest_reading(storm))
    return f"{at_gauges:.2f}, {mean.mean() / gauge[seen].mean():.2f}, {share:.0%}"


def volumes() -> None:
    """A row for each event and model, with a column for each power. The runs are short."""
    warnings.simplefilter("ignore", rf.ConvergenceWarning)
    storms = {event: rf.open_storm(data_folder() / "events" / f"{event}.nc") for event in EVENTS}
    row("Event", "Model", *POWERS)
    for event, storm in storms.items():
        for model in MODELS:
            row(event, model, *(volume(model, storm, power) for power in POWERS.values()))
    late = storms["newcastle"]
    earlier = late.with_readings(gauge=late.gauge.shift(time=-7)).select(until=late.time[-8])
    row("newcastle, gauges 7 scans earlier", MODELS[0], volume(MODELS[0], earlier, 0.0))


def main() -> None:
    """Print the rows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark runs")
    parser.add_argument("--volumes", action="store_true", help="measure merged volumes instead")
    arguments = parser.parse_args()
    tiny = arguments.tiny
    options = ["--seed=1", "--quiet", *["--draws=10", "--tune=0", "--cores=1"] * tiny]
    warnings.simplefilter("ignore", rf.DataWarning)
    if arguments.volumes:
        volumes()
        return

    x, y = np.random.default_rng(2).uniform(0, (SIDE - 1) * CELL, (2, 2710))
    for model in MODELS:
        target = "60 s, R-hat ≤ 1.01, ESS ≥ 400"
        fit = fitted(model, "38 gauges × 27 scans", papers_size(model), target, options)
        took = seconds(partial(predict_sites, fit, x, y), repeats=1)
        row(f"{model}, prediction at 2,710 sites × 27 times", "10 s", f"{took:.1f} s")

    raw = data_folder() / "raw" / "openrainer"
    storm = rf.prepare(raw / "openrainer_RAD.nc", raw / "openrainer_AWS.nc", quiet=True)
    fitted(MODELS[0], f"{storm.gauge.shape[1]} OpenRainER gauges", storm, "300 s, 2 GB", options)

    for event in () if tiny else EVENTS:
        storm = rf.open_storm(data_folder() / "events" / f"{event}.nc")
        for model in MODELS:
            fitted(model, event, storm, "runs", options)


if __name__ == "__main__":
    main()
