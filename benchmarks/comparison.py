"""All models on real events, and `compare`'s shortcuts beside refits: docs/comparing.md."""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import rainfield as rf
from benchmarks.advection_diffusion import FIT
from benchmarks.measure import row
from benchmarks.storms import wettest, windows
from rainfield.evaluation import compare, loo_gauges, scores, validate
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.inference.fitting import fit_storm
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named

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


def table(options: argparse.Namespace) -> None:
    """Default fits of every window that go on until they converge. Saved fits are used again."""
    files = {}
    for name, storm in windows().items():
        for model in options.models:
            files[f"{name} {model}"] = path = options.folder / f"{name}-{model}.nc"
            if not path.exists():
                more = {"cores": options.cores, "until_converged": "10min"}
                rf.save(fit_storm(storm, model, {}, **more, **RUN), path)
    found = compare(files, origins=options.origins, cores=options.cores)
    (options.folder / "comparison.json").write_text(json.dumps(found.to_dict()))
    rf.report.plot_comparison(found).savefig(options.folder / "comparison.png", dpi=110)
    print(found.to_text(verbose=True))


def refits(options: argparse.Namespace) -> None:
    """`loo_gauges` beside `validate`, which refits for every gauge. Times are of one core."""
    storm = wettest("gothenburg-0725", 6)
    row("", "CRPS", "By `validate`", "Largest k", "Refits", "Time", "Of `validate`'s")
    for model in options.models:
        run = RUN | {"cores": 1} | _SHORT.get(model, {})
        ours, seconds = _timed(loo_gauges, fit_storm(storm, model, {}, **run), cores=1)
        theirs, longer = _timed(validate, storm, model, **run)
        both = f"{ours.crps:.3f}", f"{theirs.headline['crps']:.3f}"
        folds = f"{ours.scores['pareto_k'].max():.2f}", int(ours.scores["refitted"].sum())
        row(model, *both, *folds, f"{seconds:.1f} s", f"{seconds / longer:.1%}")


def full_size(options: argparse.Namespace) -> None:
    """Johnson's case study: short chains beside refits from the priors, which are saved.

    It needs the fit of `python -m benchmarks.advection_diffusion fit`.
    """
    fit = rf.open_fit(FIT)
    storm = Fitted(fit).storm
    saved = options.folder / "newcastle-short-chains.nc"
    if not saved.exists():
        loo, seconds = _timed(loo_gauges, fit, cores=1)
        loo.scores.assign_attrs(seconds=seconds).to_netcdf(saved)
    short = xr.load_dataset(saved)
    row("Gauge", "Short chain", "Refit")
    pairs = []
    for station in options.gauges or range(storm.gauge.shape[1]):
        path = options.folder / f"newcastle-without-{station}.npy"
        if not path.exists():
            np.save(path, _refitted_crps(storm, station))
        pairs.append([short["crps"].values[:, station], np.load(path)])
        row(station, *(f"{np.nanmean(one):.3f}" for one in pairs[-1]))
    row("All", *(f"{mean:.3f}" for mean in np.nanmean(pairs, (0, 2))))
    print(f"All short chains took {short.attrs['seconds'] / 60:.1f} min of one core.")


def _refitted_crps(storm: rf.Storm, station: int) -> np.ndarray:
    """Of each reading of one gauge, from one chain that has never seen it."""
    workflow = workflow_named("advection-diffusion")
    others = GaugesOut("", (station,)).training(storm, workflow)
    run = RUN | {"chains": 1, "tune": 250, "draws": 200, "prior_checks": False}
    fit = Fitted(fit_storm(others, workflow.name, {"imputed_steps": 7}, **run))
    x, y = (storm.gauge[f"station_{axis}"].values[[station]] for axis in "xy")
    members = workflow.predict_gauges(fit, x, y, np.random.default_rng(1))[..., 0]
    return scores.crps(storm.gauge.values[:, station].astype(float), members.astype(float))


def _timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def main() -> None:
    """Print one of the tables."""
    parts = {part.__name__: part for part in (table, refits, full_size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="table")
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--origins", type=int, default=2, help="table: forecasts of each storm")
    parser.add_argument("--gauges", type=int, nargs="+", help="full_size: refit only these")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path, default=Path("build/comparison"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # the tables say
    parts[options.part](options)


if __name__ == "__main__":
    main()
