"""How often each criterion picks the true model, or one that predicts as well: docs/comparing.md.

Storms are simulated from each model, and all six are fitted to each. Further gauges and one more
scan are kept from the fits, and show how well the chosen model does out of sample.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rainfield as rf
from benchmarks.measure import row
from rainfield.evaluation import compare, scores
from rainfield.inference.fitting import fit_storm
from rainfield.jobs.tasks import Failure, run_tasks
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named

SCANS, SIDE, GAUGES, FURTHER_GAUGES = 6, 16, 15, 100
AS_GOOD = 1.05
"""A model is as good as the true one if its CRPS out of sample is at most this many times that."""
CANDIDATES: dict[str, dict[str, Any]] = {
    "spectral": {"padding": 8},
    "advection-diffusion": {},
    "car-shift": {"basis_functions": 4},
    "rain-cells": {"cells": 10},
    "rounded-gauge": {},
    "kriged-kalman": {},
}
_WET = {"spectral": {"mean": 0.5}, "advection-diffusion": {"mean": 1.0}}
_SAMPLERS = {"spectral": {"sweeps": 2}}
_RUN = {"draws": 200, "tune": 100, "chains": 1, "cores": 1, "progressbar": False}


def one_storm(truth: str, seed: int) -> dict[str, Any]:
    """Each criterion's choice, and each candidate's CRPS out of sample, by instrument."""
    sizes = {"scans": SCANS + 1, "rows": SIDE, "columns": SIDE, "gauges": GAUGES + FURTHER_GAUGES}
    settings = CANDIDATES[truth] | _WET.get(truth, {})
    whole = rf.simulate(truth, random_seed=seed, **sizes, **settings)
    readings = whole.dataset.drop_vars([k for k in whole.dataset if str(k).startswith("true_")])
    storm = rf.Storm(readings.isel(time=slice(SCANS), station=slice(GAUGES)))
    further = whole.gauge.isel(time=slice(SCANS), station=slice(GAUGES, None))
    fits = {
        name: fit_storm(storm, name, own | _SAMPLERS.get(name, {}), random_seed=seed, **_RUN)
        for name, own in CANDIDATES.items()
    }
    found, rng = compare(fits, origins=4, cores=1), np.random.default_rng(seed)

    crps: dict[str, dict[str, float]] = {"gauge": {}, "radar": {}}
    for name, fit in fits.items():
        workflow, places = workflow_named(name), (further[f"station_{a}"].values for a in "xy")
        members = workflow.predict_gauges(Fitted(fit), *places, rng)
        crps["gauge"][name] = float(scores.crps(further.values, members.astype(float)).mean())
        if not workflow.needs_future_radar:
            members = rf.nowcast(fit, 1, 200, random_seed=seed)["radar"].values[:, 0]
            crps["radar"][name] = float(scores.crps(whole.radar.values[-1], members).mean())
    picks: dict[str, dict[str, str]] = {"gauge": {}, "radar": {}}
    picks["gauge"]["Gauges left out, CRPS"] = found.ranking["fit"][0]
    picks["gauge"]["Gauges left out, log score"] = found.ranking["fit"][
        found.ranking["log_score"].idxmin()
    ]
    for best in found.marginal.groupby("criterion").head(1).to_dict("records"):
        picks["gauge"][f"Marginal {best['criterion']}"] = best["fit"]
    picks["radar"]["Next scan, CRPS"] = found.forecasts["fit"][0]
    for best in found.table.query("rank == 1 and instrument != 'both'").to_dict("records"):
        picks[best["instrument"]][f"Conditional {best['criterion']}"] = best["fit"]
    refits = dict(zip(found.ranking["fit"], found.ranking["refits"].tolist(), strict=True))
    return {"truth": truth, "seed": seed, "picks": picks, "crps": crps, "refits": refits}


def show(results: list[dict[str, Any]]) -> None:
    """A table for each instrument. A criterion that was refused counts as wrong."""
    for instrument in ("gauge", "radar"):
        cases = [one for one in results if one["truth"] in one["crps"][instrument]]
        truths = [name for name in CANDIDATES if any(one["truth"] == name for one in cases)]
        print(f"\n{instrument}: {len(cases)} storms\n")
        row("Criterion", *truths, "All", "The true model itself")
        row("---", *["---:"] * (len(truths) + 2))
        for criterion in dict.fromkeys(name for one in cases for name in one["picks"][instrument]):
            rows = []
            for one in cases:
                crps, pick = one["crps"][instrument], one["picks"][instrument].get(criterion)
                good = crps.get(pick, np.inf) <= AS_GOOD * crps[one["truth"]]
                rows.append((one["truth"], good or pick == one["truth"], pick == one["truth"]))
            table = pd.DataFrame(rows, columns=["truth", "good", "true"])
            each = table.groupby("truth")["good"].agg(lambda good: f"{good.sum()}/{good.size}")
            row(criterion, *each[truths], *(f"{table[k].mean():.0%}" for k in ("good", "true")))
    shares = pd.DataFrame([one["refits"] for one in results]).mean() / GAUGES
    print("\nGauges refitted:", ", ".join(f"{k} {share:.1%}" for k, share in shares.items()))


def main() -> None:
    """Run the storms that the file does not have yet, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--storms", type=int, default=5, help="from each model")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--file", type=Path, default=Path("build/selection.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.file.parent.mkdir(exist_ok=True)
    options.file.touch()
    results = [json.loads(line) for line in options.file.read_text().splitlines()]
    done = {(one["truth"], one["seed"]) for one in results}
    cases = [(truth, seed) for seed in range(options.storms) for truth in CANDIDATES]
    tasks = {case: partial(one_storm, *case) for case in cases if case not in done}
    for case, result in run_tasks(tasks, cores=options.cores, scheduler=None, progressbar=False):
        if isinstance(result, Failure):
            print(f"{case} FAILED: {result.reason}", flush=True)
            continue
        results.append(result)
        with options.file.open("a") as file:
            print(json.dumps(result), file=file)
    show(results)


if __name__ == "__main__":
    main()
