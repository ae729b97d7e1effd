"""rainfield nowcast"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options, products
from rainfield.cli.fits import fit_of


@click.command("nowcast")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@options.steps
@options.members
@click.option(
    "--radar", type=options.FILE, help="A radar nowcast, for models with the radar as a covariate."
)
@options.products
@options.fitting
@options.output("The nowcast to write: NAME.nc, or NAME.csv for the series alone.")
def command(source: Path, output: Path, steps: int, radar: Path | None, **given: Any) -> None:
    """Forecast the scans after the last one, as an ensemble.

    A storm is fitted first.
    """
    from rainfield.io.atomic import check_output
    from rainfield.io.files import read_tree
    from rainfield.models.fitted import Fitted
    from rainfield.prediction.grids import check_future_radar, forecast

    future = None
    if radar is not None:
        check_output(output, [radar])
        future = read_tree(radar).to_dataset()
    found, request = products.opened(source, output, given, steps)
    if workflow := products.to_be_fitted(found, given):
        check_future_radar(workflow, future is not None)
    fit = Fitted(fit_of(found, source, given))
    products.write(forecast(fit, request, future, given["seed"]), request, output)
