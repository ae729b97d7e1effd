"""Johnson et al. (2021), section 6: the field's precision and the imputed steps, chosen by DIC.

Their DIC is the variance form, and is least at a precision of 40 with 7 imputed steps.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import figures, johnson, parser, run
from experiments.figures import Figures

PRECISIONS = (20, 40, 60)
ALL_STEPS = tuple(range(11))
SOME_STEPS = (0, 1, 3, 5, 7, 10)
SCANS = 8
SIDE = 24
"""The smaller run has so many scans, of so many cells a side."""


class Results(NamedTuple):
    table: pd.DataFrame
    """The sweep's, least DIC first. `difference_se` is a Monte Carlo error."""
    figures: Figures


def wettest_centre(storm: rf.Storm) -> rf.Storm:
    """The middle of the grid with its gauges, in the run of scans in which it is wettest."""
    middle = {axis: storm.dataset.sizes[axis] // 2 for axis in "yx"}
    centre = storm.dataset.isel({k: slice(n - SIDE // 2, n + SIDE // 2) for k, n in middle.items()})
    inside = np.all(
        [
            (centre[f"station_{k}"] >= centre[k].min())
            & (centre[f"station_{k}"] <= centre[k].max())
            for k in "yx"
        ],
        axis=0,
    )
    totals = centre["radar"].mean(["y", "x"]).rolling(time=SCANS).sum()
    return rf.Storm(centre.isel(station=inside)).select(until=totals.idxmax().values, last=SCANS)


def experiment(
    storm: rf.Storm, folder: Path, steps: tuple[int, ...] = SOME_STEPS, **sizes
) -> Results:
    vary = {"field_precision": PRECISIONS, "imputed_steps": steps}
    found = rf.sweep(storm, vary=vary, folder=folder, rank_by="dic_variance", **sizes)
    table = found.table[found.table["error"] == ""]
    figure, (axes,) = figures.panels(1)
    for precision, rows in table.sort_values("imputed_steps").groupby("field_precision"):
        gaps = rows["difference"], 2 * rows["difference_se"]
        axes.errorbar(rows["imputed_steps"].astype(int), *gaps, marker="o", label=precision)
    axes.set(xlabel="Imputed steps", ylabel="DIC above the least, with two errors")
    axes.legend(title="Field precision")
    return Results(table, {"johnson-dic": figure})


def show(results: Results) -> None:
    table = results.table
    gaps = table.pivot(index="field_precision", columns="imputed_steps", values="difference")
    print("DIC above the least:", gaps.round().astype("Int64").to_string(), sep="\n")
    print(f"\nA gap's Monte Carlo error is about {table['difference_se'].median():.0f}.")
    print(f"{table['converged'].sum()} of {len(table)} fits have converged.")
    best = table.iloc[0]
    print("Published: the least is at a precision of 40 and 7 imputed steps.")
    print(f"Ours: at {best['field_precision']} and {best['imputed_steps']}.")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("storm", nargs="?", help="the paper's 78 scans of Newcastle, as a storm")
    options.add_argument("--full", action="store_true", help="33 fits of 72 scans: about a day")
    options.add_argument("--folder", type=Path, help="where to keep the fits, so as to resume")
    given = options.parse_args()
    if given.storm:
        storm = rf.open_storm(given.storm)
        storm = storm.select(until=storm.time[-johnson.LEADS - 1])
    else:
        print("No storm was given, so one is SIMULATED, with a precision of 40 and 7 steps.\n")
        storm = johnson.simulated(*((72, 72) if given.full else (SCANS, SIDE)))[0]
    sizes = run(given.draws)
    if not given.full:
        storm = wettest_centre(storm)
        sizes = run(given.draws, draws=300, tune=200) | {"chains": 1}
    with tempfile.TemporaryDirectory() as scratch:
        steps = ALL_STEPS if given.full else SOME_STEPS
        show(found := experiment(storm, given.folder or Path(scratch), steps, **sizes))
    figures.save(found.figures, given.figures)


if __name__ == "__main__":
    main()
