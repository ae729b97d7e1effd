"""rainfield sweep"""

import re
from pathlib import Path
from typing import Any

import click

from rainfield.cli import evaluating, options

_RANKING = "ranking.csv"
_BY_STORM = "by_storm.csv"


def _values(text: str) -> list[Any]:
    """Values between commas that stand outside brackets. A..B is a range of whole numbers."""
    items = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    values: list[Any] = []
    for item in map(str.strip, items):
        span = re.fullmatch(r"(-?\d+)\.\.(-?\d+)", item)
        more = range(int(span[1]), int(span[2]) + 1) if span else [options.value_of(item)]
        if depth or not item or not more:
            raise click.BadParameter(f"{text!r} is not a list such as 20,40,60 or 0..10.")
        values += more
    return values


@click.command("sweep")
@click.argument("storm", type=options.FILE, nargs=-1, required=True, metavar="STORM...")
@click.option(
    "--vary",
    metavar="KEY=A,B,...",
    multiple=True,
    required=True,
    callback=lambda ctx, option, texts: {k: _values(v) for k, v in options.pairs(texts).items()},
    help="A setting and its values, such as field_precision=20,40,60 or imputed_steps=0..10.",
)
@click.option(
    "--rank-by",
    metavar="NAME",
    help="waic (the default), loo, dic, dic-variance or pmcc; with --leave-out, crps (the "
    "default), rmse or mae.",
)
@click.option(
    "--leave-out", type=evaluating.LEAVE_OUT, help="Rank by cross-validation, as in validate."
)
@evaluating.refitting
@options.output(f"The folder for the fits and {_RANKING}.")
def command(
    storm: tuple[Path, ...],
    vary: dict[str, list[Any]],
    rank_by: str | None,
    output: Path,
    as_json: bool,
    verbose: bool,
    **given: Any,
) -> None:
    """Fit every combination of some settings, and rank them.

    Each result is saved as it comes. The same command again resumes a sweep that was stopped, and
    retries the fits that failed. Several storms or models give one ranking.
    """
    from rainfield.evaluation import sweep
    from rainfield.io.writing.tables import write_csv
    from rainfield.jobs.outputs import claimed

    arguments = evaluating.arguments(storm, given)
    try:
        result = sweep(vary=vary, folder=output, rank_by=rank_by, **arguments)
    except KeyboardInterrupt:
        click.echo("The results so far are saved: repeat the command to go on.", err=True)
        raise
    evaluating.echo_result(result, as_json, verbose)
    with claimed(output / _RANKING):
        write_csv(result.table, output / _RANKING)
        if len(result.by_storm):
            write_csv(result.by_storm, output / _BY_STORM)
    if failed := int((result.table["error"] != "").sum()):
        click.echo(f"Warning: {failed} of {len(result.table)} combinations failed.", err=True)
    click.echo(f"Wrote {output / _RANKING}", err=as_json)
