"""rainfield nowcast"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import echo
from rainfield.cli.products import echo_result


@click.command("nowcast")
@click.argument("source", type=options.FILE, nargs=-1, required=True, metavar="FIT...|STORM")
@options.weights
@options.steps
@options.members
@click.option(
    "--radar", type=options.FILE, help="A radar nowcast, for models with the radar as a covariate."
)
@options.products
@options.fitting
@options.large
@options.output("The nowcast to write: NAME.nc, .zarr, .tif, or .csv for the series alone.")
def command(
    source: tuple[Path, ...], output: Path, seed: int | None, quiet: bool, **given: Any
) -> None:
    """Forecast the scans after the last one, as an ensemble.

    A storm is fitted first, and a large one in pieces. Several fits of one
    storm are mixed by their weights.
    """
    from rainfield import nowcast

    rain = nowcast(
        source, output=output, random_seed=seed, progressbar=not quiet, log=echo, **given
    )
    echo_result(rain, output)
