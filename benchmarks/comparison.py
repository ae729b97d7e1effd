"""All models on the real events: the tables of docs/comparing.md.

Each event is cut to its wettest few scans, and the runs are short, to take minutes and not hours.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import rainfield as rf
from benchmarks.measure import data_folder, row
from rainfield.evaluation import Validation, compare, validate
from rainfield.inference.fitting import fit_storm
from rainfield.models.registry import workflow_named
from rainfield.models.workflow import Mcmc

EVENTS = ("newcastle", "gothenburg-0725", "gothenburg-0726", "netherlands", "alps-2015")
MODELS = (
    "spectral",
    "advection-diffusion",
    "car-shift",
    "rain-cells",
    "rounded-gauge",
    "kriged-kalman",
)
STEPS, FOLDS = 6, 3
SETTINGS = {"spectral": {"ground": "additive", "gauge_power": 0.5}}


def wettest(storm: rf.Storm, scans: int) -> np.datetime64:
    """The end of the scans with most rain in the gauges, or else the radar, that have a future."""
    readings = storm.gauge if storm.gauge.size else storm.radar
    totals = readings.mean(readings.dims[1:]).rolling(time=scans).sum()
    return storm.time[int(np.nanargmax(totals.values[:-STEPS]))]


def run_of(model: str, options: argparse.Namespace) -> dict:
    """Only MCMC is cut short. Models of the gauges alone can afford longer chains."""
    workflow, run = workflow_named(model), {"random_seed": 1, "cores": 1, "progressbar": False}
    if not isinstance(next(iter(workflow.samplers.values())), Mcmc):
        return run
    longer = 5 if workflow.needs_future_radar else 1
    return run | {"draws": longer * options.draws, "tune": options.tune}


def show(title: str, rows: dict[str, dict[str, str]]) -> None:
    """Print a table with a row for each model and baseline."""
    table = pd.DataFrame(rows).T.fillna("-")
    table["Converged"] = table.pop("Converged")
    print(f"\n**{title}**\n")
    row("", *table.columns)
    row("---", *["---:"] * len(table.columns))
    for name, cells in table.iterrows():
        row(name, *cells)


def scores_of(found: Validation, forecast: str) -> dict[str, str]:
    """The cells of one forecast in a validation."""
    scores = found.scores.loc[found.instrument, forecast]
    if found.leave_out == "future":
        return {"Nowcast CRPS": f"{scores['crps']:.2f}"}
    cells = {"Gauge CRPS": f"{scores['crps']:.2f}", "Gauge RMSE": f"{scores['rmse']:.2f}"}
    return cells | ({"In 90 %": f"{scores['coverage_90']:.0%}"} if forecast == "model" else {})


def one_event(event: str, options: argparse.Namespace) -> None:
    """Cross-validate every model that applies; with gauges, compare their criteria too."""
    whole = rf.open_storm(data_folder() / "events" / f"{event}.nc")
    origin = wettest(whole, options.scans)
    storm = whole.select(until=origin, last=options.scans)
    rows, baselines, fits, verdicts = {}, {}, {}, {}
    for model in options.models:
        run, results = run_of(model, options), []
        if storm.gauge.size:
            fits[model] = fit_storm(storm, model, SETTINGS.get(model, {}), **run)
            results.append(validate(storm, model, folds=FOLDS, settings=SETTINGS.get(model), **run))
        if not workflow_named(model).needs_future_radar:
            design = {"origins": [origin], "steps": STEPS, "window": options.scans}
            results.append(validate(whole, model, leave_out="future", **design, **run))
        for found in results:
            if errors := [error for error in found.folds["error"] if error]:
                raise RuntimeError(f"{model} on {event}: {errors[0]}")
            for forecast in found.scores.loc[found.instrument].index:
                table, name = (rows, model) if forecast == "model" else (baselines, forecast)
                table.setdefault(name, {}).update(scores_of(found, forecast))
        settled = [bool(flag) for found in results for flag in found.folds["converged"]]
        settled += [bool(fits[model].attrs["converged"])] if model in fits else []
        verdicts[model] = (
            f"{sum(settled)} of {len(settled)}"
            if "draws" in run or (model == "spectral" and fits)
            else "-"
        )
    if fits:
        for found in compare(fits).table.query("criterion == 'waic'").to_dict("records"):
            if found["instrument"] != "both":
                gap = f"{found['difference']:.0f} ± {found['difference_se']:.0f}"
                cell = ("0" if found["rank"] == 1 else gap) + "†" * bool(found["warning"])
                rows[found["fit"]][f"ΔWAIC {found['instrument']}"] = cell
    for model, cells in rows.items():
        cells["Converged"] = verdicts[model]
    show(f"{event}, `--until {pd.Timestamp(origin):%Y-%m-%dT%H:%M}`", rows | baselines)


def main() -> None:
    """Print a table for each event."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", nargs="+", default=EVENTS)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--scans", type=int, default=6)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--tune", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # the tables say
    for event in options.events:
        one_event(event, options)


if __name__ == "__main__":
    main()
