"""rainfield update"""

from pathlib import Path

import click

from rainfield.cli import options
from rainfield.cli.fits import echo_summary


@click.command("update")
@click.argument("fit", type=options.FILE)
@click.argument("storm", type=options.FILE)
@click.option("--until", metavar="TIME", help="The last scan to take, as 2018-08-12T11:50 UTC.")
@options.quiet
@options.output("The updated fit to write, which may be FIT itself.")
def command(fit: Path, storm: Path, until: str | None, quiet: bool, output: Path) -> None:
    """Give a fit of rain-cells or spectral the later scans of a storm.

    It goes on from what it has learnt. The settings, the sampler and the seed are the fit's.
    """
    from rainfield.inference.online import update
    from rainfield.io.files import check_whole, open_storm, read_fit, save
    from rainfield.io.writing.atomic import check_output
    from rainfield.jobs.outputs import claimed

    check_output(output, [storm])
    check_whole(output, "a fit")
    with claimed(output):
        updated = update(read_fit(fit), open_storm(storm, until=until), progressbar=not quiet)
        save(updated, output)
    echo_summary(updated)
    click.echo(f"Wrote {output}")
