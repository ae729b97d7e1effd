"""The rain-cell filters: python -m benchmarks.rain_cells [COMMAND]. See --help."""

import time

import click
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import rainfield as rf
from benchmarks.measure import data_folder, row
from rainfield.evaluation import scores
from rainfield.inference.fitting import fit_storm
from rainfield.inference.online import update
from tests.showers import botnen

TARGET_SECONDS = {"laplace": 2, "mcmc": 15}
ORIGINS = {"newcastle": (11, 17, 59, 65, 71)} | dict.fromkeys(
    ("gothenburg-0725", "gothenburg-0726", "netherlands", "alps-2015"), (15, 23, 31)
)
STEPS, MEMBERS = 6, 24
SHORT_CHAINS = {"sampler": "mcmc", "chains": 1, "tune": 60}
CORNFORD = {
    "radar error": {"radar_sd": 4.0, "radar_relative_sd": 0.0},
    "height and width": {"height_change": np.log(16), "width_change": np.log(2)},
    "centre": {"centre_change": 1.0},
}
"""The noise values of Cornford (2004), sections 2.2 and 3."""


def fitted(storm: rf.Storm, settings: dict | None = None, **run: object) -> xr.DataTree:
    run = {"random_seed": 1, "progressbar": False} | run
    return fit_storm(storm, "rain-cells", settings or {}, **run)


def event(name: str) -> rf.Storm:
    return rf.open_storm(data_folder() / "events" / f"{name}.nc")


@click.group(invoke_without_command=True)
@click.pass_context
def main(context: click.Context) -> None:
    """Without a command, measure the speed."""
    if context.invoked_subcommand is None:
        context.invoke(speed)


@main.command()
@click.option("--scans", default=3, help="Scans to time, after a first one.")
def speed(scans: int) -> None:
    """CPU seconds a scan on one core, with the default draws and all summaries."""
    sharp = {"radar_relative_sd": 0.1}  # a radar so good that all 50 cells are needed
    busy = {"cells": 140, "width": 2.5, "width_spread": 0.3, "height": 4.0, "birth_rate": 30.0}
    size = {"scans": scans + 1, "rows": 72, "columns": 72, "gauges": 0}
    storms = {
        "simulated": rf.simulate("rain-cells", random_seed=1, **size, **busy, **sharp),
        "alps-2015": rf.Storm(
            event("alps-2015").dataset.isel(
                time=slice(15, 16 + scans), y=slice(56, None), x=slice(56, None)
            )
        ),
    }
    for name, storm in storms.items():
        for sampler, target in TARGET_SECONDS.items():
            fit = fitted(storm.select(until=storm.time[0]), sharp, sampler=sampler)
            began = time.process_time()
            fit = update(fit, storm)
            seconds = (time.process_time() - began) / scans
            cells = float(fit["posterior"]["active_cells"][..., 1:].mean())
            what = f"rain-cells, {sampler}: a scan of {name}, 72 x 72, {cells:.0f} active cells"
            row(what, f"{target} s", f"{seconds:.2f} s")


@main.command()
@click.option("--mcmc", is_flag=True, help="Short MCMC chains on the last four scans instead.")
@click.argument("events", nargs=-1, type=click.Choice(list(ORIGINS)))
def skill(mcmc: bool, events: tuple[str, ...]) -> None:
    """Fair CRPS of the nowcasts against the radar in mm/h, over all pixels, leads and origins."""
    for name in events or ORIGINS:
        storm, fit, means = event(name), None, []
        for origin in ORIGINS[name]:
            past = storm.select(until=storm.time[origin])
            if mcmc:
                fit = fitted(past.select(last=4), draws=60, **SHORT_CHAINS)
            else:  # the filter's state does not depend on the number of draws
                fit = fitted(past, draws=MEMBERS, chains=1) if fit is None else update(fit, past)
            forecast = rf.nowcast(fit, STEPS, MEMBERS)["radar"].values
            came = storm.radar.values[origin + 1 : origin + 1 + STEPS]
            crps = scores.crps(came, forecast)
            persistence = np.abs(came - past.radar.values[-1])
            means.append([np.nanmean(a) for a in (crps, persistence, forecast, came)])
        crps, persistence, forecast, came = np.mean(means, 0)
        measured = f"{crps:.3f}, with {forecast / came:.2f} of the rain that came"
        row(f"rain-cells: CRPS on {name}", f"under persistence, {persistence:.3f}", measured)


