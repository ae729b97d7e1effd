"""The example models at left-out gauges of a real storm: docs/examples.md."""

import argparse
import warnings

import numpy as np

import rainfield as rf
from benchmarks.measure import row
from benchmarks.storms import wettest
from examples import johnson
from rainfield.evaluation.scores import crps


def other_gauges(storm: rf.Storm) -> np.ndarray:
    """Each gauge's CRPS, if the others' readings of the same scan are taken as an ensemble."""
    readings = storm.gauge.values
    scores = [
        np.nanmean(crps(readings[:, gauge], np.delete(readings, gauge, axis=1).T))
        for gauge in range(readings.shape[1])
    ]
    return np.array(scores)


def against(scores: np.ndarray, reference: np.ndarray) -> str:
    """The mean difference, with its standard error over the gauges."""
    differences = scores - reference
    return f"{differences.mean():+.2f} ± {differences.std(ddof=1) / differences.size**0.5:.2f}"


def main() -> None:
    """Print a row for each model, from one refit for each gauge."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--event", default="gothenburg-0725")
    parser.add_argument("--models", nargs="+", default=[f.__name__ for f in johnson.VARIATIONS])
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--tune", type=int, default=200)
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # one chain cannot show convergence
    run = {"draws": options.draws, "tune": options.tune, "chains": 1, "cores": options.cores}

    storm = wettest(options.event, 6)
    ensemble = other_gauges(storm)
    by_gauge = {}
    names = "CRPS", "Minus the paper's", "Minus the ensemble's", "RMSE", "In 90 %", "Merged RMSE"
    row("", *names)
    row("---", *["---:"] * len(names))
    row("The other gauges as an ensemble", f"{ensemble.mean():.2f}", *[""] * (len(names) - 1))
    for name in ("paper", *options.models):
        found = rf.validate(storm, getattr(johnson, name), random_seed=1, progressbar=False, **run)
        by_gauge[name] = scores = found.folds["crps"].to_numpy(float)
        headline = found.headline
        row(
            f"`{name}`",
            f"{headline['crps']:.2f}",
            against(scores, by_gauge["paper"]) if name != "paper" else "",
            against(scores, ensemble),
            f"{headline['rmse']:.2f}",
            f"{headline['coverage_90']:.0%}",
            f"{headline['merged_rmse_scans']:.2f}",
        )


if __name__ == "__main__":
    main()
