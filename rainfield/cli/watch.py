"""rainfield watch"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options, prepare


@click.command("watch")
@click.argument("folder", type=options.FILE)
@prepare.reading
@options.sampling
@click.option("--last", type=int, metavar="N", help="The window's scans.  [default: two hours']")
@options.steps
@options.members
@options.scheduler
@click.option("--once", is_flag=True, help="Stop when all the scans that are there are done.")
@click.option("--poll", type=float, default=1.0, show_default=True, help="Seconds between looks.")
@options.output("The folder for the merged fields and the nowcasts.")
def command(folder: Path, output: Path, quiet: bool, **given: Any) -> None:
    """Follow a folder of arriving scans, and merge and nowcast after each.

    Gauge tables may grow meanwhile. It runs until it is interrupted or --until is reached, logs a
    line for each event, and goes on where it was if it is started again.
    """
    from rainfield.live.watching import watch

    given |= {"model": given["model"] or options.FORECAST_MODEL, "random_seed": given.pop("seed")}
    watch(folder, output, log=click.echo, **given)
