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
@options.fitting
@options.output("The nowcast to write.")
def command(
    source: Path, output: Path, steps: int, members: int, radar: Path | None, **fitting: Any
) -> None:
    """Forecast the scans after the last one, as an ensemble.

    A storm is fitted first.
    """
    from rainfield.io.atomic import check_output
    from rainfield.io.files import read_tree, save
    from rainfield.models import family_named
    from rainfield.prediction import check_future_radar, nowcast

    check_output(output, [source] if radar is None else [source, radar])
    future = None if radar is None else read_tree(radar).to_dataset()
    if fitting["model"]:
        check_future_radar(family_named(fitting["model"]), future is not None)
    fit = open_or_fit(source, fitting)
    save(nowcast(fit, steps, members, radar=future, random_seed=fitting["seed"]), output)
    click.echo(f"Wrote {output}")
