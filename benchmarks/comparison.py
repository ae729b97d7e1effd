"""All models on real events, and `compare`'s shortcuts beside refits: docs/comparing.md."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rainfield as rf
from benchmarks.measure import data_folder, row
from rainfield.evaluation import compare, loo_gauges, validate
from rainfield.inference.fitting import fit_storm
from rainfield.modelling.registry import workflow_named

EVENTS = ("gothenburg-0725",)
MODELS = (
    "spectral",
    "advection-diffusion",
    "car-shift",
    "rain-cells",
    "rounded-gauge",
    "kriged-kalman",
)
RUN = {"random_seed": 1, "progressbar": False}
# Ten default runs of these take long. Shorter ones make the shortcut's share of the time larger.
_SHORT = {name: {"draws": 100, "tune": 100} for name in ("advection-diffusion", "car-shift")}


def wettest(event: str, scans: int) -> rf.Storm:
    """The run of scans with most rain in the gauges; or with 0 scans, the whole event."""
    storm = rf.open_storm(data_folder() / "events" / f"{event}.nc")
    if not scans:
        return storm
    totals = storm.gauge.mean("station").rolling(time=scans).sum()
    return storm.select(until=storm.time[int(np.nanargmax(totals.values))], last=scans)


def table(event: str, options: argparse.Namespace) -> None:
    """Default fits that go on until they converge, compared. Saved fits are used again."""
    storm, files = wettest(event, options.scans), {}
    for model in options.models:
        files[model] = path = options.folder / f"{event}-{options.scans}-{model}.nc"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            more = {"cores": options.cores, "until_converged": "10min"}
            rf.save(fit_storm(storm, model, {}, **more, **RUN), path)
    found = compare(files, cores=options.cores)
    forecasts = {one["fit"]: one for one in found.forecasts.to_dict("records")}
    waic = found.table.query("instrument == 'gauge' and criterion == 'waic'").set_index("fit")
    print(f"\n{event}, until {np.datetime_as_string(storm.time[-1], 'm')}: {found.verdict}\n")
    names = "Gauge CRPS", "Log score", "In 90 %", "Weight", "Refits", "Radar CRPS", "Rank by WAIC"
    row("", *names, "Convergence")
    row("---", *["---:"] * len(names), "---")
    for one in found.ranking.to_dict("records"):
        name, rank = one["fit"], waic["rank"].get(one["fit"], "-")
        scores = _crps(one), f"{one['log_score']:.2f}", f"{one['coverage_90']:.0%}"
        radar = _crps(forecasts[name], 3) if name in forecasts else "-"
        row(name, *scores, f"{one['weight']:.2f}", one["refits"], radar, rank, one["convergence"])


def refits(event: str, options: argparse.Namespace) -> None:
    """`loo_gauges` beside `validate`, which refits for every gauge. Times are of one core."""
    storm = wettest(event, options.scans)
    print(f"\n{event}, {storm.shape[0]} scans\n")
    row("", "CRPS", "By `validate`", "Largest k", "Refits", "Time", "Of `validate`'s")
    for model in options.models:
        run = RUN | {"cores": 1} | _SHORT.get(model, {})
        ours, seconds = _timed(loo_gauges, fit_storm(storm, model, {}, **run), cores=1)
        theirs, longer = _timed(validate, storm, model, **run)
        both = f"{ours.crps:.3f}", f"{theirs.headline['crps']:.3f}"
        folds = f"{ours.scores['pareto_k'].max():.2f}", int(ours.scores["refitted"].sum())
        row(model, *both, *folds, f"{seconds:.1f} s", f"{seconds / longer:.1%}")


def forecasts(event: str, options: argparse.Namespace) -> None:
    """`compare`'s forecasts beside those of fits that never saw the later scans."""
    storm = wettest(event, options.scans)
    row("", "CRPS", "By `validate`")
    for model in (name for name in options.models if not workflow_named(name).needs_future_radar):
        run = RUN | {"cores": 1} | _SHORT.get(model, {})
        ours = compare([fit_storm(storm, model, {}, **run)], origins=storm.shape[0], refit=False)
        design = {"origins": list(storm.time[1:-1]), "steps": 1, "members": 56}
        theirs = validate(storm, model, leave_out="future", **design, **run)
        row(model, f"{ours.forecasts['crps'][0]:.3f}", f"{theirs.headline['crps']:.3f}")


def _crps(one: dict[str, Any], decimals: int = 2) -> str:
    error = f" ± {one['crps_difference_se']:.{decimals}f}" * (one["rank"] > 1)
    return f"{one['crps']:.{decimals}f}{error}"


def _timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def main() -> None:
    """Print one of the tables for each event."""
    parts = {part.__name__: part for part in (table, refits, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="table")
    parser.add_argument("--events", nargs="+", default=EVENTS)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--scans", type=int, default=6, help="0 for the whole event")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path, default=Path("build/comparison"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # the tables say
    for event in options.events:
        parts[options.part](event, options)


if __name__ == "__main__":
    main()
