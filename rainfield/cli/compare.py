"""rainfield compare"""

from pathlib import Path

import click

from rainfield.cli import evaluating, options
from rainfield.errors import RainfieldError

_PICTURES = (".png", ".svg", ".pdf")


@click.command("compare")
@click.argument("fits", nargs=-1, required=True, type=options.FILE)
@evaluating.as_json
@click.option(
    "-o",
    "--output",
    "outputs",
    type=options.FILE,
    multiple=True,
    help="Write the plot (.png, .svg, .pdf) or the table (.csv). May be repeated.",
)
def command(fits: tuple[Path, ...], as_json: bool, outputs: tuple[Path, ...]) -> None:
    """Rank fits of one storm by LOO, WAIC, DIC and PMCC.

    Gauges and radar are scored separately and together. What cannot be compared is refused, with
    the reason.
    """
    from rainfield.evaluation import compare
    from rainfield.io.atomic import check_output, replacing

    for output in outputs:
        check_output(output, fits)
        if output.suffix.lower() not in (*_PICTURES, ".csv"):
            raise RainfieldError(
                f"Cannot tell what to write to {output}. End the name in .csv for the table, or "
                f"in {', '.join(_PICTURES)} for the plot."
            )
    distinct = len({path.stem for path in fits}) == len(fits)
    comparison = compare({path.stem: path for path in fits} if distinct else fits)
    evaluating.echo_result(comparison, as_json)
    for output in outputs:
        if output.suffix.lower() in _PICTURES:
            from rainfield.report import plot_comparison

            with replacing(output) as scratch:
                plot_comparison(comparison).savefig(scratch, format=output.suffix[1:].lower())
        else:
            from rainfield.io.tables import write_csv

            write_csv(comparison.table, output)
        click.echo(f"Wrote {output}", err=as_json)
