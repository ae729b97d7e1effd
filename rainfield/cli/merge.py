"""rainfield merge"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import open_or_fit


@click.command("merge")
@click.argument("source", type=options.FILE, metavar="FIT|STORM")
@click.option(
    "--quantiles", metavar="P,P...", callback=options.numbers, help="[default: 0.05,0.5,0.95]"
)
@click.option(
    "--thresholds", metavar="R,R...", callback=options.numbers, help="mm/h.  [default: 0.1,1,5,10]"
)
@options.fitting
@options.output("The merged field to write.")
def command(
    source: Path,
    output: Path,
    quantiles: list[float] | None,
    thresholds: list[float] | None,
    **fitting: Any,
) -> None:
    """Estimate the rain at the ground from radar and gauges.

    Writes its mean, sd, quantiles and exceedance probabilities. A storm is fitted first.
    """
    from rainfield.io.atomic import check_output
    from rainfield.io.files import save
    from rainfield.prediction.grids import THRESHOLDS, merge
    from rainfield.prediction.summary import QUANTILES, checked_levels

    check_output(output, [source])
    quantiles, thresholds = checked_levels(quantiles or QUANTILES, thresholds or THRESHOLDS)
    fit = open_or_fit(source, fitting)
    rain = merge(fit, quantiles=quantiles, thresholds=thresholds, random_seed=fitting["seed"])
    save(rain, output)
    click.echo(f"Wrote {output}")