@main.command()
@click.option("--runs", default=5, help="Default runs of mcmc, each with its own seed.")
@click.option("--scans", default=3)
@click.argument("names", nargs=-1, type=click.Choice(["simulated", "real"]))
def agreement(runs: int, scans: int, names: tuple[str, ...]) -> None:
    """Whether independent runs give the same mean of `active_cells`, within Monte Carlo error.

    A run's error is taken from the difference between its two chains, which is honest only if they
    share nothing, and from ArviZ, which relies mostly on the autocorrelation within one scan. The
    p-value is of the analysis of variance of the chains' means by run, with Bonferroni's correction
    for the number of scans.
    """
    row("storm", "mean", "posterior sd", "sd of runs", "error by chains", "by ArviZ", "p", "ESS")
    for name in names or ("simulated", "real"):
        if name == "simulated":
            storm = rf.simulate("rain-cells", scans=scans, random_seed=1)
        else:
            window = {"time": slice(20, 20 + scans), "y": slice(12, 36), "x": slice(6, 30)}
            storm = rf.Storm(event("gothenburg-0726").dataset.isel(window).isel(station=[]))
        fits = (fitted(storm, sampler="mcmc", random_seed=seed) for seed in range(runs))
        counts = np.array([fit["posterior"]["active_cells"] for fit in fits], float)
        means, axes = counts.mean(2), {"chain_axis": 1, "draw_axis": 2, "method": "mean"}
        figures = (
            counts.mean((0, 1, 2)),
            counts.std((0, 1, 2)),
            means.mean(1).std(0, ddof=1),
            np.sqrt(means.var(1, ddof=1).mean(0) / means.shape[1]),
            np.sqrt((array_stats.mcse(counts, **axes) ** 2).mean(0)),
        )
        p = min(1, scans * stats.f_oneway(*means).pvalue.min())
        ess = np.median(array_stats.ess(counts, **axes), 0)
        by_scan = (", ".join(f"{value:.2f}" for value in figure) for figure in figures)
        row(name, *by_scan, f"{p:.2g}", ", ".join(f"{value:.0f}" for value in ess))


@main.command()
def noise() -> None:
    """The CRPS of `laplace` on gothenburg-0726 with Cornford's noise values for the defaults."""
    storm, every = event("gothenburg-0726"), {k: v for s in CORNFORD.values() for k, v in s.items()}
    for name, settings in ({"defaults": {}} | CORNFORD | {"all": every}).items():
        means = []
        for origin in ORIGINS["gothenburg-0726"]:
            past = storm.select(until=storm.time[origin], last=4)
            nowcast = rf.nowcast(fitted(past, settings, draws=MEMBERS, chains=1), STEPS, MEMBERS)
            came = storm.radar.values[origin + 1 : origin + 1 + STEPS]
            crps = (scores.crps(came, nowcast[of].values) for of in ("radar", "rain_rate"))
            means.append([np.nanmean(values) for values in crps])
        row(name, "CRPS of radar {:.2f}, of rain_rate {:.2f}".format(*np.mean(means, 0)))


@main.command()
def shortcut() -> None:
    """The variances that the single-draw shortcut gives, as shares of the default's."""
    storm, settings, *_ = botnen()
    real = event("gothenburg-0726")
    cases = {
        "Botnen's Table 1": (storm, settings),
        "gothenburg-0726": (real.select(until=real.time[23], last=8), {}),
    }
    for name, (storm, settings) in cases.items():
        joint, single = (
            _variances(fitted(storm, settings | {"single_draw": flag}, draws=300, **SHORT_CHAINS))
            for flag in (False, True)
        )
        for what in joint:
            share = float((single[what] / joint[what]).median())
            row(f"rain-cells, single draw: variance of {what}, {name}", "-", f"{share:.2f}")


def _variances(fit: xr.DataTree) -> dict[str, xr.DataArray]:
    """Variances from the third scan on, and of rain where its mean passes 1 mm/h."""
    later = {"time": slice(2, None)}
    summary, forecast = fit["summary"].isel(later), rf.nowcast(fit, 1, 300)["rain_rate"]
    return {
        "the mean wind": fit["posterior"]["velocity"].isel(later).var(["chain", "draw"]),
        "the fitted rain": (summary["rain_rate_sd"] ** 2).where(summary["rain_rate_mean"] > 1),
        "the next scan's rain": forecast.var("member").where(forecast.mean("member") > 1),
    }


if __name__ == "__main__":
    main()
