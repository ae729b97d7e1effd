"""rainfield merge"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options, products
from rainfield.cli.fits import fit_of


@click.command("merge")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@click.option(
    "--members", type=click.IntRange(1), help="Also write so many joint draws in space and time."
)
@options.products
@options.fitting
@options.output("The merged field to write: NAME.nc, or NAME.csv for the series alone.")
def command(source: Path, output: Path, **given: Any) -> None:
    """Estimate the rain at the ground from radar and gauges.

    Writes its mean, sd, quantiles and exceedance probabilities, and prints its total at the gauges
    beside theirs. A storm is fitted first.
    """
    from rainfield.models.fitted import Fitted
    from rainfield.prediction.ensemble import check_joint_draws
    from rainfield.prediction.grids import merged
    from rainfield.prediction.volume import volume_sentence

    found, request = products.opened(source, output, given)
    if request.joint and (workflow := products.to_be_fitted(found, given)):
        check_joint_draws(workflow, given["sampler"])
    rain = merged(Fitted(fit_of(found, source, given)), request, given["seed"])
    if totals := volume_sentence(rain.attrs):
        click.echo(totals)
    products.write(rain, request, output)
