"""The rain-cell filters: python -m benchmarks.rain_cells [speed | skill | shortcut]."""

import time

import click
import numpy as np
import xarray as xr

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


def fitted(storm: rf.Storm, settings: dict | None = None, **run: object) -> xr.DataTree:
    return fit_storm(storm, "rain-cells", settings or {}, random_seed=1, progressbar=False, **run)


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
    """Seconds a scan on one core, with the default draws and all summaries."""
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
            began = time.perf_counter()
            fit = update(fit, storm)
            seconds = (time.perf_counter() - began) / scans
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
