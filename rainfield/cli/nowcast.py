"""rainfield nowcast"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options, products


@click.command("nowcast")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@options.steps
@options.members
@click.option(
    "--radar", type=options.FILE, help="A radar nowcast, for models with the radar as a covariate."
)
@options.products
@options.fitting
@options.large
@options.output("The nowcast to write: NAME.nc, .zarr, .tif, or .csv for the series alone.")
def command(source: Path, output: Path, steps: int, radar: Path | None, **given: Any) -> None:
    """Forecast the scans after the last one, as an ensemble.

    A storm is fitted first, and a large one in pieces.
    """
    from rainfield.io.files import read_tree
    from rainfield.io.writing.atomic import check_output

    future = None
    if radar is not None:
        check_output(output, [radar])
        future = read_tree(radar).to_dataset()
    products.make(source, output, given, steps, future)
