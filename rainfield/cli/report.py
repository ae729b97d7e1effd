"""rainfield report"""

from pathlib import Path

import click

from rainfield.cli import options


@click.command("report")
@click.argument("fits", type=options.FILE, nargs=-1, required=True, metavar="FIT...")
@options.steps
@options.members
@options.output("The HTML file to write.")
def command(fits: tuple[Path, ...], output: Path, steps: int, members: int) -> None:
    """Write a report on a fit, as one HTML file.

    Given several fits, it also compares them.
    """
    from rainfield.report import write_report

    write_report(fits, output, steps=steps, members=members)
    click.echo(f"Wrote {output}")
