"""rainfield merge"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options, products


@click.command("merge")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@click.option(
    "--members", type=click.IntRange(1), help="Also write so many joint draws in space and time."
)
@options.products
@options.fitting
@options.large
@options.output("The merged field to write: NAME.nc, .zarr, .tif, or .csv for the series alone.")
def command(source: Path, output: Path, **given: Any) -> None:
    """Estimate the rain at the ground from radar and gauges.

    Writes its mean, sd, quantiles and exceedance probabilities, and prints its total at the gauges
    beside theirs. A storm is fitted first, and a large one in pieces.
    """
    products.make(source, output, given)
