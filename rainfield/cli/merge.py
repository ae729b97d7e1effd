"""rainfield merge"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import echo
from rainfield.cli.products import echo_result


@click.command("merge")
@click.argument("source", type=options.FILE, nargs=-1, required=True, metavar="FIT...|STORM")
@options.weights
@click.option(
    "--members", type=click.IntRange(1), help="Also write so many joint draws in space and time."
)
@options.products
@options.fitting
@options.large
@options.output("The merged field to write: NAME.nc, .zarr, .tif, or .csv for the series alone.")
def command(
    source: tuple[Path, ...], output: Path, seed: int | None, quiet: bool, **given: Any
) -> None:
    """Estimate the rain at the ground from radar and gauges.

    Writes its mean, sd, quantiles and exceedance probabilities, and prints its total at the gauges
    beside theirs. A storm is fitted first, and a large one in pieces. Several fits of one storm are
    mixed by their weights.
    """
    from rainfield import merge

    rain = merge(source, output=output, random_seed=seed, progressbar=not quiet, log=echo, **given)
    echo_result(rain, output)
