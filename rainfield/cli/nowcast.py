"""rainfield nowcast"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import open_or_fit


@click.command("nowcast")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@options.steps
@options.members
@click.option(
    "--radar", type=options.FILE, help="A radar nowcast, for models with the radar as a covariate."
)
@click.option(
    "--catchment",
    type=options.FILE,
    help="A NetCDF mask on the grid: adds the average rain over each catchment.",
)
@options.fitting
@options.output("The nowcast to write.")
def command(
    source: Path,
    output: Path,
    steps: int,
    members: int,
    radar: Path | None,
    catchment: Path | None,
    **fitting: Any,
) -> None:
    """Forecast the scans after the last one, as an ensemble.

    A storm is fitted first.
    """
    from rainfield.io.atomic import check_output
    from rainfield.io.files import open_storm, read_tree, save
    from rainfield.models.registry import workflow_named
    from rainfield.prediction.catchments import catchment_average, open_mask, weights
    from rainfield.prediction.grids import check_future_radar, nowcast

    check_output(output, [path for path in (source, radar, catchment) if path])
    future = None if radar is None else read_tree(radar).to_dataset()
    if fitting["model"]:
        check_future_radar(workflow_named(fitting["model"]), future is not None)
    mask = None if catchment is None else open_mask(catchment)
    if mask is not None:  # a mask of another grid should not cost a fit
        weights(mask, open_storm(source).radar)
    fit = open_or_fit(source, fitting)
    forecast = nowcast(fit, steps, members, radar=future, random_seed=fitting["seed"])
    if mask is not None:
        forecast = forecast.assign(catchment_average(forecast, mask).data_vars)
    save(forecast, output)
    click.echo(f"Wrote {output}")
