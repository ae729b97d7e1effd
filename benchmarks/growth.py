"""Rain that grows, beside the same model without growth and the paper's: docs/examples.md."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import rainfield as rf
from benchmarks.examples import other_gauges
from benchmarks.measure import row
from benchmarks.storms import wettest
from examples.growth import growth
from examples.johnson import paper
from rainfield.evaluation.scores import crps

SIDE = 20
"""Cells. The filter's likelihood is too slow for the whole grid to be refitted for each gauge."""
LEADS = 6


def no_growth(storm: rf.Storm) -> rf.StormModel:
    """The linear twin, with the same sampler."""
    return growth(storm, grows=False)


def around_gauges(storm: rf.Storm) -> rf.Storm:
    """The square that has the gauges in its middle."""
    first = [(cells.min() + cells.max() + 1 - SIDE) // 2 for cells in storm.gauge_cells]
    rows, columns = (slice(start, start + SIDE) for start in first)
    return rf.Storm(storm.dataset.isel(y=rows, x=columns))


def main() -> None:
    """Fit, compare, and score the nowcasts at the gauges. Saved fits are used again."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--event", default="gothenburg-0725")
    parser.add_argument("--folder", type=Path, default=Path("build/growth"))
    models = {model.__name__: model for model in (growth, no_growth, paper)}
    parser.add_argument("--models", nargs="+", choices=models, default=list(models))
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # each verdict is printed
    options.folder.mkdir(parents=True, exist_ok=True)
    whole = around_gauges(wettest(options.event, 0))
    storm = around_gauges(wettest(options.event, 6))
    later = whole.gauge.values[whole.time > storm.time[-1]][:LEADS]

    fits = {}
    ahead = {}
    for name in options.models:
        model = models[name]
        path = options.folder / f"{options.event}-{name}.nc"
        if not path.exists():
            run = {"cores": options.cores, "random_seed": 1, "progressbar": False}
            rf.save(rf.fit(model(storm), until_converged="10min", **run), path)
        fits[name] = rf.open_fit(path, model=model)
        print(
            name, fits[name].attrs["verdict"], rf.diagnose(fits[name]).table, sep="\n", flush=True
        )
        rain = rf.nowcast(fits[name], LEADS, 200, random_seed=1)["rain_rate"].values
        ahead[name] = np.nanmean(crps(later, rain[:, :, *storm.gauge_cells]))

    comparison = rf.compare(fits, cores=options.cores, random_seed=1)
    print(comparison)
    rf.report.write_report(fits, options.folder / f"{options.event}.html")
    gauges, radar = (table.set_index("fit") for table in comparison.held_out().values())
    row("", "Gauges left out", "In 90 %", "Radar, one scan ahead", "Gauges, half an hour ahead")
    row("---", *["---:"] * 4)
    scans = storm.radar.values
    last = np.broadcast_to(storm.gauge.values[-1][:, None, None], (later.shape[1], *later.shape))
    simple = np.nanmean(np.abs(scans[2:] - scans[1:-1])), np.nanmean(crps(later, last))
    row("The simplest", f"{other_gauges(storm).mean():.2f}", "", *(f"{x:.2f}" for x in simple))
    for name in fits:
        left_out = f"{gauges['crps'][name]:.2f}", f"{gauges['coverage_90'][name]:.0%}"
        row(f"`{name}`", *left_out, f"{radar['crps'][name]:.2f}", f"{ahead[name]:.2f}")


if __name__ == "__main__":
    main()
