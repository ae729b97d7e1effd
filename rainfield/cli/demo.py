"""rainfield demo"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rainfield.cli import options
from rainfield.cli.fits import echo_summary
from rainfield.errors import DataWarning

if TYPE_CHECKING:
    import xarray as xr

    from rainfield.data.storm import Storm

RUNS = {options.FORECAST_MODEL: (800, 400), options.DEFAULT_MODEL: (1200, 200)}
"""Draws and tuning sweeps that converge on this storm in a minute or two."""
SEED = 1
_FILES = ("storm.nc", "fit.nc", "rain.nc", "total.nc", "nowcast.nc", "overview.png", "report.html")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    default="rainfield-demo",
    show_default=True,
    metavar="DIR",
    help="The folder to write.",
)
@click.option(
    "--model", type=click.Choice(list(RUNS)), default=options.FORECAST_MODEL, show_default=True
)
@click.option("--draws", type=int, help="Draws of each chain after tuning.")
@click.option("--tune", type=int, help="Tuning (warm-up) iterations of each chain.")
@click.option("--seed", default=SEED, show_default=True, help="Another seed gives other draws.")
@options.quiet
def command(
    output: Path, model: str, draws: int | None, tune: int | None, seed: int, quiet: bool
) -> None:
    """Fit, merge, nowcast and report on a real storm over Gothenburg."""
    from rainfield.inference.fitting import fit_storm
    from rainfield.io.examples import load_example
    from rainfield.io.files import save
    from rainfield.io.writing.atomic import check_output, make_folder, replacing
    from rainfield.prediction.grids import merge, nowcast
    from rainfield.report import plot_overview, write_report
    from rainfield.report.facts import credit

    storm = load_example("gothenburg")
    folder = make_folder(output)
    for name in _FILES:
        check_output(folder / name)
    draws = RUNS[model][0] if draws is None else draws
    tune = RUNS[model][1] if tune is None else tune
    run = {"draws": draws, "tune": tune, "random_seed": seed, "progressbar": not quiet}
    fit = fit_storm(storm, model, {}, **run)
    save(storm, folder / "storm.nc")
    save(fit, folder / "fit.nc")
    merged = merge(fit)
    forecast = nowcast(fit)
    save(merged, folder / "rain.nc")
    save(forecast, folder / "nowcast.nc")
    peak = storm.gauge.mean("station").idxmax().values
    with replacing(folder / "overview.png") as scratch:
        plot_overview(merged, forecast, storm, time=peak).savefig(scratch, dpi=150)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the first merge has checked the volume
        total = merge(fit, accumulate="all", catchment=_catchments(storm, merged))
        save(total, folder / "total.nc")
        write_report(fit, folder / "report.html", title="Rain over Gothenburg", refit=True)

    echo_summary(fit, brief=True)
    _echo_totals(storm, total)
    click.echo(credit(storm))
    click.echo(f"Wrote {', '.join(_FILES)} in {folder}")
    click.echo(f"Open {folder / 'report.html'} in a browser.")


def _catchments(storm: Storm, merged: xr.Dataset) -> xr.DataArray:
    """All cells that have a total, and those of the gauges that have one, by their number."""
    import numpy as np
    import xarray as xr

    known = merged["rain_rate_mean"].notnull().all("time").values
    gauges = np.zeros(known.shape)
    whole = storm.gauge.notnull().all("time").values
    np.add.at(gauges, storm.gauge_cells, whole)
    masks = {"area": known, "gauges": gauges / gauges.max()}
    return xr.DataArray(list(masks.values()), {"catchment": list(masks)}, ("catchment", "y", "x"))


def _echo_totals(storm: Storm, total: xr.Dataset) -> None:
    from rainfield.data.resolution import depths
    from rainfield.io.remarks import count, moment

    def estimate(name: str) -> str:
        depth = total.sel(catchment=name).isel(time=0)
        low, high = depth["catchment_rain_depth_quantile"].sel(quantile=[0.05, 0.95]).values
        mean = float(depth["catchment_rain_depth_mean"])
        return f"{mean:.2f} mm (90 % interval {low:.2f} to {high:.2f})"

    caught = depths(storm).sum(0)[storm.gauge.notnull().all("time").values]
    start, end = total["time_bounds"].values[0]
    click.echo(f"Event total, {moment(start)} to {moment(end)} UTC:")
    click.echo(
        f"  mean at {count(caught.size, 'gauge')}: {estimate('gauges')}; "
        f"they caught {caught.mean():.2f} mm"
    )
    click.echo(f"  mean over the area: {estimate('area')}")
