"""rainfield report"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import pass_models_again


@click.command("report")
@click.argument("fits", type=options.FILE, nargs=-1, required=True, metavar="FIT...")
@click.option("--title", default="Rainfall report", show_default=True, help="The page's heading.")
@options.models_again
@options.catchment
@click.option(
    "--outlines",
    type=options.FILE,
    multiple=True,
    help="GeoJSON, GeoPackage or shapefile of lines or polygons to draw on the maps. Repeatable.",
)
@click.option(
    "--refit",
    is_flag=True,
    help="Fit again without a gauge wherever its held-out score needs that. It takes longer.",
)
@options.steps
@options.members
@options.output("The HTML file to write.")
def command(fits: tuple[Path, ...], output: Path, models: tuple[str, ...], **given: Any) -> None:
    """Write a report on a fit, as one HTML file.

    It gives the rain's totals, maps and held-out skill, with the diagnostics folded below. Given
    several fits, it also compares them.
    """
    from rainfield.report import write_report

    pass_models_again(fits, models)
    write_report(fits, output, **given)
    click.echo(f"Wrote {output}")
